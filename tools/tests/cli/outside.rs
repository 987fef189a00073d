//! Real captures, judged by tshark. `.ci/run` provides both.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::captures::TestFolder;
use crate::rig::*;

pub fn captures() -> PathBuf {
    PathBuf::from(
        std::env::var_os("TEST_DATA").expect("TEST_DATA names the folder of outside test data"),
    )
    .join("captures")
}

fn capture_files() -> Vec<PathBuf> {
    let files = std::fs::read_dir(captures()).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = files.filter(|path| path.to_str().unwrap().contains(".pcap")).collect();
    assert!(files.len() >= 20);
    files
}

fn tshark(capture: &Path, args: &str) -> String {
    let decode = "-d udp.port==4000,rtp -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE";
    stdout(
        Command::new("tshark").arg("-r").arg(capture).args(decode.split(' ')).args(args.split(' ')),
    )
}

/// Replays two sources; a rewritten stream changes its primary each second. Returns tshark's rows.
fn replay(name: &str, sources: [&str; 2], clock_rate: u32, header: &str) -> Vec<Vec<String>> {
    let mut commands =
        vec![json!({"op": "put_ue", "ue": "u", "media": "192.0.2.10:4000", "header": header})];
    for source in sources {
        commands.push(
            json!({"op": "put_group", "group": source, "source": source, "clock_rate": clock_rate}),
        );
        commands.push(json!({"op": "affiliate", "ue": "u", "group": source}));
    }
    if header == "rewrite" {
        let primary = |second: usize| json!({"op": "set_primary", "ue": "u", "call": sources[second % 2], "at_ms": second * 1000});
        commands.extend((0..60).map(primary));
    }
    let folder = TestFolder::new();
    stdout(
        &mut folder
            .command(&std::fs::read(captures().join(name)).unwrap(), json!(commands).to_string()),
    );

    let out = folder.path("out.pcap");
    assert_eq!(tshark(&out, "-Y !rtp||_ws.malformed||_ws.expert.severity>=warning"), "");
    let table = tshark(&out, "-q -z rtp,streams");
    let rows: Vec<Vec<_>> = (table.lines().filter(|line| line.contains("192.0.2.10")))
        .map(|line| line.split_whitespace().map(str::to_owned).collect())
        .collect();
    for row in &rows {
        assert!(row.contains(&"(0.0%)".to_owned()) && row.last().unwrap() != "X", "{table}");
    }
    rows
}

/// The packet count stands before the count of lost ones and their share.
fn packets(row: &[String]) -> u32 {
    row[row.iter().position(|cell| cell == "(0.0%)").unwrap() - 2].parse().unwrap()
}

#[test]
#[ignore = "needs tshark and TEST_DATA"]
fn volte_amr_wb_comes_out_as_clean_rtp() {
    let (name, sources) =
        ("volte-gtpu-amrwb-short.pcapng", ["192.168.101.2:50056", "192.168.101.3:50016"]);
    // Each packet is in the capture twice.
    assert_eq!(
        replay(name, sources, 16_000, "passthrough")
            .iter()
            .map(|row| packets(row))
            .collect::<Vec<_>>(),
        [27]
    );
    let rewritten = replay(
        "volte-gtpu-amrwb-mostly-sid.pcapng",
        ["192.168.101.2:50056", "192.168.101.4:1234"],
        16_000,
        "rewrite",
    );
    assert!(rewritten.len() == 1 && packets(&rewritten[0]) > 150, "{rewritten:?}");
}

#[test]
#[ignore = "needs tshark and TEST_DATA"]
fn g711_comes_out_as_clean_rtp() {
    let (name, sources) = ("pcmu-two-streams.pcap", ["208.89.128.69:47322", "204.101.5.68:15440"]);
    let first = replay(name, sources, 8000, "passthrough");
    assert!(first.len() == 1 && [399, 401].contains(&packets(&first[0])), "{first:?}");
    let rewritten = replay(name, sources, 8000, "rewrite");
    assert!(rewritten.len() == 1 && packets(&rewritten[0]) > 390, "{rewritten:?}");
}

#[test]
#[ignore = "needs TEST_DATA"]
fn every_capture_replays_twice_to_the_same_bytes() {
    let folder = TestFolder::new();
    for file in capture_files() {
        let [first, second] = ["1.pcap", "2.pcap"].map(|name| {
            stdout(talkburst(["replay"]).arg(&file).arg("--out").arg(folder.path(name)));
            std::fs::read(folder.path(name)).unwrap()
        });
        assert!(first == second, "{}", file.display());
    }
}

#[test]
#[ignore = "needs TEST_DATA"]
fn inspect_finds_the_streams_that_tshark_does() {
    let table = std::fs::read_to_string(captures().join("streams.tsv")).unwrap();
    let mut expected = Vec::from_iter(table.lines().skip(1).map(|row| {
        let cells = Vec::from_iter(row.split('\t'));
        [0, 1, 2, 3, 5, 6].map(|column| cells[column]).join(" ")
    }));
    let mut found = Vec::new();
    for file in capture_files() {
        let streams: Vec<Value> =
            serde_json::from_str(&stdout(talkburst(["inspect", "--json"]).arg(&file))).unwrap();
        found.extend(streams.iter().map(|stream| {
            let [source, destination] = ["src", "dst"].map(|end| stream[end].as_str().unwrap());
            let (ssrc, seconds) =
                (stream["ssrc"].as_u64().unwrap(), stream["duration_s"].as_f64().unwrap());
            format!(
                "{} {source} {destination} {ssrc:#010x} {} {seconds:.3}",
                file.file_name().unwrap().display(),
                stream["packets"]
            )
        }));
    }
    [&mut found, &mut expected].into_iter().for_each(|rows| rows.sort());
    assert_eq!(found, expected);
}

#[test]
#[ignore = "needs ffmpeg and TEST_DATA"]
fn ffmpeg_decodes_what_a_ue_heard() {
    for (capture, file, seconds) in [
        ("volte-gtpu-amrwb-esp.pcapng", "ue.awb", 7),
        ("amrwb-octet-sip.pcap", "ue.awb", 5),
        ("amrnb-dtx-multirate-sll.pcap", "ue.amr", 5),
        ("g711-sip.pcap", "ue.wav", 16),
    ] {
        let folder = TestFolder::new();
        stdout(folder.run("replay --audio .").arg(captures().join(capture)));
        let decode = ["-ar", "8000", "-f", "s16le"];
        stdout(
            Command::new("ffmpeg")
                .arg("-i")
                .arg(folder.path(file))
                .args(decode)
                .arg(folder.path("pcm")),
        );
        let pcm = std::fs::read(folder.path("pcm")).unwrap();
        let samples = pcm.as_chunks().0.iter().map(|&sample| i16::from_le_bytes(sample));
        let loud = samples.filter(|sample| sample.unsigned_abs() > 300).count();
        assert!(
            pcm.len() >= 16_000 * seconds && loud > 1000,
            "{capture}: {} bytes, {loud} loud",
            pcm.len()
        );
    }
}
