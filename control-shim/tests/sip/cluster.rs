//! Dialogs on a node that does not have their group.

use serde_json::json;

use crate::hosted::join;
use crate::proxy::*;

#[test]
fn a_ue_joins_another_nodes_group_in_an_emergency_and_talks() {
    let mut net = Net::cluster(&[2, 2]);
    net.group("g", json!({}));
    join(&mut net, "bob", Some("g"), AMR_WB, "");
    let sdp = net.sdp("ann", Some("mc_implicit_request"));
    let flags = json!({"mcptt-user": "ann", "mcptt-group": "g", "mcptt-kind": "emergency", "mcptt-lock": 1, "sdp": sdp});
    let answer = net.on(1).signal("offer", ["ann", "node"], flags);
    net.set_destination("ann", addresses(&answer));
    net.talk("ann");
    assert_eq!(net.got("bob").last().unwrap(), "voice ann");
    assert_eq!(net.show("ues/ann")["lock"], "g");
    assert!([0, 1].into_iter().all(|node| net.on(node).show("calls/g")["kind"] == "emergency"));

    net.signal("delete", ["ann", "node"], json!({}));
    assert_eq!((net.got("bob"), net.current_node().open_ports()), (vec!["Idle".to_owned()], 0));
    assert_eq!(net.on(0).show("groups/g")["trunks"], json!([]));
}

#[test]
fn own_legs_have_the_hosts_settings_and_do_not_depend_on_it() {
    let mut net = Net::cluster(&[1, 2]);
    net.group("fire", json!({"floor_control": "remote", "priority": 9, "hang_ms": 1000}));
    net.run(json!({"op": "start_call", "call": "fire"}));
    net.on(1).join("ann", "fire", json!({}));
    net.run(json!({"op": "set_lock", "ue": "ann", "call": "fire"}));
    assert_eq!(net.show("groups/fire")["priority"], 9);
    // The host's call runs out meanwhile.
    net.talk_for("fire", 3000);
    assert_eq!(net.show("ues/ann")["lock"], "fire");

    net.ignores_registry = true;
    net.is_frame_lost = |_| true;
    net.signal("offer", ["ann", "fire"], json!({"mcptt-kind": "emergency"}));
    assert_eq!(net.show("calls/fire")["kind"], "emergency");
}

#[test]
fn each_node_makes_a_group_for_its_own_dialogs_and_a_user_has_one_node() {
    let mut net = Net::cluster(&[1, 1]);
    net.run(json!({"op": "put_user", "user": "cy", "groups": []}));
    net.join("ann", "fire", json!({}));
    net.on(1).join("bob", "fire", json!({}));
    assert_eq!(net.show("groups/fire")["home"], json!(null));
    net.ue("cy", json!({}));
    for user in ["ann", "cy"] {
        let offer = net.message(
            "offer",
            [user, "medic"],
            json!({"mcptt-user": user, "mcptt-group": "medic"}),
        );
        assert!(net.refusal(offer).contains(&format!("\"{user}\" is on node \"n0\"")));
    }
}
