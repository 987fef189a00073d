//! Compares the node with rtpengine, with the kernel's NAT and with bare programs. The script `benches/compare` runs it.

#![forbid(unsafe_code)]

mod plot;
mod report;
mod section;
mod subject;
mod traffic;
mod veth;
mod wire;
mod workload;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum};

use report::Report;
use section::Bench;
use subject::Bare;

/// Runs the side-by-side comparison, in network namespaces of its own.
#[derive(Parser)]
struct Args {
    /// Run only these sections and print their tables, without changing the page
    #[arg(long, value_delimiter = ',')]
    only: Vec<Section>,
    /// How many times each measurement is taken, in turn with the others
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// The length of one measurement, in seconds
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=30))]
    seconds: u8,
    /// The page into which a full run writes its results. The plot is saved beside it
    #[arg(long, default_value = "docs/reference/performance.md")]
    page: PathBuf,
    #[arg(long, hide = true)]
    bare_loop: Option<Bare>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Section {
    /// CPU and latency with 20 groups of 100 listeners
    Groups,
    /// CPU and latency with 1:1 calls, and with several legs per UE
    Legs,
    /// The kernel path while UEs switch, and forwarding's pause under the largest batch
    Commands,
    /// The engine alone, and an idle node
    Engine,
    /// The highest loss-free load, frequent commands at half of it, and overload at twice it
    Capacity,
    /// Request to grant and late entry, at 70% of capacity
    Kpi,
    /// SIP dialogs being set up and ended while media flows
    Dialogs,
    /// A million UEs
    Scale,
    /// Reading capture files, compared with tshark
    Inspect,
}

fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    if let Some(bare) = args.bare_loop {
        return bare.run();
    }
    let bench = Bench::new(args.rounds.into(), Duration::from_secs(args.seconds.into()))?;
    let mut report = Report::new(bench.rounds, bench.length);
    for section in Section::value_variants()
        .iter()
        .filter(|section| args.only.is_empty() || args.only.contains(section))
    {
        match section {
            Section::Groups => bench.on_wire(1, |own| section::cost::groups(own, &mut report)),
            Section::Legs => bench.on_wire(1, |own| section::cost::legs(own, &mut report)),
            Section::Commands => section::commands::run(&bench, &mut report),
            Section::Engine => section::engine::run(&bench, &mut report),
            Section::Capacity => section::capacity::run(&bench, &mut report),
            Section::Kpi => section::kpi::run(&bench, &mut report),
            Section::Dialogs => section::dialogs::run(&bench, &mut report),
            Section::Scale => section::scale::run(&bench, &mut report),
            Section::Inspect => section::inspect::run(&mut report),
        }?;
    }
    print!("{}", report.markdown());
    if args.only.is_empty() {
        report.write(&args.page)?;
    }
    Ok(())
}
