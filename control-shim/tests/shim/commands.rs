//! What single commands do, and how they are refused.

use serde_json::{Value, json};
use talkburst_control::Code::{self, *};
use talkburst_control::command::{Command, MAX_BATCH};

use crate::node::TestNode;

const A: &str = "10.1.0.1:5000";
const B: &str = "10.1.0.2:5000";
const UE: &str = "10.0.0.1:4000";
const NOBODY: [&str; 0] = [];

fn setup() -> Value {
    json!([
        {"op": "put_group", "group": "a", "source": A},
        {"op": "put_group", "group": "b", "source": B},
        {"op": "put_group", "group": "secret", "srtp": true, "payload_type": 96},
        {"op": "put_ue", "ue": "u", "media": UE},
        {"op": "put_ue", "ue": "rewritten", "media": "10.0.0.2:4000", "header": "rewrite"},
        {"op": "affiliate", "ue": "u", "group": "a"},
        {"op": "affiliate", "ue": "u", "group": "b"},
    ])
}

#[test]
fn a_refusal_names_the_command_the_field_and_the_cause() {
    let cases: &[(Value, Code, &str)] = &[
        (json!(7), InvalidCommand, "expected a command: a JSON object"),
        (json!({"ue": "u"}), InvalidCommand, "`op`: missing; expected one of put_ue, put_group"),
        (json!({"op": "put_eu"}), InvalidCommand, "`op`: unknown op \"put_eu\""),
        (json!({"op": "put_ue", "ue": "v"}), InvalidCommand, "missing field `media`"),
        (
            json!({"op": "remove_ue", "ue": "u", "force": true}),
            InvalidCommand,
            "unknown field `force`",
        ),
        (
            json!({"op": "remove_ue", "ue": "u", "at_ms": 5}),
            InvalidCommand,
            "unknown field `at_ms`",
        ),
        (json!({"op": "remove_ue", "ue": ""}), InvalidCommand, "`ue`: an id cannot be empty"),
        (
            json!({"op": "remove_ue", "ue": "x".repeat(513)}),
            InvalidCommand,
            "`ue`: an id has at most 512 bytes",
        ),
        (
            json!({"op": "remove_ue", "ue": 7}),
            InvalidCommand,
            "`ue`: invalid type: integer `7`, expected a string",
        ),
        (
            json!({"op": "put_ue", "ue": "v", "media": "10.0.0.1"}),
            InvalidCommand,
            "`media`: \"10.0.0.1\" is not an address",
        ),
        (json!({"op": "put_ue", "ue": "v", "media": "10.0.0.1:0"}), InvalidCommand, "has port 0"),
        (json!({"op": "put_ue", "ue": "v", "media": "[::]:4"}), InvalidCommand, "names no host"),
        (
            json!({"op": "put_ue", "ue": "v", "media": UE, "max_streams": 0}),
            InvalidCommand,
            "`max_streams`: invalid value: integer `0`, expected a whole number from 1 to 128",
        ),
        (
            json!({"op": "put_ue", "ue": "v", "media": UE, "header": "copy"}),
            InvalidCommand,
            "`header`: unknown variant `copy`",
        ),
        (json!({"op": "put_ue", "ue": "v", "media": UE, "floor": "[::1]:4"}), Conflict, "`floor`"),
        (json!({"op": "put_group", "group": "g", "priority": 256}), InvalidCommand, "`priority`"),
        (json!({"op": "put_group", "group": "g", "hang_ms": -1}), InvalidCommand, "`hang_ms`"),
        (json!({"op": "put_group", "group": "g", "clock_rate": 0}), InvalidCommand, "`clock_rate`"),
        (json!({"op": "set_lock", "ue": "u"}), InvalidCommand, "missing field `call`"),
        (json!({"op": "set_lock", "ue": "v", "call": "a"}), NotFound, "`ue`: there is no UE \"v\""),
        (
            json!({"op": "set_kind", "call": "c", "kind": "system"}),
            NotFound,
            "`call`: there is no group \"c\"",
        ),
        (json!({"op": "set_primary", "ue": "u", "call": "secret"}), NotAffiliated, "`call`"),
        (json!({"op": "affiliate", "ue": "rewritten", "group": "secret"}), BreaksSrtp, "`header`"),
        (
            json!({"op": "affiliate", "ue": "u", "group": "secret", "payload_type": 97}),
            BreaksSrtp,
            "`payload_type`",
        ),
        (
            json!({"op": "affiliate", "ue": "u", "group": "a", "payload_type": 97}),
            Conflict,
            "`payload_type`",
        ),
        (
            json!({"op": "affiliate", "ue": "u", "group": "a", "bearer": "[::1]:4"}),
            Conflict,
            "`bearer`",
        ),
    ];
    let mut node = TestNode::new(2);
    node.run(setup());
    for (command, code, text) in cases {
        let refusal =
            node.try_run(json!([{"op": "remove_group", "group": "b"}, command])).unwrap_err();
        assert_eq!((refusal.code, refusal.index), (*code, Some(1)), "{command}");
        assert!(refusal.message.contains(text), "{command}: {refusal}");
        assert_eq!(node.talk(B), [UE]);
    }
}

#[test]
fn a_field_given_twice_is_refused() {
    for json in [
        r#"{"op":"end_call","call":"a","call":"b"}"#,
        r#"{"op":"end_call","op":"end_call","call":"a"}"#,
    ] {
        assert_eq!(Command::parse(json).unwrap_err().code, InvalidCommand);
    }
}

