//! What rtpengine's flags do beyond one SDP. The tests of the binary compare the edits of an SDP
//! with rtpengine's own.

use std::net::SocketAddr;

use serde_json::{Value, json};

use crate::proxy::*;

const PEERS: [&str; 2] = ["ann", "bob"];
const REPORT: &[u8] = b"\x80\xc9\0\x01ssrc";

fn above(address: SocketAddr) -> SocketAddr {
    (address.ip(), address.port() + 1).into()
}

#[test]
fn every_spelling_of_a_flag_does_the_same() {
    let reply = |flags: Value| {
        let mut net = Net::new();
        let sdp = sdp(net.address("ann", false), "0 8 18\r\na=rtcp-mux", None);
        net.signal("offer", PEERS, merged(flags, &json!({"sdp": sdp})))
    };
    let expected = reply(json!({
        "replace": ["origin", "session connection"], "rtcp-mux": ["demux"], "transport protocol": "RTP/AVPF",
        "codec": {"strip": ["all"], "offer": ["PCMA", "PCMU"]},
    }));
    assert!(line(&expected, "m=audio ").unwrap().ends_with(" RTP/AVPF 8 0"), "{expected}");
    for flags in [
        json!({"flags": ["replace-origin", "rtcp-mux-demux", "RTP/AVPF", "codec-strip-all", "codec-offer-PCMA", "codec-offer-PCMU"]}),
        json!({"rtpp-flags": "replace=origin,session-connection rtcp-mux=demux RTP AVPF codec-mask=all transcode=PCMA transcode=PCMU"}),
        json!({"rtpp-flags": "replace=[origin] rtcp-mux=[ demux ] AVPF codec=[strip=[all] offer=[PCMA PCMU]]"}),
    ] {
        assert_eq!(reply(flags), expected);
    }
}

#[test]
fn rtpp_flags_override_the_proxys_keys_and_a_deletes_tag_must_be_asked_for() {
    for (flags, is_left) in [("call-id=own", false), ("call-id=own to-tag", true)] {
        let mut net = Net::new();
        let own = json!({"rtpp-flags": "call-id=own"});
        ["offer", "answer"]
            .into_iter()
            .for_each(|command| drop(net.signal(command, PEERS, own.clone())));
        net.signal("delete", PEERS, json!({"to-tag": "other", "rtpp-flags": flags}));
        assert_eq!(net.ng(json!({"command": "list"}))["calls"] == json!(["own"]), is_left);
    }
}

#[test]
fn rtcp_is_converted_where_only_one_party_multiplexes() {
    for (flag, muxes) in
        [("demux", [true, false]), ("accept", [true, false]), ("offer", [false, true])]
    {
        let mut net = Net::new();
        let peers = PEERS.map(|peer| net.address(peer, false));
        let [offer, answer] = [0, 1].map(|index| {
            let sdp = sdp(peers[index], if muxes[index] { "0\r\na=rtcp-mux" } else { "0" }, None);
            net.signal(["offer", "answer"][index], PEERS, json!({"sdp": sdp, "rtcp-mux": [flag]}))
        });
        let rtcp = |index: usize, address| if muxes[index] { address } else { above(address) };
        for (from, to, node) in [(0, 1, node_media(&answer)), (1, 0, node_media(&offer))] {
            let sent = net.inject(&rtcp(from, peers[from]).to_string(), rtcp(from, node), REPORT);
            assert_eq!(sent, [rtcp(to, peers[to]).to_string()], "{flag}");
            let voice = net.voice("v");
            assert_eq!(net.inject(&peers[from].to_string(), node, &voice), [peers[to].to_string()]);
        }
    }
}

#[test]
fn a_spiral_with_loop_protect_passes_the_node_once() {
    let mut net = Net::new();
    for command in ["offer", "answer"] {
        let first = net.signal(command, PEERS, json!({"flags": ["loop-protect"]}));
        let again = json!({"flags": ["loop-protect"], "sdp": first["sdp"]});
        assert_eq!(net.signal(command, PEERS, again)["sdp"], first["sdp"]);
    }
    net.talk("ann");
    assert_eq!(net.got("bob"), ["voice ann"]);
}

#[test]
fn a_party_is_blocked_by_its_label_or_its_address() {
    for selector in [json!({"label": "Caller"}), json!({"address": "10.0.0.1"})] {
        let mut net = Net::new();
        net.signal("offer", PEERS, json!({"label": "Caller"}));
        net.signal("answer", PEERS, json!({}));
        net.ng(merged(json!({"command": "block media", "call-id": "ann+bob"}), &selector));
        PEERS.into_iter().for_each(|peer| net.talk(peer));
        assert_eq!(PEERS.map(|peer| net.got(peer).len()), [1, 0]);
        assert_eq!(net.signal("query", PEERS, json!({}))["tags"]["ann"]["label"], "Caller");
    }
}

#[test]
fn a_later_offer_moves_a_relay_to_another_interface_and_never_a_ue() {
    let mut net = Net::configured("core_ip = '10.5.0.1'");
    ["offer", "answer"].into_iter().for_each(|command| drop(net.signal(command, PEERS, json!({}))));
    let moved = net.signal("offer", PEERS, json!({"to-tag": "bob", "to-interface": "core"}));
    net.signal("answer", PEERS, json!({}));
    net.talk("bob");
    assert_eq!((node_media(&moved).ip(), net.got("ann").len()), ([10, 5, 0, 1].into(), 1));
    let flags = json!({"mcptt-user": "cy", "mcptt-group": "g", "direction": ["core", "core"]});
    let offer = net.message("offer", ["cy", "g"], flags);
    assert!(net.refusal(offer).contains("`direction`"));
    net.join("cy", "g", json!({"direction": ["external", "internal"], "TOS": 184}));
}

#[test]
fn a_relay_takes_its_tos_and_its_way_of_learning_from_the_flags() {
    let mut net = Net::new();
    for (tos, dscp) in [(104, json!(26)), (-1, json!(26)), (256, Value::Null)] {
        net.signal("offer", PEERS, json!({"TOS": tos, "flags": ["endpoint-learning-off"]}));
        assert_eq!(net.show("relays/ng:1:1")["dscp"], dscp);
    }
    let answer = net.signal("answer", PEERS, json!({}));
    assert_eq!(net.inject("10.0.0.1:5000", node_media(&answer), REPORT), NOTHING);
}
