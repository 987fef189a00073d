//! Multi-talker floors, dual floors and audio cut-in, hosted and relayed.

use serde_json::{Value, json};
use talkburst_control::Code;
use talkburst_dataplane::wire::RtpHeader;
use talkburst_dataplane::wire::floor::{Field, Message, MessageType::*};

use crate::net::*;

const DUAL: u16 = 0x0200;
const MULTI: u16 = 0x0080;
const UES: [&str; 4] = ["a", "b", "c", "r"];

/// One node with one worker, one with three, and a cluster. The UE `r` has rewritten headers.
fn each_layout(floor: Value, check: impl Fn(&mut Net)) {
    for mut net in [Net::with(1, Default::default()), Net::new(), Net::cluster(&[2, 1, 2])] {
        net.group("g", json!({"floor": floor}));
        for (index, ue) in UES.into_iter().enumerate() {
            let node = index % (1 + net.others.len());
            net.on(node).ue(ue, json!({"header": (ue == "r").then_some("rewrite")}));
            net.affiliate(ue, "g", json!({"queueing": true, "max_priority": 255}));
        }
        net.on(0).wait(1000).clear();
        check(&mut net);
    }
}

/// Each talker sends a first packet, which tells the floor its SSRC.
fn begin(net: &mut Net, talkers: &[(&str, u8)]) {
    for &(ue, priority) in talkers {
        net.request(ue, "g", priority);
        net.wait(20).talk(ue);
    }
}

/// What each of `UES` hears while these talk for three frames.
#[track_caller]
fn heard(net: &mut Net, talkers: &[&str]) -> [String; 4] {
    net.clear();
    for _ in 0..3 {
        net.wait(20);
        talkers.iter().for_each(|ue| net.talk(ue));
    }
    UES.map(|ue| {
        let all = net.got_each(ue).concat().replace("voice ", "");
        let frame = &all[..all.len() / 3];
        assert_eq!(all, frame.repeat(3), "{ue} missed a packet");
        frame.to_owned()
    })
}

/// A peer's floor messages, each with its bits for a shared floor and its list of talkers.
fn told(net: &mut Net, peer: &str) -> Vec<String> {
    let line = |bytes: Vec<u8>| {
        let message = Message::first(&bytes)?;
        let bits = message.indicator().map_or(0, |indicator| indicator.0);
        let bit = [(DUAL, "G"), (MULTI, "I")].into_iter().find(|(bit, _)| bits & bit != 0);
        let listed = message.users(Field::GRANTED_USERS).into_iter().flatten();
        let names = message.field(Field::USER_ID).into_iter().chain(listed);
        let names = names.map(|name| String::from_utf8_lossy(name).into_owned());
        let words = [summary(&bytes)].into_iter().chain(bit.map(|(_, name)| name.to_owned()));
        Some(Vec::from_iter(words.chain(names)).join(" "))
    };
    let mut lines = Vec::from_iter(net.datagrams(peer).into_iter().filter_map(line));
    lines.dedup();
    lines
}

#[test]
fn talkers_are_granted_up_to_the_limit_and_idle_follows_only_the_last() {
    each_layout(json!({"max_talkers": 2}), |net| {
        ["a", "b", "c"].into_iter().for_each(|ue| net.request(ue, "g", 0));
        assert_eq!(told(net, "a"), ["Granted I", "Taken b I a b"]);
        assert_eq!(told(net, "c"), ["Taken a I a", "Taken b I a b", "Queue Position Info 1"]);
        assert_eq!(net.show("calls/g")["talkers"], json!(["a", "b"]));
        net.release("a", "g");
        assert_eq!(told(net, "a"), ["Release Multi Talker I a", "Taken c I b c"]);
        assert_eq!(told(net, "c"), ["Release Multi Talker I a", "Granted I"]);
        ["b", "c"].into_iter().for_each(|ue| net.release(ue, "g"));
        assert_eq!(told(net, "a"), ["Release Multi Talker I b", "Idle"]);
    });
}

#[test]
fn each_hears_the_others_and_a_rewritten_stream_carries_the_highest_priority() {
    each_layout(json!({"max_talkers": 3}), |net| {
        begin(net, &[("a", 1), ("b", 5)]);
        assert_eq!(told(net, "r"), ["Taken a I", "Taken b I"]);
        assert_eq!(heard(net, &["a", "b"]), ["b", "a", "ab", "b"]);
        begin(net, &[("r", 9)]);
        assert_eq!(heard(net, &["a", "b", "r"]), ["br", "ar", "abr", "b"]);
        net.release("b", "g");
        assert_eq!(told(net, "r"), ["Release Multi Talker I b", "Taken a I"]);
        assert_eq!(heard(net, &["a", "r"]), ["r", "ar", "ar", "a"]);
    });
}

