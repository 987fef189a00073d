//! The results of commands.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Address;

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
    /// The node's RTP address for an affiliation's `ue_address`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ue_media: Option<Address>,
    /// The node's floor control address for an affiliation's `ue_address`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ue_floor: Option<Address>,
    /// The node's RTP address for end `a` of a plain relay. RTCP has the port above.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub a: Option<Address>,
    /// The node's RTP address for end `b` of a plain relay.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub b: Option<Address>,
    /// The state of the request, if the command asked for a call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<RequestState>,
    /// The condition that the request does not meet, unless it was granted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lacks: Option<Shortfall>,
}

/// The state of a request for a call, or for its bearers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RequestState {
    /// The call runs.
    Granted,
    /// The request waits in a queue.
    Queued,
    /// The request was denied, and the node will retry it.
    Retrying,
    /// The request was denied.
    Denied,
    /// The request was cancelled.
    Cancelled,
}

/// The condition that a call does not meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Shortfall {
    /// One of its `required_members` is not affiliated.
    RequiredMembers,
    /// It has fewer than `min_members`.
    MinMembers,
    /// Its pool has too few bearers left.
    Bearers,
}
