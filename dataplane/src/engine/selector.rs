//! Gives a UE's places to calls.
//!
//! Between any two packets, no talking call could take a place that it does not have. So when a
//! burst starts, that call alone needs weighing ([`Engine::offer`]). Any other change weighs all
//! the calls of the UEs concerned ([`Engine::decide`]).

use std::cmp::Reverse;

use super::Engine;
use super::egress::Hearer;
use super::ids::{LegId, PlaceId};
use super::rules::Contender;
use super::state::{Member, Membership, Occupancy, Seat, Strength, Ue};
use crate::monitor::{Event, Switch};
use crate::types::{Phase, Rule, UeId};

/// A talking call's right to one of a UE's places.
#[derive(Clone, Copy)]
struct Claim {
    leg: LegId,
    member: Member,
    strength: Strength,
    place: PlaceId,
    rule: Rule,
}

/// The place that a new call would get.
pub(super) enum Opening {
    Free(PlaceId),
    Weakest(PlaceId, Seat),
}

impl Engine {
    /// Offers a burst that starts now to each member of its leg.
    pub(super) fn offer(&mut self, leg: LegId) {
        let contender = self.contender(leg);
        for position in 0..self.legs[leg].members.len() {
            let member = self.legs[leg].members[position];
            if let Some(claim) = self.claim(leg, contender, member, Rule::FirstHeard) {
                self.grant(claim);
            }
        }
    }

    /// Has a UE's selection taken again before the next packet.
    pub(super) fn reconsider(&mut self, ue: UeId) {
        if !std::mem::replace(&mut self.ues[ue].undecided, true) {
            self.undecided.push(ue);
        }
    }

    /// Takes a UE's selection again.
    pub(super) fn decide(&mut self, id: UeId) {
        // The batch that left the UE undecided may have gone on to remove it.
        let Some(ue) = self.ues.get_mut(id) else { return };
        ue.undecided = false;
        let places = ue.places.len();

        for index in 0..places {
            self.review(self.ues[id].places[index]);
        }
        while let Some(claim) = self.best_claim(id) {
            self.grant(claim);
        }
        for index in 0..places {
            self.report_vacancy(self.ues[id].places[index]);
        }
    }

    /// Gives a leg back a place that it had on another engine, if one is free.
    pub(super) fn reseat(&mut self, membership @ Membership { leg, .. }: Membership) {
        let member = self.member(membership);
        let claim = self.claim(leg, self.contender(leg), member, Rule::Conversation);
        claim
            .filter(|claim| self.places[claim.place].seat().is_none())
            .into_iter()
            .for_each(|claim| self.grant(claim));
    }

    /// Gives a leg the very place that it had on another engine. That is no switch.
    pub(super) fn seat(
        &mut self,
        membership @ Membership { leg, .. }: Membership,
        place: PlaceId,
        rule: Rule,
    ) {
        let member = self.member(membership);
        let strength = self.contender(leg).strength(&self.ues[member.ue]);
        self.occupy(Claim { leg, member, strength, place, rule });
    }

    /// Takes a place from its call. The UE must be reconsidered, or the place given away.
    #[inline(always)]
    pub(super) fn vacate(&mut self, id: PlaceId, rule: Rule) {
        let Some(seat) = self.places[id].seat() else { return };
        let leg = &mut self.legs[seat.leg];
        let hearer = leg.hearers.swap_remove(seat.position as usize);
        leg.rewriting_hearers -= u32::from(hearer.rewrites());
        if let Some(moved) = leg.hearers.get(seat.position as usize)
            && let Occupancy::Taken(moved) = &mut self.places[moved.place].occupancy
        {
            moved.position = seat.position;
        }
        self.places[id].occupancy = Occupancy::Vacated(leg.call, rule);
    }

    /// Reports a place that was vacated and has found no successor.
    pub(super) fn report_vacancy(&mut self, id: PlaceId) {
        let place = &mut self.places[id];
        if let Occupancy::Vacated(call, rule) = place.occupancy {
            place.occupancy = Occupancy::Free;
            let switch = Switch { from: Some(call), to: None, rule };
            self.reporter.report(self.now, Event::Switch(place.ue, switch));
        }
    }

    /// The place in which a UE hears a leg.
    #[inline(always)]
    pub(super) fn seat_of(&self, ue: &Ue, leg: LegId) -> Option<(PlaceId, Seat)> {
        ue.places.iter().find_map(|&place| {
            self.places[place].seat().filter(|seat| seat.leg == leg).map(|seat| (place, seat))
        })
    }

