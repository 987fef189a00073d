//! What `talkburst replay` gives a test harness: expectations, reports, audio and the live mode.

use std::time::Duration;

use pcap_file::DataLink;
use serde_json::{Value, json};
use talkburst_dataplane::wire::RtpHeader;

use crate::captures::*;
use crate::rig::*;

const SCENARIO: &str = r#"{"op": "put_group", "group": "a", "match": {"ssrc": "0x61"}, "burst_gap_ms": 60000}
{"op": "put_group", "group": "<b>&", "source": "[2001:db8::b]:5000", "burst_gap_ms": 60000}
{"op": "put_ue", "ue": "u", "media": "10.0.0.1:4000"}
{"op": "affiliate", "ue": "u", "group": "a"}
{"op": "affiliate", "ue": "u", "group": "<b>&"}
{"op": "set_primary", "ue": "u", "call": "a"}
{"op": "set_lock", "ue": "u", "call": "<b>&", "at_ms": 1010}
{"expect": "hears", "ue": "u", "call": "a", "from_ms": 100, "to_ms": 500}
{"expect": "hears", "ue": "u", "call": "<b>&", "from_ms": 1010}
{"expect": "does_not_hear", "ue": "u", "call": "a", "from_ms": 1010}
"#;
const WRONG: &str = r#"{"expect": "hears", "ue": "u", "call": "a", "from_ms": 1500}"#;

fn folder(scenario: &str) -> TestFolder {
    let folder = TestFolder::new();
    folder.command(&pcap(DataLink::RAW, &two_calls()), scenario);
    folder
}

#[test]
fn an_expectation_that_is_not_met_fails_the_run_and_every_report_says_so() {
    stdout(&mut folder(SCENARIO).run("replay in.pcap --scenario s.jsonl"));
    let folder = folder(&format!("{SCENARIO}{WRONG}"));
    let args = "replay in.pcap --scenario s.jsonl --junit j.xml --log l.jsonl --html r.html";
    assert!(failure(&mut folder.run(args), 1).contains("1 of 4 expectations are not met"));
    let junit = folder.read("j.xml");
    assert!(
        junit.contains(r#"tests="4" failures="1""#) && junit.contains("it got 0 of 25 packets"),
        "{junit}"
    );
    let log = folder.read("l.jsonl");
    let switches = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let last = switches.rev().find(|event| event["event"] == "switch").unwrap();
    assert_eq!(json!([last["at_ms"], last["from"], last["to"]]), json!([1010, "a", "<b>&"]));
    for markup in [junit, folder.read("r.html")] {
        assert!(markup.contains("&#60;b&#62;&#38;") && !markup.contains("<b>&"), "{markup}");
    }
}

#[test]
fn an_expectation_about_nobody_is_an_error() {
    let folder =
        folder(&SCENARIO.replace(r#""does_not_hear", "ue": "u""#, r#""does_not_hear", "ue": "v""#));
    assert!(
        failure(&mut folder.run("replay in.pcap --scenario s.jsonl"), 1).contains("s.jsonl:10")
    );
}

#[test]
fn a_capture_laid_over_itself_is_a_second_call() {
    let folder = folder(
        r#"{"op": "put_group", "group": "early", "match": {"capture": 1, "source": "10.1.0.1:5000"}}
        {"op": "put_group", "group": "late", "match": {"capture": 2, "destination": "10.9.9.9:6000"}}
        {"op": "put_ue", "ue": "u", "media": "10.0.0.1:4000"}
        {"op": "affiliate", "ue": "u", "group": "early"}
        {"op": "affiliate", "ue": "u", "group": "late"}
        {"op": "set_primary", "ue": "u", "call": "late"}
        {"expect": "hears", "ue": "u", "call": "early", "to_ms": 700}
        {"expect": "hears", "ue": "u", "call": "late", "from_ms": 721}"#,
    );
    let printed =
        stdout(&mut folder.run("replay in.pcap --overlay in.pcap@700 --scenario s.jsonl"));
    assert!(printed.contains("0.720 s  u: early -> late (outranked)"), "{printed}");
}

/// Replays one stream of these payloads, and returns the one audio file.
fn audio(payload_type: u8, step: u32, payload: &[u8], name: &str) -> Vec<u8> {
    let frames = (0..50).map(|frame| {
        let header = RtpHeader::new(payload_type, frame, u32::from(frame) * step, 1).to_bytes();
        let packet = ip_packet("10.1.0.1:5000", 6000, &[&header[..], payload].concat());
        (ORIGIN + Duration::from_millis(20) * frame.into(), packet)
    });
    let folder = TestFolder::new();
    folder.write("in.pcap", pcap(DataLink::RAW, &frames.collect()));
    stdout(&mut folder.run("replay in.pcap --audio heard"));
    std::fs::read(folder.path("heard").join(name)).unwrap()
}

#[test]
fn g711_is_heard_as_wav_and_amr_the_same_in_both_framings() {
    let wav = audio(0, 160, &[0x80; 160], "ue.wav");
    assert!(wav.starts_with(b"RIFF") && wav.ends_with(&32_124_i16.to_le_bytes().repeat(8000)));

    // Mode 0 has 132 bits in AMR-WB and 95 in AMR. All are ones here.
    let ones = |bytes: usize, last: u8| [vec![0xff; bytes], vec![last]].concat();
    for (step, name, magic, stored, packed) in [
        (320, "ue.awb", "#!AMR-WB\n", ones(16, 0xf0), ones(15, 0xfc)),
        (160, "ue.amr", "#!AMR\n", ones(11, 0xfe), ones(11, 0x80)),
    ] {
        let expected = [magic.as_bytes(), &[&[0x04], &stored[..]].concat().repeat(50)].concat();
        assert_eq!(audio(96, step, &[&[0xf0, 0x04], &stored[..]].concat(), name), expected);
        assert_eq!(audio(96, step, &[&[0xf0, 0x7f], &packed[..]].concat(), name), expected);
    }
}

#[test]
fn a_live_node_is_held_to_the_same_expectations_and_left_as_it_was() {
    let node = Node::start("");
    let live = format!("replay in.pcap --scenario s.jsonl --live {}", node.address);
    // No expectation comes near the lock's instant, since a real node takes time.
    let scenario = SCENARIO.replace(r#""from_ms": 1010"#, r#""from_ms": 1500"#);
    let error = failure(&mut folder(&format!("{scenario}{WRONG}")).run(&live), 1);
    assert!(error.contains("1 of 4 expectations"), "{error}");
    assert_eq!(node.text("/v1/ues/u").0, 404);
    assert_eq!(node.metric("drops_total{reason=\"unknown_source\""), 0);

    node.group("a", 1, "127.0.0.1");
    assert!(failure(&mut folder(SCENARIO).run(&live), 1).contains("the node has \"a\" already"));
    node.get("/v1/groups/a");
}
