//! Groups whose floor the node controls itself: `floor_control: local`.

use serde_json::{Value, json};
use talkburst_dataplane::monitor::DropReason;
use talkburst_dataplane::wire::floor::{Field, Message, MessageType::*};

use crate::net::*;

/// `a`, `b`, `c` and `d`, all able to queue and to ask for any priority.
fn four(floor: Value) -> Net {
    let own = json!({"queueing": true, "max_priority": 255});
    Net::hosted(json!({"floor": floor}), &["a", "b", "c", "d"].map(|ue| (ue, own.clone())))
}

fn two() -> Net {
    Net::hosted(json!({}), &[("a", json!({})), ("b", json!({}))])
}

#[test]
fn a_burst_from_request_to_idle() {
    let mut net = two();
    net.request("a", "g", 0);
    let [granted, taken] = ["a", "b"].map(|ue| net.datagrams(ue).concat());
    let [granted, taken] = [&granted, &taken].map(|bytes| Message::first(bytes).unwrap());
    assert_eq!((granted.kind(), granted.number(Field::DURATION)), (Granted, Some(30)));
    assert_eq!(
        (summary(taken.as_bytes()), taken.audio_ssrc()),
        ("Taken a".to_owned(), granted.audio_ssrc())
    );

    let mut packet = net.voice("a");
    packet[8..12].copy_from_slice(&granted.audio_ssrc().unwrap().to_be_bytes());
    net.send("a", false, &packet);
    assert_eq!(net.show("calls/g")["talker"], "a");
    net.send_floor("a", "g", Release, |release| release.wanting_ack());
    assert_eq!(net.got("a"), ["Ack 4", "Idle"]);
    assert_eq!(net.got("b"), ["voice a", "Idle"]);
    assert_eq!(
        net.events(&["floor_granted", "floor_released"]),
        ["floor_granted g a", "floor_released g a"]
    );
}

#[test]
fn a_talker_that_keeps_its_own_ssrc_is_announced_under_it_before_its_audio() {
    let mut net = two();
    net.request("a", "g", 0);
    net.talk("a");
    let got = net.datagrams("b");
    assert_eq!(Message::first(&got[1]).unwrap().audio_ssrc().unwrap().to_be_bytes(), got[2][8..12]);
}

#[test]
fn each_denial_has_its_cause() {
    let mut net = Net::hosted(json!({"talkers": ["a", "b", "d"]}), &[("a", json!({}))]);
    net.request("a", "g", 0);
    assert_eq!(net.got("a"), ["Deny 3"]);
    for (ue, own) in [("b", json!({})), ("c", json!({})), ("d", json!({"receive_only": true}))] {
        net.ue(ue, json!({}));
        net.affiliate(ue, "g", own);
    }
    ["c", "d", "a", "b"].into_iter().for_each(|ue| net.request(ue, "g", 9));
    assert_eq!(
        ["b", "c", "d"].map(|ue| net.got(ue)),
        [["Taken a", "Deny 1"], ["Deny 5", "Taken a"], ["Deny 5", "Taken a"]]
    );
}

#[test]
fn the_queue_is_served_in_order_with_no_idle_between() {
    for (order, expected) in [("priority", ["c", "b", "d"]), ("fifo", ["b", "c", "d"])] {
        let mut net = four(json!({"queue_order": order}));
        [("a", 9), ("b", 1), ("c", 5), ("d", 1), ("b", 1)]
            .into_iter()
            .for_each(|(ue, priority)| net.request(ue, "g", priority));
        assert_eq!(net.show("calls/g")["queue"], json!(expected));
        net.clear();
        net.send_floor("d", "g", QueuePositionRequest, |message| message);
        net.release("a", "g");
        net.send_floor("a", "g", QueuePositionRequest, |message| message);
        expected.into_iter().for_each(|ue| net.release(ue, "g"));
        let [first, second, _] = expected.map(|ue| format!("Taken {ue}"));
        assert_eq!(net.got("d"), ["Queue Position Info 3", &first, &second, "Granted", "Idle"]);
        assert_eq!(net.got("a")[1], "Queue Position Info 254");
    }
}

#[test]
fn overflow_denies_the_last_in_line() {
    let mut net = four(json!({"queue_size": 1}));
    net.request("a", "g", 9);
    net.clear();
    [("b", 1), ("c", 1), ("d", 2)]
        .into_iter()
        .for_each(|(ue, priority)| net.request(ue, "g", priority));
    assert_eq!(net.got("b"), ["Queue Position Info 1", "Deny 7"]);
    assert_eq!([net.got("c"), net.got("d")], [["Deny 7"], ["Queue Position Info 1"]]);
}

