//! `talkburst load` against a live node.

use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::rig::*;

fn load(node: &Node, args: &str) -> Command {
    let common =
        ["load", "--control", &node.address, "--json", "--ues", "12", "--group-size", "3-6"];
    talkburst(common.into_iter().chain(args.split(' ')))
}

/// Starts a run, and returns once its calls are running.
fn playing(node: &Node, args: &str) -> Child {
    let child = load(node, args).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    wait_until("it plays", || node.metric("packets_sent_total") > 0);
    child
}

#[test]
fn a_sound_node_gets_a_clean_report_and_is_left_as_it_was() {
    ["--rewrite", "--no-floor"].into_iter().for_each(clean_run);
}

fn clean_run(flags: &str) {
    let node = Node::start("--workers 2");
    node.run(json!([{"op": "put_group", "group": "not-its-own"}]));
    let folder = tempfile::tempdir().unwrap();
    // On a busy machine a run may find that it cannot judge, and says so.
    let runs = (0..10).map(|_| {
        stdout(
            load(&node, &format!("--seconds 3 --talking 0.6 --churn 20 {flags} --out"))
                .arg(folder.path()),
        )
    });
    let mut reports = runs.map(|text| serde_json::from_str::<Value>(&text).unwrap());
    let report = reports
        .find(|report| report["order_in_doubt"] == false)
        .expect("the machine is too busy for this test");

    for field in [
        "lost_packets",
        "wrong_call_packets",
        "duplicate_packets",
        "clipped_bursts",
        "ungranted_requests",
    ] {
        assert_eq!(report[field], 0, "{report:#}");
    }
    assert!(
        report["expected_packets"].as_u64() > Some(500)
            && report["node_cpu_cores"].as_f64() > Some(0.0),
        "{report:#}"
    );
    assert_eq!(report["forwarding_us"]["count"], report["delivered_packets"]);
    // 60 changes, and as many visitors who come and go.
    assert_eq!(["command_us", "late_entry_us"].map(|name| &report[name]["count"]), [180, 60]);
    assert_eq!(report["grant_us"]["count"] == 0, flags.contains("--no-floor"));
    assert_eq!([node.metric("ues"), node.metric("groups")], [0, 1]);

    let file = |name| std::fs::read_to_string(folder.path().join(name)).unwrap();
    assert_eq!(serde_json::from_str::<Value>(&file("report.json")).unwrap(), report);
    assert!(file("command.hgrm").ends_with(&format!("Total count    = {:12}]\n", 180)));
    assert!(file("latency.svg").contains("forwarding"));
}

#[test]
fn a_node_that_plays_the_wrong_call_is_found_out() {
    let node = Node::start("--workers 1");
    let run = playing(
        &node,
        "--seconds 3 --affiliations 2 --talking 1 --emergencies 0 --churn 0 --late-entries 0 --no-floor",
    );
    // Behind its back, every UE is kept from its primary.
    let ues = node.get("/v1/ues")["items"].as_array().unwrap().clone();
    node.run(
        ues.iter()
            .map(
                |ue| json!({"op": "set_hold", "ue": ue["ue"], "call": ue["primary"], "hold": true}),
            )
            .collect(),
    );

    let output = run.wait_with_output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    for field in ["lost_packets", "wrong_call_packets", "clipped_bursts"] {
        assert!(report[field].as_u64() > Some(0), "{report:#}");
    }
    assert_eq!(output.status.success(), report["order_in_doubt"] == true);
}

#[test]
fn a_stall_of_the_generator_shows_as_latency_and_is_owned_up_to() {
    let node = Node::start("--workers 1");
    let run = playing(
        &node,
        "--seconds 2 --affiliations 1 --talking 1 --emergencies 1 --churn 0 --late-entries 0",
    );
    kill_process(Pid::from_child(&run), Signal::STOP).unwrap();
    std::thread::sleep(std::time::Duration::from_millis(300));
    kill_process(Pid::from_child(&run), Signal::CONT).unwrap();

    let report: Value = serde_json::from_slice(&run.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(report["lost_packets"], 0);
    assert!(report["forwarding_us"]["max"].as_f64() > Some(250_000.0), "{report:#}");
    assert!(report["generator_limit"].as_str().unwrap().contains("late"));
}

#[test]
fn an_interrupted_run_cleans_up() {
    let node = Node::start("--workers 1");
    let run = playing(&node, "--seconds 60 --talking 1 --late-entries 1");
    kill_process(Pid::from_child(&run), Signal::INT).unwrap();
    assert_eq!(run.wait_with_output().unwrap().status.code(), Some(1));
    assert_eq!([node.metric("ues"), node.metric("groups")], [0, 0]);
}
