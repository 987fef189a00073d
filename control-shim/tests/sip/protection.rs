//! Floor control under SRTCP, and end-to-end SRTP.

use bytes::BytesMut;
use serde_json::{Value, json};
use talkburst_dataplane::monitor::DropReason;
use talkburst_dataplane::wire::RtpHeader;
use talkburst_dataplane::wire::floor::MessageType::{self, Granted, Release, Request};
use talkburst_dataplane::wire::srtcp::{Indexes, SrtcpKey};

use crate::proxy::*;

/// Sets a key, and returns the peer's copy.
fn key(net: &mut Net, owner: Value, byte: u8) -> SrtcpKey {
    let hex = |length| format!("{byte:02x}").repeat(length);
    net.run(merged(
        json!({"op": "set_floor_key", "key": hex(16), "salt": hex(12), "mki": hex(4)}),
        &owner,
    ));
    SrtcpKey::derive([byte; 16], [byte; 12], &[byte; 4], &Indexes::default())
}

fn sealed(key: &SrtcpKey, kind: MessageType, ssrc: u32) -> Vec<u8> {
    let mut packet = BytesMut::from(&message(kind, ssrc, |message| message)[..]);
    key.seal(&mut packet).unwrap();
    packet.to_vec()
}

fn opened(net: &mut Net, peer: &str, key: &SrtcpKey) -> Vec<String> {
    let open = |packet: Vec<u8>| {
        let mut plain = BytesMut::new();
        key.open(&packet, &mut plain).expect("it is under the hop's key");
        summary(&plain)
    };
    net.datagrams(peer).into_iter().map(open).collect()
}

#[test]
fn each_hop_has_its_own_key_and_takes_nothing_forged_or_repeated() {
    let mut net = Net::new();
    // The keys are set before the UE and the group exist, so that no message is ever unprotected.
    let (ue, server) =
        (key(&mut net, json!({"ue": "ann"}), 0xc5), key(&mut net, json!({"group": "a"}), 0x5b));
    net.join("ann", "a", json!({}));
    let request = sealed(&ue, Request, 1);
    for packet in [
        message(Request, 1, |message| message),
        sealed(&server, Request, 1),
        request.clone(),
        request.clone(),
    ] {
        net.send("ann", true, &packet);
    }
    assert_eq!(opened(&mut net, "a", &server), ["Request"]);
    net.send("a", true, &message(Granted, 2, |message| message));
    net.send("a", true, &sealed(&server, Granted, 2));
    assert_eq!(opened(&mut net, "ann", &ue), ["Granted"]);

    // Neither another SSRC, a new offer nor the same key again makes an old message new.
    net.send("ann", true, &sealed(&ue, Release, 9));
    net.join("ann", "a", json!({}));
    key(&mut net, json!({"ue": "ann"}), 0xc5);
    net.send("ann", true, &request);
    assert_eq!(opened(&mut net, "a", &server), ["Release"]);
    assert_eq!(
        [DropReason::NotAuthentic, DropReason::Replayed].map(|reason| net.drops(reason)),
        [3, 2]
    );
    for view in [net.show("ues/ann"), net.show("groups/a")] {
        assert!(
            view["protected"] == true
                && !view.to_string().contains("c5c5")
                && !view.to_string().contains("5b5b")
        );
    }
}

#[test]
fn late_messages_pass_within_the_window_and_the_old_key_until_the_new_is_used() {
    let mut net = Net::new();
    net.join("ann", "a", json!({}));
    let old = key(&mut net, json!({"ue": "ann"}), 1);
    let passes = |net: &mut Net, packet: &[u8]| {
        net.send("ann", true, packet);
        !net.got("a").is_empty()
    };
    let packets: Vec<_> = (0..70).map(|_| sealed(&old, Request, 1)).collect();
    assert_eq!(
        [66, 3, 3, 2, 65].map(|index| passes(&mut net, &packets[index])),
        [true, true, false, false, true]
    );
    let new = key(&mut net, json!({"ue": "ann"}), 2);
    assert_eq!(
        [&packets[67], &sealed(&new, Request, 1), &packets[68]]
            .map(|packet| passes(&mut net, packet)),
        [true, true, false]
    );
    net.run(json!({"op": "set_floor_key", "ue": "ann", "key": null}));
    assert!(passes(&mut net, &message(Request, 1, |message| message)));
}

