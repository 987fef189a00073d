//! Races: a message, packet or command arrives just after another has changed its call.

use serde_json::{Value, json};
use talkburst_dataplane::wire::floor::{Field, MessageType::*};

use crate::calls::{group_of, private};
use crate::net::*;

#[test]
fn a_second_member_that_asks_as_it_joins_is_not_alone() {
    for workers in 1..=2 {
        let mut net = Net::with(workers, Default::default());
        net.group("g", json!({}));
        ["a", "b"].into_iter().for_each(|ue| net.ue(ue, json!({})));
        net.affiliate("b", "g", json!({}));
        net.run(json!([{"op": "affiliate", "ue": "a", "group": "g"}, {"op": "request_floor", "ue": "a", "call": "g"}]));
        assert_eq!(
            (net.got("a"), net.got("b")),
            (vec!["Granted".to_owned()], vec!["Taken a".to_owned()])
        );
    }
}

/// `a` talks on `g`, which has taken both of its pool's bearers. `c` waits for one.
fn full_pool(settings: Value) -> Net {
    let mut net = group_of(json!({}), &["a", "b"]);
    net.run(json!({"op": "put_pool", "pool": "cell", "capacity": 2}));
    net.group("g", merged(json!({"pool": "cell"}), &settings));
    net.request("a", "g", 0);
    net.ue("c", json!({}));
    net.affiliate("c", "g", json!({}));
    net
}

#[test]
fn a_pool_can_go_in_the_batch_that_ends_a_call_waiting_in_it() {
    let mut net = full_pool(json!({"required_members": ["a"]}));
    net.run(json!([
        {"op": "deaffiliate", "ue": "a", "group": "g"},
        {"op": "put_group", "group": "g", "floor_control": "local", "required_members": ["a"]},
        {"op": "remove_pool", "pool": "cell"},
    ]));
    assert_eq!(net.events(&["call_ended"]), ["call_ended g conditions_not_met"]);
}

#[test]
fn a_member_without_a_bearer_cannot_take_the_floor() {
    let mut net = full_pool(json!({}));
    net.release("a", "g");
    net.clear();
    net.request("c", "g", 0);
    assert_eq!(net.got("c"), ["Deny 6"]);
}

#[test]
fn the_request_that_starts_a_broadcast_is_granted_after_admission() {
    let mut net = full_pool(json!({"kind": "broadcast"}));
    assert_eq!([net.got("a"), net.got("b")], [["Granted"], ["Taken a"]]);
}

#[test]
fn a_private_call_can_end_and_start_again_in_one_batch() {
    for end in [json!({"op": "end_call", "call": "p"}), json!({"op": "remove_group", "group": "p"})]
    {
        let mut net = group_of(json!({}), &["a", "b"]);
        private(&mut net, json!({}));
        net.run(
            json!([end, {"op": "start_private_call", "call": "p", "caller": "a", "callee": "b"}]),
        );
        assert_eq!(net.show("calls/p")["members"], 2);
    }
}

#[test]
fn trailing_audio_does_not_start_an_ended_call_again() {
    let mut net = group_of(json!({"kind": "emergency"}), &["a", "b"]);
    net.request("a", "g", 0);
    net.release("a", "g");
    net.run(json!({"op": "end_call", "call": "g"}));
    net.clear();
    net.talk("a");
    assert_eq!((net.got("b").len(), net.show("calls/g")), (0, Value::Null));
}

#[test]
fn a_second_press_does_not_start_a_finished_broadcast_again() {
    let mut net = group_of(json!({}), &["a", "b"]);
    let start = json!({"op": "start_broadcast", "call": "all", "ue": "a", "groups": ["g"]});
    net.run(json!([start, {"op": "select_group", "ue": "a", "group": "all"}]));
    net.request("a", "", 0);
    net.talk("a");
    net.release("a", "");
    net.clear();
    net.request("a", "", 0);
    assert_eq!(net.got("a"), ["Deny 255"]);
}

#[test]
fn a_waiting_request_is_answered_whatever_takes_its_floor_away() {
    for command in [
        json!({"op": "remove_group", "group": "g"}),
        json!({"op": "put_group", "group": "g"}),
        json!({"op": "put_group", "group": "g", "floor_control": "remote"}),
        json!({"op": "deaffiliate", "ue": "b", "group": "g"}),
        json!({"op": "affiliate", "ue": "b", "group": "g", "receive_only": true}),
    ] {
        let mut net = group_of(json!({"required_members": ["chief"]}), &["a", "b"]);
        net.request("b", "g", 0);
        net.run(command.clone());
        assert_eq!(net.got("b"), ["Queue Position Info 1", "Deny 255"], "{command}");
        assert_eq!(net.show("calls/g"), Value::Null, "{command}");
    }
}

#[test]
fn a_ue_that_does_not_multiplex_releases_the_floor_that_it_holds() {
    let mut net = group_of(json!({}), &["a", "b"]);
    net.request("a", "", 0);
    net.group("h", json!({}));
    net.affiliate("a", "h", json!({}));
    net.run(json!({"op": "select_group", "ue": "a", "group": "h"}));
    net.release("a", "");
    assert_eq!(net.got("b"), ["Taken a", "Idle"]);
}

#[test]
fn a_ue_that_does_not_multiplex_accepts_the_call_that_is_connecting() {
    let mut net = group_of(json!({}), &["a", "b"]);
    net.ue("b", json!({"pre_established": true}));
    private(&mut net, json!({}));
    net.send_floor("b", "", Acknowledge, |message| message.number(Field::REASON_CODE, 0));
    assert_eq!(net.wait(10_000).show("calls/p")["members"], 2);
}

#[test]
fn a_servers_grant_for_one_who_gave_up_does_not_go_to_the_next() {
    for (queued, way) in [(false, "order"), (false, "user"), (true, "user"), (true, "ssrc")] {
        let mut net = Net::new();
        net.served_group("g", "remote", json!({}));
        for ue in ["a", "b"] {
            net.ue(ue, json!({}));
            net.affiliate(ue, "g", json!({}));
        }
        net.request("a", "g", 0);
        if queued {
            net.send_floor("g", "", QueuePositionInfo, |info| {
                info.field(Field::QUEUE_INFO, &[1, 0])
            });
        }
        net.release("a", "g");
        net.request("b", "g", 0);
        let ssrc = if way == "ssrc" { net.floor_ssrc("a", "g") } else { 7 };
        let user: &[u8] = if way == "user" { b"a" } else { b"" };
        net.send("g", true, &message(Granted, ssrc, |granted| granted.field(Field::USER_ID, user)));
        assert_eq!(net.got("b"), NOTHING, "{way}");
        net.send_floor("g", "", Idle, |idle| idle);
        net.send_floor("g", "", Granted, |granted| granted);
        assert_eq!(net.got("b"), ["Idle", "Granted"], "{way}");
    }
}
