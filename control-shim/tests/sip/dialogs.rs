//! A UE's dialogs with controlling servers.

use serde_json::json;
use talkburst_dataplane::monitor::DropReason;
use talkburst_dataplane::wire::floor::Message;
use talkburst_dataplane::wire::floor::MessageType::{Granted, Request, Taken};

use crate::proxy::*;

fn all_talk(net: &mut Net) -> Vec<String> {
    for _ in 0..2 {
        net.clear();
        ["a", "b", "c"].into_iter().for_each(|server| net.wait(20).talk(server));
    }
    net.got("ann")
}

fn three_calls() -> Net {
    let mut net = Net::new();
    let answers = [("a", 0), ("b", 1), ("c", 0)]
        .map(|(server, primary)| net.join("ann", server, json!({"mcptt-primary": primary})));
    assert!(answers.iter().all(|answer| addresses(answer) == addresses(&answers[0])));
    net
}

#[test]
fn one_users_dialogs_are_one_simultaneous_session() {
    let mut net = three_calls();
    assert_eq!(all_talk(&mut net), ["voice b"]);
    net.signal("query", ["ann", "c"], json!({"flags": ["mcptt-lock"]}));
    assert_eq!(all_talk(&mut net), ["voice c"]);
    // Clearing the lock and the primary on a call that has neither changes nothing.
    net.signal("query", ["ann", "a"], json!({"mcptt-lock": "0", "mcptt-primary": "0"}));
    assert_eq!(all_talk(&mut net), ["voice c"]);
    assert_eq!(net.show("ues/ann")["primary"], "b");

    net.signal("offer", ["a", "ann"], json!({"mcptt-kind": "emergency"}));
    net.signal("answer", ["a", "ann"], json!({}));
    assert_eq!(all_talk(&mut net), ["voice a"]);
    // The server sends the BYE, and the query has a Call-ID that belongs to no dialog.
    net.signal("delete", ["a", "ann"], json!({}));
    net.ng(json!({"command": "query", "call-id": "other", "mcptt-user": "ann", "mcptt-group": "b", "mcptt-lock": 1}));
    assert_eq!(all_talk(&mut net), ["voice b"]);
    ["b", "c"]
        .into_iter()
        .for_each(|server| drop(net.signal("delete", ["ann", server], json!({}))));
    assert!(net.show("ues/ann").is_null() && net.show("groups/b").is_null());
    net.assert_empty();
}

#[test]
fn poc_parameters_are_acted_on_answered_and_kept_from_the_server() {
    let mut net = three_calls();
    let choices = json!({"sdp": net.sdp("ann", Some("mc_queueing:poc_lock=1; poc_sess_priority=0;mc_priority=9")), "mcptt-priority": 4});
    let offer = net.signal("offer", ["ann", "a"], choices.clone());
    assert_eq!(line(&offer, "a=fmtp:MCPTT "), Some("mc_queueing;mc_priority=4"));
    let answer = net.signal("answer", ["ann", "a"], json!({}));
    assert_eq!(line(&answer, "a=fmtp:MCPTT "), Some("poc_sess_priority=0;poc_lock=1"));
    assert_eq!(all_talk(&mut net), ["voice a"]);

    let lock = json!({"sdp": net.sdp("ann", Some("poc_lock=1"))});
    assert_eq!(line(&net.signal("offer", ["ann", "c"], lock), "a=fmtp"), None);
    // A session refresh does not take the lock back.
    net.signal("offer", ["ann", "a"], choices);
    assert_eq!(all_talk(&mut net), ["voice c"]);
}

#[test]
fn a_wish_that_the_profile_forbids_is_answered_with_no() {
    let mut net = Net::new();
    net.ue("ann", json!({"fixed_lock": "z", "header": "rewrite"}));
    let lock = json!({"sdp": net.sdp("ann", Some("poc_lock=1"))});
    assert_eq!(line(&net.join("ann", "a", lock), "a=fmtp:MCPTT "), Some("poc_lock=0"));
    net.signal("delete", ["ann", "a"], json!({}));
    assert_eq!(net.show("ues/ann")["header"], "rewrite", "the operator's UE stays");
}

