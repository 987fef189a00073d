//! A node with a store, under churn and malformed traffic for as long as one likes.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;
use serde_json::{Value, json};

use crate::captures::TestFolder;
use crate::rig::*;

const GROUPS: [&str; 6] = ["0", "1", "2", "3", "4", "5"];
const UES: usize = 30;
/// This long fills the ng port's cache of replies and the store's cache, which then stay as they are.
const WARM_UP: Duration = Duration::from_secs(300);

/// Every group talks all the time, so a UE's choices decide alone what it hears.
#[derive(Clone, Copy)]
struct Choices {
    primary: usize,
    lock: Option<usize>,
}

fn mangled(bytes: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut bytes = bytes[..random.usize(..=bytes.len())].to_vec();
    for _ in 0..random.u8(..4) {
        let at = random.usize(..=bytes.len());
        bytes.get_mut(at).into_iter().for_each(|byte| *byte = random.u8(..));
    }
    bytes
}

fn resident_mib(node: &Node) -> f64 {
    let text = node.text("/metrics").1;
    let sample = text.lines().find_map(|line| line.strip_prefix("process_resident_memory_bytes "));
    sample.unwrap().parse::<f64>().unwrap() / f64::from(1 << 20)
}

/// One user's dialog from offer to delete, with a mangled copy of each request before it.
fn dialog(proxy: &Handset, ng: &str, round: u64, random: &mut Rng) {
    let sdp = |port| {
        format!(
            "v=0\r\nc=IN IP4 127.0.0.1\r\nm=audio {port} RTP/AVP 0\r\nm=application 11 udp MCPTT\r\n"
        )
    };
    let common = |command: &str, round: u64| json!({"command": command, "call-id": round.to_string(), "from-tag": "u"});
    let (mut offer, mut answer) = (common("offer", round), common("answer", round));
    (offer["sdp"], offer["mcptt-user"], offer["mcptt-group"]) =
        (sdp(9).into(), format!("user-{round}").into(), format!("made-{}", round % 7).into());
    (answer["sdp"], answer["to-tag"]) = (sdp(13).into(), "s".into());
    for request in [offer, answer, common("delete", round.saturating_sub(20))] {
        // It lacks its end, so it is never one that would be carried out.
        let request = format!("{round} {request}");
        Handset::new("127.0.0.1")
            .0
            .send_to(&mangled(&request.as_bytes()[..request.len() - 2], random), ng)
            .unwrap();
        proxy.0.send_to(request.as_bytes(), ng).unwrap();
        assert!(String::from_utf8(proxy.packet().0).unwrap().contains(r#""result":"ok""#));
    }
}

/// `SOAK_SECONDS=1800` is the long form.
#[test]
fn memory_stays_flat_and_no_ue_gets_a_wrong_packet() {
    let (folder, mut random, length) =
        (TestFolder::new(), Rng::with_seed(1), Duration::from_secs(run_length("SOAK_SECONDS", 5)));
    let node = Node::start(&format!(
        "--workers 2 --ng 127.0.0.1:0 --state {}",
        folder.path("state").display()
    ));
    let (proxy, ng) = (Handset::new("127.0.0.1"), node.ng());
    let mut talkers = Vec::from_iter(
        GROUPS.iter().zip(0..).map(|(name, tag)| node.group(name, tag, "127.0.0.1")),
    );
    let mut ues = Vec::from_iter((0..UES).map(|ue| {
        let floor = Handset::new("127.0.0.1");
        let settings = json!({"floor": floor.0.local_addr().unwrap(), "header": if ue % 2 == 0 { "rewrite" } else { "passthrough" }});
        let (handset, port) = node.ue(&ue.to_string(), "127.0.0.1", settings, &GROUPS);
        node.run(json!([{"op": "set_primary", "ue": ue.to_string(), "call": "0"}]));
        (handset, floor, port, Choices { primary: 0, lock: None })
    }));
    let (started, stranger) = (Instant::now(), Handset::new("127.0.0.1"));
    let (mut rounds, mut samples) = (0, Vec::new());
    while started.elapsed() < length {
        // The first round starts the primary's burst before any other.
        let sent = Vec::from_iter(
            talkers.iter_mut().take(if rounds == 0 { 1 } else { GROUPS.len() }).map(Talker::talk),
        );
        for (handset, .., choices) in &ues {
            handset.expect(&sent[choices.lock.unwrap_or(choices.primary)]);
        }
        let (ue, talker) = (&ues[random.usize(..UES)], &talkers[random.usize(..GROUPS.len())]);
        let above = |port: SocketAddr| (port.ip(), port.port() + 1);
        stranger.0.send_to(&sent[0], talker.to).unwrap();
        talker.socket.send_to(&mangled(&sent[0][..12], &mut random), talker.to).unwrap();
        ue.0.0.send_to(&mangled(&sent[0], &mut random), ue.2).unwrap();
        ue.1.0
            .send_to(
                &mangled(b"\x80\xcc\x00\x03ssrcMCPT\x00\x02\x05\x00", &mut random),
                above(ue.2),
            )
            .unwrap();
        // Its requests pass through the workers, so no packet of this round meets the next one's choices.
        dialog(&proxy, ng, rounds, &mut random);

        rounds += 1;
        if rounds > 2 {
            let (ue, group) = (random.usize(..UES), random.usize(..GROUPS.len()));
            let (choices, ue) = (&mut ues[ue].3, ue.to_string());
            *choices = Choices {
                primary: group,
                lock: random.bool().then(|| random.usize(..GROUPS.len())),
            };
            let batch: Value = json!([
                {"op": "deaffiliate", "ue": ue, "group": GROUPS[group]},
                {"op": "affiliate", "ue": ue, "group": GROUPS[group]},
                {"op": "set_primary", "ue": ue, "call": GROUPS[group]},
                {"op": "set_lock", "ue": ue, "call": choices.lock.map(|lock| GROUPS[lock])},
            ]);
            let text = batch.to_string();
            assert_eq!(
                node.post(&String::from_utf8_lossy(&mangled(
                    &text.as_bytes()[..text.len() - 3],
                    &mut random
                )))
                .0,
                400
            );
            node.run(batch);
        }
        if rounds % 100 == 0 && started.elapsed() >= WARM_UP.min(length / 2) {
            samples.push(resident_mib(&node));
        }
    }
    samples.push(resident_mib(&node));
    let (first, highest) = (samples[0], samples.iter().copied().fold(0.0, f64::max));
    println!(
        "{rounds} rounds, {} copies; resident: {first:.1} MiB when warm, at most {highest:.1} MiB",
        rounds * UES as u64
    );
    assert!(rounds > 5 && highest < 1.05 * first, "{first} MiB, and then {highest}");
}
