//! Parses and displays a node's events, from a simulation or from the API.

use std::fmt;
use std::time::Duration;

use serde::Deserialize;
use talkburst_control::command::{Id, Kind};

/// An event of any kind, with the fields that a timeline shows.
#[derive(Clone, Debug, Deserialize)]
pub struct Event {
    pub at_ms: u64,
    pub event: String,
    pub ue: Option<Id>,
    pub call: Option<Id>,
    pub from: Option<Id>,
    pub to: Option<Id>,
    pub rule: Option<String>,
    pub kind: Option<Kind>,
    /// All other fields, such as a cause or a queue position.
    #[serde(flatten)]
    details: serde_json::Map<String, serde_json::Value>,
}

impl Event {
    pub fn at(&self) -> Duration {
        Duration::from_millis(self.at_ms)
    }

    pub fn is_floor(&self) -> bool {
        self.event.starts_with("floor_")
    }

    /// Whether the event only repeats what the drawn bursts already show.
    pub fn is_routine(&self) -> bool {
        ["call_active", "call_inactive"].contains(&self.event.as_str())
    }

    pub(super) fn is_of_call(&self) -> bool {
        self.is_floor()
            || ["call_started", "kind_changed", "call_ended"].contains(&self.event.as_str())
    }

    pub(super) fn is_of_ue(&self) -> bool {
        ["switch", "lock_released", "declined"].contains(&self.event.as_str())
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [ue, call, from, to] = [&self.ue, &self.call, &self.from, &self.to]
            .map(|id| id.as_ref().map_or("nothing".to_owned(), Id::to_string));
        let details = self.details.iter().filter(|(_, value)| !value.is_null());
        let details = Vec::from_iter(
            details.map(|(name, value)| format!("{name} {}", value.to_string().trim_matches('"'))),
        )
        .join(", ");
        let kind = self.kind.unwrap_or_default();
        match self.event.as_str() {
            "switch" => {
                write!(f, "{ue}: {from} -> {to} ({})", self.rule.as_deref().unwrap_or_default())
            }
            "lock_released" => write!(f, "{ue}: lock on {call} released"),
            "call_started" => write!(f, "call {call} starts ({kind})"),
            "kind_changed" => write!(f, "call {call} becomes {kind}"),
            "call_ended" => {
                write!(f, "call {call} ends ({})", details.trim_start_matches("cause "))
            }
            "floor_granted" => write!(f, "{ue}: has the floor of {call}"),
            "floor_released" => write!(f, "{ue}: leaves the floor of {call}"),
            other => {
                self.ue.iter().try_for_each(|ue| write!(f, "{ue}: "))?;
                f.write_str(&other.replace('_', " "))?;
                self.call.iter().try_for_each(|call| write!(f, " on {call}"))?;
                if details.is_empty() { Ok(()) } else { write!(f, " ({details})") }
            }
        }
    }
}
