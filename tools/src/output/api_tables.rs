//! Formats the API's JSON responses as text tables, for `ctl` and `top`.

use std::io::{self, Write};

use serde_json::Value;
use talkburst_control::command::Id;

use super::table;

pub const CALL_FIELDS: [&str; 7] =
    ["call", "kind", "talking", "talker", "queue", "members", "hearers"];

pub const NODE_FIELDS: [&str; 9] =
    ["node", "up", "standbys", "draining", "ues", "groups", "trunks", "dialogs", "version"];

pub fn cluster(out: &mut impl Write, cluster: &Value) -> io::Result<()> {
    columns(out, NODE_FIELDS, items(&cluster["nodes"]))
}

pub fn ues(out: &mut impl Write, ues: &[Value]) -> io::Result<()> {
    columns(out, ["ue", "media", "header", "primary", "lock", "holds", "hearing"], ues)
}

pub fn groups(out: &mut impl Write, groups: &[Value]) -> io::Result<()> {
    columns(out, ["group", "media", "source", "kind", "priority", "members"], groups)
}

pub fn calls(out: &mut impl Write, calls: &[Value]) -> io::Result<()> {
    columns(out, CALL_FIELDS, calls)
}

pub fn users(out: &mut impl Write, users: &[Value]) -> io::Result<()> {
    columns(out, ["user", "ues", "implicit_groups", "max_affiliations", "max_streams"], users)
}

pub fn pools(out: &mut impl Write, pools: &[Value]) -> io::Result<()> {
    columns(out, ["pool", "capacity", "threshold", "used", "calls", "waiting"], pools)
}

pub fn explanation(out: &mut impl Write, explanation: &Value) -> io::Result<()> {
    let items = |field| items(&explanation[field]);
    columns(out, ["call", "heard", "rule", "yields_to", "rank", "talking"], items("calls"))?;
    if items("switches").is_empty() {
        return Ok(());
    }
    let now_ms = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64() * 1000.0;
    let rows = items("switches").iter().map(|switch| {
        let ago = (now_ms - switch["at_ms"].as_f64().unwrap_or(now_ms)) / 1000.0;
        [
            format!("{ago:.1} s ago"),
            cell(&switch["from"]),
            cell(&switch["to"]),
            cell(&switch["rule"]),
        ]
    });
    writeln!(out)?;
    table::print(out, ["SWITCH", "FROM", "TO", "RULE"], rows)
}

pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn columns<const N: usize>(
    out: &mut impl Write,
    fields: [&str; N],
    items: &[Value],
) -> io::Result<()> {
    let header = fields.map(str::to_uppercase);
    let rows = items.iter().map(|item| fields.map(|field| cell(&item[field])));
    table::print(out, header.each_ref().map(String::as_str), rows)
}

pub fn cell(value: &Value) -> String {
    match value {
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.to_owned(),
        Value::Number(number) => number.to_string(),
        // The text goes through `Id`, whose `Display` escapes control characters.
        Value::String(text) => text.parse::<Id>().map(|id| id.to_string()).unwrap_or_default(),
        Value::Array(items) if !items.is_empty() => {
            items.iter().map(cell).collect::<Vec<_>>().join(", ")
        }
        _ => "-".to_owned(),
    }
}
