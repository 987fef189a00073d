//! Runs a leg's floor on the worker that owns it, with input from UEs, servers, timers and the
//! shim.

use bytes::Bytes;

use super::own_ssrc;
use crate::engine::Engine;
use crate::engine::egress::DirectDatagram;
use crate::engine::ids::LegId;
use crate::engine::state::floor::{
    Addressee, Context, Floor, FloorAction, FloorMessage, Participant, Party, Proxy, Server,
    SrtcpContext,
};
use crate::engine::state::{Audio, Body};
use crate::monitor::{DropReason, Event};
use crate::tables::{Accept, Admission, IdleFloorPolicy, SourceCheck};
use crate::types::{CallId, Channel, EndCause, FloorMode, SocketId};
use crate::wire::floor::{Message, MessageBuilder, MessageType, RevokeCause, Sharing};
use crate::wire::trunk::ToOwner;
use crate::wire::{Endpoint, Head, TrafficClass};

impl Engine {
    /// Gives a leg the floor that its call's settings ask for, keeping one that is right already.
    pub(in crate::engine) fn configure_floor(&mut self, id: LegId) {
        let leg = &mut self.legs[id];
        let call = &mut self.calls[leg.call];
        let (shared, rules) = (id == call.shared_leg(), call.profile.floor_rules);
        let is_owner =
            !call.profile.is_guest && call.routing.is_some_and(|routing| routing.home == self.id);
        if matches!(call.profile.floor, FloorMode::Local | FloorMode::Remote) {
            call.announcement.reserve_exact(MessageBuilder::MAX_LEN - call.announcement.len());
            self.tx_buffers.allocate();
        }
        let has_server = leg.rx_filter.is_some_and(|rx_filter| rx_filter.floor != Accept::Nobody);
        match (call.profile.floor, leg.floor.as_deref_mut()) {
            (FloorMode::Local, Some(Floor::Local(server))) if is_owner => server.set_rules(rules),
            (FloorMode::Local, _) if is_owner && shared => {
                leg.floor =
                    Some(Box::new(Floor::Local(Server::new(rules, self.egress.random() as u32))));
            }
            (_, Some(Floor::Remote(_))) if has_server => {}
            _ if has_server => leg.floor = Some(Box::new(Floor::Remote(Proxy::new(shared)))),
            _ => leg.floor = None,
        }
        if let Some(Floor::Remote(proxy)) = leg.floor.as_deref_mut() {
            SrtcpContext::set_key(&mut proxy.srtcp, call.profile.hop_key.as_ref());
            self.tx_buffers.allocate();
        }
        self.arm_leg(id);
    }

    /// Plays a UE's packet, or sends it to the controlling server. False if the UE talks
    /// without the floor.
    #[inline]
    pub(in crate::engine) fn take_voice(&mut self, leg: LegId, audio: Audio) -> bool {
        let (Some(party), ssrc) = (audio.talker, audio.header.ssrc()) else { return false };
        self.note_leg_change(leg);
        let call = self.legs[leg].call;
        let allowed = match self.legs[leg].floor.as_deref_mut() {
            Some(Floor::Local(server)) if !audio.is_talk => {
                if !server.is_talker(party) {
                    self.monitor.count_drop(DropReason::KeepAlive);
                    return true;
                }
                true
            }
            Some(Floor::Local(_)) => {
                self.serve(leg, |server, cx| server.voice(cx, party, ssrc)) == Some(true)
            }
            Some(Floor::Remote(proxy)) => {
                if proxy.voice(self.now, party, audio.is_talk.then_some(ssrc)) {
                    self.voice_to_server(leg, audio);
                    return true;
                }
                false
            }
            // This is a UE's own leg, without floor control.
            None if leg != self.calls[call].shared_leg() => {
                self.voice_to_server(leg, audio);
                return true;
            }
            None => self.calls[call].profile.floor == FloorMode::Open,
        };
        if allowed {
            self.distribute(leg, audio)
        } else {
            self.monitor.count_drop(DropReason::NoFloor)
        }
        allowed
    }

    /// Tells a UE that it does not have the floor.
    pub(in crate::engine) fn send_no_permission(&mut self, leg: LegId, party: Party) {
        self.publish_message(
            leg,
            Addressee::One(party),
            &FloorMessage::Revoke(RevokeCause::NoPermission),
            Sharing::Alone,
        );
    }

    pub(in crate::engine) fn take_uplink(&mut self, leg: LegId, from: Participant, bytes: Bytes) {
        let Some(message) = Message::first(&bytes) else { return };
        if let Some(Floor::Remote(proxy)) = self.legs[leg].floor.as_deref_mut() {
            proxy.note_uplink(self.now, from, message);
            return self.send_to_server(leg, Channel::Floor, None, bytes);
        }
        if message.kind() == MessageType::Request {
            // A broadcast must be over before the next request is judged.
            self.cut_tail(leg);
        }
        if self.serve(leg, |server, cx| server.receive(cx, from, message)) != Some(true) {
            self.monitor.count_drop(DropReason::UnexpectedFloor);
        }
    }

