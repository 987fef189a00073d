//! The sections of the comparison, one module each, and the setup that they share.

pub mod capacity;
pub mod commands;
pub mod cost;
pub mod dialogs;
pub mod engine;
pub mod inspect;
pub mod kpi;
pub mod scale;

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::Context;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::subject::{Cpus, Process};
use crate::traffic::Traffic;
use crate::veth;
use crate::wire::Wire;
use crate::workload::{Endpoints, Workload};

/// Long enough for every listener to have settled on its call, and for the caches to be warm.
const WARM_UP: Duration = Duration::from_millis(400);

pub struct Bench {
    pub rounds: usize,
    pub length: Duration,
    pub cpus: Cpus,
    pub probes: Vec<UdpSocket>,
    /// Without it, the talkers are beside the subject, and receiving costs the subject little.
    wire: Option<Wire>,
}

impl Bench {
    pub fn new(rounds: usize, length: Duration) -> anyhow::Result<Self> {
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
        rustix::thread::set_current_timer_slack(std::num::NonZero::new(1))?;
        Ok(Self { rounds, length, cpus: Cpus::choose()?, probes: veth::create(1)?.0, wire: None })
    }

    /// Runs a measurement on a wire of its own. Making one moves a thread to another network
    /// namespace, so this takes a further thread.
    pub fn on_wire<T: Send>(
        &self,
        queues: usize,
        measure: impl FnOnce(&Self) -> anyhow::Result<T> + Send,
    ) -> anyhow::Result<T> {
        let side = || {
            let (probes, far_namespace) = veth::create(queues)?;
            measure(&Self {
                probes,
                wire: Some(Wire::new(far_namespace, [self.cpus.subject, self.cpus.harness])?),
                ..*self
            })
        };
        Ok(in_parallel(side, || Ok(()))?.1)
    }

    fn endpoints(&self, workload: Workload) -> anyhow::Result<Endpoints> {
        workload.endpoints(&self.probes, self.wire.as_ref())
    }

    /// Starts the traffic, and runs it for [`WARM_UP`] before returning it.
    fn warm_up<'a>(
        &'a self,
        subject: impl Into<Option<&'a Process>>,
        endpoints: &'a Endpoints,
        targets: Vec<SocketAddr>,
    ) -> anyhow::Result<Traffic<'a>> {
        let mut traffic =
            Traffic::new(&endpoints.talkers, targets, &self.probes[..endpoints.probes])
                .on(self.wire.as_ref());
        traffic.measure(subject, WARM_UP)?;
        Ok(traffic)
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

fn micros(span: Duration) -> f64 {
    span.as_secs_f64() * 1e6
}

/// Runs `side` on another thread while `measure` runs on this one.
fn in_parallel<T: Send, U>(
    side: impl FnOnce() -> anyhow::Result<T> + Send,
    measure: impl FnOnce() -> anyhow::Result<U>,
) -> anyhow::Result<(U, T)> {
    std::thread::scope(|scope| {
        let side = scope.spawn(side);
        Ok((measure()?, side.join().ok().context("a thread of the harness crashed")??))
    })
}
