//! Handsets with other ports for each call, and handsets that move.

use std::net::SocketAddr;

use serde_json::json;
use talkburst_control::Simulation;
use talkburst_dataplane::wire::floor::MessageType::{Granted, Idle, Request};

use crate::nat::KEEP_ALIVE;
use crate::proxy::*;

/// Joins a server's group from `at`, as the caller or the callee. Returns the node's two addresses.
fn join(net: &mut Net, call: &str, server: &str, at: &str, is_callee: bool) -> [SocketAddr; 2] {
    let own = json!({"call-id": call, "sdp": sdp(at.parse().unwrap(), AMR_WB, Some("")), "received-from": ["IP4", "203.0.113.2"]});
    let flags = json!({"mcptt-user": "ann", "mcptt-group": server, "call-id": call});
    let told = if is_callee {
        let offer =
            net.signal("offer", [server, "ann"], merged(flags, &json!({"mcptt-ue": "callee"})));
        net.signal("answer", [server, "ann"], own);
        offer
    } else {
        net.signal("offer", ["ann", server], merged(flags, &own));
        net.signal("answer", ["ann", server], json!({"call-id": call}))
    };
    [addresses(&told).media, addresses(&told).floor].map(|own| own.unwrap().into())
}

/// Where a server's audio and its Idle go, once the last conversation is over.
fn reach(net: &mut Net, server: &str) -> Vec<String> {
    net.wait(3000).destinations();
    net.talk(server);
    net.send(server, true, &message(Idle, 1, |message| message));
    net.destinations()
}

fn both(host: &str, port: u16) -> [String; 2] {
    [port, port + 2].map(|port| format!("{host}:{port}"))
}

#[test]
fn each_dialog_uses_its_own_ports_in_both_directions() {
    for (config, is_callee) in
        [("", false), ("", true), ("dialogs.learn = false", false), ("dialogs.learn = false", true)]
    {
        let mut net = Net::configured(config);
        let calls = [("a", 4000), ("b", 4100), ("c", 4200)].map(|(server, port)| {
            (
                server,
                both("10.9.0.1", port),
                join(&mut net, server, server, &format!("10.9.0.1:{port}"), is_callee),
            )
        });
        for (server, own, [media, floor]) in &calls {
            assert_eq!(reach(&mut net, server), own);
            let [to_media, to_floor] =
                [false, true].map(|floor| net.address(server, floor).to_string());
            assert_eq!(net.inject(&own[1], *floor, &message(Request, 1, |own| own)), [to_floor]);
            net.send(server, true, &message(Granted, 1, |message| message));
            // The handset sends on every call, and only the granted one's audio counts.
            let voice = net.voice("ann");
            let sent =
                calls.iter().flat_map(|(_, own, [media, _])| net.inject(&own[0], *media, &voice));
            assert_eq!(Vec::from_iter(sent), [to_media], "{media}");
            net.send(server, true, &message(Idle, 1, |message| message));
        }
        net.ng(json!({"command": "delete", "call-id": "a"}));
        assert_eq!(
            [reach(&mut net, "b"), reach(&mut net, "c")],
            [calls[1].1.clone(), calls[2].1.clone()]
        );
        ["b", "c"]
            .into_iter()
            .for_each(|call| drop(net.ng(json!({"command": "delete", "call-id": call}))));
        net.assert_empty();
    }
}

#[test]
fn selection_holds_across_the_ports() {
    let mut net = Net::new();
    join(&mut net, "a", "a", "10.9.0.1:4000", false);
    join(&mut net, "b", "b", "10.9.0.1:4100", false);
    let hears = |net: &mut Net| {
        ["b", "a", "b"].into_iter().for_each(|server| net.wait(10).talk(server));
        net.destinations()
    };
    assert_eq!(hears(&mut net), ["10.9.0.1:4100"; 2]);
    net.run(json!({"op": "set_kind", "call": "a", "kind": "emergency"}));
    assert_eq!(hears(&mut net), ["10.9.0.1:4000"]);
}

#[test]
fn each_dialog_is_learned_apart_and_outlasts_the_process() {
    for (is_callee, replace) in
        [(false, (|node| node.restart(2)) as fn(&mut Simulation)), (true, Simulation::upgrade)]
    {
        let mut net = Net::new();
        net.node.keep_state();
        for (server, port) in [("a", 4000), ("b", 4100)] {
            let node = join(&mut net, server, server, &format!("192.168.1.2:{port}"), is_callee);
            let public = both("203.0.113.2", 50_000 + port);
            // Each RTP session has an SSRC of its own.
            let keep_alive = [&KEEP_ALIVE[..10], &u16::to_be_bytes(port)].concat();
            net.inject(&public[0], node[0], &keep_alive);
            net.inject(&public[1], node[1], b"");
        }
        replace(&mut net.wait(1000).node);
        assert_eq!(
            [reach(&mut net, "a"), reach(&mut net, "b")],
            [54_000, 54_100].map(|port| both("203.0.113.2", port))
        );
    }
}

#[test]
fn a_handset_that_has_really_moved_is_followed() {
    // It sends a re-INVITE, joins again after a restart, or joins a further group from a new host.
    for (call, server, host, port) in [
        ("a", "a", "10.9.0.1", 5000),
        ("new", "a", "10.9.0.1", 5000),
        ("a", "a", "10.9.0.7", 4000),
        ("c", "c", "10.9.0.7", 5000),
    ] {
        let mut net = Net::new();
        ["a", "b"].into_iter().for_each(|own| _ = join(&mut net, own, own, "10.9.0.1:4000", false));
        join(&mut net, call, server, &format!("{host}:{port}"), false);
        assert_eq!(
            [reach(&mut net, "a"), reach(&mut net, "b")],
            [both(host, port), both(host, port)]
        );
    }
    // A handset with ports for each call moves them one dialog at a time.
    let mut net = Net::new();
    for (host, order) in [("10.9.0.1", [0, 1]), ("10.9.0.7", [0, 1]), ("10.9.0.8", [1, 0])] {
        let calls = order.map(|index| [("a", 4000), ("b", 4100)][index]);
        calls
            .into_iter()
            .for_each(|(own, port)| _ = join(&mut net, own, own, &format!("{host}:{port}"), false));
        calls
            .into_iter()
            .for_each(|(own, port)| assert_eq!(reach(&mut net, own), both(host, port)));
    }
}

#[test]
fn a_dialog_keeps_its_ports_when_a_pre_established_session_follows() {
    let mut net = Net::new();
    join(&mut net, "a", "a", "10.9.0.1:4000", false);
    let sdp = sdp("10.9.0.1:4100".parse().unwrap(), AMR_WB, Some(""));
    net.signal(
        "offer",
        ["ann", "node"],
        json!({"mcptt-user": "ann", "sdp": sdp, "received-from": ["IP4", "203.0.113.2"]}),
    );
    assert_eq!(net.show("ues/ann")["media"], "10.9.0.1:4100");
    assert_eq!(reach(&mut net, "a"), both("10.9.0.1", 4000));
}
