//! Fits the settings to the host: its addresses, CPUs, limits and kernel.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity};
use talkburst_dataplane::Clock;
use talkburst_dataplane::io::{DriverKind, Dscp, bind};
use talkburst_dataplane::tables::WorkerSet;
use talkburst_dataplane::worker::{WorkerError, Workers};

use super::NodeError;
use crate::config::{Config, Io};
use crate::directory::Ports;

/// Checks the media addresses, and returns the means to open ports on them.
pub fn ports(config: &Config) -> Result<Ports, NodeError> {
    // Each port pair takes two descriptors, and the usual soft limit is only 1,024.
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });

    let dscp = config.dscp.and_then(|dscp| Dscp::new(dscp.byte())).unwrap_or(Dscp::EF);
    let mut ips: Vec<IpAddr> = config.media_ip.iter().map(IpAddr::to_canonical).collect();
    for (index, &ip) in ips.iter().enumerate() {
        let fault = if ip.is_unspecified() || ip.is_multicast() {
            "peers are told to send to it, so it must be one address of this host".to_owned()
        } else if ips[..index].iter().any(|other| other.is_ipv4() == ip.is_ipv4()) {
            "the node takes one address of each IP version".to_owned()
        } else if let Err(error) = bind((ip, 0).into(), dscp) {
            error.to_string()
        } else {
            continue;
        };
        return Err(NodeError::Host(format!("cannot use the media IP {ip}: {fault}")));
    }
    if ips.is_empty() {
        ips = vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
    }
    let binder = Box::new(move |address: talkburst_dataplane::wire::Endpoint| {
        bind(address.into(), dscp).map(Some)
    });
    Ok(Ports::new(ips, config.ports.unwrap_or_default(), binder))
}

/// Starts the workers on the driver that was asked for, or under `auto` on the best there is.
pub fn start_workers(config: &Config, clock: Clock) -> Result<(Workers, DriverKind), NodeError> {
    let cpus = worker_cpus(config)?;
    let start = |driver| {
        Workers::start(&cpus, driver, clock, fastrand::u64(..)).map(|workers| (workers, driver))
    };
    let io = config.io.unwrap_or_default();
    if io == Io::Portable {
        return Ok(start(DriverKind::Portable)?);
    }
    match start(DriverKind::Uring) {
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

/// The CPU of each worker.
fn worker_cpus(config: &Config) -> Result<Vec<usize>, NodeError> {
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
    if count > cpus.len() {
        tracing::warn!("{count} workers share {} CPUs, and will delay each other", cpus.len());
    }
    Ok(cpus.iter().copied().cycle().take(count).collect())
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
