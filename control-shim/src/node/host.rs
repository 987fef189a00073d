//! Fits the settings to the host: its addresses, CPUs, limits and kernel.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::os::fd::RawFd;
use std::time::{Duration, UNIX_EPOCH};

use hashbrown::HashMap;
use rustix::io::{Errno, fcntl_dupfd_cloexec};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use talkburst_dataplane::io::{DriverKind, Dscp, XdpSettings, bind, bind_floating};
use talkburst_dataplane::tables::WorkerSet;
use talkburst_dataplane::wire::Endpoint;
use talkburst_dataplane::worker::{Settings, WorkerError, Workers};
use talkburst_dataplane::{Clock, Time};

use crate::config::{Config, Io};
use crate::core::directory::{Binder, Interface, Interfaces, Ports};
use crate::runtime::NodeError;

/// The file descriptors that are kept for connections and the node's own files.
const SPARE_DESCRIPTORS: u64 = 1024;

/// Where the node's threads run.
pub struct Cpus {
    /// The CPU of each worker.
    pub workers: Vec<usize>,
    /// The CPUs that no worker has.
    pub shim: Vec<usize>,
}

/// Raises the limit on file descriptors. Each port pair takes up to four, and the usual soft limit
/// is only 1,024.
pub fn make_room_for_descriptors(config: &Config) {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    // Growing the kernel's descriptor table blocks the calling thread for milliseconds. Workers
    // open sockets too, so the table is grown now.
    let needed = 2 * config.ports.unwrap_or_default().numbers().len() as u64 + SPARE_DESCRIPTORS;
    let highest = needed.min(maximum.unwrap_or(u64::MAX).saturating_sub(1));
    let _ = fcntl_dupfd_cloexec(io::stderr(), highest as RawFd);
}

/// What [`Time::ZERO`] reads as on the wall clock. It changes only when that clock is set.
pub fn wall_clock_origin() -> Duration {
    loop {
        let (before, wall, after) = (Clock.now(), UNIX_EPOCH.elapsed(), Clock.now());
        // Try again if the thread was delayed between the readings, because that would look as if
        // the wall clock had been set.
        if after - before < Duration::from_millis(1) {
            return wall.unwrap_or_default().saturating_sub(before - Time::ZERO);
        }
    }
}

/// Returns a binder that reuses the `inherited` sockets, and opens any others.
pub fn binder(config: &Config, mut inherited: HashMap<Endpoint, UdpSocket>) -> Binder {
    let (dscp, may_float) = (dscp(config), config.cluster.is_some());
    let bind = move |address: Endpoint| {
        if may_float { bind_floating(address.into(), dscp) } else { bind(address.into(), dscp) }
    };
    Box::new(move |address| inherited.remove(&address).map_or_else(|| bind(address), Ok).map(Some))
}

fn dscp(config: &Config) -> Dscp {
    Dscp::new(config.voice_dscp()).unwrap_or(Dscp::EF)
}

/// Checks the media addresses, and returns the allocator of ports on them.
pub fn ports(config: &Config) -> Result<Ports, NodeError> {
    let mut binder = binder(config, HashMap::new());
    let loopback = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
    let mut access = interfaces("media", &config.media_ip, &mut binder)?;
    if access.is_empty() {
        access = Interfaces::plain(&loopback).access;
    }
    advertise(&mut access, &config.advertised_ip)?;
    let mut core = interfaces("core", &config.core_ip, &mut binder)?;
    if core.is_empty() {
        core.clone_from(&access);
    }
    advertise(&mut core, &config.core_advertised_ip)?;
    Ok(Ports::new(Interfaces { access, core }, config.ports.unwrap_or_default(), binder))
}

fn interfaces(
    side: &str,
    ips: &[IpAddr],
    binder: &mut Binder,
) -> Result<Vec<Interface>, NodeError> {
    let ips: Vec<_> = ips.iter().map(IpAddr::to_canonical).collect();
    for (index, &ip) in ips.iter().enumerate() {
        let fault = if ip.is_unspecified() || ip.is_multicast() {
            "peers are told to send to it, so it must be one address of this host".to_owned()
        } else if ips[..index].iter().any(|other| other.is_ipv4() == ip.is_ipv4()) {
            "the node takes one address of each IP version".to_owned()
        } else if let Err(error) = binder(Endpoint::host(ip)) {
            error.to_string()
        } else {
            continue;
        };
        return Err(NodeError::Host(format!("cannot use the {side} IP {ip}: {fault}")));
    }
    Ok(Interfaces::plain(&ips).access)
}

fn advertise(interfaces: &mut [Interface], ips: &[IpAddr]) -> Result<(), NodeError> {
    for ip in ips.iter().map(IpAddr::to_canonical) {
        let refuse = |fault| NodeError::Host(format!("cannot advertise {ip}: {fault}"));
        if ip.is_unspecified() || ip.is_multicast() {
            return Err(refuse("it is not the address of one host"));
        }
        let interface =
            interfaces.iter_mut().find(|interface| interface.bound.is_ipv4() == ip.is_ipv4());
        interface
            .ok_or_else(|| refuse("no address of its IP version is bound on that side"))?
            .advertised = ip;
    }
    Ok(())
}

