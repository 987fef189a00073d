//! The owner node's end of a trunk. The owner node has the group's shared leg and its floor.

use bytes::Bytes;

use super::{HEARTBEAT, SendPriority};
use crate::engine::Engine;
use crate::engine::ids::LegId;
use crate::engine::state::floor::{Addressee, Floor, Participant, Party, announcement};
use crate::engine::state::{Audio, NAME_SIZE};
use crate::monitor::DropReason;
use crate::types::{CallId, EndCause, NodeId, UeId, WorkerId};
use crate::wire::Endpoint;
use crate::wire::floor::Message;
use crate::wire::trunk::{ForwardedFloorMessage, Frame, FrameType, Status, ToGuest, ToOwner};

impl Engine {
    /// Sends one copy to each guest. An ordinary call's copies go last, so that they cannot delay
    /// an emergency's fan-out.
    #[inline]
    pub(in crate::engine) fn media_to_guests(&mut self, leg: LegId, audio: &Audio) {
        if !self.has_guests(leg) || self.calls[self.legs[leg].call].suspended {
            return;
        }
        let kind = self.calls[self.legs[leg].call].kind();
        let priority =
            if kind.is_urgent() { SendPriority::Leading } else { SendPriority::Trailing };
        let media = ToGuest::Media { kind, payload: audio.payload() };
        self.send_to_guests(leg, priority, None, (media, audio.talker), &audio.bytes);
    }

    pub(in crate::engine) fn message_to_guests(
        &mut self,
        leg: LegId,
        to: Addressee,
        bytes: &Bytes,
    ) {
        match to {
            _ if !self.has_guests(leg) => {}
            Addressee::One(Party { node: None, .. }) => {}
            Addressee::One(party) => self.send_to_guests(
                leg,
                SendPriority::Leading,
                party.node,
                (ToGuest::ToOne, Some(party)),
                bytes,
            ),
            Addressee::AllBut(talker) => self.send_to_guests(
                leg,
                SendPriority::Leading,
                None,
                (ToGuest::ToAll, talker),
                bytes,
            ),
        }
    }

    /// Call this before a command sets a call's kind or ends it. Guests obey the command even if it
    /// changes nothing on this node.
    pub(in crate::engine) fn note_command(&mut self, call: CallId) {
        let leg = &mut self.legs[self.calls[call].shared_leg()];
        if let Some(trunking) = leg.trunking.as_mut().filter(|own| !own.is_guest) {
            trunking.command_seq.get_or_insert_default().count();
            trunking.status = None;
        }
    }

    /// Sends the call's status. The frame includes the latest Taken or Idle, for a guest that is
    /// new or has missed it.
    pub(super) fn send_status(&mut self, id: LegId, only: Option<NodeId>) {
        let leg = &mut self.legs[id];
        let (call, Some(trunking)) = (&self.calls[leg.call], &mut leg.trunking) else { return };
        let status = match trunking.status {
            _ if call.is_running() => Status::Runs(call.kind()),
            Some(over @ Status::Over(_)) => over,
            _ => Status::Over(EndCause::HangTimer),
        };
        trunking.status = Some(status);
        let status = ToGuest::Status(status, trunking.command_seq.unwrap_or_default());
        let announcement =
            self.tx_buffers.copy(announcement::latest(&call.announcement)).unwrap_or_default();
        let talker = leg.floor.as_deref().and_then(Floor::announced_talker);
        self.send_to_guests(id, SendPriority::Leading, only, (status, talker), &announcement);
    }

    pub(super) fn receive_from_guest(
        &mut self,
        leg: LegId,
        frame_type: ToOwner,
        (node, ue): (NodeId, Option<(WorkerId, UeId)>),
        (source, body): (Endpoint, Bytes),
    ) -> Result<(), DropReason> {
        let call = self.legs[leg].call;
        let party = ue.map(|(worker, ue)| Party { node: Some(node), worker, ue });
        match (frame_type, party) {
            // While the call runs, the next heartbeat is the answer.
            (ToOwner::Ask { is_new: false }, _) if self.calls[call].is_running() => {}
            (ToOwner::Ask { .. }, _) => self.send_status(leg, Some(node)),
            (_, None) => return Err(DropReason::Malformed),
            (ToOwner::Voice { payload }, Some(party)) => {
                let audio = self.audio_in_frame(leg, source, body, Some(party), payload)?;
                if !self.take_voice(leg, audio) {
                    self.revoke_unpermitted_guest(leg, party);
                }
            }
            (ToOwner::Message, Some(party)) => {
                let forwarded =
                    ForwardedFloorMessage::parse(&body).ok_or(DropReason::MalformedFloor)?;
                let message =
                    Message::first(forwarded.message).ok_or(DropReason::MalformedFloor)?;
                // If there is no room to store the UE's MCPTT ID, its request is still served.
                let name = Some(forwarded.identity).filter(|name| name.len() <= NAME_SIZE);
                let identity = name.and_then(|name| self.trunk_table.names.copy(name));
                let from = Participant {
                    party,
                    identity: identity.unwrap_or_default(),
                    rights: forwarded.rights,
                    implicit: forwarded.implicit,
                    has_other_members: forwarded.has_other_members,
                    declared: forwarded.declared,
                };
                self.take_uplink(leg, from, body.slice_ref(message.as_bytes()));
            }
            (ToOwner::Left, Some(party)) => self.take_leave(leg, party),
            (ToOwner::Cancel, Some(party)) => self.cancel_request(call, party),
        }
        Ok(())
    }

    /// Removes from the floor the UEs of nodes that are no longer guests. The talkers go last, so
    /// that the floor does not pass to another of them.
    pub(super) fn remove_departed(&mut self, id: LegId) {
        let leg = &self.legs[id];
        let Some((talkers, waiting)) = leg.floor.as_deref().map(Floor::parties) else { return };
        let is_guest = |node| leg.trunking.as_ref().is_some_and(|trunking| trunking.has(node));
        let parties = waiting.into_iter().chain(talkers).map(|(party, _)| party);
        let departed = parties.filter(|party| party.node.is_some_and(|node| !is_guest(node)));
        Vec::from_iter(departed).into_iter().for_each(|party| self.take_leave(id, party));
    }

    /// Revokes a guest's UE that talks without the floor. Either the guest missed the end of the
    /// grant, or this node has restarted.
    #[cold]
    fn revoke_unpermitted_guest(&mut self, leg: LegId, party: Party) {
        let now = self.now;
        if let Some(trunking) =
            self.legs[leg].trunking.as_mut().filter(|own| own.next_revoke <= now)
        {
            trunking.next_revoke = now + HEARTBEAT;
            self.send_no_permission(leg, party);
        }
    }

    #[inline]
    fn has_guests(&self, leg: LegId) -> bool {
        self.legs[leg].trunking.as_ref().is_some_and(|trunking| !trunking.is_guest)
    }

    /// Sends a frame to every guest, or to `only`. A UE's id is included only for that UE's own
    /// node.
    fn send_to_guests(
        &mut self,
        leg: LegId,
        priority: SendPriority,
        only: Option<NodeId>,
        (frame_type, party): (ToGuest, Option<Party>),
        body: &Bytes,
    ) {
        self.send_frames(leg, priority, body, |node, key| {
            let ue = party.filter(|party| party.node == Some(node)).map(|own| (own.worker, own.ue));
            only.is_none_or(|only| only == node).then_some(Frame {
                key,
                frame_type: FrameType::ToGuest(frame_type),
                ue,
            })
        });
    }
}
