//! Delivers floor messages to UEs, and updates the call from what the messages say.

use bytes::Bytes;

use super::several_talkers::announcement_of;
use crate::engine::Engine;
use crate::engine::egress::DirectDatagram;
use crate::engine::ids::LegId;
use crate::engine::state::floor::{
    Addressee, CANCEL_NOTIFICATION, CallFloorState, FloorMessage, NOT_QUEUED, Party, announcement,
};
use crate::engine::state::{Body, Via};
use crate::monitor::{DropReason, Event, FloorChange};
use crate::types::{CallId, Channel, FloorMode, UeId};
use crate::wire::TrafficClass;
use crate::wire::floor::{Field, FieldEdits, Indicator, Message, MessageType};

impl Engine {
    /// Takes a message from a leg's floor to the members that it is for, on this worker.
    pub(in crate::engine) fn deliver(&mut self, leg: LegId, to: Addressee, bytes: &Bytes) {
        let Some(message) = Message::first(bytes) else { return };
        let call = self.legs[leg].call;
        let worker = self.id;
        self.tap_down(leg, Channel::Floor, bytes, |ue| {
            let party = ue.map(|ue| Party { node: None, worker, ue });
            matches!(to, Addressee::AllBut(talker) if talker.is_none() || talker != party)
                || party.map(Addressee::One) == Some(to)
        });
        // An answer to one member says nothing new about the floor.
        if message.kind() == MessageType::Granted || matches!(to, Addressee::AllBut(_)) {
            self.follow_floor(leg, message);
        }
        match to {
            Addressee::One(party) if self.own_ue(party).is_none() => {}
            Addressee::One(party) => {
                let is_member = !self.is_stray_grant(party.ue, leg, message)
                    && self.deliver_to_ue(party.ue, call, message, bytes);
                if !is_member && message.kind() == MessageType::Granted {
                    self.send_to_owner_worker(call, Body::Left(party));
                }
            }
            Addressee::AllBut(talker) => {
                if message.kind() == MessageType::Taken && !message.shares_floor() {
                    self.note_sole_talker(talker, call);
                }
                for position in 0..self.legs[leg].members.len() {
                    let ue = self.legs[leg].members[position].ue;
                    if talker != Some(self.party(ue)) {
                        self.deliver_to_ue(ue, call, message, bytes);
                    }
                }
            }
        }
    }

    /// A talker who overrode another has the floor as an ordinary one once a plain Taken names it.
    fn note_sole_talker(&mut self, talker: Option<Party>, call: CallId) {
        let ue = talker.and_then(|party| self.own_ue(party)).and_then(|ue| self.ues.get_mut(ue));
        if let Some(grant) = ue.and_then(|ue| ue.floor_state.as_mut()?.grant_on(call)) {
            grant.state.overrides = false;
        }
    }

    /// Tells a UE that joins a running call whether the floor is taken or idle.
    pub(super) fn send_floor_status(&mut self, ue: UeId, call: CallId) {
        if self.calls[call].is_running() {
            self.connect(ue, call);
        }
        // An announcement follows each Connect, and must not come twice.
        if self.floor_state(ue).session_call().is_none_or(|present| present.call != call) {
            self.send_announcement(ue, call, 0);
        }
    }

    /// Sends a UE the latest Taken or Idle under a new sequence number, unless it is the talker.
    pub(super) fn announce_again(&mut self, ue: UeId, call: CallId) {
        if self.floor_state(ue).grant_on(call).is_none() {
            self.send_announcement(ue, call, 1);
        }
    }

    /// Tells a UE of its floors once its address is learned. What was sent before did not reach it.
    pub(in crate::engine) fn announce_all_again(&mut self, ue: UeId, via: Via) {
        for index in 0..self.ues[ue].floor_state.as_ref().map_or(0, |own| own.call_floors.len()) {
            let call = self.floor_state(ue).call_floors[index].call;
            if self.ues[ue].carries(via, call) {
                self.announce_again(ue, call);
            }
        }
    }

    /// Sends the latest Taken or Idle, if there is one. `step` advances the UE's sequence numbers.
    fn send_announcement(&mut self, ue: UeId, call: CallId, step: u16) {
        let announcement = match self.leg_to_server(ue, call) {
            Some(leg) => &self.legs[leg].announcement,
            None => &self.calls[call].announcement,
        };
        if announcement.is_empty() {
            return;
        }
        let copy = self.tx_buffers.copy(announcement);
        if let Some(own) = self.floor_state(ue).call_floor_mut(call) {
            own.sequence_offset = own.sequence_offset.wrapping_add(step);
        }
        self.deliver_written(ue, call, copy);
    }

