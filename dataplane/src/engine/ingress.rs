//! Takes a packet in: finds its leg, checks it, and fans it out.

use bytes::Bytes;

use super::Engine;
use super::egress::{Audience, Packet};
use super::routes::Route;
use super::state::LegId;
use super::talker::Judgement;
use crate::monitor::DropReason;
use crate::tables::{CallId, Channel, SocketId, WorkerSet};
use crate::wire::{Endpoint, MAX_PACKET, RtpHeader};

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

/// A checked packet of a shared leg, on its way to another worker. It shares the buffer.
#[derive(Clone, Debug)]
pub struct Relayed {
    call: CallId,
    urgent: bool,
    source: Endpoint,
    header: RtpHeader,
    bytes: Bytes,
}

impl Relayed {
    pub(crate) fn is_urgent(&self) -> bool {
        self.urgent
    }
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
    /// Takes in a datagram. Returns it, with their names, if other workers need it too.
    #[inline]
    pub fn receive(&mut self, datagram: Received) -> Option<(WorkerSet, Relayed)> {
        self.monitor.received.add(1);
        let (leg, header) = match self.admit(&datagram) {
            Ok(admitted) => admitted,
            Err(reason) => {
                self.monitor.count_drop(reason);
                return None;
            }
        };
        let Received { source, bytes, .. } = datagram;
        let id = self.legs[leg].call;
        let call = &self.calls[id];
        let relay = (!call.relay_to.is_empty() && leg == call.shared_leg()).then(|| {
            let urgent = call.kind().is_urgent();
            (call.relay_to, Relayed { call: id, urgent, source, header, bytes: bytes.clone() })
        });
        self.forward(leg, source, header, bytes);
        relay
    }

    /// Takes in a packet that another worker received.
    pub fn receive_relayed(&mut self, Relayed { call, source, header, bytes, .. }: Relayed) {
        match self.calls.get(call) {
            Some(call) => self.forward(call.shared_leg(), source, header, bytes),
            None => self.monitor.count_drop(DropReason::CallGone),
        }
    }

    #[inline]
    fn admit(&self, datagram: &Received) -> Result<(LegId, RtpHeader), DropReason> {
        if datagram.socket.channel() == Channel::Floor {
            return Err(DropReason::NoFloorControl);
        }
        let leg = match self.routes.find(datagram.socket.port(), datagram.source) {
            Some(Route::Leg(leg)) => leg,
            Some(Route::Ue) => return Err(DropReason::NoFloor),
            None => return Err(DropReason::UnknownSource),
        };
        if datagram.bytes.len() > MAX_PACKET {
            return Err(DropReason::Oversized);
        }
        let srtp = self.calls[self.legs[leg].call].profile.srtp;
        Ok((leg, RtpHeader::parse(&datagram.bytes, srtp)?))
    }

    #[inline]
    fn forward(&mut self, id: LegId, source: Endpoint, header: RtpHeader, bytes: Bytes) {
        self.note_packet(id);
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
