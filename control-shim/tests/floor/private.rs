//! How a private call ranks among a UE's other calls.

use serde_json::{Value, json};
use talkburst_control::Code;

use crate::calls::{group_of, private};
use crate::net::*;

/// `a` talks to `b` on the private call `p`.
fn talking(settings: Value) -> Net {
    let mut net = group_of(json!({}), &["a", "b", "c"]);
    private(&mut net, settings);
    net.request("a", "p", 0);
    net.talk("a");
    net
}

/// `c` calls `b` too, on `q`, and talks.
fn second_call(net: &mut Net, settings: Value) {
    let start = json!({"op": "start_private_call", "call": "q", "caller": "c", "callee": "b"});
    net.run(merged(start, &settings));
    net.affiliate("c", "q", json!({}));
    net.request("c", "q", 0);
    net.talk("c");
}

/// What `b` hears while both talk.
fn heard(net: &mut Net) -> Vec<String> {
    net.clear();
    ["a", "c"].into_iter().for_each(|ue| net.wait(20).talk(ue));
    net.got("b")
}

#[test]
fn an_emergency_group_call_is_heard_during_a_private_call() {
    for (floor_control, expected) in
        [("local", &["voice c"][..]), ("none", &["voice a", "voice c"])]
    {
        let mut net = talking(json!({"floor_control": floor_control}));
        net.run(json!({"op": "set_kind", "call": "g", "kind": "emergency"}));
        net.request("c", "g", 0);
        net.talk("c");
        assert_eq!(heard(&mut net), expected);
    }
}

#[test]
fn private_calls_are_ranked_by_kind_primary_and_lock() {
    for command in [
        json!({"op": "set_kind", "call": "q", "kind": "emergency"}),
        json!({"op": "set_primary", "ue": "b", "call": "q"}),
        json!({"op": "set_lock", "ue": "b", "call": "q"}),
    ] {
        let mut net = talking(json!({}));
        second_call(&mut net, json!({}));
        assert_eq!(heard(&mut net), ["voice a"]);
        net.run(command);
        assert_eq!(heard(&mut net), ["voice c"]);
    }
}

#[test]
fn a_private_calls_priority_changes_while_it_runs() {
    let mut net = talking(json!({"priority": 5}));
    net.node.keep_state();
    second_call(&mut net, json!({}));
    assert_eq!(heard(&mut net), ["voice a"]);
    for (call, priority, expected) in
        [("q", 5, "voice a"), ("q", 6, "voice c"), ("p", 7, "voice a")]
    {
        net.run(json!({"op": "set_priority", "call": call, "priority": priority, "preempt": true}));
        assert_eq!(heard(&mut net), [expected]);
        net.node.upgrade();
    }
    net.group("group", json!({}));
    let refusal = net.try_run(json!({"op": "set_priority", "call": "group", "priority": 1}));
    assert!(refusal.unwrap_err().to_string().contains("put_group"));
}

#[test]
fn a_private_call_with_a_floor_is_heard_during_one_without() {
    let mut net = talking(json!({"floor_control": "none"}));
    second_call(&mut net, json!({}));
    assert_eq!(heard(&mut net), ["voice a", "voice c"]);
}

#[test]
fn a_user_has_one_call_without_a_floor_over_all_its_ues() {
    let mut net = group_of(json!({}), &["a", "b", "c", "d"]);
    net.run(json!([
        {"op": "put_user", "user": "bo"},
        {"op": "sign_in", "user": "bo", "ue": "b"},
        {"op": "sign_in", "user": "bo", "ue": "d"},
    ]));
    private(&mut net, json!({"floor_control": "none"}));
    let second = json!({"op": "start_private_call", "call": "q", "caller": "c", "callee": "d", "floor_control": "none"});
    assert_eq!(net.try_run(second).unwrap_err().code, Code::Busy);
}

#[test]
fn an_urgent_private_call_takes_the_bearers_of_another() {
    for kind in ["emergency", "imminent_peril"] {
        let mut net = group_of(json!({}), &["a", "b", "c"]);
        net.run(json!({"op": "put_pool", "pool": "cell", "capacity": 2}));
        private(&mut net, json!({"pool": "cell"}));
        second_call(&mut net, json!({"pool": "cell"}));
        assert_eq!(net.show("pools/cell")["waiting"], json!(["q"]));
        net.run(json!({"op": "set_kind", "call": "q", "kind": kind}));
        assert_eq!(net.events(&["preempted"]), ["preempted q p"]);
        assert_eq!(net.show("pools/cell")["calls"], json!(["q"]));
    }
}

#[test]
fn a_repeated_start_with_other_fields_is_refused_and_not_ignored() {
    let mut net = group_of(json!({}), &["a", "b", "c"]);
    net.group("h", json!({}));
    let call = json!({"op": "start_private_call", "call": "p", "caller": "a", "callee": "b"});
    let broadcast = json!({"op": "start_broadcast", "call": "all", "ue": "a", "groups": ["g"]});
    for (start, other) in [
        (&call, json!({"kind": "emergency"})),
        (&call, json!({"callee": "c"})),
        (&call, json!({"floor_control": "none"})),
        (&broadcast, json!({"groups": ["g", "h"]})),
        (&broadcast, json!({"priority": 1})),
    ] {
        net.run(start.clone());
        assert_eq!(net.try_run(merged(start.clone(), &other)).unwrap_err().code, Code::Conflict);
    }
}
