//! Opens the AF_XDP devices for all workers, and updates their paths when the kernel's tables
//! change.

#![forbid(unsafe_code)]

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::bpf::{Link as ProgramLink, Program};
use super::kernel_path::{KernelCache, KernelPath};
use super::paths::{Link, Network, Paths};
use super::queue::TxQueue;
use super::{features, network, pass_program};

/// How often each learned neighbour is sent one datagram through a socket, so that the kernel keeps
/// checking its address.
const REFRESH: Duration = Duration::from_secs(1);
/// Changes often come together. Waiting this long lets one reading of the tables cover them all.
const SETTLE: Duration = Duration::from_millis(5);

/// What the AF_XDP driver sends through.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct XdpSettings {
    /// The node's media addresses.
    pub sources: Vec<IpAddr>,
    /// The interfaces to send on. With none, those that have the media addresses.
    pub interfaces: Vec<String>,
    /// Whether to use copy mode even where the device offers zero-copy.
    pub copy: bool,
    /// Whether to forward the steady part of each stream in the kernel, where the host allows that.
    pub kernel_path: bool,
}

/// Checks that this process can load the kernel path's programs.
pub fn check_kernel_path() -> io::Result<()> {
    const LOOPBACK: u32 = 1;
    KernelPath::load(&[LOOPBACK], 1).map(drop).map_err(explain_kernel_path)
}

/// One worker's AF_XDP queues, and the paths that choose between them.
pub struct XdpQueues {
    pub(super) paths: Arc<ArcSwap<Paths>>,
    /// By device. `None` where the device has no queue left for this worker.
    pub(super) queues: Vec<Option<TxQueue>>,
    pub kernel_cache: Option<Box<KernelCache>>,
}

impl std::fmt::Debug for XdpQueues {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("XdpQueues").finish_non_exhaustive()
    }
}

/// The open devices, with a thread that follows the kernel's tables until this is dropped.
#[derive(Debug)]
pub struct XdpDevices {
    /// The thread stops when this closes.
    stop_socket: Option<UnixStream>,
    thread: Option<JoinHandle<()>>,
    programs: Programs,
    _kernel_path: Option<KernelPath>,
}

/// The links by which this process, or the one that it has replaced, holds programs on devices.
#[derive(Debug)]
struct Programs {
    attached: Vec<(u32, ProgramLink)>,
    inherited: Vec<ProgramLink>,
}

struct RouteWatcher {
    changes: netlink_sys::Socket,
    stop_socket: UnixStream,
    network: Network,
    sources: Vec<IpAddr>,
    devices: Vec<u32>,
    /// Whether the devices take redirected frames. `None` without the kernel path.
    redirects: Option<bool>,
    paths: Arc<ArcSwap<Paths>>,
}

impl XdpDevices {
    /// `inherited` are the [links](Self::links) of the process that this one replaces. If this
    /// fails, it leaves its own there too, so that another try does not reset the devices again.
    pub fn open(
        settings: &XdpSettings,
        workers: usize,
        inherited: &mut Vec<OwnedFd>,
    ) -> io::Result<(Self, Vec<XdpQueues>)> {
        // Subscribe before the first reading, so that no change falls between the two.
        let changes = network::subscribe()?;
        let network = network::read()?;
        let devices = devices(&network, settings)?;
        if devices.is_empty() {
            tracing::warn!(
                "no media IP is on an Ethernet interface, so AF_XDP will send nothing; see `xdp_interfaces`"
            );
        }
        let indices: Vec<_> = devices.iter().map(|device| device.index).collect();
        let links = inherited.iter().map(|link| link.try_clone().map(ProgramLink));
        let mut programs =
            Programs { attached: Vec::new(), inherited: links.collect::<io::Result<_>>()? };
        // The program comes first, because some devices need one for zero-copy mode.
        let kernel_path = (settings.kernel_path && !devices.is_empty())
            .then(|| open_kernel_path(&devices, workers, &mut programs))
            .flatten();
        inherited.extend(programs.attached.iter().filter_map(|(_, link)| link.0.try_clone().ok()));
        let redirects = kernel_path.as_ref().map(|_| features::all_redirect(&indices));
        if redirects == Some(false) {
            tracing::info!(
                "the kernel path only drops what nobody hears, because a device does not say that it takes redirected frames"
            );
        }
        let paths = Paths::new(&network, &settings.sources, &indices)
            .with_redirects(redirects == Some(true));
        let paths = Arc::new(ArcSwap::from_pointee(paths));

        let mut per_worker = Vec::new();
        for worker in 0..workers {
            let cache =
                kernel_path.as_ref().map(|own| own.cache(worker, paths.clone()).map(Box::new));
            per_worker.push(XdpQueues {
                paths: paths.clone(),
                queues: Vec::new(),
                kernel_cache: cache.transpose()?,
            });
        }
        for device in devices {
            let mut queues =
                open_device(device, workers, settings.copy, &mut programs)?.into_iter();
            per_worker.iter_mut().for_each(|xdp_queues| xdp_queues.queues.push(queues.next()));
        }
        programs.inherited.clear();

        let (stop_socket, held) = UnixStream::pair()?;
        let sources = settings.sources.clone();
        let watcher = RouteWatcher {
            changes,
            stop_socket: held,
            network,
            sources,
            devices: indices,
            redirects,
            paths,
        };
        let thread = thread::Builder::new().name("routes".to_owned()).spawn(|| watcher.run())?;
        Ok((
            Self {
                stop_socket: Some(stop_socket),
                thread: Some(thread),
                programs,
                _kernel_path: kernel_path,
            },
            per_worker,
        ))
    }

