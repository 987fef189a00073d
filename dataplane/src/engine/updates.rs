//! Applies the control shim's updates. This is where the engine allocates.

use std::hint::black_box;

use smallvec::SmallVec;

use super::Engine;
use super::egress::PayloadType;
use super::ids::{LegId, SlotId};
use super::selector::CandidateSlot;
use super::state::floor::{Party, SrtcpContext};
use super::state::{
    Call, Leg, Member, Membership, Occupancy, Route, StreamSlot, Timer, Ue, UeAddressing, Via,
};
use crate::monitor::call_state::CallState;
use crate::tables::{
    Admission, Affiliation, CallProfile, HeaderMode, PayloadTypes, RxFilter, SourceCheck,
    UeProfile, Update,
};
use crate::types::{CallId, EndCause, FloorMode, Kind, Phase, Rule, UeId};
use crate::wire::Endpoint;
use crate::wire::floor::MessageBuilder;

const LOOK_AHEAD: usize = 64;

impl Engine {
    /// Applies a batch as one step. Selection runs once, on the state at the end of the batch.
    ///
    /// # Panics
    ///
    /// If an update names a UE, call or affiliation that the engine does not have.
    pub fn apply(&mut self, batch: &[Update]) {
        for few in batch.chunks(LOOK_AHEAD) {
            self.prefetch(few);
            few.iter().for_each(|update| self.update(update));
        }
        self.settle();
        self.tap_applied();
    }

    /// Reads the rows that the next affiliations will need. In large tables each read is a cache
    /// miss, and reading them together lets the processor overlap the misses.
    fn prefetch(&self, updates: &[Update]) {
        let calls = updates.iter().filter_map(|update| match *update {
            Update::Affiliate(_, call, _) => self.calls.get(call),
            _ => None,
        });
        calls.clone().for_each(|call| _ = black_box((call.profile.floor, call.legs.len())));
        let legs = calls.map(|call| &self.legs[call.shared_leg()]);
        legs.clone().for_each(|leg| {
            _ = black_box((leg.members.len(), leg.receivers.capacity(), leg.phase, leg.call))
        });
        legs.for_each(|leg| _ = black_box(leg.members.last().map(|member| member.ue)));
    }

