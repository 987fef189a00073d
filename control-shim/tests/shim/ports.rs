//! How ports are handed out.

use std::collections::HashSet;

use serde_json::{Value, json};
use talkburst_control::Code;

use crate::node::TestNode;

fn ports(node: &mut TestNode, commands: impl Iterator<Item = Value>) -> HashSet<String> {
    node.run(commands.collect()).iter().map(|outcome| outcome.media.unwrap().to_string()).collect()
}

fn address(index: u32) -> String {
    format!("{}:4000", std::net::Ipv4Addr::from_bits(0x0a00_0001 + index))
}

#[test]
fn more_ues_and_groups_than_there_are_ports_share_a_few() {
    let mut node = TestNode::new(2);
    let ues = (0..20_000)
        .map(|index| json!({"op": "put_ue", "ue": address(index), "media": address(index)}));
    assert_eq!(ports(&mut node, ues).len(), 2);
    let groups = (0..20_000)
        .map(|index| json!({"op": "put_group", "group": address(index), "source": address(index)}));
    assert_eq!(ports(&mut node, groups).len(), 128);
}

#[test]
fn streams_that_the_source_cannot_tell_apart_get_different_ports() {
    for extra in [json!(null), json!("10.0.0.1:4000")] {
        let groups = (0..300)
            .map(|index| json!({"op": "put_group", "group": address(index), "source": extra}));
        assert_eq!(ports(&mut TestNode::new(2), groups).len(), 300);
    }
    let ues = (0..30)
        .map(|index| json!({"op": "put_ue", "ue": address(index), "media": "10.0.0.1:4000"}));
    assert_eq!(ports(&mut TestNode::new(1), ues).len(), 30);
}

#[test]
fn running_out_is_refused_and_frees_what_the_batch_took() {
    let mut node = TestNode::new(1);
    let groups =
        |count| (0..count).map(|index| json!({"op": "put_group", "group": address(index)}));
    let refusal = node.try_run(groups(7000).collect()).unwrap_err();
    assert_eq!((refusal.code, refusal.index), (Code::NoPorts, Some(6384)));
    assert_eq!(ports(&mut node, groups(6384)).len(), 6384);
}

#[test]
fn a_freed_port_is_not_handed_out_again_at_once() {
    let mut node = TestNode::new(1);
    let first = node
        .run(json!([{"op": "put_group", "group": "a"}, {"op": "remove_group", "group": "a"}]))[0];
    assert_ne!(node.run(json!([{"op": "put_group", "group": "b"}]))[0], first);
}

#[test]
fn a_new_address_keeps_the_port_unless_the_ip_version_changes() {
    let mut node = TestNode::new(2);
    let mut put = |op: &str, field: &str, address: Option<&str>| {
        let name = if op == "put_ue" { "ue" } else { "group" };
        node.run(json!([{"op": op, name: "x", field: address}]))[0].media.unwrap().to_string()
    };
    for (op, field) in [("put_ue", "media"), ("put_group", "source")] {
        assert_eq!(put(op, field, Some("10.0.0.1:4000")), put(op, field, Some("10.0.0.2:4000")));
        assert!(put(op, field, Some("[2001:db8::9]:4000")).starts_with("[2001:db8::1]:"));
    }
    assert_eq!(put("put_group", "source", Some("10.0.0.1:4000")), put("put_group", "source", None));
}

#[test]
fn a_named_port_is_shared_only_by_different_sources() {
    let mut node = TestNode::new(2);
    let put = |group, source: Option<&str>, port| json!([{"op": "put_group", "group": group, "source": source, "port": port}]);
    let first = node.run(put("a", Some("10.0.0.1:4000"), 40_000));
    assert_eq!(first[0].media.unwrap().to_string(), "192.0.2.1:40000");
    assert_eq!(node.run(put("b", Some("10.0.0.2:4000"), 40_000)), first);
    assert_eq!(
        node.try_run(put("c", Some("10.0.0.2:4000"), 40_000)).unwrap_err().code,
        Code::Conflict
    );
    assert_eq!(node.try_run(put("c", None, 40_000)).unwrap_err().code, Code::Conflict);
    assert_eq!(node.try_run(put("c", None, 40_001)).unwrap_err().code, Code::InvalidCommand);
}

#[test]
fn a_port_that_a_peer_on_the_nodes_own_host_has_named_is_passed_over_until_all_such_have_left() {
    let mut node = TestNode::new(1);
    let groups =
        |count| (0..count).map(|index| json!({"op": "put_group", "group": address(index)}));
    let named = ports(&mut TestNode::new(1), groups(6384)).into_iter().max().unwrap();
    let ue = |id| json!({"op": "put_ue", "ue": id, "media": named});
    node.run(json!([ue("a"), ue("b"), {"op": "remove_ue", "ue": "a"}]));
    assert!(!ports(&mut node, groups(6382)).contains(&named));
    assert_eq!(node.try_run(groups(6383).collect()).unwrap_err().code, Code::NoPorts);
    node.run(json!([{"op": "remove_ue", "ue": "b"}]));
    assert!(ports(&mut node, groups(6384)).contains(&named));
}
