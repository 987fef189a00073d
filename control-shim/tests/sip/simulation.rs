//! Random sequences of ng requests, each made from a seed.

use serde_json::{Value, json};

use crate::proxy::*;

pub fn pick<T: Clone>(rng: &mut fastrand::Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())].clone()
}

pub fn request(net: &mut Net, rng: &mut fastrand::Rng) -> Value {
    let peers = ["ann", "bob", "x", "y"];
    let commands = [
        "offer",
        "offer",
        "offer",
        "answer",
        "answer",
        "delete",
        "query",
        "block media",
        "unblock media",
        "publish",
        "subscribe request",
        "subscribe answer",
        "unsubscribe",
    ];
    let parameters = pick(
        rng,
        &[
            None,
            Some(""),
            Some("mc_implicit_request;mc_granted;poc_lock=1"),
            Some("mc_floor_ssrc=4;poc_sess_priority=1"),
        ],
    );
    let formats = pick(
        rng,
        &[
            AMR_WB,
            AMR_WB,
            "0",
            "97\r\na=rtpmap:97 AMR-WB/16000\r\na=inactive",
            "8\r\nm=video 5000 RTP/AVP 31",
            "8\r\nm=video 0 RTP/AVP 31",
        ],
    );
    let sdp = sdp(net.address(pick(rng, &peers), false), formats, parameters);
    let sdp = pick(
        rng,
        &[
            sdp.clone(),
            sdp.clone(),
            sdp.replace("m=audio", "m=text 0 RTP/AVP 1\r\nm=audio"),
            sdp.replace("c=IN IP4 10.0.0.1", "c=IN IP4 0.0.0.0"),
        ],
    );
    let user = pick(rng, &[None, Some("ann"), Some("bob")]);
    json!({
        "command": pick(rng, &commands), "call-id": rng.u8(..2).to_string(), "sdp": sdp,
        "from-tag": pick(rng, &["1", "1", "2"]), "to-tag": pick(rng, &[None, Some("1"), Some("2"), Some("2"), Some("3")]),
        "via-branch": pick(rng, &[None, None, Some("a"), Some("b")]),
        "mcptt-user": user, "mcptt-group": user.and(pick(rng, &[None, Some("hosted"), Some("g"), Some("g"), Some("h")])),
        "mcptt-rollback": pick(rng, &[None, None, Some(0), Some(1)]), "address-family": pick(rng, &[None, None, None, Some("IP6")]),
        "mcptt-ue": pick(rng, &["caller", "callee"]), "mcptt-kind": user.and(pick(rng, &[None, None, None, Some("emergency"), Some("normal")])),
    })
}

#[test]
fn whatever_the_signalling_deleting_every_call_frees_everything() {
    for seed in 0..150 {
        let (mut net, mut rng) = (
            Net::configured(if seed % 2 == 0 { "ports = '20000-20019'" } else { "" }),
            fastrand::Rng::with_seed(seed),
        );
        net.group("hosted", json!({}));
        for _ in 0..80 {
            let request = request(&mut net, &mut rng);
            let reply = net.try_ng(request);
            if let Some(port) = reply["sdp"].as_str().and_then(|_| addresses(&reply).media) {
                let (source, voice) =
                    (net.address(pick(&mut rng, &["ann", "bob", "x", "y"]), false), net.voice("v"));
                net.node.receive_at(std::net::SocketAddr::from(port).into(), source.into(), &voice);
            }
            if rng.u8(..25) == 0 {
                net.run(pick(
                    &mut rng,
                    &[
                        json!({"op": "remove_ue", "ue": "ann"}),
                        json!({"op": "remove_group", "group": "g"}),
                    ],
                ));
            }
            let sent = net.wait(pick(&mut rng, &[0, 20, 20, 70_000])).destinations();
            assert!(
                sent.iter().all(|to| to.starts_with("10.0.0.") && !to.ends_with(":0")),
                "seed {seed}: {sent:?}"
            );
        }
        (0..3).for_each(|call| {
            drop(net.ng(json!({"command": "delete", "call-id": call.to_string()})))
        });
        net.run(json!({"op": "remove_group", "group": "hosted"}));
        assert_eq!(
            net.node.open_ports(),
            0,
            "seed {seed}: {} {} {}",
            net.show("ues/ann"),
            net.show("groups/g"),
            net.show("groups/h")
        );
    }
}