    fn update(&mut self, update: &Update) {
        match *update {
            Update::PutUe(ue, profile) => self.put_ue(ue, profile),
            Update::PutTerminal(ue, ref profile) => {
                let floor_state = self.floor_state(ue);
                floor_state.profile = profile.clone();
                SrtcpContext::set_key(&mut floor_state.srtcp, profile.hop_key.as_ref());
                self.note_talking(ue);
            }
            Update::RemoveUe(ue) => self.remove_ue(ue),
            Update::PutCall(call, ref profile) => self.put_call(call, profile),
            Update::RemoveCall(call) => {
                self.end_call(call, EndCause::Command);
                self.forget_call(call);
            }
            Update::LeaveCall(call) => self.forget_call(call),
            Update::AdoptCall(call, ref state) => self.adopt_call(call, state),
            Update::Listen(call, rx_filter) => {
                self.set_rx_filter(self.calls[call].shared_leg(), rx_filter);
                self.configure_multicast(call);
                if rx_filter.is_none() {
                    self.set_trunks(call, None);
                }
            }
            Update::Trunks(call, ref trunks) => {
                self.note_leg_change(self.calls[call].shared_leg());
                self.set_trunks(call, Some(trunks))
            }
            Update::Route(call, routing) => {
                self.calls[call].routing = Some(routing);
                self.note_leg_change(self.calls[call].shared_leg());
                self.configure_floor(self.calls[call].shared_leg());
            }
            Update::Affiliate(ue, call, affiliation) => self.affiliate(ue, call, affiliation),
            Update::AffiliateAll(ref list) => self.affiliate_all(list),
            Update::Deaffiliate(ue, call) => self.deaffiliate(ue, call),
            Update::SetPrimary(ue, call) => {
                self.ues[ue].primary = call;
                self.reconsider(ue);
            }
            Update::SetLock(ue, call) => {
                self.ues[ue].lock = call;
                self.reconsider(ue);
            }
            Update::SetHold(ue, call, held) => self.set_hold(ue, call, held),
            Update::Select(ue, call) => self.floor_state(ue).selected = call,
            Update::SetBearerless(ue, call, bearerless) => {
                self.exclude(
                    ue,
                    call,
                    (bearerless && self.calls[call].is_running()).then_some(Rule::NotAdmitted),
                );
            }
            Update::Admit(call, admission) => self.admit(call, admission),
            Update::CancelRequest(call, worker, ue) => {
                self.cancel_request(call, Party { node: None, worker, ue })
            }
            Update::RequestFloor(ue, call, priority) => {
                self.request_floor(ue, call, priority, None)
            }
            Update::RequestFloorInSdp(ue, call, priority, ssrc) => {
                self.request_floor(ue, call, priority, Some(ssrc))
            }
            Update::SetPayloadTypes(ue, call, ref types) => self.set_payload_types(ue, call, types),
            Update::AskFloorStatus(ue, call) => self.ask_floor_status(ue, call),
            Update::AssumeGrant(ue, call, ssrc) => self.assume_grant(ue, call, ssrc),
            Update::DropPrimary(ue, call) => {
                self.ues[ue].primary.take_if(|chosen| *chosen == call);
                self.reconsider(ue);
            }
            Update::DropLock(ue, call) => {
                self.ues[ue].lock.take_if(|chosen| *chosen == call);
                self.reconsider(ue);
            }
            Update::ResumeLeg(ue, call, ref leg_snapshot) => {
                self.resume_leg(ue, call, **leg_snapshot)
            }
            Update::Recall(ue, ref learned) => self.restore_addresses(ue, Via::Session, **learned),
            Update::RecallCall(ue, call, ref learned) => {
                if self.ues[ue].via_for(call) != Via::Session {
                    self.restore_addresses(ue, Via::Call(call), **learned)
                }
            }
            Update::SetCallAddress(ue, call, ref address) => {
                self.set_call_address(ue, call, address.as_deref())
            }
            Update::RecallRelay(relay, ref learned) => {
                self.restore_relay_addresses(relay, **learned)
            }
            Update::Tap(ref tap) => {
                self.flows.note_change_to_all();
                self.tap.clone_from(tap)
            }
            Update::PutRelay(relay, ref ends) => self.put_relay(relay, **ends),
            Update::RemoveRelay(relay) => self.remove_relay(relay),
            Update::SetKind(call, kind) => {
                self.note_command(call);
                self.command_kind(call, kind)
            }
            Update::SetKindUpTo(call, kind, ceiling) => {
                let present = self.calls[call].kind();
                self.command_kind(call, if present > ceiling { present } else { kind })
            }
            Update::EndCall(call, cause) => {
                self.note_command(call);
                self.end_call(call, cause)
            }
            Update::Declare(call, ref identity, kind) => {
                self.calls[call].declarers.declare(identity, kind);
                self.follow_declarations(call);
            }
        }
    }

    fn command_kind(&mut self, call: CallId, kind: Kind) {
        let is_change = !self.calls[call].is_running() || self.calls[call].kind() != kind;
        self.set_kind(call, kind);
        if is_change {
            self.announce_floor(call);
        }
    }

    pub(super) fn set_hold(&mut self, ue: UeId, call: CallId, held: bool) {
        self.affiliation_mut(ue, call).held = held;
        self.reconsider(ue);
    }

    fn set_payload_types(&mut self, ue: UeId, call: CallId, types: &Option<Box<PayloadTypes>>) {
        if let Some(leg) = self.leg_to_server(ue, call) {
            self.legs[leg].payload_types.clone_from(types);
            self.note_leg_change(leg);
        }
        if let Some(floor_state) = &mut self.ues[ue].floor_state {
            floor_state.payload_types.retain(|&(own, _)| own != call);
            floor_state.payload_types.extend(types.as_deref().map(|&types| (call, types)));
        }
    }

    /// Leaves a member out of the running call, or lets it back in.
    pub(super) fn exclude(&mut self, ue: UeId, call: CallId, rule: Option<Rule>) {
        self.affiliation_mut(ue, call).excluded = rule;
        self.reconsider(ue);
    }