    /// Sends a UE a message on behalf of a call's floor.
    pub(super) fn send_to_ue(&mut self, ue: UeId, call: CallId, message: &FloorMessage) {
        let bytes = self.write(call, message);
        self.deliver_written(ue, call, bytes);
    }

    /// Encodes a message. Returns `None` if no buffer is free.
    pub(super) fn write(&mut self, call: CallId, message: &FloorMessage) -> Option<Bytes> {
        let indicator = self.indicator(call);
        self.tx_buffers.write(|buffer| message.write(buffer, own_ssrc(call), indicator).finish())
    }

    pub(super) fn indicator(&self, call: CallId) -> Indicator {
        let call = &self.calls[call];
        Indicator::new(call.kind(), call.profile.floor == FloorMode::Local)
    }

    pub(super) fn deliver_written(&mut self, ue: UeId, call: CallId, bytes: Option<Bytes>) {
        let Some(bytes) = bytes else { return self.monitor.count_drop(DropReason::FloorOverload) };
        for message in announcement::parts(&bytes) {
            self.deliver_to_ue(ue, call, message, &bytes.slice_ref(message.as_bytes()));
        }
    }

    /// Whether a Granted names a UE that has not asked. The owner node knows a UE by its id, and
    /// after a guest restarts that id may belong to another UE.
    fn is_stray_grant(&self, ue: UeId, leg: LegId, message: Message<'_>) -> bool {
        let id = self.legs[leg].call;
        let floor_state = self.ues.get(ue).and_then(|ue| ue.floor_state.as_ref());
        message.kind() == MessageType::Granted
            && self.calls[id].profile.is_guest
            && leg == self.calls[id].shared_leg()
            && !floor_state
                .and_then(|floor_state| floor_state.call_floor(id))
                .is_some_and(|own| own.has_asked)
    }

    /// False if the UE has no part in the call's floor control.
    fn deliver_to_ue(
        &mut self,
        id: UeId,
        call: CallId,
        message: Message<'_>,
        bytes: &Bytes,
    ) -> bool {
        let floor_state = self.ues.get(id).and_then(|ue| ue.floor_state.as_ref());
        let Some(&call_floor @ CallFloorState { rights, .. }) =
            floor_state.and_then(|own| own.call_floor(call))
        else {
            return false;
        };
        let edits = self.note_announcement(id, call, message);
        let is_announcement = matches!(
            message.kind(),
            MessageType::Taken | MessageType::Idle | MessageType::ReleaseMultiTalker
        );
        if !is_announcement || !self.is_off_session(id, &call_floor) {
            let own = edits.audio_ssrc.and_then(|_| self.taken_for_ue(id, call, message));
            let own = own.as_ref().and_then(|bytes| Some((Message::first(bytes)?, bytes)));
            self.queue_for_ue(id, &call_floor, own.unwrap_or((message, bytes)), edits);
        }

        let Some(floor_state) = &mut self.ues[id].floor_state else { return false };
        let cancelled = message.kind() == MessageType::QueuedRequests
            && message.number(Field::PURPOSE) == Some(CANCEL_NOTIFICATION);
        if cancelled || matches!(message.kind(), MessageType::Granted | MessageType::Deny) {
            floor_state.set_waiting(call, false);
        }
        let cause = || message.number(Field::REJECT_CAUSE).unwrap_or_default();
        let change = match message.kind() {
            _ if is_announcement => {
                let grant = floor_state.grant_on(call).copied();
                let ends = grant.is_some_and(|grant| match message.kind() {
                    MessageType::Idle => grant.state.is_ended_by(message),
                    MessageType::Taken => !message.shares_floor(),
                    _ => message.releases(&floor_state.profile.identity, grant.audio_ssrc),
                });
                if ends {
                    self.end_grant(id, call);
                }
                let others_may_go_on =
                    message.kind() != MessageType::Taken && message.shares_floor();
                if others_may_go_on && self.hears_one_of_the_rest(id, call) {
                    self.send_announcement(id, call, 1);
                }
                None
            }
            MessageType::Granted if rights.receive_only => return false,
            MessageType::Granted => {
                let is_ambient = self.calls[call].profile.floor_rules.ambient;
                let is_new = floor_state.grant(call, message, is_ambient, self.now);
                self.note_talking(id);
                self.arm_ue(id);
                is_new.then_some(FloorChange::Granted)
            }
            MessageType::Deny => Some(FloorChange::Denied(cause())),
            MessageType::Revoke => {
                floor_state.grant_on(call).into_iter().for_each(|grant| grant.state.revoked = true);
                Some(FloorChange::Revoked(cause()))
            }
            MessageType::QueuePositionInfo => {
                let position = message.pair(Field::QUEUE_INFO).map(|[position, _]| position);
                position.filter(|&position| position != NOT_QUEUED).map(FloorChange::Queued)
            }
            _ => None,
        };
        change
            .into_iter()
            .for_each(|change| self.reporter.report(self.now, Event::Floor(id, call, change)));
        if self.ues[id].follows_switches && (is_announcement || change.is_some()) {
            self.reconsider(id);
        }
        true
    }

