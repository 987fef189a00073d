//! `talkburst replay`: plays captures through a node, and shows and checks what each UE received.
//!
//! A [`PacketFeed`] supplies the packets and a [`Scenario`] the commands. They go to either a
//! [simulated](offline) or a [running](live) node. An [`Observer`] sees what goes in and comes out.

mod address_map;
mod expect;
mod feed;
mod live;
mod matching;
mod observer;
mod offline;
mod scenario;

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::ensure;
use talkburst_control::config::Config;

use crate::client::{Client, Credentials};
use crate::output::file::OutputFile;
use crate::pcap::Input;
use crate::rtp::StreamAnalysis;
use crate::script;
use feed::{Overlay, PacketFeed};
use observer::Observer;
use scenario::Scenario;

#[derive(clap::Args)]
pub struct Args {
    /// A pcap or pcapng file, which may be compressed with gzip, or - for standard input
    capture: PathBuf,
    /// Play another capture at the same time, starting MS milliseconds after the first capture
    #[arg(long, value_name = "CAPTURE[@MS]")]
    overlay: Vec<Overlay>,
    /// A file of commands and expectations, as JSON Lines. Without it, each audio stream becomes a
    /// group, and one UE is affiliated to all of them
    #[arg(long, value_name = "FILE")]
    scenario: Option<PathBuf>,
    /// Use the defaults from this node configuration file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Write what the node would have sent to this pcap file
    #[arg(long, value_name = "OUT.pcap")]
    out: Option<PathBuf>,
    /// Write the node's events to this file, as JSON Lines
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// Write the outcome of the expectations as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Write the timeline to this HTML file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write what each UE heard into this folder: G.711 as .wav, AMR as .amr, AMR-WB as .awb
    #[arg(long, value_name = "DIR")]
    audio: Option<PathBuf>,
    /// Play in real time into the running node at this control address, instead of a simulated node
    #[arg(long, value_name = "ADDR", conflicts_with_all = ["config", "out"])]
    live: Option<String>,
    #[command(flatten)]
    credentials: Credentials,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let paths = Vec::from_iter(
        [&args.capture].into_iter().chain(args.overlay.iter().map(|overlay| &overlay.path)),
    );
    let all_inputs =
        Vec::from_iter(paths.iter().copied().chain(&args.scenario).chain(&args.config));
    ensure!(
        all_inputs.iter().filter(|path| **path == "-").count() <= 1,
        "only one input can be standard input"
    );
    let outputs = [&args.out, &args.log, &args.junit, &args.html];
    let named = Vec::from_iter(outputs.into_iter().flatten());
    ensure!(
        named.iter().enumerate().all(|(index, path)| !named[..index].contains(path)),
        "two outputs have the same name"
    );
    let [out, log, junit, html] = outputs
        .map(|path| path.as_deref().map(|path| OutputFile::create(path, &all_inputs)).transpose());
    let (out, log, junit, html) = (out?, log?, junit?, html?);
    let defaults =
        args.config.as_deref().map(Config::load).transpose()?.unwrap_or_default().defaults;

    let inputs = paths
        .iter()
        .map(|path| Input::open(path)?.rereadable())
        .collect::<anyhow::Result<Vec<_>>>()?;
    let analyses = inputs.iter().map(StreamAnalysis::of).collect::<anyhow::Result<Vec<_>>>()?;
    analyses
        .iter()
        .flat_map(|analysis| &analysis.warnings)
        .for_each(|warning| tracing::warn!("{warning}"));
    let scenario = match args.scenario.as_deref() {
        Some(path) => {
            Scenario::parse(&path.display().to_string(), &script::read_text(path)?, defaults)?
        }
        None => {
            ensure!(
                analyses
                    .iter()
                    .any(|analysis| !analysis.streams.is_empty() || analysis.scenario.is_some()),
                "there is no RTP stream in {}",
                inputs[0].name
            );
            Scenario::parse(
                "the capture's own scenario",
                &script::default_scenario(&Vec::from_iter(&analyses)),
                defaults,
            )?
        }
    };

    // If an output file is standard output, the report goes to standard error so as not to mix with
    // it.
    let is_piped = named.iter().any(|path| *path == Path::new("-"));
    let mut printed: BufWriter<Box<dyn Write>> =
        BufWriter::new(if is_piped { Box::new(io::stderr()) } else { Box::new(io::stdout()) });
    let mut observer =
        Observer::new(&scenario, &analyses, &mut printed, log, args.audio.as_deref())?;
    let feed = PacketFeed::new(&inputs, &args.overlay)?;
    let totals = match &args.live {
        Some(address) => live::play(
            &Client::new(address, args.credentials.clone()),
            feed,
            &scenario,
            &mut observer,
        )?,
        None => offline::play(defaults, feed, &scenario, &mut observer, out)?,
    };
    let (timeline, checks) = observer.finish(totals)?;
    junit
        .map(|junit| {
            junit.write_and_finish(|out| expect::write_junit(out, &scenario.name, &checks))
        })
        .transpose()?;
    html.map(|html| {
        html.write_and_finish(|out| {
            out.write_all(timeline.html(&inputs[0].name, &checks).as_bytes())
        })
    })
    .transpose()?;
    printed.flush()?;
    let failed = checks.iter().filter(|check| check.failure.is_some()).count();
    ensure!(failed == 0, "{failed} of {} expectations are not met", checks.len());
    Ok(())
}