    /// The descriptors that keep its programs on their devices.
    pub fn links(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.programs.attached.iter().map(|(_, link)| link.0.as_fd())
    }
}

impl Programs {
    /// Attaches a program, unless the device has one of this process's already. An inherited link is
    /// reused, because detaching a program resets many devices.
    fn attach(&mut self, program: &Program, device: u32) -> io::Result<()> {
        if self.attached.iter().any(|&(own, _)| own == device) {
            return Ok(());
        }
        let link = match self.inherited.extract_if(.., |link| link.is_on(device)).next() {
            Some(link) => link.replace_program(program).map(|()| link)?,
            None => program.attach(device)?,
        };
        self.attached.push((device, link));
        Ok(())
    }
}

/// Returns `None`, and logs why, if no device can run the kernel path.
fn open_kernel_path(
    devices: &[&Link],
    workers: usize,
    programs: &mut Programs,
) -> Option<KernelPath> {
    let indices = Vec::from_iter(devices.iter().map(|device| device.index));
    let kernel_path = KernelPath::load(&indices, workers)
        .map_err(|error| tracing::warn!("the kernel path is off: {}", explain_kernel_path(error)))
        .ok()?;
    for &Link { index, name, .. } in devices {
        match programs.attach(&kernel_path.forward, *index).map_err(explain_kernel_path) {
            Ok(()) => tracing::info!("the kernel path runs on {name}"),
            Err(error) => tracing::warn!("the kernel path is off on {name}: {error}"),
        }
    }
    (!programs.attached.is_empty()).then_some(kernel_path)
}

fn explain_kernel_path(error: io::Error) -> io::Error {
    let hint = match error.kind() {
        io::ErrorKind::PermissionDenied => "; it needs CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON",
        io::ErrorKind::ResourceBusy | io::ErrorKind::AlreadyExists => {
            "; the device has another XDP program"
        }
        io::ErrorKind::Unsupported => "; the kernel or the device's driver lacks XDP",
        _ => "",
    };
    io::Error::new(error.kind(), format!("{error}{hint}"))
}

impl Drop for XdpDevices {
    fn drop(&mut self) {
        drop(self.stop_socket.take());
        drop(self.thread.take().map(JoinHandle::join));
    }
}

impl RouteWatcher {
    fn run(mut self) {
        let mut refreshed = Instant::now();
        let mut outdated = false;
        // The old paths are kept until the next change, so that no worker has to free them.
        let mut _retired;
        loop {
            let timeout = Timespec::try_from(REFRESH.saturating_sub(refreshed.elapsed())).ok();
            let mut watched = [
                PollFd::new(&self.stop_socket, PollFlags::IN),
                PollFd::new(&self.changes, PollFlags::IN),
            ];
            let _ = poll(&mut watched, timeout.as_ref());
            match watched.map(|watched| !watched.revents().is_empty()) {
                [true, _] => return,
                [_, changed] => outdated |= changed,
            }
            let mut has_changed = false;
            if outdated {
                thread::sleep(SETTLE);
                // All tables are read again, so the notices can be discarded, and lost ones do not
                // matter.
                while self.changes.recv(&mut &mut [0; 64][..], 0).is_ok() {}
                let reading = network::read();
                outdated = reading.is_err();
                let network = reading.unwrap_or_else(|error| {
                    tracing::warn!("cannot read the routes, so all takes the socket path: {error}");
                    Network::default()
                });
                has_changed = std::mem::replace(&mut self.network, network) != self.network;
            }
            // No notice on this socket tells of a change in a device's features.
            if let Some(redirects) = &mut self.redirects {
                has_changed |= std::mem::replace(redirects, features::all_redirect(&self.devices))
                    != *redirects;
            }
            if has_changed {
                let paths = Paths::new(&self.network, &self.sources, &self.devices);
                _retired =
                    self.paths.swap(Arc::new(paths.with_redirects(self.redirects == Some(true))));
            }
            if refreshed.elapsed() >= REFRESH {
                refreshed = Instant::now();
                self.paths.load().ask_for_refresh();
            }
        }
    }
}

