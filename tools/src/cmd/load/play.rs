//! Keeps the plan's clock, and sends each of the plan's batches when it is due, or once the
//! previous batch is answered if that is later.
//!
//! The latency of a packet or a command counts from when it was due, not from when it was sent. A
//! stall in the node or in the generator therefore shows as latency, and is not hidden by sending
//! less.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, UNIX_EPOCH};

use super::participants::Participants;
use super::plan::{Change, Plan};
use super::report::Latency;
use crate::client::Client;

/// The start of the plan on two clocks: the monotonic one that paces the run, and the wall clock
/// that the kernel timestamps packets with.
#[derive(Clone, Copy)]
pub struct Start {
    pub instant: Instant,
    pub wall: Duration,
}

impl Start {
    pub fn after(delay: Duration) -> Self {
        Self {
            wall: UNIX_EPOCH.elapsed().unwrap_or_default() + delay,
            instant: Instant::now() + delay,
        }
    }

    /// Sleeps until a time in the plan. Returns false if the run was stopped meanwhile.
    pub fn wait_for(self, due: Duration, stop: &AtomicBool) -> bool {
        while let Some(left) = (self.instant + due).checked_duration_since(Instant::now())
            && !stop.load(Relaxed)
        {
            std::thread::sleep(left.min(Duration::from_millis(100)));
        }
        !stop.load(Relaxed)
    }

    /// Returns the time since the start of the plan.
    pub fn now(self) -> Duration {
        self.instant.elapsed()
    }
}

/// Sends the plan's changes. Returns how long each took to be acknowledged, and when each late
/// joiner's affiliation was sent and acknowledged.
pub fn command(
    plan: &Plan,
    participants: &Participants,
    client: &Client,
    start: Start,
    stop: &AtomicBool,
) -> anyhow::Result<(Latency, HashMap<u32, Range<Duration>>)> {
    let (mut latency, mut joins) = (Latency::default(), HashMap::new());
    for (&due, changes) in plan.changes.iter().take_while(|&(&due, _)| start.wait_for(due, stop)) {
        let batch: Vec<_> = changes.iter().map(|&change| participants.command(change)).collect();
        let sent = start.now();
        client.execute(&batch)?;
        let acknowledged = start.now();
        for change in changes {
            latency.record(acknowledged.saturating_sub(due));
            if let Change::Join { ue, .. } = *change {
                joins.insert(ue, sent..acknowledged);
            }
        }
    }
    Ok((latency, joins))
}
