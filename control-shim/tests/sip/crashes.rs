//! What a crash keeps of the calls that are under way, and what starts afresh.

use bytes::BytesMut;
use serde_json::{Value, json};
use talkburst_control::Simulation;
use talkburst_dataplane::wire::floor::MessageType::Request;
use talkburst_dataplane::wire::srtcp::{Indexes, SrtcpKey};

use crate::proxy::*;

/// The two ways to go on after a crash: from the store, or on a standby.
const RECOVERIES: [fn(&mut Simulation); 2] = [|node| node.restart(3), Simulation::fail_over];

/// A node with a store, and with these lines of a configuration file.
fn node_with_store(config: &str) -> Net {
    let mut net = Net::configured(config);
    net.node.keep_state();
    net
}

/// Puts a hosted group, and members that can queue.
fn put_group(net: &mut Net, group: &str, settings: Value, members: &[&str]) {
    net.group(group, settings);
    for ue in members {
        net.ue(ue, json!({}));
        net.affiliate(ue, group, json!({"queueing": true}));
    }
}

#[test]
fn calls_that_wait_are_kept_and_their_order_is_not() {
    for recover in RECOVERIES {
        let orders = [["g", "h"], ["h", "g"]].map(|order| {
            let mut net = node_with_store("");
            let queue = json!({"order": "fifo"});
            net.run(json!({"op": "put_pool", "pool": "cell", "capacity": 2, "queue": queue}));
            for (group, members) in [("busy", ["a", "b"]), ("g", ["c", "d"]), ("h", ["e", "f"])] {
                put_group(&mut net, group, json!({"pool": "cell"}), &members);
            }
            for call in ["busy"].into_iter().chain(order) {
                net.run(json!({"op": "start_call", "call": call}));
            }
            assert_eq!(net.show("pools/cell")["waiting"], json!(order));

            recover(&mut net.node);
            let waiting = net.show("pools/cell")["waiting"].take();
            assert!(waiting == json!(["g", "h"]) || waiting == json!(["h", "g"]), "{waiting}");
            for (ended, next) in [(&json!("busy"), &waiting[0]), (&waiting[0], &waiting[1])] {
                net.run(json!({"op": "end_call", "call": ended}));
                assert_eq!(net.show("pools/cell")["calls"], json!([next]));
            }
            waiting
        });
        assert_eq!(orders[0], orders[1], "the order of the requests makes no difference");
    }
}

#[test]
fn a_call_that_traffic_began_is_kept_after_100_ms_with_a_whole_hang_time() {
    for recover in RECOVERIES {
        for crash_after_ms in [100, 9000] {
            let mut net = node_with_store("");
            net.served_group("g", "none", json!({"hang_ms": 10_000}));
            net.ue("a", json!({}));
            net.affiliate("a", "g", json!({}));
            assert!(net.wait(1000).show("calls/g").is_null());
            net.talk("g");

            recover(&mut net.wait(crash_after_ms).node);
            assert_eq!(net.wait(9999).show("calls/g")["kind"], "normal");
            assert!(net.wait(1).show("calls/g").is_null());
        }
    }
}

#[test]
fn the_floor_and_its_queue_are_empty_after_a_crash() {
    for recover in RECOVERIES {
        let mut net = node_with_store("");
        put_group(&mut net, "g", json!({}), &["a", "b", "c"]);
        let floor = |net: &mut Net| {
            let call = net.show("calls/g");
            json!([call["talker"], call["queue"]])
        };
        ["a", "b"].into_iter().for_each(|ue| net.request(ue, "g", 0));
        assert_eq!(floor(net.wait(100)), json!(["a", ["b"]]));

        recover(&mut net.node);
        assert_eq!(floor(&mut net), json!([null, []]));
        net.clear();
        net.request("c", "g", 0);
        net.release("c", "g");
        assert_eq!(net.got("b"), ["Taken c", "Idle"]);
    }
}

#[test]
fn a_dialog_has_its_whole_timeout_again_after_a_crash() {
    for recover in RECOVERIES {
        for (commands, timeout_ms) in [(&["offer"][..], 5000), (&["offer", "answer"], 60_000)] {
            let mut net = node_with_store(
                "dialogs = { offer_timeout_ms = 5000, session_timeout_ms = 60000 }",
            );
            for command in commands {
                net.signal(command, ["ann", "bob"], json!({}));
            }

            recover(&mut net.wait(timeout_ms - 1000).node);
            let listed = net.wait(timeout_ms - 1).ng(json!({"command": "list"}));
            assert_eq!(listed["calls"], json!(["ann+bob"]));
            net.wait(1).assert_empty();
        }
    }
}

#[test]
fn the_srtcp_replay_window_is_empty_after_a_crash() {
    for recover in RECOVERIES {
        let mut net = node_with_store("");
        net.join("ann", "a", json!({}));
        let (key, salt) = ("07".repeat(16), "09".repeat(12));
        net.run(json!({"op": "set_floor_key", "ue": "ann", "key": key, "salt": salt}));
        let mut request = BytesMut::from(&message(Request, 1, |request| request)[..]);
        SrtcpKey::derive([7; 16], [9; 12], &[], &Indexes::default()).seal(&mut request).unwrap();
        let is_forwarded = |net: &mut Net| {
            net.send("ann", true, &request);
            net.got("a") == ["Request"]
        };
        assert_eq!([is_forwarded(&mut net), is_forwarded(&mut net)], [true, false]);

        recover(&mut net.wait(100).node);
        assert_eq!([is_forwarded(&mut net), is_forwarded(&mut net)], [true, false]);
    }
}
