//! Two hosts of one node, with keepalived moving the address between them.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, setns};
use rustix::process::Signal;
use serde_json::json;

use crate::captures::TestFolder;
use crate::cluster::{is_active, redis};
use crate::crashes::{audit, batch, write};
use crate::rig::*;

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/keepalived");
/// The example's floating address, and this side's.
const ADDRESS: &str = "192.0.2.1";
const HERE: &str = "192.0.2.100";

/// It has one link for media and one to Redis.
struct Host {
    index: usize,
    node: Option<Node>,
    _helpers: [Peer; 2],
    namespace: File,
}

fn within<T: Send>(namespace: &File, work: impl FnOnce() -> T + Send) -> T {
    let entered = || setns(namespace, CloneFlags::CLONE_NEWNET).map(|()| work()).unwrap();
    std::thread::scope(|scope| scope.spawn(entered).join().unwrap())
}

impl Host {
    fn new(index: usize, folder: &TestFolder) -> Self {
        let namespace =
            std::thread::spawn(|| (isolate(), File::open("/proc/thread-self/ns/net").unwrap()).1)
                .join()
                .unwrap();
        let path = format!("/proc/{}/fd/{}", std::process::id(), namespace.as_raw_fd());
        ip(&format!(
            "link add media{index} type veth peer name eth0 netns {path}; link set media{index} master wire up"
        ));
        ip(&format!(
            "link add redis{index} type veth peer name eth1 netns {path}; addr add 198.18.{index}.1/24 dev redis{index}; link set redis{index} up"
        ));
        let [file, config, pid, vrrp] = ["readiness", "conf", "pid", "vrrp"]
            .map(|name| folder.path(&format!("{index}.{name}")));
        let example = std::fs::read_to_string(format!("{EXAMPLE}/keepalived.conf")).unwrap();
        std::fs::write(
            &config,
            example.replace("/run/talkburst-readiness", file.to_str().unwrap()),
        )
        .unwrap();
        std::fs::write(&file, "-300").unwrap();
        let _helpers = within(&namespace, || {
            ip(&format!(
                "addr add 192.0.2.1{index}/24 dev eth0; link set eth0 up; addr add 198.18.{index}.2/24 dev eth1; link set eth1 up"
            ));
            let mut keepalived = Command::new("keepalived");
            keepalived
                .args(["--dont-fork", "--vrrp", "--no-syslog", "-f"])
                .arg(config)
                .arg("-p")
                .arg(pid)
                .arg("-r")
                .arg(vrrp);
            let mut follower = Command::new(format!("{EXAMPLE}/follow-readyz"));
            follower.arg("http://127.0.0.1:7450").arg(file);
            [keepalived, follower].map(|mut command| {
                Peer(command.stderr(Stdio::null()).spawn().expect("this test needs keepalived"))
            })
        });
        let mut host = Self { index, node: None, _helpers, namespace };
        host.start();
        host
    }

    fn start(&mut self) {
        let args = format!(
            "serve --workers 1 --media-ip {ADDRESS} --node one --cluster redis://198.18.{}.1",
            self.index
        );
        self.node = Some(within(&self.namespace, || Node::spawn(&mut talkburst(args.split(' ')))));
    }

    fn with<T: Send>(&self, work: impl FnOnce(&Node) -> T + Send) -> T {
        within(&self.namespace, || work(self.node.as_ref().unwrap()))
    }

    fn has_the_address(&self) -> bool {
        within(&self.namespace, || ip("addr show eth0").contains(&format!("{ADDRESS}/")))
    }

    fn wait_to_serve(&self) {
        wait_until("it is active and has the address", || {
            self.with(is_active) && self.has_the_address()
        });
    }

    fn wait_to_follow(&self, active: &Self) {
        let ues = |node: &Node| {
            let export = node
                .agent
                .get(node.url("/v1/export"))
                .call()
                .and_then(|mut response| response.body_mut().read_to_string());
            export.ok().map(|text| {
                BTreeSet::from_iter(
                    text.lines().filter(|line| line.contains("\"ue\"")).map(str::to_owned),
                )
            })
        };
        wait_until("it is a standby with the same rows", || {
            self.with(ues) == active.with(ues) && !self.with(is_active) && !self.has_the_address()
        });
    }
}

