//! Looking into a running node: `top` and `capture`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::captures::TestFolder;
use crate::rig::*;

#[test]
fn top_shows_workers_calls_drops_and_why_a_ue_hears_what_it_does() {
    let node = Node::start("--workers 2");
    let mut fire = node.group("fire\u{1b}[2J", 1, "127.0.0.1");
    let (handset, _) = node.ue("ann", "127.0.0.1", json!({}), &["fire\u{1b}[2J"]);
    handset.expect(&fire.talk());
    fire.socket.send_to(b"junk", fire.to).unwrap();
    wait_until("the drop is counted", || node.metric("drops_total") == 1);
    let screen =
        stdout(&mut talkburst(["top", "--once", "--ue", "ann", "--control", &node.address]));
    for part in ["fire\\u{1b}[2J", "malformed", "first_heard", "ann"] {
        assert!(screen.contains(part) && !screen.contains('\u{1b}'), "{part}: {screen}");
    }
}

#[test]
fn a_capture_replays_to_the_decisions_that_the_node_made() {
    let (node, folder) = (Node::start("--workers 2"), TestFolder::new());
    let [mut a, mut b, mut c] =
        [("a", 1), ("b", 2), ("c", 3)].map(|(name, tag)| node.group(name, tag, "127.0.0.1"));
    let (ann, _) = node.ue("ann", "127.0.0.1", json!({}), &["a", "b"]);
    let (bob, _) = node.ue("bob", "127.0.0.1", json!({}), &["c"]);
    // The capture begins in the middle of a burst, which must keep its place.
    ann.expect(&b.talk());

    let args =
        format!("capture --ue ann --max-packets 5 --out ann.pcap --control {}", node.address);
    let mut capture = Peer(folder.run(&args).stderr(Stdio::piped()).spawn().unwrap());
    let mut log = BufReader::new(capture.0.stderr.take().unwrap()).lines();
    assert!(log.next().unwrap().unwrap().contains("capturing"));
    assert!(
        failure(&mut folder.run(&args.replace("ann.pcap", "2.pcap")), 1)
            .contains("another capture")
    );
    let received = || node.metric("packets_received_total");
    let before = received();
    a.talk();
    wait_until("it has come", || received() > before);
    ann.expect(&b.talk());
    bob.expect(&c.talk());
    node.run(json!([{"op": "set_primary", "ue": "ann", "call": "a"}]));
    ann.expect(&a.talk());
    node.run(json!([{"op": "affiliate", "ue": "ann", "group": "c"}, {"op": "set_kind", "call": "c", "kind": "emergency"}]));
    ann.expect(&c.talk());
    ann.expect(&c.talk());
    capture.finish();

    let log = stdout(&mut folder.run("replay ann.pcap --log -"));
    let events = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let switches = events.filter(|event| event["event"] == "switch" && !event["from"].is_null());
    let brief = |switch: &Value| json!([switch["from"], switch["to"], switch["rule"]]);
    let live = node.get("/v1/ues/ann/explain");
    let live = Vec::from_iter(live["switches"].as_array().unwrap()[1..].iter().map(brief));
    assert_eq!(live.len(), 2);
    assert_eq!(Vec::from_iter(switches.map(|switch| brief(&switch))), live);
    assert!(stdout(&mut folder.run("replay ann.pcap")).contains("4  sent to 127.0.0.1"));
}
