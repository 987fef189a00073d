//! What a UE's worker knows of the UE's part in floor control.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::policer::Policer;
use super::{GrantState, SrtcpContext, TAIL};
use crate::Time;
use crate::tables::{PayloadTypes, UeFloorProfile};
use crate::types::{CallId, FloorRights};
use crate::wire::floor::{Message, MessageType};

/// If the message that ends a grant is lost, the grant lapses after this much silence. It is the
/// largest value that T1 can have.
const LAPSE: Duration = Duration::from_secs(6);

/// A UE's floor control state, across all its calls.
#[derive(Debug, Default)]
pub struct UeFloorState {
    pub profile: UeFloorProfile,
    pub selected: Option<CallId>,
    pub srtcp: Option<Box<SrtcpContext>>,
    pub policer: Policer,
    /// Its state in each call that has floor control, and in each that it may talk on without a
    /// floor.
    pub call_floors: Vec<CallFloorState>,
    /// The payload types of the calls in which it has negotiated any.
    pub payload_types: Vec<(CallId, PayloadTypes)>,
    /// The UE's grants, oldest first. There can be two, because a queued request may be granted
    /// while the UE still talks on another call.
    pub grants: [Option<UeGrant>; 2],
    /// The earliest time for the next Revoke to this UE for talking without the floor.
    pub next_revoke: Time,
    /// When Connect and Disconnect are next repeated.
    pub session_repeat: Option<Time>,
}

/// A UE's floor control state in one call.
#[derive(Clone, Copy, Debug)]
pub struct CallFloorState {
    pub call: CallId,
    pub rights: FloorRights,
    /// Whether the floor may know of this UE, and so has to be told when it leaves.
    pub has_asked: bool,
    /// Whether it has asked for the floor, and has had neither grant nor refusal.
    pub waits: bool,
    pub session: Session,
    /// Whether the latest announcement of the floor was a Taken.
    pub is_taken: bool,
    /// The SSRC that this Taken named in place of the talker's.
    pub named_ssrc: Option<u32>,
    /// How many announcements this UE alone has been sent again. A client ignores one whose
    /// sequence number is not new, so its numbers run this far ahead of the floor's.
    pub sequence_offset: u16,
}

impl CallFloorState {
    pub fn new(call: CallId, rights: FloorRights) -> Self {
        Self {
            call,
            rights,
            has_asked: false,
            waits: false,
            session: Session::Free,
            is_taken: false,
            named_ssrc: None,
            sequence_offset: 0,
        }
    }

    /// Whether, on a pre-established session, only one of this call and its like can be connected.
    pub fn takes_turns(&self) -> bool {
        !self.rights.on_demand && self.rights.ssrc.is_none()
    }
}

/// A Floor Granted that the UE has received.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct UeGrant {
    pub call: CallId,
    pub audio_ssrc: Option<u32>,
    /// The time of the grant or of its latest packet. Once the grant is over, the time of its end.
    pub at: Time,
    pub over: bool,
    #[serde(default)]
    pub state: GrantState,
    /// Whether the UE is being listened to. Such a grant does not lapse, and yields to the user's own.
    #[serde(default)]
    pub is_ambient: bool,
    /// Whether the UE has talked under it.
    #[serde(default)]
    pub is_used: bool,
}

impl UeFloorState {
    pub fn call_floor(&self, call: CallId) -> Option<&CallFloorState> {
        self.call_floors.iter().find(|call_floor| call_floor.call == call)
    }

    pub fn call_floor_mut(&mut self, call: CallId) -> Option<&mut CallFloorState> {
        self.call_floors.iter_mut().find(|call_floor| call_floor.call == call)
    }

    /// The SSRC that the UE puts in the header of a call's messages.
    pub fn uplink_ssrc(&self, own: &CallFloorState) -> u32 {
        own.rights.uplink_ssrc.unwrap_or(self.profile.key.ssrc(own.call))
    }

    /// Of the calls that take turns on its pre-established session, the one that has it.
    pub fn session_call(&self) -> Option<&CallFloorState> {
        self.call_floors.iter().find(|own| own.takes_turns() && own.session != Session::Free)
    }

