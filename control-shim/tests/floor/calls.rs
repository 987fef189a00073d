//! The life of a call, and the kinds of call that have no group.

use serde_json::{Value, json};
use talkburst_control::Code;
use talkburst_control::command::{RequestState, Shortfall};
use talkburst_control::config::Defaults;
use talkburst_dataplane::wire::floor::{Field, Message, MessageType::*};

use crate::net::*;

const LIFE: [&str; 6] =
    ["call_started", "call_active", "call_inactive", "kind_changed", "call_ended", "request"];

pub fn group_of(settings: Value, members: &[&str]) -> Net {
    Net::hosted(
        settings,
        &members.iter().map(|&ue| (ue, json!({"queueing": true}))).collect::<Vec<_>>(),
    )
}

fn burst(net: &mut Net, ue: &str, call: &str) {
    net.request(ue, call, 0);
    net.talk(ue);
    net.release(ue, call);
}

fn leave(net: &mut Net, ue: &str) {
    net.run(json!({"op": "deaffiliate", "ue": ue, "group": "g"}));
}

pub fn private(net: &mut Net, settings: Value) {
    net.run(merged(
        json!({"op": "start_private_call", "call": "p", "caller": "a", "callee": "b"}),
        &settings,
    ));
    ["a", "b"].into_iter().for_each(|ue| _ = net.affiliate(ue, "p", json!({})));
}

#[test]
fn a_call_is_active_then_inactive_and_ends_with_its_hang_time() {
    let mut net = group_of(json!({}), &["a", "b"]);
    net.run(json!({"op": "select_group", "ue": "a", "group": "g"}));
    burst(&mut net, "a", "g");
    assert_eq!(net.wait(20_000).show("calls/g")["state"], "inactive");
    burst(&mut net, "b", "g");
    assert_eq!(
        net.wait(29_999).events(&LIFE),
        [
            "call_started g normal",
            "call_active g",
            "call_inactive g",
            "call_active g",
            "call_inactive g"
        ]
    );
    assert_eq!(net.wait(1).events(&LIFE), ["call_ended g hang_timer"]);
    assert_eq!(net.show("ues/a")["selected"], "g");
}

#[test]
fn an_upgrade_names_its_initiator_tells_the_members_and_lasts_until_cancelled() {
    for (kind, bit) in [("emergency", 0x1000), ("imminent_peril", 0x0800)] {
        let mut net = group_of(json!({}), &["a", "b"]);
        burst(&mut net, "a", "g");
        net.clear();
        net.run(json!({"op": "set_kind", "call": "g", "kind": kind, "initiator": "sip:al@x"}));
        assert_eq!(net.wait(86_400_000).show("calls/g")["initiator"], "sip:al@x");
        net.ue("late", json!({}));
        net.affiliate("late", "g", json!({}));
        net.run(json!({"op": "set_kind", "call": "g", "kind": "normal", "initiator": "sip:bo@x"}));
        for ue in ["b", "late"] {
            let bits: Vec<_> = net
                .datagrams(ue)
                .iter()
                .map(|idle| Message::first(idle).unwrap().indicator().unwrap().0 & !0x0400)
                .collect();
            assert_eq!(bits, [bit, 0x8000]);
        }
        let upgrade = format!("kind_changed g sip:al@x {kind}");
        assert_eq!(
            net.wait(30_000).events(&LIFE[3..]),
            [&upgrade, "kind_changed g sip:bo@x normal", "call_ended g hang_timer"]
        );
    }
}

#[test]
fn a_call_waits_for_its_members_or_is_denied() {
    for (settings, lacks) in [
        (json!({"min_members": 4}), "min_members"),
        (json!({"required_members": ["chief"]}), "required_members"),
    ] {
        let mut net = group_of(settings, &["a", "b", "c"]);
        net.affiliate("b", "g", json!({}));
        ["a", "b"].into_iter().for_each(|ue| net.request(ue, "g", 0));
        assert_eq!(
            [net.got("a"), net.got("b"), net.got("c")],
            [vec!["Queue Position Info 1"], vec!["Deny 6"], vec![]]
        );
        net.ue("chief", json!({}));
        net.affiliate("chief", "g", json!({}));
        assert_eq!([net.got("a"), net.got("chief")], [["Granted"], ["Taken a"]]);
        assert_eq!(
            net.events(&LIFE),
            [&format!("request g {lacks} queued"), "request g granted", "call_started g normal"]
        );
    }
}

