//! Users, affiliation and their limits.

use serde_json::{Value, json};
use talkburst_control::Code::{self, *};

use crate::net::*;

/// Groups `g0` and up, and the UEs `a`, `b` and `c` with `settings`.
fn groups_and_ues(groups: usize, settings: Value) -> Net {
    let mut net = Net::new();
    net.run((0..groups).map(|group| json!({"op": "put_group", "group": format!("g{group}"), "floor_control": "local"})).collect());
    ["a", "b", "c"].into_iter().for_each(|ue| net.ue(ue, settings.clone()));
    net
}

fn sign_in(user: &str, ue: &str) -> Value {
    json!({"op": "sign_in", "user": user, "ue": ue})
}

fn affiliate(ue: &str, group: usize) -> Value {
    json!({"op": "affiliate", "ue": ue, "group": format!("g{group}")})
}

/// The command is refused with a message that names `cause`, and the UEs are as they were.
#[track_caller]
fn refused(net: &mut Net, command: Value, code: Code, cause: &str) {
    let state = |net: &mut Net| ["ues/a", "ues/b", "ues/c", "users/al"].map(|path| net.show(path));
    let before = state(net);
    let refusal = net.try_run(command).unwrap_err();
    assert!(refusal.code == code && refusal.message.contains(cause), "{refusal:?}");
    assert_eq!(state(net), before);
}

#[test]
fn signing_in_affiliates_implicitly_and_by_chain_and_signing_out_undoes_it() {
    let mut net = groups_and_ues(5, json!({}));
    net.group("g1", json!({"chained": ["g2", "g4"]}));
    net.group("g2", json!({"chained": ["g1", "g3", "gone"]}));
    net.run(json!({"op": "put_user", "user": "al", "groups": ["g0", "g1", "g2", "g3"], "implicit_groups": ["g1"]}));
    net.run(json!([sign_in("al", "a"), sign_in("al", "b"), sign_in("al", "b"), affiliate("c", 1)]));
    assert_eq!(net.show("users/al")["ues"], json!(["a", "b"]));
    assert_eq!(net.show("ues/a")["groups"], json!(["g1", "g2", "g3"]));

    net.run(json!({"op": "select_group", "ue": "a", "group": "g1"}));
    net.request("a", "", 0);
    assert_eq!([net.got("b"), net.got("c")], [["Taken al"], ["Taken al"]]);
    net.run(json!({"op": "sign_out", "user": "al", "ue": "a"}));
    let ue = net.show("ues/a");
    assert_eq!(json!([ue["user"], ue["groups"], ue["selected"]]), json!([null, [], null]));
    assert_eq!(net.got("c"), ["Idle"]);
    net.run(json!({"op": "remove_user", "user": "al"}));
    assert_eq!(net.show("ues/b")["groups"], json!([]));
}

#[test]
fn a_user_affiliates_only_to_its_own_groups() {
    let mut net = groups_and_ues(2, json!({}));
    let member_of = |groups| json!({"op": "put_user", "user": "al", "groups": groups});
    net.run(json!([member_of(json!(["g0"])), {"op": "put_user", "user": "bo"}, sign_in("al", "a"), affiliate("a", 0), affiliate("b", 1)]));
    refused(&mut net, affiliate("a", 1), NotAMember, "\"g1\"");
    refused(&mut net, sign_in("al", "b"), NotAMember, "\"g1\"");
    refused(&mut net, sign_in("bo", "a"), Conflict, "signed in");
    net.run(member_of(json!(["g1"])));
    assert_eq!(net.show("ues/a")["groups"], json!([]));
}

#[test]
fn a_member_of_five_thousand_groups_affiliates_to_a_hundred_and_no_more() {
    let mut net = groups_and_ues(5000, json!({}));
    let groups: Vec<_> = (0..5000).map(|group| format!("g{group}")).collect();
    net.run(json!([{"op": "put_user", "user": "al", "groups": groups, "max_affiliations": 100}, sign_in("al", "a"), sign_in("al", "b")]));
    net.run(
        (0..100)
            .map(|index| affiliate("a", index * 50))
            .chain([affiliate("b", 4950), affiliate("c", 4950)])
            .collect(),
    );
    refused(&mut net, affiliate("b", 1), LimitReached, "(N2)");
    refused(
        &mut net,
        json!({"op": "put_user", "user": "al", "max_affiliations": 99}),
        LimitReached,
        "(N2)",
    );
    net.request("c", "", 0);
    assert_eq!(net.got("a"), ["Taken c"]);
}

#[test]
fn a_users_ues_together_hear_no_more_than_n6_calls() {
    let mut net = groups_and_ues(1, json!({"max_streams": 2}));
    net.run(json!([{"op": "put_user", "user": "al", "max_streams": 4}, sign_in("al", "a"), sign_in("al", "b")]));
    refused(&mut net, sign_in("al", "c"), LimitReached, "(N6)");
    refused(
        &mut net,
        json!({"op": "put_ue", "ue": "a", "media": "10.0.0.1:4000", "max_streams": 3}),
        LimitReached,
        "(N6)",
    );
}

#[test]
fn private_calls_count_towards_n10_and_with_groups_towards_busy() {
    let mut net = groups_and_ues(3, json!({"max_private_calls": 1, "max_calls": 3}));
    let call = |id, caller, floor_control| json!({"op": "start_private_call", "call": id, "caller": caller, "callee": "a", "floor_control": floor_control});
    net.run(json!([affiliate("a", 0), call("p", "b", "local")]));
    refused(&mut net, call("q", "c", "local"), LimitReached, "(N10)");
    net.run(affiliate("a", 1));
    refused(&mut net, call("q", "c", "none"), Busy, "at most 3 calls");
    refused(&mut net, affiliate("a", 2), Busy, "at most 3 calls");
}

#[test]
fn a_ue_needs_the_groups_codec_in_the_same_framing() {
    let mut net = groups_and_ues(2, json!({"codecs": ["amr-wb", "PCMU"]}));
    net.group("g0", json!({"codec": "AMR-WB; octet-align=0"}));
    net.group("g1", json!({"codec": "AMR-WB;octet-align=1"}));
    net.run(affiliate("a", 0));
    refused(&mut net, affiliate("a", 1), CodecMismatch, "AMR-WB;octet-align=1");
    refused(
        &mut net,
        json!({"op": "put_group", "group": "g0", "codec": "EVS"}),
        CodecMismatch,
        "EVS",
    );
}

#[test]
fn a_setting_that_would_be_ignored_is_refused() {
    let mut net = groups_and_ues(2, json!({}));
    refused(
        &mut net,
        json!({"op": "put_group", "group": "x", "min_members": 3}),
        Conflict,
        "`min_members`",
    );
    refused(&mut net, json!({"op": "put_group", "group": "x", "pool": "none"}), NotFound, "`pool`");
    refused(
        &mut net,
        merged(affiliate("a", 0), &json!({"source": "10.9.0.1:5000"})),
        Conflict,
        "`source`",
    );
    net.affiliate("a", "g0", json!({"floor_ssrc": 5}));
    refused(
        &mut net,
        merged(affiliate("a", 1), &json!({"floor_ssrc": 5})),
        Conflict,
        "`floor_ssrc`",
    );
}