    pub(in crate::engine) fn take_leave(&mut self, leg: LegId, party: Party) {
        let Some(Floor::Remote(proxy)) = self.legs[leg].floor.as_deref_mut() else {
            self.serve(leg, |server, cx| server.leave(cx, party));
            return;
        };
        // Send a Release, or the server would keep the floor for the UE until a timer ran out.
        let release = |ssrc| {
            self.tx_buffers
                .write(|buffer| MessageBuilder::new(buffer, MessageType::Release, ssrc).finish())
        };
        if let Some(release) = proxy.leave(self.now, party).and_then(release) {
            self.send_to_server(leg, Channel::Floor, None, release);
        }
    }

    /// Takes a controlling server's message. `bytes` is that message alone.
    pub(in crate::engine) fn message_from_server(
        &mut self,
        id: LegId,
        source: Endpoint,
        message: Message<'_>,
        bytes: Bytes,
    ) -> Result<(), DropReason> {
        let leg = &self.legs[id];
        let shared = id == self.calls[leg.call].shared_leg();
        let only = leg.members.first().filter(|_| !shared).map(|member| self.party(member.ue));
        let is_unknown_source = leg.rx_filter.is_some_and(|rx_filter| match rx_filter.floor {
            Accept::Anyone => rx_filter.media.only().is_some_and(|server| server.ip != source.ip),
            Accept::Only(_) if rx_filter.check == SourceCheck::Handover => false,
            Accept::Only(own) if rx_filter.check == SourceCheck::Asymmetric => own.ip != source.ip,
            // The server's RTCP address is also routed to this leg, but may not send floor
            // messages.
            named => named.only() != Some(source),
        });
        let Some(Floor::Remote(proxy)) = self.legs[id].floor.as_deref_mut() else {
            return Err(DropReason::NoFloorControl);
        };
        if is_unknown_source {
            return Err(DropReason::UnknownSource);
        }
        let to = proxy.route(self.now, message, only).ok_or(DropReason::UnexpectedFloor)?;
        proxy.floor_peer = Some(source);
        self.publish(id, to, bytes);
        Ok(())
    }

    /// Notes where a controlling server's RTP comes from. Returns the UE whose own burst it is.
    #[inline]
    pub(in crate::engine) fn note_server_audio(
        &mut self,
        leg: LegId,
        source: Endpoint,
        ssrc: u32,
    ) -> Option<Party> {
        let Floor::Remote(proxy) = self.legs[leg].floor.as_deref_mut()? else { return None };
        proxy.media_peer = Some(source);
        proxy.talker_of_ssrc(ssrc)
    }

    pub(in crate::engine) fn tick_floor(&mut self, leg: LegId) {
        self.serve(leg, Server::tick);
    }

    pub(in crate::engine) fn announce_floor(&mut self, call: CallId) {
        self.serve(self.calls[call].shared_leg(), Server::announce_to_all);
    }

    pub(in crate::engine) fn follow_declarations(&mut self, call: CallId) {
        self.serve(self.calls[call].shared_leg(), Server::follow_declarations);
    }

    pub(in crate::engine) fn follow_floor_rules(&mut self, call: CallId) {
        self.serve(self.calls[call].shared_leg(), Server::follow_rules);
    }

    pub(in crate::engine) fn admit_requests(&mut self, call: CallId, admission: Admission) {
        self.serve(self.calls[call].shared_leg(), |server, cx| server.admit(cx, admission));
    }

    pub(in crate::engine) fn cancel_request(&mut self, call: CallId, party: Party) {
        let leg = self.calls[call].shared_leg();
        if self.calls[call].profile.is_guest && self.legs[leg].trunking.is_some() {
            self.send_to_owner_node(leg, ToOwner::Cancel, Some(party), &Bytes::new());
        }
        self.serve(leg, |server, cx| server.cancel(cx, party));
    }

    /// Ends a local floor with its call. A remote floor is ended by its own server.
    pub(in crate::engine) fn close_floor(&mut self, call: CallId, cause: EndCause) {
        let cause = match cause {
            EndCause::LastMember => RevokeCause::OnlyOneParticipant,
            EndCause::Preempted => RevokeCause::NoResources,
            _ => RevokeCause::Other,
        };
        self.serve(self.calls[call].shared_leg(), |server, cx| server.close(cx, cause));
    }

