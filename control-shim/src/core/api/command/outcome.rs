//! What a command answers.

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
    /// The node's RTP address for end `a` of a plain relay. RTCP has the port above.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub a: Option<Address>,
    /// The same for end `b`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub b: Option<Address>,
    /// What became of a request for a call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<RequestState>,
    /// What that request lacks, unless it was granted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lacks: Option<Shortfall>,
}

/// Where a request for a call, or for its bearers, stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RequestState {
    /// The call runs.
    Granted,
    /// It waits in a queue.
    Queued,
    /// It was denied, and will be made again.
    Retrying,
    /// It was denied.
    Denied,
    /// It was withdrawn.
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
