//! Builds the benchmark's network: a veth pair between two private network namespaces.
//!
//! Most listeners are behind a gateway whose MAC address no device has. The far end drops their
//! frames at once, so the sender does not pay for receiving them, as it would on loopback. A few
//! listeners, the probes, are real sockets at the far end. They show what arrives, and when.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::process::Command;

use anyhow::{Context, ensure};
use nix::sched::{CloneFlags, unshare};
use nix::sys::socket::{setsockopt, sockopt};
use talkburst_dataplane::io::{Dscp, bind};

pub const DEVICE: &str = "near";
pub const NEAR: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
pub const UNUSED_MAC: [u8; 6] = [2, 0, 0, 0, 0, 0x63];
pub const NEAR_MAC: &str = "02:00:00:00:00:01";
pub const FAR: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
const PROBES: usize = 200;

/// Creates a veth pair, and moves this thread and all that it starts to the namespace of the near
/// end. Returns the probes, and the namespace of the far end.
pub fn create(queues: usize) -> anyhow::Result<(Vec<UdpSocket>, File)> {
    let isolate = || {
        unshare(CloneFlags::CLONE_NEWNET)
            .context("cannot make a network namespace; use benches/compare")?;
        // IPv6 is disabled, because its neighbour discovery would be counted among the frames.
        let _ = std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
        anyhow::Ok(())
    };
    isolate()?;
    let near = rustix::thread::gettid().as_raw_pid();
    let far_end = std::thread::spawn(move || {
        isolate()?;
        let queues = format!("numtxqueues {queues} numrxqueues {queues}");
        ip(&format!(
            "link add far address 02:00:00:00:00:02 {queues} type veth peer name {DEVICE} address {NEAR_MAC} {queues} netns {near}"
        ))?;
        ip(&format!("link set far up; addr add {FAR}/24 dev far"))?;
        let probe = |_| {
            let socket = bind((FAR, 0).into(), Dscp::EF)?;
            setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
            Ok(socket)
        };
        let probes = (0..PROBES).map(probe).collect::<anyhow::Result<Vec<_>>>()?;
        anyhow::Ok((probes, File::open("/proc/thread-self/ns/net")?))
    });
    let far_end = far_end.join().ok().context("the far end crashed")??;
    let unused_mac = UNUSED_MAC.map(|byte| format!("{byte:02x}")).join(":");
    ip(&format!(
        "link set lo up; link set {DEVICE} up; addr add {NEAR}/24 dev {DEVICE};
         neigh add {FAR} lladdr 02:00:00:00:00:02 dev {DEVICE};
         neigh add 198.18.0.99 lladdr {unused_mac} dev {DEVICE};
         route add 198.19.0.0/16 via 198.18.0.99"
    ))?;
    Ok(far_end)
}

/// The address of a listener that is not a probe.
pub fn listener(index: usize) -> SocketAddrV4 {
    let [high, low] = (index as u16).to_be_bytes();
    SocketAddrV4::new(Ipv4Addr::new(198, 19, high, low), 4000 + 2 * (index >> 16) as u16)
}

/// Returns how many frames the near end has sent so far.
pub fn frames() -> anyhow::Result<u64> {
    let table = std::fs::read_to_string("/proc/thread-self/net/dev")?;
    let row = table.lines().find_map(|line| line.trim().strip_prefix(DEVICE)?.strip_prefix(':'));
    Ok(row
        .and_then(|row| row.split_whitespace().nth(9))
        .context("the wire has no counters")?
        .parse()?)
}

/// Runs a program whose arguments hold no spaces.
pub fn run(program: &str, args: &str) -> anyhow::Result<()> {
    let output = Command::new(program).args(args.split_whitespace()).output();
    let output = output.with_context(|| format!("cannot run `{program}`; is it installed?"))?;
    ensure!(
        output.status.success(),
        "`{program} {}` failed: {}",
        args.trim(),
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}

fn ip(commands: &str) -> anyhow::Result<()> {
    commands.split(';').try_for_each(|command| run("ip", command))
}
