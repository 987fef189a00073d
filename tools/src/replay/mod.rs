//! `talkburst replay`

mod output;
mod report;
mod scenario;

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::time::Duration;

use talkburst_control::Simulation;
use talkburst_control::config::{Config, Defaults};
use talkburst_dataplane::Time;

use crate::capture::{self, Captured};
use output::Output;
use report::Report;
use scenario::Scenario;

/// How long the engine runs on after the last input, to send what it still holds.
const RUN_OUT: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    /// A pcap or pcapng file
    capture: PathBuf,
    /// Commands as JSON Lines, each with an optional at_ms. Without it, each RTP source becomes a
    /// group, and one UE is affiliated to all
    #[arg(long, value_name = "FILE")]
    scenario: Option<PathBuf>,
    /// Write what the node would have sent to this pcap file
    #[arg(long, value_name = "OUT.pcap")]
    out: Option<PathBuf>,
    /// Take the defaults of this node configuration
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

struct Replay<W> {
    node: Simulation,
    scenario: Scenario,
    /// The capture's clock at [`Time::ZERO`].
    origin: Duration,
    out: Option<Output>,
    report: Report<W>,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let config = args.config.as_deref().map(Config::load).transpose()?;
    let defaults = config.map_or(Defaults::default(), |config| config.defaults);
    let scenario = match &args.scenario {
        Some(path) => Scenario::read(path, defaults)?,
        None => Scenario::hear_everything(&args.capture)?,
    };
    let out = args.out.as_deref().map(|path| Output::create(path, args)).transpose()?;
    let report = Report::new(BufWriter::new(io::stdout().lock()));
    let mut replay = Replay {
        node: Simulation::new(1, defaults),
        scenario,
        origin: Duration::ZERO,
        out,
        report,
    };

    let mut end = replay.scenario.end();
    let frames = capture::read(&args.capture, |captured| {
        end = end.max(captured.at);
        replay.packet(&captured)
    })?;
    replay.advance(end + RUN_OUT)?;
    replay.out.map(Output::finish).transpose()?;
    if replay.report.taken == 0 {
        scenario::suggest_sources(&args.capture)?;
    }
    Ok(replay.report.finish(frames, &replay.node)?)
}

impl<W: Write> Replay<W> {
    fn packet(&mut self, captured: &Captured<'_>) -> anyhow::Result<()> {
        self.origin = captured.origin;
        self.advance(captured.at)?;
        if captured.repeat {
            self.report.repeats += 1;
        } else if !captured.udp.whole {
            self.report.cut_short += 1;
        } else if self.node.receive(captured.udp.source, captured.udp.payload) {
            self.report.taken += 1;
        }
        Ok(())
    }

    /// Runs the node up to an instant, with the commands of that instant.
    fn advance(&mut self, to: Duration) -> anyhow::Result<()> {
        self.scenario.play(to, &mut self.node)?;
        self.node.advance(Time::ZERO + to);
        self.node.notices().try_for_each(|notice| self.report.notice(&notice))?;
        for sent in self.node.emitted() {
            self.report.sent(sent.to);
            if let Some(out) = &mut self.out {
                out.write(self.origin + (sent.at - Time::ZERO), &sent)?;
            }
        }
        Ok(())
    }
}
