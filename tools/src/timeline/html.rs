//! Draws a timeline as one HTML page, with no scripts and no external resources.

use std::fmt::{self, Write};
use std::ops::Range;
use std::time::Duration;

use super::{CallLane, Event, Timeline, UeLane, round_step};
use crate::output::markup::Escaped;

const COLOURS: [&str; 8] =
    ["#2563b8", "#c2571a", "#7b3fb5", "#1b7f6b", "#a8326e", "#6b7414", "#4b5a73", "#8a5a2b"];
const MAX_LANES: usize = 500;
const MAX_DECISIONS: usize = 10_000;
/// The narrowest and widest chart. This and the sizes below are in pixels. A wide chart scrolls.
const WIDTHS: Range<f64> = 1000.0..16_000.0;
const PER_SECOND: f64 = 24.0;
const RULER: f64 = 24.0;
const CALL_HEIGHT: f64 = 66.0;
const BAR: f64 = 18.0;
const LINE: f64 = 13.0;
const CHARACTER: f64 = 6.3;
/// The rows of labels above a UE's bars.
const LABEL_ROWS: usize = 2;

/// The result of checking one expectation.
pub struct Check {
    pub name: String,
    pub failure: Option<String>,
}

struct Chart<'a> {
    timeline: &'a Timeline,
    width: f64,
    svg: String,
    names: String,
    top: f64,
}

impl Timeline {
    pub fn html(&self, title: &str, checks: &[Check]) -> String {
        let mut page = String::new();
        self.write_page(&mut page, title, checks).expect("a string takes any text");
        page
    }

