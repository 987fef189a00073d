//! One process takes the place of another.

use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use talkburst_dataplane::wire::RtpHeader;
use talkburst_dataplane::wire::floor::{Message, MessageType};

use crate::captures::TestFolder;
use crate::rig::*;

pub const REQUEST: &[u8] = b"\x80\xcc\x00\x02ssrcMCPT";
pub const RELEASE: &[u8] = b"\x84\xcc\x00\x02ssrcMCPT";

pub fn replace(node: &mut Node, args: &str) {
    let next = Node::start(&format!("{args} --takeover={}", node.address));
    assert!(node.ended().success(), "{}", node.logged());
    *node = next;
}

/// Talks until it is told to stop, and has each handset check that it gets every packet once.
pub fn talk_through(
    talker: &mut Talker,
    handsets: &[Handset],
    pause: Duration,
    work: impl FnOnce(),
) -> u64 {
    let (done, sent) = (AtomicBool::new(false), AtomicU64::new(u64::MAX));
    let listen = |handset: &Handset| {
        let (mut count, mut last) = (0, None);
        while count < sent.load(SeqCst) {
            let (packet, _) = handset.packet();
            let header = RtpHeader::parse(&packet, false).unwrap();
            let own =
                (header.ssrc(), header.sequence(), u16::from_be_bytes([packet[13], packet[14]]));
            let next = |(ssrc, sequence, payload): (u32, u16, u16)| {
                (ssrc, sequence.wrapping_add(1), payload.wrapping_add(1))
            };
            assert_eq!(last.replace(own).map_or(own, next), own);
            count += 1;
        }
    };
    std::thread::scope(|scope| {
        handsets.iter().for_each(|handset| drop(scope.spawn(|| listen(handset))));
        scope.spawn(|| {
            let count =
                std::iter::repeat_with(|| (talker.talk_padded(40), std::thread::sleep(pause)))
                    .take_while(|_| !done.load(SeqCst))
                    .count();
            sent.store(count as u64 + 2, SeqCst);
            talker.talk();
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        done.store(true, SeqCst);
        outcome.unwrap();
    });
    sent.load(SeqCst) * handsets.len() as u64
}

/// `UPGRADES=20` is the long form.
#[test]
fn upgrades_under_load_lose_no_packet_and_no_command() {
    for io in ["uring", "portable"] {
        let folder = TestFolder::new();
        let args = format!(
            "--workers 2 --io {io} --ng 127.0.0.1:0 --state {}",
            folder.path("state").display()
        );
        let mut node = Node::start(&args);
        let mut talker = node.group("g", 1, "127.0.0.1");
        let ue = |n: usize| {
            node.ue(
                &n.to_string(),
                "127.0.0.1",
                json!({"header": if n < 10 { "rewrite" } else { "passthrough" }}),
                &["g"],
            )
            .0
        };
        let handsets = Vec::from_iter((0..20).map(ue));
        let (address, ng) = (node.address.clone(), node.ng().to_owned());
        let (done, proxy) = (AtomicBool::new(false), Handset::new("127.0.0.1"));
        let command = || {
            let rounds = (0..).take_while(|_| !done.load(SeqCst)).map(|n| {
                stdout(&mut talkburst([
                    "ctl",
                    "--control",
                    &address,
                    "put_user",
                    &format!("user={n}"),
                ]));
                proxy.0.send_to(format!("{n} d7:command4:pinge").as_bytes(), &ng).unwrap();
                assert_eq!(proxy.packet().0, format!("{n} d6:result4:ponge").as_bytes());
            });
            rounds.count()
        };
        let copies = talk_through(&mut talker, &handsets, Duration::from_millis(2), || {
            std::thread::scope(|scope| {
                let commands = scope.spawn(command);
                (0..run_length("UPGRADES", 3)).for_each(|_| replace(&mut node, &args));
                done.store(true, SeqCst);
                let last = commands.join().unwrap();
                (0..last).for_each(|n| drop(node.get(&format!("/v1/users/{n}"))));
            });
        });
        println!("{io}: all {copies} copies came, in order");
    }
}

#[test]
fn the_floor_stays_with_its_talker_and_the_queue_keeps_its_order() {
    let mut node = Node::start("--workers 3");
    node.run(json!([{"op": "put_group", "group": "g", "floor_control": "local", "floor": {"silence_ms": 6000, "grant_sends": 1}}]));
    let [(voice, ann, to), (ear, bob, bob_to)] = ["ann", "bob"].map(|name| {
        let floor = Handset::new("127.0.0.1");
        let (handset, media) =
            node.ue(name, "127.0.0.1", json!({"floor": floor.0.local_addr().unwrap()}), &[]);
        node.run(json!([{"op": "affiliate", "ue": name, "group": "g", "queueing": true}]));
        (handset, floor, media)
    });
    let above = |media: std::net::SocketAddr| (media.ip(), media.port() + 1);
    let next = |floor: &Handset| Message::first(&floor.packet().0).unwrap().kind();
    ann.0.send_to(REQUEST, above(to)).unwrap();
    assert_eq!([next(&ann), next(&bob)], [MessageType::Granted, MessageType::Taken]);
    bob.0.send_to(REQUEST, above(bob_to)).unwrap();
    assert_eq!(next(&bob), MessageType::QueuePositionInfo);

    let mut talker = Talker::new(1, "127.0.0.1", |_| json!([{"media": to}]));
    talker.socket = voice.0;
    talk_through(&mut talker, &[ear], Duration::from_millis(20), || {
        (0..2).for_each(|_| replace(&mut node, "--workers 2"))
    });
    assert!(node.log.contains("an upgrade keeps the 3 workers"), "{}", node.log);
    let call = node.get("/v1/calls/g");
    assert_eq!(json!([call["talker"], call["queue"]]), json!(["ann", ["bob"]]));
    ann.0.send_to(RELEASE, above(to)).unwrap();
    // The Taken that named her own SSRC came first.
    assert_eq!([next(&bob), next(&bob)], [MessageType::Taken, MessageType::Granted]);
}

#[test]
fn the_old_process_goes_on_if_the_new_one_fails_at_any_step() {
    let folder = TestFolder::new();
    let state = format!("--state {}", folder.path("state").display());
    let mut node = Node::start(&state);
    let mut talker = node.group("g", 1, "127.0.0.1");
    let (handset, _) = node.ue("ann", "127.0.0.1", json!({}), &["g"]);
    folder.write("bad.toml", "[[affiliations]]\nue = 'nobody'\ngroup = 'g'");
    talk_through(&mut talker, &[handset], Duration::from_millis(5), || {
        let takeover = format!("--takeover={}", node.address);
        assert!(failure(&mut serve(&takeover), 1).contains("must be as it has them"));
        let bad = format!("{takeover} {state} --config {}", folder.path("bad.toml").display());
        assert!(failure(&mut serve(&bad), 1).contains("bad.toml:1"));
        for steps in [&["page"][..], &["page", "let_go"], &["page", "let_go", "freeze"]] {
            let name =
                SocketAddr::from_abstract_name(format!("talkburst/{}", node.address)).unwrap();
            let mut link = UnixStream::connect_addr(&name).unwrap();
            for step in steps.iter().map(|step| format!("{step:?}")) {
                link.write_all(&[&(step.len() as u64).to_be_bytes(), step.as_bytes()].concat())
                    .unwrap();
            }
            link.shutdown(std::net::Shutdown::Write).unwrap();
            link.read_to_end(&mut Vec::new()).unwrap();
            node.run(json!([{"op": "put_user", "user": steps.join("+")}]));
        }
        assert_eq!(node.get("/v1/node")["stored"], true);
        replace(&mut node, &state);
    });
    assert_eq!(node.get("/v1/users")["items"].as_array().unwrap().len(), 3);
}

#[test]
fn a_signal_starts_the_successor_and_the_supervisor_is_told() {
    let folder = TestFolder::new();
    let supervisor = UnixDatagram::bind(folder.path("notify")).unwrap();
    supervisor.set_read_timeout(Some(TIMEOUT)).unwrap();
    let wait_for = |wanted: &str| {
        let mut buffer = [0; 256];
        while !supervisor
            .recv(&mut buffer)
            .map(|length| str::from_utf8(&buffer[..length]).unwrap().contains(wanted))
            .unwrap()
        {}
    };
    let mut node = Node::spawn(
        serve("--workers 1")
            .env("NOTIFY_SOCKET", folder.path("notify"))
            .env("WATCHDOG_USEC", "400000"),
    );
    ["READY=1", "WATCHDOG=1"].into_iter().for_each(wait_for);
    node.run(json!([{"op": "put_user", "user": "ann"}]));
    node.signal(Signal::USR2);
    assert!(node.ended().success(), "{}", node.logged());
    let successor = talkburst(["ctl", "--control", &node.address, "node"]).output().unwrap().stdout;
    let successor =
        serde_json::from_slice::<serde_json::Value>(&successor).unwrap()["pid"].as_i64().unwrap();
    let has_user = talkburst(["ctl", "--control", &node.address, "users", "ann"])
        .output()
        .unwrap()
        .status
        .success();
    [&format!("MAINPID={successor}\nREADY=1"), "WATCHDOG=1"].into_iter().for_each(wait_for);
    kill_process(Pid::from_raw(successor as i32).unwrap(), Signal::TERM).unwrap();
    wait_for("STOPPING=1");
    assert!(has_user);
}
