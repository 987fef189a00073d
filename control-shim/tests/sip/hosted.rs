//! Dialogs that the node answers by itself: joins, pre-established sessions and subscriptions.

use serde_json::{Value, json};
use talkburst_dataplane::wire::floor::{Field, MessageType};

use crate::proxy::*;

/// Returns the node's answer.
pub fn join(
    net: &mut Net,
    ue: &str,
    group: Option<&str>,
    formats: &str,
    parameters: &str,
) -> Value {
    let sdp = sdp(net.address(ue, false), formats, Some(parameters));
    let answer = net.signal(
        "offer",
        [ue, "node"],
        json!({"mcptt-user": ue, "mcptt-group": group, "mcptt-priority": 3, "sdp": sdp}),
    );
    net.set_destination(ue, addresses(&answer));
    answer
}

#[test]
fn the_reply_to_an_offer_for_a_hosted_group_is_its_answer() {
    let mut net = Net::new();
    net.group("g", json!({}));
    let formats = "8 97 101\r\na=rtpmap:97 AMR-WB/16000/1\r\na=fmtp:97 max-red=0\r\na=rtpmap:101 telephone-event/16000\r\na=ptime:20\r\nm=video 5000 RTP/AVP 31";
    let answer = join(
        &mut net,
        "ann",
        Some("g"),
        formats,
        "mc_queueing;mc_priority=7;mc_granted;mc_floor_ssrc=101;poc_sess_priority=1",
    );
    let (port, ssrc) = (
        node_media(&answer).port(),
        net.show("explanations/ann")["calls"][0]["floor_ssrc"].clone(),
    );
    let expected = format!(
        "v=0|o=- 1 1 IN IP4 192.0.2.1|s=-|c=IN IP4 192.0.2.1|t=0 0|m=audio {port} RTP/AVP 97|a=rtpmap:97 AMR-WB/16000/1|\
         a=fmtp:97 max-red=0|a=ptime:20|a=sendrecv|a=rtcp:{port}|m=video 0 RTP/AVP 31|m=application {} udp MCPTT|\
         a=fmtp:MCPTT mc_queueing;mc_priority=3;mc_floor_ssrc={ssrc};poc_sess_priority=1|",
        port + 1
    );
    assert_eq!(answer["sdp"].as_str().unwrap().replace("\r\n", "|"), expected);
    // The node needs no answer from an application server, and replaces one with its own.
    assert_eq!(net.signal("answer", ["ann", "node"], json!({}))["sdp"], answer["sdp"]);
    net.wait(3_600_000).signal("delete", ["node", "ann"], json!({}));
    assert!(net.show("ues/ann").is_null() && !net.show("groups/g").is_null());
}

#[test]
fn members_talk_under_their_own_payload_types_from_an_implicit_request_on() {
    let mut net = Net::new();
    net.group("g", json!({}));
    join(&mut net, "bob", Some("g"), "104\r\na=rtpmap:104 AMR-WB/16000", "");
    let answer = join(&mut net, "ann", Some("g"), AMR_WB, "mc_implicit_request");
    assert!(line(&answer, "a=fmtp:MCPTT mc_implicit_request;mc_ssrc=").is_some());
    // Granted is repeated, since the first may have reached the UE before the SDP answer.
    assert_eq!(net.wait(1000).got_each("ann"), ["Granted", "Granted"]);
    net.clear();
    net.talk("ann");
    assert_eq!(net.datagrams("bob").last().unwrap()[1], 104);

    let aligned = sdp(
        net.address("cy", false),
        "96\r\na=rtpmap:96 AMR-WB/16000\r\na=fmtp:96 octet-align=1",
        Some(""),
    );
    let offer = net.message(
        "offer",
        ["cy", "node"],
        json!({"mcptt-user": "cy", "mcptt-group": "g", "sdp": aligned}),
    );
    assert!(
        net.refusal(offer).contains("has octet-aligned AMR-WB, and not the group's codec AMR-WB;")
    );
    assert!(net.show("ues/cy").is_null());
}

