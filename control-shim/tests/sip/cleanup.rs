//! What the node removes and restores when a dialog ends, or is never established.

use serde_json::{Value, json};

use crate::proxy::*;

fn hears(net: &mut Net, server: &str) -> bool {
    net.clear();
    net.wait(20).talk(server);
    net.got("ann").contains(&format!("voice {server}"))
}

fn in_group(group: &str, extra: Value) -> Value {
    merged(json!({"mcptt-user": "ann", "mcptt-group": group}), &extra)
}

#[test]
fn a_refresh_of_a_dialog_that_is_gone_is_no_new_session() {
    let mut net = Net::new();
    let refresh = net.message("offer", ["ann", "a"], json!({"mcptt-user": "ann", "to-tag": "a"}));
    assert_eq!(net.refusal(refresh), "Unknown call-id");
    net.assert_empty();
}

#[test]
fn a_second_join_that_is_cancelled_leaves_the_first_alone() {
    let mut net = Net::new();
    net.join("ann", "a", json!({"mcptt-lock": 1}));
    for _ in 0..2 {
        net.signal("offer", ["ann", "b"], in_group("a", json!({})));
        assert!(hears(&mut net, "a"));
    }
    net.signal("delete", ["ann", "b"], json!({}));
    assert!(hears(&mut net, "a"));
    assert_eq!(net.show("ues/ann")["lock"], "a");

    // If the first ends meanwhile, the second takes over.
    net.signal("offer", ["ann", "b"], in_group("a", json!({})));
    net.signal("delete", ["ann", "a"], json!({}));
    net.signal("answer", ["ann", "b"], json!({}));
    assert!(hears(&mut net, "b"));
    net.signal("delete", ["ann", "b"], json!({}));
    net.assert_empty();
}

#[test]
fn a_join_takes_the_lock_only_when_it_is_answered() {
    let mut net = Net::new();
    let with_lock = json!({"sdp": net.sdp("ann", Some("poc_lock=1"))});
    net.join("ann", "a", with_lock.clone());
    net.signal("offer", ["ann", "b"], in_group("b", with_lock.clone()));
    net.signal("delete", ["ann", "b"], json!({}));
    assert_eq!(net.show("ues/ann")["lock"], "a");

    net.join("ann", "b", with_lock.clone());
    assert_eq!(net.show("ues/ann")["lock"], "b");
    let refreshed = net.join("ann", "a", with_lock);
    assert_eq!(line(&refreshed, "a=fmtp:MCPTT "), Some("poc_lock=0"));
}

#[test]
fn a_bye_after_an_early_fork_frees_the_lock() {
    for (from, to) in [("a", "ann"), ("ann", "a")] {
        let mut net = Net::new();
        net.signal("offer", ["ann", "a"], in_group("a", json!({"mcptt-lock": 1})));
        net.signal("answer", ["ann", "a"], json!({"to-tag": "early"}));
        net.signal("answer", ["ann", "a"], json!({}));
        assert_eq!(net.show("ues/ann")["lock"], "a");
        net.signal("delete", [from, to], json!({"to-tag": to}));
        assert!(net.show("ues/ann")["lock"].is_null());
        // The caller's BYE looks like the failure of one fork, so another may still answer.
        if from == "ann" {
            net.signal("answer", ["ann", "a"], json!({"to-tag": "early"}));
            assert_eq!(net.show("ues/ann")["lock"], "a");
        } else {
            net.assert_empty();
        }
    }
}

