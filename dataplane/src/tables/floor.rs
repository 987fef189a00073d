//! The settings of floor control.

use std::time::Duration;

use bytes::Bytes;

use crate::requests::Policy;
use crate::types::{CallId, WorkerId, WorkerSet};
use crate::wire::srtcp::SrtcpKey;

/// How a floor that the node hosts behaves. The timers have their numbers from TS 24.380.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FloorRules {
    /// T1: the silence after which a talker loses the floor.
    pub silence: Duration,
    /// T2: the longest that one may talk.
    pub max_talk: Duration,
    /// T3: how long a talker may go on after a revoke.
    pub grace: Duration,
    /// T7, T8 and T20: the time between repeats of Idle, Revoke and Granted.
    pub repeat: Duration,
    /// C7: how often Idle is sent in all.
    pub idle_sends: u8,
    /// C20: how often Granted is sent in all to one who was queued.
    pub grant_sends: u8,
    /// The lowest floor priority that pre-empts a talker of lower priority.
    pub preempt_from: u16,
    /// The queue of requests.
    pub queue: Policy,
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
        }
    }
}

/// What floor control needs to know of a UE.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct UeFloorProfile {
    /// The MCPTT ID that others are told when it talks.
    pub identity: Bytes,
    /// What its floor SSRCs are made from.
    pub key: FloorKey,
    /// Whether it gets only urgent media while it talks.
    pub half_duplex: bool,
    /// Whether its calls are announced to it with Connect and Disconnect.
    pub pre_established: bool,
    /// Protects its floor control.
    pub hop_key: Option<SrtcpKey>,
}

/// Gives each of a UE's calls the header SSRC that the UE sends with. No two calls of one UE get
/// the same, nor two UEs of one call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FloorKey(u32);

impl FloorKey {
    /// The key of the UE with this number, which no other UE of its calls may have.
    pub fn new(index: usize) -> Self {
        // Multiplying by an odd number loses nothing, and moves the values far from small ones.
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
    /// The one that has its shared leg and its floor.
    pub home: WorkerId,
    /// All of them.
    pub followers: WorkerSet,
    /// Whether a floor request may start the call.
    pub gate: Gate,
    /// Whether any member has a leg of its own, so that the shared leg is not all of the call.
    pub has_own_legs: bool,
}

/// What a floor request meets on a group that the node hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    /// It is granted.
    Open,
    /// It is denied, for there is nobody to hear it, unless its own node knows better.
    Alone,
    /// If no call is running, it waits for the control shim's word.
    Ask,
}

/// The control shim's word on whether a call may run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// It runs, from now if it did not yet.
    Granted,
    /// Not yet. If it runs all the same, nobody hears it.
    Queued,
    /// No, for want of bearers. Likewise.
    NoResources,
    /// No, for want of members, or because the request was cancelled. Likewise.
    Refused,
}