#[test]
fn a_request_is_cancelled_by_its_maker_an_authorised_user_or_the_operator() {
    let mut net = four(json!({}));
    net.affiliate("a", "g", json!({"authorised": true, "max_priority": 9}));
    let cancel = |net: &mut Net, by, list: Option<&[u8]>| {
        net.send_floor(by, "g", QueuedRequests, |message| {
            list.into_iter().fold(message.number(Field::PURPOSE, 0), |message, list| {
                message.field(Field::QUEUED_USERS, list)
            })
        });
        net.got(by)
    };
    [("a", 9), ("b", 0), ("c", 0), ("d", 0)]
        .into_iter()
        .for_each(|(ue, priority)| net.request(ue, "g", priority));
    net.clear();

    assert_eq!(cancel(&mut net, "b", Some(b"\x01\x01c")), ["Queued Requests result 1"]);
    assert_eq!(cancel(&mut net, "a", Some(b"\x01\x01x")), ["Queued Requests result 3"]);
    assert_eq!(cancel(&mut net, "a", Some(b"\x01\x01c")), ["Queued Requests result 0"]);
    net.release("b", "g");
    net.run(json!({"op": "cancel_request", "call": "g", "ue": "d"}));
    assert_eq!(
        ["b", "c", "d"].map(|ue| net.got(ue)),
        [["Taken a"], ["Queued Requests cancelled"], ["Queued Requests cancelled"]]
    );
    assert_eq!(cancel(&mut net, "a", None), ["Queued Requests result 2"]);
}

#[test]
fn a_higher_priority_preempts_after_the_grace_period_or_the_release() {
    for releases in [false, true] {
        let mut net = four(json!({}));
        net.request("a", "g", 1);
        net.talk("a");
        net.clear();
        net.request("b", "g", 2);
        net.talk_for("a", 2900);
        assert_eq!(net.got_each("a"), ["Revoke 4"; 3]);
        assert_eq!(net.got("b"), ["Queue Position Info 1", "voice a"]);
        if releases {
            net.release("a", "g")
        } else {
            net.wait(100).talk("a")
        }
        assert_eq!([net.got("a"), net.got("b")], [["Taken b"], ["Granted"]]);
    }
}

#[test]
fn priority_is_capped_and_preemption_can_be_reserved() {
    let mut net = four(json!({"preempt_from": 100}));
    net.affiliate("c", "g", json!({"max_priority": 1}));
    net.affiliate("d", "g", json!({}));
    [("a", 1), ("b", 99), ("c", 255), ("d", 255)]
        .into_iter()
        .for_each(|(ue, priority)| net.request(ue, "g", priority));
    assert_eq!(net.got("a"), ["Granted"]);
    net.request("b", "g", 100);
    assert_eq!(net.got("a"), ["Revoke 4"]);
}

#[test]
fn an_authorised_user_can_have_the_floor_revoked() {
    let mut net = four(json!({"grace_ms": 0}));
    net.affiliate("c", "g", json!({"authorised": true}));
    net.request("a", "g", 1);
    net.send_floor("b", "g", RevokeRequest, |message| message);
    assert_eq!(net.got("a"), ["Granted"]);
    net.send_floor("c", "g", RevokeRequest, |message| message);
    assert_eq!(net.got("a"), ["Revoke 7", "Idle"]);
}

#[test]
fn a_revoke_request_spares_a_talker_that_it_does_not_name() {
    let mut net = four(json!({}));
    net.affiliate("c", "g", json!({"authorised": true}));
    net.request("a", "g", 1);
    net.send_floor("c", "g", RevokeRequest, |message| message.field(Field::REVOKED_USER, b"b"));
    net.send_floor("c", "g", RevokeRequest, |message| message.audio_ssrc(7));
    assert_eq!(net.got("a"), ["Granted"]);
    net.send_floor("c", "g", RevokeRequest, |message| message.field(Field::REVOKED_USER, b"a"));
    assert_eq!(net.got("a"), ["Revoke 7"]);
}