    /// The call whose floor it holds.
    pub fn talks_on(&self) -> Option<CallId> {
        let held = self.grants.iter().flatten().filter(|grant| !grant.over);
        held.min_by_key(|grant| grant.is_ambient).map(|grant| grant.call)
    }

    /// Of some calls, the one that a message of this type must be about, judging by the UE's pending
    /// exchanges.
    pub fn pending_call<'a>(
        &self,
        kind: MessageType,
        mut calls: impl Iterator<Item = &'a CallFloorState> + Clone,
    ) -> Option<&'a CallFloorState> {
        let waiting = calls.clone().find(|own| own.waits);
        match kind {
            MessageType::Release | MessageType::Ack => {
                calls.find(|own| self.talks_on() == Some(own.call)).or(waiting)
            }
            MessageType::QueuePositionRequest => waiting,
            MessageType::Acknowledge => calls.find(|own| {
                matches!(own.session, Session::Connecting(_) | Session::Disconnecting(_))
            }),
            _ => None,
        }
    }

    pub fn set_waiting(&mut self, call: CallId, waits: bool) {
        if let Some(call_floor) = self.call_floor_mut(call) {
            (call_floor.waits, call_floor.has_asked) = (waits, call_floor.has_asked || waits);
        }
    }

    /// Notes a grant. False if it only repeats one.
    pub fn grant(
        &mut self,
        call: CallId,
        granted: Message<'_>,
        is_ambient: bool,
        now: Time,
    ) -> bool {
        let (audio_ssrc, state) = (granted.audio_ssrc(), GrantState::new(granted));
        let grant =
            UeGrant { call, audio_ssrc, at: now, over: false, state, is_ambient, is_used: false };
        if let Some(held) = self.grant_on(call) {
            *held = grant;
            return false;
        }
        let others = self.grants.into_iter().flatten().filter(|other| other.call != call);
        self.grants = [others.min_by_key(|other| other.over), Some(grant)];
        true
    }

    /// Notes the end of a grant. False if it had none.
    pub fn end_grant(&mut self, call: CallId, now: Time) -> bool {
        self.grant_on(call).map(|grant| (grant.at, grant.over) = (now, true)).is_some()
    }

    /// Its current grant in a call.
    pub fn grant_on(&mut self, call: CallId) -> Option<&mut UeGrant> {
        self.grants.iter_mut().flatten().find(|grant| grant.call == call && !grant.over)
    }

    /// The call that a voice packet from the UE belongs to. That is the grant with the packet's
    /// SSRC, or else the oldest current grant, or else one that has only just ended.
    #[inline]
    pub fn voice_call(
        &self,
        ssrc: u32,
        now: Time,
        may_be: impl Fn(CallId) -> bool,
    ) -> Option<CallId> {
        let usable = self.grants.iter().flatten().filter(|own| !own.over || now < own.at + TAIL);
        let usable = usable.filter(|own| may_be(own.call));
        // A handset with one SSRC for everything must still get through when its user talks.
        let is_users_own = usable.clone().any(|own| !own.is_ambient && !own.over && !own.is_used);
        let usable = usable.filter(|own| !(own.is_ambient && is_users_own));
        usable
            .min_by_key(|own| (own.audio_ssrc != Some(ssrc), own.over, own.is_ambient))
            .map(|own| own.call)
    }

    /// Notes that the UE has talked under its grant in a call, if it has one.
    #[inline]
    pub fn note_voice(&mut self, call: CallId, ssrc: u32, now: Time) {
        if let Some(grant) = self.grant_on(call) {
            (grant.at, grant.audio_ssrc, grant.is_used) = (now, Some(ssrc), true);
        }
    }

    /// When the grant that has been silent the longest lapses.
    pub fn next_lapse(&self) -> Option<(Time, CallId)> {
        self.grants
            .iter()
            .flatten()
            .filter(|grant| !grant.over && !grant.is_ambient)
            .map(|grant| (grant.at + LAPSE, grant.call))
            .min()
    }
}

/// The state of one call on a pre-established session. The numbers count the messages sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Session {
    Free,
    Connecting(u8),
    Connected,
    Disconnecting(u8),
}

impl Session {
    pub fn is_open(self) -> bool {
        matches!(self, Self::Connecting(_) | Self::Connected)
    }
}
