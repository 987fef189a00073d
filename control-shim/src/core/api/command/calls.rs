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
    /// The call's new kind.
    pub kind: Kind,
    /// The user who asked for the change. Events report it as `initiator`.
    pub initiator: Option<Id>,
    /// If the call is more urgent than this kind, the command leaves it unchanged.
    pub up_to: Option<Kind>,
}

/// The priority of a private call or a broadcast.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SetPriority {
    /// The call.
    pub call: Id,
    /// Its new priority. Among calls of one rank, the higher wins.
    pub priority: u8,
    /// Whether it displaces a call of the same rank and a lower priority. Unchanged by default.
    pub preempt: Option<bool>,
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
    /// The floor priority that the UE asks for.
    pub priority: Option<u8>,
    /// Whether the server on the UE's own leg has already granted the floor. False by default.
    pub granted: Option<bool>,
    /// The audio SSRC that the UE was told in SDP. In a hosted group, the grant then names it, and
    /// the request pre-empts only if the UE has declared an emergency or imminent peril.
    pub audio_ssrc: Option<u32>,
}

/// The state of a running call on a UE's own leg, as a capture records it. Times are in
/// microseconds before now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ResumeLeg {
    /// The UE.
    pub ue: Id,
    /// The call.
    pub call: Id,
    /// The call's kind.
    pub kind: Kind,
    /// The time since the call's last activity.
    pub idle_us: u64,
    /// The time since the last packet, if a conversation is in progress.
    pub silent_us: Option<u64>,
    /// The time since the burst began, if one is in progress.
    pub burst_us: Option<u64>,
    /// Whether the UE hears the call. False by default.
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
    /// An id for the call, which no group may have. The id is free again when the call ends.
    pub call: Id,
    /// The calling UE.
    pub caller: Id,
    /// The called UE.
    pub callee: Id,
    /// `local` by default, or `none` for both to talk at will.
    pub floor_control: Option<FloorControl>,
    /// `normal` by default, or `emergency`.
    pub kind: Option<Kind>,
    /// The length of silence that ends the call. The node's setting by default.
    #[schema(value_type = Option<u32>, minimum = 1)]
    pub hang_ms: Option<Millis>,
    /// The call's priority. Among calls of one rank, the higher wins. 0 by default.
    pub priority: Option<u8>,
    /// The codec's RTP clock rate, in hertz. 16000 by default.
    #[schema(value_type = Option<u32>, minimum = 1000, maximum = 192000)]
    pub clock_rate: Option<Bounded<1000, 192_000>>,
    /// The pool that the call's bearers are counted in.
    pub pool: Option<Id>,
    /// Makes the call one of ambient listening, in which one party has the floor throughout.
    pub ambient: Option<Ambient>,
}

/// Who is listened to in a call of ambient listening.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Ambient {
    /// The caller listens to the callee.
    Remote,
    /// The callee listens to the caller.
    Local,
}

impl StartPrivateCall {
    /// The UE that is listened to and the one that listens, if the call is one of ambient listening.
    pub(crate) fn ambient_parties(&self) -> Option<[&Id; 2]> {
        Some(match self.ambient? {
            Ambient::Remote => [&self.callee, &self.caller],
            Ambient::Local => [&self.caller, &self.callee],
        })
    }
}

/// Asks for a call of one burst from a UE to the members of groups, or to users.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct StartBroadcast {
    /// An id for the call, which no group may have. The id is free again when the call ends.
    pub call: Id,
    /// The UE that will talk.
    pub ue: Id,
    /// The groups to reach, with their subordinates.
    pub groups: Option<Box<[Id]>>,
    /// The users to reach.
    pub users: Option<Box<[Id]>>,
    /// The call's priority. Among calls of one rank, the higher wins. 0 by default.
    pub priority: Option<u8>,
    /// The codec's RTP clock rate, in hertz. 16000 by default.
    #[schema(value_type = Option<u32>, minimum = 1000, maximum = 192000)]
    pub clock_rate: Option<Bounded<1000, 192_000>>,
    /// The pool that the call's bearers are counted in.
    pub pool: Option<Id>,
}

/// Names a waiting request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct CancelRequest {
    /// The call.
    pub call: Id,
    /// The UE whose floor request is cancelled. If it is left out, the request for the call itself
    /// is cancelled.
    pub ue: Option<Id>,
}
