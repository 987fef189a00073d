//! The rows of the engine's tables.
//!
//! A [`Call`] has [`Leg`]s, on which its media arrives. A [`Ue`] is a [`Member`] of one leg of each
//! of its calls, and has [`StreamSlot`]s. A leg that holds a slot lists it as a [`Receiver`].

use smallvec::{SmallVec, smallvec};

use super::floor::{Floor, UeFloorState};
use super::mapping::Mapping;
use super::reports::Reports;
use super::{Latches, SharedFloor, Talker, Trunking, UeAddressing, Via};
use crate::Time;
use crate::engine::egress::{Delivery, PayloadType, Receiver};
use crate::engine::ids::{FlowId, LegId, SlotId};
use crate::monitor::call_state::Traffic;
use crate::tables::{CallProfile, HeaderMode, PayloadTypes, Routing, RxFilter, UeProfile};
use crate::types::{Activity, CallId, Channel, Declarers, Kind, Phase, Rank, Rule, SocketId, UeId};
use crate::wire::{Endpoint, TrafficClass};

/// A group and the call on it, as far as this worker sees them.
#[derive(Debug)]
pub struct Call {
    pub profile: CallProfile,
    /// A kind that a command has set, which lasts until the call ends.
    pub kind_override: Option<Kind>,
    pub declarers: Declarers,
    /// The last packet or change of kind of a running call. `None` while no call runs.
    pub last_activity: Option<Time>,
    /// When its last call ended.
    pub ended: Option<Time>,
    /// The shared leg, then the legs of single UEs.
    pub legs: SmallVec<[LegId; 4]>,
    pub talking_legs: u32,
    /// The legs with a conversation.
    pub active_legs: u32,
    /// Whether the shim has withheld admission, so that nobody hears the running call.
    pub suspended: bool,
    /// What this worker last reported of the running call.
    pub reported: Option<(Kind, Activity)>,
    /// `None` is treated as a call that no other worker follows.
    pub routing: Option<Routing>,
    /// The latest Taken or Idle on the shared leg, for those who join late.
    pub announcement: Vec<u8>,
}

impl Call {
    pub fn new(profile: CallProfile, shared: LegId) -> Self {
        Self {
            profile,
            kind_override: None,
            declarers: Declarers::default(),
            last_activity: None,
            ended: None,
            legs: smallvec![shared],
            talking_legs: 0,
            active_legs: 0,
            suspended: false,
            reported: None,
            routing: None,
            announcement: Vec::new(),
        }
    }

    pub fn activity(&self) -> Activity {
        if self.active_legs > 0 { Activity::Active } else { Activity::Inactive }
    }

    pub fn kind(&self) -> Kind {
        self.kind_override.unwrap_or(self.profile.kind)
    }

    #[inline]
    pub fn voice_class(&self) -> TrafficClass {
        if self.kind().is_urgent() { TrafficClass::UrgentVoice } else { TrafficClass::Voice }
    }

    pub fn is_running(&self) -> bool {
        self.last_activity.is_some()
    }

    pub fn shared_leg(&self) -> LegId {
        self.legs[0]
    }
}

/// One stream of a call's media, with the UEs that it serves.
#[derive(Debug)]
pub struct Leg {
    pub call: CallId,
    /// `None` for a shared leg that another worker receives and passes on.
    pub rx_filter: Option<RxFilter>,
    /// Present if the server may move to any host.
    pub latches: Option<Box<Latches>>,
    pub phase: Phase,
    pub burst_began: Time,
    pub last_packet: Time,
    pub talker: Talker,
    /// The UE that is talking, if it is on this worker.
    pub own_talker: Option<UeId>,
    /// Present on the worker that receives the leg, if the call has floor control.
    pub floor: Option<Box<Floor>>,
    pub shared_floor: Option<SharedFloor>,
    /// The latest Taken or Idle on a UE's own leg. It has room only if the UE may need it again.
    pub announcement: Vec<u8>,
    pub members: Vec<Member>,
    /// Its capacity covers every member, so that selection never allocates.
    pub receivers: Vec<Receiver>,
    /// How many of the receivers get a rewritten stream.
    pub rewriting_receivers: u32,
    /// The payload type under which the codec arrives here, if not the group's.
    pub payload_type: Option<u8>,
    /// The payload types that are negotiated here, if not the group's.
    pub payload_types: Option<Box<PayloadTypes>>,
    /// The header SSRC that the server expects on floor messages.
    pub floor_ssrc: Option<u32>,
    pub traffic: Traffic,
    pub reports: Reports,
    pub mapping: Option<Box<Mapping>>,
    pub trunking: Option<Box<Trunking>>,
    pub flow: Option<FlowId>,
}

impl Leg {
    pub fn new(call: CallId) -> Self {
        Self {
            call,
            rx_filter: None,
            latches: None,
            phase: Phase::Silent,
            burst_began: Time::ZERO,
            last_packet: Time::ZERO,
            talker: Talker::default(),
            own_talker: None,
            floor: None,
            shared_floor: None,
            announcement: Vec::new(),
            members: Vec::new(),
            receivers: Vec::new(),
            rewriting_receivers: 0,
            payload_type: None,
            payload_types: None,
            floor_ssrc: None,
            traffic: Traffic::default(),
            reports: Reports::default(),
            mapping: None,
            trunking: None,
            flow: None,
        }
    }

