//! Draws one screen of `top`.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Paragraph, Row, Table, TableState};
use serde_json::Value;

use super::Screen;
use super::sample::Sample;
use crate::client::metrics::label;
use crate::output::api_tables::{self, cell};

const SMALL_HEIGHT: u16 = 20;

pub fn draw(frame: &mut Frame<'_>, screen: &Screen) {
    let sample = &screen.sample;
    let rows = (sample.totals.sum("workers") as u16).clamp(3, 8) + 3;
    // On a small screen the cluster gets only its title.
    let spare = usize::from(frame.area().height.saturating_sub(SMALL_HEIGHT)) / 2;
    let nodes = sample.cluster.as_ref().map_or(0, |cluster| {
        let count =
            cluster.as_ref().map_or(0, |cluster| api_tables::items(&cluster["nodes"]).len());
        if spare < 4 { 1 } else { spare.min(count + 3) }
    });
    let parts = [
        Constraint::Length(1),
        Constraint::Length(nodes as u16),
        Constraint::Length(rows),
        Constraint::Fill(2),
        Constraint::Fill(3),
        Constraint::Length(1),
    ];
    let [head, cluster, upper, calls, lower, foot] = Layout::vertical(parts).areas(frame.area());
    let [workers, drops] =
        Layout::horizontal([Constraint::Fill(3), Constraint::Fill(2)]).areas(upper);
    let [ues, explanation] =
        Layout::horizontal([Constraint::Fill(2), Constraint::Fill(3)]).areas(lower);

    frame.render_widget(headline(sample), head);
    sample.cluster.iter().for_each(|known| draw_cluster(frame, cluster, known));
    draw_workers(frame, workers, sample);
    draw_drops(frame, drops, sample);
    let is_urgent = |call: &Value| {
        ["emergency", "imminent_peril", "system"].iter().any(|kind| call["kind"] == *kind)
    };
    let mut running = Vec::from_iter(&sample.calls);
    running.sort_by_key(|call| (!is_urgent(call), call["talking"] != true));
    let running = running.into_iter().map(|call| {
        (
            api_tables::CALL_FIELDS.map(|field| cell(&call[field])),
            if is_urgent(call) { Style::new().red() } else { Style::new() },
        )
    });
    frame.render_widget(table("Calls", api_tables::CALL_FIELDS, running), calls);
    let listed =
        sample.ues.iter().map(|ue| (["ue", "hearing"].map(|field| cell(&ue[field])), Style::new()));
    let list = table("UEs", ["ue", "hearing"], listed).row_highlight_style(Style::new().reversed());
    frame.render_stateful_widget(
        list,
        ues,
        &mut TableState::new().with_selected(screen.position()),
    );
    draw_explanation(frame, explanation, sample);
    let help = match (&screen.typed, &screen.sample_error) {
        (Some(typed), _) => Line::from(format!("Explain UE: {typed}_")),
        (None, Some(sample_error)) => Line::from(sample_error.as_str()).red(),
        (None, None) => Line::from("up, down: choose a UE   /: type its id   q: quit").dim(),
    };
    frame.render_widget(help, foot);
}

fn headline(sample: &Sample) -> Line<'_> {
    let build = sample.totals.samples("build_info").next().map_or("", |(labels, _)| labels);
    let [ues, groups, dialogs, memory] =
        ["ues", "groups", "dialogs", "process_resident_memory_bytes"]
            .map(|gauge| sample.totals.sum(gauge));
    let (version, driver, cpu) = (
        label(build, "version"),
        label(build, "driver"),
        100.0 * sample.rate("process_cpu_seconds_total", ""),
    );
    Line::from(format!("Talkburst {version} on {driver}   {ues} UEs   {groups} groups   {dialogs} dialogs   CPU {cpu:.0}%   {:.0} MiB", memory / 1_048_576.0)).bold()
}

