//! The released binary itself, running before and beside a node of today.

use std::net::SocketAddr;
use std::time::Duration;

use talkburst_dataplane::wire::RtpHeader;
use talkburst_dataplane::wire::floor::{Message, MessageType};

use super::*;
use crate::cluster::{Pair, is_active, redis, upgrade_by_signal};
use crate::scale_out::{Cluster, flags};
use crate::upgrades::{RELEASE, REQUEST, replace, talk_through};

/// A hosted call in mid-burst: one UE talks, and the other hears a rewritten stream and is queued.
pub struct FloorCall {
    /// The media and floor sockets of the talker, and then those of the listener.
    sockets: [Handset; 4],
    /// The node's address for each of the two.
    ports: [SocketAddr; 2],
    /// The SSRC and sequence number that the listener got last.
    heard: (u32, u16),
}

impl FloorCall {
    pub fn begin(node: &Node, ip: &str) -> Self {
        let floor = json!({"silence_ms": 6000, "grant_sends": 1});
        node.run(
            json!([{"op": "put_group", "group": "talk", "floor_control": "local", "floor": floor}]),
        );
        let ports = [("talker", 4000), ("listener", 4002)].map(|(ue, port)| {
            let [own, floor] = [port, port + 1].map(|port| format!("{ip}:{port}"));
            let results = node.run(json!([
                {"op": "put_ue", "ue": ue, "media": own, "floor": floor, "header": "rewrite"},
                {"op": "affiliate", "ue": ue, "group": "talk", "queueing": true},
            ]));
            media(&results[0])
        });
        let mut call = Self::at(ip, &json!([ports, [0, 0]]));
        call.send_floor(0, REQUEST);
        call.wait_for(0, MessageType::Granted);
        call.send_floor(1, REQUEST);
        call.wait_for(1, MessageType::QueuePositionInfo);
        call.heard = call.talk(1);
        call
    }

    /// The UEs of a call that has been [described](Self::describe).
    pub fn at(ip: &str, description: &Value) -> Self {
        let (ports, heard) = serde_json::from_value(description.clone()).unwrap();
        Self {
            sockets: [4000, 4001, 4002, 4003].map(|port| Handset::bound((ip, port))),
            ports,
            heard,
        }
    }

    pub fn describe(&self) -> Value {
        json!([self.ports, self.heard])
    }

    pub fn check_it_goes_on(&mut self, node: &Node) {
        assert_eq!(self.talk(2), (self.heard.0, self.heard.1.wrapping_add(1)));
        let call = node.get("/v1/calls/talk");
        assert_eq!(json!([call["talker"], call["queue"]]), json!(["talker", ["listener"]]));
        self.send_floor(0, RELEASE);
        self.wait_for(1, MessageType::Granted);
    }

    fn talk(&self, sequence: u16) -> (u32, u16) {
        let header = RtpHeader::new(96, sequence, u32::from(sequence) * 320, 7);
        let packet = [&header.to_bytes()[..], b"voice"].concat();
        self.sockets[0].0.send_to(&packet, self.ports[0]).unwrap();
        let heard = self.sockets[2].expect(&packet);
        (heard.ssrc(), heard.sequence())
    }

    fn send_floor(&self, ue: usize, message: &[u8]) {
        let to = (self.ports[ue].ip(), self.ports[ue].port() + 1);
        self.sockets[2 * ue + 1].0.send_to(message, to).unwrap();
    }

    fn wait_for(&self, ue: usize, kind: MessageType) {
        while Message::first(&self.sockets[2 * ue + 1].packet().0).unwrap().kind() != kind {}
    }
}

#[test]
#[ignore = "needs RELEASED"]
fn the_release_is_upgraded_under_traffic_with_its_store_and_its_floors() {
    let (folder, ip) = (TestFolder::new(), own_ip());
    let state = folder.path("state");
    let args = format!("--workers 2 --ng 127.0.0.1:0 --media-ip {ip} --state {}", state.display());
    let mut node = start_released(&args);
    provision(&node);
    let mut talker = node.group("g", 1, "127.0.0.1");
    let ues = ["passthrough", "rewrite"]
        .map(|header| node.ue(header, "127.0.0.1", json!({"header": header}), &["g"]).0);
    let mut call = FloorCall::begin(&node, &ip);
    let shown = views(&node);
    talk_through(&mut talker, &ues, Duration::from_millis(2), || replace(&mut node, &args));
    call.check_it_goes_on(&node);
    check_whole(&node, &shown);
}

#[test]
#[ignore = "needs root, Redis and RELEASED"]
fn a_group_spans_nodes_of_the_release_and_of_today() {
    let released = released_binary();
    for binaries in [[&released, BINARY, &released], [BINARY, &released, BINARY]] {
        let mut cluster = Cluster::of(binaries);
        (0..3).for_each(|talker| cluster.turn(talker));
        // Each is passed on to a node of the other version.
        cluster.nodes[0].run(json!([{"op": "set_primary", "ue": "bob", "call": "g"}]));
        cluster.nodes[1].run(json!([{"op": "set_kind", "call": "g", "kind": "emergency"}]));
        assert_eq!(cluster.nodes[0].get("/v1/ues/bob")["primary"], "g");
        wait_until("it is an emergency on all", || {
            cluster.nodes.iter().all(|node| node.text("/v1/calls/g").1.contains("emergency"))
        });
        for index in (0..3).filter(|&index| binaries[index] == released) {
            replace(&mut cluster.nodes[index], &flags(index));
            cluster.turn(index);
        }
    }
}

#[test]
#[ignore = "needs root, Redis and RELEASED"]
fn a_standby_of_either_version_goes_on_from_an_active_of_the_other() {
    let released = released_binary();
    for binaries in [[&released, BINARY], [BINARY, &released]] {
        isolate();
        let folder = TestFolder::new();
        let _redis = redis(&folder, 6379, "");
        Pair::of(binaries, "--cluster redis://127.0.0.1 --node one").fail_over();
    }
}

#[test]
#[ignore = "needs root, Redis and RELEASED"]
fn a_standby_of_the_release_is_upgraded_by_the_signal() {
    isolate();
    let folder = TestFolder::new();
    let (_redis, installed) = (redis(&folder, 6379, ""), folder.path("talkburst"));
    let install =
        |binary: &str| stdout(std::process::Command::new("install").arg(binary).arg(&installed));
    install(&released_binary());
    let mut pair = Pair::of(
        [installed.to_str().unwrap(); 2],
        "--cluster redis://127.0.0.1 --node one --ng 127.0.0.1:0",
    );
    install(BINARY);
    let successor = upgrade_by_signal(&mut pair.standby);
    assert_eq!(std::fs::read_link(format!("/proc/{}/exe", successor.0)).unwrap(), installed);
    assert!(is_active(&pair.active));
    pair.fail_over();
}
