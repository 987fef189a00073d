//! The subjects: the programs that are measured. Each runs in its own process, and the CPU time of
//! the whole process is counted.

mod bare;
mod kernel;
pub mod ng;
mod node;
mod rtpengine;

use std::process::{Child, Command};
use std::time::Duration;

use anyhow::Context;
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

pub use bare::Bare;
pub use kernel::{BareProgram, InKernel};
pub use node::{Driver, Node};
pub use rtpengine::Rtpengine;

use crate::wire::thread_cpu;

/// A subject's process, which is killed when this is dropped.
pub struct Process(Child);

/// Subjects forward on one CPU, and the harness sends on another.
#[derive(Clone, Copy)]
pub struct Cpus {
    pub subject: usize,
    pub harness: usize,
}

impl Cpus {
    /// Chooses two CPUs, and pins the calling thread to the harness's.
    pub fn choose() -> anyhow::Result<Self> {
        let allowed = sched_getaffinity(None)?;
        let mut allowed = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
        let (subject, harness) =
            allowed.next().zip(allowed.next()).context("the comparison needs two CPUs")?;
        set_affinity(&[harness])?;
        Ok(Self { subject, harness })
    }
}

impl Process {
    /// Starts a program that may use only `cpus`.
    pub fn spawn(command: &mut Command, cpus: &[usize]) -> anyhow::Result<Self> {
        let own = sched_getaffinity(None)?;
        set_affinity(cpus)?;
        let child = command
            .spawn()
            .with_context(|| format!("cannot run {}", command.get_program().display()));
        sched_setaffinity(None, &own)?;
        child.map(Self)
    }

    /// Returns the CPU time of all the process's threads, including time in the kernel.
    pub fn cpu(&self) -> anyhow::Result<Duration> {
        Ok(clock_gettime(clock_getcpuclockid(Pid::from_raw(self.0.id() as i32))?)?.into())
    }

    /// Returns the CPU time of the threads whose names begin with `name`.
    pub fn cpu_of_threads(&self, name: &str) -> anyhow::Result<Duration> {
        let mut total = Duration::ZERO;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let folder = thread?.path();
            if std::fs::read_to_string(folder.join("comm"))?.starts_with(name) {
                total += thread_cpu(&folder)?;
            }
        }
        Ok(total)
    }

    pub fn descriptors(&self) -> anyhow::Result<u64> {
        Ok(std::fs::read_dir(format!("/proc/{}/fd", self.0.id()))?.count() as u64)
    }

    /// Returns the resident memory in bytes. `field` is `VmRSS` for the current value, or `VmHWM`
    /// for the peak.
    pub fn memory(&self, field: &str) -> anyhow::Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let kib =
            status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
        Ok(kib.context("the subject has exited")?.parse::<f64>()? * 1024.0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn set_affinity(cpus: &[usize]) -> rustix::io::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu));
    sched_setaffinity(None, &set)
}
