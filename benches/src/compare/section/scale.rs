//! Compares a node of a million UEs with smaller ones, and times its restart after it is killed.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, ensure};
use serde_json::json;
use talkburst_dataplane::wire::RtpHeader;

use super::{Bench, median};
use crate::report::Report;
use crate::subject::{Node, Process};
use crate::traffic::Traffic;
use crate::veth;

const AFFILIATIONS: usize = 20;
const UES_TO_A_GROUP: usize = 10;
/// The number of talking groups. With 200 members each, they give the same 100,000 packets a second
/// as the other sections.
const TALKING: usize = 10;

#[derive(Clone, Copy, PartialEq, strum::Display)]
enum Store {
    #[strum(to_string = "disk")]
    Disk,
    Redis,
}

struct Figures {
    memory: f64,
    commands_per_second: f64,
    cost: f64,
    restart_seconds: f64,
    restart_memory: f64,
    store_bytes: u64,
}

pub fn run(bench: &Bench, report: &mut Report) -> anyhow::Result<()> {
    let cases = [
        (10_000, Store::Disk),
        (100_000, Store::Disk),
        (1_000_000, Store::Disk),
        (100_000, Store::Redis),
    ];
    let all = cases
        .iter()
        .map(|&(ues, store)| measure(bench, ues, store))
        .collect::<Result<Vec<_>, _>>()?;
    let (small, tenth, whole) = (&all[0], &all[1], &all[2]);
    let gib = |figures: &Figures| figures.memory.max(figures.restart_memory) / f64::from(1 << 30);
    let rows = cases.iter().zip(&all).map(|((ues, store), figures)| {
        format!(
            "{ues} | {store} | {} | {:.2} | {:.0} | {:.0} | {} | {:.2}",
            ues / UES_TO_A_GROUP,
            gib(figures),
            figures.commands_per_second,
            figures.cost,
            figures.store_bytes >> 20,
            figures.restart_seconds
        )
    });
    report.table(
        "Table size, with 20 affiliations per UE",
        "UEs | store | groups | peak GiB resident | commands a second | ns per delivered packet | MiB stored | seconds to restart",
        rows,
    );
    report.under("A million UEs: peak resident memory", gib(whole), 2.0, "GiB");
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
    report.under("10,000 UEs: from a kill to forwarding", small.restart_seconds, 1.0, "s");
    report.under("A million UEs: from a kill to forwarding", whole.restart_seconds, 10.0, "s");
    Ok(())
}

fn measure(bench: &Bench, ues: usize, store: Store) -> anyhow::Result<Figures> {
    eprintln!("provisioning {ues} UEs");
    let groups = ues / UES_TO_A_GROUP;
    // The store goes beside the binary, because the folder for temporary files may be in memory.
    let folder = tempfile::tempdir_in(std::env::current_exe()?.with_file_name(""))?;
    let mut server = Command::new("redis-server");
    server.args(["--bind", "127.0.0.1", "--save", ""]).current_dir(&folder).stdout(Stdio::null());
    let _redis = (store == Store::Redis)
        .then(|| Process::spawn(&mut server, &[bench.cpus.harness]))
        .transpose()?;
    let start = || match store {
        Store::Disk => Node::stored(folder.path(), bench.cpus),
        Store::Redis => Node::clustered(bench.cpus),
    };
    let node = start()?;
    let group_id = |group| format!("sip:group-{group}@mcptt.example");
    let source =
        |group: usize| SocketAddr::from((Ipv4Addr::from_bits(0x7f10_0000 + group as u32), 5000));

    let started = Instant::now();
    let targets = node.run((0..groups).map(|group| json!({"op": "put_group", "group": group_id(group), "source": source(group)})).collect())?;
    let (mut random, mut batch) = (fastrand::Rng::with_seed(1), String::new());
    for ue in 0..ues {
        let id = format!("sip:unit-{ue}@mcptt.example");
        write!(batch, r#",{{"op":"put_ue","ue":"{id}","media":"{}"}}"#, veth::listener(ue))?;
        // Each UE joins one random group from each of twenty sets, so that a group's members are
        // scattered over the tables.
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

    // Different groups talk in each round, and their burst starts are part of the cost.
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
    let (memory, talker) = (node.process.memory("VmHWM")?, UdpSocket::bind(source(0))?);

    let killed = Instant::now();
    drop(node);
    let node = start()?;
    talker
        .send_to(&[&RtpHeader::new(96, 1, 1, 1).to_bytes()[..], b"voice"].concat(), targets[0])?;
    while node.metric("packets_sent_total")? == 0 {
        ensure!(killed.elapsed().as_secs() < 120, "the node forwards nothing after its restart");
    }
    Ok(Figures {
        memory,
        commands_per_second,
        cost: median(costs),
        restart_seconds: killed.elapsed().as_secs_f64(),
        restart_memory: node.process.memory("VmHWM")?,
        store_bytes: match store {
            Store::Disk => folder.path().join("state.redb").metadata()?.len(),
            Store::Redis => memory_of_redis()?,
        },
    })
}

fn memory_of_redis() -> anyhow::Result<u64> {
    let info =
        String::from_utf8(Command::new("redis-cli").args(["INFO", "memory"]).output()?.stdout)?;
    let used = info.lines().find_map(|line| line.strip_prefix("used_memory:"));
    Ok(used.context("Redis does not say how much memory it uses")?.parse()?)
}
