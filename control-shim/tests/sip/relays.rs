//! Dialogs without MCPTT flags, their timeouts, and running out of room.

use serde_json::json;
use talkburst_dataplane::monitor::DropReason;

use crate::proxy::*;

fn call(net: &mut Net, peers: [&str; 2]) {
    ["offer", "answer"].into_iter().for_each(|command| drop(net.signal(command, peers, json!({}))));
}

#[test]
fn a_dialog_without_a_user_relays_every_stream_both_ways() {
    let mut net = Net::new();
    let offer = net.signal("offer", ["ann", "bob"], json!({}));
    let answer = net.signal("answer", ["ann", "bob"], json!({}));
    // Repeats, and a re-INVITE from the callee, keep the ports.
    assert_eq!(net.signal("offer", ["ann", "bob"], json!({})), offer);
    assert_eq!(net.signal("offer", ["bob", "ann"], json!({"to-tag": "ann"})), answer);
    assert_eq!(net.signal("answer", ["bob", "ann"], json!({})), offer);
    for (from, to, floor) in [("ann", "bob", false), ("bob", "ann", false), ("ann", "bob", true)] {
        net.send(from, floor, b"anything");
        let sent: Vec<_> = net
            .node
            .emitted()
            .map(|sent| (sent.from.to_string(), sent.to.into(), sent.bytes))
            .collect();
        let told = addresses(if to == "bob" { &offer } else { &answer });
        let node = if floor { told.floor } else { told.media };
        assert_eq!(
            sent,
            [(node.unwrap().to_string(), net.address(to, floor), b"anything".to_vec())]
        );
    }
    let rtcp = (node_media(&answer).ip(), node_media(&answer).port() + 1).into();
    assert_eq!(net.inject("10.0.0.1:4001", rtcp, b"\x80\xc9\0\x01ssrc"), ["10.0.0.2:4001"]);

    net.ng(json!({"command": "block media", "call-id": "ann+bob", "from-tag": "ann"}));
    net.talk("ann");
    net.talk("bob");
    assert_eq!(
        (net.got("ann").len(), net.got("bob").len(), net.drops(DropReason::Blocked)),
        (1, 0, 1)
    );
    let totals = &net.signal("delete", ["bob", "ann"], json!({}))["totals"];
    assert_eq!([&totals["RTP"]["packets"], &totals["RTCP"]["bytes"]], [5, 8]);
    net.assert_empty();
}

#[test]
fn only_a_new_call_is_sent_to_another_node() {
    let mut net = Net::configured("dialogs.max = 1");
    call(&mut net, ["ann", "bob"]);
    call(&mut net, ["bob", "ann"]);
    let offer = net.message("offer", ["cy", "di"], json!({}));
    assert_eq!(net.refusal(offer.clone()), "Parallel session limit reached");
    assert_eq!(
        net.try_ng(merged(offer.clone(), &json!({"supports": ["load limit"]})))["result"],
        "load limit"
    );
    assert_eq!(
        net.refusal(merged(offer, &json!({"call-id": "ann+bob"}))),
        "the node has its limit of 1 dialogs"
    );
    let statistics = &net.ng(json!({"command": "statistics"}))["statistics"];
    assert_eq!(
        [
            &statistics["currentstatistics"]["sessionsown"],
            &statistics["totalstatistics"]["rejectedsessions"]
        ],
        [1, 2]
    );
}

#[test]
fn ports_come_back_from_failed_and_abandoned_offers() {
    let mut net = Net::configured(
        "ports = '20000-20005'\ndialogs = { offer_timeout_ms = 5000, session_timeout_ms = 60000 }",
    );
    let offer = net.message("offer", ["ann", "bob"], json!({}));
    assert_eq!(net.refusal(offer), "Ran out of ports", "two streams from one host need four pairs");
    net.assert_empty();
    let audio_only = json!({"sdp": net.sdp("ann", None)});
    net.signal("offer", ["ann", "bob"], audio_only.clone());
    net.wait(5000).assert_empty();
    ["offer", "answer"].into_iter().for_each(|command| {
        drop(net.signal(
            command,
            ["ann", "bob"],
            if command == "offer" { audio_only.clone() } else { json!({}) },
        ))
    });
    net.wait(59_000).signal("offer", ["ann", "bob"], audio_only);
    assert_eq!(net.wait(59_000).node.open_ports(), 2);
    net.wait(1000).assert_empty();
}

#[test]
fn the_two_ends_may_have_different_ip_versions() {
    let mut net = Net::new();
    let offer = net.signal("offer", ["ann", "bob"], json!({"address family": "IP6"}));
    let wrong = net.message("answer", ["ann", "bob"], json!({}));
    assert!(net.refusal(wrong).contains("another IP version"));
    let bob = "[2001:db8::b]:4000";
    net.signal("answer", ["ann", "bob"], json!({"sdp": sdp(bob.parse().unwrap(), AMR_WB, None)}));
    assert_eq!(net.inject(bob, node_media(&offer), b"x"), ["10.0.0.1:4000"]);
}

#[test]
fn a_relay_without_media_ends_unless_it_is_on_hold() {
    let mut net = Net::configured("dialogs.media_timeout_ms = 60000");
    net.node.keep_state();
    [["ann", "bob"], ["cy", "di"], ["ed", "fay"]]
        .into_iter()
        .for_each(|peers| call(&mut net, peers));
    let hold = net.sdp("ed", None) + "a=sendonly\r\n";
    net.signal("offer", ["ed", "fay"], json!({"sdp": hold}));
    net.join("gus", "server", json!({}));
    let calls = |net: &mut Net| {
        let mut calls: Vec<String> =
            serde_json::from_value(net.ng(json!({"command": "list"}))["calls"].take()).unwrap();
        calls.sort();
        calls.join(" ")
    };
    net.wait(59_000).talk("bob");
    assert_eq!(calls(net.wait(999)), "ann+bob cy+di ed+fay gus+server");
    assert_eq!(calls(net.wait(1)), "ann+bob ed+fay gus+server");
    net.node.restart(2);
    assert_eq!(calls(net.wait(59_000)), "ann+bob ed+fay gus+server");
    assert_eq!(calls(net.wait(1000)), "ed+fay gus+server");
    assert_eq!(calls(net.wait(3_600_000)), "gus+server");
}
