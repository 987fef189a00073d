//! The ACL that the manual gives for Redis, and what `doctor` says of a Redis that falls short.

use serde_json::json;

use crate::captures::TestFolder;
use crate::cluster::{ask_redis, is_active, redis};
use crate::rig::*;

const URL: &str = "redis://talkburst:PASSWORD@127.0.0.1";

fn documented_user() -> &'static str {
    let manual = include_str!("../../../docs/reference/redis.md");
    manual.lines().find(|line| line.starts_with("user talkburst")).unwrap()
}

/// The line about the state.
fn diagnosis(url: &str) -> String {
    let output = talkburst(["doctor", "--node", "one", "--cluster", url]).output().unwrap();
    let report = String::from_utf8(output.stdout).unwrap();
    let line = report.lines().find(|line| line.contains(" state: ")).unwrap();
    assert_eq!(output.status.success(), !line.starts_with("FAIL"), "{report}");
    line.to_owned()
}

#[test]
#[ignore = "needs root and Redis"]
fn the_documented_acl_is_enough_for_a_cluster() {
    isolate();
    let folder = TestFolder::new();
    let _master =
        redis(&folder, 6379, &format!("{}\nrepl-diskless-sync-delay 0", documented_user()));
    let _replica = redis(&folder, 6380, "replicaof 127.0.0.1 6379");
    let _sentinel = redis(&folder, 26379, "sentinel monitor main 127.0.0.1 6379 1");
    wait_until("the replica follows", || ask_redis("INFO replication").contains("state=online"));
    let url = "redis+sentinel://talkburst:PASSWORD@127.0.0.1:26379/main/2?replicas=1";
    let start =
        |name| Node::start(&format!("--cluster {url} --node {name} --workers 1 {}", own_ports()));
    let [one, two] = ["one", "two"].map(start);
    wait_until("both are active", || is_active(&one) && is_active(&two));
    let standby = start("one");
    let takes = |node: &Node, batch: serde_json::Value| {
        wait_until(&batch.to_string(), || node.post(&batch.to_string()).0 == 200)
    };
    takes(&one, json!([{"op": "put_group", "group": "g"}]));
    takes(&two, json!([{"op": "put_ue", "ue": "ann", "media": "127.0.0.1:9"}]));
    takes(&one, json!([{"op": "affiliate", "ue": "ann", "group": "g"}]));
    ask_redis("FLUSHALL");
    takes(&one, json!([{"op": "put_user", "user": "after"}]));
    wait_until("the standby has followed", || standby.text("/v1/users/after").0 == 200);
    drop((one, two));
    wait_until("the standby has taken charge", || is_active(&standby));
    assert_eq!(standby.agent.delete(standby.url("/v1/cluster/two")).call().unwrap().status(), 200);

    // The client library names itself, and goes on if it may not.
    let refused = ask_redis("ACL LOG");
    let mut lines = refused.lines();
    while lines.any(|line| line == "object") {
        assert!(lines.next().unwrap().starts_with("client"), "{refused}");
    }
    assert!(diagnosis(url).starts_with("ok"));
}

#[test]
#[ignore = "needs root and Redis"]
fn doctor_reaches_redis_and_names_each_command_that_it_refuses() {
    isolate();
    let folder = TestFolder::new();
    assert!(diagnosis(URL).contains("FAIL  state: cannot use Redis"));
    let _master = redis(&folder, 6379, documented_user());
    let _sentinel = redis(&folder, 26379, "sentinel monitor main 127.0.0.1 6379 1");
    assert!(diagnosis(URL).starts_with("ok"));
    assert_eq!(ask_redis("DBSIZE"), "0");

    let url = "redis+sentinel://talkburst:PASSWORD@127.0.0.1:26379/main";
    let commands = documented_user().split(' ').filter_map(|rule| rule.strip_prefix('+'));
    for command in commands.filter(|command| !["select", "wait"].contains(command)) {
        ask_redis(&format!("ACL SETUSER talkburst -{command}"));
        let line = diagnosis(url).to_lowercase();
        assert!(line.starts_with("fail") && line.contains(&command.replace('|', " ")), "{line}");
        ask_redis(&format!("ACL SETUSER talkburst +{command}"));
    }
    assert!(diagnosis(&format!("{URL}?replicas=1")).contains("only 0 of 1 replicas"));
    ask_redis("CONFIG SET maxmemory 1gb maxmemory-policy allkeys-lru");
    assert!(diagnosis("redis://127.0.0.1").contains("may evict"));
    ask_redis("REPLICAOF 127.0.0.1 1");
    assert!(diagnosis(URL).contains("read only"));
}
