//! The start of a packet's path: finds the packet's leg, checks the packet, and fans it out.

use bytes::Bytes;

use super::Engine;
use super::egress::{Packet, ReceiverFilter};
use super::ids::LegId;
use super::state::floor::Floor;
use super::state::{Audio, Body, PacketClass, Route};
use crate::monitor::DropReason;
use crate::tables::Content;
use crate::types::{Channel, FloorMode, SocketId, UeId};
use crate::wire::keep_alive::KeepAlive;
use crate::wire::{Endpoint, MAX_PACKET, RtpHeader, floor, rtcp};

/// A datagram from the network.
#[derive(Clone, Debug)]
pub struct Received {
    /// The socket it came to.
    pub socket: SocketId,
    /// Who sent it.
    pub source: Endpoint,
    /// Its payload, in the buffer that it was received into.
    pub bytes: Bytes,
}

impl Engine {
    /// Takes in a datagram.
    #[inline]
    pub fn receive(&mut self, Received { socket, source, bytes }: Received) {
        self.monitor.received.add(1);
        let taken = match self.trunk_of(source, &bytes) {
            Some(frame) => self.take_frame(frame, source, &bytes),
            None => self.take_datagram(socket, source, bytes),
        };
        taken.unwrap_or_else(|reason| self.monitor.count_drop(reason));
        self.settle();
    }

    /// Takes in a datagram that came from one of the node's own ports.
    #[cold]
    pub fn receive_from_self(&mut self, datagram: Received) {
        let Received { socket, source, ref bytes } = datagram;
        let admitted = match self.expects_hairpin(socket, source) {
            true => self.loop_guard.admit((socket, source), bytes, self.now),
            false => Err(DropReason::Looped),
        };
        let Err(reason) = admitted else { return self.receive(datagram) };
        self.monitor.received.add(1);
        self.monitor.count_drop(reason);
    }

    #[inline]
    fn take_datagram(
        &mut self,
        socket: SocketId,
        source: Endpoint,
        bytes: Bytes,
    ) -> Result<(), DropReason> {
        let channel = socket.channel();
        let is_report =
            || rtcp::is_report(&bytes) && floor::messages(&bytes).all(|message| message.is_err());
        // Where floor control has the odd port, SDP sends reports to the even one.
        let of_reports = || {
            let route = self.routes.find(SocketId::new(socket.port(), Channel::Floor), source)?;
            (is_report() && !matches!(route, Route::Relay(..))).then_some(route)
        };
        let route = self.routes.find(socket, source).or_else(of_reports);
        if let Some(route) = route.filter(|_| channel == Channel::Media) {
            self.note_flow(route, socket, source, &bytes);
        }
        match (route, channel) {
            (None, _) => Err(DropReason::UnknownSource),
            _ if bytes.len() > MAX_PACKET => Err(DropReason::Oversized),
            (Some(Route::Relay(relay, end)), _) => {
                self.pass_through((relay, end), channel, source, bytes)
            }
            (Some(Route::Leg(leg)), _) if is_report() => {
                self.report_from_server(leg, (channel, source), &bytes)
            }
            (Some(Route::Ue(ue)), _) if is_report() => {
                self.report_from_ue(ue, socket, source, &bytes)
            }
            (Some(Route::Ue(ue)), _)
                if KeepAlive::parse(&bytes).is_some() && self.ues[ue].addressing.is_some() =>
            {
                self.take_keep_alive(ue, socket, source, &bytes)
            }
            (Some(Route::Leg(leg)), Channel::Media) => self.audio_from_server(leg, source, bytes),
            (Some(Route::Ue(ue)), Channel::Media) => self.voice_from(ue, socket, source, bytes),
            (Some(Route::Leg(leg)), Channel::Floor) => self.floor_from_server(leg, source, bytes),
            (Some(Route::Ue(ue)), Channel::Floor) => self.floor_from_ue(ue, socket, source, bytes),
        }
    }

    /// A keep-alive serves only to learn its sender's address.
    #[cold]
    fn take_keep_alive(
        &mut self,
        ue: UeId,
        socket: SocketId,
        source: Endpoint,
        bytes: &[u8],
    ) -> Result<(), DropReason> {
        let has_key = self.ues[ue].floor_state.as_ref().is_some_and(|own| own.srtcp.is_some());
        if socket.channel() == Channel::Floor && has_key {
            return Err(DropReason::NotAuthentic);
        }
        self.check_source(ue, socket, source, bytes)?;
        Err(DropReason::KeepAlive)
    }

