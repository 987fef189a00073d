//! The promises to those who run a release: its state opens, it can be upgraded while it runs, it
//! works beside later nodes, and nothing that programs use has gone.
//!
//! The fixtures were written by the released binary. The tests named `*_as_it_is_written_now` have it
//! write them again, and `KEEP_FIXTURES=1` keeps what they write.

mod hand_over;
mod live;
mod stored;
mod surface;

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::captures::TestFolder;
use crate::ng::Proxy;
use crate::rig::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/f0492f0");
/// Stands in a fixture for the address that a test has to itself.
const OWN_IP: &str = "OWN_IP";

fn released_binary() -> String {
    let folder = std::env::var("RELEASED").expect("RELEASED names what `.ci/released` has built");
    format!("{folder}/talkburst")
}

fn start_released(args: &str) -> Node {
    Node::spawn(&mut serve_by(&released_binary(), args))
}

fn committed(name: &str) -> PathBuf {
    PathBuf::from(FIXTURES).join(name)
}

/// Where a test has the released binary write a fixture.
fn fresh(folder: &TestFolder, name: &str) -> PathBuf {
    if run_length("KEEP_FIXTURES", 0) == 1 { committed(name) } else { folder.path(name) }
}

fn write_json(path: &Path, value: &Value, ip: &str) {
    std::fs::write(path, format!("{value}\n").replace(ip, OWN_IP)).unwrap();
}

fn read_json(path: &Path, ip: &str) -> Value {
    serde_json::from_str(&std::fs::read_to_string(path).unwrap().replace(OWN_IP, ip)).unwrap()
}

/// Gives a node with an ng port something of every kind that is stored.
fn provision(node: &Node) {
    let export = include_str!("../../fixtures/format-1.jsonl");
    node.run(export.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).collect());
    node.run(json!([
        {"op": "start_private_call", "call": "private", "caller": "engine-7", "callee": "ladder-3", "hang_ms": 2_000_000_000},
        {"op": "put_group", "group": "hosted", "floor_control": "local", "codec": "PCMU", "clock_rate": 8000},
    ]));
    let (proxy, ends) = (Proxy::of(node), [(); 2].map(|()| Handset::new("127.0.0.1")));
    proxy.call("plain", [&ends[0], &ends[1]], json!({}));
    proxy.call(
        "leg",
        [&ends[0], &ends[1]],
        json!({"mcptt-user": "ann", "mcptt-group": "remote", "mcptt-lock": 1}),
    );
    let sdp = "v=0\r\nc=IN IP4 127.0.0.1\r\nm=audio 9 RTP/AVP 0\r\nm=application 11 udp MCPTT\r\n";
    let join = json!({"command": "offer", "call-id": "join", "from-tag": "f", "sdp": sdp, "mcptt-user": "bob", "mcptt-group": "hosted"});
    assert_eq!(proxy.ask(&join)["result"], "ok");
}

/// All that a node shows of its state, less what changes with time and traffic.
fn views(node: &Node) -> Value {
    let list = |name: &str, id: &str, passing: &[&str]| {
        let mut items = node.get(&format!("/v1/{name}"))["items"].as_array().unwrap().clone();
        items.sort_by_key(|item| item[id].to_string());
        for item in &mut items {
            item.as_object_mut().unwrap().retain(|field, _| !passing.contains(&field.as_str()));
        }
        items
    };
    json!({
        "ues": list("ues", "ue", &["hearing", "talks_on"]),
        "groups": list("groups", "group", &[]),
        "users": list("users", "user", &[]),
        "pools": list("pools", "pool", &[]),
        "relays": list("relays", "relay", &[]),
        "kinds": Value::from_iter(["fireground", "private"].map(|call| node.get(&format!("/v1/calls/{call}"))["kind"].take())),
        "export": Value::from_iter(node.text("/v1/export").1.lines().map(|line| serde_json::from_str::<Value>(line).unwrap())),
        "dialogs": node.metric("dialogs"),
    })
}

/// The node shows all that the release showed, and can end the release's dialogs. It may show more fields.
#[track_caller]
fn check_whole(node: &Node, released: &Value) {
    #[track_caller]
    fn covers(path: &str, now: &Value, then: &Value) {
        match (now, then) {
            (Value::Object(_), Value::Object(fields)) => {
                fields
                    .iter()
                    .for_each(|(name, own)| covers(&format!("{path}/{name}"), &now[name], own));
            }
            (Value::Array(now), Value::Array(then)) if now.len() == then.len() => {
                (0..)
                    .zip(now)
                    .zip(then)
                    .for_each(|((n, now), then)| covers(&format!("{path}/{n}"), now, then));
            }
            _ => assert_eq!(now, then, "{path}"),
        }
    }
    assert_eq!(released["dialogs"], 3);
    covers("", &views(node), released);
    for id in ["plain", "leg", "join"] {
        Proxy::of(node).ask(&json!({"command": "delete", "call-id": id, "from-tag": "f"}));
    }
    assert_eq!([node.metric("dialogs"), node.text("/v1/ues/ann").0.into()], [0, 404]);
}
