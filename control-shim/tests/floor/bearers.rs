//! Pools of bearers, and the requests that wait for them.

use serde_json::{Value, json};
use talkburst_control::command::RequestState::{self, *};

use crate::net::*;

fn pool(settings: Value) -> Net {
    let mut net = Net::new();
    net.run(merged(json!({"op": "put_pool", "pool": "cell"}), &settings));
    net
}

/// A hosted group in the pool, with members `name0` and up.
fn group(net: &mut Net, name: &str, members: usize, settings: Value) {
    net.group(name, merged(json!({"pool": "cell"}), &settings));
    for ue in (0..members).map(|member| format!("{name}{member}")) {
        net.ue(&ue, json!({}));
        net.affiliate(&ue, name, json!({}));
    }
}

fn start(net: &mut Net, call: &str) -> RequestState {
    net.run(json!({"op": "start_call", "call": call})).request.unwrap()
}

fn end(net: &mut Net, call: &str) {
    net.run(json!({"op": "end_call", "call": call}));
}

fn used(net: &mut Net) -> u64 {
    net.show("pools/cell")["used"].as_u64().unwrap()
}

/// TS 22.179, clause 4.4: the first waits for ten bearers, the second for seven, and eight come free.
#[test]
fn ten_and_seven_wait_and_eight_come_free() {
    for (service, with_eight, with_ten) in
        [("first_fit", ["two", "seven"].as_slice(), "seven"), ("head_of_line", &["two"], "ten")]
    {
        let mut net = pool(json!({"capacity": 10, "queue": {"service": service, "order": "fifo"}}));
        [("two", 2), ("eight", 8), ("ten", 10), ("seven", 7)]
            .into_iter()
            .for_each(|(name, size)| group(&mut net, name, size, json!({})));
        assert_eq!(
            ["two", "eight", "ten", "seven"].map(|call| start(&mut net, call)),
            [Granted, Granted, Queued, Queued]
        );
        end(&mut net, "eight");
        assert_eq!(net.show("pools/cell")["calls"], json!(with_eight));
        end(&mut net, "two");
        let view = net.show("pools/cell");
        assert_eq!(
            (&view["calls"], view["waiting"].as_array().unwrap().len()),
            (&json!([with_ten]), 1)
        );
        assert!(net.show(&format!("calls/{with_ten}")).is_object());
    }
}

#[test]
fn requests_wait_by_priority_overflow_and_are_tried_again() {
    let mut net = pool(json!({"capacity": 2, "queue": {"size": 1, "retries": 1, "retry_ms": 500}}));
    [("a", 0), ("b", 0), ("c", 5)]
        .into_iter()
        .for_each(|(name, priority)| group(&mut net, name, 2, json!({"priority": priority})));
    assert_eq!(["a", "b", "c"].map(|call| start(&mut net, call)), [Granted, Queued, Queued]);
    assert_eq!(
        net.wait(499).events(&["request"])[1..],
        ["request b bearers queued", "request c bearers queued", "request b bearers retrying"]
    );
    assert_eq!(net.wait(1).events(&["request"]), ["request b bearers denied"]);
    end(&mut net, "a");
    assert_eq!(net.show("pools/cell")["calls"], json!(["c"]));
}

#[test]
fn bearers_are_taken_at_the_first_burst_and_at_late_entry_and_freed_at_the_end() {
    let mut net = pool(json!({"capacity": 9, "threshold": 3}));
    group(&mut net, "g", 2, json!({}));
    assert_eq!(used(&mut net), 0);
    net.request("g0", "g", 0);
    assert_eq!(net.got("g0"), ["Granted"]);
    group(&mut net, "g", 4, json!({}));
    net.talk("g0");
    assert_eq!([net.got("g2"), net.got("g3")], [vec!["Taken g0", "voice g0"], vec!["Taken g0"]]);
    net.run(json!({"op": "remove_ue", "ue": "g1"}));
    net.wait(20).talk("g0");
    assert_eq!(net.got("g3"), ["voice g0"]);
    let events = net.wait(40_000).events(&["bearers"]);
    let changes = [
        "1 cell g0 2",
        "1 cell g1 2",
        "1 cell g2 3",
        "0 cell g1 3",
        "1 cell g3 3",
        "0 cell g0 0",
        "0 cell g2 0",
        "0 cell g3 0",
    ];
    assert_eq!(events, changes.map(|change| format!("bearers {change}")));
}

