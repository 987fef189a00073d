//! The commands of a replay, in the order of their times.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{anyhow, ensure};
use serde_json::json;
use talkburst_control::Simulation;
use talkburst_control::command::Command;
use talkburst_control::config::Defaults;
use talkburst_dataplane::Time;

use crate::capture;
use crate::script::{self, Entry};

#[derive(Clone)]
pub struct Scenario {
    path: PathBuf,
    pending: VecDeque<Entry>,
}

impl Scenario {
    /// Reads a file and rehearses it, so that a fault late in it shows before any output.
    pub fn read(path: &Path, defaults: Defaults) -> anyhow::Result<Self> {
        let mut entries = script::read(path)?;
        entries.sort_by_key(|entry| entry.at);
        let scenario = Self { path: path.to_owned(), pending: entries.into() };
        scenario.clone().play(scenario.end(), &mut Simulation::new(1, defaults))?;
        Ok(scenario)
    }

    /// A group for each RTP source in a capture, and one UE that is affiliated to all.
    pub fn hear_everything(capture: &Path) -> anyhow::Result<Self> {
        let streams = capture::streams(capture)?;
        ensure!(!streams.is_empty(), "there is no RTP stream in {}", capture.display());
        let mut commands = vec![json!({"op": "put_ue", "ue": "ue", "media": "192.0.2.10:4000"})];
        for source in streams.iter().map(|stream| stream.source.to_string()) {
            commands.push(json!({"op": "put_group", "group": source, "source": source}));
            commands.push(json!({"op": "affiliate", "ue": "ue", "group": source}));
        }
        let commands =
            commands.iter().filter_map(|command| Command::parse(&command.to_string()).ok());
        let pending =
            (1..).zip(commands).map(|(line, command)| Entry { line, at: Duration::ZERO, command });
        Ok(Self { path: "the scenario made from the capture".into(), pending: pending.collect() })
    }

    /// The time of the last command still to come.
    pub fn end(&self) -> Duration {
        self.pending.back().map_or(Duration::ZERO, |entry| entry.at)
    }

    /// Gives the node every command up to `until`. Those of one instant are one batch.
    pub fn play(&mut self, until: Duration, node: &mut Simulation) -> anyhow::Result<()> {
        while let Some(at) = self.pending.front().map(|entry| entry.at).filter(|&at| at <= until) {
            let count = self.pending.partition_point(|entry| entry.at == at);
            let (lines, batch): (Vec<_>, Vec<_>) =
                self.pending.drain(..count).map(|entry| (entry.line, entry.command)).unzip();
            node.advance(Time::ZERO + at);
            node.execute(&batch).map_err(|refusal| {
                anyhow!("{}:{}: {refusal}", self.path.display(), lines[refusal.index.unwrap_or(0)])
            })?;
        }
        Ok(())
    }
}

/// Tells the author of a scenario that matched nothing what it could have matched.
pub fn suggest_sources(capture: &Path) -> anyhow::Result<()> {
    let streams = capture::streams(capture)?;
    let describe = |stream: &capture::Stream| {
        format!("{} to {} ({} packets)", stream.source, stream.destination, stream.packets)
    };
    let known: Vec<_> = streams.iter().take(10).map(describe).collect();
    let known = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
    tracing::warn!(
        "no whole packet came from the `source` of a group; RTP streams in the capture: {known}"
    );
    Ok(())
}
