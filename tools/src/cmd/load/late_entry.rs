//! The node's share of late entry: the time to the first packet, less the wait for one to be sent.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use super::plan::Plan;
use super::report::Latency;

/// The times of the first packet that a visitor got.
#[derive(Clone, Copy)]
pub struct FirstPacket {
    pub due: Duration,
    pub sent: Duration,
    pub arrived: Duration,
}

/// `joins` has when each visitor's affiliation was sent and acknowledged. One that heard nothing
/// shows as loss instead.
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
            // If it missed the first packet after the acknowledgement, the wait ended there.
            let wait = if due <= next { sent } else { next }.saturating_sub(join.end);
            latency.record(arrived.saturating_sub(join.start + wait));
        }
    }
    latency
}
