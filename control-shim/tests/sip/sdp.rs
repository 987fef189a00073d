//! How the node rewrites an SDP. The node is simulated, so nothing is sent to these addresses.

use serde_json::{Value, json};

use crate::proxy::*;

const HEAD: &str = "v=0|o=me 1 2 IN IP4 10.0.0.1|s=-|c=IN IP4 10.0.0.1|t=0 0|";

fn offer(sdp: &str, extra: &Value) -> Value {
    merged(
        json!({"command": "offer", "call-id": "c", "from-tag": "f", "sdp": sdp.replace('|', "\r\n")}),
        extra,
    )
}

fn relayed(sdp: &str, extra: Value) -> String {
    Net::new().ng(offer(sdp, &extra))["sdp"].as_str().unwrap().replace("\r\n", "|")
}

#[test]
fn only_addresses_and_ports_change() {
    let head = HEAD.replace("c=IN IP4 10.0.0.1", "c=IN IP4 192.0.2.1");
    for (before, after) in [
        (
            "m=audio 4000 RTP/AVP 0|b=AS:9|a=rtcp:4005 IN IP4 10.0.0.1|x=odd|a=weird:  thing ",
            "m=audio 20002 RTP/AVP 0|b=AS:9|a=rtcp:20003|x=odd|a=weird:  thing |",
        ),
        (
            "m=audio 4000 RTP/AVP 0|a=rtcp:4000|a=rtcp-mux|",
            "m=audio 20002 RTP/AVP 0|a=rtcp:20002|a=rtcp-mux|",
        ),
        (
            "m=audio 4000 RTP/AVP 0||m=application 0 * ",
            "m=audio 20002 RTP/AVP 0|m=application 0 * |",
        ),
        (
            "m=application 5002 UDP mcptt|i=floor|c=IN IP4 10.0.0.9|a=fmtp:MCPTT a:b",
            "m=application 20002 UDP mcptt|i=floor|c=IN IP4 192.0.2.1|a=fmtp:MCPTT a:b|",
        ),
        (
            "m=message 7 TCP/MSRP *|i=chat|m=audio 4000 RTP/AVP 0|",
            "m=message 7 TCP/MSRP *|i=chat|c=IN IP4 10.0.0.1|m=audio 20002 RTP/AVP 0|",
        ),
    ] {
        let once = relayed(&format!("{HEAD}{before}"), json!({}));
        assert_eq!(once, format!("{head}{after}"));
        assert_eq!(
            relayed(&once.replace("192.0.2.1", "10.0.0.1"), json!({})),
            once,
            "it can read what it writes"
        );
    }
    let mut net = Net::new();
    net.ng(offer(&format!("{HEAD}m=application 0 * "), &json!({})));
    assert_eq!(net.node.open_ports(), 0);
}

#[test]
fn flags_edit_what_they_name() {
    let sdp = format!(
        "{HEAD}m=audio 4000 RTP/AVP 0 8 96|a=rtpmap:96 AMR/8000|a=fmtp:96 max-red=0|a=rtcp-mux|a=ice-ufrag:x|a=candidate:1 1 UDP 1 10.0.0.1 4000 typ host|"
    );
    let flags = json!({"replace": ["origin"], "codec": {"strip": ["all"], "except": ["PCMA"]}, "rtcp-mux": ["demux"], "ICE": "remove"});
    assert_eq!(
        relayed(&sdp, flags),
        HEAD.replace("10.0.0.1", "192.0.2.1") + "m=audio 20002 RTP/AVP 8|"
    );
    assert!(Net::new().ng(offer(&sdp, &json!({})))["warning"].as_str().unwrap().contains("ICE"));
}

#[test]
fn text_in_another_encoding_passes_byte_for_byte() {
    let reply = Net::new().node.ng(
        [127, 0, 0, 1].into(),
        b"c d3:sdp13:v=0\ns=Z\xfcrich\n7:call-id1:c8:from-tag1:f7:command5:offere",
    );
    assert_eq!(reply.unwrap(), b"c d6:result2:ok3:sdp13:v=0\ns=Z\xfcrich\ne");
}

