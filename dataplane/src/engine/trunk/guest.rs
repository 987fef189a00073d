//! The guest's end of a trunk. A guest is a node that has members of another node's group.

use bytes::Bytes;

use super::SendPriority;
use crate::engine::Engine;
use crate::engine::ids::LegId;
use crate::engine::state::floor::{Addressee, Participant, Party, announcement};
use crate::engine::state::{Audio, Body, Trunking};
use crate::monitor::DropReason;
use crate::tables::{Content, IdleFloorPolicy};
use crate::types::{CallId, EndCause, UeId, WorkerId};
use crate::wire::floor::Message;
use crate::wire::trunk::{
    CommandSeq, ForwardedFloorMessage, Frame, FrameType, Payload, Status, ToGuest, ToOwner,
};
use crate::wire::{Endpoint, MAX_PACKET, RtpHeader};

impl Engine {
    pub(in crate::engine) fn voice_to_owner_node(&mut self, leg: LegId, audio: &Audio) {
        self.send_to_owner_node(
            leg,
            ToOwner::Voice { payload: audio.payload() },
            audio.talker,
            &audio.bytes,
        );
    }

    pub(in crate::engine) fn message_to_owner_node(
        &mut self,
        leg: LegId,
        Participant { party, identity, rights, implicit, declared, .. }: Participant,
        message: &[u8],
    ) {
        let has_other_members = self.calls[self.legs[leg].call]
            .routing
            .is_some_and(|own| own.gate != IdleFloorPolicy::Alone);
        let forwarded = ForwardedFloorMessage {
            rights,
            implicit,
            has_other_members,
            declared,
            identity: &identity,
            message,
        };
        if forwarded.size() > MAX_PACKET {
            return self.monitor.count_drop(DropReason::Oversized);
        }
        let body = self.tx_buffers.write(|buffer| {
            forwarded.write(buffer);
            buffer.split().freeze()
        });
        let Some(body) = body else { return self.monitor.count_drop(DropReason::FloorOverload) };
        match self.legs[leg].trunking.as_deref_mut() {
            Some(Trunking { status: None, early, .. }) if early.len() < early.capacity() => {
                early.push((self.now, party, body))
            }
            _ => self.send_to_owner_node(leg, ToOwner::Message, Some(party), &body),
        }
    }

    pub(super) fn request_status(&mut self, leg: LegId, is_new: bool) {
        self.send_to_owner_node(leg, ToOwner::Ask { is_new }, None, &Bytes::new());
    }

    pub(in crate::engine) fn send_to_owner_node(
        &mut self,
        leg: LegId,
        frame_type: ToOwner,
        party: Option<Party>,
        body: &Bytes,
    ) {
        let (frame_type, ue) =
            (FrameType::ToOwner(frame_type), party.map(|party| (party.worker, party.ue)));
        self.send_frames(leg, SendPriority::Leading, body, |_, key| {
            Some(Frame { key, frame_type, ue })
        });
    }

    pub(super) fn receive_from_owner(
        &mut self,
        leg: LegId,
        frame_type: ToGuest,
        ue: Option<(WorkerId, UeId)>,
        (source, body): (Endpoint, Bytes),
    ) -> Result<(), DropReason> {
        let call = self.legs[leg].call;
        let party = ue.map(|(worker, ue)| Party { node: None, worker, ue });
        let to = match frame_type {
            ToGuest::Media { kind, payload } => {
                let audio = self.audio_in_frame(leg, source, body, party, payload)?;
                // A later status may have overtaken ordinary media, so only urgent media updates
                // the kind.
                if kind.is_urgent() {
                    self.receive_status(leg, Status::Runs(kind), None);
                }
                if self.has_just_ended_local(call) {
                    return Err(DropReason::CallGone);
                }
                self.distribute(leg, audio);
                return Ok(());
            }
            ToGuest::ToOne => Addressee::One(party.ok_or(DropReason::Malformed)?),
            ToGuest::ToAll => Addressee::AllBut(party),
            ToGuest::Status(status, command_seq) => {
                self.receive_status(leg, status, Some(command_seq));
                let call = &self.calls[call];
                if body.is_empty()
                    || !call.is_running()
                    || body == announcement::latest(&call.announcement)
                {
                    return Ok(());
                }
                Addressee::AllBut(party)
            }
        };
        let message = Message::first(&body).ok_or(DropReason::MalformedFloor)?;
        self.publish(leg, to, body.slice_ref(message.as_bytes()));
        Ok(())
    }

    /// Makes this worker's call match the status from the owner node.
    pub(in crate::engine) fn follow_status(&mut self, id: CallId, status: Status) {
        self.tap_status(id, if let Status::Runs(kind) = status { Some(kind) } else { None });
        match status {
            Status::Runs(kind) if kind != self.calls[id].kind() => self.set_kind(id, kind),
            Status::Runs(_) => self.note_activity(id),
            Status::Over(cause) => self.end_call(id, cause),
        }
    }

    pub(super) fn audio_in_frame(
        &self,
        leg: LegId,
        source: Endpoint,
        bytes: Bytes,
        talker: Option<Party>,
        payload: Payload,
    ) -> Result<Audio, DropReason> {
        let header = RtpHeader::parse(&bytes, self.calls[self.legs[leg].call].profile.srtp)?;
        let codec = (payload == Payload::Codec).then_some(header.payload_type());
        // A node of the first release does not mark comfort noise.
        let is_talk = payload != Payload::Noise
            && Content::of(header.payload_type(), codec, None) == Content::Talk;
        Ok(Audio { source, header, bytes, talker, codec, is_talk, multicast: false })
    }

    /// Handles a status from the owner node.
    ///
    /// Normally the guest follows every status, and its own hang timer matters only if the owner
    /// node falls silent. But if members have their own legs, the owner node sees only part of the
    /// call. Then the guest follows a status only if it results from a command or reports a change.
    /// Mere inactivity at the owner node neither ends the call nor lowers its kind.
    ///
    /// `command_seq` is `None` for a status that was inferred from a media frame.
    fn receive_status(&mut self, leg: LegId, status: Status, command_seq: Option<CommandSeq>) {
        let (id, with_media) = (self.legs[leg].call, command_seq.is_none());
        let Some(trunking) = &mut self.legs[leg].trunking else { return };
        let before = trunking.status.replace(status);
        let is_command = command_seq.is_some_and(|new| {
            trunking
                .command_seq
                .replace(new)
                .is_some_and(|old| old != new && new != CommandSeq::default())
        });
        let call = &self.calls[id];
        let knows_all = call.routing.is_none_or(|routing| !routing.has_own_legs);
        let follows = match status {
            Status::Runs(_) if is_command || knows_all && !with_media => true,
            Status::Runs(_) if !call.is_running() => with_media || before != Some(status),
            Status::Runs(kind) if kind < call.kind() => {
                knows_all || matches!(before, Some(Status::Runs(earlier)) if earlier > kind)
            }
            Status::Runs(kind) => kind > call.kind(),
            Status::Over(_) if !call.is_running() => false,
            Status::Over(cause) => knows_all || is_command && cause != EndCause::HangTimer,
        };
        if follows {
            self.send_to_followers(id, || Body::Status(status));
            self.follow_status(id, status);
            // Select now, so that the packet which announced an emergency is itself heard as one.
            self.settle();
        }
        while let Some(trunking) =
            self.legs[leg].trunking.as_mut().filter(|own| !own.early.is_empty())
        {
            let (_, party, body) = trunking.early.remove(0);
            self.send_to_owner_node(leg, ToOwner::Message, Some(party), &body);
        }
    }
}
