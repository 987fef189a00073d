//! The node's share of late entry: the time to the first packet, less the wait for one to be sent.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use super::plan::Plan;
use super::report::Latency;

/// `joins` has when each visitor's affiliation was sent and acknowledged, and `entries` when its
/// first packet was due and when it came. One that heard nothing shows as loss instead.
pub fn latency(
    plan: &Plan,
    joins: &HashMap<u32, Range<Duration>>,
    entries: &HashMap<u32, (Duration, Duration)>,
) -> Latency {
    let mut latency = Latency::default();
    for (ue, &burst) in (plan.ues()..).zip(&plan.visitors) {
        if let Some((join, &(due, arrived))) = joins.get(&ue).zip(entries.get(&ue)) {
            let next = burst.time_of(burst.frames_in(&(join.end..Duration::MAX)).start);
            let wait = due.min(next).saturating_sub(join.end);
            latency.record(arrived.saturating_sub(join.start + wait));
        }
    }
    latency
}
