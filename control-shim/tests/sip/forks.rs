//! Calls that fork.

use std::collections::HashMap;
use std::net::SocketAddr;

use serde_json::{Value, json};

use crate::proxy::*;
use crate::simulation::pick;

/// A call from Ann, with the node's addresses as the SDP tells them to her and to each fork.
struct Call {
    net: Net,
    flags: Value,
    names_branches: bool,
    /// For each fork, where it sends and where Ann sends to it.
    told: HashMap<&'static str, [Option<SocketAddr>; 2]>,
}

impl Call {
    fn new(config: &str, flags: Value, names_branches: bool) -> Self {
        Self { net: Net::configured(config), flags, names_branches, told: HashMap::new() }
    }

    fn request(&mut self, command: &str, fork: &str, extra: Value) -> Value {
        let sdp = self.net.sdp(if command == "offer" { "ann" } else { fork }, None);
        let branch = self.names_branches.then_some(fork);
        let request = json!({"command": command, "call-id": "c", "from-tag": "ann", "via-branch": branch, "sdp": sdp});
        self.net.ng(merged(request, &extra))
    }

    fn offer(&mut self, fork: &'static str, extra: Value) -> SocketAddr {
        let reply = self.request("offer", fork, merged(self.flags.clone(), &extra));
        *self.told.entry(fork).or_default()[0].insert(node_media(&reply))
    }

    fn answer(&mut self, fork: &'static str) {
        let reply = self.request("answer", fork, json!({"to-tag": fork}));
        self.told.entry(fork).or_default()[1] = Some(node_media(&reply));
    }

    fn fail(&mut self, fork: &str, has_tag: bool) {
        self.request("delete", fork, json!({"to-tag": has_tag.then_some(fork)}));
    }

    /// Whether audio passes from Ann to a fork, and back.
    fn flows(&mut self, fork: &str) -> [bool; 2] {
        let [ann, own] = ["ann", fork].map(|peer| self.net.address(peer, false));
        let [from_fork, from_ann] = self.told[fork].map(Option::unwrap);
        [(ann, from_ann, own), (own, from_fork, ann)].map(|(from, to, receiver)| {
            let voice = self.net.wait(20).voice(&from.to_string());
            self.net.node.receive_at(to.into(), from.into(), &voice);
            self.net.destinations() == [receiver.to_string()]
        })
    }
}

fn as_member() -> Value {
    json!({"mcptt-user": "ann", "mcptt-group": "g"})
}

#[test]
fn each_branch_has_its_own_interface() {
    let mut call = Call::new("core_ip = '10.5.0.1'", json!({}), true);
    let direction = |side| json!({"direction": ["access", side]});
    let hosts = [
        ("x", direction("core")),
        ("y", direction("access")),
        ("z", json!({"address family": "IP6"})),
    ]
    .map(|(fork, flags)| call.offer(fork, flags).ip());
    assert!(
        hosts[0].to_string() == "10.5.0.1" && hosts[1] != hosts[0] && hosts[2].is_ipv6(),
        "{hosts:?}"
    );
    ["y", "x"].into_iter().for_each(|fork| call.answer(fork));
    ["y", "z"].into_iter().for_each(|fork| call.fail(fork, false));
    assert_eq!((call.flows("x"), call.net.node.open_ports()), ([true; 2], 2));
    call.net.ng(json!({"command": "delete", "call-id": "c", "from-tag": "x"}));
    call.net.assert_empty();
}

#[test]
fn the_caller_hears_the_latest_fork_or_the_one_that_it_sends_to() {
    let mut call = Call::new("", json!({}), false);
    ["x", "y"].into_iter().for_each(|fork| _ = call.offer(fork, json!({})));
    let is_heard = |call: &mut Call, fork: &str| {
        let (from, voice) = (call.net.address(fork, false).to_string(), call.net.voice(fork));
        !call.net.inject(&from, call.told[fork][0].unwrap(), &voice).is_empty()
    };
    ["x", "y"].into_iter().for_each(|fork| call.answer(fork));
    assert_eq!(["x", "y"].map(|fork| is_heard(&mut call, fork)), [false, true]);
    // The loser's early answer comes again after the winner's final one.
    call.answer("x");
    assert_eq!(call.flows("y"), [true; 2]);
    call.net.wait(60_000);
    assert_eq!(call.flows("y"), [true; 2]);
    call.net.wait(3_600_000);
    assert!(is_heard(&mut call, "y"));
}

#[test]
fn forks_behind_one_address_share_a_dialog() {
    let mut call = Call::new("", json!({}), false);
    call.offer("x", json!({}));
    call.answer("x");
    call.request("answer", "x", json!({"to-tag": "second"}));
    call.request("delete", "x", json!({"to-tag": "second"}));
    assert_eq!((call.flows("x"), call.net.node.open_ports()), ([true; 2], 2));
    call.request("delete", "x", json!({"delete-delay": 2}));
    call.net.wait(1900);
    assert_eq!(call.flows("x"), [true; 2]);
    call.net.wait(60).assert_empty();
}

#[test]
fn a_branch_that_failed_before_the_next_was_tried_disturbs_nothing() {
    for flags in [json!({}), as_member()] {
        let mut call = Call::new("", flags, true);
        call.offer("x", json!({}));
        call.fail("x", false);
        call.net.assert_empty();
        call.offer("y", json!({}));
        ["y", "x"].into_iter().for_each(|fork| call.answer(fork));
        call.fail("x", false);
        assert_eq!(call.flows("y"), [true; 2]);
    }
}

#[test]
fn whatever_the_order_and_repeats_the_winner_has_the_audio() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let is_member = rng.u8(..3) == 0;
        let mut call = Call::new(
            "core_ip = '10.5.0.1'",
            if is_member { as_member() } else { json!({}) },
            rng.bool(),
        );
        let forks = &["x", "y", "z"][..rng.usize(2..=3)];
        for fork in forks {
            let side = pick(&mut rng, &["access", "core"]);
            let has_sides = call.names_branches && !is_member;
            call.offer(fork, json!({"direction": has_sides.then_some(["access", side])}));
        }
        let winner = pick(&mut rng, forks);
        let has_tags = !call.names_branches || rng.bool();
        let mut steps = vec![(winner, false)];
        for &fork in forks {
            steps.extend((0..rng.u8(..3)).map(|_| (fork, false)));
            // In a UE's call, only its delete tells the node that a fork has lost.
            let deletes = if fork == winner { 0 } else { rng.u8(u8::from(is_member)..3) };
            steps.extend((0..deletes).map(|_| (fork, true)));
        }
        rng.shuffle(&mut steps);
        for &(fork, fails) in &steps {
            if fails {
                call.fail(fork, has_tags)
            } else {
                call.answer(fork)
            }
            call.net.wait(pick(&mut rng, &[0, 20, 3000]));
        }
        let context = format!("seed {seed}: {winner} after {steps:?}");
        for wait in [0, 60_000, 3_600_000] {
            call.net.wait(wait);
            assert_eq!(call.flows(winner), [true; 2], "{context}");
        }
        let tags = pick(&mut rng, &[("ann", None), ("ann", Some(winner)), (winner, Some("ann"))]);
        call.net
            .ng(json!({"command": "delete", "call-id": "c", "from-tag": tags.0, "to-tag": tags.1}));
        assert_eq!(call.net.wait(180_000).node.open_ports(), 0, "{context}, then {tags:?}");
    }
}
