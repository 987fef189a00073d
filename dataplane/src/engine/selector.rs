//! Assigns a UE's stream slots to calls.
//!
//! The invariant is that, between packets, no talking call could win a slot that it does not have.
//! So when a burst starts, only that call has to be considered ([`Engine::select_for_members`]). After any other
//! change, all the calls of the affected UEs are considered ([`Engine::decide`]).

use std::cmp::Reverse;

use super::Engine;
use super::egress::Receiver;
use super::ids::{LegId, SlotId};
use super::rules::CandidateCall;
use super::state::{Member, Membership, Occupancy, SlotAssignment, Strength, Ue};
use crate::monitor::{Event, Switch};
use crate::types::{Phase, Rule, UeId};

/// A talking call's right to one of a UE's slots.
#[derive(Clone, Copy)]
struct Claim {
    leg: LegId,
    member: Member,
    strength: Strength,
    slot: SlotId,
    rule: Rule,
}

/// The slot that a new call would get.
pub(super) enum CandidateSlot {
    Free(SlotId),
    Weakest(SlotId, SlotAssignment),
}

impl Engine {
    /// Offers a burst that starts now to each member of its leg.
    pub(super) fn select_for_members(&mut self, leg: LegId) {
        let candidate = self.candidate(leg);
        for position in 0..self.legs[leg].members.len() {
            let member = self.legs[leg].members[position];
            if let Some(claim) = self.claim(leg, candidate, member, Rule::FirstHeard) {
                self.grant(claim);
            }
        }
    }

    /// Schedules a UE's selection to run again before the next packet.
    pub(super) fn reconsider(&mut self, ue: UeId) {
        if !std::mem::replace(&mut self.ues[ue].undecided, true) {
            self.undecided.push(ue);
        }
    }

    /// Runs a UE's selection again.
    pub(super) fn decide(&mut self, id: UeId) {
        // The batch that left the UE undecided may have gone on to remove it.
        let Some(ue) = self.ues.get_mut(id) else { return };
        (ue.undecided, ue.follows_switches) = (false, ue.must_follow_switches());
        let slots = ue.slots.len();

        for index in 0..slots {
            self.review(self.ues[id].slots[index]);
        }
        while let Some(claim) = self.best_claim(id) {
            self.grant(claim);
        }
        for index in 0..slots {
            self.report_vacancy(self.ues[id].slots[index]);
        }
        if self.ues[id].follows_switches {
            self.follow_session(id);
        }
    }

    /// Gives a leg a slot if one is free, because the UE heard the leg in another engine.
    pub(super) fn reassign(&mut self, membership @ Membership { leg, .. }: Membership) {
        let member = self.member(membership);
        let claim = self.claim(leg, self.candidate(leg), member, Rule::Conversation);
        claim
            .filter(|claim| self.slots[claim.slot].assignment().is_none())
            .into_iter()
            .for_each(|claim| self.grant(claim));
    }

    /// Gives a leg the same slot that it had in another engine. No switch is reported.
    pub(super) fn restore_assignment(
        &mut self,
        membership @ Membership { leg, .. }: Membership,
        slot: SlotId,
        rule: Rule,
    ) {
        let member = self.member(membership);
        let strength = self.candidate(leg).strength(&self.ues[member.ue]);
        self.occupy(Claim { leg, member, strength, slot, rule });
        self.point_slot(slot);
    }

    /// Takes a slot from its call. The caller must then reconsider the UE, or reassign the slot.
    #[inline(always)]
    pub(super) fn vacate(&mut self, id: SlotId, rule: Rule) {
        let Some(assignment) = self.slots[id].assignment() else { return };
        let leg = &mut self.legs[assignment.leg];
        self.flows.note_change(leg.flow);
        let receiver = leg.receivers.swap_remove(assignment.position as usize);
        leg.rewriting_receivers -= u32::from(receiver.rewrites());
        if let Some(moved) = leg.receivers.get(assignment.position as usize)
            && let Occupancy::Taken(moved) = &mut self.slots[moved.slot].occupancy
        {
            moved.position = assignment.position;
        }
        self.slots[id].occupancy = Occupancy::Vacated(leg.call, rule);
    }

    /// Reports a slot that was vacated and that no other call has taken.
    pub(super) fn report_vacancy(&mut self, id: SlotId) {
        let slot = &mut self.slots[id];
        if let Occupancy::Vacated(call, rule) = slot.occupancy {
            slot.occupancy = Occupancy::Free;
            let switch = Switch { from: Some(call), to: None, rule };
            self.reporter.report(self.now, Event::Switch(slot.ue, switch));
        }
    }

    /// The slot in which a UE hears a leg.
    #[inline(always)]
    pub(super) fn assignment_of(&self, ue: &Ue, leg: LegId) -> Option<(SlotId, SlotAssignment)> {
        ue.slots.iter().find_map(|&slot| {
            self.slots[slot]
                .assignment()
                .filter(|assignment| assignment.leg == leg)
                .map(|assignment| (slot, assignment))
        })
    }

    pub(super) fn member(&self, membership: Membership) -> Member {
        self.legs[membership.leg].members[membership.position as usize]
    }

    #[inline]
    pub(super) fn candidate(&self, leg: LegId) -> CandidateCall {
        let call = self.legs[leg].call;
        CandidateCall::new(call, &self.calls[call])
    }

