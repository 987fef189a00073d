//! The node's main job on each driver, across a link to real sockets. Guests run these on their
//! kernels and virtio NICs.

use std::collections::BTreeSet;
use std::io::IoSliceMut;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use serde_json::{Value, json};

use crate::captures::TestFolder;
use crate::far_host::FarHost;
use crate::ng::Proxy;
use crate::outside::captures;
use crate::rig::*;
use crate::upgrades::{replace, talk_through};
use crate::xdp::{by_xdp, settle};

const NEAR: &str = "198.18.0.1";

fn args(io: &str) -> String {
    format!("--io {io} --workers 1 --media-ip {NEAR}")
}

/// Two G.711 streams of 8 s. One UE has a primary, and the other is locked until an emergency.
const SCENARIO: &str = r#"
{"op": "put_group", "group": "a", "source": "208.89.128.69:47322", "clock_rate": 8000, "burst_gap_ms": 5000, "conversation_ms": 5000}
{"op": "put_group", "group": "b", "source": "204.101.5.68:15440", "clock_rate": 8000, "burst_gap_ms": 5000, "conversation_ms": 5000}
{"op": "put_ue", "ue": "ann", "media": "192.0.2.10:4000", "header": "rewrite"}
{"op": "put_ue", "ue": "bob", "media": "192.0.2.11:4000"}
{"op": "affiliate", "ue": "ann", "group": "a"}
{"op": "affiliate", "ue": "ann", "group": "b"}
{"op": "affiliate", "ue": "bob", "group": "a"}
{"op": "affiliate", "ue": "bob", "group": "b"}
{"op": "set_primary", "ue": "ann", "call": "a"}
{"op": "set_lock", "ue": "bob", "call": "b"}
{"op": "set_primary", "ue": "ann", "call": "b", "at_ms": 2500}
{"op": "set_kind", "call": "a", "kind": "emergency", "at_ms": 5500}
{"expect": "hears", "ue": "ann", "call": "a", "from_ms": 500, "to_ms": 2000}
{"expect": "hears", "ue": "ann", "call": "b", "from_ms": 3500, "to_ms": 5000}
{"expect": "hears", "ue": "bob", "call": "b", "from_ms": 500, "to_ms": 5000}
{"expect": "hears", "ue": "ann", "call": "a", "from_ms": 6500}
{"expect": "hears", "ue": "bob", "call": "a", "from_ms": 6500}
"#;

fn a_real_capture_is_heard_by_primary_lock_and_emergency(io: &str) {
    let (far, folder) = (FarHost::connect_by_nic(), TestFolder::new());
    let control = format!("{NEAR}:7450");
    let serve = format!("serve --control {control} {}", args(io));
    let mut node = Node::spawn(folder.run(&serve).env("TALKBURST_TOKEN", "secret"));
    node.api = Api::with_token(&control, "secret", TIMEOUT);
    folder.write("s.jsonl", SCENARIO);
    // The replay puts sockets of its own in the place of every address in the capture.
    let mut replay =
        folder.run(&format!("replay --scenario s.jsonl --live {control} --token secret"));
    replay.arg(captures().join("pcmu-two-streams.pcap"));
    far.run(move || stdout(&mut replay));
    assert!(node.metric("packets_sent_total") > 700);
    assert_eq!(by_xdp(&node) > 700, io == "xdp");
}

fn there_can_be_more_dialogs_than_ports(io: &str) {
    let far = FarHost::connect_by_nic();
    let node = Node::start(&format!("{} --ng 127.0.0.1:0 --ports 20000-20011", args(io)));
    let proxy = Proxy::of(&node);
    let call = |id: &str| {
        let ends = far.run(|| [(); 2].map(|()| Handset::new("198.18.0.2")));
        let [to, _] = proxy.call(id, [&ends[0], &ends[1]], json!({}));
        let [caller, callee] = ends;
        let mut talker = Talker::new(1, NEAR, |_| json!([{"media": to}]));
        talker.socket = caller.0;
        (talker, callee)
    };
    // Its sockets are read throughout, which on older kernels kept the others' ports bound.
    let (mut talker, listener) = call("lasting");
    for id in (0..30).map(|n| n.to_string()) {
        let (mut caller, callee) = call(&id);
        callee.expect(&caller.talk());
        listener.expect(&talker.talk());
        let ended = proxy.ask(&json!({"command": "delete", "call-id": id, "from-tag": "f"}));
        assert_eq!(ended["result"], "ok");
    }
}

