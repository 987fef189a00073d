//! The one vocabulary that changes a node's state: over HTTP, in scenarios and in configuration.

mod parse;
mod values;

use serde::{Deserialize, Serialize};
pub use talkburst_dataplane::tables::{HeaderMode, Kind, LockYieldsTo};
use utoipa::ToSchema;

pub use parse::MAX_BATCH;
pub(crate) use values::from_text;
pub use values::{Address, Bounded, Id, Millis, PayloadType};

/// One change. Every command is safe to repeat.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema, strum::VariantNames)]
#[serde(tag = "op", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Command {
    /// Adds a UE, or replaces its settings.
    PutUe(PutUe),
    /// Adds a group, or replaces its settings.
    PutGroup(PutGroup),
    /// Affiliates a UE to a group, or replaces the settings of the affiliation.
    Affiliate(Affiliate),
    /// Ends an affiliation.
    Deaffiliate(Deaffiliate),
    /// Sets or clears a UE's primary call.
    SetPrimary(Choice),
    /// Sets or clears a UE's lock.
    SetLock(Choice),
    /// Holds or resumes one of a UE's calls.
    SetHold(SetHold),
    /// Changes the kind of a call, and starts the call if need be.
    SetKind(SetKind),
    /// Ends a call.
    EndCall(EndCall),
    /// Removes a UE.
    RemoveUe(RemoveUe),
    /// Removes a group.
    RemoveGroup(RemoveGroup),
}

/// The settings of a UE. A field left out takes its default.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PutUe {
    /// Its id.
    pub ue: Id,
    /// Its RTP address.
    pub media: Address,
    /// Its floor control address.
    pub floor: Option<Address>,
    /// What it gets as RTP header. `passthrough` by default.
    pub header: Option<HeaderMode>,
    /// How many calls it hears at once. 1 by default.
    #[schema(value_type = Option<u8>, minimum = 1, maximum = 128)]
    pub max_streams: Option<Bounded<1, 128>>,
    /// The lowest kind of call that passes its lock and holds. The node's setting by default.
    pub lock_yields_to: Option<LockYieldsTo>,
    /// Whether its lock ends with the conversation. The node's setting by default.
    pub lock_ends_with_conversation: Option<bool>,
    /// A group that is its primary whenever it is affiliated to it. It can choose no other.
    pub fixed_primary: Option<Id>,
    /// A group that it is locked to whenever it is affiliated to it. It can choose no other.
    pub fixed_lock: Option<Id>,
}

/// The settings of a group. A field left out takes its default.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PutGroup {
    /// Its id, which is also that of its call.
    pub group: Id,
    /// The only address that its RTP is taken from. Any by default.
    pub source: Option<Address>,
    /// The even port to take its RTP on. The node's choice by default.
    #[schema(value_type = Option<u16>, minimum = 2, maximum = 65534)]
    pub port: Option<Bounded<2, 65_534>>,
    /// Who controls its floor. `none` by default.
    pub floor_control: Option<FloorControl>,
    /// The kind that its calls start with. `normal` by default.
    pub kind: Option<Kind>,
    /// Among calls of one rank, higher wins. 0 by default.
    pub priority: Option<u8>,
    /// Whether it interrupts a call of the same rank and lower priority. False by default.
    pub preempt: Option<bool>,
    /// Ticks per second of its codec's RTP clock. 16000 by default.
    #[schema(value_type = Option<u32>, minimum = 1000, maximum = 192000)]
    pub clock_rate: Option<Bounded<1000, 192_000>>,
    /// The payload type under which its codec arrives.
    #[schema(value_type = Option<u8>, maximum = 127)]
    pub payload_type: Option<PayloadType>,
    /// Whether its media is end-to-end SRTP. False by default.
    pub srtp: Option<bool>,
    /// The silence that ends a burst. The node's setting by default.
    #[schema(value_type = Option<u32>, minimum = 1)]
    pub burst_gap_ms: Option<Millis>,
    /// The silence that ends a conversation. The node's setting by default.
    #[schema(value_type = Option<u32>, minimum = 1)]
    pub conversation_ms: Option<Millis>,
    /// The silence that ends a call. The node's setting by default.
    #[schema(value_type = Option<u32>, minimum = 1)]
    pub hang_ms: Option<Millis>,
}

/// Who controls the floor of a group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum FloorControl {
    /// Nobody that the node knows of: it only filters media.
    #[default]
    None,
    /// A controlling server elsewhere.
    Remote,
    /// This node.
    Local,
}

/// The settings of one UE in one group. A field left out takes its default.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Affiliate {
    /// The UE.
    pub ue: Id,
    /// The group.
    pub group: Id,
    /// Gives the UE a leg of its own, whose RTP comes from this address.
    pub source: Option<Address>,
    /// Sends the call to this address of the UE, outside its simultaneous session.
    pub bearer: Option<Address>,
    /// The payload type that the UE negotiated for the group's codec.
    #[schema(value_type = Option<u8>, maximum = 127)]
    pub payload_type: Option<PayloadType>,
    /// The header SSRC that the UE wants on this call's floor messages.
    pub floor_ssrc: Option<u32>,
    /// The highest floor priority that the UE may ask for.
    pub max_priority: Option<u8>,
    /// Whether the UE's floor requests may be queued. False by default.
    pub queueing: Option<bool>,
}

/// Names an affiliation to end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Deaffiliate {
    /// The UE.
    pub ue: Id,
    /// The group.
    pub group: Id,
}

/// A UE's choice of one of its calls, or of none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Choice {
    /// The UE.
    pub ue: Id,
    /// The call, or `null` to clear the choice.
    // Spelt out, so that a forgotten field is an error and does not clear a lock.
    #[serde(deserialize_with = "Option::deserialize")]
    #[schema(required)]
    pub call: Option<Id>,
}

/// Whether a UE holds a call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SetHold {
    /// The UE.
    pub ue: Id,
    /// The call.
    pub call: Id,
    /// True to hold, false to resume.
    pub hold: bool,
}

/// The kind of a call, until it ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SetKind {
    /// The call.
    pub call: Id,
    /// Its kind.
    pub kind: Kind,
}

/// Names a call to end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct EndCall {
    /// The call.
    pub call: Id,
}

/// Names a UE to remove.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RemoveUe {
    /// The UE.
    pub ue: Id,
}

/// Names a group to remove.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RemoveGroup {
    /// The group.
    pub group: Id,
}

/// The result of one command. Most have none, and give `{}`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Outcome {
    /// The node's RTP address for this UE, group or leg.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub media: Option<Address>,
    /// The node's floor control address for this UE, group or leg.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor: Option<Address>,
    /// The header SSRC with which the UE sends this call's floor messages.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor_ssrc: Option<u32>,
}
