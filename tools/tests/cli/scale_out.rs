//! Three nodes with a real Redis. "n1" has the group `g`.

use std::net::SocketAddr;

use serde_json::{Value, json};
use talkburst_dataplane::wire::RtpHeader;
use talkburst_dataplane::wire::floor::Message;
use talkburst_dataplane::wire::floor::MessageType::{self, *};

use crate::captures::TestFolder;
use crate::cluster::{ask_redis, is_active, redis};
use crate::rig::*;
use crate::upgrades::{RELEASE, REQUEST, replace};

pub struct Cluster {
    pub nodes: Vec<Node>,
    /// One on each node.
    ues: [Ue; 3],
    pub server: Option<Peer>,
    pub folder: TestFolder,
}

/// A UE with one socket for its media and its floor control.
struct Ue {
    handset: Handset,
    node: SocketAddr,
    next: u16,
}

pub fn flags(index: usize) -> String {
    let (number, io) = (index + 1, ["auto", "portable", "auto"][index]);
    format!(
        "--cluster redis://127.0.0.1 --node n{number} --media-ip 127.0.0.{number} --workers 2 --io {io}"
    )
}

impl Cluster {
    pub fn start() -> Self {
        Self::of([BINARY; 3])
    }

    pub fn of(binaries: [&str; 3]) -> Self {
        isolate();
        let folder = TestFolder::new();
        let server = Some(redis(&folder, 6379, ""));
        let start = |index| Node::spawn(&mut serve_by(binaries[index], &flags(index)));
        let nodes = Vec::from_iter((0..3).map(start));
        wait_until("all have taken charge", || nodes.iter().all(is_active));
        let floor =
            json!({"silence_ms": 6000, "max_talk_ms": 600_000, "idle_sends": 1, "grant_sends": 1});
        nodes[0].run(
            json!([{"op": "put_group", "group": "g", "floor_control": "local", "floor": floor}]),
        );
        let ues = [0, 1, 2].map(|index| Ue::join(&nodes[index], ["ann", "bob", "cy"][index]));
        wait_until("the host has both trunks", || nodes[0].metric("trunks") == 2);
        Self { nodes, ues, server, folder }
    }

    /// One UE takes the floor, is heard by the others, and gives it up.
    #[track_caller]
    pub fn turn(&mut self, talker: usize) {
        self.ues[talker].floor(REQUEST);
        self.ues[talker].wait_for(Granted);
        self.hear(talker);
        self.ues[talker].floor(RELEASE);
        self.ues.iter().for_each(|ue| ue.wait_for(Idle));
    }

    #[track_caller]
    fn hear(&mut self, talker: usize) {
        let said = self.ues[talker].talk();
        for listener in (0..3).filter(|&listener| listener != talker) {
            assert_eq!(self.ues[listener].voice(), said);
        }
    }

    pub fn ctl(&self, node: usize, args: &str) -> std::process::Command {
        talkburst(
            ["ctl", "--control", &self.nodes[node].address].into_iter().chain(args.split(' ')),
        )
    }

    pub fn wait_until_up(&self) {
        let is_up = |node: &Node| node.text("/v1/cluster").1.matches(r#""up":true"#).count() == 3;
        wait_until("all are up", || self.nodes.iter().all(is_up));
    }
}

impl Ue {
    fn join(node: &Node, name: &str) -> Self {
        let handset = Handset::new("127.0.0.9");
        let own = handset.0.local_addr().unwrap();
        let results = node.run(json!([
            {"op": "put_ue", "ue": name, "media": own, "floor": own},
            {"op": "affiliate", "ue": name, "group": "g"},
        ]));
        Self { handset, node: media(&results[0]), next: 0 }
    }

    fn floor(&self, message: &[u8]) {
        self.handset.0.send_to(message, (self.node.ip(), self.node.port() + 1)).unwrap();
    }

    fn talk(&mut self) -> Vec<u8> {
        self.next += 1;
        let ssrc = self.handset.0.local_addr().unwrap().port().into();
        let header = RtpHeader::new(96, self.next, u32::from(self.next) * 320, ssrc);
        let packet = [&header.to_bytes()[..], b"voice"].concat();
        self.handset.0.send_to(&packet, self.node).unwrap();
        packet
    }

    /// The next floor message of one of these types. No voice may come before it.
    #[track_caller]
    fn next_of(&self, kinds: &[MessageType]) -> MessageType {
        let next = || Message::first(&self.handset.packet().0).expect("it is no voice").kind();
        std::iter::repeat_with(next).find(|kind| kinds.contains(kind)).unwrap()
    }

    #[track_caller]
    fn wait_for(&self, kind: MessageType) {
        self.next_of(&[kind]);
    }

