//! What the nodes of a cluster believe of each other, when Redis or a node is in trouble or is late.

use std::io::{BufRead, BufReader};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::captures::Bench;
use crate::cluster::{ask_redis, is_active, redis};
use crate::rig::*;
use crate::scale_out::{Cluster, flags};
use crate::upgrades::replace;

#[test]
#[ignore = "needs root and Redis"]
fn a_removal_that_is_refused_and_reaches_redis_all_the_same_costs_guests_nothing() {
    let mut cluster = Cluster::start();
    let server = Pid::from_child(&cluster.server.as_ref().unwrap().0);
    kill_process(server, Signal::STOP).unwrap();
    let (status, _) = cluster.nodes[0].post(r#"[{"op": "remove_group", "group": "g"}]"#);
    kill_process(server, Signal::CONT).unwrap();
    assert_eq!(status, 503);
    wait_until("the host has written its rows again", || {
        cluster.nodes[0].metric("store_failing") == 0
    });
    cluster.wait_until_up();
    cluster.turn(1);
}

#[test]
#[ignore = "needs root and Redis"]
fn no_id_gets_a_second_home_while_redis_is_filled_again() {
    let cluster = Cluster::start();
    let crowd = (0..5000).map(|index| json!({"op": "put_user", "user": format!("u{index}")}));
    cluster.nodes[0].run(crowd.collect());
    ask_redis("FLUSHALL");
    let put = json!([{"op": "put_ue", "ue": "ann", "media": "127.0.0.9:9"}]).to_string();
    wait_until("it is taken", || cluster.nodes[1].post(&put).0 == 200);
    assert_eq!(cluster.nodes[1].get("/v1/ues/ann")["home"], "n1");
}

#[test]
#[ignore = "needs root and Redis"]
fn a_host_that_was_down_when_redis_lost_its_data_can_be_forgotten() {
    let mut cluster = Cluster::start();
    cluster.nodes.remove(0).crash();
    ask_redis("FLUSHALL");
    wait_until("it is seen to be down", || {
        cluster.nodes[0].text("/v1/cluster").1.contains(r#""node":"n1","up":false"#)
    });
    wait_until("it is forgotten", || {
        cluster.ctl(0, "cluster --forget n1").output().unwrap().status.success()
    });
    wait_until("its group is gone", || cluster.nodes.iter().all(|node| node.metric("groups") == 0));
}

#[test]
#[ignore = "needs root and Redis"]
fn a_dialogs_emergency_waits_for_a_host_that_is_down() {
    let mut cluster = Cluster::start();
    replace(&mut cluster.nodes[1], &format!("{} --ng 127.0.0.1:2223", flags(1)));
    cluster.nodes.remove(0).crash();
    let query = json!({"command": "query", "call-id": "c", "mcptt-user": "bob", "mcptt-group": "g", "mcptt-kind": "emergency"});
    let proxy = Handset::new("127.0.0.1");
    proxy.0.send_to(format!("1 {query}").as_bytes(), "127.0.0.1:2223").unwrap();
    assert!(String::from_utf8(proxy.packet().0).unwrap().contains(r#""result":"ok""#));
    assert_eq!(ask_redis("TTL talkburst:{n1}:orders"), "-1");

    let third = &cluster.nodes[1];
    let capture = third.agent.post(third.url("/v1/captures")).send(r#"{"ue": "cy"}"#).unwrap();
    let _host = Node::start(&flags(0));
    let is_emergency = |node: &Node| node.text("/v1/calls/g").1.contains("emergency");
    wait_until("all have it", || cluster.nodes.iter().all(is_emergency));
    let mut lines = BufReader::new(capture.into_body().into_reader()).lines();
    assert!(lines.any(|line| line.unwrap().contains("set_kind")));
}

#[test]
#[ignore = "needs root and Redis"]
fn files_and_exports_may_name_each_others_groups() {
    isolate();
    let folder = Bench::new();
    let _server = redis(&folder, 6379, "");
    let start = |index: usize, own: &str, other: &str| {
        let text = format!(
            "[[groups]]\ngroup = 'all'\n[[groups]]\ngroup = '{own}'\n[[ues]]\nue = '{own}'\nmedia = '127.0.0.9:9'\n\
             [[affiliations]]\nue = '{own}'\ngroup = '{other}'\n[[primaries]]\nue = '{own}'\ncall = '{other}'"
        );
        folder.write(own, text);
        let args = format!("{} --config {}", flags(index), folder.path(own).display());
        let report =
            talkburst(["doctor"].into_iter().chain(args.split(' '))).output().unwrap().stdout;
        assert!(String::from_utf8(report).unwrap().contains("configuration: it is sound"));
        (Node::start(&args), args)
    };
    let (mut first, args) = start(0, "a", "b");
    wait_until("it says what it waits for", || {
        first.get("/v1/node")["config_fault"].to_string().contains("\\\"b\\\"")
    });
    replace(&mut first, &args);
    let nodes = [first, start(1, "b", "a").0];
    let are_whole = |nodes: &[Node; 2]| {
        [("a", "b"), ("b", "a")].into_iter().zip(nodes).all(|((own, other), node)| {
            node.text(&format!("/v1/ues/{own}")).1.contains(&format!(r#""primary":"{other}""#))
        })
    };
    wait_until("both have all", || are_whole(&nodes));
    assert!(nodes.iter().all(|node| node.get("/v1/node")["config_fault"].is_null()));
    assert_eq!(nodes[1].get("/v1/groups/all")["home"], "n1");

    (0..2).for_each(|index| folder.write(&index.to_string(), nodes[index].text("/v1/export").1));
    drop(nodes);
    ask_redis("FLUSHALL");
    let nodes = [0, 1].map(|index| Node::start(&flags(index)));
    wait_until("both have taken charge", || nodes.iter().all(is_active));
    let import = |index: usize| {
        let mut command = talkburst(["ctl", "--control", &nodes[index].address, "import"]);
        command.arg(folder.path(&index.to_string())).output().unwrap().status.success()
    };
    assert_eq!([0, 1, 0].map(import), [false, true, true]);
    assert!(are_whole(&nodes));
}
