//! The node-wide settings that the rules depend on.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer};

use crate::core::api::command::{LockYieldsTo, Millis, QueueSettings, from_text};

/// Node-wide values for settings of UEs and groups.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Defaults {
    /// The silence that ends a burst.
    pub burst_gap_ms: Option<Millis>,
    /// The silence that ends a conversation.
    pub conversation_ms: Option<Millis>,
    /// The silence that ends a call.
    pub hang_ms: Option<Millis>,
    /// The lowest kind of call that overrides a lock or a hold.
    pub lock_yields_to: Option<LockYieldsTo>,
    /// Whether a lock ends with the conversation.
    pub lock_ends_with_conversation: Option<bool>,
    /// How requests for calls wait for members.
    pub call_queue: Option<QueueSettings>,
}

/// How the ng port treats SIP dialogs.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Dialogs {
    /// The most dialogs at once.
    pub max: Option<u32>,
    /// How long an offer waits for its first answer.
    pub offer_timeout_ms: Option<Millis>,
    /// How long a dialog lasts without signalling.
    pub session_timeout_ms: Option<Millis>,
    /// How long a plain relay lasts without media.
    pub media_timeout_ms: Option<Millis>,
    /// Whether the addresses of peers on the access side are learned from their packets.
    pub learn: Option<bool>,
}

/// UDP ports, written `first-last`. The node uses them in pairs that start on an even port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortRange {
    first_even: u16,
    pairs: u16,
}

impl PortRange {
    /// From the first port to the last.
    pub fn numbers(self) -> std::ops::RangeInclusive<u16> {
        self.first_even..=self.even_port(usize::from(self.pairs) - 1) + 1
    }

    pub(crate) fn pairs(self) -> u16 {
        self.pairs
    }

    /// Returns the even port of a pair, wrapping around at the end of the range.
    pub(crate) fn even_port(self, pair: usize) -> u16 {
        self.first_even + 2 * (pair % usize::from(self.pairs)) as u16
    }
}

impl Default for PortRange {
    /// The range ends below Linux's ephemeral ports.
    fn default() -> Self {
        Self { first_even: 20_000, pairs: (32_768 - 20_000) / 2 }
    }
}

impl FromStr for PortRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let port =
            |text: &str| text.trim().parse::<u16>().ok().filter(|&port| port > 0).map(u32::from);
        let bounds = text.split_once('-').and_then(|(first, last)| port(first).zip(port(last)));
        let (first, last) =
            bounds.ok_or_else(|| format!("{text:?} is not a range like \"20000-32767\""))?;
        let first_even = first.next_multiple_of(2);
        match (last + 1).saturating_sub(first_even) / 2 {
            0 => Err(format!("{text:?} holds no even port with the odd one above it")),
            pairs => Ok(Self { first_even: first_even as u16, pairs: pairs as u16 }),
        }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.numbers().start(), self.numbers().end())
    }
}

impl<'de> Deserialize<'de> for PortRange {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer)
    }
}
