//! The flags that edit an SDP, compared with what rtpengine makes of them.

use serde_json::{Value, json};

use crate::ng::beside_rtpengine;

const ONE: &str = "m=audio 4000 RTP/AVP 0|";
const MUXED: &str = "m=audio 4000 RTP/AVP 0|a=rtcp-mux|";
const THREE: &str = "m=audio 4000 RTP/AVP 0 8 101|a=rtpmap:101 telephone-event/8000|";
const VIDEO: &str = "m=video 4002 RTP/AVPF 99 98|a=rtpmap:99 H264/90000|a=rtpmap:98 VP8/90000|a=rtcp-fb:99 nack|a=rtcp-fb:98 nack|";
const FLOOR: &str = "m=application 4004 udp MCPTT|";
const CRYPTO: &str =
    "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA|";

/// The lines of an SDP, without ports, attribute order, or the lines that rtpengine always adds.
fn essence(reply: &Value) -> Vec<String> {
    let sdp = reply["sdp"].as_str().unwrap_or_else(|| panic!("{reply}"));
    let (mut lines, mut stream) = (Vec::new(), 0);
    for line in sdp.lines() {
        let mut words = Vec::from_iter(line.split(' '));
        let is_added = ["a=sendrecv", "a=rtpmap:0", "a=rtpmap:8"].contains(&words[0]);
        if line.starts_with("m=") {
            (stream, words[1]) = (stream + 1, "");
        } else if line.starts_with("a=rtcp:") {
            words[0] = "a=rtcp";
        }
        lines.extend(
            (!is_added && words != ["a=rtcp"]).then(|| format!("{stream} {}", words.join(" "))),
        );
    }
    lines.sort();
    lines
}

fn request(command: &str, session: &str, streams: &[&str], mut flags: Value) -> Value {
    let host = if command == "offer" { "127.0.0.2" } else { "127.0.0.3" };
    let head = format!("v=0|o={session} IN IP4 {host}|s={session}|c=IN IP4 {host}|t=0 0|");
    flags["sdp"] = (head + &streams.concat()).replace('|', "\r\n").into();
    flags["command"] = command.into();
    flags
}

fn offer(streams: &[&str], flags: Value) -> Value {
    request("offer", "ann 11 22", streams, flags)
}

fn answer(streams: &[&str], flags: Value) -> Value {
    request("answer", "bob 33 44", streams, flags)
}

#[test]
#[ignore = "needs root and rtpengine"]
fn each_flag_edits_the_sdp_as_in_rtpengine() {
    let none = || json!({});
    let pinned = || json!({"replace": ["username", "session name", "SDP version"]});
    let mut calls = vec![
        vec![offer(
            &[ONE, "c=IN IP4 127.0.0.4|"],
            json!({"replace": ["origin", "session-connection"], "flags": ["force", "symmetric"]}),
        )],
        vec![offer(
            &[ONE],
            json!({"DTLS": "passive", "SDES": ["off"], "transport-protocol": "RTP/AVP"}),
        )],
        vec![offer(&[THREE], json!({"codec": {"strip": ["all"], "offer": ["PCMA", "PCMU"]}}))],
        vec![offer(
            &[THREE],
            json!({"flags": ["codec-strip-all", "codec-except-PCMA", "codec-except-PCMU"]}),
        )],
        vec![offer(&[THREE], json!({"codec": {"strip": ["PCMA"], "except": ["PCMA"]}}))],
        vec![offer(&[THREE], json!({"codec": {"strip": ["PCMU/16000", "pcma/8000"]}}))],
        vec![offer(&[THREE, VIDEO], json!({"codec": {"strip": ["VP8"]}}))],
        vec![offer(&[THREE, VIDEO], json!({"codec": {"strip": ["all"], "offer": ["G722"]}}))],
        vec![
            offer(&[THREE], json!({"codec": {"mask": ["PCMU"]}})),
            answer(&["m=audio 4000 RTP/AVP 8|"], none()),
        ],
        vec![offer(&[THREE], none()), answer(&[THREE], json!({"flags": ["single-codec"]}))],
        vec![
            offer(&[ONE, VIDEO, FLOOR], json!({"transport-protocol": "RTP/AVP"})),
            answer(&[ONE, &VIDEO.replace("AVPF", "AVP"), FLOOR], none()),
        ],
        vec![
            offer(&[ONE], json!({"transport-protocol": "RTP/AVPF"})),
            answer(&[&ONE.replace("AVP", "AVPF")], none()),
        ],
        vec![offer(&[ONE, CRYPTO], json!({"transport-protocol": "RTP/AVP"}))],
        vec![
            offer(
                &[ONE, FLOOR],
                json!({"media-address": "127.0.0.9", "replace": ["origin"], "flags": ["full-rtcp-attribute"]}),
            ),
            answer(&[ONE, FLOOR], none()),
        ],
        vec![
            offer(
                &[ONE, "a=rtcp:4001|a=extmap:1 urn:x|", FLOOR],
                json!({"flags": ["no-rtcp-attribute", "generate-mid", "strip-extmap"]}),
            ),
            answer(&[ONE, "a=mid:1|", FLOOR, "a=mid:2|"], none()),
        ],
        vec![offer(
            &[ONE, "c=IN IP4 0.0.0.0|"],
            json!({"replace": ["zero address", "session-connection"]}),
        )],
        vec![
            offer(&[ONE], pinned()),
            answer(&[ONE], none()),
            request("offer", "x 11 90", &[ONE], pinned()),
            request("offer", "x 11 91", &[ONE, "a=sendonly|"], pinned()),
        ],
    ];
    for flag in ["offer", "require", "demux", "accept", "reject"] {
        for (offered, answered) in [(ONE, ONE), (MUXED, ONE), (MUXED, MUXED), (ONE, MUXED)] {
            let is_offered =
                flag == "offer" || flag == "require" || offered == MUXED && flag != "demux";
            let call =
                [offer(&[offered], json!({"rtcp-mux": [flag]})), answer(&[answered], none())];
            calls.extend((is_offered || answered == ONE).then(|| call.into()));
        }
    }
    let (_node, _rtpengine, proxies) = beside_rtpengine();
    for (call, requests) in calls.into_iter().enumerate() {
        for (index, mut request) in requests.into_iter().enumerate() {
            (request["call-id"], request["from-tag"]) = (call.to_string().into(), "a".into());
            if index > 0 {
                request["to-tag"] = "b".into();
            }
            let [ours, theirs] = proxies.each_ref().map(|proxy| essence(&proxy.ask(&request)));
            assert_eq!(ours, theirs, "{request}");
        }
    }
}
