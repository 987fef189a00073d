//! Draws a timeline as text, with one letter for each call.

use std::io::{self, Write};
use std::ops::Range;
use std::time::Duration;

use talkburst_control::command::Id;

use super::{Timeline, round_step};

const COLUMNS: u32 = 64;
const TICK_EVERY: usize = 8;
/// Each call needs a letter of the alphabet.
const MAX_LANES: usize = 26;
const MAX_LABEL: usize = 36;

impl Timeline {
    pub fn print(&self, out: &mut impl Write) -> io::Result<()> {
        if self.end.is_zero() {
            return Ok(());
        }
        let step = round_step(self.end / COLUMNS);
        let columns = self.end.div_duration_f64(step).ceil() as usize;
        let calls = &self.calls.lanes[..self.calls.lanes.len().min(MAX_LANES)];
        let ues = &self.ues.lanes[..self.ues.lanes.len().min(MAX_LANES)];
        let letters = letters(calls.iter().map(|(id, _)| id));
        let names = calls.iter().map(|(id, _)| id).chain(ues.iter().map(|(id, _)| id));
        let width =
            names.map(|id| id.to_string().chars().count()).max().unwrap_or(0).clamp(8, MAX_LABEL);
        let lane = |id: &Id, spans: &mut dyn Iterator<Item = (usize, &Range<Duration>)>| {
            let mut cells = vec!['.'; columns];
            for (call, span) in spans {
                let letter = letters.get(call).copied().unwrap_or('?');
                // A span ends a frame after its last packet. That frame is left out, because it
                // could reach into the next column.
                let [first, last] = [span.start, span.end - super::FRAME]
                    .map(|at| at.div_duration_f64(step) as usize);
                cells.iter_mut().take(last + 1).skip(first).for_each(|cell| {
                    *cell = if [letter, '.'].contains(cell) { letter } else { '+' }
                });
            }
            format!("  {id:width$.width$}  {}", String::from_iter(cells))
        };

        let ticks = (0..columns).step_by(TICK_EVERY).map(|column| {
            format!("{:<TICK_EVERY$}", format!("{} s", (step * column as u32).as_secs_f64()))
        });
        writeln!(out, "\n{:width$}    {}", "Sent", String::from_iter(ticks).trim_end())?;
        for (index, (id, call)) in calls.iter().enumerate() {
            writeln!(out, "{}", lane(id, &mut call.bursts.iter().map(|burst| (index, burst))))?;
        }
        writeln!(out, "Received")?;
        for (id, ue) in ues {
            writeln!(out, "{}", lane(id, &mut ue.heard.iter().map(|(call, span)| (*call, span))))?;
        }
        writeln!(
            out,
            "\n  A letter is the call in those {} ms; + is more than one.",
            step.as_millis()
        )?;
        match self.calls.lanes.len() + self.ues.lanes.len() - calls.len() - ues.len() {
            0 => Ok(()),
            more => writeln!(out, "  {more} more lanes are not shown; --html has them."),
        }
    }
}

/// Gives each call its initial, or the first unused letter if that is taken.
fn letters<'a>(calls: impl Iterator<Item = &'a Id>) -> Vec<char> {
    calls.fold(Vec::new(), |mut letters, id| {
        let initial =
            id.as_str().trim_start_matches("sip:").chars().next().filter(char::is_ascii_alphabetic);
        let free = initial
            .map(|initial| initial.to_ascii_uppercase())
            .into_iter()
            .chain('A'..='Z')
            .find(|letter| !letters.contains(letter));
        letters.extend(free);
        letters
    })
}
