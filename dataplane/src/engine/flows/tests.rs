//! Runs seeded scenarios on two engines, one of which has a cache, and compares all that they do.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use bytes::Bytes;

use crate::Time;
use crate::engine::SLICE;
use crate::engine::{
    Engine, FlowCache, FlowCopy, FlowId, FlowPlan, FlowRecord, Received, SlotId, Unsuitable,
};
use crate::monitor::{DropReason, EndCause, Reporter};
use crate::tables::{
    Accept, Affiliation, CallAddress, CallProfile, HeaderMode, PayloadTypes, RelayEnd, RxFilter,
    UeProfile, Update,
};
use crate::types::{Channel, Kind, SocketId};
use crate::wire::{Endpoint, RtpHeader};

const CALLS: usize = 3;
const UES: usize = 5;
/// The shared legs, UE 0's own leg in each call, and the two ends of a relay.
const SOURCES: usize = 2 * CALLS + 2;

type Sent = BTreeMap<u16, Vec<Vec<u8>>>;

/// Does what [`FlowPlan`] allows.
#[derive(Default)]
struct Cache {
    flows: HashMap<FlowId, (FlowPlan, Vec<FlowCopy>, bool)>,
    records: Vec<FlowRecord>,
}

impl Cache {
    fn take(&mut self, packet: &Received, at: Time, sent: &mut Sent) -> Option<()> {
        let is_its = |plan: &FlowPlan| (plan.socket, plan.source) == (packet.socket, packet.source);
        let (&flow, (plan, copies, is_on)) =
            self.flows.iter_mut().find(|(_, own)| own.2 && is_its(&own.0))?;
        *is_on = false;
        let (header, (last, last_at)) = (RtpHeader::parse(&packet.bytes, true).ok()?, plan.last);
        let (sequence, timestamp, length) =
            (header.sequence(), header.timestamp(), packet.bytes.len());
        *is_on = (header.ssrc(), header.payload_type(), sequence)
            == (last.ssrc(), last.payload_type(), last.sequence().wrapping_add(1))
            && (1..=plan.max_step).contains(&timestamp.wrapping_sub(last.timestamp()))
            && at - last_at < plan.max_gap
            && length > RtpHeader::LEN + 4
            && plan.packets > 0;
        is_on.then_some(())?;
        (plan.last, plan.packets) = ((header, at), plan.packets - 1);
        self.records.push(FlowRecord { flow, at, sequence, timestamp, length });
        for copy in copies {
            let mut own =
                header.with_payload_type(copy.payload_type.unwrap_or(header.payload_type()));
            if let Some((_, by)) = copy.rewrite {
                own = own.renumbered(
                    sequence.wrapping_add(by.sequence_offset),
                    timestamp.wrapping_add(by.timestamp_offset),
                    by.ssrc,
                );
            }
            sent.entry(copy.to.port)
                .or_default()
                .push([&own.to_bytes(), &packet.bytes[RtpHeader::LEN..]].concat());
        }
        Some(())
    }
}

impl FlowCache for Cache {
    fn install(
        &mut self,
        id: FlowId,
        plan: &FlowPlan,
        copies: &[FlowCopy],
    ) -> Result<(), Unsuitable> {
        let before = self.flows.insert(id, (*plan, copies.to_vec(), true));
        assert!(before.is_none_or(|(.., is_on)| !is_on));
        Ok(())
    }

    fn withdraw(&mut self, id: FlowId) {
        self.flows.get_mut(&id).unwrap().2 = false;
    }

    fn rewritten_slots(&self, id: FlowId) -> impl Iterator<Item = (SlotId, u32)> {
        self.flows[&id].1.iter().filter_map(|copy| copy.rewrite.map(|(slot, by)| (slot, by.ssrc)))
    }

    fn remove(&mut self, id: FlowId) {
        assert!(self.flows.remove(&id).is_none_or(|(.., is_on)| !is_on));
    }

    fn read_records(&mut self, take: impl FnMut(FlowRecord)) {
        self.records.drain(..).for_each(take);
    }
}

/// An engine, driven as a worker drives it.
struct Worker {
    engine: Engine,
    cache: Cache,
    sent: Sent,
}

impl Worker {
    fn new(flows: usize) -> Self {
        let mut engine = Engine::new(0.into(), 7, Reporter::default());
        engine.allow_flows(flows, UES - 1);
        Self { engine, cache: Cache::default(), sent: Sent::new() }
    }

    fn turn(&mut self, now: Time, work: impl FnOnce(&mut Engine)) {
        self.engine.follow_flows(&mut self.cache, now);
        self.engine.advance(now);
        work(&mut self.engine);
        self.engine.withdraw_flows(&mut self.cache);
        while self.engine.has_backlog() {
            self.engine.send(|slice| {
                slice.for_each(|own| self.sent.entry(own.to.port).or_default().push(own.to_vec()))
            });
        }
        self.engine.install_flows(&mut self.cache);
    }

