//! Takes a packet in: finds its leg, checks it, and fans it out.

use bytes::Bytes;

use super::Engine;
use super::egress::{Audience, Packet};
use super::floor::Party;
use super::relay::Body;
use super::routes::Route;
use super::state::LegId;
use super::talker::Judgement;
use crate::monitor::DropReason;
use crate::tables::{Channel, FloorMode, SocketId};
use crate::wire::{Endpoint, MAX_PACKET, RtpHeader, floor};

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

/// A checked RTP packet.
#[derive(Clone, Debug)]
pub struct Audio {
    pub source: Endpoint,
    pub header: RtpHeader,
    pub bytes: Bytes,
    /// The UE that it is from, if that is one of this node's.
    pub talker: Option<Party>,
}

/// The first packets of talkers who may be about to take over their legs.
#[derive(Debug)]
pub struct WaitingRoom(Vec<(LegId, Packet)>);

impl WaitingRoom {
    /// When it is full, a new talker takes over without the wait.
    const CAPACITY: usize = 256;

    pub fn new() -> Self {
        Self(Vec::with_capacity(Self::CAPACITY))
    }

    fn has_room(&self) -> bool {
        self.0.len() < Self::CAPACITY
    }

    fn take(&mut self, leg: LegId) -> impl Iterator<Item = Packet> {
        self.0.extract_if(.., move |(on, _)| *on == leg).map(|(_, packet)| packet)
    }
}

impl Engine {
    /// Takes in a datagram.
    #[inline]
    pub fn receive(&mut self, Received { socket, source, bytes }: Received) {
        self.monitor.received.add(1);
        let taken = match (self.routes.find(socket, source), socket.channel()) {
            (None, _) => Err(DropReason::UnknownSource),
            _ if bytes.len() > MAX_PACKET => Err(DropReason::Oversized),
            (Some(Route::Leg(leg)), Channel::Media) => self.audio_from_server(leg, source, bytes),
            (Some(Route::Ue(ue)), Channel::Media) => self.voice_from(ue, source, bytes),
            (Some(route), Channel::Floor) => self.receive_floor(route, source, &bytes),
        };
        taken.unwrap_or_else(|reason| self.monitor.count_drop(reason));
        self.settle();
    }

    /// A datagram may hold several messages, and each stands or falls by itself.
    fn receive_floor(
        &mut self,
        route: Route,
        source: Endpoint,
        datagram: &Bytes,
    ) -> Result<(), DropReason> {
        for message in floor::messages(datagram) {
            let taken = message.map_err(DropReason::from).and_then(|message| {
                let bytes = datagram.slice_ref(message.as_bytes());
                match route {
                    Route::Leg(leg) => self.message_from_server(leg, source, message, bytes),
                    Route::Ue(ue) => self.message_from(ue, message, bytes),
                }
            });
            taken.unwrap_or_else(|reason| self.monitor.count_drop(reason));
        }
        Ok(())
    }

    #[inline]
    fn audio_from_server(
        &mut self,
        leg: LegId,
        source: Endpoint,
        bytes: Bytes,
    ) -> Result<(), DropReason> {
        let header = RtpHeader::parse(&bytes, self.calls[self.legs[leg].call].profile.srtp)?;
        let talker = self.note_server_audio(leg, source, header.ssrc());
        self.distribute(leg, Audio { source, header, bytes, talker });
        Ok(())
    }

    /// Plays a packet here and, if the leg is shared, on the other workers with members.
    #[inline]
    pub(super) fn distribute(&mut self, leg: LegId, audio: Audio) {
        let call = self.legs[leg].call;
        if leg == self.calls[call].shared_leg() {
            self.tell_followers(call, || Body::Media(audio.clone()));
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
        self.note_activity(call);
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
    fn forward(&mut self, id: LegId, Audio { source, header, bytes, talker }: Audio) {
        let talker = talker.filter(|party| party.worker == self.id).map(|party| party.ue);
        self.note_packet(id, header, talker);
        let leg = &mut self.legs[id];
        let profile = &self.calls[leg.call].profile;
        let may_wait = leg.rewriting_hearers > 0 && self.waiting.has_room();
        let judgement = leg.talker.judge(header, self.now, profile.clock_rate, may_wait);
        if leg.hearers.is_empty() {
            self.monitor.unheard.add(1);
        }
        let packet = Packet {
            bytes,
            header,
            source,
            talker,
            arrived: self.now,
            clock_rate: profile.clock_rate,
            codec: profile.payload_type,
        };

        let audience = match judgement {
            Judgement::Continues => Audience::All,
            Judgement::Outlasts => {
                self.dismiss_waiting(id);
                Audience::All
            }
            Judgement::Restarts => {
                self.dismiss_waiting(id);
                self.legs[id].talker.run = self.egress.new_run();
                Audience::All
            }
            Judgement::TakesOver => {
                self.admit_waiting(id);
                Audience::All
            }
            Judgement::Waits => {
                self.waiting.0.push((id, packet.clone()));
                self.arm_leg(id);
                Audience::Passthrough
            }
            Judgement::Ignored => {
                self.monitor.count_drop(DropReason::SecondTalker);
                Audience::Passthrough
            }
            Judgement::Stray => {
                self.monitor.drops(DropReason::Straggler).add(leg.rewriting_hearers as usize);
                Audience::Passthrough
            }
        };
        let leg = &self.legs[id];
        self.egress.fan_out(packet, leg.talker.run, &leg.hearers, audience);
    }

    /// Gives a leg to the talker who has been waiting for it, if there is one.
    pub(super) fn hand_over(&mut self, leg: LegId) {
        if self.legs[leg].talker.hand_over() {
            self.admit_waiting(leg);
        }
    }

    fn admit_waiting(&mut self, id: LegId) {
        let leg = &mut self.legs[id];
        leg.talker.run = self.egress.new_run();
        for packet in self.waiting.take(id) {
            self.egress.fan_out(packet, leg.talker.run, &leg.hearers, Audience::Rewriting);
        }
    }

    fn dismiss_waiting(&mut self, leg: LegId) {
        self.monitor.drops(DropReason::SecondTalker).add(self.waiting.take(leg).count());
    }
}
