//! Files of commands: scenarios for `replay`, and batches for `ctl apply`.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow};
use serde_json::value::RawValue;
use talkburst_control::command::Command;
use talkburst_control::text;

#[derive(Clone)]
pub struct Entry {
    /// Its line in the file, from 1.
    pub line: usize,
    pub at: Duration,
    pub command: Command,
}

/// Reads JSON Lines, in which blank lines and comments are skipped, or one JSON array. `-` is
/// standard input.
pub fn read(path: &Path) -> anyhow::Result<Vec<Entry>> {
    let mut bytes = Vec::new();
    if path == "-" {
        std::io::stdin().read_to_end(&mut bytes).context("cannot read standard input")?;
    } else {
        bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    }
    let entries = text::decode(&bytes)
        .map_err(|error| (error.line, error.to_string()))
        .and_then(|text| parse(&text));
    entries.map_err(|(line, cause)| anyhow!("{}:{line}: {cause}", path.display()))
}

fn parse(text: &str) -> Result<Vec<Entry>, (usize, String)> {
    let entry = |(line, json): (usize, &str)| {
        let (at_ms, command) =
            Command::parse_timed(json).map_err(|refusal| (line, refusal.message))?;
        let at = Duration::from_nanos((at_ms.unwrap_or(0.0) * 1e6).round() as u64);
        Ok(Entry { line, at, command })
    };
    if !text.trim_start().starts_with('[') {
        let lines = (1..).zip(text.lines().map(str::trim));
        let is_command =
            |json: &str| !(json.is_empty() || json.starts_with('#') || json.starts_with("//"));
        return lines.filter(|(_, json)| is_command(json)).map(entry).collect();
    }
    let items: Vec<&RawValue> =
        serde_json::from_str(text).map_err(|error| (error.line(), error.to_string()))?;
    let (mut line, mut counted) = (1, 0);
    let located = items.into_iter().map(|item| {
        let offset = item.get().as_ptr().addr() - text.as_ptr().addr();
        line += text[std::mem::replace(&mut counted, offset)..offset].matches('\n').count();
        (line, item.get())
    });
    located.map(entry).collect()
}
