//! Handles what a UE sends: its voice and its floor messages.

use std::time::Duration;

use bytes::Bytes;

use crate::engine::Engine;
use crate::engine::egress::PayloadType;
use crate::engine::ids::LegId;
use crate::engine::state::floor::{
    CallFloorState, FloorMessage, Participant, Party, Source, UeFloorState,
};
use crate::engine::state::{Audio, Body, Timer, Ue, Via};
use crate::monitor::{DropReason, Event, FloorChange};
use crate::tables::{Content, LockRelease};
use crate::types::{CallId, Channel, FloorMode, FloorRights, Rule, SocketId, UeId};
use crate::wire::floor::{DenyCause, Field, Message, MessageType, RevokeCause};
use crate::wire::{Endpoint, RtpHeader};

/// T8, for a UE that talks without the floor.
const REVOKE_INTERVAL: Duration = Duration::from_secs(1);
const RESUME: u16 = 0x8000;

impl Engine {
    /// Sends a UE's RTP to the call where it may talk.
    #[inline]
    pub(in crate::engine) fn voice_from(
        &mut self,
        ue: UeId,
        socket: SocketId,
        source: Endpoint,
        bytes: Bytes,
    ) -> Result<(), DropReason> {
        let via = self.check_source(ue, socket, source, &bytes)?;
        // Skip the padding check for now. It depends on whether the call uses SRTP, and the SSRC is
        // needed to find the call.
        let header = RtpHeader::parse(&bytes, true)?;
        let floor_state = self.ues[ue].floor_state.as_deref().ok_or(DropReason::NoFloor)?;
        let granted =
            floor_state.voice_call(header.ssrc(), self.now, |call| self.ues[ue].carries(via, call));
        let Some(call) = granted.or_else(|| self.open_call(ue, via)) else {
            return Err(self.refuse_voice(ue, via, header));
        };
        let (codec, content) = self.content_from(ue, call, header);
        let (now, is_talk) = (self.now, content == Content::Talk);
        let floor_state = self.floor_state(ue);
        floor_state.policer.admit(Channel::Media, now)?;
        match content {
            Content::Talk => floor_state.note_voice(call, header.ssrc(), now),
            Content::Noise => {}
            Content::KeepAlive => return Err(DropReason::KeepAlive),
        }
        RtpHeader::parse(&bytes, self.calls[call].profile.srtp)?;
        self.tap_up(ue, call, Channel::Media, &bytes);
        let talker = Some(self.party(ue));
        let audio = Audio { source, header, bytes, talker, codec, is_talk, multicast: false };
        match self.leg_to_server(ue, call) {
            Some(leg) => _ = self.take_voice(leg, audio),
            None => self.send_to_owner_worker(call, Body::Voice(audio)),
        }
        Ok(())
    }

    /// Acts on a UE's floor message, or sends it on to the floor. `bytes` is that message alone.
    pub(in crate::engine) fn message_from(
        &mut self,
        ue: UeId,
        via: Via,
        message: Message<'_>,
        bytes: Bytes,
    ) -> Result<(), DropReason> {
        let floor_state = self.ues[ue].floor_state.as_mut().ok_or(DropReason::UnknownCall)?;
        floor_state.policer.admit(Channel::Floor, self.now)?;
        let call_floor = *self
            .call_floor_for(&self.ues[ue], via, Some(message))
            .ok_or(DropReason::UnknownCall)?;
        self.act_on(ue, call_floor, message, bytes, false)
    }

