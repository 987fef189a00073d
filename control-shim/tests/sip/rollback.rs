//! Offers in a running call that are rejected, cross, or are never answered.

use serde_json::{Value, json};

use crate::proxy::*;

const PEERS: [&str; 2] = ["ann", "a"];

/// A running call: Ann's leg to a server without floor control, or a plain relay.
fn call(is_member: bool) -> Net {
    let mut net = Net::new();
    net.node.keep_state();
    let flags =
        json!({"mcptt-user": is_member.then_some("ann"), "mcptt-group": is_member.then_some("a")});
    let [offer, answer] = PEERS.map(|peer| json!({"sdp": net.sdp(peer, None)}));
    net.signal("offer", PEERS, merged(flags, &offer));
    net.signal("answer", PEERS, answer);
    net
}

/// Sends an offer whose SDP reaches nobody in the end.
fn reinvite(net: &mut Net, [from, to]: [&str; 2], edit: fn(String) -> String, flags: Value) {
    let sdp = edit(net.sdp(from, None));
    let request =
        net.message("offer", [from, to], merged(json!({"to-tag": to, "sdp": sdp}), &flags));
    net.ng(request);
}

fn reject(net: &mut Net, peers: [&str; 2], command: &str) {
    let flags = json!({"mcptt-rollback": (command == "query").then_some(1), "sdp": null});
    net.signal(command, peers, flags);
}

fn flows(net: &mut Net) -> [bool; 2] {
    [PEERS, ["a", "ann"]].map(|[from, to]| {
        net.wait(3000).talk(from);
        !net.got(to).is_empty()
    })
}

#[test]
fn a_rejected_offer_leaves_the_call_as_it_was() {
    let edits: [fn(String) -> String; 6] = [
        |sdp| sdp + "a=inactive\r\n",
        |sdp| sdp.replace("audio 4000", "audio 5000"),
        |sdp| sdp.replace("audio 4000", "audio 0"),
        |sdp| sdp.replace("IP4 10.0.0.", "IP6 2001:db8::"),
        |sdp| sdp.replace("96", "97"),
        |sdp| sdp + "m=video 6000 RTP/AVP 31\r\n",
    ];
    for (index, edit) in edits.into_iter().enumerate() {
        for (is_member, command) in
            [(true, "query"), (true, "delete"), (false, "query"), (false, "delete")]
        {
            for peers in [PEERS, ["a", "ann"]] {
                let mut net = call(is_member);
                let ports = net.node.open_ports();
                reinvite(&mut net, peers, edit, json!({}));
                net.node.restart(2);
                reject(&mut net, peers, command);
                let context = format!("edit {index} by {peers:?}, {command}, member: {is_member}");
                assert_eq!(
                    (flows(&mut net), net.node.open_ports()),
                    ([true; 2], ports),
                    "{context}"
                );
                net.signal("delete", peers, json!({}));
                net.assert_empty();
            }
        }
    }
}

#[test]
fn offers_that_cross_are_both_undone() {
    for (is_member, is_reversed) in [(true, true), (true, false), (false, true), (false, false)] {
        let (mut net, mut order) = (call(is_member), [PEERS, ["a", "ann"]]);
        for peers in order {
            reinvite(&mut net, peers, |sdp| sdp.replace("audio 4000", "audio 5000"), json!({}));
        }
        is_reversed.then(|| order.reverse());
        order.into_iter().for_each(|peers| reject(&mut net, peers, "delete"));
        assert_eq!(flows(&mut net), [true; 2]);
    }
}

#[test]
fn a_failure_undoes_only_the_offer_on_its_branch_and_only_once() {
    for is_member in [true, false] {
        let mut net = call(is_member);
        reinvite(&mut net, PEERS, |sdp| sdp + "a=sendrecv\r\n", json!({"via-branch": "1"}));
        reinvite(
            &mut net,
            PEERS,
            |sdp| sdp.replace("audio 4000", "audio 5000"),
            json!({"via-branch": "2"}),
        );
        for branch in ["2", "2", "1", "1"] {
            net.signal("delete", PEERS, json!({"via-branch": branch}));
            assert_eq!(flows(&mut net), [true; 2], "{branch}");
        }
    }
}

#[test]
fn an_offer_that_the_node_refuses_does_not_make_its_failure_end_the_call() {
    let mut net = call(true);
    let offer = net.message("offer", PEERS, json!({"to-tag": "a", "record-call": "yes"}));
    net.refusal(offer);
    reject(&mut net, PEERS, "delete");
    assert_eq!(flows(&mut net), [true; 2]);
}

#[test]
fn an_offer_without_any_reply_is_undone_in_time() {
    let mut net = call(true);
    reinvite(&mut net, PEERS, |sdp| sdp + "a=sendonly\r\n", json!({"mcptt-kind": "emergency"}));
    net.run(json!({"op": "set_kind", "call": "a", "kind": "normal"}));
    assert_eq!(flows(&mut net), [true, false]);
    assert_eq!(flows(net.wait(180_000)), [true; 2]);
}

#[test]
fn a_rejection_undoes_the_choices_and_only_the_ues_own_kind() {
    for (peers, kind) in [(PEERS, "normal"), (["a", "ann"], "emergency")] {
        let mut net = call(true);
        net.join("ann", "b", json!({"mcptt-lock": 1}));
        reinvite(&mut net, peers, |sdp| sdp, json!({"mcptt-kind": "emergency", "mcptt-lock": 1}));
        reject(&mut net, peers, "query");
        reinvite(&mut net, peers, |sdp| sdp, json!({}));
        let sdp = net.sdp(peers[1], None);
        net.signal("answer", peers, json!({"sdp": sdp}));
        assert_eq!([&net.show("calls/a")["kind"], &net.show("ues/ann")["lock"]], [kind, "b"]);
    }
}

#[test]
fn a_bye_that_looks_like_a_rejection_still_ends_a_relay() {
    for (flag, wait) in [(json!(0), 0), (Value::Null, 180_000)] {
        let mut net = call(false);
        reinvite(&mut net, PEERS, |sdp| sdp, json!({}));
        net.signal("delete", PEERS, json!({"mcptt-rollback": flag}));
        net.wait(wait).assert_empty();
    }
}
