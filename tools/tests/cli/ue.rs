//! `talkburst ue`: soft handsets that talk to each other through a live node.

use std::path::Path;
use std::process::{Child, Command, Stdio};

use hound::{SampleFormat, WavReader, WavSpec, WavWriter};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::rig::*;

fn ue(node: &Node, folder: &Path, args: &str) -> Command {
    let common = ["ue", "--control", &node.address, "--group", "fireground"];
    let mut command = talkburst(common.into_iter().chain(args.split(' ')));
    command.current_dir(folder);
    command
}

fn start_handset(node: &Node, folder: &Path, args: &str) -> Child {
    let ues = node.metric("ues");
    let child = ue(node, folder, args).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    wait_until("it is on the air", || node.metric("ues") > ues);
    child.unwrap()
}

/// Its standard output and error, once it is told to stop.
fn hang_up(child: Child) -> String {
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let output = child.wait_with_output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

fn tone(seconds: f32) -> f32 {
    0.5 * (seconds * 200.0 * std::f32::consts::TAU).sin()
}

fn write_tone(path: &Path, sample_rate: u32, channels: u16, millis: u32) {
    let spec =
        WavSpec { channels, sample_rate, bits_per_sample: 16, sample_format: SampleFormat::Int };
    let mut writer = WavWriter::create(path, spec).unwrap();
    for index in 0..sample_rate * millis / 1000 {
        let level = (tone(index as f32 / sample_rate as f32) * 32768.0) as i16;
        (0..channels).for_each(|_| writer.write_sample(level).unwrap());
    }
    writer.finalize().unwrap();
}

#[test]
fn one_records_all_that_another_says() {
    for flags in ["--io auto --workers 2", "--io portable --workers 1"] {
        let (node, folder) = (Node::start(flags), tempfile::tempdir().unwrap());
        let folder = folder.path();
        write_tone(&folder.join("said.wav"), 44_100, 2, 500);
        let listener = start_handset(&node, folder, "ladder-3 --record heard.wav");

        let events = stdout(&mut ue(&node, folder, "engine-7 --talk said.wav"));
        let events: Vec<_> = events.lines().map(|line| line.split_once(": ").unwrap().1).collect();
        assert_eq!(events, ["Floor Granted", "Floor Idle"]);

        let heard = || WavReader::open(folder.join("heard.wav"));
        wait_until("all is recorded", || heard().is_ok_and(|file| file.len() == 4000));
        for (index, level) in heard().unwrap().into_samples::<i16>().enumerate() {
            let error = f32::from(level.unwrap()) / 32768.0 - tone(index as f32 / 8000.0);
            assert!(error.abs() < 0.06, "sample {index} is off by {error}");
        }
        assert!(hang_up(listener).contains("fireground: Floor Taken (by engine-7)"));
        assert_eq!([node.metric("ues"), node.metric("drops")], [0, 0]);
    }
}

#[test]
fn one_waits_in_the_queue_and_one_of_higher_priority_preempts() {
    let (node, folder) = (Node::start("--workers 2"), tempfile::tempdir().unwrap());
    let folder = folder.path();
    write_tone(&folder.join("long.wav"), 8000, 1, 25_000);
    write_tone(&folder.join("short.wav"), 8000, 1, 100);
    let listener = start_handset(&node, folder, "dispatch");
    let call = || serde_json::from_str(&node.text("/v1/calls/fireground").1).unwrap_or(json!({}));

    let first = start_handset(&node, folder, "engine-7 --talk long.wav");
    wait_until("the first talks", || call()["talker"] == "engine-7");
    let second = start_handset(&node, folder, "ladder-3 --talk short.wav");
    wait_until("the second waits", || call()["queue"] == json!(["ladder-3"]));
    stdout(&mut ue(&node, folder, "command --talk short.wav --priority 9"));

    let [first, second] = [first, second].map(|child| child.wait_with_output().unwrap());
    let why = String::from_utf8(first.stderr).unwrap();
    assert!(!first.status.success() && why.contains("Floor Revoke (preempted)"), "{why}");
    assert!(second.status.success());
    assert!(String::from_utf8(second.stdout).unwrap().contains("(position 1)"));
    hang_up(listener);
}

#[test]
fn what_it_cannot_do_is_named_and_changes_nothing() {
    let (node, folder) = (Node::start("--workers 1"), tempfile::tempdir().unwrap());
    let folder = folder.path();
    write_tone(&folder.join("said.wav"), 8000, 1, 100);
    std::fs::write(folder.join("notes.wav"), "not sound").unwrap();
    std::fs::hard_link(folder.join("said.wav"), folder.join("link.wav")).unwrap();
    let (handset, _) = node.ue("taken", "127.0.0.1", json!({}), &[]);
    for (args, cause) in [
        ("taken", "already"),
        ("a --talk notes.wav", "notes.wav as a PCM WAV file"),
        ("a --talk said.wav --record ./said.wav", "overwrite"),
        ("a --talk said.wav --record link.wav", "overwrite"),
        ("a --record missing/heard.wav", "cannot create"),
        ("a --talk said.wav", "only one participant"),
    ] {
        let error = failure(&mut ue(&node, folder, args), 1);
        assert!(error.contains(cause), "{args}: {error}");
    }
    assert_eq!(node.metric("ues"), 1);
    assert_eq!(node.get("/v1/ues/taken")["media"], json!(handset.0.local_addr().unwrap()));
}