/// Runs `trouble` while a UE listens to a call. It must get no packet twice. Returns the silences.
fn listen_through(trouble: impl FnOnce(&mut [Host; 2], &dyn Fn()) + Send) -> Vec<Duration> {
    isolate();
    ip(&format!("link add wire type bridge; addr add {HERE}/24 dev wire; link set wire up"));
    let folder = TestFolder::new();
    let _redis = redis(&folder, 6379, "");
    let first = Host::new(1, &folder);
    first.wait_to_serve();
    let mut hosts = [first, Host::new(2, &folder)];
    let handset = Handset::new(HERE);
    let mut talker = Talker::new(1, HERE, |source| {
        let results = hosts[0].with(|node| {
            node.run(json!([
                {"op": "put_group", "group": "a", "source": source},
                {"op": "put_group", "group": "b"},
                {"op": "put_ue", "ue": "ann", "media": handset.0.local_addr().unwrap()},
                {"op": "affiliate", "ue": "ann", "group": "a"},
            ]))
        });
        hosts[1].wait_to_follow(&hosts[0]);
        results
    });
    let (done, arrivals) = (AtomicBool::new(false), Mutex::new(Vec::new()));
    handset.0.set_read_timeout(Some(Duration::from_millis(10))).unwrap();
    let wait_for_audio = || {
        let before = arrivals.lock().unwrap().len();
        wait_until("there is audio", || arrivals.lock().unwrap().len() > before + 3);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut buffer = [0; 64];
            while !done.load(SeqCst) {
                talker.talk();
                while handset.0.recv(&mut buffer).is_ok() {
                    arrivals
                        .lock()
                        .unwrap()
                        .push((Instant::now(), u16::from_be_bytes([buffer[2], buffer[3]])));
                }
            }
        });
        let outcome =
            scope.spawn(|| (wait_for_audio(), trouble(&mut hosts, &wait_for_audio))).join();
        done.store(true, SeqCst);
        outcome.unwrap();
    });
    let arrivals = arrivals.into_inner().unwrap();
    assert_eq!(
        BTreeSet::from_iter(arrivals.iter().map(|&(_, number)| number)).len(),
        arrivals.len()
    );
    let mut silences = Vec::from_iter(
        arrivals
            .windows(2)
            .filter(|pair| pair[1].1 > pair[0].1 + 1)
            .map(|pair| pair[1].0 - pair[0].0),
    );
    silences.sort();
    silences
}

/// `FAILOVERS=50` is the long form.
#[test]
#[ignore = "needs root, Redis, keepalived and curl"]
fn audio_comes_back_after_a_kill_and_no_acknowledged_command_is_lost() {
    let kills = run_length("FAILOVERS", 3);
    let silences = listen_through(|hosts, wait_for_audio| {
        let acknowledged = [AtomicU64::new(1)];
        hosts[0].with(|node| node.run(batch(0, 1)));
        for _ in 0..kills {
            let node = hosts[0].node.take().unwrap();
            let (agent, url) = (node.agent.clone(), node.url("/v1/commands"));
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    within(&hosts[0].namespace, || write(&agent, &url, 0, &acknowledged[0]))
                });
                // A standby that has only just come lets an active go first.
                std::thread::sleep(Duration::from_millis(1600 + fastrand::u64(..100)));
                node.crash();
            });
            hosts[1].wait_to_serve();
            wait_for_audio();
            hosts[1].with(|node| audit(node, &acknowledged));
            hosts[0].start();
            hosts[0].wait_to_follow(&hosts[1]);
            hosts.swap(0, 1);
        }
    });
    let (median, longest) = (silences[silences.len() / 2], silences[silences.len() - 1]);
    println!(
        "{} silences in {kills} kills: {median:?} in the median, and at most {longest:?}",
        silences.len()
    );
}

#[test]
#[ignore = "needs root, Redis, keepalived and curl"]
fn an_active_that_is_paused_or_cut_off_gives_way_and_follows() {
    let troubles: [fn(&Host, bool); 2] = [
        |host, begins| {
            host.node.as_ref().unwrap().signal(if begins { Signal::STOP } else { Signal::CONT })
        },
        |host, begins| {
            drop(ip(&format!(
                "link set redis{} {}",
                host.index,
                if begins { "down" } else { "up" }
            )))
        },
    ];
    listen_through(|hosts, wait_for_audio| {
        for (round, trouble) in (1..).zip(troubles) {
            trouble(&hosts[0], true);
            hosts[1].wait_to_serve();
            wait_until("the address has left", || !hosts[0].has_the_address());
            wait_for_audio();
            hosts[1].with(|node| node.run(batch(0, round)));
            trouble(&hosts[0], false);
            let late = hosts[0].with(|node| {
                node.agent.post(node.url("/v1/commands")).send(batch(1, 1).to_string())
            });
            assert!(late.is_err() || late.unwrap().status() == 503);
            hosts[0].wait_to_follow(&hosts[1]);
            wait_for_audio();
            hosts.swap(0, 1);
        }
    });
}
