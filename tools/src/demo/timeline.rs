//! Draws and checks what the demo's UEs received.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::ops::Range;
use std::time::{Duration, Instant, UNIX_EPOCH};

use serde_json::Value;

use super::story::{FRAMES, GROUPS, UES};
use crate::floor::FRAME;

const COLUMN: Duration = Duration::from_millis(250);
const COLUMNS: usize = FRAMES as usize * FRAME.as_millis() as usize / COLUMN.as_millis() as usize;
const LABEL: usize = 14;
/// Where a UE joins or leaves a call in mid-burst, packets this many frames from the cut race with
/// its cause, and may go either way. The first and last packets of a burst get no such leeway.
const RACE: u16 = 5;

pub struct Arrival {
    pub at: Duration,
    pub group: usize,
    pub frame: u16,
}

pub fn print(out: &mut impl Write, arrivals: &[Vec<Arrival>]) -> io::Result<()> {
    let ruler: String = (0..COLUMNS)
        .step_by(8)
        .map(|column| format!("{:<8}", format!("{} s", column / 4)))
        .collect();
    writeln!(out, "\n{:LABEL$}{}", "Sent", ruler.trim_end())?;
    for (index, group) in GROUPS.iter().enumerate().rev() {
        let frames = group.bursts.iter().cloned().flatten();
        lane(out, group.name, frames.map(|frame| (FRAME * frame.into(), index)))?;
    }
    writeln!(out, "Received")?;
    for (ue, arrivals) in UES.iter().zip(arrivals) {
        lane(out, ue.name, arrivals.iter().map(|arrival| (arrival.at, arrival.group)))?;
    }
    writeln!(out, "\n  A letter is the call heard in that quarter second; + is more than one.")?;
    UES.iter().try_for_each(|ue| writeln!(out, "  {} is {}.", ue.name, ue.role))
}

/// Prints the node's own account of the first UE.
pub fn print_switches(out: &mut impl Write, explanation: &Value, start: Instant) -> io::Result<()> {
    let start = UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(start.elapsed());
    writeln!(out, "\nWhy {} switched, as the node explains it", UES[0].name)?;
    for switch in explanation["switches"].as_array().into_iter().flatten() {
        let at = Duration::from_millis(switch["at_ms"].as_u64().unwrap_or(0)).saturating_sub(start);
        let [from, to, rule] =
            ["from", "to", "rule"].map(|field| switch[field].as_str().unwrap_or("nothing"));
        writeln!(out, "{:>6.1} s  {from:>10} -> {to:<10}  {rule}", at.as_secs_f64())?;
    }
    Ok(())
}

/// How many packets that were due did not come, and how many came that were not due.
pub fn audit(arrivals: &[Vec<Arrival>]) -> (usize, usize) {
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

fn lane(
    out: &mut impl Write,
    name: &str,
    packets: impl Iterator<Item = (Duration, usize)>,
) -> io::Result<()> {
    let mut cells = ['.'; COLUMNS];
    for (at, group) in packets {
        let cell = cells.get_mut((at.as_millis() / COLUMN.as_millis()) as usize);
        if let Some((cell, group)) = cell.zip(GROUPS.get(group)) {
            *cell = if [group.letter, '.'].contains(cell) { group.letter } else { '+' };
        }
    }
    writeln!(out, "{:LABEL$}{}", format!("  {name}"), String::from_iter(cells))
}
