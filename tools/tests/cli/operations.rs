//! Reloading, draining, logs and `doctor`.

use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::captures::TestFolder;
use crate::rig::*;

const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");

fn declaring(ues: &[&str]) -> String {
    ues.iter().map(|ue| format!("[[ues]]\nue = '{ue}'\nmedia = '127.0.0.1:9'\n")).collect()
}

fn ues(node: &Node) -> Value {
    let mut ids = Vec::from_iter(
        node.get("/v1/ues")["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|ue| ue["ue"].as_str().unwrap().to_owned()),
    );
    ids.sort();
    json!(ids)
}

#[test]
fn a_reload_or_a_restart_applies_only_what_has_changed_in_the_file() {
    let folder = TestFolder::new();
    let args = format!(
        "{} --state {} --config {}",
        own_ports(),
        folder.path("state").display(),
        folder.path("node.toml").display()
    );
    folder.write("node.toml", declaring(&["a", "b", "c"]));
    let node = Node::start(&args);
    node.run(json!([{"op": "remove_ue", "ue": "a"}]));
    let reload = |node: &Node, text: String, logged: &str| {
        folder.write("node.toml", text);
        node.signal(Signal::HUP);
        node.expect_log(logged);
    };
    reload(&node, format!("dscp = 1\n{}", declaring(&["a", "b", "d"])), "to change `dscp`");
    assert_eq!(ues(&node), json!(["b", "d"]));
    for bad in [
        "nonsense",
        "token = 't'\n[[locks]]\nue = 'z'\ncall = 'z'",
        "tls_cert = 'none'\ntls_key = 'none'",
    ] {
        reload(&node, bad.to_owned(), "stays as it was");
        assert_eq!(ues(&node), json!(["b", "d"]));
    }
    node.crash();

    folder.write("node.toml", declaring(&["a", "d", "e"]));
    let node = Node::start(&args);
    assert_eq!(ues(&node), json!(["d", "e"]));
    reload(&node, "token = 't'".to_owned(), "reloaded");
    assert_eq!(node.text("/v1/ues").0, 401);
}

#[test]
fn a_draining_node_serves_its_own_and_takes_nobody_new() {
    let node = Node::start("--workers 1 --ng 127.0.0.1:0");
    let mut talker = node.group("g", 1, "127.0.0.1");
    let (handset, _) = node.ue("ann", "127.0.0.1", json!({}), &[]);
    stdout(&mut talkburst(["ctl", "--control", &node.address, "drain"]));
    assert_eq!(
        ["/readyz", "/readyz?allow_draining=true"].map(|path| node.text(path).0),
        [503, 200]
    );
    let new = r#"[{"op": "put_ue", "ue": "bob", "media": "127.0.0.1:9"}]"#;
    assert_eq!(node.post(new).1["error"]["code"], "draining");
    node.run(json!([{"op": "affiliate", "ue": "ann", "group": "g"}]));
    handset.expect(&talker.talk());

    let (proxy, ng) = (Handset::new("127.0.0.1"), node.ng());
    for (user, result) in [("bob", "load limit"), ("ann", "ok")] {
        let sdp = "v=0\r\nc=IN IP4 127.0.0.1\r\nm=audio 9 RTP/AVP 0\r\n";
        let offer = json!({"command": "offer", "call-id": user, "from-tag": "1", "sdp": sdp, "mcptt-user": user, "mcptt-group": "h", "supports": ["load limit"]});
        proxy.0.send_to(format!("1 {offer}").as_bytes(), ng).unwrap();
        assert_eq!(
            serde_json::from_slice::<Value>(&proxy.packet().0[2..]).unwrap()["result"],
            result
        );
    }
    stdout(&mut talkburst(["ctl", "--control", &node.address, "drain", "--cancel"]));
    assert_eq!([node.post(new).0, node.text("/readyz").0], [200; 2]);
}

#[test]
fn logs_are_json_keep_ids_as_text_and_have_a_rate_limit() {
    let node = Node::start("--workers 1 --log-format json --token t");
    let (started, refused) = (std::time::Instant::now(), 200);
    (0..refused).for_each(|_| assert_eq!(node.text("/v1/ues/%1b%0a").0, 401));
    let most = 10 * (started.elapsed().as_secs() as usize + 1);
    wait_until("it says that lines are left out", || node.logged().contains("left out"));
    let log = node.log.clone() + &node.logged();
    let lines =
        Vec::from_iter(log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    assert!(
        (10..=most).contains(&lines.iter().filter(|line| line["peer"].is_string()).count()),
        "{log}"
    );
}

#[test]
fn doctor_names_what_is_wrong_and_how_to_mend_it() {
    let folder = TestFolder::new();
    let report = stdout(&mut folder.run("doctor --ports 20000-60000"));
    assert!(
        report.contains("ok    configuration")
            && report.contains("warn  state")
            && report.contains("ip_local_reserved_ports=20000-59999"),
        "{report}"
    );
    folder.write("node.toml", "[[locks]]\nue = 'z'\ncall = 'z'");
    let output = without_settings("sh")
        .args(["-c", "ulimit -n 200 && exec \"$0\" doctor --config \"$1\" --state \"$1\"", BINARY])
        .arg(folder.path("node.toml"))
        .output()
        .unwrap();
    let report = String::from_utf8(output.stdout).unwrap();
    for line in [
        "FAIL  configuration",
        "node.toml:1",
        "FAIL  state",
        "warn  open files: at most 200",
        "LimitNOFILE",
    ] {
        assert!(report.contains(line), "{line}: {report}");
    }
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn the_docs_the_alerts_and_the_dashboard_name_the_metrics_that_there_are() {
    let names = |text: &str| {
        let words = text
            .split(|own: char| !own.is_ascii_alphanumeric() && own != '_')
            .filter(|word| word.starts_with("talkburst_"));
        let stem = |word: &str| {
            ["_total", "_bucket", "_sum", "_count"]
                .iter()
                .fold(word, |word, end| word.trim_end_matches(end))
                .to_owned()
        };
        std::collections::BTreeSet::from_iter(words.map(stem))
    };
    let read = |path: &str| names(&std::fs::read_to_string(format!("{PACKAGING}/{path}")).unwrap());
    let served = names(&Node::start("--workers 1").text("/metrics").1);
    assert_eq!(read("../../docs/reference/metrics.md"), served);
    for file in ["prometheus/alerts.yml", "grafana/dashboard.json"] {
        assert!(read(file).len() > 5 && read(file).is_subset(&served), "{file}");
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_takes_the_metrics_the_alerts_and_the_dashboards_queries() {
    let folder = TestFolder::new();
    folder.write("metrics", Node::start("--workers 2").text("/metrics").1);
    let metrics = Stdio::from(std::fs::File::open(folder.path("metrics")).unwrap());
    stdout(Command::new("promtool").args(["check", "metrics"]).stdin(metrics));
    stdout(
        Command::new("promtool")
            .args(["test", "rules"])
            .arg(format!("{PACKAGING}/prometheus/alerts.test.yml")),
    );

    let dashboard: Value = serde_json::from_slice(
        &std::fs::read(format!("{PACKAGING}/grafana/dashboard.json")).unwrap(),
    )
    .unwrap();
    let queries = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules = queries.map(|query| json!({"record": "query", "expr": query["expr"].as_str().unwrap().replace("$__rate_interval", "1m")}));
    folder.write(
        "queries.yml",
        json!({"groups": [{"name": "dashboard", "rules": Value::from_iter(rules)}]}).to_string(),
    );
    stdout(
        Command::new("promtool")
            .args(["check", "rules", "--lint=none"])
            .arg(folder.path("queries.yml")),
    );
}
