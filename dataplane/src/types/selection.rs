//! The ranks and rules that explain which call a UE hears.

use serde::{Deserialize, Serialize};

/// The rank of a call for one UE, lowest first.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    strum::EnumCount,
    strum::IntoStaticStr,
    Serialize,
    Deserialize,
)]
#[strum(serialize_all = "snake_case")]
#[cfg_attr(feature = "api", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Rank {
    /// A call that has none of the other ranks.
    Secondary,
    /// The UE's primary call.
    Primary,
    /// A broadcast.
    Broadcast,
    /// The call that the UE is locked to.
    Locked,
    /// A call of imminent peril.
    ImminentPeril,
    /// An emergency call.
    Emergency,
    /// A system call.
    System,
}

/// Why a UE hears a call, or does not.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::EnumCount, strum::VariantArray, strum::IntoStaticStr,
)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "api", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Rule {
    /// A UE stays with its call while the conversation lasts.
    Conversation,
    /// A talking call of higher rank takes over.
    Outranked,
    /// A talking call that may pre-empt takes over from one of its rank and lower priority.
    Preempted,
    /// A free stream slot goes to the best talking call.
    BestTalking,
    /// If no call is talking, a free stream slot goes to the next call that sends a packet.
    FirstHeard,
    /// A call on a bearer of its own competes with none.
    SeparateBearer,
    /// The UE has put the call on hold.
    Held,
    /// The UE is locked to another call, which is running.
    LockedOut,
    /// The UE is half-duplex, and talks on another call.
    HalfDuplex,
    /// The call, or this UE's part in it, has not been given its bearers or members.
    NotAdmitted,
    /// The UE refused the call on its pre-established session, or never answered.
    Declined,
    /// The UE's address is not known yet.
    Unreachable,
    /// The burst is the UE's own.
    OwnBurst,
    /// The call has no audio to hear.
    Silent,
    /// The call's conversation is over.
    ConversationEnded,
    /// The call is over.
    CallEnded,
    /// The UE has left the group.
    Deaffiliated,
    /// A change of settings took the stream slot away.
    Reconfigured,
}