#[test]
fn an_operators_ue_is_as_it_was_put_after_its_dialogs() {
    let mut net = Net::new();
    ["own", "implicit"].into_iter().for_each(|group| net.served_group(group, "none", json!({})));
    net.run(json!([
        {"op": "put_user", "user": "ann", "implicit_groups": ["implicit"]},
        {"op": "put_ue", "ue": "ann", "media": "192.0.2.77:4100"},
        {"op": "affiliate", "ue": "ann", "group": "own"},
    ]));
    let before = net.show("ues/ann");
    net.signal("offer", ["ann", "node"], json!({"mcptt-user": "ann"}));
    assert_eq!(net.show("groups/implicit")["members"], 1);
    net.signal("delete", ["ann", "node"], json!({}));
    assert_eq!(net.show("ues/ann"), before);

    net.signal("offer", ["ann", "a"], in_group("own", json!({})));
    net.signal("answer", ["ann", "a"], json!({}));
    assert_eq!(net.show("groups/implicit")["members"], 0);
    net.signal("delete", ["ann", "a"], json!({}));
    assert_eq!(net.show("ues/ann"), before);
}

#[test]
fn a_ue_that_the_operator_puts_during_a_dialog_stays() {
    let mut net = Net::new();
    net.join("ann", "a", json!({}));
    net.ue("ann", json!({"max_streams": 2}));
    net.signal("delete", ["ann", "a"], json!({}));
    assert_eq!(net.show("ues/ann")["max_streams"], 2);
}

#[test]
fn a_held_session_holds_the_groups_that_come_later() {
    let mut net = Net::new();
    net.served_group("g", "none", json!({}));
    let inactive = net.sdp("ann", Some("")).replace("t=0 0\r\n", "t=0 0\r\na=inactive\r\n");
    net.signal("offer", ["ann", "node"], json!({"mcptt-user": "ann", "sdp": inactive}));
    net.run(json!({"op": "affiliate", "ue": "ann", "group": "g"}));
    assert_eq!(net.show("ues/ann")["holds"], json!(["g"]));
}

#[test]
fn audio_that_is_turned_off_is_a_hold() {
    let mut net = Net::new();
    net.join("ann", "a", json!({}));
    let port = net.address("ann", false).port();
    let off = net.sdp("ann", Some("")).replace(&format!("m=audio {port}"), "m=audio 0");
    let offer = net.message("offer", ["ann", "a"], json!({"sdp": off}));
    assert_eq!(line(&net.ng(offer), "m=audio "), Some("0 RTP/AVP 96"));
    assert!(!hears(&mut net, "a"));
    net.join("ann", "a", json!({}));
    assert!(hears(&mut net, "a"));
}

#[test]
fn the_first_answer_decides_whether_a_made_group_is_srtp() {
    let mut net = Net::new();
    let secure = net.sdp("bob", Some("")).replace("RTP/AVP", "RTP/SAVP");
    let secure = json!({"mcptt-user": "bob", "mcptt-group": "a", "sdp": secure});
    net.signal("offer", ["bob", "b"], secure.clone());
    net.join("ann", "a", json!({}));
    assert_eq!(net.show("groups/a")["srtp"], false);
    let again = net.message("offer", ["bob", "b"], secure);
    assert_eq!(net.refusal(again), "The group's other members use plain RTP");
}

#[test]
fn a_group_has_its_own_source_again_after_a_publisher() {
    let mut net = Net::new();
    net.served_group("g", "none", json!({}));
    net.ue("ann", json!({}));
    net.affiliate("ann", "g", json!({}));
    let sdp = net.sdp("p", None);
    let answer = net.ng(json!({"command": "publish", "call-id": "c", "from-tag": "p", "mcptt-group": "g", "sdp": sdp}));
    net.set_destination("p", addresses(&answer));
    assert_eq!([hears(&mut net, "p"), hears(&mut net, "g")], [true, false]);
    for tag in ["s1", "s2"] {
        net.ng(json!({"command": "subscribe request", "call-id": "c", "to-tag": tag}));
    }
    net.ng(json!({"command": "delete", "call-id": "c", "to-tag": "s1"}));
    assert_eq!(net.ng(json!({"command": "list"}))["calls"], json!([]));
    assert_eq!([hears(&mut net, "p"), hears(&mut net, "g")], [false, true]);
}
