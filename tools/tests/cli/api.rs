//! The HTTP routes.

use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::rig::*;

const V4: &str = "127.0.0.1";

/// Subscribes now, and yields each event as it comes.
pub fn events(node: &Node) -> impl Iterator<Item = Value> + use<> {
    let body = node.agent.get(node.url("/v1/events")).call().unwrap().into_body();
    let lines = BufReader::new(body.into_reader()).lines().map(Result::unwrap);
    lines.filter_map(|line| Some(serde_json::from_str(line.strip_prefix("data: ")?).unwrap()))
}

fn crowd(size: u32) -> impl Iterator<Item = Value> {
    let address = |index: u32| format!("{}:9", std::net::Ipv4Addr::from_bits(0x7f01_0001 + index));
    (0..size).map(move |index| json!({"op": "put_ue", "ue": format!("sip:unit-{index}@fire.example"), "media": address(index)}))
}

#[test]
fn explain_and_events_give_the_rule_behind_each_choice() {
    let node = Node::start("--workers 2");
    let names = ["first", "second", "primary", "held", "idle"];
    let mut talkers: Vec<_> =
        (1..).zip(names).map(|(tag, name)| node.group(name, tag, V4)).collect();
    let (ue, _) = node.ue("sip:a/b c?@x", V4, json!({}), &names);
    let path = "/v1/ues/sip%3Aa%2Fb%20c%3F%40x";
    node.run(json!([
        {"op": "set_primary", "ue": "sip:a/b c?@x", "call": "primary"},
        {"op": "set_hold", "ue": "sip:a/b c?@x", "call": "held", "hold": true},
    ]));
    let switches = events(&node).filter(|event| event["event"] == "switch");
    let rules = || {
        let calls = node.get(&format!("{path}/explain"))["calls"].as_array().unwrap().clone();
        let rule = |call: &Value| {
            format!(
                "{}{}",
                if call["heard"] == true { "+" } else { "" },
                call["rule"].as_str().unwrap()
            )
        };
        calls.iter().map(rule).collect::<Vec<_>>()
    };

    ue.expect(&talkers[0].talk());
    talkers[1].talk();
    wait_until("the second call talks", || {
        rules() == ["+first_heard", "conversation", "silent", "held", "silent"]
    });
    ue.expect(&talkers[2].talk());
    assert_eq!(rules(), ["outranked", "outranked", "+outranked", "held", "silent"]);
    node.run(json!([{"op": "set_lock", "ue": "sip:a/b c?@x", "call": "second"}]));
    assert_eq!(rules(), ["locked_out", "+best_talking", "locked_out", "held", "locked_out"]);

    let view = node.get(path);
    assert_eq!([&view["primary"], &view["lock"]], ["primary", "second"]);
    assert_eq!([&view["hearing"], &view["holds"]], [&json!(["second"]), &json!(["held"])]);
    let history = node.get(&format!("{path}/explain"))["switches"].as_array().unwrap().clone();
    let story = |switches: Vec<Value>| -> Value {
        switches.iter().map(|s| json!([s["from"], s["to"], s["rule"]])).collect()
    };
    let expected = json!([
        [null, "first", "first_heard"],
        ["first", "primary", "outranked"],
        ["primary", "second", "best_talking"]
    ]);
    assert_eq!([story(history), story(switches.take(3).collect())], [expected.clone(), expected]);

    let call = node.get("/v1/calls/second");
    assert_eq!(json!([call["kind"], call["talking"], call["hearers"]]), json!(["normal", true, 1]));
    let page = node.get("/v1/calls?limit=2");
    let rest = node.get(&format!("/v1/calls?limit=2&cursor={}", page["next"]));
    assert_eq!(
        json!([page["items"][1]["call"], rest["items"][0]["call"], rest["next"]]),
        json!(["second", "primary", null])
    );
}

#[test]
fn ten_thousand_commands_apply_whole_or_not_at_all() {
    let node = Node::start("--workers 2");
    let spoiled: Value =
        crowd(9999).chain([json!({"op": "end_call", "call": "unknown"})]).collect();
    let error = json!({"code": "not_found", "message": "`call`: there is no group \"unknown\"", "index": 9999});
    assert_eq!(node.post(&spoiled.to_string()), (404, json!({"error": error})));
    assert_eq!(node.get("/v1/ues"), json!({"items": [], "next": null}));

    assert_eq!(node.run(crowd(10_000).collect()).as_array().unwrap().len(), 10_000);
    let (mut listed, mut cursor) = (std::collections::HashSet::new(), json!(0));
    while !cursor.is_null() {
        let page = node.get(&format!("/v1/ues?limit=999&cursor={cursor}"));
        page["items"]
            .as_array()
            .unwrap()
            .iter()
            .for_each(|ue| assert!(listed.insert(ue["ue"].to_string())));
        cursor = page["next"].clone();
    }
    assert_eq!((listed.len(), node.metric("ues")), (10_000, 10_000));
}

