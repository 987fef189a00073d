//! Ordinary networks: neighbours that are switched off, slow links, shapers, source rules, VLANs.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::{Value, json};

use crate::far_host::FarHost;
use crate::rig::*;
use crate::xdp::{by_xdp, settle};

/// The near end's address, the far host's, and the start of the others on the link.
const VERSIONS: [(&str, &str, &str); 2] =
    [("198.18.0.1", "198.18.0.2", "198.18.0."), ("fd18::1", "fd18::2", "fd18::")];

fn start(io: &str, media_ip: &str) -> Node {
    Node::start(&format!("--io {io} --workers 1 --media-ip {media_ip}"))
}

fn tc(args: &str) -> String {
    stdout(Command::new("tc").args(args.split(' ')))
}

/// Affiliates a UE at each address to the group `g`, and makes that too urgent to be shed.
fn add_members(node: &Node, addresses: impl Iterator<Item = SocketAddr>) {
    let members = addresses.flat_map(|address| {
        [
            json!({"op": "put_ue", "ue": address, "media": address}),
            json!({"op": "affiliate", "ue": address, "group": "g"}),
        ]
    });
    let urgent = json!({"op": "set_kind", "call": "g", "kind": "emergency"});
    node.run(Value::from_iter(members.chain([urgent])));
}

fn switched_off_neighbours_cost_no_other_ue_its_audio(io: &str) {
    for (own, live, link) in VERSIONS {
        let far = FarHost::connect(1);
        // The kernel then holds their packets for the whole test, as it otherwise would for 3 s.
        ip("ntable change name arp_cache dev near retrans 60000");
        ip("ntable change name ndisc_cache dev near retrans 60000");
        let node = start(io, own);
        let mut talker = node.group("g", 1, own);
        let first = far.ue(&node, live, "passthrough");
        let address = |host| SocketAddr::new(format!("{link}{host}").parse().unwrap(), 7000);
        add_members(&node, (10..110).map(address));
        let last = far.ue(&node, live, "rewrite");
        // In all more than the 16 MiB that the largest send buffer takes.
        for _ in 0..100 {
            let sent = talker.talk_padded(1200);
            [&first, &last].into_iter().for_each(|ue| _ = ue.expect(&sent));
        }
        assert_eq!(node.metric("drops_total"), 0, "{own}");
    }
}

/// Puts the node's address on a device whose frames leave at this rate. A queueing discipline on that
/// device itself would not slow AF_XDP.
fn slow_link(rate: &str) -> FarHost {
    let far = FarHost::connect(1);
    ip("addr flush dev near; link add slow link near type macvlan; link set slow up");
    ip("addr add 198.18.0.1/24 dev slow; route add 198.19.0.0/16 via 198.18.0.2");
    ip("neigh add 198.18.0.2 lladdr 02:00:00:00:00:02 dev slow");
    tc(&format!("qdisc add dev near root tbf rate {rate} burst 10000 limit 100m"));
    far
}

fn a_slow_link_costs_the_ues_on_another_nothing(io: &str) {
    let _far = slow_link("2mbit");
    let node = start(io, "198.18.0.1");
    let mut talker = node.group("g", 1, "198.18.0.1");
    add_members(&node, (1..=100).map(|host| ([198, 19, 0, host], 7000).into()));
    let (local, _) = node.ue("local", "198.18.0.1", json!({}), &["g"]);
    (0..100).for_each(|_| _ = local.expect(&talker.talk_padded(1200)));
    // The link needs most of a minute for its 10,000 copies, so the local UE has not waited for them.
    let left = tc("-json -statistics qdisc show dev near");
    assert!(serde_json::from_str::<Value>(&left).unwrap()[0]["packets"].as_u64().unwrap() < 8000);
}

#[test]
#[ignore = "needs root and iproute2"]
fn under_xdp_a_fan_out_waits_for_a_device_that_is_slower_than_the_worker() {
    let _far = slow_link("200mbit");
    let node = start("xdp", "198.18.0.1");
    let mut talker = node.group("g", 1, "198.18.0.1");
    add_members(
        &node,
        (0..1500u16).map(|n| ([198, 19, (n / 250) as u8, (n % 250) as u8], 7000).into()),
    );
    talker.talk_padded(1200);
    wait_until("all are sent", || {
        node.metric("packets_sent_total") + node.metric("drops_total") == 1500
    });
    assert_eq!([by_xdp(&node), node.metric("drops_total")], [1500, 0]);
}

