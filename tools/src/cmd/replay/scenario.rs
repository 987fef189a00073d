//! Parses a replay's scenario: its commands in order of time, and its expectations.

use std::time::Duration;

use anyhow::{anyhow, ensure};
use serde::Deserialize;
use serde_json::{Map, Value};
use talkburst_control::Simulation;
use talkburst_control::command::Command;
use talkburst_control::config::Defaults;
use talkburst_dataplane::Time;

use super::address_map::AddressMap;
use super::expect::Expectation;
use super::matching::{Match, Matches};
use crate::script::{self, Entry};

pub struct Scenario {
    pub name: String,
    /// Commands with the same time form one batch.
    pub batches: Vec<Batch>,
    pub matches: Matches,
    pub expectations: Vec<Expectation>,
}

pub struct Batch {
    pub at: Duration,
    pub commands: Vec<Command>,
    lines: Vec<usize>,
}

impl Scenario {
    /// Parses a scenario and runs its commands on a simulated node, so that an error late in the
    /// scenario is reported before there is any output.
    pub fn parse(name: &str, text: &str, defaults: Defaults) -> anyhow::Result<Self> {
        let mut scenario = Self {
            name: name.to_owned(),
            batches: Vec::new(),
            matches: Matches::default(),
            expectations: Vec::new(),
        };
        let mut entries = Vec::from_iter(
            script::each(name, text, |line, json| scenario.read(line, json))?.into_iter().flatten(),
        );
        entries.sort_by_key(|entry| entry.at);
        for instant in entries.chunk_by(|a, b| a.at == b.at) {
            let (lines, commands) =
                instant.iter().map(|entry| (entry.line, entry.command.clone())).unzip();
            scenario.batches.push(Batch { at: instant[0].at, commands, lines });
        }
        let (mut node, mut addresses) = (Simulation::new(1, defaults), AddressMap::default());
        for batch in &scenario.batches {
            node.advance(Time::ZERO + batch.at);
            match node.execute(&batch.commands) {
                Ok(outcomes) => addresses.note(&batch.commands, &outcomes),
                // This dry run has no traffic, so a private call or a broadcast times out earlier
                // than it will in the replay. A refusal may be due to that, and is ignored.
                Err(_) if addresses.has_ad_hoc_calls() => addresses.note(&batch.commands, &[]),
                Err(refusal) => return Err(scenario.error_at_line(batch, refusal.index, &refusal)),
            }
        }
        for Expectation { line, ue, call, .. } in &scenario.expectations {
            ensure!(
                addresses.ever_ues.contains(ue),
                "{name}:{line}: `ue`: the scenario has no UE {ue:?}"
            );
            let unknown = call.as_ref().filter(|call| !addresses.ever_calls.contains(*call));
            unknown.map_or(Ok(()), |call| {
                Err(anyhow!("{name}:{line}: `call`: the scenario has no call {call:?}"))
            })?;
        }
        Ok(scenario)
    }

    /// Returns the time of the last batch.
    pub fn end(&self) -> Duration {
        self.batches.last().map_or(Duration::ZERO, |batch| batch.at)
    }

    /// Returns an error that names the scenario's line for the refused command of a batch.
    pub fn error_at_line(
        &self,
        batch: &Batch,
        index: Option<usize>,
        cause: impl std::fmt::Display,
    ) -> anyhow::Error {
        anyhow!("{}:{}: {cause}", self.name, batch.lines[index.unwrap_or(0)])
    }

    fn read(&mut self, line: usize, json: &str) -> Result<Option<Entry>, String> {
        let mut fields: Map<String, Value> = serde_json::from_str(json).unwrap_or_default();
        if fields.contains_key("expect") {
            self.expectations.push(Expectation::parse(line, fields)?);
            return Ok(None);
        }
        let takes_source =
            fields.get("op").is_some_and(|op| op == "put_group" || op == "affiliate");
        let Some(wanted) = fields.remove("match").filter(|_| takes_source) else {
            return Entry::parse(line, json).map(Some);
        };
        let mut wanted = Match::deserialize(wanted).map_err(|error| format!("`match`: {error}"))?;
        if let Some(source) = fields.get("source") {
            wanted.source =
                wanted.source.or(Deserialize::deserialize(source)
                    .map_err(|error| format!("`source`: {error}"))?);
        }
        let alias = self.matches.add(wanted).map_err(|cause| format!("`match`: {cause}"))?;
        fields.insert("source".to_owned(), alias.to_string().into());
        Entry::parse(line, &Value::from(fields).to_string()).map(Some)
    }
}