#[test]
fn an_application_server_invites_a_ue_to_a_hosted_group() {
    let mut net = Net::hosted(json!({"payload_type": 96}), &[("bob", json!({}))]);
    let offer = net.signal(
        "offer",
        ["as", "ann"],
        json!({"mcptt-user": "ann", "mcptt-group": "g", "mcptt-ue": "callee"}),
    );
    assert_eq!(net.show("ues/ann")["node"]["media"], node_media(&offer).to_string());
    net.request("bob", "g", 0);
    net.talk("bob");
    assert!(net.destinations().iter().all(|to| !to.starts_with("0.")));
    net.signal("answer", ["as", "ann"], json!({}));
    net.wait(20).talk("bob");
    assert_eq!(net.got("ann").last().unwrap(), "voice bob");
}

#[test]
fn a_dialog_without_a_group_is_a_pre_established_session() {
    let mut net =
        Net::hosted(json!({"payload_type": 96, "codec": "AMR-WB"}), &[("bob", json!({}))]);
    net.run(json!({"op": "put_user", "user": "ann", "implicit_groups": ["g"]}));
    join(&mut net, "ann", None, "99\r\na=rtpmap:99 AMR-WB/16000", "");
    net.request("bob", "g", 0);
    assert_eq!(net.got("ann"), ["Connect g", "Taken bob"]);
    net.send_floor("ann", "g", MessageType::Acknowledge, |message| {
        message.number(Field::REASON_CODE, 0)
    });
    net.talk("bob");
    assert_eq!(net.datagrams("ann").last().unwrap()[1], 99);
    // A call with a dialog of its own is not announced.
    net.join("ann", "a", json!({}));
    net.talk("a");
    assert_eq!(net.got("ann"), NOTHING);

    let audio_only = json!({"mcptt-user": "cy", "sdp": net.sdp("cy", None)});
    let offer = net.message("offer", ["cy", "node"], audio_only);
    assert!(net.refusal(offer).contains("needs an MCPTT floor control stream"));
}

#[test]
fn subscribers_hear_a_publisher_until_either_leaves() {
    let mut net = Net::new();
    let publish = json!({"command": "publish", "call-id": "c", "from-tag": "p", "sdp": net.sdp("p", None) + "a=sendonly\r\n"});
    let answer = net.ng(publish.clone());
    assert_eq!((line(&answer, "a=recvonly"), &net.ng(publish)["sdp"]), (Some(""), &answer["sdp"]));
    net.set_destination("p", addresses(&answer));
    let tags = [("ann", Some("ann")), ("bob", None)].map(|(name, tag)| {
        let offer = net.ng(json!({"command": "subscribe request", "call-id": "c", "from-tag": "p", "to-tag": tag}));
        assert_eq!((line(&offer, "a=sendonly"), &offer["from-tags"]), (Some(""), &json!(["p"])));
        net.talk("p");
        assert_eq!(net.got(name), NOTHING);
        let sdp = net.sdp(name, None) + "a=recvonly\r\n";
        net.ng(json!({"command": "subscribe answer", "call-id": "c", "to-tag": offer["to-tag"], "sdp": sdp}));
        offer["to-tag"].clone()
    });
    net.clear();
    net.wait(20).talk("p");
    assert_eq!([net.got("ann"), net.got("bob")], [["voice p"]; 2]);
    assert_eq!(
        net.ng(json!({"command": "query", "call-id": "c"}))["tags"]["p"]["medias"][0]["streams"][0]
            ["stats"]["packets"],
        3
    );
    net.ng(json!({"command": "unsubscribe", "call-id": "c", "to-tag": tags[1]}));
    assert!(
        net.ng(json!({"command": "delete", "call-id": "c", "from-tag": "nobody"}))["warning"]
            .is_string()
    );
    net.wait(20).talk("p");
    assert_eq!([net.got("ann").len(), net.got("bob").len()], [1, 0]);
    net.ng(json!({"command": "delete", "call-id": "c", "from-tag": "p"}));
    net.assert_empty();
}
