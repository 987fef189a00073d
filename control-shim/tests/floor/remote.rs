//! `floor_control: remote`. Each group's controlling server is the peer of the group's name.

use serde_json::json;
use talkburst_dataplane::monitor::DropReason;
use talkburst_dataplane::wire::floor::{Field, MessageType::*};

use crate::net::*;

const EMERGENCY: u16 = 0x1000;
const NORMAL: u16 = 0x8000;

/// `a` and `b` are both in `g` and `h`, on shared legs.
fn shared() -> Net {
    let mut net = Net::new();
    ["g", "h"].into_iter().for_each(|group| net.served_group(group, "remote", json!({})));
    for ue in ["a", "b"] {
        net.ue(ue, json!({}));
        ["g", "h"].into_iter().for_each(|group| _ = net.affiliate(ue, group, json!({})));
    }
    net
}

fn taken(net: &mut Net, server: &str, by: &str) {
    net.send_floor(server, "", Taken, |taken| taken.field(Field::GRANTED_PARTY, by.as_bytes()));
}

fn grant(net: &mut Net, ue: &str, server: &str) {
    net.request(ue, server, 0);
    net.send_floor(server, "", Granted, |granted| granted);
}

#[test]
fn messages_pass_untouched_but_for_the_ssrc_that_a_ue_asked_for() {
    let mut net = shared();
    net.affiliate("b", "g", json!({"floor_ssrc": 0x0102_0304}));
    let request =
        message(Request, net.floor_ssrc("a", "g"), |request| request.field(Field(99), b"unknown"));
    net.send("a", true, &request);
    assert_eq!(net.datagrams("g"), [request]);

    let taken = message(Taken, 7, |taken| {
        taken.wanting_ack().field(Field(99), b"unknown").field(Field::SSRC_LIST, &[9])
    });
    let idle = message(Idle, 7, |idle| idle);
    net.send("g", true, &[&taken[..], &idle].concat());
    assert_eq!(net.datagrams("a"), [taken.clone(), idle]);
    assert_eq!(net.datagrams("b")[0], [&taken[..4], &[1, 2, 3, 4], &taken[8..]].concat());
}

#[test]
fn a_burst_goes_up_and_comes_back_to_all_but_its_talker() {
    let mut net = shared();
    net.talk("a");
    grant(&mut net, "a", "g");
    taken(&mut net, "g", "a");
    net.talk("a");
    net.talk("b");
    let echo = net.voice("a");
    net.send("g", false, &echo);
    net.release("a", "g");
    net.send_floor("g", "", Idle, |idle| idle);
    net.wait(100).talk("a");
    net.send("g", false, &echo);
    net.wait(100).talk("a");
    assert_eq!(net.got_each("g"), ["Request", "voice a", "Release", "voice a"]);
    assert_eq!(net.got("a"), ["Granted", "Idle"]);
    assert_eq!(net.got("b"), ["Taken a", "voice a", "Idle", "voice a"]);
}

#[test]
fn on_a_shared_leg_an_answer_finds_its_asker_by_order_ssrc_or_user_id() {
    for way in ["order", "ssrc", "user"] {
        let mut net = shared();
        ["a", "b"].into_iter().for_each(|ue| net.request(ue, "g", 0));
        let ssrc = if way == "ssrc" { net.floor_ssrc("b", "g") } else { 7 };
        let user: &[u8] = if way == "user" { b"b" } else { b"" };
        net.send("g", true, &message(Granted, ssrc, |granted| granted.field(Field::USER_ID, user)));
        net.send_floor("g", "", Deny, |deny| deny.number(Field::REJECT_CAUSE, 1));
        let [winner, loser] = if way == "order" { ["a", "b"] } else { ["b", "a"] };
        assert_eq!([net.got(winner), net.got(loser)], [["Granted"], ["Deny 1"]], "{way}");
    }
}