#[test]
fn no_index_comes_twice_under_a_key_that_many_share() {
    let names: Vec<_> = (0..200).map(|index| format!("u{index}")).collect();
    let mut net = Net::hosted(
        json!({}),
        &names.iter().map(|name| (&name[..], json!({}))).collect::<Vec<_>>(),
    );
    let shared =
        names[1..].iter().map(|name| key(&mut net, json!({"ue": name}), 7)).last().unwrap();
    net.request("u0", "g", 0);
    net.release("u0", "g");
    let indexes = net
        .node
        .emitted()
        .filter_map(|sent| Some(shared.open(&sent.bytes, &mut BytesMut::new())?.index));
    assert_eq!(std::collections::BTreeSet::from_iter(indexes).len(), 2 * 199);
}

#[test]
fn a_bad_key_is_refused_without_being_repeated() {
    for key in [json!("c5c5c5"), json!("zz".repeat(16)), json!(123_456_789)] {
        let refusal = Net::new()
            .try_run(json!({"op": "set_floor_key", "ue": "u", "key": key, "salt": "00".repeat(12)}))
            .unwrap_err();
        assert_eq!(refusal.message, "`key`: expected a string of 32 hex digits");
    }
}

#[test]
fn srtp_is_never_changed_and_what_would_change_it_is_refused() {
    let mut net = Net::new();
    let secure = |net: &mut Net, peer, formats| json!({"sdp": sdp(net.address(peer, false), formats, Some("")).replace("RTP/AVP", "RTP/SAVP")});
    let offer =
        merged(secure(&mut net, "ann", AMR_WB), &json!({"mcptt-user": "ann", "mcptt-group": "a"}));
    let rewriting = net.message(
        "offer",
        ["ann", "a"],
        merged(offer.clone(), &json!({"mcptt-header": "rewrite"})),
    );
    assert!(net.refusal(rewriting).contains("would break end-to-end SRTP"));
    net.signal("offer", ["ann", "a"], offer);
    let answer = secure(&mut net, "a", "104\r\na=rtpmap:104 AMR-WB/16000");
    net.signal("answer", ["ann", "a"], answer);
    // The sequence number wraps, and the last byte is not a valid padding count.
    for sequence in [65_535, 0] {
        let mut packet =
            [&RtpHeader::new(104, sequence, 0, 9).to_bytes()[..], &[0xff; 20]].concat();
        packet[0] |= 0x20;
        net.wait(20).send("a", false, &packet);
        assert_eq!(net.datagrams("ann"), [packet]);
    }
}

/// The CSK's master key and salt are those that openMCX's tests expect. The SPK's were computed with
/// Python's `hmac`.
#[test]
fn the_master_key_is_derived_from_a_csk_or_an_spk() {
    let mut net = Net::new();
    let common = json!({
        "op": "set_floor_key", "key": "000102030405060708090a0b0c0d0e0f", "rand": "101112131415161718191a1b1c1d1e1f",
    });
    let [ue, server] = [
        (
            json!({"ue": "ann"}),
            "20000001",
            "cc8b19f831d29ca809e4571918e91efa043ac01787e3e6661a0a63b4",
        ),
        (
            json!({"group": "a"}),
            "30000001",
            "779e6a01487642a12392415040a36f73af9df666db57c1d4186e132a",
        ),
    ]
    .map(|(owner, id, master)| {
        let set = |id| merged(merged(common.clone(), &owner), &json!({"key_id": id}));
        assert!(
            net.try_run(set("00000001")).unwrap_err().message.contains("begins with the digit")
        );
        net.run(set(id));
        let [master, mki] = [master, id].map(|text| hex::decode(text).unwrap());
        let (key, salt) = (master[..16].try_into().unwrap(), master[16..].try_into().unwrap());
        SrtcpKey::derive(key, salt, &mki, &Indexes::default())
    });
    net.join("ann", "a", json!({}));
    net.send("ann", true, &sealed(&ue, Request, 1));
    assert_eq!(opened(&mut net, "a", &server), ["Request"]);
}

#[test]
fn the_node_never_sends_under_the_ssrc_that_the_ue_sends_with() {
    let mut net = Net::new();
    let ue = key(&mut net, json!({"ue": "ann"}), 0xc5);
    net.join("ann", "a", json!({}));
    net.send("ann", true, &sealed(&ue, Request, 7));
    net.send("a", true, &message(Granted, 7, |message| message));
    assert_ne!(ue.open(&net.datagrams("ann")[0], &mut BytesMut::new()).unwrap().ssrc, 7);

    let uplink = &net.show("explanations/ann")["calls"][0]["floor_ssrc"];
    let both = json!({"floor_ssrc": uplink, "uplink_floor_ssrc": uplink});
    assert!(net.try_affiliate("ann", "a", both).unwrap_err().message.contains("each direction"));
}