    fn admit(&mut self, id: CallId, admission: Admission) {
        let call = &mut self.calls[id];
        let suspended = call.is_running() && admission != Admission::Granted;
        if std::mem::replace(&mut call.suspended, suspended) != suspended {
            self.each_member(id, Self::reconsider);
        }
        match admission {
            _ if self.calls[id].is_running() => {}
            Admission::Granted => self.note_activity(id),
            Admission::Queued => {}
            Admission::NoResources | Admission::Refused => {
                self.calls[id].declarers.limit_to(Kind::Normal)
            }
        }
        self.admit_requests(id, admission);
    }

    fn put_ue(&mut self, id: UeId, profile: UeProfile) {
        let ue = self.ues.entry(id).get_or_insert_with(|| {
            let mut slotless = profile;
            slotless.max_streams = 0;
            let (slots, memberships) = (SmallVec::new(), Vec::new());
            Ue {
                profile: slotless,
                primary: None,
                lock: None,
                undecided: false,
                follows_switches: false,
                slots,
                memberships,
                floor_state: None,
                addressing: None,
                half_duplex_on: None,
            }
        });
        self.routes.set(ue.profile.rx_filter(), None);
        self.routes.set(profile.rx_filter(), Some(Route::Ue(id)));
        self.undecided.reserve(self.ues.span().saturating_sub(self.undecided.len()));

        while self.ues[id].profile.max_streams > profile.max_streams {
            let (CandidateSlot::Free(slot) | CandidateSlot::Weakest(slot, _)) =
                self.candidate_slot(&self.ues[id]);
            self.remove_slot(slot, Rule::Reconfigured);
            self.ues[id].profile.max_streams -= 1;
        }
        for index in self.ues[id].profile.max_streams..profile.max_streams {
            let slot = self.new_slot(id);
            self.ues[id].slots.insert(index.into(), slot);
        }
        let ue = &mut self.ues[id];
        ue.profile = profile;
        let is_plain = profile.source_check == SourceCheck::Symmetric;
        let has_call_addresses = ue.addressing.as_ref().is_some_and(|own| !own.calls.is_empty());
        if profile.nat.is_some() || profile.rtcp_port.is_some() || !is_plain || has_call_addresses {
            let rx_filter = profile.rx_filter();
            let addressing =
                ue.addressing.get_or_insert_with(|| UeAddressing::new(rx_filter).into());
            addressing.session.rx_filter = rx_filter;
            addressing.session.latches.set_signalled(rx_filter, self.now);
        } else {
            ue.addressing = None;
        }
        let media = ue.media().unwrap_or(profile.media);
        for (index, &slot) in ue.slots.iter().enumerate() {
            let in_session = index < usize::from(profile.max_streams);
            let to = if in_session { media } else { self.egress.destination(slot) };
            self.egress.set_destination(slot, id, &profile, to);
        }
        if has_call_addresses {
            self.point_slots(id);
        }
        self.reconsider(id);
    }

    fn remove_ue(&mut self, id: UeId) {
        while let Some(membership) = self.ues[id].memberships.last() {
            self.deaffiliate(id, self.legs[membership.leg].call);
        }
        while let Some(&slot) = self.ues[id].slots.last() {
            self.remove_slot(slot, Rule::Deaffiliated);
        }
        self.routes.set(self.ues[id].profile.rx_filter(), None);
        if self.ues[id].floor_state.is_some() {
            self.deadlines.set(Timer::Ue(id), None);
        }
        self.ues.remove(id);
    }

    fn put_call(&mut self, id: CallId, profile: &CallProfile) {
        match self.calls.get_mut(id) {
            Some(call) if call.profile == *profile => return,
            Some(call) => call.profile = profile.clone(),
            None => {
                *self.calls.entry(id) = Some(Call::new(profile.clone(), self.new_leg(id)));
                self.deadlines.admit(Timer::Call(id));
            }
        }
        for index in 0..self.calls[id].legs.len() {
            self.note_leg_change(self.calls[id].legs[index]);
            self.configure_floor(self.calls[id].legs[index]);
        }
        self.follow_floor_rules(id);
        self.configure_multicast(id);
        self.arm_call(id);
        self.report_running(id);
        if self.calls[id].is_running() {
            self.note_status(id, None);
        }
        self.each_member(id, Self::reconsider);
    }