fn what_a_queueing_discipline_refuses_is_not_counted_as_sent(io: &str) {
    for (own, other, _) in VERSIONS {
        let far = FarHost::connect(1);
        let node = start(io, own);
        let mut talker = node.group("g", 1, own);
        let ue = far.ue(&node, other, "passthrough");
        ue.expect(&talker.talk());
        // It lets the host's own small packets pass, and refuses all that are larger than its bucket.
        tc("qdisc add dev near root tbf rate 1gbit burst 1000 limit 1m");
        for _ in 0..30 {
            talker.talk_padded(1200);
            ue.expect(&talker.talk());
        }
        wait_until("all are counted", || node.metric("packets_sent_total") == 31);
        assert_eq!(node.metric(r#"drops_total{reason="send_buffer_full"}"#), 30);
        assert_eq!(node.metric(r#"host_drops_total{interface="near",place="qdisc"}"#), 30);
    }
}

fn closed_ports_and_silent_neighbours_are_counted_for_the_host(io: &str) {
    for (own, other, link) in VERSIONS {
        let _far = FarHost::connect(1);
        ip("ntable change name arp_cache dev near retrans 20");
        ip("ntable change name ndisc_cache dev near retrans 20");
        let node = start(io, own);
        for (count, host) in [(1, other.to_owned()), (2, format!("{link}99"))] {
            let mut talker = node.group(&host, count, own);
            let media = SocketAddr::new(host.parse().unwrap(), 9);
            node.ue(&host, own, json!({"media": media}), &[&host]);
            let before = node.metric("host_unreachable_total");
            wait_until(&format!("{host} is known to be unreachable"), || {
                talker.talk();
                node.metric("host_unreachable_total") > before
            });
            node.run(json!([{"op": "remove_ue", "ue": host}]));
        }
    }
}

fn each_address_of_the_node_follows_its_own_routes(io: &str) {
    let far = FarHost::connect(1);
    // All else goes to a gateway on the core side, which leads nowhere.
    ip("link add core type veth peer name void; link set core up; link set void up");
    ip("addr add 198.18.3.1/24 dev core; neigh add 198.18.3.2 lladdr 02:00:00:00:00:02 dev core");
    ip("route del 198.19.0.0/16; route add default via 198.18.3.2");
    ip("route add default via 198.18.0.2 table 100; rule add from 198.18.0.1 lookup 100");
    let node = start(io, "198.18.0.1 --core-ip 198.18.3.1");
    let mut talker = node.group("g", 1, "198.18.3.1");
    let ue = far.ue(&node, "198.19.0.1", "passthrough");
    settle(&node, &mut talker, &[&ue], (io == "xdp").into());
    (0..50).for_each(|_| _ = ue.expect(&talker.talk()));
}

/// The far host takes nothing without the tags, since it has the addresses only behind them.
fn tagged_and_bonded_interfaces_carry_audio(io: &str) {
    fn vlan(parent: &str) -> String {
        format!("link add link {parent} name top type vlan id 7")
    }
    fn stacked(parent: &str) -> String {
        let outer = format!("link add link {parent} name outer type vlan protocol 802.1ad id 9");
        format!("{outer}; link set outer up; {}", vlan("outer"))
    }
    fn bonded(member: &str) -> String {
        let bond = format!("link add bond type bond mode active-backup; link set {member} down");
        format!("{bond}; link set {member} master bond; link set bond up; {}", vlan("bond"))
    }
    let carries_audio = |layout: fn(&str) -> String| {
        let far = FarHost::connect_by_nic();
        let addresses = |host| {
            format!("addr add 198.18.7.{host}/24 dev top; addr add fd17::{host}/64 dev top nodad")
        };
        ip(&format!("{}; link set top up; {}", layout("near"), addresses(1)));
        far.ip(&format!("{}; link set top up; {}", layout("far"), addresses(2)));
        wait_until("the link is up", || ip("link show top").contains("LOWER_UP"));
        let node = start(io, "198.18.7.1,fd17::1");
        let mut talker = node.group("g", 1, "198.18.7.1");
        let ues = [far.ue(&node, "198.18.7.2", "passthrough"), far.ue(&node, "fd17::2", "rewrite")];
        settle(&node, &mut talker, &[&ues[0], &ues[1]], if io == "xdp" { 2 } else { 0 });
        for length in [15, 73, 1400] {
            let sent = talker.talk_padded(length);
            ues.iter().for_each(|ue| _ = ue.expect(&sent));
        }
    };
    // The NICs are free again once the thread, and so its namespace, has ended.
    for layout in [vlan, stacked, bonded] {
        std::thread::scope(|scope| drop(scope.spawn(|| carries_audio(layout))));
    }
}

on_each_driver!(uring portable xdp: "needs root and iproute2" [
    switched_off_neighbours_cost_no_other_ue_its_audio,
    a_slow_link_costs_the_ues_on_another_nothing,
    closed_ports_and_silent_neighbours_are_counted_for_the_host,
    each_address_of_the_node_follows_its_own_routes,
]);

/// AF_XDP passes queueing disciplines by.
mod shaped {
    use super::*;

    on_each_driver!(uring portable: "needs root and iproute2" [
        what_a_queueing_discipline_refuses_is_not_counted_as_sent,
    ]);
}

mod in_guest {
    use super::*;

    on_each_driver!(uring portable xdp: "needs a guest, whose kernel has VLANs and bonds" [
        tagged_and_bonded_interfaces_carry_audio,
    ]);
}
