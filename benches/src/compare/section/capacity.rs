//! Finds the highest loss-free load, and measures the node at half and at twice that load.

use std::time::{Duration, Instant};

use anyhow::ensure;
use serde_json::json;
use talkburst_benches::FRAME;

use super::{Bench, in_parallel, median, micros};
use crate::report::Report;
use crate::subject::{Driver, Node};
use crate::traffic::{Sample, wait_until};
use crate::workload::{ListenerSetup, Workload};

const DRIVERS: [Driver; 4] =
    [Driver::Portable, Driver::Uring, Driver::XdpWithoutKernelPath, Driver::Xdp];
const GROUP_SIZE: usize = 100;
const FEWEST_GROUPS: f64 = 10.0;
const MOST_GROUPS: f64 = 1000.0;
const CHANGES_PER_SECOND: u32 = 5000;
const CHANGES_PER_BATCH: u32 = 10;

pub fn run(bench: &Bench, report: &mut Report) -> anyhow::Result<()> {
    // Each worker needs a device queue of its own.
    let [one, two] = [1, 2].map(|workers| bench.on_wire(workers, |own| most_groups(own, workers)));
    let (one, two) = (one?, two?);
    let groups: [_; 4] = std::array::from_fn(|driver| [one[driver], two[driver]]);
    let rows = DRIVERS.iter().zip(groups).map(|(driver, [one, two])| {
        format!(
            "`{driver}` | {} | {} | {:.2}",
            one * GROUP_SIZE,
            two * GROUP_SIZE,
            two as f64 / one as f64
        )
    });
    report.table(
        "The highest loss-free number of listeners",
        "driver | one worker | two workers | two against one",
        rows,
    );
    let rows = DRIVERS.iter().zip(groups).map(|(driver, [_, two])| {
        let [small, large] = [16, 64].map(|cores| estimate(two * GROUP_SIZE / 2, cores));
        format!("`{driver}` | {small} | {large}")
    });
    report.table(
        "Sizing: an estimate, not a measurement",
        "listeners at once | 16 cores | 64 cores",
        rows,
    );
    let [_, [uring, _], [without, _], [with, _]] = groups;
    let gain = with as f64 / without as f64;
    report.target(
        "`xdp`: listeners without loss, against no kernel path",
        "at least 2.5x",
        format!("{gain:.2}x"),
        gain >= 2.5,
    );
    churn(bench, report, uring / 4 * 2)?;
    overload(bench, report, uring * 2)
}

/// Estimates a host's listeners, rounded down to thousands. It leaves two cores to the rest of the
/// host, and runs the workers at 70%.
fn estimate(per_worker: usize, cores: usize) -> usize {
    per_worker * (cores - 2) * 7 / 10 / 1000 * 1000
}

fn workload(streams: usize, setup: ListenerSetup) -> Workload {
    Workload { streams, listeners: GROUP_SIZE, setup }
}

/// Finds the most loss-free groups to within 5%, for each driver. The machine's speed varies, so the
/// searches take their steps in turn, and a load that fails is tried a second time.
fn most_groups(bench: &Bench, workers: usize) -> anyhow::Result<[usize; 4]> {
    let mut bounds = [(FEWEST_GROUPS, MOST_GROUPS); 4];
    while bounds.iter().any(|(good, bad)| bad / good > 1.05) {
        for (&driver, (good, bad)) in DRIVERS.iter().zip(&mut bounds) {
            let middle = (*good * *bad).sqrt();
            let attempt = || is_loss_free(bench, driver, workers, middle as usize);
            *if attempt()? || attempt()? { good } else { bad } = middle;
        }
    }
    ensure!(
        bounds.iter().all(|&(good, _)| good > FEWEST_GROUPS),
        "no load was loss-free; is the machine busy?"
    );
    Ok(bounds.map(|(good, _)| good as usize))
}

/// Whether the node delivers every packet of this load in time. A queue can hide a short overload,
/// so the p99 latency must also stay under a frame.
fn is_loss_free(
    bench: &Bench,
    driver: Driver,
    workers: usize,
    groups: usize,
) -> anyhow::Result<bool> {
    let endpoints = bench.endpoints(workload(groups, ListenerSetup::Plain))?;
    let node = Node::start(driver, workers, bench.cpus)?;
    let targets = node.provision(&endpoints, ListenerSetup::Plain)?;
    let sample =
        bench.warm_up(&node.process, &endpoints, targets)?.measure(&node.process, bench.length)?;
    let is_loss_free =
        sample.delivered == sample.offered * GROUP_SIZE as u64 && sample.percentile(99.0) < FRAME;
    eprintln!(
        "`{driver}` with {workers} workers, {groups} groups: {}",
        if is_loss_free { "holds" } else { "fails" }
    );
    Ok(is_loss_free)
}

fn churn(bench: &Bench, report: &mut Report, groups: usize) -> anyhow::Result<()> {
    let endpoints = bench.endpoints(workload(groups, ListenerSetup::Paired))?;
    let node = Node::start(Driver::Uring, 1, bench.cpus)?;
    let targets = node.provision(&endpoints, ListenerSetup::Paired)?;
    let mut traffic = bench.warm_up(&node.process, &endpoints, targets)?;
    let counts = || {
        anyhow::Ok([
            node.metric("packets_received")?,
            node.metric("packets_sent_total")?,
            // An overtaken copy is not a loss, because its UE has already switched to another call.
            node.metric("drops")? - node.metric("drops_total{reason=\"overtaken\"}")?,
        ])
    };

    let (mut quiet, mut busy, mut lost, mut rate) = (Vec::new(), Vec::new(), 0, f64::MAX);
    for round in 0..bench.rounds {
        quiet.push(traffic.measure(&node.process, bench.length)?);
        let before = counts()?;
        let (sample, achieved) = in_parallel(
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

/// Changes the primaries and locks of random UEs. Returns the changes made per second.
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
    let endpoints = bench.endpoints(workload(groups, ListenerSetup::WithEmergencies))?;
    let node = Node::start(Driver::Uring, 1, bench.cpus)?;
    let targets = node.provision(&endpoints, ListenerSetup::WithEmergencies)?;
    let mut traffic = bench.warm_up(&node.process, &endpoints, targets)?;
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
        let (sample, answer) = in_parallel(ask, || traffic.measure(&node.process, bench.length))?;
        urgent_lost += sample.frames * endpoints.probes as u64 - sample.latency.len();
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