    /// The worker wakes for its timers and for the packets that the cache leaves, and no others.
    fn receive(&mut self, now: Time, packet: &Received) {
        while let Some(deadline) = self.engine.deadline().filter(|&deadline| deadline <= now) {
            self.turn(deadline, |_| {});
        }
        if self.cache.take(packet, now, &mut self.sent).is_none() {
            self.turn(now, |engine| engine.receive(packet.clone()));
        }
    }

    fn state(&mut self, now: Time) -> String {
        self.turn(now, |_| {});
        let (engine, monitor) = (&self.engine, self.engine.monitor());
        let ues = Vec::from_iter((0..UES).map(|ue| engine.ue_state(ue.into())));
        let calls = Vec::from_iter((0..CALLS).map(|call| engine.call_state(call.into())));
        let counts = [&monitor.received, &monitor.unheard, monitor.drops(DropReason::Blocked)]
            .map(|own| own.get());
        let events = Vec::from_iter(monitor.take_events());
        format!("{ues:?} {calls:?} {:?} {counts:?} {events:?}", engine.relay_state(0.into()))
    }
}

fn peer(port: usize) -> Endpoint {
    Endpoint { ip: [192, 0, 2, 1].into(), port: port as u16 }
}

fn rx_filter(source: usize) -> RxFilter {
    RxFilter::new((1 + source).into(), Accept::Only(peer(100 + source)), Accept::Nobody)
}

fn put_ue(ue: usize, random: &mut fastrand::Rng) -> Update {
    let mut profile = UeProfile::new(0.into(), peer(1 + ue + 10 * random.usize(..2)));
    profile.header = if random.bool() { HeaderMode::Rewrite } else { HeaderMode::Passthrough };
    profile.max_streams = random.u8(1..3);
    Update::PutUe(ue.into(), profile)
}

fn put_call(call: usize, random: &mut fastrand::Rng) -> Update {
    let payload_types = (random.u8(..8) == 0).then(|| PayloadTypes::new([101], [96]));
    let payload_type = Some(if random.u8(..8) == 0 { 97 } else { 96 });
    let burst_gap = Duration::from_millis(if random.bool() { 400 } else { 100 });
    Update::PutCall(
        call.into(),
        CallProfile { payload_type, payload_types, burst_gap, ..CallProfile::default() }.into(),
    )
}

fn affiliate(ue: usize, call: usize, random: &mut fastrand::Rng) -> Update {
    let leg = (ue == 0 && random.bool()).then(|| rx_filter(CALLS + call));
    let (payload_type, bearer) =
        (random.bool().then_some(104), (random.u8(..8) == 0).then(|| peer(50 + ue)));
    Update::Affiliate(
        ue.into(),
        call.into(),
        Affiliation { leg, payload_type, bearer, ..Affiliation::default() },
    )
}

fn put_relay(random: &mut fastrand::Rng) -> Update {
    let ends = [2, 1].map(|back| {
        let mut end = RelayEnd::new(rx_filter(SOURCES - back), random.u8(..4) == 0);
        end.standby = random.u8(..4) == 0;
        end
    });
    Update::PutRelay(0.into(), ends.into())
}

fn command(random: &mut fastrand::Rng) -> Vec<Update> {
    let (ue, call) = (random.usize(..UES), random.usize(..CALLS));
    let choice = random.bool().then_some(call.into());
    match random.u8(..15) {
        0 => vec![put_ue(ue, random)],
        1 => vec![put_call(call, random)],
        2 => vec![affiliate(ue, call, random)],
        3 => vec![Update::Deaffiliate(ue.into(), call.into()), affiliate(ue, call, random)],
        4 | 5 => vec![Update::SetPrimary(ue.into(), choice)],
        6 => vec![Update::SetLock(ue.into(), choice)],
        7 => vec![Update::SetHold(ue.into(), call.into(), random.bool())],
        8 => vec![Update::SetKind(
            call.into(),
            random.choice([Kind::Normal, Kind::Broadcast, Kind::Emergency]).unwrap(),
        )],
        9 => vec![Update::EndCall(call.into(), EndCause::Command)],
        10 => vec![Update::Listen(call.into(), (random.u8(..4) > 0).then(|| rx_filter(call)))],
        11 => vec![Update::Tap(None)],
        12 | 13 => {
            let own =
                RxFilter::new(20.into(), Accept::Only(peer(200 + 10 * ue + call)), Accept::Nobody);
            vec![Update::SetCallAddress(
                ue.into(),
                call.into(),
                Some(CallAddress::new(own, true).into()),
            )]
        }
        _ => vec![Update::RemoveRelay(0.into()), put_relay(random)].split_off(random.usize(..2)),
    }
}

