//! How the node learns the public addresses of UEs behind a NAT.

use std::net::SocketAddr;

use serde_json::{Value, json};
use talkburst_dataplane::monitor::DropReason;
use talkburst_dataplane::wire::floor::MessageType::{Idle, Request};

use crate::proxy::*;

pub const KEEP_ALIVE: &[u8] = b"\x80\x14\0\x01\0\0\0\0ssrc";

/// Has a UE at a private address join through a NAT. Returns the node's two addresses for it.
pub fn join(net: &mut Net, ue: &str, private: &str, public: &str) -> [SocketAddr; 2] {
    let behind_nat = json!({"sdp": sdp(private.parse().unwrap(), AMR_WB, Some("")), "received-from": ["IP4", public]});
    let node = addresses(&net.join(ue, &format!("{ue}-server"), behind_nat));
    [node.media, node.floor].map(|address| address.unwrap().into())
}

/// Where a UE's audio and its floor messages go.
pub fn destinations_of(net: &mut Net, ue: &str) -> Vec<String> {
    net.destinations();
    let server = format!("{ue}-server");
    net.wait(20).talk(&server);
    net.send(&server, true, &message(Idle, 1, |message| message));
    net.destinations()
}

#[test]
fn audio_and_floor_are_learned_apart_and_only_at_the_ues_own_hosts() {
    let mut net = Net::new();
    let [media, floor] = join(&mut net, "ann", "192.168.1.2:4000", "203.0.113.2");
    let (voice, request) = (net.voice("ann"), message(Request, 1, |message| message));
    assert_eq!(net.inject("203.0.113.3:5000", media, &voice), NOTHING);
    assert_eq!(net.inject("203.0.113.2:666", media, b"not RTP"), NOTHING);
    assert_eq!(net.inject("203.0.113.2:666", floor, &voice), NOTHING);
    assert_eq!(destinations_of(&mut net, "ann"), ["192.168.1.2:4000", "192.168.1.2:4002"]);

    // The packet from which the address is learned is also forwarded.
    assert_eq!(
        net.inject("203.0.113.2:61002", floor, &request),
        [net.address("ann-server", true).to_string()]
    );
    assert_eq!(destinations_of(&mut net, "ann"), ["192.168.1.2:4000", "203.0.113.2:61002"]);
    net.inject("203.0.113.2:61000", media, KEEP_ALIVE);
    for thief in ["203.0.113.3:5000", "203.0.113.2:5000"] {
        assert_eq!(
            [net.inject(thief, media, &voice), net.inject(thief, floor, &request)],
            [NOTHING; 2]
        );
    }
    assert_eq!(destinations_of(&mut net, "ann"), ["203.0.113.2:61000", "203.0.113.2:61002"]);
    assert_eq!(net.drops(DropReason::UnknownSource), 7);
    assert_eq!(
        net.show("ues/ann")["learned"],
        json!({"media": "203.0.113.2:61000", "floor": "203.0.113.2:61002"})
    );
    assert_eq!(
        net.events(&["address_learned"]),
        ["address_learned floor ann", "address_learned media ann"]
    );
}

#[test]
fn signalling_reopens_learning_and_a_late_packet_does_not_close_it() {
    for (private, public) in [
        ("192.168.1.2:4000", "203.0.113.2"),
        ("192.168.1.9:4000", "203.0.113.2"),
        ("192.168.1.9:4000", "203.0.113.4"),
    ] {
        let mut net = Net::new();
        let [media, _] = join(&mut net, "ann", "192.168.1.2:4000", "203.0.113.2");
        net.inject("203.0.113.2:4000", media, KEEP_ALIVE);
        assert_eq!(join(net.wait(9000), "ann", private, public)[0], media);
        net.inject("203.0.113.2:4000", media, KEEP_ALIVE);
        net.inject(&format!("{public}:6000"), media, KEEP_ALIVE);
        net.inject("203.0.113.2:4000", media, KEEP_ALIVE);
        assert_eq!(destinations_of(&mut net, "ann")[0], format!("{public}:6000"));
    }
}

