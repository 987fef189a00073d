//! Nodes that die or stall.

use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use nix::sys::ptrace;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::captures::TestFolder;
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
    let (folder, ports, mut random) = (TestFolder::new(), own_ports(), fastrand::Rng::with_seed(1));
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
    for _ in 0..run_length("KILLS", 8) {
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

/// Stops one thread of a node.
fn stall(node: &Node, name: &str) -> Pid {
    let threads = std::fs::read_dir(format!("/proc/{}/task", node.pid())).unwrap();
    let thread = threads
        .map(|entry| entry.unwrap().path())
        .find(|path| std::fs::read_to_string(path.join("comm")).unwrap().trim() == name)
        .unwrap();
    let thread = Pid::from_raw(thread.file_name().unwrap().to_str().unwrap().parse().unwrap());
    ptrace::seize(thread, ptrace::Options::empty())
        .and_then(|()| ptrace::interrupt(thread))
        .unwrap();
    waitpid(thread, Some(WaitPidFlag::__WALL)).unwrap();
    thread
}

#[test]
fn a_stalled_control_thread_shows_in_readyz_and_starves_the_watchdog() {
    let folder = TestFolder::new();
    let supervisor = UnixDatagram::bind(folder.path("notify")).unwrap();
    let variables = [("NOTIFY_SOCKET", folder.path("notify")), ("WATCHDOG_USEC", "400000".into())];
    let node = Node::spawn(serve("--workers 1").envs(variables));
    let mut talker = node.group("g", 1, "127.0.0.1");
    let (ue, _) = node.ue("ann", "127.0.0.1", json!({}), &["g"]);
    supervisor.set_nonblocking(true).unwrap();
    let feedings = || std::iter::from_fn(|| supervisor.recv(&mut [0; 64]).ok()).count();

    let control = stall(&node, "control");
    // Each of these takes a second, in which the watchdog would be fed ten times.
    let rounds = [(); 2].map(|()| (node.text("/readyz").0, feedings()));
    ue.expect(&talker.talk());
    ptrace::detach(control, None).unwrap();
    assert_eq!((rounds[0].0, rounds[1]), (503, (503, 0)));
    wait_until("it has recovered", || node.is_ready() && feedings() > 0);
}

#[test]
fn a_stalled_worker_shows_in_readyz_and_ends_the_process() {
    let mut node = Node::start("--workers 2");
    let worker = stall(&node, "worker-1");
    assert_eq!([node.text("/readyz").0, node.text("/healthz").0], [503, 200]);
    node.expect_log("worker 1 failed: it gave no answer");
    waitpid(worker, Some(WaitPidFlag::__WALL)).unwrap();
    assert_eq!(node.ended().code(), Some(1));
}