#[test]
fn ordinary_calls_share_a_ues_bearers_and_each_emergency_group_has_its_own() {
    let mut net = pool(json!({"capacity": 99}));
    net.ue("handset", json!({}));
    net.ue("console", json!({"max_streams": 2}));
    for (name, kind) in
        [("a", "normal"), ("b", "normal"), ("c", "normal"), ("x", "emergency"), ("y", "emergency")]
    {
        group(&mut net, name, 0, json!({"kind": kind}));
        ["handset", "console"].into_iter().for_each(|ue| _ = net.affiliate(ue, name, json!({})));
    }
    assert_eq!(used(&mut net), 4);
    let after_start = ["a", "b", "c", "x"].map(|call| (start(&mut net, call), used(&mut net)).1);
    assert_eq!(after_start, [6, 7, 7, 7]);
    net.run(json!({"op": "set_kind", "call": "c", "kind": "emergency"}));
    assert_eq!(used(&mut net), 9);
    ["a", "b", "c", "x"].into_iter().for_each(|call| end(&mut net, call));
    assert_eq!(used(&mut net), 4);
}

#[test]
fn a_call_that_may_preempt_ends_only_the_weaker_calls_that_it_has_to() {
    let mut net = pool(json!({"capacity": 6}));
    [("a", 1), ("b", 2), ("c", 9)]
        .into_iter()
        .for_each(|(name, priority)| group(&mut net, name, 2, json!({"priority": priority})));
    group(&mut net, "large", 5, json!({"priority": 5, "preempt": true}));
    group(&mut net, "small", 2, json!({"priority": 6, "preempt": true}));
    ["a", "b", "c"].into_iter().for_each(|call| net.request(&format!("{call}0"), call, 0));
    net.clear();
    assert_eq!([start(&mut net, "large"), start(&mut net, "small")], [Queued, Granted]);
    assert_eq!(
        net.events(&["preempted", "call_ended"]),
        ["preempted small a", "call_ended a preempted"]
    );
    assert_eq!([net.got("a0"), net.got("b0")], [vec!["Revoke 6", "Idle"], vec![]]);
}

#[test]
fn an_emergency_passes_the_threshold_preempts_and_is_never_refused() {
    let mut net = pool(json!({"capacity": 4, "threshold": 2, "queue": {"size": 0}}));
    ["a", "b", "c", "d"].into_iter().for_each(|name| group(&mut net, name, 2, json!({})));
    ["a", "b"].into_iter().for_each(|call| net.request(&format!("{call}0"), call, 0));
    assert_eq!([net.got("a0"), net.got("b0")], [["Granted"], ["Deny 6"]]);
    for (call, calls, in_use) in
        [("b", json!(["a", "b"]), 4), ("c", json!(["b", "c"]), 4), ("d", json!(["b", "c", "d"]), 6)]
    {
        net.run(json!({"op": "set_kind", "call": call, "kind": "emergency"}));
        net.request(&format!("{call}0"), call, 0);
        assert_eq!(net.got(&format!("{call}0")).last().unwrap(), "Granted");
        assert_eq!((net.show("pools/cell")["calls"].clone(), used(&mut net)), (calls, in_use));
    }
}

#[test]
fn a_servers_call_is_not_heard_until_it_has_bearers() {
    let mut net = pool(json!({"capacity": 2}));
    group(&mut net, "g", 2, json!({}));
    net.served_group("h", "none", json!({"pool": "cell"}));
    net.ue("u", json!({}));
    net.affiliate("u", "h", json!({}));
    start(&mut net, "g");
    net.talk("h");
    net.clear();
    net.talk_for("h", 1000);
    assert_eq!((net.got("u").len(), net.show("calls/h")["admitted"].clone()), (0, json!(false)));
    end(&mut net, "g");
    net.talk_for("h", 100);
    assert_eq!((net.got("u"), used(&mut net)), (vec!["voice h".to_owned()], 1));
    assert!(net.try_run(json!({"op": "remove_pool", "pool": "cell"})).is_err());
    net.run(json!([{"op": "remove_group", "group": "g"}, {"op": "remove_group", "group": "h"}, {"op": "remove_pool", "pool": "cell"}]));
    assert_eq!(net.events(&["bearers"]).last().unwrap(), "bearers 0 cell u 0");
}