#[test]
fn silence_frees_the_floor_and_idle_is_repeated() {
    let mut net = four(json!({"idle_sends": 10}));
    net.request("a", "g", 0);
    net.wait(3000).talk("a");
    net.clear();
    assert_eq!(net.wait(3999).got("b"), NOTHING);
    let idles = net.wait(60_000).datagrams("b");
    let sequences: Vec<_> = idles
        .iter()
        .map(|idle| Message::first(idle).unwrap().number(Field::SEQUENCE).unwrap())
        .collect();
    assert_eq!(sequences, Vec::from_iter(3..13));
}

#[test]
fn the_longest_talk_counts_from_the_first_packet() {
    let mut net = two();
    net.request("a", "g", 0);
    net.wait(2000).talk_for("a", 10_100);
    net.clear();
    net.request("a", "g", 0);
    assert_eq!(Message::first(&net.datagrams("a")[0]).unwrap().number(Field::DURATION), Some(20));
    net.talk_for("a", 19_900);
    assert_eq!(net.got("a"), NOTHING);
    net.talk_for("a", 3100);
    assert_eq!(net.got("a"), ["Revoke 2", "Idle"]);
}

#[test]
fn a_grant_from_the_queue_is_repeated_until_it_is_taken_up() {
    for (answer, sends) in [(None, 3), (Some(true), 1), (Some(false), 1)] {
        let mut net = four(json!({}));
        ["a", "b"].into_iter().for_each(|ue| net.request(ue, "g", 0));
        net.clear();
        net.release("a", "g");
        match answer {
            Some(true) => net.talk("b"),
            Some(false) => net.send_floor("b", "g", Ack, |ack| {
                ack.number(Field::SOURCE, 0).field(Field::MESSAGE_TYPE, &[1, 0])
            }),
            None => {}
        }
        assert_eq!(net.wait(3999).got_each("b"), ["Granted"].repeat(sends));
    }
}

#[test]
fn audio_that_its_release_overtook_is_delivered_and_audio_without_the_floor_is_not() {
    let mut net = two();
    net.talk("a");
    assert_eq!([net.got("a"), net.got("b")], [vec!["Revoke 3"], vec![]]);
    net.request("a", "g", 0);
    net.talk("a");
    net.talk("b");
    net.release("a", "g");
    net.wait(199).talk("a");
    net.wait(1).talk("a");
    assert_eq!(net.got("b"), ["Taken a", "voice a", "Revoke 3", "Idle", "voice a"]);
    assert_eq!(net.drops(DropReason::NoFloor), 3);

    let group = net.group("g", json!({}));
    net.set_destination("stranger", group);
    net.talk("stranger");
    assert_eq!(net.got("b"), NOTHING);
}

#[test]
fn idle_ends_a_burst_at_once() {
    let mut net = two();
    net.request("a", "g", 0);
    net.talk("a");
    net.release("a", "g");
    net.wait(20).talk("a");
    assert_eq!(net.show("calls/g")["talking"], false);
}

#[test]
fn a_talker_that_leaves_frees_the_floor() {
    for command in [
        json!({"op": "deaffiliate", "ue": "b", "group": "g"}),
        json!({"op": "remove_ue", "ue": "b"}),
        json!({"op": "affiliate", "ue": "b", "group": "g", "receive_only": true}),
    ] {
        let mut net = four(json!({}));
        ["b", "c"].into_iter().for_each(|ue| net.request(ue, "g", 0));
        net.clear();
        net.run(command);
        net.talk("b");
        assert_eq!(net.got("c"), ["Granted"]);
    }
}

#[test]
fn a_late_entrant_on_any_worker_learns_who_talks_and_hears_the_next_packet() {
    let mut net = two();
    net.request("a", "g", 0);
    net.talk("a");
    for ue in ["c", "d", "e"] {
        net.ue(ue, json!({}));
        net.affiliate(ue, "g", json!({}));
        net.wait(20).talk("a");
        assert_eq!(net.got(ue), ["Taken a", "voice a"]);
    }
}

#[test]
fn calls_share_a_floor_port_by_ssrc_or_by_selection() {
    let mut net = two();
    net.group("h", json!({}));
    net.affiliate("b", "g", json!({"floor_ssrc": 101}));
    net.affiliate("b", "h", json!({"floor_ssrc": 102}));
    // `a` does not multiplex, and sends under an SSRC of its own.
    net.request("a", "unnamed", 0);
    net.affiliate("a", "h", json!({}));
    net.request("a", "unnamed", 0);
    net.request("b", "unnamed", 0);
    assert_eq!(net.drops(DropReason::UnknownCall), 2);
    net.run(json!({"op": "select_group", "ue": "a", "group": "h"}));
    net.request("a", "unnamed", 0);
    net.request("b", "g", 0);
    let got: Vec<_> = net
        .datagrams("b")
        .iter()
        .map(|bytes| (Message::first(bytes).unwrap().ssrc(), summary(bytes)))
        .collect();
    assert_eq!(
        got,
        [(101, "Taken a"), (102, "Taken a"), (101, "Deny 1")]
            .map(|(ssrc, text)| (ssrc, text.to_owned()))
    );
}

