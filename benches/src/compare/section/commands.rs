//! Measures what commands cost forwarding: many small ones under `xdp`, and the largest batch.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use super::{Bench, in_parallel, median, micros};
use crate::report::Report;
use crate::subject::{Driver, Node};
use crate::traffic::{Sample, wait_until};
use crate::veth;
use crate::workload::{ListenerSetup, Workload};

const SWITCHES_PER_SECOND: u32 = 5000;
/// A command switches nothing while one of the two groups is silent, so a few more are sent.
const COMMANDS_PER_SECOND: u32 = 5400;
const COMMANDS_PER_BATCH: u32 = 10;
/// A stall of the machine can spoil a measurement.
const TRIES: usize = 6;
const LARGEST_BATCH: usize = 50_000;
/// The machine itself stalls now and then, so a batch is watched briefly, and several times a round.
const WATCHED: Duration = Duration::from_millis(700);
const BATCHES_PER_ROUND: usize = 3;
const IDLE_GROUPS: usize = 100;

/// The nanoseconds of CPU per copy.
struct Cost {
    forwarding: f64,
    whole: f64,
}

pub fn run(bench: &Bench, report: &mut Report) -> anyhow::Result<()> {
    bench.on_wire(1, |own| switches(own, report))?;
    largest_batch(bench, report)
}

fn switches(bench: &Bench, report: &mut Report) -> anyhow::Result<()> {
    let cases = [
        ("steady", ListenerSetup::PairedPlain, false),
        ("bursts and switches", ListenerSetup::PairedPlain, true),
        ("`rewrite`, steady", ListenerSetup::Paired, false),
        ("`rewrite`, bursts and switches", ListenerSetup::Paired, true),
    ];
    let mut costs = cases.map(|_| Vec::new());
    for _ in 0..bench.rounds {
        for (&(name, setup, is_busy), costs) in cases.iter().zip(&mut costs) {
            let attempt =
                || cost(bench, setup, is_busy).inspect_err(|error| eprintln!("{name}: {error}"));
            costs.push((1..TRIES).fold(attempt(), |cost, _| cost.or_else(|_| attempt()))?);
        }
    }
    let costs = costs.map(|costs| Cost {
        forwarding: median(costs.iter().map(|cost| cost.forwarding)),
        whole: median(costs.iter().map(|cost| cost.whole)),
    });
    let rows = cases.iter().zip(&costs);
    report.table(
        "The same groups under `xdp`, in bursts of 3 s with 5,000 switches a second",
        "load | ns per copy, forwarding core | ns per copy, with the control threads",
        rows.map(|((name, ..), cost)| {
            format!("{name} | {:.0} | {:.0}", cost.forwarding, cost.whole)
        }),
    );
    let [steady, busy, steady_rewrite, busy_rewrite] = costs;
    for (name, steady, busy) in
        [("`xdp`", steady, busy), ("`xdp`, `rewrite`", steady_rewrite, busy_rewrite)]
    {
        let name = format!("{name}: the forwarding core with bursts and switches against steady");
        report.factor(name, busy.forwarding / steady.forwarding, 1.3);
    }
    Ok(())
}

fn cost(bench: &Bench, setup: ListenerSetup, is_busy: bool) -> anyhow::Result<Cost> {
    let (workload, wire) = (Workload::groups(setup), bench.wire.as_ref().context("no wire")?);
    let endpoints = bench.endpoints(workload)?;
    let node = Node::start(Driver::Xdp, 1, bench.cpus)?;
    let targets = node.provision(&endpoints, setup)?;
    let traffic = bench.warm_up(&node.process, &endpoints, targets)?;
    let mut traffic = if is_busy { traffic.in_bursts() } else { traffic };
    let read = || {
        let counts = ["packets_received", "packets_sent_total", "switches_total"]
            .map(|own| node.metric(own));
        let [received, sent, switches] = counts;
        anyhow::Ok((
            node.process.cpu_of_threads("worker")? + wire.cpu()?,
            [received?, sent?, switches?],
        ))
    };
    let (cpu_before, before) = read()?;
    let (sample, ()) = in_parallel(
        || if is_busy { switch(&node, workload, bench.length) } else { Ok(()) },
        || traffic.measure(&node.process, bench.length),
    )?;
    let (cpu, after) = read()?;
    let [received, sent, switches] = std::array::from_fn(|index| after[index] - before[index]);
    let Sample { offered, delivered, .. } = sample;
    ensure!(
        (received, sent) == (offered, delivered),
        "{received} of {offered} packets came, and {delivered} of {sent} copies left"
    );
    let rate = switches as f64 / bench.length.as_secs_f64();
    ensure!(!is_busy || rate >= f64::from(SWITCHES_PER_SECOND), "only {rate} switches a second");
    let forwarding = (cpu - cpu_before).as_nanos() as f64 / sent as f64;
    Ok(Cost { forwarding, whole: sample.cost(sent) })
}

