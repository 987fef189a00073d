//! The AF_XDP driver, across a veth to real sockets in a second network namespace. Their kernel
//! checks every address, length and checksum.

use serde_json::json;

use crate::far_host::FarHost;
use crate::forwarding::{marked_packet, packet_and_dscp, three_calls_and_a_primary};
use crate::rig::*;

const NODE: &str = "--io xdp --media-ip 198.18.0.1,fd18::1";

pub fn by_xdp(node: &Api) -> u64 {
    // A query passes through each worker, which has then counted all that it has sent.
    node.get("/v1/ues");
    node.metric("packets_sent_by_xdp_total")
}

/// Talks until a packet reaches all of `ues`, `expected` of its copies by AF_XDP.
#[track_caller]
pub fn settle(node: &Api, talker: &mut Talker, ues: &[&Handset], expected: u64) {
    wait_until("the copies take the expected paths", || {
        let before = by_xdp(node);
        let sent = talker.talk();
        ues.iter().for_each(|ue| _ = ue.expect(&sent));
        by_xdp(node) - before == expected
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn frames_of_both_ip_versions_and_any_size_arrive_marked() {
    let far = FarHost::connect(2);
    let node = Node::start(&format!("{NODE} --workers 2 --dscp-emergency 44"));
    assert!(node.log.contains("AF_XDP sends on near in copy mode"), "{}", node.log);
    let mut talker = node.group("g", 1, "198.18.0.1");
    let addresses = ["198.18.0.2", "fd18::2", "198.19.0.1", "fd19::1"];
    let ues: Vec<_> = ["passthrough", "rewrite"]
        .iter()
        .flat_map(|header| addresses.map(|ip| far.ue(&node, ip, header)))
        .collect();
    // The first packets take the socket path, which is what resolves the neighbours.
    settle(&node, &mut talker, &ues.iter().collect::<Vec<_>>(), 8);

    let before = by_xdp(&node);
    // More frames than a queue has, up to sizes that the kernel must fragment for IPv6.
    for length in (15..400).chain(1440..=1472) {
        let sent = talker.talk_padded(length);
        for ue in &ues {
            assert_eq!(marked_packet(ue)[12..], sent[12..]);
        }
    }
    assert!(by_xdp(&node) - before > 3000);
    node.run(json!([{"op": "set_kind", "call": "g", "kind": "emergency"}]));
    talker.talk();
    ues.iter().for_each(|ue| assert_eq!(packet_and_dscp(ue).1, 44));
    assert_eq!(node.metric("drops_total"), 0);
}

#[test]
#[ignore = "needs root and iproute2"]
fn routes_rules_links_and_neighbours_are_followed() {
    let far = FarHost::connect(1);
    let node = Node::start(&format!("{NODE} --workers 1"));
    let mut talker = node.group("g", 1, "198.18.0.1");
    let ue = far.ue(&node, "198.19.0.1", "passthrough");
    settle(&node, &mut talker, &[&ue], 1);
    let drain = || {
        ue.0.set_nonblocking(true).unwrap();
        let count = std::iter::from_fn(|| ue.0.recv(&mut [0; 64]).ok()).count();
        ue.0.set_nonblocking(false).unwrap();
        count
    };
    let failures = || node.metric("drops_total{reason=\"send_failed\"}");

    for (change, undo) in [
        ("route add unreachable 198.19.0.1/32", "route del 198.19.0.1/32"),
        (
            "route add prohibit default table 7; rule add from 198.18.0.1 table 7",
            "rule del table 7",
        ),
        ("rule add to 198.19.0.1 prohibit", "rule del to 198.19.0.1"),
        ("link set near down", "link set near up; route add 198.19.0.0/16 via 198.18.0.2"),
    ] {
        ip(change);
        // A refresh fails too, but never twice running.
        wait_until(change, || {
            let before = (by_xdp(&node), failures());
            (0..3).for_each(|_| drop(talker.talk()));
            wait_until("they are in", || node.metric("packets_received_total") == talker.count());
            (by_xdp(&node), failures()) == (before.0, before.1 + 3)
        });
        ip(undo);
        wait_until(undo, || {
            let before = by_xdp(&node);
            drain();
            talker.talk();
            by_xdp(&node) > before && drain() > 0
        });
    }

    // The gateway takes a new MAC and tells nobody. Only the refreshes can make the kernel ask.
    ip("ntable change name arp_cache dev near base_reachable 200 delay_probe 100 retrans 50");
    ip("neigh change 198.18.0.2 dev near nud stale");
    far.ip("link set far address 02:00:00:00:00:99");
    wait_until("the new MAC is found and used", || {
        drain();
        let (known, before) =
            (ip("neigh show 198.18.0.2").contains("02:00:00:00:00:99"), by_xdp(&node));
        talker.talk();
        known && by_xdp(&node) > before && drain() > 0
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn workers_without_a_queue_and_local_ues_use_sockets() {
    let far = FarHost::connect(1);
    // The second node binds the queue just after the first has let go of it.
    for _ in 0..2 {
        let node = Node::start(&format!("{NODE} --workers 2"));
        assert!(node.log.contains("near has queues for 1 of 2 workers"), "{}", node.log);
        let mut talker = node.group("g", 1, "198.18.0.1");
        let ues = ["passthrough", "rewrite"].map(|header| far.ue(&node, "198.19.0.1", header));
        let (local, _) = node.ue("local", "198.18.0.1", json!({}), &["g"]);
        settle(&node, &mut talker, &[&ues[0], &ues[1], &local], 1);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_queue_or_privilege_that_is_not_to_be_had_is_named() {
    let _far = FarHost::connect(1);
    assert!(
        failure(&mut serve(&format!("{NODE} --xdp-interfaces lo")), 1)
            .contains("no Ethernet interface \"lo\"")
    );
    let _owner = Node::start(&format!("{NODE} --workers 1"));
    assert!(
        failure(&mut serve(&format!("{NODE} --xdp-copy")), 1)
            .contains("another program has an AF_XDP socket")
    );
    rustix::thread::remove_capability_from_bounding_set(rustix::thread::CapabilitySet::NET_RAW)
        .unwrap();
    assert!(failure(&mut serve(NODE), 1).contains("needs CAP_NET_RAW"));
}

#[test]
fn on_loopback_it_warns_and_uses_uring_sockets() {
    let node = Node::start("--io xdp --workers 2");
    assert!(node.log.contains("AF_XDP will send nothing"), "{}", node.log);
    three_calls_and_a_primary(&node);
}