#[test]
fn hold_comes_by_direction_by_zeroes_and_by_block_media() {
    let mut net = three_calls();
    let plain = net.sdp("ann", Some(""));
    let ip = net.address("ann", false).ip().to_string();
    for held in [
        plain.replace("t=0 0", "t=0 0\r\na=inactive"),
        plain.replace("a=rtpmap", "a=sendonly\r\na=rtpmap"),
        plain.replace(&ip, "0.0.0.0"),
    ] {
        for (sdp, holds) in [(&held, json!(["b"])), (&plain, json!([]))] {
            net.ng(json!({"command": "offer", "call-id": "ann+b", "from-tag": "ann", "sdp": sdp}));
            assert_eq!(net.show("ues/ann")["holds"], holds, "{sdp}");
        }
    }
    net.ng(json!({"command": "block media", "call-id": "ann+b"}));
    net.join("ann", "b", json!({}));
    assert_eq!(all_talk(&mut net), ["voice a"]);
    net.ng(json!({"command": "unblock media", "call-id": "ann+b"}));
    assert_eq!(all_talk(&mut net), ["voice b"]);
}

#[test]
fn one_who_joins_an_emergency_cannot_lower_it() {
    let mut net = Net::new();
    net.join("ann", "a", json!({"mcptt-kind": "emergency"}));
    for kind in ["normal", "imminent_peril", "imminent_peril", "normal"] {
        net.join("bob", "a", json!({"mcptt-kind": kind}));
        assert_eq!(net.show("calls/a")["kind"], "emergency");
    }
    // The right to end the emergency passes to the dialog that replaces ann's first one.
    net.join("ann", "b", json!({"mcptt-group": "a"}));
    net.signal("offer", ["b", "ann"], json!({"mcptt-kind": "normal"}));
    assert_eq!(net.show("calls/a")["kind"], "normal");
}

#[test]
fn floor_control_and_voice_go_up_the_leg_that_they_belong_to() {
    let mut net = Net::new();
    let ssrcs = [("a", 101), ("b", 102)].map(|(server, wanted)| {
        let offer = json!({"sdp": net.sdp("ann", Some(&format!("mc_floor_ssrc={wanted}")))});
        line(&net.join("ann", server, offer), "a=fmtp:MCPTT mc_floor_ssrc=")
            .unwrap()
            .parse()
            .unwrap()
    });
    net.send("ann", true, &message(Request, ssrcs[1], |message| message));
    assert_eq!((net.got("a"), net.got("b")), (vec![], vec!["Request".to_owned()]));
    net.send("b", true, &message(Granted, 7, |message| message));
    net.send("a", true, &message(Taken, 7, |message| message));
    let got: Vec<_> = net
        .datagrams("ann")
        .iter()
        .map(|bytes| Message::first(bytes).map(|message| (message.kind(), message.ssrc())))
        .collect();
    assert_eq!(got, [Some((Granted, 102)), Some((Taken, 101))]);
    net.talk("ann");
    assert_eq!((net.got("a"), net.got("b")), (vec![], vec!["voice ann".to_owned()]));
}

#[test]
fn a_grant_in_the_answer_lets_the_ue_talk_at_once() {
    for (answer, heard) in
        [("mc_implicit_request", 0), ("mc_implicit_request;mc_granted;mc_ssrc=5", 1)]
    {
        let mut net = Net::new();
        let [offer, answer] = [("ann", "mc_granted;mc_implicit_request"), ("a", answer)]
            .map(|(peer, list)| json!({"sdp": net.sdp(peer, Some(list))}));
        net.signal(
            "offer",
            ["ann", "a"],
            merged(offer, &json!({"mcptt-user": "ann", "mcptt-group": "a"})),
        );
        net.signal("answer", ["ann", "a"], answer);
        net.talk("ann");
        assert_eq!(net.got("a").len(), heard);
    }
}

#[test]
fn without_a_floor_stream_the_ue_talks_at_will() {
    let mut net = Net::new();
    net.group("a", json!({"floor_control": "none"}));
    let audio_only = json!({"sdp": net.sdp("ann", None)});
    assert_eq!(line(&net.join("ann", "a", audio_only), "m=application "), Some("0 udp MCPTT"));
    net.talk("ann");
    net.talk("a");
    assert_eq!([net.got("a"), net.got("ann")], [["voice ann"], ["voice a"]]);
}

#[test]
fn a_called_ue_gets_nothing_until_it_answers() {
    let mut net = Net::new();
    // A late offer comes the same way.
    let offers = ["a", "b"].map(|server| {
        net.signal(
            "offer",
            [server, "ann"],
            json!({"mcptt-user": "ann", "mcptt-group": server, "mcptt-ue": "callee"}),
        )
    });
    assert_eq!(addresses(&offers[0]), addresses(&offers[1]));
    assert!(line(&offers[0], "a=fmtp:MCPTT mc_floor_ssrc=").is_some());
    assert_eq!(net.show("ues/ann")["media"], "pending/ip4");
    net.signal("answer", ["b", "ann"], json!({}));
    net.talk("b");
    assert_eq!(net.got("ann"), ["voice b"]);
    assert_eq!(net.show("ues/ann")["holds"], json!(["a"]));
    net.wait(179_000);
    assert_eq!(net.show("ues/ann")["groups"], json!(["a", "b"]));
    net.wait(10 * 3600 * 1000);
    assert_eq!(net.show("ues/ann")["groups"], json!(["b"]), "only the abandoned offer expires");
}

