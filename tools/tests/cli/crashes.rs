//! Nodes that die or stall.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use nix::sys::ptrace;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::captures::Bench;
use crate::rig::*;

/// A writer's nth batch moves it from one UE to the next, and from one group's lock to the other's.
pub fn batch(writer: usize, n: u64) -> Value {
    let (ue, group) = (format!("{writer}-{n}"), ["a", "b"][n as usize % 2]);
    json!([
        {"op": "put_ue", "ue": ue, "media": format!("127.0.{writer}.9:{}", 1024 + n % 9999)},
        {"op": "affiliate", "ue": ue, "group": group},
        {"op": "set_lock", "ue": ue, "call": group},
        {"op": "remove_ue", "ue": format!("{writer}-{}", n - 1)},
    ])
}

/// Sends batches until one gets no answer, and notes the last that was acknowledged.
pub fn write(agent: &ureq::Agent, url: &str, writer: usize, acknowledged: &AtomicU64) {
    for n in acknowledged.load(SeqCst) + 1.. {
        match agent.post(url).send(batch(writer, n).to_string()) {
            Ok(response) if response.status() == 200 => acknowledged.store(n, SeqCst),
            _ => return,
        }
    }
}

/// Each writer has one UE: that of its last acknowledged batch, or of the one that was under way.
#[track_caller]
pub fn audit(node: &Api, acknowledged: &[AtomicU64]) {
    let ues = node.get("/v1/ues")["items"].as_array().unwrap().clone();
    for (writer, last) in acknowledged.iter().enumerate() {
        let number = |ue: &Value| {
            ue["ue"].as_str().unwrap().strip_prefix(&format!("{writer}-"))?.parse::<u64>().ok()
        };
        let own = Vec::from_iter(ues.iter().filter_map(|ue| Some((number(ue)?, ue))));
        let [(n, ue)] = own[..] else { panic!("writer {writer} has {own:?}") };
        assert!(
            (0..=1).contains(&n.wrapping_sub(last.swap(n, SeqCst))),
            "writer {writer} is at {n}"
        );
        assert_eq!(ue["lock"], ["a", "b"][n as usize % 2]);
    }
}

/// `KILLS=200` is the long form.
#[test]
fn no_acknowledged_command_is_lost_in_a_kill() {
    let (folder, ports, mut random) = (Bench::new(), own_ports(), fastrand::Rng::with_seed(1));
    let start = |workers: u8| {
        Node::start(&format!(
            "--state {} {ports} --workers {workers}",
            folder.path("state").display()
        ))
    };
    let mut node = start(2);
    let mut talkers = [("a", 1), ("b", 2)].map(|(name, tag)| node.group(name, tag, "127.0.0.1"));
    let (handset, from) = node.ue("ann", "127.0.0.1", json!({}), &["a", "b"]);
    node.run(json!([{"op": "set_primary", "ue": "ann", "call": "a"}, {"op": "set_kind", "call": "b", "kind": "emergency"}]));
    let acknowledged = [1, 1, 1].map(AtomicU64::new);
    (0..3).for_each(|writer| drop(node.run(batch(writer, 1))));
    for _ in 0..extent("KILLS", 8) {
        let (agent, url) = (node.agent.clone(), node.url("/v1/commands"));
        std::thread::scope(|scope| {
            let (agent, url) = (&agent, &url);
            acknowledged.iter().enumerate().for_each(|(writer, own)| {
                drop(scope.spawn(move || write(agent, url, writer, own)))
            });
            std::thread::sleep(Duration::from_micros(random.u64(..200_000)));
            node.crash();
        });
        node = start(random.u8(1..=3));
        audit(&node, &acknowledged);
        let sent = talkers[1].talk();
        assert_eq!(handset.packet(), (sent, from));
        assert_eq!(node.get("/v1/calls/b")["kind"], "emergency");
    }
    let total: u64 = acknowledged.iter().map(|own| own.load(SeqCst)).sum();
    assert!(total > 12, "hardly any batch was acknowledged");
    println!("{total} batches were acknowledged");
}

#[test]
fn a_stalled_worker_shows_in_readyz_and_ends_the_process() {
    let mut node = Node::start("--workers 2");
    let threads = std::fs::read_dir(format!("/proc/{}/task", node.pid()))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let worker = threads
        .into_iter()
        .find(|path| std::fs::read_to_string(path.join("comm")).unwrap() == "worker-1\n")
        .unwrap();
    let worker = Pid::from_raw(worker.file_name().unwrap().to_str().unwrap().parse().unwrap());
    ptrace::seize(worker, ptrace::Options::empty())
        .and_then(|()| ptrace::interrupt(worker))
        .unwrap();
    waitpid(worker, Some(WaitPidFlag::__WALL)).unwrap();

    assert_eq!([node.text("/readyz").0, node.text("/healthz").0], [503, 200]);
    node.expect_log("worker 1 failed: it gave no answer");
    waitpid(worker, Some(WaitPidFlag::__WALL)).unwrap();
    assert_eq!(node.ended().code(), Some(1));
}
