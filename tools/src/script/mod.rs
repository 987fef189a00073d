//! Reads files of commands: scenarios for `replay`, and batches for `ctl apply` and `ctl import`.
//! Also generates the scenario for a capture that is given none.

mod default_scenario;

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow};
use serde_json::value::RawValue;
use talkburst_control::command::Command;
use talkburst_control::text;

pub use default_scenario::default_scenario;

/// One command of a file, with the time at which it takes effect.
#[derive(Clone)]
pub struct Entry {
    /// The command's line in the file, counted from 1.
    pub line: usize,
    pub at: Duration,
    pub command: Command,
}

impl Entry {
    pub fn parse(line: usize, json: &str) -> Result<Self, String> {
        let (at_ms, command) = Command::parse_timed(json).map_err(|refusal| refusal.message)?;
        Ok(Self { line, at: from_millis(at_ms.unwrap_or(0.0)), command })
    }
}

pub fn from_millis(millis: f64) -> Duration {
    Duration::from_nanos((millis * 1e6).round() as u64)
}

pub fn read(path: &Path) -> anyhow::Result<Vec<Entry>> {
    each(&path.display().to_string(), &read_text(path)?, Entry::parse)
}

/// Reads a text file. The path `-` means standard input.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    if path == "-" {
        std::io::stdin().read_to_end(&mut bytes).context("cannot read standard input")?;
    } else {
        bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    }
    text::decode(&bytes).map_err(|error| anyhow!("{}:{}: {error}", path.display(), error.line))
}

/// Calls `parse` with the line number and the text of each item. The text is either one JSON array,
/// or JSON Lines in which blank lines and comments are skipped.
pub fn each<T>(
    name: &str,
    text: &str,
    mut parse: impl FnMut(usize, &str) -> Result<T, String>,
) -> anyhow::Result<Vec<T>> {
    let parse = |(line, json)| parse(line, json).map_err(|cause| anyhow!("{name}:{line}: {cause}"));
    if !text.trim_start().starts_with('[') {
        let is_item =
            |json: &str| !(json.is_empty() || json.starts_with('#') || json.starts_with("//"));
        return (1..)
            .zip(text.lines().map(str::trim))
            .filter(|(_, json)| is_item(json))
            .map(parse)
            .collect();
    }
    let items: Vec<&RawValue> =
        serde_json::from_str(text).map_err(|error| anyhow!("{name}:{}: {error}", error.line()))?;
    let (mut line, mut counted) = (1, 0);
    let located = items.into_iter().map(|item| {
        let offset = item.get().as_ptr().addr() - text.as_ptr().addr();
        line += text[std::mem::replace(&mut counted, offset)..offset].matches('\n').count();
        (line, item.get())
    });
    located.map(parse).collect()
}
