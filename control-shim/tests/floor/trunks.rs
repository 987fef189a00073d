//! Groups across nodes. "n0" has `g`, and the UEs `a`, `b` and `c` are on "n0", "n1" and "n2".

use serde_json::{Value, json};
use talkburst_control::{Code, Simulation};
use talkburst_dataplane::wire::floor::{Field, MessageType::*};

use crate::net::*;

fn three_nodes(group: impl FnOnce(&mut Net), affiliation: Value) -> Net {
    let mut net = Net::cluster(&[2, 3, 1]);
    group(&mut net);
    for (node, ue) in ["a", "b", "c"].into_iter().enumerate() {
        net.on(node).ue(ue, json!({}));
        net.affiliate(ue, "g", affiliation.clone());
    }
    net.on(0).clear();
    net
}

fn hosted(settings: Value) -> Net {
    three_nodes(|net| _ = net.group("g", settings), json!({"queueing": true, "max_priority": 5}))
}

fn kinds(net: &mut Net) -> Value {
    Value::from_iter((0..3).map(|node| net.on(node).show("calls/g")["kind"].take()))
}

fn set_kind(net: &mut Net, kind: &str) {
    net.run(json!({"op": "set_kind", "call": "g", "kind": kind}));
}

#[test]
fn one_floor_grants_queues_and_preempts_for_all_nodes() {
    let mut net = hosted(json!({}));
    net.request("b", "g", 1);
    net.request("c", "g", 1);
    ["a", "b", "c"].into_iter().for_each(|ue| net.talk(ue));
    assert_eq!(net.got("a"), ["Taken b", "Revoke 3", "Taken b", "voice b"]);
    assert_eq!(net.got("b"), ["Granted"]);
    assert_eq!(
        net.got("c"),
        ["Taken b", "Queue Position Info 1", "Taken b", "voice b", "Revoke 3"]
    );
    assert_eq!(net.show("calls/g")["queue"], json!(["c"]));
    assert!((0..3).all(|node| net.on(node).show("calls/g")["talker"] == "b"));

    net.request("a", "g", 5);
    assert_eq!(net.got("b"), ["Revoke 4"]);
    net.release("b", "g");
    net.run(json!({"op": "cancel_request", "call": "g", "ue": "c"}));
    assert_eq!(net.got("c"), ["Taken a", "Queued Requests cancelled"]);
}

#[test]
fn the_frames_between_nodes_do_not_grow_with_the_listeners() {
    let frames = [0, 40].map(|more| {
        let mut net = hosted(json!({}));
        let before = net.frames;
        let listeners = Vec::from_iter((0..more).map(|index| format!("x{index}")));
        for (index, ue) in listeners.iter().enumerate() {
            net.on(1 + index % 2).ue(ue, json!({}));
            net.affiliate(ue, "g", json!({}));
        }
        // A guest tells the host about its second member, and not about later ones.
        assert!(net.frames - before <= 4);
        net.wait(1000).frames = 0;
        net.request("b", "g", 0);
        net.talk_for("b", 900);
        net.release("b", "g");
        assert!(listeners.iter().all(|ue| net.got(ue) == ["Taken b", "voice b", "Idle"]));
        net.frames
    });
    assert_eq!(frames[0], frames[1]);
}

#[test]
fn a_servers_call_reaches_all_nodes_and_its_answers_the_right_ue() {
    let mut net = three_nodes(|net| net.served_group("g", "remote", json!({})), json!({}));
    ["b", "c"].into_iter().for_each(|ue| net.request(ue, "g", 0));
    // `b` and `c` have the same indexes on their own nodes, and the host must tell them apart.
    net.send("g", true, &message(Granted, net.floor_ssrc("c", "g"), |granted| granted));
    net.send_floor("g", "", Deny, |deny| deny.number(Field::REJECT_CAUSE, 1));
    net.send_floor("g", "", Taken, |taken| {
        taken.field(Field::GRANTED_PARTY, b"c").number(Field::INDICATOR, 0x1000)
    });
    ["b", "c"].into_iter().for_each(|ue| net.talk(ue));
    let echo = net.voice("c");
    net.send("g", false, &echo);
    assert_eq!(net.got("g"), ["Request", "voice c"]);
    assert_eq!(net.got("a"), ["Taken c", "voice c"]);
    assert_eq!(net.got("b"), ["Deny 1", "Taken c", "voice c"]);
    assert_eq!(net.got("c"), ["Granted"]);
    assert_eq!(kinds(&mut net), json!(["emergency", "emergency", "emergency"]));
}