#[test]
fn a_body_that_is_no_batch_is_refused() {
    let too_many = format!("[{}1]", "1,".repeat(MAX_BATCH));
    for (body, code) in [
        ("", InvalidRequest),
        ("{}", InvalidRequest),
        ("[{]", InvalidRequest),
        (&too_many, TooLarge),
    ] {
        let refusal = Command::parse_batch(body.as_bytes()).unwrap_err();
        assert_eq!((refusal.code, refusal.index), (code, None));
    }
}

#[test]
fn srtp_cannot_be_broken_by_a_later_change() {
    let mut node = TestNode::new(1);
    node.run(setup());
    node.run(json!([
        {"op": "affiliate", "ue": "u", "group": "secret", "payload_type": 96},
        {"op": "affiliate", "ue": "rewritten", "group": "a"},
    ]));
    for command in [
        json!({"op": "put_ue", "ue": "u", "media": UE, "header": "rewrite"}),
        json!({"op": "put_group", "group": "secret", "srtp": true, "payload_type": 97}),
        json!({"op": "put_group", "group": "a", "srtp": true}),
    ] {
        assert_eq!(node.try_run(json!([command])).unwrap_err().code, BreaksSrtp);
    }
}

#[test]
fn repeating_commands_keeps_ports_choices_and_the_running_call() {
    let mut node = TestNode::new(2);
    let first = node.run(setup());
    node.run(json!([{"op": "set_lock", "ue": "u", "call": "b"}]));
    assert_eq!(node.talk(B), [UE]);
    node.notices();
    assert_eq!(node.run(setup()), first);
    assert_eq!(node.notices(), [Value::Null; 0]);
    node.wait(5000);
    assert_eq!(node.talk(A), NOBODY);

    for _ in 0..2 {
        node.run(json!([{"op": "end_call", "call": "b"}, {"op": "deaffiliate", "ue": "u", "group": "b"}]));
    }
    assert_eq!(node.talk(A), [UE]);
    for _ in 0..2 {
        node.run(json!([{"op": "remove_ue", "ue": "u"}, {"op": "remove_group", "group": "a"}]));
    }
}

#[test]
fn a_fixed_primary_or_lock_follows_the_affiliation_and_cannot_be_changed() {
    for (field, op) in [("fixed_primary", "set_primary"), ("fixed_lock", "set_lock")] {
        let mut node = TestNode::new(1);
        node.run(setup());
        node.run(json!([{"op": "put_ue", "ue": "u", "media": UE, field: "b"}, {"op": op, "ue": "u", "call": "b"}]));
        for call in [json!("a"), Value::Null] {
            assert_eq!(
                node.try_run(json!([{"op": op, "ue": "u", "call": call}])).unwrap_err().code,
                PolicyForbids
            );
        }
        for between in [
            json!([{"op": "end_call", "call": "b"}]),
            json!([{"op": "deaffiliate", "ue": "u", "group": "b"}, {"op": "affiliate", "ue": "u", "group": "b"}]),
            json!([]),
        ] {
            node.wait(60_000);
            assert_eq!([node.talk(A), node.talk(B), node.talk(A)], [vec![UE], vec![UE], vec![]]);
            node.run(between);
        }
    }
}

#[test]
fn a_worker_that_gains_its_first_member_learns_of_the_emergency() {
    let mut node = TestNode::new(2);
    node.run(json!([
        {"op": "put_group", "group": "a", "source": A},
        {"op": "put_group", "group": "b", "source": B},
        {"op": "put_ue", "ue": "on-worker-0", "media": "10.0.0.9:4000"},
        {"op": "put_ue", "ue": "u", "media": UE},
        {"op": "affiliate", "ue": "u", "group": "b"},
        {"op": "set_lock", "ue": "u", "call": "b"},
        {"op": "set_kind", "call": "a", "kind": "emergency"},
    ]));
    assert_eq!([node.talk(A), node.talk(B)], [vec![], vec![UE]]);
    node.run(json!([{"op": "affiliate", "ue": "u", "group": "a"}]));
    assert_eq!([node.talk(B), node.talk(A)], [vec![], vec![UE]]);
}

#[test]
fn a_call_with_legs_on_several_workers_starts_and_ends_once() {
    let mut node = TestNode::new(2);
    node.run(setup());
    node.run(
        json!([{"op": "affiliate", "ue": "rewritten", "group": "a", "source": "10.1.0.1:5002"}]),
    );
    assert_eq!([node.talk(A), node.talk("10.1.0.1:5002")], [[UE], ["10.0.0.2:4000"]]);
    node.run(json!([{"op": "set_kind", "call": "a", "kind": "system", "initiator": "chief"}]));
    node.wait(40_000);
    let of_calls: Vec<_> =
        node.notices().into_iter().filter(|notice| notice["event"] != "switch").collect();
    let expected = [
        json!({"event": "call_started", "at_ms": 20, "call": "a", "kind": "normal", "initiator": null}),
        json!({"event": "call_active", "at_ms": 20, "call": "a"}),
        json!({"event": "kind_changed", "at_ms": 40, "call": "a", "kind": "system", "initiator": "chief"}),
        json!({"event": "call_inactive", "at_ms": 2040, "call": "a"}),
        json!({"event": "call_ended", "at_ms": 30_040, "call": "a", "cause": "hang_timer"}),
    ];
    assert_eq!(of_calls, expected);
}
