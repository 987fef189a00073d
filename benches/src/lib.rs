//! A fixture that drives the engine without I/O, for the criterion benchmarks and the comparison.

#![forbid(unsafe_code)]

use std::hint::black_box;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use talkburst_dataplane::Time;
use talkburst_dataplane::engine::{Engine, Received};
use talkburst_dataplane::monitor::{EndCause, Reporter};
use talkburst_dataplane::tables::{
    Accept, Affiliation, CallProfile, Channel, HeaderMode, Kind, RxFilter, SocketId, UeProfile,
    Update,
};
use talkburst_dataplane::wire::{Endpoint, RtpHeader};

/// The time between a talker's packets.
pub const FRAME: Duration = Duration::from_millis(20);
/// The length of an RTP packet with one frame of AMR-WB at 23.85 kbit/s.
pub const PACKET_LEN: usize = 73;

/// A talker's packet for one frame.
pub fn speech(ssrc: u32, frame: u32) -> [u8; PACKET_LEN] {
    let mut packet = [0x55; PACKET_LEN];
    packet[..RtpHeader::LEN].copy_from_slice(
        &RtpHeader::new(96, frame as u16, frame.wrapping_mul(320), ssrc).to_bytes(),
    );
    packet
}

/// An engine whose UEs are all affiliated to the same groups. The last group's calls are
/// emergencies.
pub struct Fixture {
    engine: Engine,
    groups: usize,
    now: Time,
    frame: u32,
    /// The packets are built in advance, as the drivers' buffers are, so that no allocation is
    /// timed.
    packets: Vec<Bytes>,
}

impl Fixture {
    /// Builds an engine in which group 0 is talking, and every UE hears it.
    pub fn new(ues: usize, groups: usize, header: HeaderMode) -> Self {
        let mut updates = Vec::new();
        for group in 0..groups {
            let mut profile = CallProfile::default();
            profile.kind = if group + 1 == groups { Kind::Emergency } else { Kind::Normal };
            let rx_filter =
                RxFilter::new(1.into(), Accept::Only(address(11, group)), Accept::Nobody);
            updates.extend([
                Update::PutCall(group.into(), profile.into()),
                Update::Listen(group.into(), Some(rx_filter)),
            ]);
        }
        for ue in 0..ues {
            let mut profile = UeProfile::new(0.into(), address(10, ue));
            profile.header = header;
            updates.push(Update::PutUe(ue.into(), profile));
            updates.extend(
                (0..groups).map(|group| {
                    Update::Affiliate(ue.into(), group.into(), Affiliation::default())
                }),
            );
        }
        let packets =
            (0..=u16::MAX).map(|frame| Bytes::copy_from_slice(&speech(1, frame.into()))).collect();
        let mut fixture = Self {
            engine: Engine::new(0.into(), 1, Reporter::default()),
            groups,
            now: Time::ZERO,
            frame: 0,
            packets,
        };
        fixture.apply(&updates);
        assert_eq!(fixture.talk(0), ues);
        fixture
    }

    /// Applies updates, and discards the events.
    pub fn apply(&mut self, updates: &[Update]) {
        self.engine.apply(updates);
        self.engine.monitor().take_events().for_each(drop);
    }

    /// Advances the clock by a frame, and forwards a packet of group 0. Returns the number of
    /// copies.
    pub fn next_frame(&mut self) -> usize {
        self.frame += 1;
        self.now = self.now + FRAME;
        self.engine.advance(self.now);
        self.talk(0)
    }

    /// Forwards one packet of a group. Returns the number of copies.
    pub fn talk(&mut self, group: usize) -> usize {
        self.receive(group);
        self.drain()
    }

    /// Times the first packet of an emergency that takes every UE away from group 0, until its
    /// copies are queued. Then ends the emergency, which restores the earlier state.
    pub fn time_burst_start(&mut self) -> Duration {
        let emergency = self.groups - 1;
        let started = Instant::now();
        self.receive(emergency);
        let took = started.elapsed();
        let copies = self.drain();
        self.apply(&[Update::EndCall(emergency.into(), EndCause::Command)]);
        assert_eq!(self.talk(0), copies);
        took
    }

    fn receive(&mut self, group: usize) {
        let bytes = self.packets[usize::from(self.frame as u16)].clone();
        let socket = SocketId::new(1.into(), Channel::Media);
        self.engine.receive(Received { socket, source: address(11, group), bytes });
    }

    fn drain(&mut self) -> usize {
        let mut copies = 0;
        while self.engine.has_backlog() {
            copies +=
                self.engine.send(|slice| slice.inspect(|datagram| _ = black_box(datagram)).count());
        }
        copies
    }
}

fn address(network: u32, host: usize) -> Endpoint {
    Endpoint { ip: Ipv4Addr::from_bits(network << 24 | host as u32).into(), port: 4000 }
}