#[test]
fn a_reader_that_stalls_is_told_what_it_missed_and_holds_nothing_up() {
    let node = Node::start("--workers 1");
    let mut talkers = [node.group("a", 1, V4), node.group("b", 2, V4)];
    node.run(crowd(5000).collect());
    for group in ["a", "b"] {
        node.run(
            crowd(5000)
                .map(|ue| json!({"op": "affiliate", "ue": ue["ue"], "group": group}))
                .collect(),
        );
    }
    talkers.iter_mut().for_each(|talker| drop(talker.talk()));
    wait_until("both calls talk", || node.get("/v1/calls")["items"].as_array().unwrap().len() == 2);

    let mut stalled = events(&node);
    for (winner, loser) in [("a", "b"), ("b", "a")].repeat(20) {
        node.run(json!([
            {"op": "set_kind", "call": winner, "kind": "emergency"},
            {"op": "set_kind", "call": loser, "kind": "normal"},
        ]));
    }
    assert!(node.metric("switches_total") >= 39 * 5000);
    assert!(stalled.any(|event| event["event"] == "missed" && event["count"].as_u64() > Some(0)));
}

#[test]
fn every_failure_has_the_same_shape() {
    let node = Node::start("--workers 1");
    node.run(json!([{"op": "put_group", "group": "idle"}]));
    for (path, status) in [
        ("/v1/ues/x", 404),
        ("/v1/ues/x/explain", 404),
        ("/v1/groups/x", 404),
        ("/v1/calls/x", 404),
        ("/v1/calls/idle", 404),
        ("/v1/ues/%ff", 404),
        ("/v2", 404),
        ("/v1/ues?limit=0", 400),
        ("/v1/ues?page=2", 400),
        ("/v1/commands", 405),
    ] {
        let (got, body) = node.text(path);
        let error = &serde_json::from_str::<Value>(&body).unwrap()["error"];
        assert!(
            got == status && error["code"].is_string() && error["message"].is_string(),
            "{path}: {got} {body}"
        );
    }
    let (status, answer) = node.post("{\"op\": \"end_call\"}");
    assert_eq!((status, &answer["error"]["code"]), (400, &json!("invalid_request")));
}

#[test]
fn a_token_guards_all_but_the_health_routes() {
    let node = Node::spawn(serve("--workers 1").env("TALKBURST_TOKEN", "s3cret"));
    assert_eq!([node.text("/healthz").0, node.text("/readyz").0], [200, 200]);
    assert_eq!(node.post("[]").0, 401);
    for path in ["/v1/ues", "/v1/events", "/metrics"] {
        let with = |header| {
            node.agent.get(node.url(path)).header("authorization", header).call().unwrap().status()
        };
        assert_eq!(
            [with("Bearer s3cre"), with("Basic s3cret"), with("Bearer s3cret")],
            [401, 401, 200]
        );
    }
    assert!(!node.log.contains("s3cret"));
}

#[test]
fn the_api_description_is_whole_and_its_routes_exist() {
    let node = Node::start("--workers 1");
    node.run(json!([
        {"op": "put_ue", "ue": "x", "media": "127.0.0.1:9"},
        {"op": "put_group", "group": "x"},
        {"op": "put_user", "user": "x"},
        {"op": "put_pool", "pool": "x", "capacity": 1},
        {"op": "put_relay", "relay": "x", "a": {"media": "127.0.0.1:10"}, "b": {"media": "127.0.0.1:12"}},
        {"op": "set_kind", "call": "x", "kind": "emergency"},
    ]));
    let description = node.get("/openapi.json");
    let paths = description["paths"].as_object().unwrap();
    assert_eq!(paths.len(), 24);
    let ssrc = &description["components"]["schemas"]["Affiliate"]["properties"]["floor_ssrc"];
    assert_eq!(ssrc["format"], "int64", "an SSRC does not fit a signed 32-bit number");
    assert!(node.text("/v1/cluster").1.contains("the node is in no cluster"));
    let plain = paths.iter().filter(|(path, _)| *path != "/v1/cluster");
    for (path, _) in plain.filter(|(_, methods)| methods.get("get").is_some()) {
        assert_eq!(
            node.agent.get(node.url(&path.replace("{id}", "x"))).call().unwrap().status(),
            200,
            "{path}"
        );
    }
    for reference in description.to_string().split("\"$ref\":\"#").skip(1) {
        let pointer = reference.split('"').next().unwrap();
        assert!(description.pointer(pointer).is_some(), "{pointer} is not defined");
    }
}