    fn floor_from_server(
        &mut self,
        leg: LegId,
        source: Endpoint,
        mut datagram: Bytes,
    ) -> Result<(), DropReason> {
        if let Some(srtcp) = self.legs[leg].floor.as_deref_mut().and_then(Floor::srtcp) {
            datagram = srtcp.open(&datagram, &mut self.tx_buffers)?;
        }
        self.check_server(leg, Channel::Floor, source, &datagram)?;
        self.each_message(&datagram, |engine, message, bytes| {
            engine.message_from_server(leg, source, message, bytes)
        });
        Ok(())
    }

    fn floor_from_ue(
        &mut self,
        ue: UeId,
        socket: SocketId,
        source: Endpoint,
        mut datagram: Bytes,
    ) -> Result<(), DropReason> {
        // Authenticate first, so that only the holder of the key can make the node learn a floor
        // address.
        if let Some(srtcp) =
            self.ues[ue].floor_state.as_mut().and_then(|floor_state| floor_state.srtcp.as_mut())
        {
            datagram = srtcp.open(&datagram, &mut self.tx_buffers)?;
        }
        let via = self.check_source(ue, socket, source, &datagram)?;
        self.each_message(&datagram, |engine, message, bytes| {
            engine.message_from(ue, via, message, bytes)
        });
        Ok(())
    }

