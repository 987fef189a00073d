//! Measures the engine without I/O, and the CPU use of a node without traffic.

use std::time::{Duration, Instant};

use talkburst_benches::Fixture;
use talkburst_dataplane::tables::HeaderMode;

use super::{Bench, median};
use crate::report::Report;
use crate::subject::{Driver, Node};
use crate::workload::{ListenerSetup, Workload};

/// The number of copies or members that each timing covers, whatever the size of the group.
const WORK: usize = 2_000_000;

pub fn run(bench: &Bench, report: &mut Report) -> anyhow::Result<()> {
    let time = |size, header, work: fn(&mut Fixture, usize) -> Duration| {
        let mut fixture = Fixture::new(size, 2, header);
        median(
            (0..bench.rounds)
                .map(|_| work(&mut fixture, WORK / size).as_nanos() as f64 / WORK as f64),
        )
    };
    let fan_out = |fixture: &mut Fixture, repeats| {
        let started = Instant::now();
        (0..repeats).for_each(|_| _ = fixture.next_frame());
        started.elapsed()
    };
    let burst_start =
        |fixture: &mut Fixture, repeats| (0..repeats).map(|_| fixture.time_burst_start()).sum();
    let rows = [10, 100, 1000, 10_000].map(|size| {
        let (plain, rewrite) = (
            time(size, HeaderMode::Passthrough, fan_out),
            time(size, HeaderMode::Rewrite, fan_out),
        );
        (size, plain, rewrite, time(size, HeaderMode::Passthrough, burst_start))
    });
    report.table(
        "The engine alone",
        "members | ns per copy | ns per rewritten copy | ns per member at a burst start",
        rows.iter().map(|(size, plain, rewrite, start)| {
            format!("{size} | {plain:.1} | {rewrite:.1} | {start:.1}")
        }),
    );
    let [_, (_, copy, _, start), ..] = rows;
    report.under("Engine: a copy, in a group of 100", copy, 15.0, "ns");
    report.under("Engine: a member at a burst start, in a group of 100", start, 50.0, "ns");

    let mut worst = 0.0;
    for driver in [Driver::Portable, Driver::Uring, Driver::Xdp] {
        let node = Node::start(driver, 2, bench.cpus)?;
        node.provision(
            &bench.endpoints(Workload::groups(ListenerSetup::Plain))?,
            ListenerSetup::Plain,
        )?;
        let before = node.process.cpu()?;
        std::thread::sleep(bench.length);
        worst = f64::max(worst, (node.process.cpu()? - before).div_duration_f64(bench.length));
    }
    report.under("An idle node, on the worst driver", 100.0 * worst, 1.0, "% of a core");
    Ok(())
}
