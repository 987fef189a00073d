//! A million UEs, set against a tenth of that.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Instant;

use anyhow::ensure;
use serde_json::json;

use super::{Bench, median};
use crate::report::Report;
use crate::subject::{Driver, Node};
use crate::traffic::Traffic;
use crate::wire;

const AFFILIATIONS: usize = 20;
const UES_TO_A_GROUP: usize = 10;
/// With 200 members each, these make the 100,000 packets a second of the other sections.
const TALKING: usize = 10;

struct Figures {
    memory: f64,
    commands_per_second: f64,
    cost: f64,
}

pub fn run(bench: &Bench, report: &mut Report) -> anyhow::Result<()> {
    let sizes = [100_000, 1_000_000];
    let [tenth, whole] = [measure(bench, sizes[0])?, measure(bench, sizes[1])?];
    let gib = |figures: &Figures| figures.memory / f64::from(1 << 30);
    let rows = sizes.iter().zip([&tenth, &whole]).map(|(ues, figures)| {
        format!(
            "{ues} | {} | {:.2} | {:.0} | {:.0}",
            ues / UES_TO_A_GROUP,
            gib(figures),
            figures.commands_per_second,
            figures.cost
        )
    });
    report.table(
        "Table size, with 20 affiliations per UE",
        "UEs | groups | peak GiB resident | commands a second | ns per delivered packet",
        rows,
    );
    report.under("A million UEs: peak resident memory", gib(&whole), 2.0, "GiB");
    let rate = whole.commands_per_second;
    report.target(
        "A million UEs: commands a second",
        "at least 100000",
        format!("{rate:.0}"),
        rate >= 100_000.0,
    );
    report.factor(
        "A million UEs: CPU per packet against a tenth of the size",
        whole.cost / tenth.cost,
        1.3,
    );
    Ok(())
}

fn measure(bench: &Bench, ues: usize) -> anyhow::Result<Figures> {
    eprintln!("provisioning {ues} UEs");
    let groups = ues / UES_TO_A_GROUP;
    let node = Node::start(Driver::Uring, 1, bench.cpus)?;
    let group_id = |group| format!("sip:group-{group}@mcptt.example");
    let source =
        |group: usize| SocketAddr::from((Ipv4Addr::from_bits(0x7f10_0000 + group as u32), 5000));

    let started = Instant::now();
    let targets = node.run((0..groups).map(|group| json!({"op": "put_group", "group": group_id(group), "source": source(group)})).collect())?;
    let (mut random, mut batch) = (fastrand::Rng::with_seed(1), String::new());
    for ue in 0..ues {
        let id = format!("sip:unit-{ue}@mcptt.example");
        write!(batch, r#",{{"op":"put_ue","ue":"{id}","media":"{}"}}"#, wire::listener(ue))?;
        // One group from each twentieth, so that a group's members lie all over the tables.
        for part in 0..AFFILIATIONS {
            let group = group_id(random.usize(..groups / AFFILIATIONS) * AFFILIATIONS + part);
            write!(batch, r#",{{"op":"affiliate","ue":"{id}","group":"{group}"}}"#)?;
        }
        if (ue + 1) % (Node::BATCH / (1 + AFFILIATIONS)) == 0 || ue + 1 == ues {
            node.post(&format!("[{}]", &std::mem::take(&mut batch)[1..]))?;
        }
    }
    let commands_per_second =
        (groups + ues * (1 + AFFILIATIONS)) as f64 / started.elapsed().as_secs_f64();

    // Other groups each round, and their burst starts are part of the cost.
    let mut costs = Vec::new();
    for _ in 0..bench.rounds {
        let talking = random.choose_multiple(0..groups, TALKING);
        let talkers = talking
            .iter()
            .map(|&group| UdpSocket::bind(source(group)))
            .collect::<Result<Vec<_>, _>>()?;
        let targets = talking.iter().map(|&group| targets[group]).collect();
        let sample = Traffic::new(&talkers, targets, &[]).measure(&node.process, bench.length)?;
        costs.push(sample.cost(sample.delivered));
    }
    ensure!(node.metric("drops")? == 0, "the node dropped packets; is the machine busy?");
    Ok(Figures { memory: node.process.memory("VmHWM")?, commands_per_second, cost: median(costs) })
}
