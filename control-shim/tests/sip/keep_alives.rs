//! Keep-alives in the payload types that a dialog has, or has not, negotiated.

use serde_json::json;
use talkburst_dataplane::wire::RtpHeader;

use crate::hosted::join;
use crate::proxy::*;

fn send(net: &mut Net, peer: &str, payload_type: u8) {
    let header = RtpHeader::new(payload_type, 1, 1, 1).to_bytes();
    net.send(peer, false, &[&header[..], payload_type.to_string().as_bytes()].concat());
}

#[test]
fn a_server_starts_a_burst_only_with_a_negotiated_type_that_is_not_noise() {
    let formats = "96 98 101\r\na=rtpmap:96 AMR-WB/16000\r\na=rtpmap:98 CN/16000\r\na=rtpmap:101 telephone-event/16000";
    let mut net = Net::new();
    net.node.keep_state();
    let [offer, answer] = ["ann", "s"].map(|peer| sdp(net.address(peer, false), formats, None));
    net.signal(
        "offer",
        ["ann", "s"],
        json!({"mcptt-user": "ann", "mcptt-group": "s", "sdp": offer}),
    );
    net.signal("answer", ["ann", "s"], json!({"sdp": answer}));
    net.node.restart(2);
    [13, 20, 98, 101, 13, 20, 98].into_iter().for_each(|own| send(&mut net, "s", own));
    assert_eq!(net.got_each("ann"), ["voice 101", "voice 98"]);
}

#[test]
fn a_members_keep_alive_is_not_revoked_and_keeps_no_floor() {
    let mut net = Net::new();
    net.group("g", json!({}));
    ["ann", "bob"].into_iter().for_each(|ue| drop(join(&mut net, ue, Some("g"), AMR_WB, "")));
    net.clear();
    [13, 20].into_iter().for_each(|own| send(&mut net, "ann", own));
    assert_eq!(net.got("ann"), NOTHING);
    net.request("ann", "g", 0);
    (0..4).for_each(|_| send(net.wait(1000), "ann", 13));
    assert_eq!(net.got("bob"), ["Taken ann", "Idle"]);
}

#[test]
fn noise_from_another_node_prolongs_no_burst() {
    let mut net = Net::cluster(&[1, 1]);
    net.served_group("s", "none", json!({"payload_types": [96], "noise_payload_types": [98]}));
    net.on(1).ue("ann", json!({}));
    net.affiliate("ann", "s", json!({}));
    net.talk("s");
    send(net.wait(300), "s", 98);
    assert_eq!(net.got("ann"), ["voice s", "voice 98"]);
    assert_eq!(net.wait(100).show("explanations/ann")["calls"][0]["talking"], false);
}
