//! A pre-established session carries one call at a time, and follows the UE's selection.

use serde_json::json;
use talkburst_dataplane::wire::floor::{Field, Message, MessageType::*};

use crate::net::*;

/// `ann` is in the groups `x` and `y`, each with a talker of its name. `y` is her primary.
fn two_groups(settings: serde_json::Value) -> Net {
    let mut net = Net::new();
    net.ue("ann", merged(json!({"pre_established": true}), &settings));
    for group in ["x", "y"] {
        net.group(group, json!({}));
        net.ue(group, json!({}));
        net.affiliate(group, group, json!({}));
        net.affiliate("ann", group, json!({}));
    }
    net.run(json!({"op": "set_primary", "ue": "ann", "call": "y"}));
    net
}

/// Acknowledges under an SSRC that names no call, as a client with one session does.
fn acknowledge(net: &mut Net) -> Vec<String> {
    net.send_floor("ann", "", Acknowledge, |message| message.number(Field::REASON_CODE, 0));
    net.got_each("ann")
}

#[test]
fn a_better_call_is_connected_once_the_disconnect_is_acknowledged() {
    let mut net = two_groups(json!({}));
    net.request("x", "x", 0);
    assert_eq!(acknowledge(&mut net), ["Connect x", "Taken x"]);
    net.talk("x");
    net.clear();
    // The switch begins with the Taken, before there is audio to clip.
    net.request("y", "y", 0);
    assert_eq!(net.got_each("ann"), ["Disconnect x"]);
    assert_eq!(acknowledge(&mut net), ["Connect y", "Taken y"]);
    assert_eq!(acknowledge(&mut net), NOTHING);

    net.run(json!({"op": "end_call", "call": "y"}));
    assert!(net.got("ann").contains(&"Disconnect y".to_owned()));
    assert_eq!(acknowledge(&mut net), ["Connect x", "Taken x"]);
}

#[test]
fn a_lesser_call_neither_disturbs_the_session_nor_ends_it() {
    let mut net = two_groups(json!({}));
    net.request("y", "y", 0);
    acknowledge(&mut net);
    net.talk("y");
    net.request("x", "x", 0);
    net.talk("x");
    net.run(json!({"op": "end_call", "call": "x"}));
    assert_eq!(net.got("ann"), ["Taken y", "voice y"]);
}

#[test]
fn a_request_is_for_the_connected_call_and_an_emergency_waits_for_no_queue() {
    let mut net = two_groups(json!({}));
    net.affiliate("ann", "y", json!({"queueing": true}));
    net.run(json!({"op": "select_group", "ue": "ann", "group": "x"}));
    net.request("y", "y", 0);
    acknowledge(&mut net);
    net.request("ann", "", 0);
    assert_eq!(net.got("ann"), ["Queue Position Info 1"]);
    net.run(json!({"op": "set_kind", "call": "x", "kind": "emergency"}));
    net.request("x", "x", 0);
    assert_eq!(acknowledge(&mut net), ["Disconnect y", "Connect x", "Taken x"]);
}

#[test]
fn connect_has_the_sessions_own_ssrc_and_line_numbers() {
    let mut net = two_groups(json!({"floor_ssrc": 77, "audio_line": 3, "floor_line": 1}));
    net.request("x", "x", 0);
    let got = net.datagrams("ann");
    let [connect, taken] = [0, 1].map(|index| Message::first(&got[index]).unwrap());
    assert_eq!((connect.ssrc(), taken.ssrc()), (77, 77));
    assert_eq!(connect.pair(Field::MEDIA_STREAMS), Some([3, 1]));
}
