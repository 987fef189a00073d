//! Measures the node's share of the 3GPP KPIs, with `talkburst load` at 70% of capacity.

use std::process::Stdio;

use anyhow::{Context, ensure};
use serde_json::Value;

use super::{Bench, median};
use crate::report::Report;
use crate::subject::{Driver, Node};

const LIMIT_MS: f64 = 5.0;

pub fn run(bench: &Bench, report: &mut Report) -> anyhow::Result<()> {
    let _node = Node::start(Driver::Uring, 1, bench.cpus)?;
    let most = number(&load("--find-max --ues 2000")?, "/ues")?;
    let ues = (most * 0.7).ceil();
    let runs = (0..bench.rounds).map(|_| load(&format!("--ues {ues}")));
    let runs = runs.collect::<anyhow::Result<Vec<_>>>()?;
    let each =
        |path: &str| runs.iter().map(|run| number(run, path)).collect::<anyhow::Result<Vec<_>>>();

    let mut rows = Vec::new();
    for (name, key, is_kpi) in [
        ("request to grant", "grant_us", true),
        ("late entry", "late_entry_us", true),
        ("forwarding", "forwarding_us", false),
    ] {
        let [counts, p50s, p99s] =
            ["count", "p50", "p99"].map(|field| each(&format!("/{key}/{field}")));
        let (count, p50, p99s) = (median(counts?), median(p50s?), p99s?);
        let (worst, p99) = (p99s.iter().copied().fold(0.0, f64::max), median(p99s));
        rows.push(format!("{name} | {count:.0} | {p50:.0} | {p99:.0} | {worst:.0}"));
        if is_kpi {
            report.under(&format!("70% of capacity: {name} at p99"), p99 / 1e3, LIMIT_MS, "ms");
        }
    }
    let clipped: f64 = each("/clipped_bursts")?.iter().sum();
    let name = "70% of capacity: bursts without their first or last packet";
    report.target(name, "none", clipped.to_string(), clipped == 0.0);
    report.table(
        &format!("With floor control, at {ues} of at most {most} UEs"),
        "latency | samples a round | p50, µs | p99, µs | p99 of the worst round, µs",
        rows,
    );
    Ok(())
}

fn load(flags: &str) -> anyhow::Result<Value> {
    let args = format!("load --json --seconds 8 --late-entries 100 {flags}");
    let output = Node::command()?.args(args.split(' ')).stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "`talkburst {args}` failed");
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn number(report: &Value, path: &str) -> anyhow::Result<f64> {
    report.pointer(path).and_then(Value::as_f64).with_context(|| format!("`load` gave no {path}"))
}