#[test]
fn a_grant_on_another_call_does_not_take_a_burst_under_way() {
    let mut net = four(json!({}));
    net.group("h", json!({}));
    ["a", "e"].into_iter().for_each(|ue| {
        net.ue(ue, json!({}));
        net.affiliate(ue, "h", json!({}));
    });
    net.request("a", "g", 0);
    net.talk("a");
    net.request("a", "h", 0);
    net.clear();
    net.wait(20).talk("a");
    assert_eq!([net.got("b"), net.got("e")], [vec!["voice a"], vec![]]);
    net.release("a", "g");
    net.wait(200).talk("a");
    assert_eq!([net.got("b"), net.got("e")], [vec!["Idle"], vec!["Taken a", "voice a"]]);
}

#[test]
fn a_malformed_message_is_counted_and_changes_nothing() {
    let mut net = two();
    let request = message(Request, net.floor_ssrc("a", "g"), |request| {
        request.field(Field::PRIORITY, &[1, 0])
    });
    let with_byte =
        |index: usize, byte| [&request[..index], &[byte], &request[index + 1..]].concat();
    for (bytes, reason) in [
        (request[..15].to_vec(), DropReason::MalformedFloor),
        (Vec::new(), DropReason::MalformedFloor),
        (with_byte(0, 0x40), DropReason::MalformedFloor),
        (with_byte(3, 9), DropReason::MalformedFloor),
        (with_byte(13, 3), DropReason::MalformedFloor),
        (with_byte(0, 0x8c), DropReason::UnexpectedFloor),
        (with_byte(0, 0x90), DropReason::UnexpectedFloor),
        (with_byte(0, 0x81), DropReason::UnexpectedFloor),
        (with_byte(1, 201), DropReason::Rtcp),
        (with_byte(8, b'X'), DropReason::Rtcp),
    ] {
        let before = net.drops(reason);
        net.send("a", true, &bytes);
        assert_eq!(
            (net.drops(reason) - before, net.got("a").len(), net.show("calls/g")),
            (1, 0, Value::Null),
            "{bytes:02x?}"
        );
    }
    // The node ignores an RTCP report before the message, and unknown or wrongly sized fields.
    let odd =
        message(Request, 0, |request| request.field(Field(99), b"abc").field(Field::PRIORITY, &[]));
    net.send("a", true, &[&[0x80, 201, 0, 1, 0, 0, 0, 1], &odd[..]].concat());
    assert_eq!(net.got("a"), ["Granted"]);
}

#[test]
fn deny_and_revoke_have_an_indicator_only_in_a_special_kind_of_call() {
    for (kind, expected) in [("normal", None), ("emergency", Some(0x1400))] {
        let mut net = four(json!({}));
        net.affiliate("c", "g", json!({}));
        net.run(json!({"op": "set_kind", "call": "g", "kind": kind}));
        [("a", 1), ("c", 0), ("b", 5)].into_iter().for_each(|(ue, at)| net.request(ue, "g", at));
        for (ue, kind) in [("a", Revoke), ("c", Deny)] {
            let last = net.datagrams(ue).pop().unwrap();
            let message = Message::first(&last).unwrap();
            assert_eq!((message.kind(), message.number(Field::INDICATOR)), (kind, expected));
        }
    }
}

#[test]
fn requests_keep_their_order_in_a_long_batch() {
    let mut net = Net::with(1, Default::default());
    net.group("g", json!({}));
    for ue in ["a", "b"] {
        net.ue(ue, json!({}));
        net.affiliate(ue, "g", json!({}));
    }
    let others = std::iter::repeat_n(json!({"op": "set_primary", "ue": "a", "call": "g"}), 600);
    let requests = ["b", "a"].map(|ue| json!({"op": "request_floor", "ue": ue, "call": "g"}));
    net.run(others.chain(requests).collect());
    assert_eq!(net.show("calls/g")["talker"], "b");
}
