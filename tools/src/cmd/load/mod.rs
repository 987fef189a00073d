//! `talkburst load`: plays talk bursts through a running node, and checks what each UE gets.

mod expect;
mod late_entry;
mod listen;
mod output;
mod participants;
mod plan;
mod play;
mod report;
mod talk;
mod trial;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::client::{Client, Target};
use crate::process::interrupt;
use participants::Network;
use plan::Parameters;
use report::Report;
use trial::Trial;

/// The search for the highest loss-free load stops when it knows it to within this factor.
const PRECISION: f64 = 1.1;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    parameters: Parameters,
    /// The local IPv4 address or range for talkers and UEs [default: 127.64.0.0/10 for a node on
    /// loopback, and otherwise the address that this host uses to reach the node]
    #[arg(long, value_name = "IP[/LEN]")]
    ip: Option<Network>,
    /// Vary the number of UEs, starting from --ues, to find the highest loss-free load
    #[arg(long)]
    find_max: bool,
    /// Find the highest loss-free load, and then report a run at this percentage of it
    #[arg(long, value_name = "PERCENT", conflicts_with = "find_max", value_parser = clap::value_parser!(u32).range(1..=100))]
    at_capacity: Option<u32>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Write report.json, latency.svg and the .hgrm files to this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = Client::from(args.target);
    client.text("/readyz")?;
    if let Some(folder) = &args.out {
        std::fs::create_dir_all(folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
    }
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let network = args.ip.map_or_else(|| Network::around(client.local_ip()?), Ok)?;
    let trial = Trial { client, network, interrupted: interrupt::watch()? };

    let report = match args.at_capacity {
        Some(percent) => at_capacity(&trial, args.parameters, percent),
        None if args.find_max => find_max(&trial, args.parameters),
        None => trial.run(&args.parameters),
    }?;
    if let Some(folder) = &args.out {
        output::write(folder, &report)
            .with_context(|| format!("cannot write to {}", folder.display()))?;
    }
    let out = &mut io::stdout().lock();
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&report)?)
    } else {
        report.print(out)
    }?;
    ensure!(
        report.wrong_call_packets == 0 || report.order_in_doubt,
        "UEs received calls that they should not have"
    );
    Ok(())
}

fn at_capacity(trial: &Trial, mut parameters: Parameters, percent: u32) -> anyhow::Result<Report> {
    let most = find_max(trial, parameters.clone())?;
    parameters.ues = (most.ues * percent).div_ceil(100);
    Ok(Report {
        capacity_ues: Some(most.ues),
        next_load: most.next_load,
        ..trial.run(&parameters)?
    })
}

/// Finds the highest loss-free load. Doubles or halves the number of UEs until the outcome changes,
/// and then bisects.
fn find_max(trial: &Trial, mut parameters: Parameters) -> anyhow::Result<Report> {
    let (mut best, mut failed): (Option<Report>, Option<Report>) = (None, None);
    loop {
        let report = trial.run(&parameters)?;
        eprintln!(
            "{} UEs, {:.0} packets/s: {}",
            report.ues,
            report.delivered_per_second,
            report.verdict()
        );
        let side = if report.is_loss_free() { &mut best } else { &mut failed };
        *side = Some(report);
        parameters.ues =
            match (best.as_ref().map(|best| best.ues), failed.as_ref().map(|failed| failed.ues)) {
                (Some(good), None) if good < plan::MAX_UES => plan::MAX_UES.min(2 * good),
                (None, Some(bad)) if bad > 1 => bad / 2,
                (Some(good), Some(bad)) if f64::from(bad) > PRECISION * f64::from(good + 1) => {
                    good.midpoint(bad)
                }
                _ => break,
            };
    }
    let mut best = best.context("no load was loss-free")?;
    best.capacity_ues = Some(best.ues);
    best.next_load = failed.map(|failed| format!("{} UEs: {}", failed.ues, failed.verdict()));
    Ok(best)
}