#[test]
fn a_server_with_one_address_for_all_its_legs_is_told_apart_by_port() {
    let mut net = Net::new();
    let server = json!({"sdp": net.sdp("server", Some(""))});
    let ports = [("ann", "a"), ("ann", "b"), ("bob", "a")].map(|(ue, group)| {
        let offer =
            net.signal("offer", [ue, group], json!({"mcptt-user": ue, "mcptt-group": group}));
        net.signal("answer", [ue, group], server.clone());
        node_media(&offer)
    });
    let (source, voice) = (net.address("server", false).to_string(), net.voice("x"));
    for (port, ue) in ports[1..].iter().zip(["ann", "bob"]) {
        assert_eq!(net.inject(&source, *port, &voice), [net.address(ue, false).to_string()]);
    }
}

#[test]
fn joining_a_group_again_replaces_the_dialog_before() {
    let mut net = Net::new();
    net.join("ann", "a", json!({"mcptt-primary": 1}));
    let again = net.join("ann", "b", json!({"mcptt-group": "a"}));
    assert!(again["warning"].as_str().unwrap().contains("replaces that of call \"a+ann\""));
    assert!(net.signal("delete", ["ann", "a"], json!({}))["warning"].is_string());
    net.talk("b");
    assert_eq!(net.got("ann"), ["voice b"]);
    net.signal("delete", ["ann", "b"], json!({}));
    net.assert_empty();
}

#[test]
fn a_ue_goes_back_to_its_other_address_when_a_dialog_ends() {
    let mut net = Net::new();
    net.join("ann", "a", json!({}));
    let elsewhere =
        json!({"mcptt-user": "ann", "mcptt-group": "b", "sdp": net.sdp("other", Some(""))});
    assert!(
        net.signal("offer", ["ann", "b"], elsewhere)["warning"]
            .as_str()
            .unwrap()
            .contains("now go to")
    );
    net.signal("delete", ["ann", "b"], json!({}));
    net.talk("a");
    assert_eq!(net.got("ann"), ["voice a"]);
}

#[test]
fn a_servers_own_payload_type_becomes_the_ues() {
    let mut net = Net::new();
    net.signal("offer", ["ann", "a"], json!({"mcptt-user": "ann", "mcptt-group": "a"}));
    let answer = sdp(net.address("a", false), "104\r\na=rtpmap:104 AMR-WB/16000", Some(""));
    net.signal("answer", ["ann", "a"], json!({"sdp": answer}));
    let mut voice = net.voice("a");
    voice[1] = 0x80 | 104;
    net.send("a", false, &voice);
    assert_eq!(net.datagrams("ann")[0][1], 0x80 | 96);
}

#[test]
fn reports_are_answered_on_both_sides_and_relayed_under_srtp() {
    const REPORT: &[u8] = b"\x80\xc9\x00\x01\x00\x00\x00\x07";
    for transport in ["RTP/AVP", "RTP/SAVP"] {
        let mut net = Net::new();
        let [offer, answer] = ["ann", "a"]
            .map(|peer| json!({"sdp": net.sdp(peer, Some("")).replace("RTP/AVP", transport)}));
        let leg = node_media(&net.signal(
            "offer",
            ["ann", "a"],
            merged(offer, &json!({"mcptt-user": "ann", "mcptt-group": "a"})),
        ));
        let node = node_media(&net.signal("answer", ["ann", "a"], answer));
        let [ann, server] =
            ["ann", "a"].map(|peer| format!("{}:4001", net.address(peer, false).ip()));
        let above = |address: std::net::SocketAddr| (address.ip(), address.port() + 1).into();
        let went = [net.inject(&ann, above(node), REPORT), net.inject(&server, above(leg), REPORT)];
        if transport == "RTP/SAVP" {
            assert_eq!(went, [[server], [ann]]);
            continue;
        }
        assert_eq!(went, [[ann.clone()], [server]]);
        assert_eq!(net.inject(&ann, above(node), REPORT), NOTHING, "two nodes would never stop");
        assert_eq!(net.drops(DropReason::Rtcp), 1);
        let muxed = net.wait(1000).address("ann", false).to_string();
        assert_eq!(net.inject(&muxed, node, REPORT), [muxed]);
    }
}
