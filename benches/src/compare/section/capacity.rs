//! The highest loss-free load, and how the node fares at half and at twice that.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::json;
use talkburst_benches::FRAME;

use super::{Bench, median, micros};
use crate::report::Report;
use crate::subject::{Driver, Node};
use crate::traffic::{Sample, wait_until};
use crate::workload::{Shape, Workload};

const GROUP_SIZE: usize = 100;
const CHANGES_PER_SECOND: u32 = 5000;
const CHANGES_PER_BATCH: u32 = 10;

pub fn run(bench: &Bench, report: &mut Report) -> anyhow::Result<()> {
    let mut rows = Vec::new();
    let mut uring = 0;
    for driver in [Driver::Portable, Driver::Uring, Driver::Xdp] {
        let (one, two) = (most_groups(bench, driver, 1)?, most_groups(bench, driver, 2)?);
        rows.push(format!(
            "`{driver}` | {} | {} | {:.2}",
            one * GROUP_SIZE,
            two * GROUP_SIZE,
            two as f64 / one as f64
        ));
        if driver == Driver::Uring {
            uring = one;
        }
    }
    report.table(
        "The highest loss-free number of listeners",
        "driver | one worker | two workers | two against one",
        rows,
    );
    churn(bench, report, uring / 4 * 2)?;
    overload(bench, report, uring * 2)
}

fn workload(streams: usize, shape: Shape) -> Workload {
    Workload { streams, listeners: GROUP_SIZE, shape }
}

/// To within 4%. A queue can hide a short overload, so p99 must also stay under a frame.
fn most_groups(bench: &Bench, driver: Driver, workers: usize) -> anyhow::Result<usize> {
    let attempt = |groups| {
        let cast = workload(groups, Shape::Plain).cast(&bench.probes)?;
        let node = Node::start(driver, workers, bench.cpus)?;
        let targets = node.provision(&cast, Shape::Plain)?;
        let sample =
            bench.warm_up(&node.process, &cast, targets)?.measure(&node.process, bench.length)?;
        let holds = sample.delivered == sample.offered * GROUP_SIZE as u64
            && sample.percentile(99.0) < FRAME;
        eprintln!(
            "`{driver}` with {workers} workers, {groups} groups: {}",
            if holds { "holds" } else { "fails" }
        );
        anyhow::Ok(holds)
    };
    let (mut good, mut bad) = (40.0f64, 5000.0f64);
    ensure!(
        attempt(good as usize)?,
        "`{driver}` loses packets at {good} groups; is the machine busy?"
    );
    while bad / good > 1.04 {
        let middle = (good * bad).sqrt().round();
        *if attempt(middle as usize)? { &mut good } else { &mut bad } = middle;
    }
    Ok(good as usize)
}

fn churn(bench: &Bench, report: &mut Report, groups: usize) -> anyhow::Result<()> {
    let cast = workload(groups, Shape::Paired).cast(&bench.probes)?;
    let node = Node::start(Driver::Uring, 1, bench.cpus)?;
    let targets = node.provision(&cast, Shape::Paired)?;
    let mut traffic = bench.warm_up(&node.process, &cast, targets)?;
    let counts = || {
        anyhow::Ok([
            node.metric("packets_received")?,
            node.metric("packets_sent_total")?,
            node.metric("drops")?,
        ])
    };

    let (mut quiet, mut busy, mut lost, mut rate) = (Vec::new(), Vec::new(), 0, f64::MAX);
    for round in 0..bench.rounds {
        quiet.push(traffic.measure(&node.process, bench.length)?);
        let before = counts()?;
        let (sample, achieved) = beside(
            || change(&node, groups, bench.length, round as u64),
            || traffic.measure(&node.process, bench.length),
        )?;
        let after = counts()?;
        let [received, sent, dropped] = std::array::from_fn(|index| after[index] - before[index]);
        lost += sample.offered.abs_diff(received)
            + sent.abs_diff(sample.delivered)
            + dropped
            + sample.gaps;
        rate = rate.min(achieved);
        busy.push(sample);
    }
    let p99 =
        |samples: &[Sample]| median(samples.iter().map(|sample| micros(sample.percentile(99.0))));
    let name = format!("{rate:.0} changes a second at half load");
    report.target(
        format!("{name}: packets lost"),
        "none",
        lost.to_string(),
        lost == 0 && rate > 0.99 * f64::from(CHANGES_PER_SECOND),
    );
    report.factor(
        format!("{name}: p99 latency against the quiet {:.0} µs", p99(&quiet)),
        p99(&busy) / p99(&quiet),
        1.5,
    );
    Ok(())
}

