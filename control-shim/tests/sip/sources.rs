//! Peers that are not where they signalled, or that move, and strangers who pose as them.

use std::net::SocketAddr;

use serde_json::json;
use talkburst_dataplane::monitor::DropReason;
use talkburst_dataplane::wire::floor::MessageType::{Request, Taken};

use crate::nat::{KEEP_ALIVE, destinations_of, join};
use crate::proxy::*;

const OLD: &str = "203.0.113.2:61000";
const NEW: &str = "203.0.113.2:62000";
const STRANGER: &str = "203.0.113.9:62000";
const OTHER_SSRC: &[u8] = b"\x80\x14\0\x01\0\0\0\0else";
const STUN: &[u8] = b"\0\x11\0\0\x21\x12\xa4\x42transaction1";
const REPORT: &[u8] = b"\x80\xc9\0\x01ssrc";

fn behind_nat() -> (Net, [SocketAddr; 2]) {
    let mut net = Net::new();
    let node = join(&mut net, "ann", "192.168.1.2:4000", "203.0.113.2");
    (net, node)
}

/// Sends a datagram once a second, and returns where the UE's audio then goes.
fn after(net: &mut Net, seconds: u64, from: &str, to: SocketAddr, bytes: &[u8]) -> String {
    (0..seconds).for_each(|_| drop(net.wait(1000).inject(from, to, bytes)));
    destinations_of(net, "ann").remove(0)
}

#[test]
fn every_form_of_keep_alive_is_learned_from_and_only_at_the_ues_hosts() {
    let request = [&[0, 1], &STUN[2..]].concat();
    let noise = b"\x80\x0d\0\x01\0\0\0\0ssrc\x7f";
    let forms =
        [&b""[..], b"\r\n", b"\r\n\r\n", STUN, &request, &[0; 12], noise, KEEP_ALIVE, REPORT];
    for form in forms {
        let mut net = Net::new();
        let muxed = format!("{AMR_WB}\r\na=rtcp-mux");
        let [offer, answer] =
            ["192.168.1.2:4000".parse().unwrap(), net.address("ann-server", false)]
                .map(|at| sdp(at, &muxed, Some("")));
        let flags = json!({"mcptt-user": "ann", "mcptt-group": "g", "received-from": ["IP4", "203.0.113.2"], "sdp": offer});
        net.signal("offer", ["ann", "ann-server"], flags);
        let media =
            node_media(&net.signal("answer", ["ann", "ann-server"], json!({"sdp": answer})));
        assert_eq!(after(&mut net, 1, STRANGER, media, form), "192.168.1.2:4000");
        assert_eq!(after(&mut net, 1, OLD, media, form), OLD, "{form:?}");
        assert_eq!(after(&mut net, 1, NEW, media, form), OLD, "{form:?}");
    }
}

#[test]
fn a_report_from_a_port_of_its_own_is_answered_at_the_audio_port_and_teaches_nothing() {
    for config in ["", "dialogs.learn = false"] {
        let mut net = Net::configured(config);
        let answer = net.join("ann", "ann-server", json!({}));
        let media = node_media(&answer);
        assert_eq!(line(&answer, "a=rtcp:"), Some(&media.port().to_string()[..]));
        assert_eq!(net.inject("10.0.0.1:4001", media, REPORT), ["10.0.0.1:4001"]);
        assert_eq!(destinations_of(&mut net, "ann")[0], "10.0.0.1:4000");
    }
}

#[test]
fn a_new_port_with_the_same_ssrc_is_followed_once_the_old_is_quiet() {
    let (mut net, [media, _]) = behind_nat();
    for _ in 0..20 {
        net.inject(OLD, media, KEEP_ALIVE);
        assert_eq!(after(&mut net, 1, NEW, media, KEEP_ALIVE), OLD);
    }
    for (from, bytes) in [(NEW, OTHER_SSRC), (NEW, STUN), (NEW, b""), (STRANGER, KEEP_ALIVE)] {
        assert_eq!(after(&mut net, 300, from, media, bytes), OLD);
    }
    assert_eq!(after(&mut net, 1, NEW, media, KEEP_ALIVE), NEW);
    assert_eq!(net.show("ues/ann")["learned"]["media"], NEW);
}

#[test]
fn a_ue_that_was_not_gone_wins_its_audio_back() {
    let (mut net, [media, _]) = behind_nat();
    net.inject(OLD, media, KEEP_ALIVE);
    assert_eq!(after(&mut net, 2, NEW, media, KEEP_ALIVE), NEW);
    assert_eq!(after(&mut net, 1, OLD, media, b""), OLD);
    assert_eq!(after(&mut net, 7, NEW, media, KEEP_ALIVE), OLD);
    // The same holds where a neighbour was quicker after a session refresh.
    join(&mut net, "ann", "192.168.1.2:4000", "203.0.113.2");
    assert_eq!(after(&mut net, 1, NEW, media, b""), NEW);
    assert_eq!(after(&mut net, 1, OLD, media, b""), OLD);
}

#[test]
fn keep_alives_without_an_ssrc_are_followed_after_three_are_missed() {
    let (mut net, [media, _]) = behind_nat();
    (0..3).for_each(|_| drop(net.wait(15_000).inject(OLD, media, STUN)));
    assert_eq!(after(&mut net, 44, NEW, media, STUN), OLD);
    assert_eq!(after(&mut net, 10, NEW, media, b"\r\n"), OLD);
    assert_eq!(after(&mut net, 1, NEW, media, STUN), NEW);
}