#[test]
fn a_waiting_call_can_be_cancelled_and_an_emergency_does_not_wait() {
    let mut net = group_of(json!({"min_members": 9}), &["a", "b"]);
    net.request("a", "g", 0);
    net.release("a", "g");
    let outcome = net.run(json!({"op": "start_call", "call": "g"}));
    assert_eq!(
        (outcome.request, outcome.lacks),
        (Some(RequestState::Queued), Some(Shortfall::MinMembers))
    );
    net.request("b", "g", 0);
    net.run(json!({"op": "cancel_request", "call": "g"}));
    assert_eq!(
        net.events(&LIFE),
        ["request g min_members queued", "request g min_members cancelled"].repeat(2)
    );
    assert_eq!(net.got("b"), ["Queue Position Info 1", "Deny 255"]);

    net.run(json!({"op": "set_kind", "call": "g", "kind": "emergency"}));
    net.request("b", "g", 0);
    assert_eq!(net.got("b").last().unwrap(), "Granted");
}

#[test]
fn a_denied_call_is_asked_for_again_a_set_number_of_times() {
    for (joins_at, last) in [(1500, "request g granted"), (2500, "request g min_members denied")] {
        let queue = json!({"call_queue": {"size": 0, "retries": 2, "retry_ms": 1000}});
        let mut net = Net::with(1, serde_json::from_value::<Defaults>(queue).unwrap());
        net.group("g", json!({"min_members": 1}));
        net.ue("a", json!({}));
        assert_eq!(
            net.run(json!({"op": "start_call", "call": "g"})).request,
            Some(RequestState::Retrying)
        );
        net.wait(joins_at).affiliate("a", "g", json!({}));
        assert_eq!(net.wait(5000).events(&["request"]), ["request g min_members retrying", last]);
    }
}

#[test]
fn a_hosted_call_ends_when_its_members_no_longer_do() {
    for (settings, leavers, cause, revoke) in [
        (json!({}), &["c", "b"][..], "last_member", "Revoke 1"),
        (json!({"min_members_to_continue": 3}), &["c"], "conditions_not_met", "Revoke 255"),
        (json!({"required_members": ["b"]}), &["b"], "conditions_not_met", "Revoke 255"),
    ] {
        let mut net = group_of(settings, &["a", "b", "c"]);
        net.request("a", "g", 0);
        net.clear();
        leavers.iter().for_each(|ue| leave(&mut net, ue));
        assert_eq!(net.events(&LIFE), [format!("call_ended g {cause}")]);
        assert_eq!(net.got("a"), [revoke, "Idle"]);
    }
}

#[test]
fn an_emergency_or_another_servers_call_goes_on_with_one_member() {
    let mut net = group_of(json!({}), &["a", "b"]);
    net.served_group("h", "remote", json!({}));
    ["a", "b"].into_iter().for_each(|ue| _ = net.affiliate(ue, "h", json!({})));
    net.talk("h");
    net.run(json!([{"op": "set_kind", "call": "g", "kind": "emergency"}, {"op": "remove_ue", "ue": "b"}]));
    assert_eq!([&net.show("calls/g")["members"], &net.show("calls/h")["members"]], [1, 1]);
}

#[test]
fn a_broadcast_reaches_subordinate_groups_and_users_for_one_burst() {
    let mut net = group_of(json!({"subordinates": ["sub"]}), &["a"]);
    net.served_group("sub", "none", json!({"subordinates": ["g"]}));
    ["chief", "b", "c", "outsider"].into_iter().for_each(|ue| net.ue(ue, json!({})));
    net.affiliate("b", "sub", json!({}));
    net.run(json!([
        {"op": "set_primary", "ue": "b", "call": "sub"},
        {"op": "put_user", "user": "cy"},
        {"op": "sign_in", "user": "cy", "ue": "c"},
        {"op": "start_broadcast", "call": "all", "ue": "chief", "groups": ["g"], "users": ["cy"]},
    ]));
    net.talk("sub");
    net.clear();
    net.request("c", "", 0);
    net.request("chief", "", 0);
    ["chief", "sub"].into_iter().for_each(|peer| net.talk(peer));
    net.release("chief", "");
    net.wait(199).talk("chief");
    net.wait(1).talk("sub");
    let heard = ["Taken chief", "voice chief", "Idle", "voice chief"];
    assert_eq!([net.got("a"), net.got("outsider")], [&heard[..], &[]]);
    assert_eq!(
        [net.got("b"), net.got("c")],
        [[&heard[..], &["voice sub"]].concat(), [&["Deny 5"], &heard[..]].concat()]
    );
    assert_eq!(net.events(&["call_ended"]), ["call_ended all broadcast_over"]);
    assert_eq!(net.show("ues/b")["groups"], json!(["sub"]));
}

#[test]
fn a_broadcast_on_a_group_has_one_talker_and_then_the_group_is_as_before() {
    let mut net = group_of(json!({}), &["a", "b"]);
    net.run(json!({"op": "set_kind", "call": "g", "kind": "broadcast"}));
    net.clear();
    net.request("a", "g", 0);
    assert_eq!(Message::first(&net.datagrams("b")[0]).unwrap().number(Field::PERMISSION), Some(0));
    net.talk("a");
    net.request("b", "g", 0);
    net.release("a", "g");
    net.request("b", "g", 0);
    assert_eq!(net.got("b")[2..], ["Deny 5", "Idle", "Granted"]);
    assert_eq!(net.show("calls/g")["kind"], "normal");
}