    fn voice(&self) -> Vec<u8> {
        std::iter::repeat_with(|| self.handset.packet().0)
            .find(|own| Message::first(own).is_none())
            .unwrap()
    }
}

#[test]
#[ignore = "needs root and Redis"]
fn three_nodes_carry_one_group_with_one_talker_at_a_time() {
    let mut cluster = Cluster::start();
    for round in 0..30 {
        (0..3).for_each(|index| cluster.ues[(round + index) % 3].floor(REQUEST));
        let answers = cluster.ues.each_ref().map(|ue| ue.next_of(&[Granted, Deny]));
        assert_eq!(answers.iter().filter(|&&answer| answer == Deny).count(), 2);
        let talker = answers.iter().position(|&answer| answer == Granted).unwrap();
        for _ in 0..5 {
            (1..3).for_each(|other| drop(cluster.ues[(talker + other) % 3].talk()));
            cluster.hear(talker);
        }
        // Or the last of the others' packets could meet their next grant.
        let refused =
            || cluster.nodes.iter().map(|node| node.metric("drops_total{reason=\"no_floor\"}"));
        wait_until("the others' packets are dropped", || {
            refused().sum::<u64>() == 10 * (round as u64 + 1)
        });
        cluster.ues[talker].floor(RELEASE);
        cluster.ues.iter().for_each(|ue| ue.wait_for(Idle));
        // Until its tail is over, the talker's packets still count.
        std::thread::sleep(std::time::Duration::from_millis(210));
    }
}

#[test]
#[ignore = "needs root and Redis"]
fn the_traffic_between_nodes_does_not_grow_with_the_listeners() {
    const PACKETS: u64 = 200;
    let mut cluster = Cluster::start();
    cluster.ues[0].floor(REQUEST);
    cluster.ues[0].wait_for(Granted);
    for more in [0, 100] {
        let crowd = Vec::from_iter(
            (0..more).map(|index| Ue::join(&cluster.nodes[1], &format!("x{index}"))),
        );
        let began = std::time::Instant::now();
        let before = cluster.nodes[1].metric("packets_received_total");
        for _ in 0..PACKETS {
            let said = cluster.ues[0].talk();
            assert!(crowd.iter().chain(&cluster.ues[1..]).all(|ue| ue.voice() == said));
        }
        // All that the guest reads is from the host, which also says each second how the call stands.
        let frames = cluster.nodes[1].metric("packets_received_total") - before;
        assert!((PACKETS..=PACKETS + began.elapsed().as_secs() + 5).contains(&frames), "{frames}");
    }
}

#[test]
#[ignore = "needs root and Redis"]
fn any_node_takes_any_command_and_shows_the_cluster() {
    let mut cluster = Cluster::start();
    let [first, second, third] = &cluster.nodes[..] else { unreachable!() };
    third.run(json!([{"op": "set_kind", "call": "g", "kind": "emergency"}]));
    first.run(json!([{"op": "set_lock", "ue": "bob", "call": "g"}]));
    first.run(json!([{"op": "set_primary", "ue": "bob", "call": null}]));
    first.run(json!([{"op": "select_group", "ue": "bob", "group": null}]));
    first.run(json!([{"op": "set_floor_key", "ue": "bob", "key": null}]));
    let bob = third.get("/v1/ues/bob");
    assert_eq!([&bob["home"], &bob["lock"]], ["n2", "g"]);
    wait_until("it is an emergency on all", || second.text("/v1/calls/g").1.contains("emergency"));
    assert!(stdout(&mut cluster.ctl(0, "explain cy")).contains("emergency"));
    assert_eq!(first.text("/v1/ues/nobody").0, 404);

    let refusal = |node: &Node, batch: Value| node.post(&batch.to_string()).1["error"].take();
    let hold = |ue, call| json!({"op": "set_hold", "ue": ue, "call": call, "hold": true});
    assert_eq!(refusal(first, json!([hold("bob", "g"), hold("bob", "h")]))["index"], 1);
    let mixed = refusal(first, json!([hold("bob", "g"), hold("cy", "g")]));
    assert_eq!([&mixed["code"], &mixed["node"]], ["wrong_node", "n3"]);
    assert_eq!(second.get("/v1/ues/bob")["holds"], json!([]));

    // Of those that are given one new id at once, only one may keep it.
    for round in 0..40 {
        let put = json!([{"op": "put_user", "user": format!("u{round}")}]).to_string();
        std::thread::scope(|scope| {
            cluster.nodes.iter().for_each(|node| drop(scope.spawn(|| node.post(&put))))
        });
        wait_until("it is put", || first.post(&put).0 == 200);
    }
    let users =
        cluster.nodes.iter().map(|node| node.get("/v1/users")["items"].as_array().unwrap().len());
    assert_eq!(users.sum::<usize>(), 40);

    let line = |text: String, node| {
        text.lines()
            .find(|line| line.contains(&format!("{node}  ")))
            .map(|line| Vec::from_iter(line.trim_matches('│').split_whitespace().take(7)).join(" "))
    };
    wait_until("the host has described itself", || {
        line(stdout(&mut cluster.ctl(2, "cluster")), "n1").unwrap() == "n1 yes 0 no 1 1 2"
    });
    let top =
        stdout(&mut talkburst(["top", "--once", "--interval", "100", "--control", &third.address]));
    assert!(top.contains("Cluster of 3, 0 down, seen from n3"), "{top}");
    assert_eq!(line(top, "n1").unwrap(), "n1 yes 0 no 1 1 2");

    assert!(failure(&mut cluster.ctl(0, "cluster --forget n3"), 1).contains("is running"));
    let mut lost = cluster.nodes.pop().unwrap();
    lost.expect_log("this process is active now");
    lost.signal(rustix::process::Signal::STOP);
    wait_until("it is down", || cluster.nodes[0].get("/v1/cluster")["nodes"][2]["up"] == false);
    let error = failure(&mut cluster.ctl(0, "remove_ue ue=cy"), 1);
    assert!(error.contains("node \"n3\" does not answer; nothing was changed"), "{error}");
    assert!(!stdout(&mut cluster.ctl(0, "cluster --forget n3")).contains("n3"));
    wait_until("its trunk is gone", || cluster.nodes[0].metric("trunks") == 1);
    cluster.ues[2] = Ue::join(&cluster.nodes[1], "cy");
    cluster.turn(2);
    lost.signal(rustix::process::Signal::CONT);
    wait_until("it has started again", || {
        lost.logged().contains("this process is active now") && lost.logged().contains("ready on")
    });
    lost.api.address =
        lost.logged().split("http://").nth(1).unwrap().split(' ').next().unwrap().to_owned();
    assert_eq!((lost.metric("ues"), &lost.get("/v1/ues/cy")["home"]), (0, &json!("n2")));
}

#[test]
#[ignore = "needs root and Redis"]
fn trunks_outlast_upgrades_failovers_and_the_loss_of_redis() {
    let mut cluster = Cluster::start();
    cluster.ues[1].floor(REQUEST);
    cluster.ues[1].wait_for(Granted);
    for index in 0..3 {
        replace(&mut cluster.nodes[index], &flags(index));
        cluster.hear(1);
    }
    cluster.ues[1].floor(RELEASE);
    cluster.ues.iter().for_each(|ue| ue.wait_for(Idle));

    for index in [0, 1] {
        let standby = Node::start(&flags(index));
        wait_until("it is counted", || standby.get("/v1/cluster")["nodes"][index]["standbys"] == 1);
        std::mem::replace(&mut cluster.nodes[index], standby).crash();
        let node = &cluster.nodes[index];
        wait_until("it has the ports", || {
            is_active(node) && node.metric("port_pairs_unbound") == 0
        });
        wait_until("it has met the others", || node.metric("trunk_frames_received") > 0);
        cluster.turn(1 + index);
    }

    cluster.server = None;
    wait_until("it says so", || cluster.nodes[1].text("/v1/cluster").0 == 503);
    cluster.turn(1);

    // While the host cannot fill the new Redis, its guests must not take the group for deleted.
    cluster.nodes[0].signal(rustix::process::Signal::STOP);
    cluster.server = Some(redis(&cluster.folder, 6379, ""));
    let has_looked = |node| ask_redis(&format!("HGET talkburst:nodes {node}")).contains("trunks");
    wait_until("the guests have checked their groups", || ["n2", "n3"].into_iter().all(has_looked));
    cluster.nodes[0].signal(rustix::process::Signal::CONT);
    cluster.wait_until_up();
    cluster.turn(2);
    cluster.nodes[0].run(json!([{"op": "remove_ue", "ue": "cy"}]));
    wait_until("its trunk is gone", || cluster.nodes[0].metric("trunks") == 1);
    cluster.nodes[2].run(json!([{"op": "remove_group", "group": "g"}]));
    wait_until("the guest has followed", || {
        cluster.nodes[1].get("/v1/ues/bob")["groups"] == json!([])
    });
}

#[test]
#[ignore = "needs root and Redis"]
fn a_node_that_was_draining_takes_new_ues_after_a_crash() {
    isolate();
    let folder = TestFolder::new();
    let _server = redis(&folder, 6379, "");
    let put = |ue| json!([{"op": "put_ue", "ue": ue, "media": "127.0.0.9:9"}]);
    for args in [flags(0), format!("--workers 1 --state {}", folder.path("state").display())] {
        let node = Node::start(&args);
        wait_until("it has taken charge", || is_active(&node));
        node.run(put("ann"));
        stdout(&mut talkburst(["ctl", "--control", &node.address, "drain"]));
        assert_eq!(node.post(&put("bob").to_string()).1["error"]["code"], "draining");
        // This change is stored while the node is draining.
        node.run(json!([{"op": "put_group", "group": "g"}]));
        node.crash();

        let node = Node::start(&args);
        wait_until("it is ready", || node.is_ready());
        assert_eq!([node.metric("ues"), node.metric("groups"), node.metric("draining")], [1, 1, 0]);
        node.run(put("bob"));
    }
}
