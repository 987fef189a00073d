//! The events that a node publishes.

use std::collections::VecDeque;

use serde::Serialize;
use talkburst_dataplane::engine::Rule;
use talkburst_dataplane::monitor::EndCause;
use talkburst_dataplane::tables::{Channel, Kind};
use utoipa::ToSchema;

use super::command::{Id, RequestState, Shortfall};

/// One event, as `/v1/events` streams it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
#[schema(as = Notice)]
pub struct ApiEvent {
    /// The time of the event: in Unix milliseconds on a live node, and in milliseconds from the
    /// start in a simulation.
    pub at_ms: u64,
    /// The type of the event, with its fields.
    #[serde(flatten)]
    pub happening: EventKind,
}

/// The type of an event, with the fields of that type.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema, strum::IntoStaticStr)]
#[serde(tag = "event", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the variants say what their fields are")]
#[schema(as = Happening)]
pub enum EventKind {
    /// One of a UE's stream slots switched between calls. `from` or `to` is `null` for an empty
    /// slot.
    Switch { ue: Id, from: Option<Id>, to: Option<Id>, rule: Rule },
    /// The end of a call or conversation released a UE's lock.
    LockReleased { ue: Id, call: Id },
    /// A call began.
    CallStarted { call: Id, kind: Kind, initiator: Option<Id> },
    /// A running call changed its kind.
    KindChanged { call: Id, kind: Kind, initiator: Option<Id> },
    /// A conversation began on a call.
    CallActive { call: Id },
    /// A call's conversation ended. The call goes on until its hang time is over.
    CallInactive { call: Id },
    /// A call is over.
    CallEnded { call: Id, cause: EndCause },
    /// A request for a call, or for its late entrants' bearers, was answered.
    Request { call: Id, state: RequestState, lacks: Option<Shortfall> },
    /// A call lost its bearers to another.
    Preempted { call: Id, by: Id },
    /// A UE's number of bearers from a pool changed to `bearers`. `used` is the pool's total in
    /// use.
    Bearers { pool: Id, ue: Id, bearers: u32, used: u32 },
    /// A UE may talk.
    FloorGranted { call: Id, ue: Id },
    /// A UE's request waits at this position.
    FloorQueued { call: Id, ue: Id, position: u8 },
    /// A UE's request was denied, for the cause with this number in TS 24.380.
    FloorDenied { call: Id, ue: Id, cause: u16 },
    /// A UE was told to stop talking, for the cause with this number in TS 24.380.
    FloorRevoked { call: Id, ue: Id, cause: u16 },
    /// A UE no longer holds the floor.
    FloorReleased { call: Id, ue: Id },
    /// A UE refused a call on its pre-established session, or never answered.
    Declined { call: Id, ue: Id },
    /// The node learned a new address for a UE behind a NAT. The UE's `learned` field shows it.
    AddressLearned { ue: Id, channel: Channel },
    /// This many events were lost, because they came faster than they were read.
    Missed { count: u64 },
}

/// A UE's last few switches, oldest first.
#[derive(Debug, Default)]
pub struct History(VecDeque<PastSwitch>);

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct PastSwitch {
    pub at_ms: u64,
    pub from: Option<Id>,
    pub to: Option<Id>,
    pub rule: Rule,
}

impl History {
    const LENGTH: usize = 8;

    pub fn push(&mut self, switch: PastSwitch) {
        if self.0.len() == Self::LENGTH {
            self.0.pop_front();
        }
        self.0.push_back(switch);
    }

    pub fn to_vec(&self) -> Vec<PastSwitch> {
        self.0.iter().cloned().collect()
    }
}
