//! Keeps the plan's schedule, and sends its commands on it, whatever the node does.
//!
//! The latency of a packet or a command counts from when it was due and not from when it went out,
//! so a stall on either side shows as latency and is never hidden by sending less.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, UNIX_EPOCH};

use super::participants::Participants;
use super::plan::{Change, Plan};
use super::report::Latency;
use crate::client::Client;

/// The start of the plan, on the clock that paces it and on the one that the kernel stamps with.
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

    /// False if the run was stopped meanwhile.
    pub fn wait_for(self, due: Duration, stop: &AtomicBool) -> bool {
        while let Some(left) = (self.instant + due).checked_duration_since(Instant::now())
            && !stop.load(Relaxed)
        {
            std::thread::sleep(left.min(Duration::from_millis(100)));
        }
        !stop.load(Relaxed)
    }

    /// The time in the plan.
    pub fn now(self) -> Duration {
        self.instant.elapsed()
    }
}

/// Makes the plan's changes. Returns how long each took to be acknowledged, and when each visitor's
/// affiliation was sent and acknowledged.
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
