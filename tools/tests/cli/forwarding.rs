//! Media over real UDP, on each driver with one worker and with two.

use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use serde_json::json;

use crate::rig::*;

const V4: &str = "127.0.0.1";
const V6: &str = "::1";

/// X3, X1 and X2 send in that order. The UE has X1 as its primary (TR 23.779, simultaneous
/// sessions), and must get all of it and nothing else once it starts.
pub fn three_calls_and_a_primary(node: &Node) {
    let [mut x1, mut x2, mut x3] = [1, 2, 3].map(|tag| node.group(&format!("x{tag}"), tag, V4));
    // With two workers these land on different ones, so each call reaches one of them by relay.
    let ues = ["b", "c"].map(|name| {
        let ue = node.ue(name, V4, json!({}), &["x1", "x2", "x3"]);
        node.run(json!([{"op": "set_primary", "ue": name, "call": "x1"}]));
        ue
    });
    let all_get = |sent: Vec<u8>| {
        ues.iter().for_each(|(ue, from)| assert_eq!(ue.packet(), (sent.clone(), *from)))
    };

    (0..5).for_each(|_| all_get(x3.talk()));
    all_get(x1.talk());
    for _ in 0..10 {
        let burst: Vec<_> = (0..10).map(|_| [x3.talk(), x1.talk(), x2.talk()]).collect();
        burst.into_iter().for_each(|[_, primary, _]| all_get(primary));
    }
    wait_until("every packet is in", || node.metric("packets_received_total") == 306);
    all_get(x1.talk());
    assert_eq!(node.get("/v1/ues/b")["hearing"], json!(["x1"]));
    wait_until("only those were sent", || node.metric("packets_sent_total") == 2 * 107);
    assert_eq!(node.metric("drops_total"), 0);
}

fn a_command_acts_on_the_very_next_packet(node: &Node) {
    let mut talkers = [1, 2].map(|tag| node.group(&format!("g{tag}"), tag, V4));
    let (ue, _) = node.ue("u", V4, json!({"header": "rewrite"}), &["g1", "g2"]);
    node.run(json!([{"op": "set_lock", "ue": "u", "call": "g2"}]));
    let mut last = ue.expect(&talkers[1].talk());
    for round in 0..100 {
        let winner = round % 2;
        node.run(json!([{"op": "set_lock", "ue": "u", "call": format!("g{}", winner + 1)}]));
        let header = ue.expect(&talkers[winner].talk());
        assert_eq!(
            (header.ssrc(), header.sequence(), header.marker()),
            (last.ssrc(), last.sequence() + 1, true)
        );
        assert!(header.timestamp() > last.timestamp());
        last = header;
    }
}

fn ipv4_and_ipv6_meet_and_are_marked(node: &Node) {
    let mut talkers = [node.group("four", 1, V4), node.group("six", 2, V6)];
    let ues = [V4, V6].map(|ip| {
        node.ue(ip, ip, json!({"max_streams": 2, "header": "rewrite"}), &["four", "six"]).0
    });
    for talker in &mut talkers {
        let sent = talker.talk();
        ues.iter().for_each(|ue| assert_eq!(marked_packet(ue)[12..], sent[12..]));
    }
}

fn each_class_has_its_own_dscp(node: &Node) {
    for ip in [V4, V6] {
        let (mut talker, floor) = (node.group(ip, 1, ip), Handset::new(ip));
        let (ue, _) = node.ue(ip, ip, json!({"floor": floor.0.local_addr().unwrap()}), &[ip]);
        for (kind, dscp) in
            [("normal", 46), ("imminent_peril", 44), ("emergency", 44), ("normal", 46)]
        {
            node.run(json!([{"op": "set_kind", "call": ip, "kind": kind}]));
            let sent = talker.talk();
            assert_eq!(packet_and_dscp(&ue), (sent, dscp));
        }
        let hosted = format!("hosted {ip}");
        node.run(json!([
            {"op": "put_group", "group": hosted, "floor_control": "local"},
            {"op": "affiliate", "ue": ip, "group": hosted},
            {"op": "request_floor", "ue": ip, "call": hosted},
        ]));
        assert_eq!(packet_and_dscp(&floor).1, 40);

        let [a, b] = [&ue, &floor].map(|own| json!({"media": own.0.local_addr().unwrap()}));
        let relay = node.run(json!([{"op": "put_relay", "relay": ip, "a": a, "b": b, "dscp": 26}]));
        floor.0.send_to(b"relayed", relay[0]["b"].as_str().unwrap()).unwrap();
        assert_eq!(packet_and_dscp(&ue), (b"relayed".to_vec(), 26));
    }
}