#[test]
fn a_queued_ue_is_granted_later_and_a_revoked_one_stops_at_the_next_taken() {
    let mut net = shared();
    grant(&mut net, "a", "g");
    net.request("b", "g", 0);
    net.send_floor("g", "", QueuePositionInfo, |info| info.field(Field::QUEUE_INFO, &[1, 0]));
    net.wait(2000).send_floor("g", "", Revoke, |revoke| revoke.number(Field::REJECT_CAUSE, 4));
    net.talk("a");
    net.send_floor("g", "", Granted, |granted| granted);
    taken(&mut net, "g", "b");
    net.talk("a");
    net.talk("b");
    assert_eq!(net.got("a"), ["Granted", "Revoke 4", "Taken b"]);
    assert_eq!(net.got("b"), ["Queue Position Info 1", "Granted"]);
    assert_eq!(net.got_each("g"), ["Request", "Request", "voice a", "voice b"]);
}

#[test]
fn a_leg_per_ue_carries_that_ues_messages_and_voice() {
    let mut net = shared();
    for (ue, server) in [("a", "to-a"), ("b", "to-b")] {
        let own = json!({"source": net.address(server, false)});
        let leg = net.affiliate(ue, "g", own);
        net.set_destination(server, leg);
    }
    // The server has not been heard yet, so the request goes to the port above its RTP.
    net.request("a", "g", 0);
    net.send_floor("to-a", "", Granted, |granted| granted);
    taken(&mut net, "to-b", "a");
    net.talk("a");
    net.release("a", "g");
    assert_eq!([net.got("a"), net.got("b")], [["Granted"], ["Taken a"]]);
    assert_eq!([net.got("to-a"), net.got("to-b")], [vec!["Request", "voice a", "Release"], vec![]]);
    assert_eq!(
        net.sent
            .iter()
            .filter(|sent| sent.to.ip.to_string() == "10.0.0.5")
            .map(|sent| sent.to.port)
            .collect::<Vec<_>>(),
        [4001, 4000, 4002]
    );
}

#[test]
fn a_ue_gets_the_messages_of_all_its_calls_and_a_request_elsewhere_releases_its_lock() {
    let mut net = shared();
    net.run(json!({"op": "set_lock", "ue": "a", "call": "g"}));
    for group in ["g", "h"] {
        taken(&mut net, group, group);
        net.talk(group);
    }
    assert_eq!(net.got("a"), ["Taken g", "voice g", "Taken h"]);
    net.request("a", "g", 0);
    assert_eq!(net.show("ues/a")["lock"], "g");
    net.request("a", "h", 0);
    assert_eq!(net.events(&["lock_released"]), ["lock_released g a"]);
}

#[test]
fn a_talker_is_never_cut_by_what_it_hears() {
    for half_duplex in [false, true] {
        let mut net = shared();
        net.ue("a", json!({"half_duplex": half_duplex}));
        grant(&mut net, "a", "g");
        net.clear();
        for indicator in [NORMAL, EMERGENCY] {
            net.send_floor("h", "", Taken, |taken| taken.number(Field::INDICATOR, indicator));
            net.talk("a");
            let echo = net.voice("a");
            net.send("g", false, &echo);
            net.wait(20).talk("h");
            assert_eq!(
                net.got("a").contains(&"voice h".to_owned()),
                !half_duplex || indicator == EMERGENCY
            );
            assert_eq!(net.got("g"), ["voice a"]);
        }
    }
}

#[test]
fn a_half_duplex_ue_whose_idle_was_lost_hears_again() {
    let mut net = shared();
    net.ue("a", json!({"half_duplex": true}));
    grant(&mut net, "a", "g");
    net.talk_for("h", 5900);
    assert_eq!(net.got("a"), ["Granted"]);
    net.talk_for("h", 100);
    assert_eq!(net.got("a"), ["voice h"]);
}

