//! Commands about calls.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Bounded, FloorControl, Id, Kind, Millis};

/// The kind of a call, until it ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SetKind {
    /// The call.
    pub call: Id,
    /// Its kind.
    pub kind: Kind,
    /// The user who asked for it, whom the events name.
    pub initiator: Option<Id>,
    /// A call that is more urgent than this keeps its kind.
    pub up_to: Option<Kind>,
}

/// A floor request or grant that was made in SDP.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RequestFloor {
    /// The UE, which needs a `floor` address.
    pub ue: Id,
    /// The call.
    pub call: Id,
    /// The floor priority that it asks for.
    pub priority: Option<u8>,
    /// Whether the server on its own leg has granted it already. False by default.
    pub granted: Option<bool>,
    /// The audio SSRC that came with that grant.
    pub audio_ssrc: Option<u32>,
}

/// A running call, as it stands on a UE's own leg. Times are in microseconds before now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ResumeLeg {
    /// The UE.
    pub ue: Id,
    /// The call.
    pub call: Id,
    /// Its kind.
    pub kind: Kind,
    /// When anything last happened on it.
    pub idle_us: u64,
    /// During a conversation: its last packet.
    pub silent_us: Option<u64>,
    /// During a burst: the start of that.
    pub burst_us: Option<u64>,
    /// Whether the UE hears it. False by default.
    pub heard: Option<bool>,
}

/// Names a call to end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct EndCall {
    /// The call.
    pub call: Id,
}

/// Asks for a call on a group, before anyone asks for its floor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct StartCall {
    /// The group.
    pub call: Id,
    /// The user who asks, whom the events name.
    pub initiator: Option<Id>,
}

/// Asks for a call between two UEs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct StartPrivateCall {
    /// An id for it, which no group has. It is free again when the call ends.
    pub call: Id,
    /// The calling UE.
    pub caller: Id,
    /// The called UE.
    pub callee: Id,
    /// `local` by default, or `none` for both to talk at will.
    pub floor_control: Option<FloorControl>,
    /// `normal` by default, or `emergency`.
    pub kind: Option<Kind>,
    /// The silence that ends it. The node's setting by default.
    #[schema(value_type = Option<u32>, minimum = 1)]
    pub hang_ms: Option<Millis>,
    /// Among calls of one rank, higher wins. 0 by default.
    pub priority: Option<u8>,
    /// Ticks per second of its codec's RTP clock. 16000 by default.
    #[schema(value_type = Option<u32>, minimum = 1000, maximum = 192000)]
    pub clock_rate: Option<Bounded<1000, 192_000>>,
    /// The pool that its bearers are counted in.
    pub pool: Option<Id>,
}

/// Asks for a call of one burst from a UE to the members of groups, or to users.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct StartBroadcast {
    /// An id for it, which no group has. It is free again when the call ends.
    pub call: Id,
    /// The UE that will talk.
    pub ue: Id,
    /// The groups to reach, with their subordinates.
    pub groups: Option<Box<[Id]>>,
    /// The users to reach.
    pub users: Option<Box<[Id]>>,
    /// Among calls of one rank, higher wins. 0 by default.
    pub priority: Option<u8>,
    /// Ticks per second of its codec's RTP clock. 16000 by default.
    #[schema(value_type = Option<u32>, minimum = 1000, maximum = 192000)]
    pub clock_rate: Option<Bounded<1000, 192_000>>,
    /// The pool that its bearers are counted in.
    pub pool: Option<Id>,
}

/// Names a waiting request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct CancelRequest {
    /// The call.
    pub call: Id,
    /// The UE whose floor request it is. Without one, the request for the call itself.
    pub ue: Option<Id>,
}
