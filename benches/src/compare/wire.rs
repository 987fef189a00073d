//! Turns the benchmark's veth into a wire, so that a subject pays for receiving as it would on a NIC.
//!
//! The talkers are at the far end. The near end is polled by kernel threads, whose CPU time is added
//! to the subject's. The far end runs a program that drops the frames of all listeners but the probes.

use std::collections::BTreeSet;
use std::fs::File;
use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use nix::net::if_::if_nametoindex;
use nix::sched::{CloneFlags, setns};
use talkburst_dataplane::io::bpf::{Aligned, Link, Program, ProgramKind, code};

use crate::veth::{DEVICE, FAR, NEAR, NEAR_MAC, run};

pub static BARE_PROGRAMS: &Aligned<[u8]> = &Aligned(*include_bytes!("bare.bpf.o"));

pub struct Wire {
    far_namespace: File,
    poll_threads: Vec<u32>,
    _far_program: Link,
}

impl Wire {
    /// Each queue of the near end is polled on one of `cpus`, in order.
    pub fn new(far_namespace: File, cpus: [usize; 2]) -> anyhow::Result<Self> {
        let far_program = in_namespace(&far_namespace, || {
            // A veth hands its peer's poll only what it could not have sent as one large segment.
            run("ethtool", "-K far tso off")?;
            // With a queue, a stall of the near end's CPU makes the talkers' packets wait and loses none.
            run("tc", "qdisc add dev far root pfifo limit 20000")?;
            run("ip", &format!("neigh add {NEAR} lladdr {NEAR_MAC} dev far"))?;
            let program = Program::load(ProgramKind::Device, &code(BARE_PROGRAMS, "far_end", &[])?);
            Ok(program
                .context("counting from wire to wire needs root")?
                .attach(if_nametoindex("far")?)?)
        })?;
        let before = poll_threads()?;
        run("ethtool", &format!("-K {DEVICE} gro on"))?;
        // A sysfs shows the devices of the namespace that has mounted it.
        let script =
            format!("mount -t sysfs sysfs /sys && echo 1 > /sys/class/net/{DEVICE}/threaded");
        let status = std::process::Command::new("unshare")
            .args(["--mount", "sh", "-c", &script])
            .status()?;
        let poll_threads = Vec::from_iter(&poll_threads()? - &before);
        ensure!(
            status.success() && !poll_threads.is_empty(),
            "the veth has no threads that poll it"
        );
        for (thread, cpu) in poll_threads.iter().zip(cpus) {
            run("taskset", &format!("--pid --cpu-list {cpu} {thread}"))?;
        }
        Ok(Self { far_namespace, poll_threads, _far_program: far_program })
    }

    pub fn talkers(&self, count: usize) -> anyhow::Result<Vec<UdpSocket>> {
        in_namespace(&self.far_namespace, || {
            (0..count).map(|_| Ok(UdpSocket::bind((FAR, 0))?)).collect()
        })
    }

    /// The CPU time that polling the near end has taken so far.
    pub fn cpu(&self) -> anyhow::Result<Duration> {
        self.poll_threads.iter().map(|id| thread_cpu(format!("/proc/{id}").as_ref())).sum()
    }
}

/// Returns the CPU time of the thread that has this folder under `/proc`.
pub fn thread_cpu(folder: &Path) -> anyhow::Result<Duration> {
    let times = std::fs::read_to_string(folder.join("schedstat"))?;
    Ok(Duration::from_nanos(times.split(' ').next().unwrap_or_default().parse()?))
}

fn in_namespace<T: Send>(
    namespace: &File,
    work: impl FnOnce() -> anyhow::Result<T> + Send,
) -> anyhow::Result<T> {
    let enter = || {
        setns(namespace.as_fd(), CloneFlags::CLONE_NEWNET).map_err(Into::into).and_then(|()| work())
    };
    std::thread::scope(|scope| scope.spawn(enter).join().ok().context("the far end crashed")?)
}

fn poll_threads() -> anyhow::Result<BTreeSet<u32>> {
    let ids = std::fs::read_dir("/proc")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let polls = |id: &u32| {
        std::fs::read_to_string(format!("/proc/{id}/comm"))
            .is_ok_and(|name| name.starts_with(&format!("napi/{DEVICE}-")))
    };
    Ok(ids.filter(polls).collect())
}
