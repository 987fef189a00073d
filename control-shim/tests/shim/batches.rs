//! Random batches: a refused one leaves no trace, and the number of workers makes no difference.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use crate::node::TestNode;

#[derive(Clone, Debug)]
enum Step {
    Wait(u64),
    Talk(usize),
    Batch(Vec<Value>),
}

fn source(group: usize) -> String {
    format!("10.1.0.{}:5000", group + 1)
}

fn put_ue(ue: usize, max_streams: u8) -> Value {
    json!({"op": "put_ue", "ue": format!("u{ue}"), "media": format!("10.0.0.{}:4000", ue + 1), "max_streams": max_streams})
}

fn put_group(group: usize, port: Option<u16>) -> Value {
    json!({
        "op": "put_group", "group": format!("g{group}"), "source": source(group), "port": port,
        "burst_gap_ms": 100, "conversation_ms": 200, "hang_ms": 500,
    })
}

fn command() -> impl Strategy<Value = Value> {
    (0..5usize, 0..4usize).prop_flat_map(|(member, index)| {
        let (ue, group) = (format!("u{member}"), format!("g{index}"));
        let kind = select(vec!["normal", "broadcast", "emergency", "system"]);
        let affiliate = json!({"op": "affiliate", "ue": ue, "group": group});
        let then = |command: Value| Just(json!([affiliate, command]));
        let call = group.clone();
        prop_oneof![
            3 => (1..3u8).prop_map(move |streams| json!([put_ue(member, streams)])),
            // Groups with the same port share a worker, so this also moves groups between workers.
            4 => select(vec![None, Some(40_000), Some(40_002)]).prop_map(move |port| json!([put_group(index, port)])),
            6 => Just(json!([affiliate])),
            6 => Just(json!([{"op": "deaffiliate", "ue": ue, "group": group}])),
            2 => then(json!({"op": "set_lock", "ue": ue, "call": group})),
            2 => then(json!({"op": "set_primary", "ue": ue, "call": group})),
            1 => Just(json!([{"op": "set_hold", "ue": ue, "call": group, "hold": true}])),
            3 => kind.prop_map(move |kind| json!([{"op": "set_kind", "call": call, "kind": kind}])),
            2 => Just(json!([{"op": "end_call", "call": group}])),
            1 => Just(json!([{"op": "remove_ue", "ue": ue}])),
            1 => Just(json!([{"op": "remove_group", "group": group}])),
        ]
    })
}

fn step() -> impl Strategy<Value = Step> {
    let flatten = |groups: Vec<Value>| {
        groups.iter().flat_map(|commands| commands.as_array().unwrap().clone()).collect()
    };
    prop_oneof![
        1 => (0..400u64).prop_map(Step::Wait),
        8 => (0..4usize).prop_map(Step::Talk),
        5 => prop::collection::vec(command(), 1..5).prop_map(move |groups| Step::Batch(flatten(groups))),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 150,
        rng_seed: RngSeed::Fixed(22_179),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The node with three workers is also offered each batch with a bad command at its end.
    #[test]
    fn three_workers_with_refused_batches_act_like_one_without(steps in prop::collection::vec(step(), 1..200)) {
        let (mut one, mut three) = (TestNode::new(1), TestNode::new(3));
        let everything = (0..5).map(|ue| put_ue(ue, 1)).chain((0..4).map(|group| put_group(group, None)));
        for step in [Step::Batch(everything.collect())].into_iter().chain(steps) {
            match step {
                Step::Wait(millis) => [&mut one, &mut three].into_iter().for_each(|node| node.wait(millis)),
                Step::Talk(group) => prop_assert_eq!(one.talk(&source(group)), three.talk(&source(group))),
                Step::Batch(batch) => {
                    let with_bad_command = [&batch[..], &[json!({"op": "end_call", "call": "unknown"})]].concat();
                    prop_assert!(three.try_run(with_bad_command.into()).is_err());
                    let result = three.try_run(batch.clone().into());
                    if result.is_ok() {
                        one.run(batch.into());
                    }
                }
            }
        }
    }
}