/// Starts the workers on the configured driver. `auto` tries io_uring, and then the portable
/// driver.
pub fn start_workers(
    config: &Config,
    ports: &Ports,
    cpus: &[usize],
) -> Result<(Workers, DriverKind), NodeError> {
    let start = |driver| {
        let mut settings = Settings::new(driver, fastrand::u64(..));
        if let Some(micros) = config.batch_us {
            settings.batch_time = Duration::from_micros(micros.get().into());
        }
        [settings.marking.urgent, settings.marking.floor] =
            [config.dscp_emergency, config.dscp_floor].map(|dscp| Dscp::new(dscp?.byte()));
        settings.own = ports.own.clone();
        Workers::start(cpus, &settings).map(|workers| (workers, settings.driver))
    };
    let io = config.io.unwrap_or_default();
    let driver = match io {
        Io::Auto | Io::Uring => DriverKind::Uring,
        Io::Portable => return Ok(start(DriverKind::Portable)?),
        Io::Xdp => {
            let mut settings = XdpSettings::default();
            settings.sources = ports.interfaces.bound();
            settings.interfaces.clone_from(&config.xdp_interfaces);
            settings.copy = config.xdp_copy;
            settings.kernel_path = config.kernel_path.unwrap_or(true);
            DriverKind::Xdp(settings)
        }
    };
    match start(driver) {
        Err(WorkerError::Start(error)) if io == Io::Auto => {
            tracing::warn!("{}; falling back to the portable driver", no_uring(&error));
            Ok(start(DriverKind::Portable)?)
        }
        Err(WorkerError::Start(error)) => {
            Err(NodeError::Host(format!("{}; `--io portable` works without it", no_uring(&error))))
        }
        started => Ok(started?),
    }
}

/// Starts and stops one worker, to see that the driver works.
pub fn try_a_worker(config: &Config) -> Result<(), NodeError> {
    let (workers, _) = start_workers(config, &ports(config)?, &cpus(config, None)?.workers[..1])?;
    Ok(workers.stop()?)
}

/// Keeps this thread, and those that it starts, on these CPUs if there are any.
pub fn pin_to(cpus: &[usize]) {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu));
    // The kernel refuses an empty set, and the thread then stays as it is.
    let _ = sched_setaffinity(None, &set);
}

/// Chooses the CPUs. `inherited` is the predecessor's number of workers.
pub fn cpus(config: &Config, inherited: Option<usize>) -> Result<Cpus, NodeError> {
    let allowed = sched_getaffinity(None).map_err(io::Error::from)?;
    let allowed: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
    if let Some(cpu) = config.cpus.iter().find(|cpu| !allowed.contains(cpu)) {
        return Err(NodeError::Host(format!(
            "cannot use CPU {cpu}: this process may run on {allowed:?}"
        )));
    }
    let (cpus, natural) = match &config.cpus[..] {
        // This count also respects a container's CPU quota.
        [] => (&allowed[..], std::thread::available_parallelism().map_or(1, usize::from)),
        listed => (listed, listed.len()),
    };
    let count =
        config.workers.map_or(natural.min(WorkerSet::CAPACITY), |workers| workers.get() as usize);
    if let Some(inherited) = inherited.filter(|&inherited| inherited != count) {
        tracing::warn!(
            "an upgrade keeps the {inherited} workers; it takes a restart to have {count}"
        );
    }
    let count = inherited.unwrap_or(count).clamp(1, WorkerSet::CAPACITY);
    if count > cpus.len() {
        tracing::warn!("{count} workers share {} CPUs, and will delay each other", cpus.len());
    }
    let workers: Vec<_> = cpus.iter().copied().cycle().take(count).collect();
    Ok(Cpus {
        shim: allowed.iter().copied().filter(|cpu| !workers.contains(cpu)).collect(),
        workers,
    })
}

fn no_uring(error: &io::Error) -> String {
    let likely_cause = match Errno::from_io_error(error) {
        Some(Errno::PERM | Errno::ACCESS | Errno::NOSYS) => {
            ", as under a container's seccomp profile or the kernel.io_uring_disabled setting"
                .to_owned()
        }
        Some(Errno::INVAL) => ", as on kernels before 6.1".to_owned(),
        Some(Errno::NOMEM) => match getrlimit(Resource::Memlock).current {
            Some(limit) => format!(", with the memlock limit (ulimit -l) at {} KiB", limit / 1024),
            None => ", with no memlock limit".to_owned(),
        },
        _ => String::new(),
    };
    format!("io_uring is unavailable: {error}{likely_cause}")
}
