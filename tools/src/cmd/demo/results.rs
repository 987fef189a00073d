//! Draws and checks what the demo's UEs received.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::ops::Range;
use std::time::{Duration, Instant, UNIX_EPOCH};

use talkburst_control::command::Id;
use talkburst_dataplane::wire::RtpHeader;

use super::scenario::{GROUPS, UES};
use crate::handset::FRAME;
use crate::timeline::{Event, Timeline};

/// When a UE joins or leaves a call in mid-burst, packets within this many frames of the switch
/// race with it, and may or may not arrive. The first and last packets of a burst have no such
/// margin.
const RACE: u16 = 5;

pub struct Arrival {
    pub at: Duration,
    pub group: usize,
    pub frame: u16,
}

/// Parses the node's events, and makes their times relative to `start`.
pub fn read_events(lines: &[String], start: Instant) -> serde_json::Result<Vec<Event>> {
    let start_ms =
        UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(start.elapsed()).as_millis() as u64;
    let read = |line: &String| {
        let mut event: Event = serde_json::from_str(line)?;
        event.at_ms = event.at_ms.saturating_sub(start_ms);
        Ok(event)
    };
    lines.iter().map(read).collect()
}

pub fn timeline(arrivals: &[Vec<Arrival>], events: &[Event]) -> anyhow::Result<Timeline> {
    let (mut timeline, id) =
        (Timeline::default(), |name: &str| name.parse::<Id>().map_err(anyhow::Error::msg));
    for group in GROUPS.iter().rev() {
        for (sequence, frame) in (0..).zip(group.bursts.iter().cloned().flatten()) {
            timeline.talked(
                &id(group.name)?,
                None,
                FRAME * frame.into(),
                RtpHeader::new(0, sequence, 0, 0),
                None,
            );
        }
    }
    for (ue, arrivals) in UES.iter().zip(arrivals) {
        for arrival in arrivals {
            timeline.heard(&id(ue.name)?, &id(GROUPS[arrival.group].name)?, arrival.at);
        }
    }
    let is_shown = |event: &&Event| {
        event.is_floor()
            || event.ue.as_ref().is_none_or(|id| UES.iter().any(|ue| ue.name == id.as_str()))
    };
    events.iter().filter(is_shown).for_each(|event| timeline.note(event));
    Ok(timeline)
}

/// Prints each UE's role, and the node's reasons for the first UE's switches.
pub fn print_notes(out: &mut impl Write, events: &[Event]) -> io::Result<()> {
    UES.iter().try_for_each(|ue| writeln!(out, "  {} is {}.", ue.name, ue.role))?;
    writeln!(out, "\nWhy {} switched, as the node explains it", UES[0].name)?;
    let mut own = events.iter().filter(|event| {
        event.rule.is_some() && event.ue.as_ref().is_some_and(|ue| ue.as_str() == UES[0].name)
    });
    own.try_for_each(|switch| writeln!(out, "{:>6.1} s  {switch}", switch.at().as_secs_f64()))
}

/// Returns the number of expected packets that did not arrive, and of unexpected ones that did.
pub fn count_errors(arrivals: &[Vec<Arrival>]) -> (usize, usize) {
    let (mut missing, mut wrong) = (0, 0);
    for (ue, arrivals) in UES.iter().zip(arrivals) {
        for (group, due) in ue.due.iter().enumerate() {
            let edges = |ranges: &[Range<u16>]| -> BTreeSet<_> {
                ranges.iter().flat_map(|range| [range.start, range.end]).collect()
            };
            let cuts = &edges(due) - &edges(GROUPS[group].bursts);
            let judged = |frame: &u16| cuts.iter().all(|cut| cut.abs_diff(*frame) > RACE);
            let mut due: BTreeSet<_> = due.iter().cloned().flatten().filter(judged).collect();
            let frames = arrivals
                .iter()
                .filter(|arrival| arrival.group == group)
                .map(|arrival| arrival.frame);
            wrong += frames.filter(judged).filter(|frame| !due.remove(frame)).count();
            missing += due.len();
        }
    }
    (missing, wrong)
}
