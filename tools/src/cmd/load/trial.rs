//! Runs one trial at one load: provisions the node, plays the plan, checks the result, and cleans
//! up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use super::expect::Expected;
use super::late_entry;
use super::listen::Listener;
use super::participants::{self, Network, Participants};
use super::plan::{Parameters, Plan, RACE_MARGIN};
use super::play::{self, Start};
use super::report::Report;
use super::talk::{self, Requests};
use crate::client::Client;
use crate::client::metrics::{Metrics, label};
use crate::handset::{CallRoute, FRAME};

/// The time that the threads get to start.
const START_DELAY: Duration = Duration::from_millis(50);
/// The time that the last packets get to arrive.
const DRAIN: Duration = Duration::from_millis(400);

pub struct Trial {
    pub client: Client,
    pub network: Network,
    pub interrupted: Arc<AtomicBool>,
}

impl Trial {
    pub fn run(&self, parameters: &Parameters) -> anyhow::Result<Report> {
        let plan = Plan::new(parameters);
        let participants = Participants::new(&plan, self.network)?;
        let style = ProgressStyle::with_template("{prefix:>12} {wide_bar} {msg:>24}")?;
        let bar = ProgressBar::new(plan.length.as_millis() as u64)
            .with_style(style)
            .with_prefix("planning");
        bar.tick();
        let expected = Expected::new(&plan, &participants)?;

        bar.set_prefix("provisioning");
        let execute = |batch| self.check_interrupt().and_then(|()| self.client.execute(&batch));
        let report = participants
            .provision(&plan, parameters.rewrite, execute)
            .and_then(|routes| self.play(&plan, &participants, &expected, &routes, &bar));
        bar.set_prefix("cleaning up");
        let cleaned = participants::batches(participants.removal(&plan))
            .try_for_each(|batch| self.client.execute(&batch).map(drop));
        bar.finish_and_clear();
        let report = report?;
        cleaned.context("cannot remove the UEs and groups whose ids begin with `load-`")?;
        Ok(report)
    }

    fn play(
        &self,
        plan: &Plan,
        participants: &Participants,
        expected: &Expected,
        routes: &[CallRoute],
        bar: &ProgressBar,
    ) -> anyhow::Result<Report> {
        let listener = Listener::new(participants)?;
        let (delivered, done) = (AtomicU64::new(0), AtomicBool::new(false));
        let requests = Requests::new(plan);
        let before = Metrics::read(&self.client)?;
        let start = Start::after(START_DELAY);
        bar.set_prefix(format!("{} UEs", plan.ues()));
        let (counts, lag, (command, joins)) = thread::scope(|scope| {
            let counts =
                scope.spawn(|| listener.run(plan, expected, &requests, start, &delivered, &done));
            let lag = scope.spawn(|| {
                talk::run(plan, participants, routes, &requests, start, &self.interrupted)
            });
            let command = scope.spawn(|| {
                play::command(plan, participants, &self.client, start, &self.interrupted)
            });
            while !(lag.is_finished() && command.is_finished()) {
                bar.set_position(
                    Instant::now().saturating_duration_since(start.instant).as_millis() as u64,
                );
                bar.set_message(format!("{} packets", delivered.load(Relaxed)));
                thread::sleep(Duration::from_millis(100));
            }
            thread::sleep(DRAIN);
            done.store(true, Relaxed);
            anyhow::Ok((joined(counts)?, joined(lag)?, joined(command)?))
        })?;
        self.check_interrupt()?;
        let used = Metrics::read(&self.client)?.since(&before);

        let (expected_packets, clipped_bursts) = counts.count_due_and_clipped(plan, expected);
        let generator_limit = match (listener.overflows()?, lag.percentile(99.0)) {
            (dropped @ 1.., _) => {
                Some(format!("its sockets dropped {dropped} packets that it did not read in time"))
            }
            (0, lag) if lag > FRAME / 2 => {
                Some(format!("it sent {:.1} ms late at p99", lag.as_secs_f64() * 1e3))
            }
            _ => None,
        };
        let cpu = used.sum("process_cpu_seconds_total");
        let drops = used.samples("drops_total").filter(|&(_, count)| count > 0.0);
        let drops = drops.map(|(labels, count)| (label(labels, "reason").to_owned(), count as u64));
        let seconds = plan.length.as_secs_f64();
        Ok(Report {
            ues: plan.ues(),
            groups: plan.groups.len(),
            seconds,
            sent_packets: lag.count(),
            delivered_packets: counts.delivered,
            delivered_per_second: counts.delivered as f64 / seconds,
            expected_packets,
            lost_packets: expected_packets.saturating_sub(counts.due),
            wrong_call_packets: counts.wrong,
            duplicate_packets: counts.duplicates,
            clipped_bursts,
            floor_messages: counts.floor_messages,
            ungranted_requests: requests.sent().saturating_sub(counts.grant.count()),
            node_cpu_cores: cpu / seconds,
            node_cpu_ns_per_packet: (counts.delivered > 0)
                .then(|| cpu * 1e9 / counts.delivered as f64),
            node_drops: drops.collect(),
            order_in_doubt: [&counts.forwarding, &lag, &command]
                .iter()
                .any(|latency| latency.percentile(100.0) > RACE_MARGIN),
            late_entry_us: late_entry::latency(plan, &joins, &counts.entries),
            grant_us: counts.grant,
            forwarding_us: counts.forwarding,
            switch_us: counts.switch,
            command_us: command,
            generator_lag_us: lag,
            generator_limit,
            capacity_ues: None,
            next_load: None,
        })
    }

    fn check_interrupt(&self) -> anyhow::Result<()> {
        ensure!(!self.interrupted.load(Relaxed), "interrupted");
        Ok(())
    }
}

fn joined<T>(thread: ScopedJoinHandle<'_, anyhow::Result<T>>) -> anyhow::Result<T> {
    thread.join().ok().context("a thread of the generator crashed")?
}
