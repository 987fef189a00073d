//! What the nodes of a cluster believe of each other, when Redis or a node is in trouble or is late.

use std::io::{BufRead, BufReader};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::captures::TestFolder;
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
    let folder = TestFolder::new();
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

#[test]
#[ignore = "needs root and Redis"]
fn no_trunk_opens_or_closes_while_redis_is_away() {
    let mut cluster = Cluster::start();
    cluster.nodes[0].run(json!([{"op": "put_group", "group": "h", "floor_control": "local"}]));
    let trunks = |nodes: &[Node]| [0, 1, 2].map(|index| nodes[index].metric("trunks"));
    let changes = [
        (1, json!([{"op": "affiliate", "ue": "bob", "group": "h"}]).to_string()),
        (2, json!([{"op": "deaffiliate", "ue": "cy", "group": "g"}]).to_string()),
    ];
    cluster.server = None;
    for (node, batch) in &changes {
        assert_eq!(cluster.nodes[*node].post(batch).0, 503, "{batch}");
    }
    cluster.turn(2);
    assert_eq!(trunks(&cluster.nodes), [2, 1, 1]);

    cluster.server = Some(redis(&cluster.folder, 6379, ""));
    cluster.wait_until_up();
    for (node, batch) in &changes {
        wait_until("the change is taken", || cluster.nodes[*node].post(batch).0 == 200);
    }
    wait_until("one trunk has opened and one has closed", || trunks(&cluster.nodes) == [2, 2, 0]);
}

#[test]
#[ignore = "needs root and Redis"]
fn a_command_about_an_unknown_id_gives_503_after_redis_has_lost_rows() {
    let cluster = Cluster::start();
    let lock = json!([{"op": "set_lock", "ue": "nobody", "call": null}]).to_string();
    let post = || cluster.nodes[1].post(&lock);
    let usual = post();
    assert_eq!(usual.1["error"]["code"], "not_found");

    // The refusals last about a second. A test that is held up for that long empties Redis again.
    wait_until("the command is refused for the lost rows", || {
        ask_redis("FLUSHALL");
        wait_until("a node has noticed the loss", || ask_redis("DBSIZE") != "0");
        // Until this node has written its own rows again, it refuses for that reason.
        let mut answer = usual.clone();
        wait_until("the node has written its rows", || {
            answer = post();
            !answer.1.to_string().contains("cannot use Redis")
        });
        answer.0 == 503 && answer.1.to_string().contains("Redis has lost rows")
    });
    wait_until("the id is known to have no home", || post() == usual);
}

#[test]
#[ignore = "needs root and Redis"]
fn a_node_that_is_paused_while_redis_loses_its_rows_comes_back_with_anothers_ids() {
    let cluster = Cluster::start();
    let [paused, other, _] = &cluster.nodes[..] else { unreachable!() };
    let put = json!([
        {"op": "put_group", "group": "twin-group"},
        {"op": "put_ue", "ue": "twin-ue", "media": "127.0.0.9:9"},
        {"op": "put_user", "user": "twin-user"},
    ]);
    paused.run(put.clone());
    paused.signal(Signal::STOP);
    ask_redis("FLUSHALL");
    wait_until("another node is given the ids", || other.post(&put.to_string()).0 == 200);
    paused.signal(Signal::CONT);
    cluster.wait_until_up();

    let log = || paused.logged() + &other.logged();
    wait_until("the group's two homes are logged", || {
        log().contains(r#"group "twin-group" is on each of ["n1", "n2"]"#)
    });
    for list in ["groups", "ues", "users"] {
        for node in [paused, other] {
            let (_, own) = node.text(&format!("/v1/{list}"));
            assert!(own.contains("twin-"), "{own}");
        }
    }
    assert!(!log().contains("twin-ue") && !log().contains("twin-user"), "{}", log());
}