#[test]
fn what_cannot_be_relayed_is_named() {
    for (sdp, cause) in [
        (format!("{HEAD}m=audio x RTP/AVP 0"), "line 6 is not like m=audio"),
        (format!("{HEAD}nonsense"), "line 6 does not begin"),
        (format!("{HEAD}{}", "m=audio 4000 RTP/AVP 0|".repeat(17)), "line 22 is a stream too many"),
        ("v=0|m=audio 4000 RTP/AVP 0".to_owned(), "Stream 1 of the SDP (m=audio) has no c= line"),
        ("v=0|c=IN IP4 ue.example|m=audio 4000 RTP/AVP 0".to_owned(), "names are not resolved"),
        ("v=0|c=IN IP4 239.1.1.1/32|m=audio 4000 RTP/AVP 0".to_owned(), "is multicast"),
        (format!("{HEAD}m=video 4000/2 RTP/AVP 31"), "a run of ports"),
    ] {
        let reason = Net::new().refusal(offer(&sdp, &json!({})));
        assert!(reason.contains(cause), "{reason}");
    }
}

#[test]
fn amr_framings_are_different_codecs() {
    let aligned = "96\r\na=rtpmap:96 AMR-WB/16000\r\na=fmtp:96 mode-set=1; Octet-Align=1";
    let mut net = Net::new();
    net.signal("offer", ["ann", "a"], json!({"mcptt-user": "ann", "mcptt-group": "a"}));
    let answer = json!({"sdp": sdp(net.address("a", false), aligned, Some(""))});
    let answer = net.message("answer", ["ann", "a"], answer);
    assert_eq!(
        net.refusal(answer),
        "the offer has bandwidth-efficient AMR-WB and the answer octet-aligned AMR-WB; the node does not repack"
    );
    net.group("b", json!({"floor_control": "remote", "codec": "AMR-WB;octet-align=1"}));
    let offer =
        net.message("offer", ["ann", "b"], json!({"mcptt-user": "ann", "mcptt-group": "b"}));
    assert!(
        net.refusal(offer)
            .contains("bandwidth-efficient AMR-WB, and not the group's codec AMR-WB;octet-align=1")
    );
}

#[test]
#[ignore = "needs TEST_DATA"]
fn every_sample_is_handled_or_refused_with_its_cause() {
    let folder = std::path::PathBuf::from(
        std::env::var_os("TEST_DATA").expect("TEST_DATA names the outside test data"),
    )
    .join("sdp");
    let mut outcomes = Vec::new();
    for path in std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().unwrap() == "sdp")
    {
        let sample = std::fs::read_to_string(&path).unwrap();
        let outcome = [json!({}), json!({"mcptt-user": "u", "mcptt-group": "g"})].map(|role| {
            let reply = Net::new()
                .try_ng(merged(offer("", &role), &json!({"sdp": sample, "ICE": "remove"})));
            let Some(sdp) = reply["sdp"].as_str() else {
                return ["multicast", "DTLS"]
                    .into_iter()
                    .find(|cause| reply["error-reason"].as_str().unwrap().contains(cause))
                    .expect("a known cause");
            };
            let kept = |sdp: &str| {
                let changes = |line: &&str| {
                    ["c=", "m=", "a=rtcp:", "a=ice-", "a=candidate", "a=end-of-c"]
                        .iter()
                        .any(|start| line.starts_with(start))
                };
                sdp.lines()
                    .filter(|line| !line.is_empty() && !changes(line))
                    .map(str::to_owned)
                    .collect::<Vec<_>>()
            };
            assert_eq!(kept(sdp), kept(&sample));
            assert!(
                sdp.lines()
                    .filter(|line| line.starts_with("c="))
                    .all(|line| line == "c=IN IP4 192.0.2.1"),
                "{sdp}"
            );
            "ok"
        });
        outcomes.push(format!("{} {}", path.file_stem().unwrap().display(), outcome.join(" ")));
    }
    outcomes.retain(|outcome| !outcome.ends_with(" ok ok"));
    outcomes.sort();
    let refused = [
        "aes67-multicast multicast multicast",
        "audio-video-ice ok DTLS",
        "classic-pcmu multicast multicast",
        "ice-lite ok DTLS",
        "parser-quirks multicast multicast",
        "webrtc-jssip ok DTLS",
        "webrtc-opus-cn ok DTLS",
    ];
    assert_eq!(outcomes, refused);
}