#[test]
fn a_rewritten_stream_stays_one_stream_under_the_ssrc_and_numbers_that_it_is_told() {
    each_layout(json!({"max_talkers": 2}), |net| {
        begin(net, &[("a", 1), ("b", 5)]);
        ["a", "b"].into_iter().for_each(|ue| net.wait(20).talk(ue));
        net.release("b", "g");
        net.wait(20).talk("a");
        let datagrams = net.datagrams("r");
        let (messages, packets): (Vec<_>, Vec<_>) =
            datagrams.iter().partition(|own| Message::first(own).is_some());
        let headers =
            Vec::from_iter(packets.iter().map(|own| RtpHeader::parse(own, false).unwrap()));
        assert_eq!(packets.iter().map(|own| own[12] as char).collect::<String>(), "abba");
        assert!(headers.iter().all(|own| own.ssrc() == headers[0].ssrc()));
        let takens =
            messages.iter().filter_map(|own| Message::first(own)).filter(|own| own.kind() == Taken);
        assert!(takens.clone().all(|own| own.audio_ssrc() == Some(headers[0].ssrc())));
        assert!(takens.map(|own| own.number(Field::SEQUENCE)).is_sorted_by(|a, b| a < b));
    });
}

#[test]
fn at_the_limit_only_the_weakest_is_revoked_and_timers_run_for_each_talker() {
    each_layout(json!({"max_talkers": 2}), |net| {
        begin(net, &[("a", 5), ("b", 1)]);
        net.clear();
        (0..2).for_each(|_| net.request("c", "g", 9));
        assert_eq!([told(net, "a"), told(net, "b")], [&[][..], &["Revoke 4 I"]]);
        net.talk_for("a", 3000);
        assert_eq!(net.show("calls/g")["talkers"], json!(["c", "a"]));
        net.talk_for("a", 4000);
        assert_eq!(told(net, "c").last().unwrap(), "Release Multi Talker I c");
        assert_eq!(heard(net, &["a"]), ["", "a", "a", "a"]);
    });
}

#[test]
fn two_declarers_each_displace_an_ordinary_talker() {
    each_layout(json!({"max_talkers": 2}), |net| {
        begin(net, &[("a", 200), ("b", 200)]);
        for ue in ["c", "r"] {
            net.run(json!({"op": "set_kind", "call": "g", "kind": "emergency", "initiator": ue}));
            net.affiliate(ue, "g", json!({}));
            net.request(ue, "g", 0);
        }
        net.release("a", "g");
        net.wait(3000);
        assert_eq!(net.show("calls/g")["talkers"], json!(["c", "r"]));
    });
}

#[test]
fn a_late_joiner_is_told_of_those_who_still_talk() {
    each_layout(json!({"max_talkers": 3}), |net| {
        begin(net, &[("a", 0), ("b", 0), ("c", 0)]);
        net.release("a", "g");
        for (ue, header, taken) in
            [("p", "passthrough", "Taken b I b c"), ("q", "rewrite", "Taken b I")]
        {
            net.on(net.others.len()).ue(ue, json!({"header": header}));
            net.affiliate(ue, "g", json!({}));
            assert_eq!(told(net, ue), [taken]);
        }
    });
}

#[test]
fn an_override_is_heard_beside_the_first_talker_who_then_goes_on() {
    each_layout(json!({"override": "dual"}), |net| {
        begin(net, &[("a", 1), ("b", 5)]);
        assert_eq!(told(net, "a"), ["Granted", "Taken b G"]);
        assert_eq!(told(net, "b"), ["Taken a", "Granted G"]);
        assert_eq!(heard(net, &["a", "b"]), ["b", "a", "ab", "b"]);
        net.release("b", "g");
        assert_eq!([told(net, "c"), told(net, "r")], [&["Idle G"][..], &["Idle G", "Taken a"]]);
        assert_eq!(heard(net, &["a"]), ["", "a", "a", "a"]);
    });
}

#[test]
fn an_override_becomes_the_ordinary_talker_and_the_queue_waits() {
    each_layout(json!({"override": "dual"}), |net| {
        begin(net, &[("a", 1), ("b", 5)]);
        net.request("c", "g", 1);
        net.clear();
        net.release("a", "g");
        assert_eq!([told(net, "b"), told(net, "c")], [&[][..], &["Idle", "Taken b"]]);
        assert_eq!(heard(net, &["b"]), ["b", "", "b", "b"]);
        net.wait(4000);
        assert_eq!(told(net, "c"), ["Granted"]);
    });
}

#[test]
fn only_one_overrides_and_its_time_ends_without_grace() {
    each_layout(json!({"override": "dual", "max_talk_ms": 1000}), |net| {
        net.request("a", "g", 1);
        begin(net, &[("b", 5)]);
        net.clear();
        net.request("c", "g", 9);
        assert_eq!([told(net, "a"), told(net, "b")], [&[][..], &["Revoke 4 G"]]);
        net.release("b", "g");
        net.talk("c");
        net.talk_for("c", 1000);
        assert_eq!(told(net, "c")[1..5], ["Idle G", "Granted G", "Revoke 2 G", "Idle G"]);
        assert_eq!(net.show("calls/g")["talkers"], json!(["a"]));
    });
}