    fn write_page(&self, page: &mut String, title: &str, checks: &[Check]) -> fmt::Result {
        let (title, style) = (Escaped(title), include_str!("report.css"));
        writeln!(page, r#"<!doctype html><html lang="en"><meta charset="utf-8">"#)?;
        writeln!(
            page,
            r#"<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"#
        )?;
        writeln!(page, "<title>{title}</title><style>{style}</style><h1>{title}</h1>")?;
        writeln!(
            page,
            "<p>Each call's bursts, with its floor events above and its loss (red) and jitter (grey) below. Then what each UE received, with the rule behind each switch.</p>"
        )?;
        let width = (self.end.as_secs_f64() * PER_SECOND).clamp(WIDTHS.start, WIDTHS.end);
        Chart { timeline: self, width, svg: String::new(), names: String::new(), top: RULER }
            .write(page)?;

        let outcome = |check: &Check| {
            check.failure.as_ref().map_or("<td>met".to_owned(), |failure| {
                format!(r#"<td class="failed">{}"#, Escaped(failure))
            })
        };
        table(
            page,
            "Expectations",
            "<th>expected<th>outcome",
            checks.iter().map(|check| format!("<td>{}{}", Escaped(&check.name), outcome(check))),
        )?;
        let calls = self.calls.lanes.iter().take(MAX_LANES).map(|(id, call)| {
            format!(
                "<td>{}<td>{}<td>{}<td>{:.1} ms",
                Escaped(id),
                call.packets,
                call.lost,
                call.max_jitter * 1e3
            )
        });
        table(page, "Calls", "<th>call<th>packets<th>lost<th>highest jitter", calls)?;
        let of_ues = self.ues.lanes.iter().flat_map(|(_, ue)| &ue.events);
        let mut events = Vec::from_iter(
            self.calls.lanes.iter().flat_map(|(_, call)| &call.events).chain(of_ues),
        );
        events.sort_by_key(|event| event.at_ms);
        let decisions = events
            .iter()
            .take(MAX_DECISIONS)
            .map(|event| format!("<td>{:.3} s<td>{}", event.at().as_secs_f64(), Escaped(event)));
        table(page, "Decisions", "<th>time<th>what", decisions)?;
        if events.len() > MAX_DECISIONS
            || self.calls.lanes.len().max(self.ues.lanes.len()) > MAX_LANES
        {
            writeln!(
                page,
                "<p>Only the first {MAX_LANES} calls and UEs and the first {MAX_DECISIONS} decisions are shown.</p>"
            )?;
        }
        Ok(())
    }
}

fn table(
    page: &mut String,
    title: &str,
    header: &str,
    rows: impl Iterator<Item = String>,
) -> fmt::Result {
    let rows = String::from_iter(rows.map(|row| format!("<tr>{row}\n")));
    if rows.is_empty() {
        Ok(())
    } else {
        writeln!(page, "<h2>{title}</h2><table><tr>{header}\n{rows}</table>")
    }
}

impl Chart<'_> {
    fn write(mut self, page: &mut String) -> fmt::Result {
        let timeline = self.timeline;
        for (index, (id, call)) in timeline.calls.lanes.iter().enumerate().take(MAX_LANES) {
            self.call(index, call)?;
            self.close_lane(id, &format!("call, {} packets", call.packets), CALL_HEIGHT)?;
        }
        for (id, ue) in timeline.ues.lanes.iter().take(MAX_LANES) {
            let height = self.ue(ue)?;
            self.close_lane(id, &format!("UE, {} packets", ue.packets), height)?;
        }
        writeln!(
            page,
            r#"<div class="chart"><div class="names">{}</div><div class="lanes">"#,
            self.names
        )?;
        writeln!(
            page,
            r#"<svg width="{:.0}" height="{}" role="img" aria-label="Timeline">"#,
            self.width + 90.0,
            self.top
        )?;
        let step = round_step(timeline.end.mul_f64(80.0 / self.width));
        for at in (0..).map(|tick| step * tick).take_while(|&at| at <= timeline.end) {
            let (x, seconds) = (self.x(at), at.as_secs_f64());
            writeln!(
                page,
                r#"<path class="grid" d="M{x:.1} 6V{}"/><text x="{:.1}" y="16">{seconds} s</text>"#,
                self.top,
                x + 4.0
            )?;
        }
        writeln!(page, "{}</svg></div></div>", self.svg)
    }

    fn x(&self, at: Duration) -> f64 {
        5.0 + self.width
            * at.min(self.timeline.end).div_duration_f64(self.timeline.end.max(super::FRAME))
    }

    fn close_lane(&mut self, id: impl fmt::Display, remark: &str, height: f64) -> fmt::Result {
        let id = Escaped(id);
        writeln!(
            self.names,
            r#"<div style="height:{height}px" title="{id}">{id}<small>{remark}</small></div>"#
        )?;
        writeln!(
            self.svg,
            r#"<path class="rule" d="M0 {}h{:.0}"/>"#,
            self.top + 0.5,
            self.width + 90.0
        )?;
        self.top += height;
        Ok(())
    }

    fn call(&mut self, index: usize, call: &CallLane) -> fmt::Result {
        let (top, base) = (self.top, self.top + CALL_HEIGHT - 4.0);
        let of_kind = Vec::from_iter(call.events.iter().filter(|event| !event.is_floor()));
        for (position, event) in of_kind.iter().enumerate() {
            let Some(kind) = event.kind.filter(|kind| kind.is_urgent()) else { continue };
            let [from, to] =
                [event.at(), of_kind.get(position + 1).map_or(Duration::MAX, |next| next.at())]
                    .map(|at| self.x(at));
            writeln!(
                self.svg,
                r#"<rect class="urgent" x="{from:.1}" y="{top}" width="{:.1}" height="{CALL_HEIGHT}"/>"#,
                to - from
            )?;
            writeln!(
                self.svg,
                r#"<text class="kind" x="{:.1}" y="{}">{kind}</text>"#,
                from + 8.0,
                top + LINE
            )?;
        }
        call.bursts.iter().try_for_each(|burst| self.bar(index, burst, top + 24.0, false))?;
        for event in call.events.iter().filter(|event| event.is_floor()) {
            let (x, class) = (self.x(event.at()), Escaped(&event.event));
            writeln!(
                self.svg,
                r#"<path class="{class}" d="M{x:.1} {}l-4 -7h8z">{}</path>"#,
                top + 23.0,
                tip(event)
            )?;
        }
        // The jitter curve is scaled to its highest point, but to at least 20 ms, so that a
        // millisecond of jitter does not look large.
        let scale = (BAR - 2.0) / call.max_jitter.max(0.02);
        let width = (self.x(super::SAMPLE_INTERVAL * (1 << call.halvings))
            - self.x(Duration::ZERO))
        .max(1.0);
        for &(at, lost, jitter) in &call.samples {
            let (x, height) = (self.x(at), jitter * scale);
            if height >= 0.5 {
                let tip = format!("<title>jitter {:.1} ms</title>", jitter * 1e3);
                writeln!(
                    self.svg,
                    r#"<rect class="jitter" x="{x:.1}" y="{:.1}" width="{width:.1}" height="{height:.1}">{tip}</rect>"#,
                    base - height
                )?;
            }
            if lost > 0 {
                writeln!(
                    self.svg,
                    r#"<rect class="lost" x="{x:.1}" y="{}" width="2" height="{BAR}"><title>{lost} missing</title></rect>"#,
                    base - BAR
                )?;
            }
        }
        Ok(())
    }

    /// Draws a UE's lane, and returns its height.
    fn ue(&mut self, ue: &UeLane) -> Result<f64, fmt::Error> {
        let first_bar = self.top + LINE * LABEL_ROWS as f64 + 6.0;
        // Calls that the UE hears at the same time are drawn in separate rows.
        let mut rows: Vec<Duration> = Vec::new();
        for (call, span) in &ue.heard {
            let row = rows
                .iter()
                .position(|&end| end <= span.start + 2 * super::FRAME)
                .unwrap_or(rows.len());
            rows.resize(rows.len().max(row + 1), Duration::ZERO);
            rows[row] = span.end;
            self.bar(*call, span, first_bar + row as f64 * (BAR + 2.0), true)?;
        }
        let bottom = first_bar + rows.len().max(1) as f64 * (BAR + 2.0);
        let mut free_from = [0.0; LABEL_ROWS];
        for event in ue.events.iter().filter(|event| event.at() <= self.timeline.end) {
            let (x, label) = (self.x(event.at()), event.rule.as_ref().unwrap_or(&event.event));
            // A label that does not fit is left out. The tooltip and the table still show it.
            let row = free_from.iter().position(|&from| from <= x);
            let y = first_bar - 4.0 - LINE * row.unwrap_or(0) as f64;
            writeln!(
                self.svg,
                r#"<g>{}<path class="switch" d="M{x:.1} {}V{bottom}"/>"#,
                tip(event),
                y - 9.0
            )?;
            if let Some(row) = row {
                free_from[row] = x + 6.0 + CHARACTER * label.len() as f64;
                writeln!(
                    self.svg,
                    r#"<text class="label" x="{:.1}" y="{y}">{}</text>"#,
                    x + 3.0,
                    Escaped(label)
                )?;
            }
            writeln!(self.svg, "</g>")?;
        }
        Ok(bottom + 10.0 - self.top)
    }

    fn bar(&mut self, call: usize, span: &Range<Duration>, y: f64, named: bool) -> fmt::Result {
        let (x, colour, id) =
            (self.x(span.start), COLOURS[call % COLOURS.len()], &self.timeline.calls.lanes[call].0);
        let width = (self.x(span.end) - x).max(1.0);
        let tip = format!(
            "<title>{}: {:.3} s to {:.3} s</title>",
            Escaped(id),
            span.start.as_secs_f64(),
            span.end.as_secs_f64()
        );
        writeln!(
            self.svg,
            r#"<rect x="{x:.1}" y="{y}" width="{width:.1}" height="{BAR}" rx="2" fill="{colour}">{tip}</rect>"#
        )?;
        if named && width > 10.0 + CHARACTER * id.as_str().len() as f64 {
            writeln!(
                self.svg,
                r#"<text class="inside" x="{:.1}" y="{}">{}</text>"#,
                x + 5.0,
                y + LINE,
                Escaped(id)
            )?;
        }
        Ok(())
    }
}

fn tip(event: &Event) -> String {
    format!("<title>{:.3} s  {}</title>", event.at().as_secs_f64(), Escaped(event))
}
