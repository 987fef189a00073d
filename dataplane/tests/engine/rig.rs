//! Drives an engine with small numbers for ids and milliseconds for time.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use talkburst_dataplane::Time;
use talkburst_dataplane::engine::{Engine, Received, Rule, UeState};
use talkburst_dataplane::monitor::{DropReason, EndCause, Event, Monitor, Reporter};
use talkburst_dataplane::tables::*;
use talkburst_dataplane::wire::{Endpoint, RtpHeader};

pub const ACCESS_PORT: usize = 0;
pub const CORE_PORT: usize = 1;

pub struct Rig {
    pub engine: Engine,
    pub monitor: Arc<Monitor>,
    pub now_ms: u64,
    /// A handle on every packet given to the engine, to see that it lets go of each.
    buffers: Vec<Bytes>,
}

/// A datagram that the engine sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sent {
    pub to: Endpoint,
    pub bytes: Vec<u8>,
}

impl Sent {
    pub fn header(&self) -> RtpHeader {
        RtpHeader::parse(&self.bytes, false).unwrap()
    }
}

pub fn ue(index: usize) -> UeId {
    index.into()
}

pub fn call(index: usize) -> CallId {
    index.into()
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn address(network: u8, index: usize) -> Endpoint {
    Endpoint { ip: Ipv4Addr::from_bits(u32::from(network) << 24 | index as u32).into(), port: 4000 }
}

pub fn handset(ue: usize) -> Endpoint {
    address(10, ue)
}

pub fn bearer(ue: usize, call: usize) -> Endpoint {
    address(11, ue << 8 | call)
}

/// The controlling server's address on a shared leg.
pub fn server(call: usize) -> Endpoint {
    address(12, call)
}

/// The controlling server's address on one UE's leg.
pub fn leg_server(ue: usize, call: usize) -> Endpoint {
    address(13, ue << 8 | call)
}

pub fn rx_filter(source: Endpoint) -> Option<RxFilter> {
    Some(RxFilter::new(CORE_PORT.into(), Accept::Only(source), Accept::Nobody))
}

pub fn put_ue(index: usize, edit: impl FnOnce(&mut UeProfile)) -> Update {
    let mut profile = UeProfile::new(ACCESS_PORT.into(), handset(index));
    edit(&mut profile);
    Update::PutUe(ue(index), profile)
}

pub fn put_call(index: usize, edit: impl FnOnce(&mut CallProfile)) -> Update {
    let mut profile = CallProfile::default();
    edit(&mut profile);
    Update::PutCall(call(index), profile.into())
}

pub fn end_call(index: usize) -> Update {
    Update::EndCall(call(index), EndCause::Command)
}

pub fn affiliate(member: usize, group: usize, edit: impl FnOnce(&mut Affiliation)) -> Update {
    let mut affiliation = Affiliation::default();
    edit(&mut affiliation);
    Update::Affiliate(ue(member), call(group), affiliation)
}

pub fn rtp(header: RtpHeader, payload: &[u8]) -> Vec<u8> {
    [&header.to_bytes(), payload].concat()
}

pub fn datagram(source: Endpoint, bytes: Bytes) -> Received {
    Received { socket: SocketId::new(CORE_PORT.into(), Channel::Media), source, bytes }
}

impl Rig {
    /// Every UE is affiliated to every group, all with default settings.
    pub fn new(ues: usize, calls: usize) -> Self {
        let engine = Engine::new(0.into(), 7, Reporter::default());
        let monitor = engine.monitor().clone();
        let mut rig = Self { engine, monitor, now_ms: 0, buffers: Vec::new() };
        for index in 0..calls {
            rig.apply([
                put_call(index, |_| ()),
                Update::Listen(call(index), rx_filter(server(index))),
            ]);
        }
        for index in 0..ues {
            rig.apply([put_ue(index, |_| ())]);
            rig.apply((0..calls).map(|group| affiliate(index, group, |_| ())));
        }
        rig
    }

    pub fn apply(&mut self, batch: impl IntoIterator<Item = Update>) {
        self.engine.apply(&batch.into_iter().collect::<Vec<_>>());
    }

    pub fn at(&mut self, now_ms: u64) -> &mut Self {
        self.now_ms = now_ms;
        self.engine.advance(Time::ZERO + ms(now_ms));
        self
    }

    pub fn wait(&mut self, millis: u64) -> &mut Self {
        self.at(self.now_ms + millis)
    }

    /// Gives the engine a datagram, and leaves the copies queued.
    pub fn queue(&mut self, source: Endpoint, bytes: Vec<u8>) {
        self.queue_on(datagram(source, Bytes::new()).socket, source, bytes);
    }

    pub fn queue_on(&mut self, socket: SocketId, source: Endpoint, bytes: Vec<u8>) {
        let bytes = Bytes::from(bytes);
        self.buffers.extend((!bytes.is_empty()).then(|| bytes.clone()));
        self.engine.receive(Received { socket, source, bytes });
    }

    pub fn slice(&mut self) -> Vec<Sent> {
        self.engine
            .send(|slice| slice.map(|copy| Sent { to: copy.to, bytes: copy.to_vec() }).collect())
    }

    pub fn drain(&mut self) -> Vec<Sent> {
        let mut sent = Vec::new();
        while self.engine.has_backlog() {
            sent.extend(self.slice());
        }
        sent
    }

    pub fn send(&mut self, source: Endpoint, bytes: Vec<u8>) -> Vec<Sent> {
        self.queue(source, bytes);
        self.drain()
    }

    /// The packet that a group's talker sends at this instant. Its payload is the group's number.
    pub fn speech(&self, group: usize) -> Vec<u8> {
        let (sequence, timestamp) = ((self.now_ms / 20) as u16, (self.now_ms * 16) as u32);
        rtp(RtpHeader::new(96, sequence, timestamp, group as u32), &[group as u8])
    }

    /// Sends one packet on each of `groups`, and returns those that reached UE 0's address.
    pub fn talk(&mut self, groups: &[usize]) -> Vec<usize> {
        let sent = groups.iter().flat_map(|&group| self.send(server(group), self.speech(group)));
        sent.filter(|sent| sent.to == handset(0)).map(|sent| sent.bytes[12].into()).collect()
    }

    /// Keeps `groups` talking for a time, and checks that UE 0 gets every packet of `heard` only.
    #[track_caller]
    pub fn talk_for(&mut self, millis: u64, groups: &[usize], heard: &[usize]) {
        for _ in 0..millis / 20 {
            assert_eq!(self.wait(20).talk(groups), heard, "at {} ms", self.now_ms);
        }
    }

    pub fn state(&self, index: usize) -> UeState {
        self.engine.ue_state(ue(index)).unwrap()
    }

    /// The rule that `explain` gives UE 0 for a call.
    pub fn rule(&self, group: usize) -> Rule {
        self.state(0)
            .calls
            .iter()
            .find(|call_selection| call_selection.call == call(group))
            .unwrap()
            .rule
    }

    pub fn events(&self) -> Vec<Event> {
        self.monitor.take_events().map(|(_, event)| event).collect()
    }

    /// The switches since the last look, as (from, to, rule).
    pub fn switches(&self) -> Vec<(Option<usize>, Option<usize>, Rule)> {
        let switches = self.events().into_iter().filter_map(|event| match event {
            Event::Switch(_, to) => Some((to.from.map(Into::into), to.to.map(Into::into), to.rule)),
            _ => None,
        });
        switches.collect()
    }

    pub fn drops(&self, reason: DropReason) -> u64 {
        self.monitor.drops(reason).get()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.wait(1000).drain();
            assert!(self.buffers.iter().all(Bytes::is_unique), "the engine kept a buffer");
        }
    }
}
