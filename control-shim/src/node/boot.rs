//! Starts a node: opens its listening sockets, starts its workers, and restores its state.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use talkburst_dataplane::Clock;
use talkburst_dataplane::io::DriverKind;
use talkburst_dataplane::worker::Workers;
use tokio::sync::mpsc::{self, Receiver};

use super::upgrade::successor::Successor;
use super::{host, upgrade};
use crate::cluster::{ClusterMember, RedisRegistry};
use crate::config::{Config, DEFAULT_CONTROL};
use crate::core::controller::Controller;
use crate::core::directory::Directory;
use crate::core::engines::journal::Journal;
use crate::runtime::{Access, ControlHandle, Job, NodeError};
use crate::store::Disk;

/// The most requests that wait for the control thread. Further requests wait in their connections.
const JOB_CAPACITY: usize = 64;
/// How long to wait for an ended process's ports and device queues, which the kernel frees with a
/// delay.
const TEARDOWN: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub struct Listeners {
    pub control: TcpListener,
    pub ng: Option<UdpSocket>,
    pub upgrade: Option<UnixListener>,
}

/// The listening sockets that a predecessor has handed over.
#[derive(Default)]
pub struct InheritedListeners {
    pub control: Option<TcpListener>,
    pub ng: Option<UdpSocket>,
    pub upgrade: Option<UnixListener>,
}

impl Listeners {
    /// Opens the listening sockets. An inherited socket is reused if it has the configured address.
    pub fn open(config: &Config, inherited: InheritedListeners) -> Result<Self, NodeError> {
        let fits = |wanted: SocketAddr, own: std::io::Result<SocketAddr>| {
            own.is_ok_and(|own| own.ip() == wanted.ip() && [0, own.port()].contains(&wanted.port()))
        };
        let cannot_listen = |what, address| {
            move |error| {
                NodeError::Host(format!("cannot listen on the {what} address {address}: {error}"))
            }
        };
        let address = config.control.unwrap_or(DEFAULT_CONTROL);
        let (control, upgrade) = match inherited
            .control
            .filter(|own| fits(address, own.local_addr()))
        {
            Some(control) => (control, inherited.upgrade),
            None => (TcpListener::bind(address).map_err(cannot_listen("control", address))?, None),
        };
        let address = control.local_addr()?;
        let listen = || {
            upgrade::listen(address).inspect_err(|error| {
                tracing::warn!("no successor can take this process over: {error}")
            })
        };
        let ng = config.ng.map(|address| {
            match inherited.ng.filter(|own| fits(address, own.local_addr())) {
                Some(socket) => Ok(socket),
                None => UdpSocket::bind(address).map_err(cannot_listen("ng", address)),
            }
        });
        Ok(Self { control, ng: ng.transpose()?, upgrade: upgrade.or_else(|| listen().ok()) })
    }
}

/// Starts the node. Call this on the control thread. Unless the process is a standby, it forwards
/// media by the time this returns.
pub fn start(
    config: &Config,
    access: Access,
    member: Option<&Arc<ClusterMember>>,
    successor: Option<Successor>,
) -> Result<(Controller<Workers>, Receiver<Job>, ControlHandle), NodeError> {
    let ports = host::ports(config)?;
    let cpus = host::cpus(config, successor.as_ref().and_then(Successor::workers))?;
    host::pin_to(&cpus.shim);
    let (workers, driver) = host::start_workers(config, &ports, &cpus.workers)?;
    let (jobs, inbox) = mpsc::channel(JOB_CAPACITY);
    let redis_wait = member.map(|member| member.redis_wait.clone()).unwrap_or_default();
    let handle = ControlHandle::new(driver, &workers, cpus.shim, access, redis_wait, jobs);
    let api_events = handle.api_events.clone();
    let journal = Journal::new(
        host::wall_clock_origin(),
        Box::new(move |api_event| _ = api_events.send(api_event)),
    );
    let directory = Directory::new(handle.monitors.len(), config.defaults, ports);
    let mut controller = Controller::new(directory, workers, journal);
    controller.configure(config.limits, config.dialogs);
    controller.set_dscp(config.voice_dscp());
    if let Some(member) = member {
        let registry = Box::new(RedisRegistry::new(member.clone()));
        controller.join_cluster(member.name.clone(), fastrand::u32(..), registry);
    }

    let has_predecessor = successor.is_some();
    let mut _lease_guard = None;
    match (successor, &config.state) {
        (Some(successor), _) if successor.replaces_standby() => {
            controller.become_standby();
            successor
                .replace_standby(config, member.map(Arc::as_ref))
                .map_err(NodeError::Takeover)?;
        }
        (Some(successor), _) => {
            _lease_guard =
                successor.take_over(&mut controller, config, member).map_err(NodeError::Takeover)?
        }
        (None, Some(folder)) => restore(&mut controller, folder, &cpus.workers)?,
        (None, None) if member.is_some() => controller.become_standby(),
        (None, None) => {}
    }
    controller.set_now(Clock.now());
    let declared = controller
        .declare(config.commands())
        .map_err(|refusal| config.locate_refusal(refusal).into());
    let opened = declared.and_then(|()| {
        open_xdp_devices(
            controller.engines_mut().0,
            &handle.driver,
            has_predecessor || config.state.is_some(),
        )
    });
    match opened {
        // The predecessor has ended, so failing here would leave no process running.
        Err(error) if has_predecessor => tracing::error!("{error}; the node goes on without that"),
        opened => opened?,
    }
    if config.state.is_some() && !has_predecessor {
        // SRTCP indexes are reserved last, or a start that fails repeatedly would use them up. If
        // the disk is full, calls still go on, but protected floor control does not.
        let _ = controller.reserve_indexes();
    }
    Ok((controller, inbox, handle))
}

fn restore(
    controller: &mut Controller<Workers>,
    folder: &std::path::Path,
    worker_cpus: &[usize],
) -> Result<(), NodeError> {
    // The workers have no traffic yet, so their CPUs have time to spare.
    let load =
        |adopt: &mut dyn FnMut(_) -> _| Disk::load(folder, || host::pin_to(worker_cpus), adopt);
    let disk = controller.fill(load).map_err(NodeError::State)?;
    controller.replace_store(Some(Box::new(disk)));
    controller.set_now(Clock.now());
    let failed = |refusal: crate::core::api::Refusal| NodeError::State(refusal.message);
    controller.take_charge(None).map_err(failed)?;
    let began = Instant::now();
    while let (count, Some(cause)) = controller.directory().ports.missing() {
        if began.elapsed() > TEARDOWN {
            tracing::error!("{cause}; {count} port pairs are silent until they can be opened");
            break;
        }
        sleep(POLL_INTERVAL);
        controller.bind_missing().map_err(failed)?;
    }
    Ok(())
}

fn open_xdp_devices(
    workers: &mut Workers,
    driver: &DriverKind,
    may_be_held: bool,
) -> Result<(), NodeError> {
    let (DriverKind::Xdp(settings), began) = (driver, Instant::now()) else { return Ok(()) };
    loop {
        match workers.open_xdp_devices(settings) {
            Err(_) if may_be_held && began.elapsed() < TEARDOWN => sleep(10 * POLL_INTERVAL),
            opened => return Ok(opened?),
        }
    }
}