    fn forget_call(&mut self, id: CallId) {
        let mut members = Vec::new();
        self.each_member(id, |_, ue| members.push(ue));
        for ue in members.into_iter().rev() {
            self.deaffiliate(ue, id);
        }
        self.set_trunks(id, None);
        self.remove_leg(self.calls[id].shared_leg());
        self.deadlines.set(Timer::Call(id), None);
        self.report_ended(id, EndCause::Command);
        self.calls.remove(id);
    }

    fn adopt_call(&mut self, id: CallId, state: &CallState) {
        let call = &mut self.calls[id];
        (call.kind_override, call.last_activity, call.suspended) =
            (state.kind_override, state.last_activity, state.suspended);
        call.announcement.extend(&state.announcement);
        call.declarers.clone_from(&state.declarers);
        let (shared, phase);
        shared = call.shared_leg();
        (phase, self.legs[shared].burst_began, self.legs[shared].last_packet) = state.shared_leg;
        self.set_phase(shared, phase);
        self.follow_talkers(shared);
        self.arm_call(id);
    }

    fn affiliate(&mut self, ue: UeId, call: CallId, affiliation: Affiliation) {
        let shared = self.calls[call].shared_leg();
        let own_leg =
            affiliation.leg.is_some() || self.calls[call].profile.floor == FloorMode::Open;
        let mut member = Member::new(ue);
        let mut membership = self.membership(ue, call);
        if let Some(old) = membership.take_if(|old| (old.leg != shared) != own_leg) {
            member = Member { bearer: None, ..self.member(old) };
            self.leave(old, Rule::Reconfigured);
        }
        let membership = membership.unwrap_or_else(|| {
            let mut leg = shared;
            if own_leg {
                leg = self.new_leg(call);
                self.calls[call].legs.push(leg);
            }
            self.join(leg, member)
        });
        if own_leg {
            self.set_rx_filter(membership.leg, affiliation.leg);
            self.legs[membership.leg].payload_type = affiliation.leg_payload_type;
            self.legs[membership.leg].floor_ssrc = affiliation.leg_floor_ssrc;
        }
        let member = self.member_mut(membership);
        member.payload_type = affiliation.payload_type.map(PayloadType::new);
        member.multicast = affiliation.multicast;
        self.set_bearer(membership, affiliation.bearer);
        self.set_floor_rights(ue, call, affiliation.floor);
        let own = &self.ues[ue];
        let is_told_one_talker =
            own.profile.header == HeaderMode::Rewrite && affiliation.floor.is_some();
        if own_leg && (own.must_follow_switches() || is_told_one_talker) {
            let announcement = &mut self.legs[membership.leg].announcement;
            announcement.reserve_exact(MessageBuilder::MAX_LEN - announcement.len());
        }
        self.reconsider(ue);
    }

    fn deaffiliate(&mut self, id: UeId, call: CallId) {
        let membership = self.membership(id, call).expect("the UE is affiliated");
        self.set_payload_types(id, call, &None);
        self.leave(membership, Rule::Deaffiliated);
        self.set_call_address(id, call, None);
        let ue = &mut self.ues[id];
        let selected = ue.floor_state.as_mut().map(|floor_state| &mut floor_state.selected);
        for choice in [&mut ue.primary, &mut ue.lock].into_iter().chain(selected) {
            choice.take_if(|chosen| *chosen == call);
        }
        self.reconsider(id);
    }

    fn join(&mut self, id: LegId, member: Member) -> Membership {
        // A tap on this UE now follows the leg, whether or not the UE hears it.
        self.flows.note_change(self.legs[id].flow.filter(|_| self.tap.is_some()));
        let leg = &mut self.legs[id];
        let membership = Membership { leg: id, position: leg.members.len() as u32 };
        leg.members.push(member);
        leg.receivers.reserve(leg.members.len() - leg.receivers.len());
        let memberships = &mut self.ues[member.ue].memberships;
        // Doubling the capacity would leave a third of it unused, for each of a million UEs.
        if memberships.len() == memberships.capacity() {
            memberships.reserve_exact(5.max(memberships.len() / 4));
        }
        memberships.push(membership);
        membership
    }

