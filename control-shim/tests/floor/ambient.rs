//! Ambient listening: a private call in which one party has the floor throughout.

use serde_json::{Value, json};
use talkburst_control::{Code, Refusal, Simulation};
use talkburst_dataplane::wire::floor::{Field, Message};

use crate::calls::group_of;
use crate::net::*;

fn start(net: &mut Net, settings: Value) -> Result<(), Refusal> {
    let start = json!({"op": "start_private_call", "call": "p", "caller": "a", "callee": "b"});
    net.try_run(merged(start, &settings)).map(drop)
}

#[test]
fn one_party_is_granted_the_floor_without_a_time_limit_and_the_other_may_not_ask() {
    for (ambient, talker, listener) in [("remote", "b", "a"), ("local", "a", "b")] {
        let mut net = group_of(json!({}), &["a", "b"]);
        net.run(json!({"op": "set_lock", "ue": talker, "call": "g"}));
        start(&mut net, json!({"ambient": ambient})).unwrap();
        assert_eq!(net.got(talker), ["Granted"]);
        let taken = net.datagrams(listener).concat();
        assert_eq!(summary(&taken), format!("Taken {talker}"));
        assert_eq!(Message::first(&taken).unwrap().number(Field::PERMISSION), Some(0));
        assert_eq!(net.show(&format!("ues/{talker}"))["lock"], "g");

        net.talk_for(talker, 40_000);
        net.wait(7000).clear();
        net.talk(talker);
        let calls = net.show(&format!("ues/{listener}"));
        assert_eq!(
            (net.got(listener), net.got(talker)),
            (vec![format!("voice {talker}")], vec![]),
            "{calls}"
        );
        net.run(json!({"op": "request_floor", "ue": listener, "call": "p"}));
        assert_eq!(net.got(listener), ["Deny 5"]);
    }
}

#[test]
fn it_goes_on_after_an_upgrade_a_crash_and_a_failover() {
    let events: [fn(&mut Simulation); 3] =
        [Simulation::upgrade, |node| node.restart(2), Simulation::fail_over];
    for event in events {
        let mut net = Net::new();
        net.node.keep_state();
        ["a", "b"].into_iter().for_each(|ue| net.ue(ue, json!({})));
        start(&mut net, json!({"ambient": "remote"})).unwrap();
        net.talk_for("b", 500);
        event(&mut net.node);
        net.clear();
        net.wait(20).talk("b");
        assert_eq!(net.got("a").last().unwrap(), "voice b");
    }
}

#[test]
fn a_user_on_either_side_or_the_node_can_forbid_it() {
    for ue in ["a", "b"] {
        let mut net = group_of(json!({}), &["a", "b"]);
        net.run(json!([
            {"op": "put_user", "user": "ann", "ambient_listening": false},
            {"op": "sign_in", "user": "ann", "ue": ue},
        ]));
        assert_eq!(
            start(&mut net, json!({"ambient": "remote"})).unwrap_err().code,
            Code::PolicyForbids
        );
        assert_eq!((net.got("b"), net.show("calls/p")), (vec![], Value::Null));
        start(&mut net, json!({})).unwrap();
    }
    let mut net = Net::new();
    net.node =
        Simulation::configured(1, &toml::from_str("limits.ambient_listening = false").unwrap());
    ["a", "b"].into_iter().for_each(|ue| net.ue(ue, json!({})));
    assert_eq!(start(&mut net, json!({"ambient": "local"})).unwrap_err().code, Code::PolicyForbids);
}

#[test]
fn it_needs_floor_control_and_a_floor_address() {
    let mut net = group_of(json!({}), &["a", "b"]);
    let refusal = start(&mut net, json!({"ambient": "local", "floor_control": "none"}));
    assert_eq!(refusal.unwrap_err().code, Code::Conflict);
    net.ue("b", json!({"floor": null}));
    assert_eq!(start(&mut net, json!({"ambient": "remote"})).unwrap_err().code, Code::Conflict);
}

#[test]
fn a_call_that_has_waited_for_bearers_gets_its_floor() {
    let mut net = group_of(json!({}), &["a", "b", "c", "d"]);
    net.run(json!({"op": "put_pool", "pool": "cell", "capacity": 2}));
    start(&mut net, json!({"call": "first", "caller": "c", "callee": "d", "pool": "cell"}))
        .unwrap();
    net.clear();
    start(&mut net, json!({"ambient": "remote", "pool": "cell"})).unwrap();
    assert_eq!(net.got("b"), NOTHING);
    net.run(json!({"op": "end_call", "call": "first"}));
    net.talk("b");
    assert_eq!(net.got("a").last().unwrap(), "voice b");
}

#[test]
fn the_user_who_is_listened_to_can_still_talk_in_a_group() {
    let mut net = group_of(json!({}), &["a", "b", "c"]);
    start(&mut net, json!({"ambient": "remote"})).unwrap();
    net.talk("b");
    net.request("b", "g", 0);
    net.clear();
    (0..3).for_each(|_| net.wait(20).talk("b"));
    assert_eq!(net.got_each("c").iter().filter(|own| *own == "voice b").count(), 3);
    net.release("b", "g");
    net.wait(300).clear();
    net.talk("b");
    assert_eq!([net.got("a"), net.got("c")], [&["voice b"][..], &[]]);
}