/// The address that the next datagram was sent to, and the datagram.
fn next_with_destination(socket: &UdpSocket) -> (Ipv4Addr, Vec<u8>) {
    let (mut packet, mut control) = ([0; 256], nix::cmsg_space!(libc::in_pktinfo));
    let mut parts = [IoSliceMut::new(&mut packet)];
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())
            .expect("a copy arrives");
    let Some(ControlMessageOwned::Ipv4PacketInfo(info)) = message.cmsgs().unwrap().next() else {
        panic!("it has no destination");
    };
    let length = message.bytes;
    (info.ipi_addr.s_addr.to_ne_bytes().into(), packet[..length].to_vec())
}

fn an_emergency_reaches_5000_listeners_once_each(io: &str) {
    const LISTENERS: u32 = 5000;
    let far = FarHost::connect_by_nic();
    // Room for a whole fan-out, so that a busy test machine cannot be what loses a copy.
    ip("link set near txqueuelen 10000");
    stdout(std::process::Command::new("tc").args("qdisc replace dev near root pfifo".split(' ')));
    far.ip("route add local 198.19.0.0/16 dev lo");
    let Handset(all) = far.run(|| Handset::bound(("0.0.0.0", 7000)));
    setsockopt(&all, sockopt::RcvBufForce, &(64 << 20)).unwrap();
    setsockopt(&all, sockopt::Ipv4PacketInfo, &true).unwrap();

    let node = Node::start(&args(io));
    let mut talker = node.group("g", 1, NEAR);
    let first = far.ue(&node, "198.19.0.1", "passthrough");
    settle(&node, &mut talker, &[&first], (io == "xdp").into());
    let hosts = BTreeSet::from_iter((0..LISTENERS).map(|n| Ipv4Addr::from_bits(0xc613_0100 + n)));
    for some in Vec::from_iter(&hosts).chunks(500) {
        node.run(Value::from_iter(some.iter().flat_map(|host| {
            [
                json!({"op": "put_ue", "ue": host, "media": format!("{host}:7000")}),
                json!({"op": "affiliate", "ue": host, "group": "g"}),
            ]
        })));
    }
    node.run(json!([{"op": "set_kind", "call": "g", "kind": "emergency"}]));
    for _ in 0..3 {
        let (sent, mut waiting) = (talker.talk_padded(73), hosts.clone());
        while !waiting.is_empty() {
            let (host, copy) = next_with_destination(&all);
            assert!(waiting.remove(&host) && copy == sent, "{host} got {copy:?}");
        }
    }
    assert_eq!(node.metric("drops_total"), 0);
    assert_eq!(by_xdp(&node) > 14_000, io == "xdp");
}

fn an_upgrade_loses_no_packet(io: &str) {
    let far = FarHost::connect_by_nic();
    let mut node = Node::start(&args(io));
    let mut talker = node.group("g", 1, NEAR);
    let ues = ["passthrough", "rewrite"].map(|header| far.ue(&node, "198.19.0.1", header));
    let expected = if io == "xdp" { 2 } else { 0 };
    settle(&node, &mut talker, &[&ues[0], &ues[1]], expected);
    talk_through(&mut talker, &ues, Duration::from_millis(20), || {
        (0..2).for_each(|_| replace(&mut node, &args(io)));
    });
    // The successor has the device's queue.
    settle(&node, &mut talker, &[&ues[0], &ues[1]], expected);
}

on_each_driver!(uring portable xdp: "needs root, iproute2 and TEST_DATA" [
    a_real_capture_is_heard_by_primary_lock_and_emergency,
    there_can_be_more_dialogs_than_ports,
    an_emergency_reaches_5000_listeners_once_each,
    an_upgrade_loses_no_packet,
]);