    /// Calls `act` on a leg's floor server, if it has one, and carries out the resulting actions.
    #[inline]
    fn serve<R>(
        &mut self,
        leg: LegId,
        act: impl FnOnce(&mut Server, &mut Context<'_>) -> R,
    ) -> Option<R> {
        let id = self.legs[leg].call;
        let Floor::Local(server) = self.legs[leg].floor.as_deref_mut()? else { return None };
        let call = &self.calls[id];
        let when_idle = match call.routing?.gate {
            IdleFloorPolicy::Ask if call.is_running() && !call.suspended => IdleFloorPolicy::Open,
            policy => policy,
        };
        let before = server.deadline();
        let result = act(
            server,
            &mut Context {
                now: self.now,
                kind: call.kind(),
                declarers: &call.declarers,
                when_idle,
                actions: &mut self.actions,
            },
        );
        // Most packets only postpone the deadline, and a timer that fires early does no harm. So
        // the timer is set again only when the deadline moves earlier.
        if server.deadline().is_some_and(|after| before.is_none_or(|before| after < before)) {
            self.arm_leg(leg);
        }
        while let Some(action) = self.actions.pop_front() {
            match action {
                FloorAction::WantAdmission(wanted) => {
                    self.reporter.report(self.now, Event::AdmissionWanted(id, wanted))
                }
                FloorAction::Send(to, message, sharing) => {
                    self.publish_message(leg, to, &message, sharing)
                }
            }
        }
        Some(result)
    }

    fn publish_message(
        &mut self,
        leg: LegId,
        to: Addressee,
        message: &FloorMessage,
        sharing: Sharing,
    ) {
        let call = self.legs[leg].call;
        let indicator = self.indicator(call).with(sharing);
        let written = self.tx_buffers.write(|buffer| {
            let written = message.write(buffer, own_ssrc(call), indicator);
            match (self.legs[leg].floor.as_deref(), message, sharing) {
                (Some(Floor::Local(server)), FloorMessage::Taken { .. }, Sharing::MultiTalker) => {
                    written.talkers(server.talkers()).finish()
                }
                _ => written.finish(),
            }
        });
        match written {
            Some(bytes) => self.publish(leg, to, bytes),
            None => self.monitor.count_drop(DropReason::FloorOverload),
        }
    }

    pub(in crate::engine) fn publish(&mut self, leg: LegId, to: Addressee, bytes: Bytes) {
        let call = self.legs[leg].call;
        if leg == self.calls[call].shared_leg() {
            self.send_to_followers(call, || Body::Downlink(to, bytes.clone()));
        }
        // Deliver here first, so that guests learn that the call runs before they get the message
        // that started it.
        self.deliver(leg, to, &bytes);
        self.message_to_guests(leg, to, &bytes);
    }

    fn voice_to_server(&mut self, id: LegId, audio: Audio) {
        let leg = &self.legs[id];
        let call = &mut self.calls[leg.call];
        // On its own leg the talker gets no audio back, so its voice must keep the call running.
        call.last_activity.iter_mut().filter(|_| audio.is_talk).for_each(|last| *last = self.now);
        let head = audio.head_under(leg.payload_type.or(call.profile.payload_type));
        self.send_to_server(id, Channel::Media, head, audio.bytes);
    }

    fn send_to_server(&mut self, leg: LegId, channel: Channel, head: Option<Head>, bytes: Bytes) {
        let leg = &self.legs[leg];
        let Some(rx_filter) = leg.rx_filter else { return };
        let proxy =
            if let Some(Floor::Remote(proxy)) = leg.floor.as_deref() { Some(proxy) } else { None };
        let media = rx_filter.media.only().or_else(|| proxy?.media_peer);
        // Until the server has sent a floor message, assume that it uses the port above its RTP
        // port.
        let beside_media =
            media.and_then(|media| Some(Endpoint { port: media.port.checked_add(1)?, ..media }));
        let to = match channel {
            Channel::Media => media,
            Channel::Floor => rx_filter.floor.only().or_else(|| proxy?.floor_peer).or(beside_media),
        };
        let message = (channel == Channel::Floor).then(|| Message::first(&bytes)).flatten();
        let head = message.zip(leg.floor_ssrc).map(|(own, ssrc)| own.head_with_ssrc(ssrc)).or(head);
        let srtcp =
            proxy.and_then(|proxy| proxy.srtcp.as_ref()).filter(|_| channel == Channel::Floor);
        let (from, key) = (SocketId::new(rx_filter.port, channel), srtcp.map(|srtcp| srtcp.key()));
        let to = leg.latches.as_ref().and_then(|latches| latches.learned(channel)).or(to);
        let class = match channel {
            Channel::Media => self.calls[leg.call].voice_class(),
            Channel::Floor => TrafficClass::Floor,
        };
        match to.filter(|to| to.is_known() && !to.ip.is_unspecified()) {
            Some(to) => self.egress.queue_first(DirectDatagram {
                head,
                key,
                ..DirectDatagram::new(from, to, class, bytes)
            }),
            None => self.monitor.count_drop(DropReason::NoServer),
        }
    }
}