/// The next packet, which must be marked for Expedited Forwarding.
pub fn marked_packet(handset: &Handset) -> Vec<u8> {
    let (packet, dscp) = packet_and_dscp(handset);
    assert_eq!(dscp, 46);
    packet
}

pub fn packet_and_dscp(Handset(socket): &Handset) -> (Vec<u8>, u8) {
    match socket.local_addr().unwrap() {
        SocketAddr::V4(_) => setsockopt(socket, sockopt::IpRecvTos, &true).unwrap(),
        SocketAddr::V6(_) => setsockopt(socket, sockopt::Ipv6RecvTClass, &true).unwrap(),
    }
    let (mut packet, mut control) = ([0; 2048], nix::cmsg_space!(i32));
    let mut parts = [IoSliceMut::new(&mut packet)];
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())
            .unwrap();
    let class = match message.cmsgs().unwrap().next().unwrap() {
        ControlMessageOwned::Ipv4Tos(class) => class,
        ControlMessageOwned::Ipv6TClass(class) => class as u8,
        other => panic!("{other:?}"),
    };
    let length = message.bytes;
    (packet[..length].to_vec(), class >> 2)
}

fn legs_per_ue_and_separate_bearers(node: &Node) {
    let mut shared = node.group("shared", 1, V4);
    node.run(json!([{"op": "put_group", "group": "own"}]));
    for (tag, name) in [(2, "u"), (3, "v")] {
        let ((ue, _), bearer) = (node.ue(name, V4, json!({}), &[]), Handset::new(V4));
        let mut leg = Talker::new(tag, V4, |source| {
            node.run(json!([
                {"op": "affiliate", "ue": name, "group": "own", "source": source},
                {"op": "affiliate", "ue": name, "group": "shared", "bearer": bearer.0.local_addr().unwrap()},
            ]))
        });
        for _ in 0..5 {
            ue.expect(&leg.talk());
            bearer.expect(&shared.talk());
        }
    }
}

fn bad_packets_are_counted_and_change_nothing(node: &Node) {
    let (mut calm, mut alarm) = (node.group("calm", 1, V4), node.group("alarm", 2, V4));
    let (ue, access) = node.ue("u", V4, json!({}), &["calm", "alarm"]);
    node.run(json!([{"op": "set_kind", "call": "alarm", "kind": "emergency"}]));
    let good = calm.talk();
    ue.expect(&good);

    let stranger = UdpSocket::bind((V4, 0)).unwrap();
    let floor = (alarm.to.ip(), alarm.to.port() + 1).into();
    for (socket, to, packet, reason) in [
        (&stranger, alarm.to, good.clone(), "unknown_source"),
        (&stranger, access, good.clone(), "unknown_source"),
        (&ue.0, access, good.clone(), "no_floor"),
        (&alarm.socket, floor, good.clone(), "unknown_source"),
        (&alarm.socket, alarm.to, Vec::new(), "truncated"),
        (&alarm.socket, alarm.to, good[..7].to_vec(), "truncated"),
        (&alarm.socket, alarm.to, vec![0; 40], "malformed"),
        (&alarm.socket, alarm.to, [good.clone(), vec![0; 1486]].concat(), "oversized"),
        (&alarm.socket, alarm.to, [good.clone(), vec![0; 60_000]].concat(), "oversized"),
    ] {
        let metric = format!("drops_total{{reason=\"{reason}\"}}");
        let before = node.metric(&metric);
        socket.send_to(&packet, to).unwrap();
        wait_until(reason, || node.metric(&metric) == before + 1);
        ue.expect(&calm.talk());
    }
    ue.expect(&alarm.talk());
}

