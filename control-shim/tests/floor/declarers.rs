//! The floor rights of those who declare an emergency, an imminent peril or a broadcast.

use serde_json::json;
use talkburst_control::Simulation;

use crate::net::*;

fn add_members(net: &mut Net, members: &[&str]) {
    for ue in members {
        net.ue(ue, json!({}));
        net.affiliate(ue, "g", json!({"max_priority": 255, "queueing": *ue != "d"}));
    }
}

/// All four may ask for any priority, and all but `d` may queue.
fn four() -> Net {
    let mut net = Net::new();
    net.node.keep_state();
    net.group("g", json!({}));
    add_members(&mut net, &["a", "b", "c", "d"]);
    net
}

fn declare(net: &mut Net, user: &str, kind: &str) {
    net.run(json!({"op": "set_kind", "call": "g", "kind": kind, "initiator": user, "up_to": kind}));
    net.clear();
}

fn talker(net: &mut Net) -> String {
    net.show("calls/g")["talker"].as_str().unwrap_or_default().to_owned()
}

#[test]
fn a_declarer_takes_the_floor_from_any_priority_and_keeps_it() {
    for kind in ["emergency", "imminent_peril"] {
        let mut net = four();
        net.request("a", "g", 255);
        declare(&mut net, "d", kind);
        net.request("d", "g", 0);
        assert_eq!(net.got("a"), ["Revoke 4"]);
        net.release("a", "g");
        assert_eq!(net.got("d"), ["Granted"]);
        net.request("b", "g", 255);
        assert_eq!(net.got("d"), NOTHING);
        assert_eq!(net.got("b"), ["Taken d", "Queue Position Info 1"]);
    }
}

#[test]
fn emergency_outranks_peril_and_declarers_of_one_kind_take_turns() {
    let mut net = four();
    declare(&mut net, "a", "imminent_peril");
    net.request("a", "g", 255);
    ["b", "c"].into_iter().for_each(|user| declare(&mut net, user, "emergency"));
    net.request("b", "g", 0);
    assert_eq!(talker(net.wait(3000)), "b");
    net.request("a", "g", 255);
    net.request("c", "g", 9);
    assert_eq!(net.show("calls/g")["queue"], json!(["c", "a"]));
    assert!(!net.got("b").contains(&"Revoke 4".to_owned()));
}

#[test]
fn a_talker_that_declares_is_protected_and_wins_back_a_revoked_floor() {
    let mut net = four();
    net.request("a", "g", 0);
    declare(&mut net, "a", "emergency");
    net.request("b", "g", 9);
    assert_eq!(net.got("a"), NOTHING);

    let mut net = four();
    net.request("a", "g", 0);
    net.request("b", "g", 9);
    declare(&mut net, "a", "emergency");
    net.request("a", "g", 0);
    net.release("a", "g");
    assert_eq!(talker(&mut net), "a");
}

#[test]
fn the_right_ends_with_the_emergency_and_outlasts_the_process() {
    let lower = json!({"op": "set_kind", "call": "g", "kind": "normal"});
    let raise = json!({"op": "set_kind", "call": "g", "kind": "emergency"});
    for end in [lower, json!({"op": "end_call", "call": "g"})] {
        let mut net = four();
        declare(&mut net, "d", "emergency");
        net.run(json!([end, raise]));
        net.request("a", "g", 0);
        net.request("d", "g", 0);
        assert_eq!(net.got("d").last().unwrap(), "Deny 1");
    }
    for replace in [|node: &mut Simulation| node.restart(2), Simulation::upgrade] {
        let mut net = four();
        ["d", "c"].into_iter().for_each(|user| declare(&mut net, user, "emergency"));
        replace(&mut net.node);
        net.request("a", "g", 255);
        net.request("d", "g", 0);
        assert_eq!(net.got("a").last().unwrap(), "Revoke 4");
    }
}

#[test]
fn a_declarer_is_known_by_its_user_or_its_ue_on_any_node() {
    for initiator in ["ann", "d"] {
        let mut net = Net::cluster(&[2, 2]);
        net.group("g", json!({}));
        add_members(&mut net, &["a", "d"]);
        net.run(
            json!([{"op": "put_user", "user": "ann"}, {"op": "sign_in", "user": "ann", "ue": "d"}]),
        );
        add_members(net.on(1), &["b", "c"]);
        net.request("b", "g", 255);
        declare(&mut net, initiator, "imminent_peril");
        net.request("d", "g", 0);
        assert_eq!(talker(net.wait(3000).on(0)), "d");
        declare(&mut net, "c", "emergency");
        net.request("c", "g", 0);
        assert_eq!(net.got("d").last().unwrap(), "Revoke 4");
    }
}

#[test]
fn a_broadcast_belongs_to_its_initiator_even_on_an_idle_floor() {
    let mut net = four();
    declare(&mut net, "a", "broadcast");
    net.request("b", "g", 255);
    net.request("a", "g", 0);
    assert_eq!([net.got("a"), net.got("b")], [&["Granted"][..], &["Deny 5", "Taken a"]]);
}