    /// Whether a burst is under way, or has only just ended.
    #[inline]
    pub fn is_in_burst(&self) -> bool {
        matches!(self.phase, Phase::Talking | Phase::Trailing(_))
    }
}

/// An affiliation, seen from its leg.
#[derive(Clone, Copy, Debug)]
pub struct Member {
    pub ue: UeId,
    /// The slot on the call's own bearer, if it has one.
    pub bearer: Option<SlotId>,
    pub held: bool,
    /// Why it is left out of the running call, if it is.
    pub excluded: Option<Rule>,
    pub payload_type: Option<PayloadType>,
    pub multicast: bool,
}

impl Member {
    pub fn new(ue: UeId) -> Self {
        Self { ue, bearer: None, held: false, excluded: None, payload_type: None, multicast: false }
    }
}

/// An affiliation, seen from its UE.
#[derive(Clone, Copy, Debug)]
pub struct Membership {
    pub leg: LegId,
    /// Its index in the leg's members.
    pub position: u32,
}

impl Receiver {
    #[inline]
    pub fn new(slot: SlotId, rank: Rank, ue: &Ue, member: Member) -> Self {
        let delivery = match ue.profile.header {
            HeaderMode::Rewrite => Delivery::Rewrite,
            HeaderMode::Passthrough if member.multicast => Delivery::Multicast,
            HeaderMode::Passthrough => Delivery::Passthrough,
        };
        Self { slot, delivery, rank, payload_type: member.payload_type }
    }
}

/// A UE, with its choices, its stream slots and its affiliations.
#[derive(Debug)]
pub struct Ue {
    pub profile: UeProfile,
    pub primary: Option<CallId>,
    pub lock: Option<CallId>,
    /// Whether it is in the engine's list of undecided UEs.
    pub undecided: bool,
    /// The result of [`Self::must_follow_switches`], so that a burst's start reads only this row.
    pub follows_switches: bool,
    /// The slots of the simultaneous session, then those of separate bearers.
    pub slots: SmallVec<[SlotId; 4]>,
    pub memberships: Vec<Membership>,
    pub floor_state: Option<Box<UeFloorState>>,
    pub addressing: Option<Box<UeAddressing>>,
    /// The call that it talks on, if it is half-duplex.
    pub half_duplex_on: Option<CallId>,
}

impl Ue {
    /// The address that a call uses.
    #[inline]
    pub fn via_for(&self, call: CallId) -> Via {
        self.addressing.as_ref().map_or(Via::Session, |own| own.via_for(call))
    }

    /// Whether a datagram from one of its addresses can be about a call.
    #[inline]
    pub fn carries(&self, via: Via, call: CallId) -> bool {
        self.addressing.as_ref().is_none_or(|own| own.carries(via, call))
    }

    /// The socket to send from, and the address that was learned or else signalled.
    pub fn destination(&self, via: Via, channel: Channel) -> Option<(SocketId, Endpoint)> {
        match &self.addressing {
            Some(addressing) => addressing.destination(via, channel),
            None => {
                let to = self.profile.rx_filter().accepts(channel).known()?;
                Some((SocketId::new(self.profile.port, channel), to))
            }
        }
    }

    /// The audio address that its calls share.
    pub fn media(&self) -> Option<Endpoint> {
        self.destination(Via::Session, Channel::Media).map(|(_, to)| to)
    }

    /// Whether a switch takes more than a change of receivers.
    pub fn must_follow_switches(&self) -> bool {
        let has_several_ssrcs = self.profile.header == HeaderMode::Rewrite && self.slots.len() > 1;
        let floor_state = self.floor_state.as_ref();
        floor_state.is_some_and(|own| own.profile.pre_established || has_several_ssrcs)
            || self.addressing.as_ref().is_some_and(|own| !own.calls.is_empty())
    }

    #[inline]
    pub fn session_slots(&self) -> &[SlotId] {
        &self.slots[..usize::from(self.profile.max_streams)]
    }
}

/// Room for one stream at a UE.
#[derive(Clone, Copy, Debug)]
pub struct StreamSlot {
    pub ue: UeId,
    pub occupancy: Occupancy,
}

/// Whether a stream slot carries a call.
#[derive(Clone, Copy, Debug)]
pub enum Occupancy {
    Free,
    /// Just freed. The UE's next selection reports the call that left, together with any successor.
    Vacated(CallId, Rule),
    Taken(SlotAssignment),
}

/// The assignment of a stream slot to a leg.
#[derive(Clone, Copy, Debug)]
pub struct SlotAssignment {
    pub leg: LegId,
    /// The slot's index in the leg's receivers.
    pub position: u32,
    pub strength: Strength,
    /// The rule by which the leg got the slot.
    pub rule: Rule,
}

impl StreamSlot {
    #[inline]
    pub fn assignment(&self) -> Option<SlotAssignment> {
        match self.occupancy {
            Occupancy::Taken(assignment) => Some(assignment),
            Occupancy::Free | Occupancy::Vacated(..) => None,
        }
    }
}

/// The strength of a call's claim to a slot. Fields are compared in the order of declaration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Strength {
    pub rank: Rank,
    pub priority: u8,
}