    pub(super) fn act_on(
        &mut self,
        ue: UeId,
        call_floor @ CallFloorState { call, rights, .. }: CallFloorState,
        message: Message<'_>,
        bytes: Bytes,
        implicit: bool,
    ) -> Result<(), DropReason> {
        self.tap_up(ue, call, Channel::Floor, &bytes);
        let from = self.participant(ue, call, rights, implicit);
        match message.kind() {
            MessageType::Acknowledge => return self.acknowledge_session(ue, call, message),
            _ if !self.is_managed(&call_floor) => return Err(DropReason::NoFloorControl),
            // The node handles this itself. Forwarded on a shared leg, it would stop the call for
            // every member.
            MessageType::MediaFlowControl => {
                let flow = message.number(Field::MEDIA_FLOW).ok_or(DropReason::MalformedFloor)?;
                self.set_hold(ue, call, flow & RESUME == 0);
                self.reporter.report(self.now, Event::FlowControl(ue));
                if message.wants_ack() {
                    self.send_to_ue(
                        ue,
                        call,
                        &FloorMessage::Ack(Source::Participating, message.kind()),
                    );
                }
                return Ok(());
            }
            MessageType::Request if rights.receive_only => {
                self.send_to_ue(ue, call, &FloorMessage::Deny(DenyCause::ReceiveOnly));
                return Ok(());
            }
            MessageType::Request if self.lacks_bearer(ue, call) => {
                self.send_to_ue(ue, call, &FloorMessage::Deny(DenyCause::NoResources));
                return Ok(());
            }
            MessageType::Request => {
                self.floor_state(ue).set_waiting(call, true);
                // The user who is listened to has not asked, and must not notice.
                let is_users_own = !self.calls[call].profile.floor_rules.ambient;
                if let Some(locked) =
                    self.ues[ue].lock.filter(|&locked| locked != call && is_users_own)
                {
                    self.release_lock(ue, locked, LockRelease::CallEnd);
                }
            }
            MessageType::Release => {
                self.floor_state(ue).set_waiting(call, false);
                self.end_grant(ue, call);
            }
            MessageType::QueuePositionRequest
            | MessageType::QueuedRequests
            | MessageType::RevokeRequest
            | MessageType::Ack => {}
            _ => return Err(DropReason::UnexpectedFloor),
        }
        match self.leg_to_server(ue, call) {
            Some(leg) => self.take_uplink(leg, from, bytes),
            None => self.send_to_owner_worker(call, Body::Uplink(from, bytes)),
        }
        Ok(())
    }

    pub(super) fn participant(
        &mut self,
        ue: UeId,
        call: CallId,
        rights: FloorRights,
        implicit: bool,
    ) -> Participant {
        let identity = self.floor_state(ue).profile.identity.clone();
        let (party, declared) = (self.party(ue), self.calls[call].declarers.kind_of(&identity));
        Participant { party, identity, rights, implicit, has_other_members: false, declared }
    }

    /// Gives a UE its rights in a call, or takes them away. It must be a member.
    pub(in crate::engine) fn set_floor_rights(
        &mut self,
        ue: UeId,
        call: CallId,
        rights: Option<FloorRights>,
    ) {
        let old = self.ues[ue]
            .floor_state
            .as_ref()
            .and_then(|floor_state| floor_state.call_floor(call))
            .copied();
        let may_talk =
            |rights: Option<FloorRights>| rights.is_some_and(|rights| !rights.receive_only);
        if let Some(old) = old.filter(|old| may_talk(Some(old.rights)) && !may_talk(rights)) {
            self.withdraw(ue, old);
        }
        match (old, rights) {
            (None, None) => {}
            (Some(old), Some(rights)) => {
                let call_floor = self.floor_state(ue).call_floor_mut(call);
                call_floor.into_iter().for_each(|call_floor| call_floor.rights = rights);
                // The UE has joined anew, and knows nothing of the floor.
                if old.rights.uplink_ssrc != rights.uplink_ssrc && rights.uplink_ssrc.is_some() {
                    self.announce_again(ue, call);
                }
            }
            (Some(_), None) => {
                self.disconnect(ue, call);
                self.floor_state(ue).call_floors.retain(|call_floor| call_floor.call != call);
            }
            (None, Some(rights)) => {
                self.floor_state(ue).call_floors.push(CallFloorState::new(call, rights));
                self.send_floor_status(ue, call);
            }
        }
    }

    /// A UE's floor state, which is created when it is first needed.
    pub(in crate::engine) fn floor_state(&mut self, ue: UeId) -> &mut UeFloorState {
        if self.ues[ue].floor_state.is_none() {
            self.deadlines.admit(Timer::Ue(ue));
            self.tx_buffers.allocate();
        }
        self.ues[ue].floor_state.get_or_insert_default()
    }

