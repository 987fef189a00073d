//! Reports the state of UEs, calls and plain relays, for the API and for other workers.

use super::Engine;
use super::selector::CandidateSlot;
use super::state::floor::{Named, Party, announcement};
use super::state::{Membership, Ue, Via};
use crate::Time;
use crate::monitor::call_state::{CallState, FloorParticipant, Traffic};
use crate::types::{CallId, Channel, Phase, Rank, Rule, UeId};
use crate::wire::Endpoint;

/// A UE's choices, and the selection that results from them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UeState {
    /// Its primary call.
    pub primary: Option<CallId>,
    /// The call it is locked to.
    pub lock: Option<CallId>,
    /// Its selected group.
    pub selected: Option<CallId>,
    /// The call whose floor it holds.
    pub talks_on: Option<CallId>,
    /// The media and floor addresses that were learned from its packets.
    pub learned: [Option<Endpoint>; 2],
    /// Each of its calls, in the order of affiliation.
    pub calls: Vec<CallSelection>,
}

/// One end of a plain relay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct EndState {
    /// The RTP and RTCP addresses that were learned from its packets.
    pub learned: [Option<Endpoint>; 2],
    /// What it has sent that is not RTCP.
    pub rtp: Traffic,
    /// Its RTCP.
    pub rtcp: Traffic,
    /// When it last sent anything, or was last put.
    pub last_seen: Time,
}

/// Whether a UE hears one of its calls, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallSelection {
    /// The call.
    pub call: CallId,
    /// Whether it has one of the UE's stream slots.
    pub heard: bool,
    /// The rule that decides.
    pub rule: Rule,
    /// The call that it loses to.
    pub yields_to: Option<CallId>,
    /// Its rank for this UE.
    pub rank: Rank,
    /// Whether a burst is under way.
    pub talking: bool,
    /// Whether the UE has put it on hold.
    pub held: bool,
    /// The RTP of the leg that the UE has the call on.
    pub traffic: Traffic,
    /// The media and floor addresses that were learned, if the UE has its own for this call.
    pub learned: [Option<Endpoint>; 2],
}

impl Engine {
    /// The state of a UE, if the engine has it.
    pub fn ue_state(&self, id: UeId) -> Option<UeState> {
        let ue = self.ues.get(id)?;
        let calls =
            ue.memberships.iter().map(|&membership| self.call_selection(ue, membership)).collect();
        let (selected, talks_on) = ue
            .floor_state
            .as_ref()
            .map_or((None, None), |floor_state| (floor_state.selected, floor_state.talks_on()));
        let learned = learned(ue, Via::Session);
        Some(UeState { primary: ue.primary, lock: ue.lock, selected, talks_on, learned, calls })
    }

    /// The state of a call, if the engine has its group.
    pub fn call_state(&self, id: CallId) -> Option<CallState> {
        let call = self.calls.get(id)?;
        let shared = &self.legs[call.shared_leg()];
        let floors = call.legs.iter().filter_map(|&leg| self.legs[leg].floor.as_deref());
        let (talkers, queues): (Vec<_>, Vec<_>) = floors.map(|floor| floor.parties()).unzip();
        let name = |(party, identity): Named| match party {
            Party { node: None, worker, ue } => FloorParticipant::Ue(worker, ue),
            _ => FloorParticipant::Named(identity.to_vec()),
        };
        let mut talkers = Vec::from_iter(talkers.into_iter().flatten().map(name));
        if talkers.is_empty() && call.profile.is_guest {
            let named =
                announcement::talkers(&call.announcement).filter(|own| !own.identity.is_empty());
            talkers.extend(named.map(|own| FloorParticipant::Named(own.identity.to_vec())));
        }
        Some(CallState {
            activity: call.activity(),
            suspended: call.suspended,
            talker: talkers.first().cloned(),
            talkers,
            queue: queues.into_iter().flatten().map(name).collect(),
            traffic: shared.traffic,
            announcement: call.announcement.clone(),
            kind: call.kind(),
            last_activity: call.last_activity,
            talking: call.talking_legs > 0,
            hearers: call.legs.iter().map(|&leg| self.legs[leg].receivers.len()).sum(),
            kind_override: call.kind_override,
            declarers: call.declarers.clone(),
            shared_leg: (shared.phase, shared.burst_began, shared.last_packet),
        })
    }

    fn call_selection(&self, ue: &Ue, membership: Membership) -> CallSelection {
        let member = self.member(membership);
        let candidate = self.candidate(membership.leg);
        let call = candidate.call;
        let talking = self.legs[membership.leg].phase == Phase::Talking;
        let leg = &self.legs[membership.leg];
        let has_other_talker = leg.shared_floor.is_some_and(|own| own.next.is_some());
        let strength = candidate.strength(ue);
        let assignment = self.assignment_of(ue, membership.leg);

        let (rule, yields_to) = match (assignment, candidate.barred(ue, member, &self.calls)) {
            _ if talking && leg.own_talker == Some(member.ue) && !has_other_talker => {
                (Rule::OwnBurst, None)
            }
            (Some((_, assignment)), _) if talking || member.bearer.is_some() => {
                (assignment.rule, None)
            }
            (Some(_), _) => (Rule::Conversation, None),
            (None, Some(Rule::LockedOut)) => (Rule::LockedOut, ue.lock),
            (None, Some(rule)) => (rule, None),
            (None, None) => match self.candidate_slot(ue) {
                CandidateSlot::Weakest(_, assignment) if talking => {
                    let winner = self.candidate(assignment.leg);
                    let rule = assignment.strength.displaces(strength, winner.may_preempt);
                    (rule.unwrap_or(Rule::Conversation), Some(winner.call))
                }
                _ => (Rule::Silent, None),
            },
        };
        let (heard, held) = (assignment.is_some(), member.held);
        let traffic = self.legs[membership.leg].traffic;
        let via = Some(ue.via_for(call)).filter(|&via| via != Via::Session);
        let (rank, learned) = (strength.rank, via.map(|via| learned(ue, via)).unwrap_or_default());
        CallSelection { call, heard, rule, yields_to, rank, talking, held, traffic, learned }
    }
}

fn learned(ue: &Ue, via: Via) -> [Option<Endpoint>; 2] {
    let latches = ue.addressing.as_deref().map(|addressing| &addressing[via].latches);
    [Channel::Media, Channel::Floor].map(|channel| latches?.learned(channel))
}
