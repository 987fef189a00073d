//! The ng protocol's framing, errors and flags.

use proptest::prelude::*;
use serde_json::json;

use crate::proxy::*;

fn raw(net: &mut Net, datagram: &str) -> Option<String> {
    net.node
        .ng([127, 0, 0, 1].into(), datagram.as_bytes())
        .map(|reply| String::from_utf8(reply).unwrap())
}

fn bencoded(text: &str) -> String {
    format!("{}:{text}", text.len())
}

#[test]
fn bad_datagrams_get_rtpengines_errors() {
    let mut net = Net::new();
    assert_eq!(raw(&mut net, "0_1_0 d7:command4:pinge").unwrap(), "0_1_0 d6:result4:ponge");
    assert_eq!(raw(&mut net, "nospace"), None);
    let deep = format!("d1:x{}", "l".repeat(60_000));
    for (payload, reason) in [
        ("", "Invalid data (no payload)"),
        ("x", "Invalid NG data format"),
        ("d7:command4:pi", "Could not decode bencode dictionary"),
        ("d99999999999999999999:e", "Could not decode bencode dictionary"),
        (&deep, "Could not decode bencode dictionary"),
        ("de", "Dictionary contains no key \"command\""),
        ("d7:command5:dancee", "Unrecognized command"),
        ("d7:command15:start recordinge", "The node does not do \"start recording\""),
        ("d7:command4:ping7:command5:offere", "`command` is given twice"),
        (
            "d10:mcptt-user1:a5:flagsl12:mcptt-user=be7:command5:querye",
            "`mcptt-user` is given twice",
        ),
        ("d7:command5:offere", "No SDP body in message"),
        ("d3:sdp4:junk7:command5:offere", "Failed to parse SDP"),
        ("d3:sdp3:v=07:command5:offere", "No call-id in message"),
        ("d3:sdp3:v=07:call-id1:c7:command5:offere", "No from-tag in message"),
        ("d3:sdp3:v=07:call-id1:c8:from-tag1:f7:command6:answere", "No to-tag in message"),
        ("d7:call-id1:c7:command5:querye", "Unknown call-id"),
        (
            "d7:call-id1:c5:flagsl5:fatale7:command6:deletee",
            "Call-ID not found or tags didn't match",
        ),
    ] {
        assert_eq!(
            raw(&mut net, &format!("c {payload}")).unwrap(),
            format!("c d12:error-reason{}6:result5:errore", bencoded(reason))
        );
    }
}

#[test]
fn a_repeat_gets_the_same_reply_and_a_reused_cookie_does_not() {
    let mut net = Net::new();
    let offer = format!(
        "7 d3:sdp{}7:call-id1:c8:from-tag1:f7:command5:offere",
        bencoded(&net.sdp("ann", None))
    );
    let first = raw(&mut net, &offer);
    assert!(raw(&mut net, "7 d7:call-id1:c7:command6:deletee").unwrap().contains("6:totals"));
    assert_eq!(raw(net.wait(29_999), &offer), first);
    net.assert_empty();
    assert_ne!(raw(net.wait(1), &offer), first);
}

#[test]
fn a_flag_for_what_the_node_does_not_do_is_an_error() {
    let mut net = Net::new();
    for (flag, named) in [
        (json!({"codec": {"transcode": ["PCMA"]}}), "transcoding"),
        (json!({"flags": ["codec-transcode-PCMA"]}), "transcoding"),
        (
            json!({"rtpp-flags": "replace-origin codec=[mask=[all] transcode=[PCMA]]"}),
            "`codec-transcode`",
        ),
        (json!({"rtpp-flags": "SRTP AVP"}), "`RTP/SAVP`"),
        (json!({"codec-accept": "all"}), "`codec-accept`"),
        (json!({"flags": ["NAT-wait"]}), "`NAT-wait`"),
        (json!({"flags": ["sdp-attr-add-audio-x"]}), "`sdp-attr`"),
        (json!({"drop-traffic": "start"}), "`drop-traffic`"),
        (json!({"media-address": "there"}), "`media-address`"),
        (json!({"address-family": "IP5"}), "`address-family`"),
        (json!({"mcptt-user": "u", "TOS": 104}), "`TOS`"),
        (json!({"ptime": 40}), "transcoding"),
        (json!({"ICE": "force"}), "ICE"),
        (json!({"ICE": "force-relay"}), "ICE"),
        (json!({"flags": ["DTLS"]}), "DTLS"),
        (json!({"transport-protocol": "UDP/TLS/RTP/SAVPF"}), "DTLS"),
        (json!({"transport protocol": "RTP/SAVP"}), "a change of transport"),
        (json!({"T.38": ["force"]}), "fax"),
        (json!({"record call": "yes"}), "recording"),
        (json!({"mcptt-group": "g"}), "need `mcptt-user`"),
        (
            json!({"mcptt-user": "u", "mcptt-kind": "urgent"}),
            "`mcptt-kind`: unknown variant `urgent`",
        ),
        (json!({"mcptt-user": "u", "mcptt-lock": "maybe"}), "`mcptt-lock`"),
        (json!({"mcptt-user": ""}), "`mcptt-user`: an id cannot be empty"),
    ] {
        let offer = net.message("offer", ["ann", "bob"], flag);
        let reason = net.refusal(offer);
        assert!(reason.contains(named), "{reason}");
    }
    net.assert_empty();
    let harmless = json!({"ICE": "remove", "DTLS": "passive", "SDES": ["off"], "transport-protocol": "RTP/AVP", "record call": "no", "flags": ["trust address", "OSRTP-accept"]});
    assert!(net.signal("offer", ["ann", "bob"], harmless)["warning"].is_null());
    assert_eq!(
        net.signal("offer", ["ann", "bob"], json!({"mcptt-lok": 1, "replace": ["orign"]}))["warning"],
        "unknown flag \"mcptt-lok\"; unknown flag \"replace-orign\""
    );
    // `rtpengine_manage` gives a delete the same flags as an offer.
    net.signal("delete", ["ann", "bob"], json!({"ICE": "force", "delete-delay": -1}));
    net.assert_empty();
}

#[test]
fn a_list_fits_its_datagram() {
    let mut net = Net::new();
    for index in 0..200 {
        net.ng(json!({"command": "offer", "call-id": format!("{index:0500}"), "from-tag": "f", "sdp": "v=0"}));
    }
    let lengths = [json!(null), json!(2), json!(1000)].map(|limit| {
        net.ng(json!({"command": "list", "limit": limit}))["calls"].as_array().unwrap().len()
    });
    assert_eq!(lengths, [32, 2, 119]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(5), cases: 24, ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_request_is_always_answered(rounds in prop::collection::vec(prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4), 200)) {
        let mut net = Net::new();
        let sdp = bencoded(&net.sdp("ann", Some("mc_priority=5;poc_lock=1;mc_floor_ssrc=7")));
        for (round, damage) in rounds.into_iter().enumerate() {
            let command = ["5:offer", "6:answer", "7:publish", "5:query"][round % 4];
            let mut payload = format!("d3:sdp{sdp}10:mcptt-user1:u11:mcptt-group1:g7:call-id1:c8:from-tag1:f6:to-tag1:t7:command{command}e").into_bytes();
            damage.into_iter().for_each(|(at, byte)| *at.get_mut(&mut payload) = byte % 128);
            let reply = net.node.ng([127, 0, 0, 1].into(), &[b"c ", &payload[..]].concat()).unwrap();
            prop_assert!(reply.windows(6).any(|word| word == b"result"));
        }
    }
}