/// Lists the cluster's nodes. Nodes that are down come first, because the list may not fit.
fn draw_cluster(frame: &mut Frame<'_>, area: Rect, cluster: &Result<Value, String>) {
    let cluster = match cluster {
        Ok(cluster) => cluster,
        Err(cause) => {
            let block = Block::bordered().title(" Cluster unknown ");
            return frame.render_widget(Paragraph::new(cause.as_str()).red().block(block), area);
        }
    };
    let mut nodes = Vec::from_iter(api_tables::items(&cluster["nodes"]));
    nodes.sort_by_key(|node| node["up"] == true);
    let down = nodes.iter().filter(|node| node["up"] != true).count();
    let title =
        format!("Cluster of {}, {down} down, seen from {}", nodes.len(), cell(&cluster["node"]));
    let rows = nodes.into_iter().map(|node| {
        let style = if node["up"] == true { Style::new() } else { Style::new().red() };
        (api_tables::NODE_FIELDS.map(|field| cell(&node[field])), style)
    });
    frame.render_widget(table(&title, api_tables::NODE_FIELDS, rows), area);
}

fn draw_workers(frame: &mut Frame<'_>, area: Rect, sample: &Sample) {
    let mut workers =
        Vec::from_iter(sample.totals.samples("packets_received_total").map(|(labels, _)| labels));
    workers.sort_by_key(|labels| (labels.len(), *labels));
    let rows = workers.into_iter().map(|labels| {
        let worker = label(labels, "worker");
        let [received, sent] = ["packets_received_total", "packets_sent_total"]
            .map(|metric| format!("{:.0}", sample.rate(metric, labels)));
        let [median, tail] = [0.5, 0.99].map(|share| match sample.latency(worker, share) {
            Some(bound) if bound.is_finite() => format!("< {} ms", bound * 1e3),
            Some(_) => "over 200 ms".to_owned(),
            None => "-".to_owned(),
        });
        ([worker.to_owned(), received, sent, median, tail], Style::new())
    });
    frame.render_widget(
        table("Workers", ["worker", "in/s", "out/s", "latency p50", "p99"], rows),
        area,
    );
}

fn draw_drops(frame: &mut Frame<'_>, area: Rect, sample: &Sample) {
    let drops = sample.totals.samples("drops_total").filter(|&(_, total)| total > 0.0);
    let mut drops = Vec::from_iter(drops.map(|(labels, total)| {
        (sample.rate("drops_total", labels), total, label(labels, "reason"))
    }));
    drops.sort_by(|a, b| b.0.total_cmp(&a.0).then(b.1.total_cmp(&a.1)));
    let rows = drops.into_iter().map(|(rate, total, reason)| {
        (
            [reason.to_owned(), format!("{rate:.0}"), total.to_string()],
            if rate > 0.0 { Style::new().yellow() } else { Style::new() },
        )
    });
    frame.render_widget(table("Drops", ["reason", "/s", "total"], rows), area);
}

fn draw_explanation(frame: &mut Frame<'_>, area: Rect, sample: &Sample) {
    let (title, text) = match &sample.explanation {
        Ok(explanation) => {
            let mut text = Vec::new();
            api_tables::explanation(&mut text, explanation).expect("a vector takes any bytes");
            (
                format!(" Why {} hears what it does ", cell(&explanation["ue"])),
                String::from_utf8_lossy(&text).into_owned(),
            )
        }
        Err(cause) => (" Explain ".to_owned(), cause.clone()),
    };
    frame.render_widget(Paragraph::new(text).block(Block::bordered().title(title)), area);
}

/// Builds a table in which each column is as wide as its widest cell, if there is room.
fn table<'a, const N: usize>(
    title: &str,
    header: [&str; N],
    rows: impl Iterator<Item = ([String; N], Style)>,
) -> Table<'a> {
    let rows = Vec::from_iter(rows);
    let widths: [_; N] = std::array::from_fn(|column| {
        let widest = rows
            .iter()
            .map(|(cells, _)| cells[column].chars().count())
            .fold(header[column].len(), usize::max);
        Constraint::Max(widest as u16)
    });
    let rows = rows.into_iter().map(|(cells, style)| Row::new(cells).style(style));
    Table::new(rows, widths)
        .header(Row::new(header.map(str::to_uppercase)).bold())
        .column_spacing(2)
        .block(Block::bordered().title(format!(" {title} ")))
}