#[test]
fn the_floor_indicator_sets_the_kind() {
    let mut net = shared();
    for (bits, kind) in [
        (0x4000, "broadcast"),
        (0x5000, "emergency"),
        (0x0400, "emergency"),
        (0x0800, "imminent_peril"),
        (0x2000, "system"),
        (NORMAL, "normal"),
    ] {
        net.send_floor("g", "", Taken, |taken| taken.number(Field::INDICATOR, bits));
        assert_eq!(net.show("calls/g")["kind"], kind);
    }
    net.run(json!({"op": "set_lock", "ue": "b", "call": "h"}));
    net.talk("h");
    net.clear();
    net.send_floor("g", "", Taken, |taken| taken.number(Field::INDICATOR, EMERGENCY));
    ["g", "h"].into_iter().for_each(|group| net.talk(group));
    assert_eq!(net.got("b"), ["Taken", "voice g"]);
}

#[test]
fn a_late_entrant_learns_who_talks() {
    let mut net = shared();
    taken(&mut net, "g", "x");
    net.talk("g");
    net.ue("c", json!({}));
    net.affiliate("c", "g", json!({}));
    net.wait(20).talk("g");
    assert_eq!(net.got("c"), ["Taken x", "voice g"]);
}

#[test]
fn media_flow_control_acts_as_hold() {
    let mut net = shared();
    for (flow, heard) in [(0, vec!["Ack 11"]), (0x8000, vec!["Ack 11", "voice g"])] {
        net.send_floor("a", "g", MediaFlowControl, |message| {
            message.wanting_ack().number(Field::MEDIA_FLOW, flow)
        });
        net.wait(20).talk("g");
        assert_eq!(net.got("a"), heard);
        assert_eq!([net.got("b"), net.got("g")], [vec!["voice g"], vec![]]);
    }
}

#[test]
fn the_server_is_told_when_its_talker_leaves() {
    let mut net = shared();
    grant(&mut net, "b", "g");
    net.run(json!({"op": "deaffiliate", "ue": "b", "group": "g"}));
    net.talk("b");
    assert_eq!(net.got("g"), ["Request", "Release"]);
}

#[test]
fn a_floor_address_is_learned_only_from_the_servers_own_host() {
    let mut net = shared();
    net.served_group("g", "remote", json!({"floor_source": null}));
    let leg = net.group("g", json!({"floor_control": "remote", "source": "10.0.0.1:4000"}));
    net.set_destination("stranger", leg);
    taken(&mut net, "stranger", "x");
    taken(&mut net, "g", "y");
    net.request("a", "g", 0);
    assert_eq!(
        [net.got("a"), net.got("g"), net.got("stranger")],
        [vec!["Taken y"], vec!["Request"], vec![]]
    );
    assert_eq!(net.drops(DropReason::UnknownSource), 1);
}

#[test]
fn neither_talker_of_a_dual_floor_is_muted_by_the_others_idle() {
    const PLAIN: u16 = 0x8000;
    const DUAL: u16 = 0x8200;
    for (granted, idle, has_own_leg) in
        [(PLAIN, DUAL, false), (PLAIN, DUAL, true), (DUAL, PLAIN, false), (DUAL, PLAIN, true)]
    {
        let mut net = Net::new();
        net.served_group("s", "remote", json!({}));
        net.ue("a", json!({}));
        let leg =
            json!({"source": net.address("s", false), "floor_source": net.address("s", true)});
        let outcome = net.affiliate("a", "s", if has_own_leg { leg } else { json!({}) });
        has_own_leg.then(|| net.set_destination("s", outcome));
        let say = |net: &mut Net, kind, bits| {
            net.send_floor("s", "s", kind, |message| message.number(Field::INDICATOR, bits));
            net.clear();
            net.wait(300).talk("a");
            net.got("s")
        };
        net.request("a", "s", 0);
        for (kind, bits) in [(Granted, granted), (Taken, DUAL), (Idle, idle), (Revoke, granted)] {
            assert_eq!(say(&mut net, kind, bits), ["voice a"], "{kind}");
        }
        assert_eq!(say(&mut net, Idle, granted), NOTHING);
    }
}