    fn leave(&mut self, membership @ Membership { leg, position }: Membership, rule: Rule) {
        let member = self.member(membership);
        self.set_floor_rights(member.ue, self.legs[leg].call, None);
        if let Some((slot, _)) = self.assignment_of(&self.ues[member.ue], leg) {
            self.vacate(slot, rule);
        }
        if let Some(slot) = member.bearer {
            self.remove_slot(slot, rule);
        }
        self.ues[member.ue].memberships.retain(|other| other.leg != leg);
        let members = &mut self.legs[leg].members;
        members.swap_remove(position as usize);
        if let Some(moved) = members.get(position as usize) {
            let mut memberships = self.ues[moved.ue].memberships.iter_mut();
            let moved = memberships.find(|other| other.leg == leg);
            moved.expect("a member knows its leg").position = position;
        }
        if leg != self.calls[self.legs[leg].call].shared_leg() {
            self.remove_leg(leg);
        }
    }

    fn set_bearer(&mut self, membership: Membership, bearer: Option<Endpoint>) {
        let member = self.member(membership);
        let slot = match (member.bearer, bearer) {
            (Some(slot), None) => {
                self.remove_slot(slot, Rule::Reconfigured);
                None
            }
            (None, Some(_)) => {
                if let Some((slot, _)) = self.assignment_of(&self.ues[member.ue], membership.leg) {
                    self.vacate(slot, Rule::Reconfigured);
                }
                let slot = self.new_slot(member.ue);
                self.ues[member.ue].slots.push(slot);
                Some(slot)
            }
            (unchanged, _) => unchanged,
        };
        self.member_mut(membership).bearer = slot;
        if let Some((slot, to)) = slot.zip(bearer) {
            let ue = &self.ues[member.ue];
            let learned = ue.media().filter(|_| to == ue.profile.media);
            self.egress.set_destination(slot, member.ue, &ue.profile, learned.unwrap_or(to));
        }
    }

    fn new_leg(&mut self, call: CallId) -> LegId {
        let leg = self.legs.insert(Leg::new(call));
        self.deadlines.admit(Timer::Leg(leg));
        leg
    }

    fn remove_leg(&mut self, id: LegId) {
        self.set_phase(id, Phase::Silent);
        self.set_rx_filter(id, None);
        self.deadlines.set(Timer::Leg(id), None);
        let legs = &mut self.calls[self.legs[id].call].legs;
        let index = legs.iter().rposition(|&leg| leg == id).expect("a call knows its legs");
        legs.swap_remove(index);
        self.legs.remove(id);
    }

    fn set_rx_filter(&mut self, leg: LegId, rx_filter: Option<RxFilter>) {
        self.note_leg_change(leg);
        let own = &mut self.legs[leg];
        match rx_filter.filter(|own| own.check == SourceCheck::Handover) {
            Some(_) if own.rx_filter == rx_filter => {}
            Some(new) => own.latches.get_or_insert_default().set_signalled(new, self.now),
            None => own.latches = None,
        }
        if let Some(old) = std::mem::replace(&mut own.rx_filter, rx_filter) {
            self.routes.set(old, None);
        }
        if let Some(rx_filter) = rx_filter {
            self.routes.set(rx_filter, Some(Route::Leg(leg)));
        }
        self.configure_floor(leg);
    }

    fn new_slot(&mut self, ue: UeId) -> SlotId {
        self.slots.insert(StreamSlot { ue, occupancy: Occupancy::Free })
    }

    fn remove_slot(&mut self, id: SlotId, rule: Rule) {
        self.vacate(id, rule);
        self.report_vacancy(id);
        self.ues[self.slots[id].ue].slots.retain(|slot| *slot != id);
        self.slots.remove(id);
        self.egress.close(id);
    }

    pub(super) fn membership(&self, ue: UeId, call: CallId) -> Option<Membership> {
        // If the call has only one leg, comparing ids avoids loading each of the UE's legs.
        let mut memberships = self.ues[ue].memberships.iter().copied();
        match self.calls[call].legs[..] {
            [shared] => memberships.find(|membership| membership.leg == shared),
            _ => memberships.find(|membership| self.legs[membership.leg].call == call),
        }
    }

    fn affiliation_mut(&mut self, ue: UeId, call: CallId) -> &mut Member {
        self.member_mut(self.membership(ue, call).expect("the UE is affiliated"))
    }

    fn member_mut(&mut self, membership: Membership) -> &mut Member {
        &mut self.legs[membership.leg].members[membership.position as usize]
    }
}
