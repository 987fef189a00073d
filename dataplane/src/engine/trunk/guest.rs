//! A node that has members of another's group.

use bytes::Bytes;

use super::Lane;
use crate::engine::Engine;
use crate::engine::ids::LegId;
use crate::engine::state::floor::{Addressee, Participant, Party};
use crate::engine::state::{Audio, Body, Trunking};
use crate::monitor::DropReason;
use crate::tables::Gate;
use crate::types::{CallId, EndCause, UeId, WorkerId};
use crate::wire::floor::Message;
use crate::wire::trunk::{Down, Frame, Orders, Petition, Says, Status, Up};
use crate::wire::{Endpoint, MAX_PACKET, RtpHeader};

impl Engine {
    pub(in crate::engine) fn voice_to_host(&mut self, leg: LegId, audio: &Audio) {
        self.tell_host(leg, Up::Voice { is_codec: audio.is_codec() }, audio.talker, &audio.bytes);
    }

    pub(in crate::engine) fn message_to_host(
        &mut self,
        leg: LegId,
        Participant { party, identity, rights, implicit, .. }: Participant,
        message: &[u8],
    ) {
        let has_company =
            self.calls[self.legs[leg].call].routing.is_some_and(|own| own.gate != Gate::Alone);
        let petition = Petition { rights, implicit, has_company, identity: &identity, message };
        if petition.size() > MAX_PACKET {
            return self.monitor.count_drop(DropReason::Oversized);
        }
        let body = self.tx_buffers.write(|buffer| {
            petition.write(buffer);
            buffer.split().freeze()
        });
        let Some(body) = body else { return self.monitor.count_drop(DropReason::FloorOverload) };
        match self.legs[leg].trunking.as_deref_mut() {
            Some(Trunking { status: None, early, .. }) if early.len() < early.capacity() => {
                early.push((self.now, party, body))
            }
            _ => self.tell_host(leg, Up::Message, Some(party), &body),
        }
    }

    pub(super) fn ask_host(&mut self, leg: LegId, is_new: bool) {
        self.tell_host(leg, Up::Ask { is_new }, None, &Bytes::new());
    }

    pub(in crate::engine) fn tell_host(
        &mut self,
        leg: LegId,
        says: Up,
        party: Option<Party>,
        body: &Bytes,
    ) {
        let (says, ue) = (Says::Up(says), party.map(|party| (party.worker, party.ue)));
        self.send_frames(leg, Lane::Leading, body, |_, key| Some(Frame { key, says, ue }));
    }

    pub(super) fn hear_host(
        &mut self,
        leg: LegId,
        says: Down,
        ue: Option<(WorkerId, UeId)>,
        (source, body): (Endpoint, Bytes),
    ) -> Result<(), DropReason> {
        let call = self.legs[leg].call;
        let party = ue.map(|(worker, ue)| Party { node: None, worker, ue });
        let to = match says {
            Down::Media { kind, is_codec } => {
                let audio = self.audio_in_frame(leg, source, body, party, is_codec)?;
                // Ordinary media may have been overtaken by a later status, and so tells nothing.
                if kind.is_urgent() {
                    self.hear_status(leg, Status::Runs(kind), None);
                }
                if self.has_just_ended_hosted(call) {
                    return Err(DropReason::CallGone);
                }
                self.distribute(leg, audio);
                return Ok(());
            }
            Down::ToOne => Addressee::One(party.ok_or(DropReason::Malformed)?),
            Down::ToAll => Addressee::AllBut(party),
            Down::Status(status, orders) => {
                self.hear_status(leg, status, Some(orders));
                let call = &self.calls[call];
                if body.is_empty() || !call.is_running() || body == call.announcement {
                    return Ok(());
                }
                Addressee::AllBut(party)
            }
        };
        let message = Message::first(&body).ok_or(DropReason::MalformedFloor)?;
        self.publish(leg, to, body.slice_ref(message.as_bytes()));
        Ok(())
    }

    /// Brings this worker's call into line with the host's.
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
        is_codec: bool,
    ) -> Result<Audio, DropReason> {
        let header = RtpHeader::parse(&bytes, self.calls[self.legs[leg].call].profile.srtp)?;
        let codec = is_codec.then_some(header.payload_type());
        Ok(Audio { source, header, bytes, talker, codec, multicast: false })
    }

    /// The host has the last word, and a guest's hang timer is for when it falls silent. But where
    /// members have legs of their own, the host knows only a part of the call. Then its word counts if it
    /// is an order or news, and its silence neither ends the call nor lowers its kind.
    ///
    /// Media says nothing of `orders`.
    fn hear_status(&mut self, leg: LegId, status: Status, orders: Option<Orders>) {
        let (id, with_media) = (self.legs[leg].call, orders.is_none());
        let Some(trunking) = &mut self.legs[leg].trunking else { return };
        let before = trunking.status.replace(status);
        let is_order = orders.is_some_and(|new| {
            trunking.orders.replace(new).is_some_and(|old| old != new && new != Orders::default())
        });
        let call = &self.calls[id];
        let knows_all = call.routing.is_none_or(|routing| !routing.has_own_legs);
        let follows = match status {
            Status::Runs(_) if is_order || knows_all && !with_media => true,
            Status::Runs(_) if !call.is_running() => with_media || before != Some(status),
            Status::Runs(kind) if kind < call.kind() => {
                knows_all || matches!(before, Some(Status::Runs(earlier)) if earlier > kind)
            }
            Status::Runs(kind) => kind > call.kind(),
            Status::Over(_) if !call.is_running() => false,
            Status::Over(cause) => knows_all || is_order && cause != EndCause::HangTimer,
        };
        if follows {
            self.tell_followers(id, || Body::Status(status));
            self.follow_status(id, status);
            // The packet that has brought the news of an emergency must be heard as one.
            self.settle();
        }
        while let Some(trunking) =
            self.legs[leg].trunking.as_mut().filter(|own| !own.early.is_empty())
        {
            let (_, party, body) = trunking.early.remove(0);
            self.tell_host(leg, Up::Message, Some(party), &body);
        }
    }
}
