//! `talkburst doctor`: checks the host and a node's settings, and says how to fix each problem.

use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::fs::Access;
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};
use talkburst_control::Node;
use talkburst_control::config::{Config, Io};
use talkburst_dataplane::io::DriverKind;
use talkburst_dataplane::worker::{self, Workers};

use crate::settings::Settings;

/// The socket buffer size that the node asks the kernel for.
const SOCKET_BUFFER: u64 = 8 << 20;
/// The locked memory that each worker needs for its io_uring ring.
const RING_MEMORY: u64 = 256 << 10;
/// The further locked memory that each worker needs for its frames, with the `xdp` driver.
const XDP_MEMORY: u64 = 2 << 20;
/// File descriptors for API connections and the node's own files.
const SPARE_DESCRIPTORS: u64 = 1024;
/// Less free disk space than this gets a warning. It is about what a million UEs take in the store.
const FREE_SPACE: u64 = 1 << 30;

/// The result of one check: what was found and, unless it passed, how to fix it.
enum Finding {
    Pass(String),
    /// The node would run, but not as well as it could.
    Warn(String, String),
    Fail(String, String),
}

use Finding::{Fail, Pass, Warn};

pub fn run(settings: &Settings) -> anyhow::Result<()> {
    let resolved = settings.resolve();
    let checked = resolved
        .as_ref()
        .map_err(ToString::to_string)
        .and_then(|config| Node::check(config).map_err(|error| error.to_string()));
    let config = resolved.unwrap_or_default();
    let findings = [
        (
            "configuration",
            checked.map_or_else(
                |cause| Fail(cause, "correct that setting".to_owned()),
                |()| Pass("it is sound".to_owned()),
            ),
        ),
        ("io_uring", uring(&config)),
        ("AF_XDP", xdp(&config)),
        ("kernel path", kernel_path(&config)),
        ("socket buffers", buffers()),
        ("locked memory", locked_memory(&config)),
        ("open files", descriptors(&config)),
        ("ports", ports(&config)),
        ("state", state(&config)),
        ("API", api(&config)),
    ];
    let out = &mut io::stdout().lock();
    for (name, finding) in &findings {
        match finding {
            Pass(found) => writeln!(out, "ok    {name}: {found}")?,
            Warn(found, fix) => writeln!(out, "warn  {name}: {found}\n      to fix it, {fix}")?,
            Fail(found, fix) => writeln!(out, "FAIL  {name}: {found}\n      to fix it, {fix}")?,
        }
    }
    let failed = findings.iter().filter(|(_, finding)| matches!(finding, Fail(..))).count();
    anyhow::ensure!(failed == 0, "{failed} of {} checks have failed", findings.len());
    Ok(())
}

fn uring(config: &Config) -> Finding {
    let cpu = rustix::thread::sched_getcpu();
    let tried = Workers::start(&[cpu], &worker::Settings::new(DriverKind::Uring, 0))
        .and_then(Workers::stop);
    let fix = "run Linux 6.1 or later, set kernel.io_uring_disabled=0, and allow io_uring in any seccomp profile".to_owned();
    match (tried, config.io.unwrap_or_default()) {
        (Ok(()), _) => Pass("a worker starts with it".to_owned()),
        (Err(_), Io::Portable) => Pass("it is not available, and not needed".to_owned()),
        (Err(error), Io::Auto) => Warn(format!("{error}, so the portable driver is used"), fix),
        (Err(error), _) => Fail(error.to_string(), fix),
    }
}

fn xdp(config: &Config) -> Finding {
    use rustix::net::{AddressFamily, SocketType, socket};
    match (socket(AddressFamily::XDP, SocketType::RAW, None), config.io) {
        (Ok(_), _) => Pass("it is available".to_owned()),
        (Err(error), Some(Io::Xdp)) => Fail(
            error.to_string(),
            "give the node CAP_NET_RAW, on a kernel with CONFIG_XDP_SOCKETS".to_owned(),
        ),
        (Err(_), _) => Pass("it is not available, and not needed".to_owned()),
    }
}

fn kernel_path(config: &Config) -> Finding {
    if config.io != Some(Io::Xdp) || config.kernel_path == Some(false) {
        return Pass("it is not asked for".to_owned());
    }
    match talkburst_dataplane::io::check_kernel_path() {
        Ok(()) => Pass("its programs load".to_owned()),
        Err(error) => Warn(
            error.to_string(),
            "the workers forward everything until that is fixed; `kernel_path = false` says so"
                .to_owned(),
        ),
    }
}

fn buffers() -> Finding {
    let limits =
        ["rmem_max", "wmem_max"].map(|name| sysctl(&format!("net/core/{name}")).first().copied());
    let fix = format!(
        "run `sysctl -w net.core.rmem_max={SOCKET_BUFFER} net.core.wmem_max={SOCKET_BUFFER}` on the host"
    );
    match limits[0].min(limits[1]) {
        _ if has(CapabilitySet::NET_ADMIN) => Pass("CAP_NET_ADMIN lifts the limit".to_owned()),
        Some(limit) if limit >= SOCKET_BUFFER => Pass(format!("up to {} MiB", limit >> 20)),
        Some(limit) => Warn(
            format!("at most {} KiB, which a fan-out or an upgrade can overflow", limit >> 10),
            fix,
        ),
        None => Warn("their limit cannot be read".to_owned(), fix),
    }
}