    pub(in crate::engine) fn check_ue_timers(&mut self, ue: UeId) {
        while let Some((_, call)) =
            self.floor_state(ue).next_lapse().filter(|&(at, _)| at <= self.now)
        {
            self.end_grant(ue, call);
        }
        self.repeat_sessions(ue);
        self.arm_ue(ue);
    }

    pub(super) fn arm_ue(&mut self, ue: UeId) {
        let floor_state = self.floor_state(ue);
        let deadlines = [floor_state.next_lapse().map(|(at, _)| at), floor_state.session_repeat];
        self.deadlines.set(Timer::Ue(ue), deadlines.into_iter().flatten().min());
    }

    pub(super) fn end_grant(&mut self, ue: UeId, call: CallId) {
        let now = self.now;
        if self.floor_state(ue).end_grant(call, now) {
            self.reporter.report(now, Event::Floor(ue, call, FloorChange::Released));
            self.note_talking(ue);
        }
    }

    /// Updates the selection when a half-duplex UE starts or stops talking.
    pub(in crate::engine) fn note_talking(&mut self, ue: UeId) {
        let floor_state = self.floor_state(ue);
        let talks_on = floor_state.talks_on().filter(|_| floor_state.profile.half_duplex);
        if std::mem::replace(&mut self.ues[ue].half_duplex_on, talks_on) != talks_on {
            self.reconsider(ue);
        }
    }

    pub(in crate::engine) fn party(&self, ue: UeId) -> Party {
        Party { node: None, worker: self.id, ue }
    }

    /// The UE that a party is, if this worker has it.
    #[inline]
    pub(in crate::engine) fn own_ue(&self, party: Party) -> Option<UeId> {
        (party == self.party(party.ue)).then_some(party.ue)
    }

    /// Takes a UE off a floor and out of its queue.
    fn withdraw(
        &mut self,
        ue: UeId,
        CallFloorState { call, has_asked, waits, .. }: CallFloorState,
    ) {
        let holds = self.floor_state(ue).grant_on(call).is_some();
        if holds {
            self.send_to_ue(ue, call, &FloorMessage::Revoke(RevokeCause::Other));
            self.end_grant(ue, call);
        } else if waits {
            self.send_to_ue(ue, call, &FloorMessage::Deny(DenyCause::Other));
        }
        self.floor_state(ue)
            .grants
            .iter_mut()
            .for_each(|grant| _ = grant.take_if(|grant| grant.call == call));
        match self.leg_to_server(ue, call) {
            _ if !holds && !has_asked => {}
            Some(leg) => self.take_leave(leg, self.party(ue)),
            None => self.send_to_owner_worker(call, Body::Left(self.party(ue))),
        }
    }

    fn lacks_bearer(&self, ue: UeId, call: CallId) -> bool {
        let member = self.membership(ue, call).map(|membership| self.member(membership));
        member.is_some_and(|member| member.excluded == Some(Rule::NotAdmitted))
    }