#[test]
fn a_private_call_has_a_floor_and_goes_when_it_ends() {
    for end in [
        json!({"op": "end_call", "call": "p"}),
        json!({"op": "deaffiliate", "ue": "b", "group": "p"}),
        Value::Null,
    ] {
        let mut net = group_of(json!({}), &["a", "b", "c"]);
        private(&mut net, json!({}));
        private(&mut net, json!({}));
        assert_eq!(net.events(&LIFE), ["request p granted", "call_started p a normal"]);
        assert_eq!(net.try_affiliate("c", "p", json!({})).unwrap_err().code, Code::Conflict);
        net.clear();
        burst(&mut net, "b", "p");
        assert_eq!([net.got("a"), net.got("c")], [vec!["Taken b", "voice b", "Idle"], vec![]]);
        if end.is_null() {
            _ = net.wait(30_000)
        } else {
            _ = net.run(end)
        }
        assert_eq!(net.events(&["call_ended"]).len(), 1);
        assert_eq!(
            (net.show("ues/a")["groups"].clone(), net.show("groups/p")),
            (json!(["g"]), Value::Null)
        );
    }
}

#[test]
fn an_emergency_private_call_breaks_through_a_lock_and_never_times_out() {
    let mut net = group_of(json!({}), &["a", "b", "c"]);
    net.run(json!({"op": "set_lock", "ue": "b", "call": "g"}));
    net.request("c", "g", 0);
    net.talk("c");
    private(&mut net, json!({"kind": "emergency"}));
    net.request("a", "p", 0);
    net.talk("a");
    net.clear();
    ["c", "a"].into_iter().for_each(|ue| net.wait(20).talk(ue));
    assert_eq!(net.got("b"), ["voice a"]);
    assert_eq!(net.wait(86_400_000).show("calls/p")["kind"], "emergency");
}

#[test]
fn without_floor_control_both_talk_at_once_and_still_hear_their_groups() {
    let mut net = group_of(json!({}), &["a", "b", "c"]);
    net.ue("b", json!({"header": "rewrite"}));
    private(&mut net, json!({"floor_control": "none"}));
    net.request("c", "g", 0);
    net.talk("c");
    net.clear();
    for _ in 0..10 {
        net.wait(20);
        ["a", "b", "c"].into_iter().for_each(|ue| net.talk(ue));
    }
    assert_eq!(
        [net.got_each("a"), net.got_each("b")],
        [["voice b", "voice c"].repeat(10), ["voice a", "voice c"].repeat(10)]
    );
    assert_eq!(net.got("c"), NOTHING);
    let second = json!({"op": "start_private_call", "call": "q", "caller": "c", "callee": "b", "floor_control": "none"});
    assert_eq!(net.try_run(second).unwrap_err().code, Code::Busy);
}

fn acknowledge(net: &mut Net, call: &str, reason: u16) {
    net.send_floor("b", call, Acknowledge, |message| message.number(Field::REASON_CODE, reason));
}

#[test]
fn a_pre_established_session_is_connected_and_disconnected() {
    let mut net = group_of(json!({}), &["a", "b"]);
    net.ue("b", json!({"pre_established": true}));
    net.request("a", "g", 0);
    assert_eq!(net.wait(2000).got_each("b"), ["Connect g", "Taken a"].repeat(2));
    acknowledge(&mut net, "g", 0);
    net.talk_for("a", 8000);
    net.run(json!({"op": "end_call", "call": "g"}));
    let mut got = net.wait(60_000).got_each("b");
    got.retain(|line| line != "voice a" && line != "Taken a" && line != "Idle");
    assert_eq!(got, ["Disconnect g"; 3]);
}

#[test]
fn a_ue_that_refuses_or_never_answers_is_left_out_of_that_call() {
    for refuses in [true, false] {
        let mut net = group_of(json!({}), &["a", "b"]);
        net.ue("b", json!({"pre_established": true}));
        net.request("a", "g", 0);
        if refuses {
            acknowledge(&mut net, "g", 1)
        } else {
            net.talk_for("a", 6000)
        }
        assert_eq!(net.got("b").last().unwrap(), "Disconnect g");
        acknowledge(&mut net, "g", 0);
        net.talk_for("a", 3000);
        assert!(!net.got("b").contains(&"voice a".to_owned()));
        assert_eq!(net.events(&["declined"]), ["declined g b"]);

        net.run(json!({"op": "end_call", "call": "g"}));
        burst(&mut net, "a", "g");
        assert!(net.got("b").contains(&"voice a".to_owned()));
        acknowledge(&mut net, "g", 0);
        private(net.wait(3000), json!({}));
        acknowledge(&mut net, "g", 0);
        acknowledge(&mut net, "p", 2);
        assert_eq!(net.show("calls/p"), Value::Null);
    }
}
