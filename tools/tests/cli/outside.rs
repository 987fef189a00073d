//! Real captures, judged by tshark. `.ci/run` provides both.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;

use crate::replay::Bench;
use crate::rig::*;

fn captures() -> PathBuf {
    PathBuf::from(
        std::env::var_os("TEST_DATA").expect("TEST_DATA names the folder of outside test data"),
    )
    .join("captures")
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
    let bench = Bench::new();
    stdout(
        &mut bench
            .command(&std::fs::read(captures().join(name)).unwrap(), json!(commands).to_string()),
    );

    let out = bench.path("out.pcap");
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
    let bench = Bench::new();
    let files = std::fs::read_dir(captures()).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = files.filter(|path| path.to_str().unwrap().contains(".pcap")).collect();
    assert!(files.len() >= 20);
    for file in files {
        let [first, second] = ["1.pcap", "2.pcap"].map(|name| {
            stdout(talkburst(["replay"]).arg(&file).arg("--out").arg(bench.path(name)));
            std::fs::read(bench.path(name)).unwrap()
        });
        assert!(first == second, "{}", file.display());
    }
}
