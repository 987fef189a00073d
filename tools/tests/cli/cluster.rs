//! An active process and its standby on one host, with a real Redis.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::sync::atomic::AtomicU64;

use rustix::process::Signal;
use serde_json::json;

use crate::access::write_certificates;
use crate::captures::TestFolder;
use crate::crashes::{audit, batch};
use crate::rig::*;
use crate::upgrades::replace;

/// Starts a server or a sentinel with these lines of configuration.
pub fn redis(folder: &TestFolder, port: u16, lines: &str) -> Peer {
    let name = format!("{port}.conf");
    let listens = if lines.contains("tls-") {
        format!("port 0\ntls-port {port}")
    } else {
        format!("port {port}")
    };
    folder.write(
        &name,
        format!("{listens}\nprotected-mode no\ndbfilename {port}.rdb\nsave ''\n{lines}"),
    );
    let mut command =
        Command::new(if lines.contains("sentinel") { "redis-sentinel" } else { "redis-server" });
    let server =
        command.arg(folder.path(&name)).current_dir(folder.path("")).stdout(Stdio::null()).spawn();
    let server = Peer(server.expect("this test needs Redis"));
    wait_until("Redis listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    server
}

pub fn ask_redis(args: &str) -> String {
    stdout(Command::new("redis-cli").args(args.split(' '))).trim().to_owned()
}

pub fn is_active(node: &Node) -> bool {
    node.is_ready()
}

fn takes(node: &Node, user: &str) -> bool {
    node.post(&json!([{"op": "put_user", "user": user}]).to_string()).0 == 200
}

/// An active with a UE that is locked to one of two calls, and a standby that has followed.
pub struct Pair {
    pub active: Node,
    pub standby: Node,
    talkers: [Talker; 2],
    handset: Handset,
}

impl Pair {
    fn new(args: &str) -> Self {
        Self::of([BINARY; 2], args)
    }

    pub fn of([active, standby]: [&str; 2], args: &str) -> Self {
        let active = Node::spawn(&mut serve_by(active, &format!("{args} --workers 2")));
        wait_until("it has taken charge", || is_active(&active));
        let talkers = [("a", 1), ("b", 2)].map(|(name, tag)| active.group(name, tag, "127.0.0.1"));
        let (handset, _) = active.ue("ann", "127.0.0.1", json!({}), &["a", "b"]);
        let standby = Node::spawn(&mut serve_by(standby, &format!("{args} --workers 3")));
        active.run(json!([{"op": "set_lock", "ue": "ann", "call": "b"}, {"op": "set_kind", "call": "b", "kind": "emergency"}]));
        wait_until("the standby has followed", || {
            standby.text("/v1/ues/ann").1.contains(r#""lock":"b""#)
        });
        Self { active, standby, talkers, handset }
    }

    #[track_caller]
    fn check_audio(&mut self) {
        self.talkers[0].talk();
        self.handset.expect(&self.talkers[1].talk());
    }

    /// Kills the active, and returns the standby once the call goes on there.
    pub fn fail_over(mut self) -> Node {
        self.active.crash();
        wait_until("the standby has taken charge", || is_active(&self.standby));
        wait_until("it has the ports", || self.standby.metric("port_pairs_unbound") == 0);
        self.talkers[0].talk();
        self.handset.expect(&self.talkers[1].talk());
        assert_eq!(self.standby.get("/v1/calls/b")["kind"], "emergency");
        self.standby
    }
}

#[test]
#[ignore = "needs root and Redis"]
fn a_standby_takes_no_command_and_goes_on_after_an_upgrade_and_a_kill() {
    isolate();
    let folder = TestFolder::new();
    let _redis = redis(&folder, 6379, "");
    let args = "--cluster redis://127.0.0.1?keep_s=1 --node one";
    let mut pair = Pair::new(args);
    assert_eq!(["/healthz", "/readyz"].map(|path| pair.standby.text(path).0), [200, 503]);
    assert!(!takes(&pair.standby, "nobody"));
    replace(&mut pair.active, args);
    pair.check_audio();
    (1..=20).for_each(|n| drop(pair.active.run(batch(0, n))));
    wait_until("the stream is compacted", || ask_redis("XLEN talkburst:{one}:changes") == "0");
    let successor = pair.fail_over();
    audit(&successor, &[AtomicU64::new(20)]);

    // With no process left, the hash alone has it all.
    drop(successor);
    let fresh = Node::start(args);
    wait_until("it has taken charge", || is_active(&fresh));
    audit(&fresh, &[AtomicU64::new(20)]);
}

#[test]
#[ignore = "needs root and Redis"]
fn calls_go_on_without_redis_and_the_active_fills_it_again() {
    isolate();
    let folder = TestFolder::new();
    let server = redis(&folder, 6379, "");
    let mut pair = Pair::new("--cluster redis://127.0.0.1 --node one");
    drop(server);
    let (status, answer) = pair.active.post(r#"[{"op": "remove_ue", "ue": "ann"}]"#);
    assert!(status == 503 && answer.to_string().contains("cannot use Redis"), "{answer}");
    wait_until("it says so", || {
        pair.active.text("/readyz") == (200, "ready, without Redis\n".to_owned())
    });
    pair.check_audio();

    let _empty = redis(&folder, 6379, "");
    wait_until("commands are taken again", || takes(&pair.active, "later"));
    wait_until("the standby has followed", || pair.standby.text("/v1/users/later").0 == 200);
    assert!(!is_active(&pair.standby));
    pair.fail_over().get("/v1/users/later");
}

#[test]
#[ignore = "needs root and Redis"]
fn an_empty_process_on_an_empty_redis_gives_way_to_one_that_has_the_rows() {
    isolate();
    let (folder, args) = (TestFolder::new(), "--cluster redis://127.0.0.1 --node one");
    let server = redis(&folder, 6379, "");
    let Pair { active, standby, .. } = Pair::new(args);
    standby.signal(Signal::STOP);
    drop(server);
    active.crash();
    let _empty = redis(&folder, 6379, "");
    let fresh = Node::start(args);
    wait_until("the empty one has taken charge", || is_active(&fresh));
    standby.signal(Signal::CONT);
    wait_until("the standby has taken charge", || is_active(&standby));
    assert_eq!(standby.get("/v1/ues/ann")["lock"], "b");
    fresh.expect_log("this standby has the rows");
    // It is starting itself again, and may not have its signal handlers yet.
    fresh.crash();
}

#[test]
#[ignore = "needs root and Redis"]
fn a_process_that_is_stopped_as_it_loses_its_lease_does_not_start_again() {
    isolate();
    let folder = TestFolder::new();
    let _redis = redis(&folder, 6379, "");
    let Pair { mut active, standby, .. } = Pair::new("--cluster redis://127.0.0.1 --node one");
    active.signal(Signal::STOP);
    wait_until("the standby has taken charge", || is_active(&standby));
    [Signal::CONT, Signal::TERM].into_iter().for_each(|signal| active.signal(signal));
    let status = active.ended();
    assert!(status.success() || status.signal() == Some(Signal::TERM.as_raw()), "{status}");
}

#[test]
#[ignore = "needs root and Redis"]
fn sentinel_replaces_the_master_under_tls_and_passwords() {
    isolate();
    let folder = TestFolder::new();
    write_certificates(&folder);
    let tls = "tls-cert-file node\ntls-key-file node\ntls-ca-cert-file ca\ntls-auth-clients no\ntls-replication yes";
    let server = |port, more: &str| {
        redis(
            &folder,
            port,
            &format!(
                "{tls}\nrequirepass se/cret\nmasterauth se/cret\nrepl-diskless-sync-delay 0\n{more}"
            ),
        )
    };
    let mut master = server(6379, "");
    let _replicas = [6380, 6381].map(|port| server(port, "replicaof 127.0.0.1 6379"));
    let ca = folder.path("ca").display().to_string();
    let cli = |port, args: &str| {
        ask_redis(&format!("--tls --cacert {ca} --no-auth-warning -p {port} {args}"))
    };
    wait_until("the replicas follow", || {
        cli(6379, "-a se/cret INFO replication").matches("state=online").count() == 2
    });
    let watch = "sentinel monitor main 127.0.0.1 6379 1\nsentinel auth-pass main se/cret\nsentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 3000";
    let _sentinel = redis(&folder, 26379, &format!("{tls}\nrequirepass watch\n{watch}"));
    wait_until("the sentinel knows them", || {
        cli(26379, "-a watch INFO sentinel").contains("slaves=2")
    });

    let url = |password| {
        format!(
            "--node one --cluster rediss+sentinel://:{password}@127.0.0.1:1,127.0.0.1:26379/main?ca={ca}&sentinel_password=watch&replicas=1"
        )
    };
    let error = failure(&mut serve(&url("wrong")), 1);
    assert!(error.contains("cannot use Redis") && !error.contains("wrong@"), "{error}");
    let mut pair = Pair::new(&url("se%2Fcret"));
    assert!(takes(&pair.active, "before"));
    master.0.kill().unwrap();
    wait_until("commands are refused", || !takes(&pair.active, "between"));
    pair.check_audio();
    wait_until("commands are taken again", || takes(&pair.active, "after"));
    assert!(!pair.active.log.contains("cret"));
    let successor = pair.fail_over();
    ["before", "after"]
        .into_iter()
        .for_each(|user| drop(successor.get(&format!("/v1/users/{user}"))));
}

#[test]
#[ignore = "needs root and Redis"]
fn with_a_replica_a_change_is_refused_or_outlasts_both_the_active_and_the_master() {
    isolate();
    let folder = TestFolder::new();
    let mut master = redis(&folder, 6379, "repl-diskless-sync-delay 0");
    let _replica = redis(&folder, 6380, "replicaof 127.0.0.1 6379");
    wait_until("the replica follows", || ask_redis("INFO replication").contains("state=online"));
    let active = Node::start("--cluster redis://127.0.0.1?replicas=1 --node one");
    wait_until("it takes commands", || takes(&active, "before"));
    // As the sentinels do when they cannot reach the master.
    ask_redis("-p 6380 REPLICAOF NO ONE");
    assert!(!takes(&active, "cut off"));
    active.crash();
    master.0.kill().unwrap();

    let fresh = Node::start("--cluster redis://127.0.0.1:6380 --node one");
    wait_until("it has taken charge", || is_active(&fresh));
    assert_eq!(
        ["before", "cut%20off"].map(|user| fresh.text(&format!("/v1/users/{user}")).0),
        [200, 404]
    );
}

#[test]
#[ignore = "needs root and Redis"]
fn a_silent_first_sentinel_does_not_depose_an_active_in_an_upgrade() {
    isolate();
    let folder = TestFolder::new();
    let _master = redis(&folder, 6379, "");
    let _sentinel = redis(&folder, 26379, "sentinel monitor main 127.0.0.1 6379 1");
    // They take a connection and say nothing. Giving up on all of them outlasts the lease.
    let _silent = [1, 2, 3].map(|port| std::net::TcpListener::bind(("127.0.0.1", port)).unwrap());
    let hosts = "127.0.0.1:1,127.0.0.1:2,127.0.0.1:3,127.0.0.1:26379";
    let args = format!("--node one --cluster redis+sentinel://{hosts}/main?lease_ms=1200");
    let mut pair = Pair::new(&args);
    wait_until("the standby tries for the lease", || {
        pair.active.get("/v1/cluster")["nodes"][0]["standbys"] == 1
    });
    let epoch = || ask_redis("HGET talkburst:{one}:version epoch");
    let before = epoch();
    replace(&mut pair.active, &args);
    assert!(takes(&pair.active, "after"));
    // Only the holder of the lease writes this, and not before it has renewed that.
    ask_redis("DEL talkburst:{one}:whole");
    wait_until("the lease is renewed", || ask_redis("EXISTS talkburst:{one}:whole") == "1");
    assert_eq!(epoch(), before, "{}", pair.active.logged());
    pair.check_audio();
}

#[test]
#[ignore = "needs root and Redis"]
fn a_node_stays_ready_while_it_refills_an_emptied_redis() {
    isolate();
    let folder = TestFolder::new();
    let _redis = redis(&folder, 6379, "");
    let node = Node::start("--cluster redis://127.0.0.1 --node one --workers 1");
    wait_until("it has taken charge", || is_active(&node));
    for batch in 0..10 {
        let users = (0..5000).map(|n| json!({"op": "put_user", "user": format!("{batch}-{n}")}));
        node.run(users.collect());
    }
    ask_redis("FLUSHALL");
    // The rows gather in a draft, which takes their place once it is whole.
    let is_refilling = || ask_redis("EXISTS talkburst:{one}:draft") == "1";
    wait_until("the refill has begun", is_refilling);
    assert_eq!(node.text("/readyz"), (200, "ready, without Redis\n".to_owned()));
    assert!(is_refilling(), "the answer came only after the refill");
    wait_until("the refill is over", || node.text("/readyz") == (200, "ready\n".to_owned()));
}

/// Has a standby start its successor, and returns that once it has the rows of the UE `ann`.
pub fn upgrade_by_signal(standby: &mut Node) -> Successor {
    standby.signal(Signal::USR2);
    assert!(standby.ended().success(), "{}", standby.logged());
    standby.expect_log("ready on http");
    let successor = Successor(standby.get("/v1/node")["pid"].as_i64().unwrap() as i32);
    assert_ne!(successor.0, standby.pid() as i32);
    assert_eq!(standby.get("/v1/node")["standby"], true);
    wait_until("it has the rows", || standby.text("/v1/ues/ann").0 == 200);
    successor
}

#[test]
#[ignore = "needs root and Redis"]
fn a_standby_is_upgraded_by_the_signal_and_can_then_take_charge() {
    isolate();
    let (folder, args) = (TestFolder::new(), "--cluster redis://127.0.0.1 --node one");
    let _redis = redis(&folder, 6379, "");
    let mut pair = Pair::new(args);
    folder.write("bad.toml", "[[affiliations]]\nue = 'nobody'\ngroup = 'g'");
    let (address, file) = (&pair.standby.address, folder.path("bad.toml"));
    let bad = format!("{args} --takeover={address} --config {}", file.display());
    assert!(failure(&mut serve(&bad), 1).contains("bad.toml:1"));
    pair.standby.expect_log("this process goes on");

    let _successor = upgrade_by_signal(&mut pair.standby);
    assert!(is_active(&pair.active));
    pair.fail_over();
}

#[test]
#[ignore = "needs root and Redis"]
fn a_standby_that_may_have_the_last_copy_of_the_rows_is_not_replaced() {
    isolate();
    let (folder, args) = (TestFolder::new(), "--cluster redis://127.0.0.1 --node one");
    let server = redis(&folder, 6379, "");
    let Pair { active, standby, .. } = Pair::new(args);
    drop(server);
    active.crash();
    let error = failure(&mut serve(&format!("{args} --takeover={}", standby.address)), 1);
    assert!(error.contains("cannot use Redis"), "{error}");
    let _empty = redis(&folder, 6379, "");
    wait_until("the standby has taken charge", || is_active(&standby));
    assert_eq!(standby.get("/v1/ues/ann")["lock"], "b");
}

#[test]
fn a_cluster_that_is_asked_for_wrongly_is_refused_without_showing_its_password() {
    for (args, cause) in [
        ("--node one", "need each other"),
        ("--node one --cluster http://:secret@127.0.0.1:1", "expected redis://"),
        (
            "--node one --cluster redis://:secret@127.0.0.1:1?lease_ms=1",
            "`lease_ms` is a number from 200",
        ),
        ("--node a/b --cluster redis://:secret@127.0.0.1:1", "`node` is 1 to 64"),
        ("--node one --cluster redis://:secret@127.0.0.1:1 --state x", "takes no `state`"),
    ] {
        let error = failure(&mut serve(args), 1);
        assert!(error.contains(cause) && !error.contains("secret"), "{error}");
    }
}
