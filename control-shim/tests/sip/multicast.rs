//! The node sends one copy to a multicast bearer, in place of a copy to each UE that listens to it.

use serde_json::{Value, json};

use crate::proxy::*;

const TMGI: &str = "00000100f110";
const MEDIA: &str = "239.1.2.3:5000";
const CONTROL: &str = "239.1.2.1:5100";

fn bearer() -> Value {
    json!({"multicast": {"tmgi": TMGI, "media": MEDIA, "control": CONTROL}})
}

/// Four UEs in `g`, of which the first three listen to its bearer.
fn net() -> Net {
    let mut net = Net::new();
    for ue in ["a", "b", "c", "d"] {
        net.ue(ue, json!({}));
    }
    net.served_group("g", "none", bearer());
    for ue in ["a", "b", "c", "d"] {
        net.affiliate(ue, "g", json!({}));
        listen(&mut net, ue, if ue == "d" { "00000200f110" } else { TMGI });
    }
    net
}

fn listen(net: &mut Net, ue: &str, tmgi: &str) {
    net.run(json!({"op": "set_listening", "ue": ue, "bearers": Vec::from_iter((!tmgi.is_empty()).then_some(tmgi))}));
}

fn reached(net: &mut Net, server: &str) -> Vec<String> {
    net.wait(20).destinations();
    net.talk(server);
    let mut reached = net.destinations();
    reached.sort();
    reached
}

#[test]
fn listeners_share_one_copy_and_go_back_to_unicast_without_a_gap() {
    let mut net = net();
    assert_eq!(reached(&mut net, "g"), ["10.0.0.4:4000", CONTROL, MEDIA]);
    listen(&mut net, "b", "");
    assert_eq!(reached(&mut net, "g"), ["10.0.0.2:4000", "10.0.0.4:4000", MEDIA]);
    net.served_group("g", "none", json!({}));
    assert_eq!(net.destinations(), [CONTROL]);
    assert_eq!(
        reached(&mut net, "g"),
        (1..=4).map(|host| format!("10.0.0.{host}:4000")).collect::<Vec<_>>()
    );
}

#[test]
fn a_call_heard_by_multicast_holds_its_place() {
    let mut net = net();
    net.served_group("other", "none", json!({}));
    net.affiliate("a", "other", json!({}));
    net.talk("g");
    assert_eq!(reached(&mut net, "other"), NOTHING);
    net.run(json!({"op": "set_kind", "call": "other", "kind": "emergency"}));
    assert_eq!(reached(&mut net, "other"), ["10.0.0.1:4000"]);
}

#[test]
fn one_that_needs_other_packets_stays_on_unicast() {
    let mut net = net();
    net.served_group("g", "none", merged(bearer(), &json!({"payload_type": 96})));
    net.ue("a", json!({"header": "rewrite"}));
    net.affiliate("b", "g", json!({"payload_type": 104}));
    assert_eq!(
        reached(&mut net, "g"),
        ["10.0.0.1:4000", "10.0.0.2:4000", "10.0.0.4:4000", CONTROL, MEDIA]
    );
}

#[test]
fn the_mapping_is_announced_before_the_audio_repeated_and_withdrawn() {
    let mut net = net();
    net.talk("g");
    net.wait(1100).run(json!({"op": "end_call", "call": "g"}));
    let on_bearer: Vec<_> =
        net.wait(5000).node.emitted().filter(|sent| sent.to.ip.is_multicast()).collect();
    let lines = on_bearer.iter().map(|sent| {
        format!(
            "{:?} {}",
            sent.at - talkburst_dataplane::Time::ZERO,
            summary(&sent.bytes).replace(" Group To Bearer", "")
        )
    });
    assert_eq!(
        Vec::from_iter(lines),
        ["0ns Map", "0ns voice g", "500ms Map", "1s Map", "1.1s Unmap", "1.3s Unmap", "1.5s Unmap"]
    );
    let fields =
        b"MCMC\x02\x01g\0\x01\x06\0\0\x01\0\xf1\x10\0\x0a\x10\0\0\0\x13\x88\xef\x01\x02\x03";
    assert_eq!(on_bearer[0].bytes[8..], *fields);
}