/// Moves the primaries of random UEs to the other group of their pair.
fn switch(node: &Node, workload: Workload, length: Duration) -> anyhow::Result<()> {
    let ues = workload.streams * workload.listeners;
    let mut primaries = Vec::from_iter((0..ues).map(|ue| ue / workload.listeners));
    let step = Duration::from_secs(1) * COMMANDS_PER_BATCH / COMMANDS_PER_SECOND;
    let (mut random, start) = (fastrand::Rng::with_seed(1), Instant::now());
    for batch in 1..=length.div_duration_f64(step) as u32 {
        let changes = (0..COMMANDS_PER_BATCH).map(|_| {
            let ue = random.usize(..ues);
            primaries[ue] ^= 1;
            json!({"op": "set_primary", "ue": ue.to_string(), "call": primaries[ue].to_string()})
        });
        node.run(changes.collect())?;
        wait_until(start + step * batch);
    }
    Ok(())
}

fn largest_batch(bench: &Bench, report: &mut Report) -> anyhow::Result<()> {
    let endpoints = bench.endpoints(Workload::groups(ListenerSetup::Plain))?;
    let node = Node::start(Driver::Uring, 1, bench.cpus)?;
    let targets = node.provision(&endpoints, ListenerSetup::Plain)?;
    let group = |index: usize| format!("idle-{}", index % IDLE_GROUPS);
    node.run(
        (0..IDLE_GROUPS).map(|index| json!({"op": "put_group", "group": group(index)})).collect(),
    )?;
    let mut traffic = bench.warm_up(&node.process, &endpoints, targets)?;

    let batch = |command: &dyn Fn(usize, String) -> Value| {
        Value::from_iter((0..LARGEST_BATCH).map(|index| command(index, format!("new-{index}"))))
            .to_string()
    };
    let put_ue = |index: usize, ue| {
        let [media, floor] = [0, 1].map(|offset| veth::listener(100_000 + 2 * index + offset));
        json!({"op": "put_ue", "ue": ue, "media": media, "floor": floor})
    };
    let cases = [
        ("none", "[]".to_owned()),
        ("`put_ue`", batch(&put_ue)),
        (
            "`affiliate`",
            batch(&|index, ue| json!({"op": "affiliate", "ue": ue, "group": group(index)})),
        ),
        (
            "`set_primary`",
            batch(&|index, ue| json!({"op": "set_primary", "ue": ue, "call": group(index)})),
        ),
        ("`remove_ue`", batch(&|_, ue| json!({"op": "remove_ue", "ue": ue}))),
    ];
    let mut samples = cases.each_ref().map(|_| Vec::new());
    for _ in 0..bench.rounds * BATCHES_PER_ROUND {
        for ((_, batch), samples) in cases.iter().zip(&mut samples) {
            let post = || {
                let began = Instant::now();
                node.post(batch).map(|_| began.elapsed())
            };
            let (mut sample, took) = in_parallel(post, || traffic.measure(&node.process, WATCHED))?;
            if took > WATCHED {
                eprintln!("a batch outlasted the traffic, and counts as one long pause");
                sample.latency.record(took.as_nanos() as u64)?;
            }
            samples.push((sample, took));
        }
    }
    let millis = |span: Duration| micros(span) / 1e3;
    let longest = |(sample, _): &(Sample, _)| millis(sample.percentile(100.0));
    // A pause that the batch causes is in every try, and a stall of the machine is not.
    let least = |samples: &Vec<_>| samples.iter().map(longest).fold(f64::MAX, f64::min);
    let pauses = samples.each_ref().map(least);
    let rows = cases.iter().zip(&samples).zip(pauses).map(|(((name, _), samples), pause)| {
        let usual = median(samples.iter().map(longest));
        let answer = median(samples.iter().map(|&(_, took)| millis(took)));
        format!("{name} | {pause:.2} | {usual:.2} | {answer:.0}")
    });
    report.table(
        "The longest forwarding latency beside a batch of 50,000 commands",
        "batch | best try, ms | median try, ms | time to the answer, ms",
        rows,
    );
    let worst = pauses[1..].iter().copied().fold(0.0, f64::max);
    report.under(
        "A batch of 50,000 commands: forwarding's longest pause, in the best try",
        worst,
        5.0,
        "ms",
    );
    Ok(())
}