#[test]
fn each_ue_gets_the_codec_under_its_own_payload_type() {
    let mut net = hosted(json!({"payload_type": 97}));
    net.affiliate("b", "g", json!({"payload_type": 96}));
    net.affiliate("c", "g", json!({"payload_type": 104}));
    net.request("b", "g", 0);
    net.talk("b");
    assert_eq!(["a", "c"].map(|ue| net.datagrams(ue).last().unwrap()[1]), [97, 104]);
}

#[test]
fn an_emergency_passes_a_lock_from_its_first_packet_though_the_news_of_it_is_lost() {
    let mut net = three_nodes(|net| net.served_group("g", "none", json!({})), json!({}));
    net.on(1).served_group("h", "none", json!({}));
    net.affiliate("b", "h", json!({}));
    net.run(json!({"op": "set_lock", "ue": "b", "call": "h"}));
    ["h", "g"].into_iter().for_each(|server| net.talk(server));
    net.is_frame_lost = |_| true;
    set_kind(&mut net, "emergency");
    net.is_frame_lost = |_| false;
    ["g", "h"].into_iter().for_each(|server| net.talk(server));
    assert_eq!(net.got_each("b"), ["voice h", "voice g"]);
}

#[test]
fn whatever_is_lost_of_a_calls_kind_end_and_floor_is_made_good() {
    for mut net in
        [hosted(json!({})), three_nodes(|net| net.served_group("g", "none", json!({})), json!({}))]
    {
        let steps: [(fn(&mut Net), _); 4] = [
            (|net| set_kind(net, "emergency"), json!("emergency")),
            (|net| set_kind(net, "normal"), json!("normal")),
            (|net| set_kind(net, "imminent_peril"), json!("imminent_peril")),
            (|net| _ = net.run(json!({"op": "end_call", "call": "g"})), json!(null)),
        ];
        for (step, kind) in steps {
            net.is_frame_lost = |_| true;
            step(&mut net);
            assert_ne!(kinds(net.wait(5000))[1], kind);
            net.is_frame_lost = |_| false;
            assert_eq!(kinds(net.wait(1100)), json!([kind, kind, kind]));
        }
    }
    let mut net = hosted(json!({}));
    net.is_frame_lost = |_| true;
    net.request("a", "g", 0);
    net.is_frame_lost = |_| false;
    assert_eq!(net.wait(3000).got_each("c"), ["Taken a"]);
}

#[test]
fn a_guest_that_was_down_learns_that_the_emergency_is_over() {
    let mut net = three_nodes(|net| net.served_group("g", "none", json!({})), json!({}));
    set_kind(&mut net, "emergency");
    net.wait(200).is_frame_lost = |_| true;
    net.run(json!({"op": "end_call", "call": "g"}));
    net.others[0].fail_over();
    assert_eq!(kinds(&mut net)[1], "emergency");
    net.is_frame_lost = |_| false;
    net.sync_nodes();
    assert_eq!(kinds(&mut net)[1], json!(null));
}

#[test]
fn commands_reach_a_call_that_runs_only_on_a_guests_own_legs() {
    let mut net = three_nodes(|net| net.served_group("g", "remote", json!({})), json!({}));
    let own = json!({"source": net.address("server", false), "floor_source": net.address("server", true)});
    let leg = net.affiliate("b", "g", own);
    net.set_destination("server", leg);
    let normal = json!({"op": "set_kind", "call": "g", "kind": "normal"});
    let end = json!({"op": "end_call", "call": "g"});
    for (command, kind) in
        [(&end, json!(null)), (&normal, json!("normal")), (&normal, json!("normal"))]
    {
        net.send_floor("server", "", Taken, |taken| taken.number(Field::INDICATOR, 0x1000));
        net.node.upgrade();
        assert_eq!(kinds(net.wait(3000))[1], "emergency");
        net.run(command.clone());
        assert_eq!(kinds(&mut net)[1], kind);
    }
    let refusal = net.try_run(json!({"op": "put_group", "group": "g", "floor_control": "local"}));
    assert!(refusal.unwrap_err().message.contains("legs of their own"));
}

#[test]
fn a_member_that_new_settings_rule_out_does_not_keep_them_from_the_others() {
    let mut net = three_nodes(|net| net.served_group("g", "none", json!({})), json!({}));
    net.on(1).ue("d", json!({"header": "rewrite"}));
    net.affiliate("d", "g", json!({}));
    net.served_group("g", "none", json!({"srtp": true, "port": 19_000}));
    net.talk("g");
    assert_eq!(
        (net.got("b"), net.show("ues/d")["groups"].take()),
        (vec!["voice g".to_owned()], json!([]))
    );
}