/// Moves the primaries and locks of random UEs. Returns the changes made per second.
fn change(node: &Node, groups: usize, length: Duration, seed: u64) -> anyhow::Result<f64> {
    let step = Duration::from_secs(1) * CHANGES_PER_BATCH / CHANGES_PER_SECOND;
    let batches = length.div_duration_f64(step) as u32;
    let (mut random, start) = (fastrand::Rng::with_seed(seed), Instant::now());
    for batch in 1..=batches {
        let changes = (0..CHANGES_PER_BATCH).map(|_| {
            let ue = random.usize(..groups * GROUP_SIZE);
            let call = ((ue / GROUP_SIZE) ^ random.usize(..2)).to_string();
            let (op, call) = if random.bool() {
                ("set_primary", Some(call))
            } else {
                ("set_lock", random.bool().then_some(call))
            };
            json!({"op": op, "ue": ue.to_string(), "call": call})
        });
        node.run(changes.collect())?;
        wait_until(start + step * batch);
    }
    Ok(f64::from(batches * CHANGES_PER_BATCH) / start.elapsed().as_secs_f64())
}

fn overload(bench: &Bench, report: &mut Report, groups: usize) -> anyhow::Result<()> {
    let cast = workload(groups, Shape::WithEmergencies).cast(&bench.probes)?;
    let node = Node::start(Driver::Uring, 1, bench.cpus)?;
    let targets = node.provision(&cast, Shape::WithEmergencies)?;
    let mut traffic = bench.warm_up(&node.process, &cast, targets)?;
    let shed = || node.metric("drops_total{reason=\"shed\"}");
    let ask = || {
        let (start, mut slowest) = (Instant::now(), Duration::ZERO);
        while start.elapsed() < bench.length {
            let asked = Instant::now();
            node.get("/v1/ues/0/explain")?;
            slowest = slowest.max(asked.elapsed());
            std::thread::sleep(FRAME);
        }
        Ok(slowest)
    };

    traffic.measure(&node.process, bench.length)?;
    let (memory, shed_before) = (node.process.memory("VmRSS")?, shed()?);
    let (mut urgent_lost, mut undelivered, mut slowest) = (0, 0, Duration::ZERO);
    for _ in 0..bench.rounds {
        let (sample, answer) = beside(ask, || traffic.measure(&node.process, bench.length))?;
        urgent_lost += sample.frames * cast.probes as u64 - sample.latency.len();
        undelivered += sample.offered * GROUP_SIZE as u64 - sample.delivered;
        slowest = slowest.max(answer);
    }
    let counted = shed()? - shed_before;
    report.target(
        "Twice capacity: emergency packets lost",
        "none",
        urgent_lost.to_string(),
        urgent_lost == 0,
    );
    report.target(
        "Twice capacity: undelivered copies counted as shed",
        "all",
        format!("{counted} of {undelivered}"),
        counted == undelivered && counted > 0,
    );
    report.factor(
        "Twice capacity: memory at the end against the start",
        node.process.memory("VmRSS")? / memory,
        1.02,
    );
    report.under("Twice capacity: slowest API answer", micros(slowest) / 1000.0, 100.0, "ms");
    Ok(())
}

/// Runs `side` on another thread while `measure` runs on this one.
fn beside<T: Send>(
    side: impl FnOnce() -> anyhow::Result<T> + Send,
    measure: impl FnOnce() -> anyhow::Result<Sample>,
) -> anyhow::Result<(Sample, T)> {
    std::thread::scope(|scope| {
        let side = scope.spawn(side);
        Ok((measure()?, side.join().ok().context("a thread of the harness crashed")??))
    })
}