#[test]
fn a_rejected_join_from_another_port_leaves_the_learned_address() {
    let mut net = Net::new();
    let [media, _] = join(&mut net, "ann", "192.168.1.2:4000", "203.0.113.2");
    net.inject("203.0.113.2:6000", media, KEEP_ALIVE);
    let sdp = sdp("192.168.1.2:4100".parse().unwrap(), AMR_WB, Some(""));
    let other = json!({"mcptt-user": "ann", "mcptt-group": "b", "sdp": sdp, "received-from": ["IP4", "203.0.113.2"]});
    net.signal("offer", ["ann", "b"], other);
    net.signal("delete", ["ann", "b"], json!({}));
    assert_eq!(destinations_of(&mut net, "ann")[0], "203.0.113.2:6000");
}

#[test]
fn a_refresh_leaves_the_address_in_place_and_closes_again() {
    let mut net = Net::new();
    let [media, _] = join(&mut net, "ann", "192.168.1.2:4000", "203.0.113.2");
    net.inject("203.0.113.2:61000", media, KEEP_ALIVE);
    join(&mut net, "ann", "192.168.1.2:4000", "203.0.113.2");
    assert_eq!(destinations_of(&mut net, "ann")[0], "203.0.113.2:61000");
    net.wait(2000).inject("203.0.113.2:61000", media, KEEP_ALIVE);
    net.inject("203.0.113.2:666", media, KEEP_ALIVE);
    assert_eq!(destinations_of(&mut net, "ann")[0], "203.0.113.2:61000");
}

#[test]
fn ues_behind_one_address_never_share_a_port_and_all_others_do() {
    let mut net = Net::new();
    let place = |index: usize| (format!("u{index}"), format!("203.0.113.{}", index % 10));
    let ports: Vec<_> = (0..120)
        .map(|index| {
            join(&mut net, &place(index).0, &format!("10.9.0.{index}:4000"), &place(index).1)[0]
        })
        .collect();
    // All UEs join before any sends a packet, and they send in the reverse order.
    for index in (0..120).rev() {
        net.inject(&format!("{}:{}", place(index).1, 50_000 + index), ports[index], KEEP_ALIVE);
    }
    for index in 0..120 {
        assert_eq!(
            destinations_of(&mut net, &place(index).0)[0],
            format!("{}:{}", place(index).1, 50_000 + index)
        );
    }
    assert!(std::collections::BTreeSet::from_iter(&ports).len() <= 24);

    // A UE that has left may still be sending, so a new UE behind the same NAT gets another port.
    net.signal("delete", ["u119", "u119-server"], Value::Null);
    assert_ne!(join(&mut net, "new", "10.9.1.1:4000", &place(119).1)[0], ports[119]);
}

#[test]
fn learning_can_be_turned_off() {
    for (config, flags) in
        [("dialogs.learn = false", json!({})), ("", json!({"endpoint-learning": "off"}))]
    {
        let mut net = Net::configured(config);
        let media = node_media(&net.join("ann", "ann-server", flags));
        net.inject("10.0.0.1:61000", media, KEEP_ALIVE);
        assert_eq!(destinations_of(&mut net, "ann")[0], "10.0.0.1:4000");
    }
}

#[test]
fn each_stream_of_a_plain_relay_latches_by_itself() {
    let mut net = Net::new();
    net.signal("offer", ["ann", "bob"], json!({"received-from": ["IP4", "203.0.113.2"]}));
    let floor = addresses(&net.signal("answer", ["ann", "bob"], json!({}))).floor.unwrap().into();
    let request = message(Request, 1, |message| message);
    assert_eq!(net.inject("203.0.113.3:61002", floor, &request), NOTHING);
    assert_eq!(net.inject("203.0.113.2:61002", floor, &request), ["10.0.0.2:4002"]);
    net.talk("bob");
    net.send("bob", true, &request);
    assert_eq!(net.destinations(), ["10.0.0.1:4000", "203.0.113.2:61002"]);
}
