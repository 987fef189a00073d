//! Floor control as SDP negotiates it: implicit requests, floor SSRCs, and calls without a floor.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use talkburst_dataplane::wire::floor::{Field, Message, MessageType::*};

use crate::hosted::join;
use crate::proxy::*;

const ASKS: &str = "mc_priority=3;mc_implicit_request";

fn parameter(reply: &Value, name: &str) -> Option<u32> {
    let mut parameters = line(reply, "a=fmtp:MCPTT ")?.split(';');
    parameters.find_map(|own| own.strip_prefix(name)?.strip_prefix('=')?.parse().ok())
}

fn group_of(members: &[&str]) -> Net {
    let mut net = Net::new();
    net.group("g", json!({}));
    members.iter().for_each(|ue| drop(join(&mut net, ue, Some("g"), AMR_WB, "mc_priority=1")));
    net.clear();
    net
}

/// Sends a re-INVITE with an implicit request.
fn reinvite(net: &mut Net, ue: &str, kind: Option<&str>) -> Value {
    let sdp = net.sdp(ue, Some(ASKS));
    net.signal("offer", [ue, "node"], json!({"to-tag": "node", "sdp": sdp, "mcptt-kind": kind}))
}

#[test]
fn a_joiner_learns_the_floors_state_under_a_current_sequence_number() {
    let mut net = group_of(&["ann", "bob"]);
    net.request("ann", "g", 0);
    net.run(json!({"op": "end_call", "call": "g"}));
    let number = |bytes: &Vec<u8>| Message::first(bytes).unwrap().number(Field::SEQUENCE);
    let latest = number(net.datagrams("bob").last().unwrap());
    join(&mut net, "cy", Some("g"), AMR_WB, "");
    let [idle] = &net.datagrams("cy")[..] else { panic!() };
    assert!(summary(idle) == "Idle" && number(idle) > latest);
}

#[test]
fn an_implicit_request_is_answered_with_the_ssrc_that_its_grant_names() {
    let mut net = group_of(&["bob"]);
    let announcing = format!("{AMR_WB}\r\na=ssrc:1234 cname:x");
    for (ue, is_own) in [("ann", true), ("cy", false)] {
        let ssrc = parameter(&join(&mut net, ue, Some("g"), &announcing, ASKS), "mc_ssrc");
        let granted = net.datagrams(ue).pop().unwrap();
        let granted = Message::first(&granted).unwrap();
        assert_eq!((granted.kind(), granted.audio_ssrc()), (Granted, ssrc));
        assert_eq!(ssrc == Some(1234), is_own);
        net.release(ue, "g");
    }
}

#[test]
fn neither_a_late_joiner_nor_a_refresh_gets_the_floor() {
    let mut net = group_of(&["bob"]);
    let first = join(&mut net, "ann", Some("g"), AMR_WB, ASKS);
    net.release("ann", "g");
    net.clear();
    let refresh = reinvite(&mut net, "ann", None);
    assert_eq!(line(&refresh, "a=fmtp:MCPTT "), Some("mc_priority=3"));
    assert_ne!(line(&refresh, "o="), line(&first, "o="));
    assert_eq!(reinvite(&mut net, "ann", None), refresh);
    assert_eq!(net.got("ann"), NOTHING);

    net.request("bob", "g", 1);
    let late = join(&mut net, "cy", Some("g"), AMR_WB, ASKS);
    assert_eq!(line(&late, "a=fmtp:MCPTT "), Some("mc_priority=3"));
    assert_eq!(net.got("cy"), ["Taken bob"]);
    // A node that has not heard of the talker yet accepts the request, which still must not pre-empt.
    net.run(
        json!({"op": "request_floor", "ue": "cy", "call": "g", "priority": 3, "audio_ssrc": 1}),
    );
    assert_eq!(net.got("bob").last().unwrap(), "Granted");
}

#[test]
fn each_new_declaration_with_an_implicit_request_takes_the_floor() {
    let mut net = group_of(&["ann", "bob"]);
    for _ in 0..2 {
        net.request("bob", "g", 1);
        assert!(parameter(&reinvite(&mut net, "ann", Some("emergency")), "mc_ssrc").is_some());
        assert_eq!(net.got("bob").last().unwrap(), "Revoke 4");
        net.release("bob", "g");
        assert_eq!(net.got("ann").last().unwrap(), "Granted");
        net.release("ann", "g");
        assert_eq!(parameter(&reinvite(&mut net, "ann", Some("emergency")), "mc_ssrc"), None);
        assert_eq!(net.got("ann"), ["Idle"]);
        net.run(json!({"op": "set_kind", "call": "g", "kind": "normal"}));
    }
}

#[test]
fn each_dialog_has_a_floor_ssrc_of_its_own() {
    let mut net = group_of(&["bob"]);
    let mut seen = BTreeSet::from([0, 101]);
    for group in [Some("g"), Some("g"), None, None] {
        let answer = join(&mut net, "ann", group, AMR_WB, "mc_floor_ssrc=101");
        let ssrc = parameter(&answer, "mc_floor_ssrc").unwrap();
        assert!(seen.insert(ssrc));
        let again = join(&mut net, "ann", group, AMR_WB, "mc_floor_ssrc=101;mc_queueing");
        assert_eq!(parameter(&again, "mc_floor_ssrc"), Some(ssrc));
        net.send("ann", true, &message(Request, ssrc, |message| message));
        assert_eq!(net.got("ann").contains(&"Granted".to_owned()), group.is_some());
        net.signal("delete", ["ann", "node"], json!({}));
    }
}

#[test]
fn a_server_that_offers_a_floor_ssrc_is_answered_with_one_and_gets_its_own() {
    let mut net = Net::new();
    let sdp = net.sdp("s", Some("mc_floor_ssrc=55"));
    let flags = json!({"mcptt-user": "ann", "mcptt-group": "s", "mcptt-ue": "callee", "sdp": sdp});
    net.signal("offer", ["s", "ann"], flags);
    let answer = net.signal("answer", ["s", "ann"], json!({}));
    assert!(parameter(&answer, "mc_floor_ssrc").is_some_and(|own| own != 55));
    net.request("ann", "s", 0);
    assert_eq!(Message::first(&net.datagrams("s")[0]).unwrap().ssrc(), 55);
}

#[test]
fn a_ue_talks_at_will_only_if_both_ends_say_no_floor_control() {
    for (answered, heard) in [("mc_no_floor_ctrl", &["voice ann"][..]), ("", &[])] {
        let mut net = Net::new();
        let [offer, answer] =
            [("ann", "mc_no_floor_ctrl"), ("s", answered)].map(|(by, own)| net.sdp(by, Some(own)));
        let flags = json!({"mcptt-user": "ann", "mcptt-group": "s", "sdp": offer});
        net.signal("offer", ["ann", "s"], flags);
        net.signal("answer", ["ann", "s"], json!({"sdp": answer}));
        net.talk("ann");
        assert_eq!(net.got("s"), heard);
    }
}