    /// A free slot of the simultaneous session, or else the slot of the weakest call.
    #[inline(always)]
    pub(super) fn candidate_slot(&self, ue: &Ue) -> CandidateSlot {
        let slot = match *ue.session_slots() {
            [only] => only,
            _ => self.weakest_slot(ue),
        };
        self.slots[slot].assignment().map_or(CandidateSlot::Free(slot), |assignment| {
            CandidateSlot::Weakest(slot, assignment)
        })
    }

    /// Among calls of equal strength, a pausing call is weaker than a talking one. After that, the
    /// call whose burst began later is weaker.
    fn weakest_slot(&self, ue: &Ue) -> SlotId {
        let weight = |assignment: SlotAssignment| {
            let leg = &self.legs[assignment.leg];
            (
                self.candidate(assignment.leg).strength(ue),
                leg.phase == Phase::Talking,
                Reverse(leg.burst_began),
            )
        };
        let slots = ue.session_slots().iter().copied();
        slots
            .min_by_key(|&slot| self.slots[slot].assignment().map(weight))
            .expect("a UE has a place")
    }

    /// The slot that a talking leg may take at one member, if any. A free slot is taken under the
    /// rule `if_free`.
    #[inline(always)]
    fn claim(
        &self,
        leg: LegId,
        candidate: CandidateCall,
        member: Member,
        if_free: Rule,
    ) -> Option<Claim> {
        let ue = &self.ues[member.ue];
        let strength = candidate.strength(ue);
        let (slot, rule) = match member.bearer {
            Some(slot) => (slot, Rule::SeparateBearer),
            None => match self.candidate_slot(ue) {
                CandidateSlot::Free(slot) => (slot, if_free),
                CandidateSlot::Weakest(slot, assignment) => {
                    (slot, strength.displaces(assignment.strength, candidate.may_preempt)?)
                }
            },
        };
        // A UE keeps the slot that it has for the call that it talks on, but its own burst never
        // claims one.
        let eligible = candidate.barred(ue, member, &self.calls).is_none()
            && self.legs[leg].own_talker != Some(member.ue);
        (eligible && self.assignment_of(ue, leg).is_none()).then_some(Claim {
            leg,
            member,
            strength,
            slot,
            rule,
        })
    }

    /// The best claim among the talking calls: the strongest, and then the one that began first.
    fn best_claim(&self, ue: UeId) -> Option<Claim> {
        let memberships = self.ues[ue].memberships.iter();
        memberships
            .filter(|membership| self.legs[membership.leg].phase == Phase::Talking)
            .filter_map(|&talking| {
                self.claim(
                    talking.leg,
                    self.candidate(talking.leg),
                    self.member(talking),
                    Rule::BestTalking,
                )
            })
            .max_by_key(|claim| (claim.strength, Reverse(self.legs[claim.leg].burst_began)))
    }

    #[inline(always)]
    fn grant(&mut self, claim: Claim) {
        let from = match self.occupy(claim) {
            Occupancy::Vacated(call, _) => Some(call),
            Occupancy::Free | Occupancy::Taken(_) => None,
        };
        let switch = Switch { from, to: Some(self.legs[claim.leg].call), rule: claim.rule };
        self.reporter.report(self.now, Event::Switch(claim.member.ue, switch));
        if self.ues[claim.member.ue].follows_switches {
            self.follow_switch(claim.member.ue, claim.slot, claim.leg);
        }
    }

    #[cold]
    fn follow_switch(&mut self, ue: UeId, slot: SlotId, leg: LegId) {
        // The last call's audio must not arrive on this call's port.
        if self.point_slot(slot) {
            self.egress.drop_queued(slot);
        }
        self.correct_taken(ue, slot, leg);
        self.follow_session(ue);
    }

    /// Puts a claim into effect, and returns the slot's occupancy from just before.
    #[inline(always)]
    fn occupy(&mut self, Claim { leg: leg_id, member, strength, slot, rule }: Claim) -> Occupancy {
        self.vacate(slot, rule);
        let receiver = Receiver::new(slot, strength.rank, &self.ues[member.ue], member);
        let leg = &mut self.legs[leg_id];
        let assignment =
            SlotAssignment { leg: leg_id, position: leg.receivers.len() as u32, strength, rule };
        leg.receivers.push(receiver);
        self.flows.note_change(leg.flow);
        if receiver.rewrites() {
            leg.rewriting_receivers += 1;
            self.egress.splice(slot);
        }

        std::mem::replace(&mut self.slots[slot].occupancy, Occupancy::Taken(assignment))
    }

    /// Evicts a call that is no longer eligible, or brings its receiver up to date.
    fn review(&mut self, id: SlotId) {
        let slot = self.slots[id];
        let Some(assignment) = slot.assignment() else { return };
        let ue = &self.ues[slot.ue];
        let membership = ue.memberships.iter().find(|membership| membership.leg == assignment.leg);
        let member = self.member(*membership.expect("only members hear a leg"));
        let candidate = self.candidate(assignment.leg);
        if let Some(rule) = candidate.barred(ue, member, &self.calls) {
            return self.vacate(id, rule);
        }
        let strength @ Strength { rank, .. } = candidate.strength(ue);
        self.slots[id].occupancy = Occupancy::Taken(SlotAssignment { strength, ..assignment });
        let receiver = Receiver::new(id, rank, ue, member);
        let leg = &mut self.legs[assignment.leg];
        self.flows.note_change(leg.flow);
        let before = std::mem::replace(&mut leg.receivers[assignment.position as usize], receiver);
        leg.rewriting_receivers += u32::from(receiver.rewrites());
        leg.rewriting_receivers -= u32::from(before.rewrites());
    }
}