fn locked_memory(config: &Config) -> Finding {
    let available_cpus = std::thread::available_parallelism().map_or(1, |cpus| cpus.get() as u64);
    let workers = config.workers.map_or(available_cpus, |workers| workers.get().into());
    // The amount is doubled, because two processes run during an upgrade.
    let needed =
        2 * workers * (RING_MEMORY + if config.io == Some(Io::Xdp) { XDP_MEMORY } else { 0 });
    match getrlimit(Resource::Memlock).current.filter(|_| !has(CapabilitySet::IPC_LOCK)) {
        None => Pass("it has no limit".to_owned()),
        Some(limit) if limit >= needed => {
            Pass(format!("{} KiB are allowed, and {} KiB are needed", limit >> 10, needed >> 10))
        }
        Some(limit) => Warn(
            format!("{} KiB are allowed, and {} KiB are needed", limit >> 10, needed >> 10),
            format!("run `ulimit -l {}`, or set LimitMEMLOCK in the unit", needed >> 10),
        ),
    }
}

fn descriptors(config: &Config) -> Finding {
    // Each port has a socket that receives, and one that sends.
    let needed = 2 * config.ports.unwrap_or_default().numbers().len() as u64 + SPARE_DESCRIPTORS;
    match getrlimit(Resource::Nofile).maximum {
        Some(limit) if limit < needed => Warn(
            format!("at most {limit} are allowed, and using all of `ports` needs {needed}"),
            format!("run `ulimit -Hn {needed}` as root, or set LimitNOFILE in the unit"),
        ),
        _ => Pass(format!("the limit allows the {needed} that `ports` can need")),
    }
}

fn ports(config: &Config) -> Finding {
    let range = config.ports.unwrap_or_default();
    let (own, is_reserved) = (range.numbers(), |text: String| {
        text.trim().split(',').any(|part| part == range.to_string())
    });
    let reserved = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_reserved_ports")
        .is_ok_and(is_reserved);
    match sysctl("net/ipv4/ip_local_port_range")[..] {
        [first, last]
            if !reserved && first <= (*own.end()).into() && last >= (*own.start()).into() =>
        {
            Warn(
                format!(
                    "{range} overlaps the ephemeral ports, so another program may hold one when the node restarts"
                ),
                format!("run `sysctl -w net.ipv4.ip_local_reserved_ports={range}`"),
            )
        }
        _ => Pass(format!("the kernel takes no ephemeral ports from {range}")),
    }
}

fn state(config: &Config) -> Finding {
    if let Some(redis) = &config.cluster {
        return match Node::check_redis(config) {
            Ok(None) => {
                Pass(format!("Redis at {redis:?} accepts every command that the node sends"))
            }
            Ok(Some(risk)) => Warn(
                format!("Redis at {redis:?} works, but {risk}"),
                "set its `maxmemory-policy` to `noeviction`".to_owned(),
            ),
            Err(error) => Fail(
                error.to_string(),
                "point `cluster` at a master of Redis 6.2 or later, with the ACL in reference/redis.md"
                    .to_owned(),
            ),
        };
    }
    let Some(folder) = &config.state else {
        return Warn(
            "it is kept in memory, and lost in a crash".to_owned(),
            "give the node `--state DIR`".to_owned(),
        );
    };
    let (name, nearest) =
        (folder.display(), folder.ancestors().find(|own| own.exists()).unwrap_or(Path::new(".")));
    let free = rustix::fs::statvfs(nearest).map_or(0, |disk| disk.f_bavail * disk.f_frsize);
    if !nearest.is_dir() || rustix::fs::access(nearest, Access::WRITE_OK).is_err() {
        Fail(
            format!("{} is not a folder that this user can write to", nearest.display()),
            format!("create {name}, and make the node's user its owner"),
        )
    } else if folder.metadata().is_ok_and(|own| own.permissions().mode() & 0o022 != 0) {
        Warn(format!("others can write to {name}"), format!("run `chmod 700 {name}`"))
    } else if free < FREE_SPACE {
        Warn(
            format!("{name} has only {} MiB free", free >> 20),
            "free some space, because the node refuses commands when the disk is full".to_owned(),
        )
    } else {
        Pass(format!("{name} has {} GiB free", free >> 30))
    }
}

fn api(config: &Config) -> Finding {
    match config.control.filter(|control| !control.ip().to_canonical().is_loopback()) {
        Some(control) if config.tls_cert.is_none() => Warn(
            format!("tokens and keys are sent to {control} unencrypted"),
            "set `tls_cert` and `tls_key`".to_owned(),
        ),
        Some(_) => Pass("it has TLS".to_owned()),
        None => Pass("it is on loopback".to_owned()),
    }
}

fn sysctl(name: &str) -> Vec<u64> {
    let text = std::fs::read_to_string(format!("/proc/sys/{name}")).unwrap_or_default();
    text.split_whitespace().map_while(|number| number.parse().ok()).collect()
}

fn has(capability: CapabilitySet) -> bool {
    capabilities(None).is_ok_and(|own| own.effective.contains(capability))
}
