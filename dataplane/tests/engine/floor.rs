//! What floor control costs the packet path. Its behaviour is tested through the control shim.

use bytes::{Bytes, BytesMut};
use talkburst_dataplane::engine::{Received, SLICE};
use talkburst_dataplane::tables::Update::*;
use talkburst_dataplane::tables::*;
use talkburst_dataplane::wire::floor::{Field, Message, MessageBuilder, MessageType};
use talkburst_dataplane::wire::srtcp::{Indexes, SrtcpKey};
use talkburst_dataplane::wire::{Endpoint, RtpHeader};

use crate::rig::*;

/// Group 0 has the crowd and a server. The node hosts group 1, for the first `talkers` UEs.
fn hosting(crowd: usize, talkers: usize) -> Rig {
    let mut rig = Rig::new(crowd, 1);
    let routing = Routing {
        home: 0.into(),
        followers: WorkerSet::default(),
        gate: IdleFloorPolicy::Open,
        has_own_legs: false,
    };
    rig.apply([put_call(1, |group| group.floor = FloorMode::Local), Route(call(1), routing)]);
    for index in 0..talkers {
        let mut rights = FloorRights::default();
        (rights.queueing, rights.max_priority) = (index % 2 == 0, Some(9));
        rig.apply([
            put_ue(index, |ue| ue.floor = Some(Endpoint { port: 4002, ..handset(index) })),
            PutTerminal(ue(index), UeFloorProfile::default()),
            affiliate(index, 1, |affiliation| affiliation.floor = Some(rights)),
        ]);
    }
    rig
}

fn from_ue(index: usize, channel: Channel, bytes: Bytes) -> Received {
    let port = if channel == Channel::Floor { 4002 } else { 4000 };
    let socket = SocketId::new(ACCESS_PORT.into(), channel);
    Received { socket, source: Endpoint { port, ..handset(index) }, bytes }
}

fn message(index: usize, kind: MessageType, priority: u8) -> Received {
    let mut buffer = BytesMut::new();
    let message = MessageBuilder::new(&mut buffer, kind, 0).field(Field::PRIORITY, &[priority, 0]);
    from_ue(index, Channel::Floor, message.finish())
}

#[test]
fn floor_messages_go_ahead_of_a_backlog_of_emergency_media() {
    let mut rig = hosting(10_000, 2);
    rig.apply([SetKind(call(0), Kind::Emergency)]);
    (0..50).for_each(|_| rig.queue(server(0), rig.speech(0)));
    assert_eq!(rig.slice().len(), SLICE);

    rig.engine.receive(message(0, MessageType::Request, 0));
    let kinds: Vec<_> =
        rig.slice().iter().map(|sent| Message::first(&sent.bytes).map(Message::kind)).collect();
    assert_eq!(kinds[..2], [Some(MessageType::Granted), Some(MessageType::Taken)]);
    assert!(rig.drain().len() > 10_000);
}

#[test]
fn floor_control_allocates_nothing() {
    let floors: [fn(&mut FloorRules); 4] = [
        |_| {},
        |rules| rules.max_talkers = 3,
        |rules| rules.overriding = Override::Dual,
        |rules| rules.cut_in = true,
    ];
    floors.into_iter().for_each(check_floor_allocates_nothing);
}

fn check_floor_allocates_nothing(set_rules: fn(&mut FloorRules)) {
    let mut rig = hosting(40, 40);
    rig.apply([put_call(1, |group| {
        group.floor = FloorMode::Local;
        set_rules(&mut group.floor_rules)
    })]);
    rig.apply([0, 7].map(|index| {
        put_ue(index, |ue| {
            (ue.floor, ue.header) =
                (Some(Endpoint { port: 4002, ..handset(index) }), HeaderMode::Rewrite)
        })
    }));
    // Requests are granted, queued, denied and pre-empted, and some grants run into the timers.
    let mut schedule = Vec::new();
    for step in 0..4000usize {
        let index = step * 7 % 12;
        let header = RtpHeader::new(96, step as u16, step as u32 * 320, index as u32);
        schedule.push(match step % 5 {
            0 => message(index, MessageType::Request, (step % 3) as u8),
            1 if step % 200 < 100 => message(index, MessageType::Release, 0),
            _ => from_ue(index, Channel::Media, rtp(header, b"voice").into()),
        });
    }
    // A buffer allocates its count of owners when it is first shared.
    let schedule = schedule.clone();

    let mut copies = 0;
    let allocations = allocation_counter::measure(|| {
        for datagram in &schedule {
            rig.wait(20).engine.receive(datagram.clone());
            while rig.engine.has_backlog() {
                copies += rig.engine.send(|slice| slice.count());
            }
        }
        rig.wait(60_000);
    });
    assert_eq!(allocations.count_total, 0);
    assert!(copies > 10_000, "{copies}");
}