    pub(super) fn member(&self, membership: Membership) -> Member {
        self.legs[membership.leg].members[membership.position as usize]
    }

    #[inline]
    pub(super) fn contender(&self, leg: LegId) -> Contender {
        let call = self.legs[leg].call;
        Contender::new(call, &self.calls[call])
    }

    /// A free place of the simultaneous session, or else that of the weakest call.
    #[inline(always)]
    pub(super) fn opening(&self, ue: &Ue) -> Opening {
        let place = match *ue.session_places() {
            [only] => only,
            _ => self.weakest_place(ue),
        };
        self.places[place].seat().map_or(Opening::Free(place), |seat| Opening::Weakest(place, seat))
    }

    /// Among calls of equal strength a pausing one is weaker, and then the later burst is.
    fn weakest_place(&self, ue: &Ue) -> PlaceId {
        let weight = |seat: Seat| {
            let leg = &self.legs[seat.leg];
            (
                self.contender(seat.leg).strength(ue),
                leg.phase == Phase::Talking,
                Reverse(leg.burst_began),
            )
        };
        let places = ue.session_places().iter().copied();
        places.min_by_key(|&place| self.places[place].seat().map(weight)).expect("a UE has a place")
    }

    /// What a talking leg may take from a member. A free place goes by the rule `if_free`.
    #[inline(always)]
    fn claim(
        &self,
        leg: LegId,
        contender: Contender,
        member: Member,
        if_free: Rule,
    ) -> Option<Claim> {
        let ue = &self.ues[member.ue];
        let strength = contender.strength(ue);
        let (place, rule) = match member.bearer {
            Some(place) => (place, Rule::SeparateBearer),
            None => match self.opening(ue) {
                Opening::Free(place) => (place, if_free),
                Opening::Weakest(place, seat) => {
                    (place, strength.displaces(seat.strength, contender.may_preempt)?)
                }
            },
        };
        // A UE keeps a place for the call that it talks on, but its own burst takes none.
        let eligible = contender.barred(ue, member, &self.calls).is_none()
            && self.legs[leg].own_talker != Some(member.ue);
        (eligible && self.seat_of(ue, leg).is_none()).then_some(Claim {
            leg,
            member,
            strength,
            place,
            rule,
        })
    }

    /// Of the talking calls that could take a place: the strongest, then the first to begin.
    fn best_claim(&self, ue: UeId) -> Option<Claim> {
        let memberships = self.ues[ue].memberships.iter();
        memberships
            .filter(|membership| self.legs[membership.leg].phase == Phase::Talking)
            .filter_map(|&talking| {
                self.claim(
                    talking.leg,
                    self.contender(talking.leg),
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
    }

    /// Returns how the place stood just before.
    #[inline(always)]
    fn occupy(&mut self, Claim { leg: leg_id, member, strength, place, rule }: Claim) -> Occupancy {
        self.vacate(place, rule);
        let hearer = Hearer::new(place, strength.rank, &self.ues[member.ue], member);
        let leg = &mut self.legs[leg_id];
        let seat = Seat { leg: leg_id, position: leg.hearers.len() as u32, strength, rule };
        leg.hearers.push(hearer);
        if hearer.rewrites() {
            leg.rewriting_hearers += 1;
            self.egress.splice(place);
        }

        std::mem::replace(&mut self.places[place].occupancy, Occupancy::Taken(seat))
    }

    /// Evicts a call that is no longer eligible, or brings its hearer up to date.
    fn review(&mut self, id: PlaceId) {
        let place = self.places[id];
        let Some(seat) = place.seat() else { return };
        let ue = &self.ues[place.ue];
        let membership = ue.memberships.iter().find(|membership| membership.leg == seat.leg);
        let member = self.member(*membership.expect("only members hear a leg"));
        let contender = self.contender(seat.leg);
        if let Some(rule) = contender.barred(ue, member, &self.calls) {
            return self.vacate(id, rule);
        }
        let strength @ Strength { rank, .. } = contender.strength(ue);
        self.places[id].occupancy = Occupancy::Taken(Seat { strength, ..seat });
        let hearer = Hearer::new(id, rank, ue, member);
        let leg = &mut self.legs[seat.leg];
        let before = std::mem::replace(&mut leg.hearers[seat.position as usize], hearer);
        leg.rewriting_hearers += u32::from(hearer.rewrites());
        leg.rewriting_hearers -= u32::from(before.rewrites());
    }
}
