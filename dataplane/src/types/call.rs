//! The kind of a call, the phases that it goes through, and why it ends.

use serde::{Deserialize, Serialize};

use crate::Time;

/// The kind of a call, least urgent first.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    strum::Display,
    strum::VariantArray,
    Serialize,
    Deserialize,
)]
#[strum(serialize_all = "snake_case")]
#[cfg_attr(feature = "api", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// An ordinary call.
    #[default]
    Normal,
    /// An announcement of one burst.
    Broadcast,
    /// Urgent; never times out.
    ImminentPeril,
    /// Urgent; never times out.
    Emergency,
    /// Urgent, and above everything else.
    System,
}

impl Kind {
    /// Whether it is a system, emergency or imminent peril call.
    pub fn is_urgent(self) -> bool {
        self >= Self::ImminentPeril
    }
}

/// Whether a running call has a conversation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "api", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Activity {
    /// The call is waiting for its first burst, or for its hang time to run out.
    Inactive,
    /// The call has a conversation.
    Active,
}

/// Why a call ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "api", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum EndCause {
    /// A command ended it, or removed its group.
    Command,
    /// It was silent for its hang time.
    HangTimer,
    /// It was a broadcast, and its burst is over.
    BroadcastOver,
    /// Its bearers went to a call of higher priority.
    Preempted,
    /// One member or none is left.
    LastMember,
    /// Too few members are left, or a required one is not.
    ConditionsNotMet,
}

/// How far a leg is in a burst or a conversation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// No conversation.
    Silent,
    /// Between two bursts of a conversation.
    Pausing,
    /// The floor has gone idle. Until this time, audio that the Idle overtook is still played.
    Trailing(Time),
    /// In a burst.
    Talking,
}