    /// A datagram may hold several messages. Each is accepted or dropped independently.
    fn each_message(
        &mut self,
        datagram: &Bytes,
        mut take: impl FnMut(&mut Self, floor::Message<'_>, Bytes) -> Result<(), DropReason>,
    ) {
        for message in floor::messages(datagram) {
            let taken = message
                .map_err(DropReason::from)
                .and_then(|message| take(self, message, datagram.slice_ref(message.as_bytes())));
            taken.unwrap_or_else(|reason| self.monitor.count_drop(reason));
        }
    }

    #[inline]
    fn audio_from_server(
        &mut self,
        leg: LegId,
        source: Endpoint,
        bytes: Bytes,
    ) -> Result<(), DropReason> {
        self.check_server(leg, Channel::Media, source, &bytes)?;
        let profile = &self.calls[self.legs[leg].call].profile;
        let header = RtpHeader::parse(&bytes, profile.srtp)?;
        let (codec, content) = self.content_on(leg, header);
        let talker = self.note_server_audio(leg, source, header.ssrc());
        if content == Content::KeepAlive {
            return Err(DropReason::KeepAlive);
        }
        let is_talk = content == Content::Talk;
        self.distribute(
            leg,
            Audio { source, header, bytes, talker, codec, is_talk, multicast: false },
        );
        Ok(())
    }

    /// The payload type under which a server sends a leg's codec, and what one of its packets is.
    #[inline]
    pub(super) fn content_on(&self, id: LegId, header: RtpHeader) -> (Option<u8>, Content) {
        let leg = &self.legs[id];
        let profile = &self.calls[leg.call].profile;
        let codec = leg.payload_type.or(profile.payload_type);
        let negotiated = leg.payload_types.as_deref().or(profile.payload_types.as_ref());
        (codec, Content::of(header.payload_type(), codec, negotiated))
    }

    /// Plays a packet here and, if the leg is shared, on the other workers and nodes with members.
    #[inline]
    pub(super) fn distribute(&mut self, leg: LegId, mut audio: Audio) {
        let call = self.legs[leg].call;
        let is_open = || self.calls[call].profile.floor == FloorMode::Open;
        if !audio.is_talk && !self.legs[leg].is_in_burst() && !is_open() {
            return self.monitor.count_drop(DropReason::KeepAlive);
        } else if leg == self.calls[call].shared_leg() {
            audio.multicast = self.multicast(leg, &audio);
            self.send_to_followers(call, || Body::Media(audio.clone()));
            self.media_to_guests(leg, &audio);
        }
        self.play(leg, audio);
    }

    #[inline]
    pub(super) fn play(&mut self, leg: LegId, audio: Audio) {
        let call = self.legs[leg].call;
        if self.calls[call].profile.floor != FloorMode::Open {
            return self.forward(leg, audio);
        }
        // Both parties may talk at once, so each listens on a leg of its own.
        if audio.is_talk {
            self.note_activity(call);
        }
        for index in 1..self.calls[call].legs.len() {
            let leg = self.calls[call].legs[index];
            if self.legs[leg]
                .members
                .iter()
                .any(|member| audio.talker != Some(self.party(member.ue)))
            {
                self.forward(leg, audio.clone());
            }
        }
    }

    #[inline]
    fn forward(&mut self, id: LegId, audio: Audio) {
        if !audio.is_talk && !self.legs[id].is_in_burst() {
            return self.monitor.count_drop(DropReason::KeepAlive);
        }
        self.note_leg_change(id);
        let talker = audio.talker.and_then(|party| self.own_ue(party));
        self.tap_down(id, Channel::Media, &audio.bytes, |_| true);
        if audio.is_talk {
            self.note_packet(id, audio.header, talker);
        }
        let leg = &mut self.legs[id];
        let profile = &self.calls[leg.call].profile;
        let may_wait = leg.rewriting_receivers > 0 && self.second_talkers.has_room();
        let is_beside_lead = leg
            .shared_floor
            .as_mut()
            .is_some_and(|own| own.is_beside_lead(audio.header.ssrc(), self.now));
        let class = match is_beside_lead {
            true => PacketClass::BesideLead,
            false => leg.talker.classify(&audio, self.now, profile.clock_rate, may_wait),
        };
        let is_speech = class != PacketClass::Accompanies && audio.is_talk;
        let Audio { source, header, bytes, codec, multicast, .. } = audio;
        leg.traffic.add(bytes.len());
        if leg.receivers.is_empty() {
            self.monitor.unheard.add(1);
        }
        let packet = Packet {
            bytes,
            header,
            source,
            talker,
            arrived: self.now,
            clock_rate: profile.clock_rate,
            codec,
            multicast,
            is_speech,
            class: self.calls[leg.call].voice_class(),
        };

        let filter = match class {
            PacketClass::Continues | PacketClass::Accompanies => ReceiverFilter::All,
            PacketClass::ContinuesAlone => {
                self.drop_waiting(id);
                ReceiverFilter::All
            }
            PacketClass::Restarts => {
                self.drop_waiting(id);
                self.legs[id].talker.run = self.egress.new_run();
                ReceiverFilter::All
            }
            PacketClass::ChangesTalker => {
                self.admit_waiting(id);
                ReceiverFilter::All
            }
            PacketClass::Waits => {
                self.second_talkers.push(id, packet.clone());
                self.arm_leg(id);
                ReceiverFilter::Passthrough
            }
            PacketClass::Ignored => {
                self.monitor.count_drop(DropReason::SecondTalker);
                ReceiverFilter::Passthrough
            }
            PacketClass::SideStream => {
                self.monitor.drops(DropReason::SideStream).add(leg.rewriting_receivers as usize);
                ReceiverFilter::Passthrough
            }
            PacketClass::BesideLead => {
                self.play_to_lead(id, &packet);
                ReceiverFilter::Passthrough
            }
            PacketClass::Late => {
                self.monitor.drops(DropReason::Straggler).add(leg.rewriting_receivers as usize);
                ReceiverFilter::Passthrough
            }
        };
        let leg = &self.legs[id];
        self.egress.fan_out(packet, leg.talker.run, &leg.receivers, filter);
    }

    /// Gives a leg to the talker who has been waiting for it, if there is one.
    pub(super) fn change_talker(&mut self, leg: LegId) {
        if self.legs[leg].talker.change_talker() {
            self.admit_waiting(leg);
        }
    }

    fn admit_waiting(&mut self, id: LegId) {
        let leg = &mut self.legs[id];
        leg.talker.run = self.egress.new_run();
        for packet in self.second_talkers.take(id) {
            self.egress.fan_out(packet, leg.talker.run, &leg.receivers, ReceiverFilter::Rewriting);
        }
    }

    pub(super) fn drop_waiting(&mut self, leg: LegId) {
        self.monitor.drops(DropReason::SecondTalker).add(self.second_talkers.take(leg).count());
    }
}