#[test]
fn a_guests_second_member_is_not_alone_though_the_host_has_yet_to_hear_of_it() {
    let mut net = Net::cluster(&[1, 3]);
    net.group("g", json!({}));
    ["b", "c"].into_iter().for_each(|ue| net.on(1).ue(ue, json!({})));
    net.affiliate("b", "g", json!({}));
    net.request("b", "g", 0);
    assert_eq!(net.got("b"), ["Deny 3"]);
    net.ignores_registry = true;
    net.run(json!([{"op": "affiliate", "ue": "c", "group": "g"}, {"op": "request_floor", "ue": "c", "call": "g"}]));
    assert_eq!(net.got("c"), ["Granted"]);
}

#[test]
fn a_nodes_first_member_enters_late_and_its_last_takes_the_trunk_along() {
    let mut net = hosted(json!({}));
    let leave = |net: &mut Net, ue| net.run(json!({"op": "deaffiliate", "ue": ue, "group": "g"}));
    (0..2).for_each(|_| _ = leave(&mut net, "c"));
    assert_eq!(
        (net.show("groups/g")["trunks"].take(), net.others[1].show("/v1/groups/g")),
        (json!(["n1"]), None)
    );
    set_kind(&mut net, "emergency");
    net.request("b", "g", 0);
    net.talk("b");
    net.affiliate("c", "g", json!({}));
    net.talk("b");
    assert_eq!(net.got_each("c"), ["Taken b", "voice b"]);
    assert_eq!(kinds(&mut net)[2], "emergency");

    net.is_frame_lost = |frame| frame[0] == 0xc6;
    leave(&mut net, "b");
    assert_eq!(net.got("c"), ["Idle"]);
}

#[test]
fn a_request_that_comes_before_the_host_has_the_trunk_is_granted() {
    let mut net = Net::cluster(&[1, 1]);
    net.group("g", json!({}));
    net.ue("a", json!({}));
    net.affiliate("a", "g", json!({}));
    net.ignores_registry = true;
    net.on(1).ue("b", json!({}));
    net.affiliate("b", "g", json!({}));
    net.run(json!({"op": "request_floor", "ue": "b", "call": "g"}));
    assert_eq!(net.wait(100).got("b"), NOTHING);
    net.ignores_registry = false;
    net.sync_nodes();
    assert_eq!(net.got("b"), ["Granted"]);
}

#[test]
fn members_on_all_nodes_count_towards_a_groups_conditions() {
    let mut net = hosted(json!({"min_members": 4, "required_members": ["c"]}));
    net.request("b", "g", 0);
    assert_eq!(net.got("b"), ["Queue Position Info 1"]);
    net.on(1).ue("d", json!({}));
    net.affiliate("d", "g", json!({}));
    assert_eq!(net.got("b"), ["Granted"]);
    net.run(json!({"op": "remove_ue", "ue": "c"}));
    assert_eq!(net.got("b"), ["Revoke 255", "Idle"]);
    assert_eq!(net.events(&["call_ended"]), ["call_ended g conditions_not_met"]);
    assert!(net.show("calls/g").is_null());
}

#[test]
fn settings_follow_the_host_and_members_go_with_the_group() {
    let mut net = hosted(json!({}));
    net.on(2).group("g", json!({"priority": 7, "talkers": ["a"]}));
    let copy = net.on(1).show("groups/g");
    assert_eq!(json!([copy["home"], copy["priority"], copy["members"]]), json!(["n0", 7, 1]));
    net.request("b", "g", 0);
    assert_eq!(net.got("b"), ["Deny 5"]);

    net.ignores_registry = true;
    net.run(json!({"op": "remove_group", "group": "g"}));
    net.on(0).group("g", json!({}));
    net.affiliate("c", "g", json!({}));
    net.ignores_registry = false;
    net.sync_nodes();
    let groups =
        [(1, "ues/b"), (2, "ues/c")].map(|(node, ue)| net.on(node).show(ue)["groups"].take());
    assert_eq!(groups, [json!([]), json!(["g"])]);
}

#[test]
fn implicit_and_chained_groups_are_found_on_other_nodes() {
    let mut net = Net::cluster(&[1, 1, 1]);
    net.group("g", json!({"chained": ["h"]}));
    net.on(1).group("h", json!({}));
    net.on(2).ue("c", json!({}));
    net.run(json!({"op": "put_user", "user": "cy", "implicit_groups": ["g"]}));
    net.on(0).run(json!({"op": "sign_in", "user": "cy", "ue": "c"}));
    assert_eq!(net.on(2).show("ues/c")["groups"], json!(["g", "h"]));
}

#[test]
fn what_would_span_nodes_and_cannot_is_refused() {
    let mut net = hosted(json!({}));
    let lock = |ue| json!({"op": "set_lock", "ue": ue, "call": "g"});
    for (batch, code, cause) in [
        (json!([lock("a"), lock("b")]), Code::WrongNode, "UE \"a\" is on node \"n0\""),
        (
            json!({"op": "start_private_call", "call": "p", "caller": "b", "callee": "c"}),
            Code::WrongNode,
            "`callee`",
        ),
        (
            json!({"op": "start_broadcast", "call": "p", "ue": "a", "groups": ["g"]}),
            Code::Conflict,
            "reaches other nodes",
        ),
    ] {
        let refusal = net.try_run(batch).unwrap_err();
        assert!(refusal.code == code && refusal.message.contains(cause), "{refusal}");
    }
}

