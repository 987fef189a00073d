//! Checks that dividing a batch into steps changes nothing that a UE can notice.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value, json};
use talkburst_dataplane::wire::{Endpoint, RtpHeader};

use super::Simulation;
use crate::core::api::EventKind;
use crate::core::api::command::Command;
use crate::core::settings::Defaults;

/// There are few sources, so that groups, legs and relays often take over each other's.
const SOURCES: usize = 8;

fn source(index: usize) -> String {
    format!("10.1.0.{}:5000", index + 1)
}

fn random_command(random: &mut Rng) -> Value {
    let (ue, group) = (format!("u{}", random.u8(..6)), format!("g{}", random.u8(..4)));
    let (source, media) =
        (source(random.usize(..SOURCES)), format!("10.0.0.{}:4000", random.u8(1..9)));
    match random.u8(..24) {
        0..3 => json!({"op": "put_ue", "ue": ue, "media": media}),
        3..6 => json!({"op": "put_group", "group": group, "source": source, "port": 40_000}),
        6 => {
            json!({"op": "put_group", "group": group, "source": source, "priority": random.u8(..3)})
        }
        7..12 => json!({"op": "affiliate", "ue": ue, "group": group}),
        12 => json!({"op": "affiliate", "ue": ue, "group": group, "source": source}),
        13..15 => json!({"op": "deaffiliate", "ue": ue, "group": group}),
        15 => json!({"op": "set_primary", "ue": ue, "call": group}),
        16 => json!({"op": "set_lock", "ue": ue, "call": random.bool().then_some(group)}),
        17 => json!({"op": "set_hold", "ue": ue, "call": group, "hold": random.bool()}),
        18 => json!({"op": "set_kind", "call": group, "kind": "emergency"}),
        19 => json!({"op": "end_call", "call": group}),
        20 => json!({"op": "remove_ue", "ue": ue}),
        21 => json!({"op": "remove_group", "group": group}),
        22 => {
            json!({"op": "put_relay", "relay": ue, "a": {"media": source}, "b": {"media": media}})
        }
        _ => json!({"op": "remove_relay", "relay": ue}),
    }
}

/// The packets that have left, and each UE's switches in order.
fn observe(node: &mut Simulation) -> impl PartialEq + std::fmt::Debug + use<> {
    let mut packets = Vec::from_iter(node.emitted().map(|own| (own.to.to_string(), own.bytes)));
    packets.sort();
    let mut switches = BTreeMap::<_, Vec<_>>::new();
    for event in node.notices() {
        if let EventKind::Switch { ue, from, to, .. } = event.happening {
            switches.entry(ue).or_default().push((from, to));
        }
    }
    (packets, switches)
}

#[test]
fn a_batch_in_the_smallest_steps_acts_like_one_in_a_single_step() {
    for seed in 0..100 {
        let mut random = Rng::with_seed(seed);
        let [mut trial, mut whole, mut divided] = [usize::MAX, usize::MAX, 1].map(|step_size| {
            let mut node = Simulation::new(1 + seed as usize % 2, Defaults::default());
            node.controller.step_size = step_size;
            node
        });
        for round in 0..30 {
            // A node that takes one command at a time finds those that are valid.
            let batch = (0..random.usize(1..16)).map(|_| random_command(&mut random).to_string());
            let batch = batch.map(|command| Command::parse(&command).unwrap());
            let batch = Vec::from_iter(
                batch.filter(|own| trial.execute(std::slice::from_ref(own)).is_ok()),
            );
            let [in_one, in_steps] = [&mut whole, &mut divided].map(|node| {
                let outcome = node.execute(&batch).is_ok();
                for index in 0..SOURCES {
                    node.advance(node.now() + Duration::from_millis(2));
                    let header = RtpHeader::new(96, round, u32::from(round) * 320, index as u32);
                    let from = Endpoint::from(source(index).parse::<SocketAddr>().unwrap());
                    node.receive(from, &[&header.to_bytes()[..], b"speech"].concat());
                }
                (outcome, observe(node))
            });
            assert_eq!(in_one, in_steps, "seed {seed}, round {round}: {batch:?}");
        }
    }
}
