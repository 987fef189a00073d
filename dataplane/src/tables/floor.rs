//! The settings of floor control.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::requests::Policy;
use crate::types::{CallId, WorkerId, WorkerSet};
use crate::wire::srtcp::SrtcpKey;

/// The settings of a floor that the node controls. Timers and counters are numbered as in TS
/// 24.380.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FloorRules {
    /// T1: the silence after which a talker loses the floor.
    pub silence: Duration,
    /// T2: the longest time for which one participant may talk.
    pub max_talk: Duration,
    /// T3: how long a talker may go on after a revoke.
    pub grace: Duration,
    /// T7, T8 and T20: the time between repeats of Idle, Revoke and Granted.
    pub repeat: Duration,
    /// C7: how many times Idle is sent.
    pub idle_sends: u8,
    /// C20: how many times Granted is sent to a participant whose request was queued.
    pub grant_sends: u8,
    /// The lowest floor priority that pre-empts a talker of lower priority.
    pub preempt_from: u16,
    /// The policy of the queue of floor requests.
    pub queue: Policy,
    /// The most participants that talk at once, up to [`Self::MAX_TALKERS`].
    pub max_talkers: u8,
    /// What a pre-emptive request does to the only talker.
    pub overriding: Override,
    /// Whether every request takes the floor at once.
    pub cut_in: bool,
    /// Whether one party is listened to for as long as the call lasts. T1 and T2 do not run.
    pub ambient: bool,
}

/// What happens to a talker when a request pre-empts it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "api", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Override {
    /// It loses the floor.
    #[default]
    Revoke,
    /// It talks on, and the other talks at the same time.
    Dual,
}

impl FloorRules {
    /// The highest limit on talkers.
    pub const MAX_TALKERS: u8 = 16;
}

impl Default for FloorRules {
    fn default() -> Self {
        Self {
            silence: Duration::from_secs(4),
            max_talk: Duration::from_secs(30),
            grace: Duration::from_secs(3),
            repeat: Duration::from_secs(1),
            idle_sends: 10,
            grant_sends: 3,
            preempt_from: 1,
            queue: Policy { size: 8, ..Policy::default() },
            max_talkers: 1,
            overriding: Override::Revoke,
            cut_in: false,
            ambient: false,
        }
    }
}

/// What floor control needs to know of a UE.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct UeFloorProfile {
    /// The MCPTT ID that others are told when it talks.
    pub identity: Bytes,
    /// The value from which the SSRCs of its floor messages are derived.
    pub key: FloorKey,
    /// Whether it gets only urgent media while it talks.
    pub half_duplex: bool,
    /// Whether its calls are announced to it with Connect and Disconnect.
    pub pre_established: bool,
    /// The header SSRC that it expects on its pre-established session.
    pub session_ssrc: Option<u32>,
    /// The numbers of the audio and floor `m=` lines in that session's SDP, if not 1 and 2.
    pub media_lines: Option<[u8; 2]>,
    /// The key that protects its floor messages.
    pub hop_key: Option<SrtcpKey>,
}

/// Derives the SSRC that a UE puts in the header of its floor messages for each call. The SSRCs
/// differ between the calls of one UE, and between the UEs of one call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FloorKey(u32);

impl FloorKey {
    /// The key of the UE with this number, which no other UE of its calls may have.
    pub fn new(index: usize) -> Self {
        // Multiplying by an odd number keeps distinct indexes distinct, and spreads them far from
        // the small values that call ids have.
        Self((index as u32).wrapping_add(1).wrapping_mul(0x9e37_79b1))
    }

    /// The SSRC for a call.
    pub fn ssrc(self, call: CallId) -> u32 {
        self.0 ^ usize::from(call) as u32
    }
}

/// Which workers follow a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Routing {
    /// The worker that owns the call. It has the shared leg and the floor.
    pub home: WorkerId,
    /// Every worker that follows the call.
    pub followers: WorkerSet,
    /// Whether a floor request may start the call.
    pub gate: IdleFloorPolicy,
    /// Whether any member has its own leg. If so, the shared leg does not carry all of the call.
    pub has_own_legs: bool,
}

/// What happens to a request for an idle floor that the node controls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IdleFloorPolicy {
    /// The request is granted.
    Open,
    /// The request is denied, because no other member could hear it. A request from another node is
    /// still granted if that node reports further members.
    Alone,
    /// If the call is not running, the request waits for the control shim to admit the call.
    Ask,
}

/// The control shim's decision on whether a call may run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// The call may run. It starts now if it was not running.
    Granted,
    /// The call must wait. If its media arrives anyway, nobody hears it.
    Queued,
    /// The call is refused for lack of bearers. Nobody hears its media.
    NoResources,
    /// The call is refused for lack of members, or its request was cancelled. Nobody hears its
    /// media.
    Refused,
}