#[test]
fn a_request_after_a_rebinding_is_served_and_a_learned_floor_port_is_told_who_talks() {
    let mut net = Net::new();
    net.served_group("g", "remote", json!({}));
    net.ue("ann", json!({"nat": "203.0.113.2"}));
    net.affiliate("ann", "g", json!({"uplink_floor_ssrc": 77}));
    let floor = net.show("ues/ann")["node"]["floor"].as_str().unwrap().parse().unwrap();
    net.send_floor("g", "g", Taken, |message| message);
    assert_eq!(net.inject(OLD, floor, b""), [OLD]);
    let request = |ssrc| message(Request, ssrc, |message| message);
    assert_eq!(net.wait(5000).inject(NEW, floor, &request(78)), NOTHING);
    assert_eq!(net.inject(NEW, floor, &request(77)), [net.address("g", true).to_string()]);
}

#[test]
fn an_asymmetric_peer_is_heard_from_any_port_and_reached_where_it_signalled() {
    for user in [Some("ann"), None] {
        let mut net = Net::new();
        let flags = json!({"flags": ["asymmetric"], "mcptt-user": user, "mcptt-group": user});
        let down = node_media(&net.signal("offer", ["ann", "s"], flags.clone()));
        let up = node_media(&net.signal("answer", ["ann", "s"], flags));
        let voice = net.voice("x");
        net.inject("10.0.0.1:5000", up, &voice);
        assert_eq!(net.inject("10.0.0.2:5000", down, &voice), ["10.0.0.1:4000"]);
        assert_eq!(net.inject(STRANGER, down, &voice), NOTHING);
    }
}

#[test]
fn with_media_handover_a_peer_may_be_on_any_host_but_a_stranger_takes_no_live_call() {
    for user in [Some("ann"), None] {
        let mut net = Net::new();
        let signal = |net: &mut Net| {
            let flags =
                json!({"flags": ["media-handover"], "mcptt-user": user, "mcptt-group": user});
            net.signal("offer", ["ann", "ann-server"], flags.clone());
            node_media(&net.signal("answer", ["ann", "ann-server"], flags))
        };
        let media = signal(&mut net);
        assert_eq!(after(net.wait(30_000), 1, STRANGER, media, KEEP_ALIVE), "10.0.0.1:4000");
        assert_eq!(signal(&mut net), media);
        assert_eq!(after(&mut net, 1, OLD, media, KEEP_ALIVE), OLD);
        assert_eq!(after(&mut net, 1, STRANGER, media, KEEP_ALIVE), OLD);
        signal(&mut net);
        assert_eq!(after(&mut net, 60, STRANGER, media, OTHER_SSRC), OLD);
        assert_eq!(after(&mut net, 1, "198.51.100.1:7000", media, KEEP_ALIVE), "198.51.100.1:7000");
    }
}

/// Delivers what the node sends to itself. Returns the other destinations, and how many laps it took.
fn through(net: &mut Net) -> (Vec<String>, usize) {
    let (mut outside, mut laps) = (Vec::new(), 0);
    while let sent @ [_, ..] = &Vec::from_iter(net.node.emitted())[..] {
        let leaves = sent.iter().filter(|own| !net.node.receive_at(own.to, own.from, &own.bytes));
        outside.extend(leaves.map(|own| own.to.to_string()));
        laps += 1;
        assert!(laps < 100, "a packet goes round");
    }
    (outside, laps)
}

#[test]
fn a_call_may_pass_the_node_twice() {
    let member = json!({"mcptt-user": "ann", "mcptt-group": "g"});
    for [first, second] in
        [[json!({}), json!({})], [member.clone(), json!({})], [json!({}), member]]
    {
        let mut net = Net::new();
        let inner = net.signal("offer", ["ann", "pbx"], first);
        net.signal(
            "offer",
            ["pbx", "bob"],
            merged(second, &json!({"sdp": inner["sdp"], "received-from": null})),
        );
        let inner = net.signal("answer", ["pbx", "bob"], json!({}));
        net.signal("answer", ["ann", "pbx"], json!({"sdp": inner["sdp"]}));
        net.talk("bob");
        assert_eq!(through(&mut net), (vec!["10.0.0.1:4000".to_owned()], 2));
        net.request("ann", "", 0);
        assert_eq!(through(&mut net), (vec![net.address("bob", true).to_string()], 2));
    }
}

#[test]
fn a_true_loop_is_refused_or_else_stopped_on_its_second_lap() {
    let mut net = Net::new();
    let offer = net.signal("offer", ["ann", "bob"], json!({}));
    let again = net.message("offer", ["ann", "bob"], json!({"sdp": offer["sdp"]}));
    assert!(net.refusal(again).contains("would go round"));

    // Two dialogs are joined at both ends, while a packet is between them.
    net.signal("offer", ["cy", "di"], json!({"sdp": offer["sdp"]}));
    let inner = net.signal("answer", ["cy", "di"], json!({}));
    let outer = net.signal("answer", ["ann", "bob"], json!({"sdp": inner["sdp"]}));
    net.talk("di");
    let in_flight = net.node.emitted().next().unwrap();
    let back = net.signal("answer", ["cy", "di"], json!({"sdp": outer["sdp"]}));
    let offer = net.signal("offer", ["cy", "di"], json!({"sdp": offer["sdp"]}));
    assert_eq!(back["sdp"], inner["sdp"]);
    net.signal("offer", ["ann", "bob"], json!({"sdp": offer["sdp"]}));
    net.node.receive_at(in_flight.to, in_flight.from, &in_flight.bytes);
    assert_eq!((through(&mut net), net.drops(DropReason::Looped)), ((Vec::new(), 2), 1));
}