/// A source's next packet, which now and then does not follow the last.
fn packet(source: usize, last: &mut RtpHeader, random: &mut fastrand::Rng) -> Received {
    let (sequence, timestamp, ssrc) =
        (last.sequence().wrapping_add(1), last.timestamp().wrapping_add(320), last.ssrc());
    let steady = RtpHeader::new(96, sequence, timestamp, ssrc);
    let (header, length, goes_on) = match random.u8(..150) {
        0 => (*last, 40, false),
        1 => (steady.renumbered(sequence.wrapping_add(2), timestamp, ssrc), 40, true),
        2 => (steady.renumbered(sequence, random.u32(..), ssrc), 40, true),
        3 => (steady.renumbered(sequence, timestamp, random.u32(..)), 40, random.bool()),
        4 => (steady.with_payload_type(101), 16, true),
        5 => (steady.with_payload_type(13), 13, true),
        6 => (steady.marked(), 17, true),
        _ => (steady, 40, true),
    };
    goes_on.then(|| *last = header);
    let mut bytes = header.to_bytes().to_vec();
    bytes.resize(length, source as u8);
    let socket = SocketId::new(rx_filter(source).port, Channel::Media);
    Received { socket, source: peer(100 + source), bytes: Bytes::from(bytes) }
}

#[test]
fn a_cache_changes_no_byte_no_event_and_no_count() {
    let (mut cached, mut all) = (0, 0);
    for seed in 0..40 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let mut workers = [Worker::new(0), Worker::new(if seed % 4 == 0 { 3 } else { 64 })];
        let mut batch = vec![put_relay(random)];
        batch.extend((0..UES).map(|ue| put_ue(ue, random)));
        for call in 0..CALLS {
            batch.extend([
                put_call(call, random),
                Update::Listen(call.into(), Some(rx_filter(call))),
            ]);
            batch.extend((0..UES).map(|ue| affiliate(ue, call, random)));
        }
        let mut sources = [(RtpHeader::new(96, 65_000, 0, 1), true); SOURCES];
        let mut now = Time::ZERO;
        for step in 0..6000 {
            now = now + Duration::from_micros(random.u64(1..5000));
            if !batch.is_empty() {
                workers.iter_mut().for_each(|own| own.turn(now, |engine| engine.apply(&batch)));
            }
            batch = if random.u8(..100) == 0 { command(random) } else { Vec::new() };
            let (last, talks) = &mut sources[step % SOURCES];
            *talks ^= random.u8(..100) == 0;
            if *talks {
                let packet = packet(step % SOURCES, last, random);
                workers.iter_mut().for_each(|own| own.receive(now, &packet));
            }
            if step % 100 == 99 {
                let [plain, with_cache] =
                    workers.each_mut().map(|own| (own.state(now), std::mem::take(&mut own.sent)));
                assert_eq!(plain, with_cache, "seed {seed}, step {step}");
            }
        }
        let monitor = workers[1].engine.monitor();
        (cached, all) = (cached + monitor.kernel_received.get(), all + monitor.received.get());
        // Once every stream has stopped, nothing is left in the cache.
        (1..4).for_each(|seconds| workers[1].turn(now + Duration::from_secs(seconds), |_| {}));
        assert!(workers[1].cache.flows.is_empty() && workers[1].engine.flow_timeout().is_none());
    }
    assert!(cached > all / 4, "the cache took only {cached} of {all} packets");
}

#[test]
fn a_flow_waits_for_the_copies_from_before_its_last_change_and_for_no_others() {
    let Worker { mut engine, mut cache, .. } = Worker::new(64);
    for (call, members) in [(0, 0..1), (1, 1..1 + 2 * SLICE)] {
        let mut batch = vec![
            Update::PutCall(call.into(), CallProfile::default().into()),
            Update::Listen(call.into(), Some(rx_filter(call))),
        ];
        for ue in members {
            batch.push(Update::PutUe(ue.into(), UeProfile::new(0.into(), peer(1000 + ue))));
            batch.push(Update::Affiliate(ue.into(), call.into(), Affiliation::default()));
        }
        engine.apply(&batch);
    }
    for call in [0, 1] {
        let bytes = [&RtpHeader::new(96, 1, 1, 1).to_bytes()[..], b"some speech"].concat().into();
        let socket = SocketId::new(rx_filter(call).port, Channel::Media);
        engine.receive(Received { socket, source: peer(100 + call), bytes });
        engine.withdraw_flows(&mut cache);
    }
    engine.install_flows(&mut cache);
    assert!(cache.flows.is_empty());
    engine.send(|slice| slice.count());
    engine.install_flows(&mut cache);
    assert!(engine.has_backlog() && cache.flows.len() == 1);
}
