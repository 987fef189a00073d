//! Measures the node's share of late entry: the time from an affiliation to the UE's first packet,
//! minus the time spent waiting for the talker to send one.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use super::plan::Plan;
use super::report::Latency;

/// The times of the first packet that a late joiner received.
#[derive(Clone, Copy)]
pub struct FirstPacket {
    pub due: Duration,
    pub sent: Duration,
    pub arrived: Duration,
}

/// `joins` holds when each late joiner's affiliation was sent and acknowledged. A late joiner that
/// heard nothing is left out here, and counts as loss.
pub fn latency(
    plan: &Plan,
    joins: &HashMap<u32, Range<Duration>>,
    entries: &HashMap<u32, FirstPacket>,
) -> Latency {
    let mut latency = Latency::default();
    for (ue, &burst) in (plan.ues()..).zip(&plan.late_joiners) {
        if let Some((join, &FirstPacket { due, sent, arrived })) =
            joins.get(&ue).zip(entries.get(&ue))
        {
            let next = burst.time_of(burst.frames_in(&(join.end..Duration::MAX)).start);
            // If the UE missed the first packet due after the acknowledgement, the wait still ends
            // when that packet was due.
            let wait = if due <= next { sent } else { next }.saturating_sub(join.end);
            latency.record(arrived.saturating_sub(join.start + wait));
        }
    }
    latency
}