fn a_fan_out_of_many_slices_reaches_everyone_once(node: &Node) {
    let mut talker = node.group("all", 1, V4);
    let ues: Vec<_> =
        (0..400).map(|index| node.ue(&index.to_string(), V4, json!({}), &["all"]).0).collect();
    // Urgent, so that a slow machine sheds nothing.
    node.run(json!([{"op": "set_kind", "call": "all", "kind": "emergency"}]));
    let burst: Vec<_> = (0..20).map(|_| talker.talk()).collect();
    for ue in &ues {
        burst.iter().for_each(|sent| _ = ue.expect(sent));
    }
    wait_until("no more were sent", || node.metric("packets_sent_total") == 8000);
}

fn a_ue_that_is_gone_disturbs_no_other(node: &Node) {
    let mut talker = node.group("g", 1, V4);
    // Nothing listens on the discard port, so each copy draws an ICMP error.
    node.ue("gone", V4, json!({"media": "127.0.0.1:9"}), &["g"]);
    let ues = ["u", "v"].map(|name| node.ue(name, V4, json!({}), &["g"]).0);
    for _ in 0..20 {
        let sent = talker.talk();
        ues.iter().for_each(|ue| _ = ue.expect(&sent));
    }
}

fn a_timer_fires_with_no_packet_to_prompt_it(node: &Node) {
    let mut other = node.group("other", 1, V4);
    let mut brief = Talker::new(2, V4, |_| {
        node.run(json!([{"op": "put_group", "group": "brief", "burst_gap_ms": 20, "conversation_ms": 30, "hang_ms": 40}]))
    });
    let (ue, _) = node.ue("u", V4, json!({}), &["other", "brief"]);
    node.run(json!([{"op": "set_lock", "ue": "u", "call": "brief"}]));
    let mut events = crate::api::events(node);
    ue.expect(&brief.talk());
    assert!(events.any(|event| event["event"] == "lock_released"));
    ue.expect(&other.talk());
}

fn groups_come_and_go_and_leave_no_socket_open(node: &Node) {
    let (ue, _) = node.ue("u", V4, json!({}), &[]);
    let descriptors = || std::fs::read_dir(format!("/proc/{}/fd", node.pid())).unwrap().count();
    let before = descriptors();
    for tag in 1..40 {
        let mut talker = node.group("g", tag, V4);
        node.run(json!([{"op": "affiliate", "ue": "u", "group": "g"}]));
        ue.expect(&talker.talk());
        node.run(json!([{"op": "remove_group", "group": "g"}]));
    }
    assert!(descriptors() <= before + 2, "sockets were left open");
}

macro_rules! on_each_node {
    ($($test:ident),* $(,)?) => {
        on_each_node!(@ uring_1 "--io uring --workers 1" $($test)*);
        on_each_node!(@ uring_2 "--io uring --workers 2" $($test)*);
        on_each_node!(@ portable_1 "--io portable --workers 1" $($test)*);
        on_each_node!(@ portable_2 "--io portable --workers 2" $($test)*);
    };
    (@ $module:ident $args:literal $($test:ident)*) => {
        mod $module {
            $(#[test] fn $test() { super::$test(&crate::rig::Node::start(concat!($args, " --dscp-emergency 44 --dscp-floor 40"))); })*
        }
    };
}

on_each_node!(
    three_calls_and_a_primary,
    a_command_acts_on_the_very_next_packet,
    ipv4_and_ipv6_meet_and_are_marked,
    each_class_has_its_own_dscp,
    legs_per_ue_and_separate_bearers,
    bad_packets_are_counted_and_change_nothing,
    a_fan_out_of_many_slices_reaches_everyone_once,
    a_ue_that_is_gone_disturbs_no_other,
    a_timer_fires_with_no_packet_to_prompt_it,
    groups_come_and_go_and_leave_no_socket_open,
);