    /// Finds the call that a message belongs to by its header SSRC. For a UE that does not
    /// multiplex, falls back to the call with a pending exchange, then to the call on its session
    /// or its selected group, and then to the only call that the UE could mean.
    fn call_floor_for<'a>(
        &self,
        ue: &'a Ue,
        via: Via,
        message: Option<Message<'_>>,
    ) -> Option<&'a CallFloorState> {
        let (floor_state, ssrc) = (ue.floor_state.as_deref()?, message.map(Message::ssrc));
        let call_floors = floor_state.call_floors.iter().filter(|own| ue.carries(via, own.call));
        let by_ssrc = call_floors
            .clone()
            .find(|call_floor| Some(floor_state.uplink_ssrc(call_floor)) == ssrc);
        by_ssrc.or_else(|| {
            let may_ask = |call_floor: &&CallFloorState| {
                !call_floor.rights.receive_only && self.control(call_floor) != FloorMode::Open
            };
            let managed = |call_floor: &&CallFloorState| self.is_managed(call_floor);
            let only = sole(call_floors.clone().filter(may_ask))
                .or_else(|| sole(call_floors.clone().filter(managed)))
                .or(sole(call_floors.clone()));
            let continued = message
                .and_then(|message| floor_state.pending_call(message.kind(), call_floors.clone()));
            let selected = call_floors.clone().find(|own| floor_state.selected == Some(own.call));
            let in_dialog =
                selected.filter(|own| own.rights.on_demand && own.rights.ssrc.is_none());
            let connected = floor_state
                .session_call()
                .filter(|own| own.session.is_open() && ue.carries(via, own.call));
            let implied = continued.or(in_dialog).or(connected).or(selected).or(only);
            implied.filter(|call_floor| ssrc.is_none() || call_floor.rights.ssrc.is_none())
        })
    }

    /// A UE's own leg to a controlling server. Such a leg and its floor are always on this worker.
    pub(in crate::engine) fn leg_to_server(&self, ue: UeId, call: CallId) -> Option<LegId> {
        let leg = self.membership(ue, call)?.leg;
        (leg != self.calls[call].shared_leg() && self.legs[leg].rx_filter.is_some()).then_some(leg)
    }

    fn control(&self, call_floor: &CallFloorState) -> FloorMode {
        call_floor.rights.control.unwrap_or(self.calls[call_floor.call].profile.floor)
    }

    fn is_managed(&self, call_floor: &CallFloorState) -> bool {
        matches!(self.control(call_floor), FloorMode::Local | FloorMode::Remote)
    }

    /// The call on which a UE may talk without a grant. That is its private call, or else its
    /// selected call if that has no floor control, or else its only call without floor control.
    fn open_call(&self, ue: UeId, via: Via) -> Option<CallId> {
        let floor_state = self.ues[ue].floor_state.as_ref()?;
        let is_open = |call_floor: &&CallFloorState| {
            self.control(call_floor) == FloorMode::Open
                && !call_floor.rights.receive_only
                && self.ues[ue].carries(via, call_floor.call)
        };
        let open = floor_state.call_floors.iter().filter(is_open).map(|call_floor| call_floor.call);
        (open.clone().find(|&call| self.calls[call].profile.floor == FloorMode::Open))
            .or_else(|| open.clone().find(|&call| floor_state.selected == Some(call)))
            .or_else(|| sole(open))
    }

    /// The payload type under which a UE sends a call's codec, and what one of its packets is.
    #[inline]
    fn content_from(&self, ue: UeId, call: CallId, header: RtpHeader) -> (Option<u8>, Content) {
        let profile = &self.calls[call].profile;
        let own = self.membership(ue, call).and_then(|own| self.member(own).payload_type);
        let codec = own.map(PayloadType::get).or(profile.payload_type);
        let mut negotiated = self.ues[ue].floor_state.iter().flat_map(|own| &own.payload_types);
        let negotiated = negotiated.find(|&&(own, _)| own == call).map(|(_, types)| types);
        let negotiated = negotiated.or(profile.payload_types.as_ref());
        (codec, Content::of(header.payload_type(), codec, negotiated))
    }

    /// Says why the packet of a UE without the floor is dropped. If it is talk, and it is clear
    /// which local floor the UE means, this sends a Revoke.
    #[cold]
    fn refuse_voice(&mut self, ue: UeId, via: Via, header: RtpHeader) -> DropReason {
        let Some(floor_state) = self.ues[ue].floor_state.as_deref() else {
            return DropReason::NoFloor;
        };
        let grants = floor_state.grants.iter().flatten();
        let latest =
            grants.filter(|own| self.ues[ue].carries(via, own.call)).max_by_key(|own| own.at);
        let implied =
            self.call_floor_for(&self.ues[ue], via, None).map(|call_floor| call_floor.call);
        let call = implied.or(latest.map(|grant| grant.call));
        let of_any_call = || Content::of(header.payload_type(), None, None);
        if call.map_or_else(of_any_call, |call| self.content_from(ue, call, header).1)
            != Content::Talk
        {
            return DropReason::KeepAlive;
        }
        let is_local = |&call: &CallId| self.calls[call].profile.floor == FloorMode::Local;
        if let Some(call) = call.filter(is_local).filter(|_| floor_state.next_revoke <= self.now) {
            self.floor_state(ue).next_revoke = self.now + REVOKE_INTERVAL;
            self.send_to_ue(ue, call, &FloorMessage::Revoke(RevokeCause::NoPermission));
        }
        DropReason::NoFloor
    }
}

fn sole<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}