    /// Notes a Taken or an Idle, and returns how the UE's copy of it differs.
    fn note_announcement(&mut self, ue: UeId, call: CallId, message: Message<'_>) -> FieldEdits {
        let is_taken = match message.kind() {
            MessageType::Taken => true,
            // The first talker of a dual floor goes on.
            MessageType::Idle => message.is_about_override(),
            _ => return FieldEdits::default(),
        };
        let is_named = message.kind() == MessageType::Taken;
        let audio_ssrc = is_named.then(|| self.rewritten_ssrc(ue, call)).flatten();
        let sequence_offset = self.floor_state(ue).call_floor_mut(call).map_or(0, |own| {
            (own.is_taken, own.named_ssrc) = (is_taken, audio_ssrc);
            own.sequence_offset
        });
        FieldEdits { audio_ssrc, sequence_offset }
    }

    fn queue_for_ue(
        &mut self,
        id: UeId,
        &CallFloorState { call, rights, .. }: &CallFloorState,
        (message, bytes): (Message<'_>, &Bytes),
        edits: FieldEdits,
    ) {
        let ue = &self.ues[id];
        let path = ue.destination(ue.via_for(call), Channel::Floor);
        let Some(((from, to), floor_state)) = path.zip(ue.floor_state.as_ref()) else { return };
        let of_session = floor_state.profile.session_ssrc.filter(|_| !rights.on_demand);
        // One key serves both directions, so a server that echoes the UE's SSRC must not make the
        // node send under it.
        let under_key = floor_state.srtcp.as_ref().map(|_| own_ssrc(call));
        self.egress.queue_first(DirectDatagram {
            head: rights.ssrc.or(of_session).or(under_key).map(|ssrc| message.head_with_ssrc(ssrc)),
            key: floor_state.srtcp.as_ref().map(|srtcp| srtcp.key()),
            edits,
            ..DirectDatagram::new(from, to, TrafficClass::Floor, bytes.clone())
        });
    }

    fn follow_floor(&mut self, leg: LegId, message: Message<'_>) {
        let id = self.legs[leg].call;
        // A local floor only repeats the kind that it was given, and may be a moment behind.
        let named = message
            .indicator()
            .and_then(Indicator::kind)
            .filter(|_| self.calls[id].profile.floor != FloorMode::Local);
        let begins = match message.kind() {
            MessageType::Granted | MessageType::Taken => {
                self.cut_tail(leg);
                true
            }
            MessageType::Idle => {
                named.is_some_and(|kind| kind.is_urgent()) && !self.calls[id].is_running()
            }
            MessageType::ReleaseMultiTalker => return self.note_release(leg, message),
            _ => return,
        };
        match named.filter(|&kind| kind != self.calls[id].kind()) {
            Some(kind) if begins || self.calls[id].is_running() => self.set_kind(id, kind),
            _ if begins => self.note_activity(id),
            _ => {}
        }
        if message.kind() == MessageType::Idle && !message.is_about_override() {
            self.begin_tail(leg);
        }
        if message.kind() != MessageType::Granted {
            self.note_floor_state(leg, Some(message));
        }
    }

    fn note_release(&mut self, leg: LegId, release: Message<'_>) {
        let present = announcement_of(leg, &self.legs[leg], &self.calls);
        let taken =
            self.tx_buffers.write(|buffer| announcement::after_release(present, release, buffer));
        self.note_floor_state(leg, taken.flatten().as_deref().and_then(Message::first));
    }

    /// Keeps a Taken or an Idle for those who join the running call later.
    fn note_floor_state(&mut self, leg: LegId, message: Option<Message<'_>>) {
        let call = &mut self.calls[self.legs[leg].call];
        let message = message.filter(|_| call.is_running());
        let announcement = match leg == call.shared_leg() {
            true => &mut call.announcement,
            false => &mut self.legs[leg].announcement,
        };
        match message {
            Some(message) => announcement::note(announcement, message),
            None => announcement.clear(),
        }
        self.follow_talkers(leg);
    }
}

/// The header SSRC of the messages that the node writes for a call, unless the UE asked for
/// another.
pub fn own_ssrc(call: CallId) -> u32 {
    0x7462_0000 ^ usize::from(call) as u32
}