/// Returns the Ethernet devices to open. For a VLAN interface, that is the device under it.
fn devices<'a>(network: &'a Network, settings: &XdpSettings) -> io::Result<Vec<&'a Link>> {
    let ethernet = |link: &'a Link| {
        network.device_under(link).map(|(device, _)| device).filter(|device| device.mac.is_some())
    };
    let mut devices = Vec::new();
    for name in &settings.interfaces {
        let device = network.links.iter().find(|link| link.name == *name).and_then(ethernet);
        devices.push(
            device.ok_or_else(|| {
                io::Error::other(format!("there is no Ethernet interface {name:?}"))
            })?,
        );
    }
    if devices.is_empty() {
        let ours = network.addresses.iter().filter(|(ip, _)| settings.sources.contains(ip));
        devices.extend(ours.filter_map(|&(_, index)| ethernet(network.link(index)?)));
    }
    devices.sort_by_key(|device| device.index);
    devices.dedup();
    Ok(devices)
}

/// Opens a queue for each worker, as far as the device has queues. Uses zero-copy mode if that
/// works, and copy mode otherwise.
fn open_device(
    device: &Link,
    workers: usize,
    copy: bool,
    programs: &mut Programs,
) -> io::Result<Vec<TxQueue>> {
    let open = |zero_copy| {
        let mut queues = Vec::new();
        for queue in 0..workers as u32 {
            match TxQueue::open(device.index, queue, zero_copy) {
                Err(error) if queue > 0 && Errno::from_io_error(&error) == Some(Errno::INVAL) => {
                    break;
                }
                opened => queues.push(opened?),
            }
        }
        io::Result::Ok(queues)
    };
    let mut zero_copy = || {
        let queues = open(true)?;
        // A program that this process has inherited may be all that lets the queues work.
        let has_program = programs.inherited.iter().any(|link| link.is_on(device.index));
        if has_program || queues.iter().any(|queue| queue.wake().is_err()) {
            // Any program will do, so another's may stay.
            match programs.attach(&pass_program::load()?, device.index) {
                Err(error) if error.kind() != io::ErrorKind::ResourceBusy => return Err(error),
                _ => {}
            }
            // Attaching may reset the link, so `NETDOWN` does not mean that zero-copy is
            // unsupported.
            queues.iter().try_for_each(|queue| match queue.wake() {
                Err(Errno::NETDOWN) => Ok(()),
                woken => woken.map(drop),
            })?;
        }
        io::Result::Ok(queues)
    };

    let name = &device.name;
    let (queues, mode) = match (!copy).then(&mut zero_copy) {
        Some(Ok(queues)) => (queues, "zero-copy mode".to_owned()),
        declined => {
            let queues =
                open(false).map_err(|error| io::Error::new(error.kind(), explain(name, &error)))?;
            let why = declined.and_then(Result::err).map(|error| format!(" (zero-copy: {error})"));
            (queues, format!("copy mode{}", why.unwrap_or_default()))
        }
    };
    tracing::info!("AF_XDP sends on {name} in {mode}");
    if queues.len() < workers {
        tracing::warn!(
            "{name} has queues for {} of {workers} workers; the others send through sockets",
            queues.len()
        );
    }
    Ok(queues)
}

fn explain(device: &str, error: &io::Error) -> String {
    let hint = match Errno::from_io_error(error) {
        Some(Errno::PERM) => "; it needs CAP_NET_RAW",
        Some(Errno::NOBUFS | Errno::NOMEM) => {
            "; it locks 2 MiB per worker, so raise the memlock limit (ulimit -l)"
        }
        Some(Errno::BUSY) => "; another program has an AF_XDP socket on that queue",
        Some(Errno::AFNOSUPPORT) => "; the kernel was built without it",
        _ => "",
    };
    format!("cannot open AF_XDP on {device}: {error}{hint}")
}