#[test]
fn trunks_allocate_nothing() {
    let mut nodes = [hosting(12, 12), hosting(12, 12)];
    nodes[1].apply([put_call(1, |group| (group.floor, group.is_guest) = (FloorMode::Local, true))]);
    let (port, address) = (PortId::from(9), |node: usize| server(7 + node));
    for (node, rig) in nodes.iter_mut().enumerate() {
        let trunks = talkburst_dataplane::tables::Trunks::new(
            TrunkKey::new(call(1), 0),
            vec![((1 - node).into(), address(1 - node))],
        );
        let rx_filter = RxFilter::new(port, Accept::Nobody, Accept::Nobody);
        rig.apply([Listen(call(1), Some(rx_filter)), Trunks(call(1), trunks.into())]);
    }
    let (mut allocations, mut frames, mut sent) = (0, 0, Vec::with_capacity(1000));
    for step in 0..2000usize {
        let index = step * 7 % 12;
        let header = RtpHeader::new(96, step as u16, step as u32 * 320, index as u32);
        let first = match step % 5 {
            0 => message(index, MessageType::Request, (step % 3) as u8),
            1 if step % 200 < 100 => message(index, MessageType::Release, 0),
            _ => from_ue(index, Channel::Media, rtp(header, b"voice").into()),
        };
        let mut flying = vec![(1, first)];
        while let Some((node, datagram)) = flying.pop() {
            let (rig, shared) = (&mut nodes[node], datagram.clone());
            let counted = allocation_counter::measure(|| {
                rig.at(20 * step as u64).engine.receive(shared);
                while rig.engine.has_backlog() {
                    rig.engine.send(|slice| {
                        let frames = slice.filter(|own| own.to == address(1 - node));
                        frames
                            .for_each(|own| allocation_counter::opt_out(|| sent.push(own.to_vec())))
                    });
                }
            });
            (allocations, frames) = (allocations + counted.count_total, frames + sent.len());
            let (socket, source) = (SocketId::new(port, Channel::Media), address(node));
            let arrivals =
                sent.drain(..).rev().map(|bytes| Received { socket, source, bytes: bytes.into() });
            flying.extend(arrivals.map(|datagram| (1 - node, datagram)));
        }
    }
    assert_eq!(allocations, 0);
    assert!(frames > 1000, "{frames}");
}

#[test]
fn audio_in_flight_between_workers_does_not_start_an_ended_call_again() {
    let (mut home, mut follower) = (hosting(2, 2), hosting(2, 2));
    let [both, elsewhere] = [0, 1].map(|home: usize| {
        let followers = WorkerSet::default().with(0.into()).with(1.into());
        Route(
            call(1),
            Routing {
                home: home.into(),
                followers,
                gate: IdleFloorPolicy::Open,
                has_own_legs: false,
            },
        )
    });
    home.apply([both]);
    follower.apply([elsewhere]);
    home.engine.receive(message(0, MessageType::Request, 0));
    let mut talk = |follower: &mut Rig| {
        home.engine.receive(from_ue(0, Channel::Media, home.speech(1).into()));
        while let Some((_, relayed)) = home.engine.next_worker_message() {
            follower.engine.receive_worker_message(relayed);
        }
        home.drain();
        follower.drain().iter().filter(|sent| sent.to == handset(1)).count()
    };
    assert_eq!(talk(&mut follower), 1);
    follower.apply([end_call(1)]);
    assert_eq!(talk(&mut follower), 0);
}

#[test]
fn protection_latching_reports_relays_and_multicast_allocate_nothing() {
    let mut rig = hosting(4, 4);
    let key = SrtcpKey::derive([1; 16], [2; 12], &[3], &Indexes::default());
    let mut floor_profile = UeFloorProfile::default();
    floor_profile.hop_key = Some(key.clone());
    let end = |host| {
        RelayEnd::new(RxFilter::new(9.into(), Accept::Only(handset(host)), Accept::Nobody), false)
    };
    let subchannel = Subchannel { media: server(8), control: server(9), tmgi: [0; 6] };
    rig.apply([
        put_ue(0, |ue| {
            ue.floor = Some(Endpoint { port: 5002, ..handset(0) });
            (ue.media.port, ue.nat, ue.rtcp_port) = (5000, Some(handset(0).ip), Some(5001));
        }),
        PutTerminal(ue(0), floor_profile),
        put_call(1, |group| (group.floor, group.multicast) = (FloorMode::Local, Some(subchannel))),
        Listen(call(1), Some(RxFilter::new(CORE_PORT.into(), Accept::Nobody, Accept::Nobody))),
        PutRelay(0.into(), [end(8), end(9)].into()),
    ]);
    let sealed = |kind| {
        let mut packet = BytesMut::from(&message(0, kind, 0).bytes[..]);
        key.seal(&mut packet).unwrap();
        from_ue(0, Channel::Floor, packet.freeze())
    };
    let voice = from_ue(0, Channel::Media, rig.speech(1).into());
    let round = |_| {
        let relayed = Received {
            socket: SocketId::new(9.into(), Channel::Media),
            source: handset(8),
            ..voice.clone()
        };
        let report = from_ue(0, Channel::Floor, Bytes::from_static(b"\x80\xc9\0\x01ssrc"));
        [sealed(MessageType::Request), voice.clone(), relayed, report, sealed(MessageType::Release)]
    };
    let schedule = Vec::from_iter((0..200).flat_map(round)).clone();

    let mut to = [0; 4];
    let allocations = allocation_counter::measure(|| {
        for datagram in &schedule {
            rig.wait(300).engine.receive(datagram.clone());
            rig.engine.send(|slice| {
                let kinds =
                    [Endpoint { port: 4002, ..handset(0) }, handset(9), server(8), server(9)];
                slice
                    .filter_map(|sent| kinds.iter().position(|&kind| kind == sent.to))
                    .for_each(|kind| to[kind] += 1);
            });
        }
    });
    assert_eq!(allocations.count_total, 0);
    assert!(to.iter().all(|&count| count >= 200), "{to:?}");
}