#[test]
fn the_talker_keeps_the_floor_through_upgrades_and_loses_it_with_the_host() {
    let mut net = hosted(json!({}));
    set_kind(&mut net, "emergency");
    net.request("b", "g", 0);
    net.talk("b");
    net.clear();
    net.nodes().for_each(|node| node.upgrade());
    net.others[1].fail_over();
    net.sync_nodes();
    net.talk("b");
    assert_eq!(net.got_each("a"), ["voice b"]);
    assert_eq!(net.got_each("c"), ["Taken b", "voice b"]);

    net.node.fail_over();
    net.sync_nodes();
    net.clear();
    (0..3).for_each(|_| net.talk("b"));
    assert_eq!(net.got_each("b"), ["Revoke 3"]);
    net.request("c", "g", 0);
    net.talk("c");
    assert_eq!(net.got("b"), ["Taken c", "voice c"]);
    assert_eq!(kinds(&mut net), json!(["emergency", "emergency", "emergency"]));
}

#[test]
fn a_grant_for_a_ue_that_its_node_has_since_renumbered_goes_to_nobody() {
    let mut net = hosted(json!({}));
    net.on(2).ue("d", json!({}));
    net.affiliate("d", "g", json!({}));
    ["a", "c", "b"].into_iter().for_each(|ue| net.request(ue, "g", 0));
    net.is_frame_lost = |_| true;
    net.run(json!({"op": "remove_ue", "ue": "c"}));
    net.ue("e", json!({}));
    net.affiliate("e", "g", json!({}));
    net.is_frame_lost = |_| false;
    net.clear();
    net.release("a", "g");
    assert_eq!(net.got("e"), ["Taken b"]);
    assert_eq!(net.got("b"), ["Taken c", "Granted"]);
}

#[test]
fn the_talker_of_a_guest_that_fails_over_loses_the_floor_after_t1() {
    let mut net = hosted(json!({"floor": {"silence_ms": 2000}}));
    net.request("b", "g", 0);
    net.talk_for("b", 500);
    net.others[0].fail_over();
    net.sync_nodes();
    net.clear();

    net.talk_for("b", 1900);
    assert_eq!(net.show("calls/g")["talker"], "b");
    assert!(!net.got("a").contains(&"voice b".to_owned()));
    net.clear();
    assert_eq!(net.wait(100).show("calls/g")["talker"], json!(null));
    assert_eq!(["a", "b", "c"].map(|ue| net.got(ue)), [["Idle"]; 3]);
    net.request("b", "g", 0);
    net.talk("b");
    assert_eq!(net.got("c"), ["Taken b", "voice b"]);
}

/// Puts an empty node outside the cluster in the place of "n0", whose rows stay in the registry.
fn stop_host(net: &mut Net) {
    net.node = Simulation::new(1, Default::default());
    net.sync_nodes();
    net.clear();
}

#[test]
fn a_group_whose_host_is_down_is_silent_even_within_one_guest() {
    let mut net = hosted(json!({}));
    net.on(1).ue("d", json!({}));
    net.affiliate("d", "g", json!({}));
    net.request("b", "g", 0);
    net.talk("b");
    assert_eq!(["c", "d"].map(|ue| net.got(ue)), [["Taken b", "voice b"]; 2]);

    stop_host(&mut net);
    net.talk_for("b", 10_000);
    net.request("d", "g", 0);
    net.talk_for("d", 1000);
    for ue in ["b", "c", "d"] {
        let got = net.got(ue);
        assert!(!got.iter().any(|line| line.starts_with("voice") || line == "Granted"), "{got:?}");
    }
}

#[test]
fn a_members_own_leg_goes_on_while_the_host_is_down() {
    let mut net = three_nodes(|net| net.served_group("g", "none", json!({})), json!({}));
    let own = json!({"source": net.address("server", false)});
    let leg = net.affiliate("b", "g", own);
    net.set_destination("server", leg);
    let heard = |net: &mut Net| {
        ["g", "server"].into_iter().for_each(|server| net.talk(server));
        ["b", "c"].map(|ue| net.got(ue))
    };
    assert_eq!(heard(&mut net), [["voice server"], ["voice g"]]);

    stop_host(&mut net);
    for pause_ms in [20, 60_000] {
        assert_eq!(heard(net.wait(pause_ms)), [vec!["voice server"], vec![]]);
    }
}