#[test]
fn a_cut_in_takes_the_floor_at_once_from_anyone_but_a_declarer() {
    each_layout(json!({"cut_in": true}), |net| {
        begin(net, &[("a", 200)]);
        net.clear();
        net.request("b", "g", 0);
        assert_eq!([told(net, "a"), told(net, "b")], [&["Revoke 4", "Taken b"][..], &["Granted"]]);
        net.talk("b");
        assert_eq!(net.got("a").last().unwrap(), "voice b");
        net.run(json!({"op": "set_kind", "call": "g", "kind": "emergency", "initiator": "b"}));
        net.request("a", "g", 200);
        assert_eq!(net.show("calls/g")["talkers"], json!(["b"]));
    });
}

#[test]
fn an_upgrade_keeps_every_talker() {
    for floor in [json!({"max_talkers": 2}), json!({"override": "dual"})] {
        each_layout(floor, |net| {
            begin(net, &[("a", 1), ("r", 5)]);
            net.nodes().for_each(|node| node.upgrade());
            net.sync_nodes();
            assert_eq!(heard(net, &["a", "r"]), ["r", "ar", "ar", "a"]);
        });
    }
}

#[test]
fn a_dual_floor_excludes_the_other_two() {
    for other in [json!({"max_talkers": 2}), json!({"cut_in": true})] {
        let floor = merged(json!({"override": "dual"}), &other);
        let put =
            json!({"op": "put_group", "group": "g", "floor_control": "local", "floor": floor});
        assert_eq!(Net::new().try_run(put).unwrap_err().code, Code::Conflict);
    }
}

#[test]
fn a_shared_leg_carries_several_talkers_for_a_controlling_server() {
    let mut net = Net::new();
    net.served_group("g", "remote", json!({}));
    for ue in UES {
        net.ue(ue, json!({"header": (ue == "r").then_some("rewrite")}));
        net.affiliate(ue, "g", json!({}));
    }
    let say = |net: &mut Net, kind, field, ue: &str, lists: &[(u8, &[u8])]| {
        let ssrc = u32::from(ue.as_bytes()[0]);
        net.send_floor("g", "", kind, |own| {
            let own = own
                .field(field, ue.as_bytes())
                .audio_ssrc(ssrc)
                .number(Field::INDICATOR, 0x8000 | MULTI);
            lists.iter().fold(own, |own, &(id, value)| own.field(Field(id), value))
        });
    };
    // The second list has the two spare bytes that tshark expects.
    let both: [(u8, &[u8]); 2] = [(15, b"\x02\x01a\x01b"), (16, b"\x02\0\0\0\0\0a\0\0\0b")];
    for (ue, lists) in [("a", &[][..]), ("b", &both)] {
        net.request(ue, "g", 0);
        say(&mut net, Granted, Field::USER_ID, ue, &[]);
        say(&mut net, Taken, Field::GRANTED_PARTY, ue, lists);
    }
    assert_eq!(told(&mut net, "r"), ["Taken a I"]);
    let echoed = |net: &mut Net| {
        net.clear();
        ["a", "b"].into_iter().for_each(|ue| net.wait(10).talk(ue));
        net.datagrams("g").iter().for_each(|packet| net.send("g", false, packet));
        UES.map(|ue| net.got(ue).concat().replace("voice ", ""))
    };
    assert_eq!(echoed(&mut net), ["b", "a", "ab", "a"]);
    say(&mut net, Revoke, Field::USER_ID, "a", &[]);
    assert_eq!([told(&mut net, "a"), told(&mut net, "b")], [&["Revoke I a"][..], &[]]);
    say(&mut net, ReleaseMultiTalker, Field::USER_ID, "a", &[]);
    assert_eq!(told(&mut net, "r"), ["Release Multi Talker I a", "Taken b I"]);
    assert_eq!(echoed(&mut net), ["b", "", "b", "b"]);
}

#[test]
fn one_user_on_two_ues_is_two_talkers() {
    let mut net = Net::hosted(json!({"floor": {"max_talkers": 2}}), &UES.map(|ue| (ue, json!({}))));
    net.run(json!({"op": "put_user", "user": "ann"}));
    ["a", "b"]
        .into_iter()
        .for_each(|ue| _ = net.run(json!({"op": "sign_in", "user": "ann", "ue": ue})));
    begin(&mut net, &[("a", 0), ("b", 0)]);
    net.release("a", "g");
    net.wait(300);
    assert_eq!(heard(&mut net, &["b"]), ["b", "", "b", "b"]);
}

#[test]
fn a_lead_that_changes_its_ssrc_is_heard_again() {
    each_layout(json!({"max_talkers": 2}), |net| {
        begin(net, &[("a", 0)]);
        let packet = net.wait(200).voice("restarted");
        net.send("a", false, &packet);
        assert_eq!(net.got("r").last().unwrap(), "voice restarted");
    });
}

#[test]
fn a_higher_limit_serves_the_queue() {
    each_layout(json!({}), |net| {
        ["a", "b"].into_iter().for_each(|ue| net.request(ue, "g", 0));
        net.group("g", json!({"floor": {"max_talkers": 2}}));
        assert_eq!(net.show("calls/g")["talkers"], json!(["a", "b"]));
    });
}
