//! `talkburst ctl` against a live node.

use std::process::Command;

use serde_json::Value;

use crate::rig::*;

fn ctl(node: &Node, words: &str) -> Command {
    talkburst(["ctl", "--control", &node.address].into_iter().chain(words.split(' ')))
}

#[test]
fn commands_and_tables() {
    let node = Node::start("--workers 1");
    let group = stdout(&mut ctl(&node, "put_group group=112 priority=10 preempt=true"));
    assert_eq!(
        serde_json::from_str::<Value>(&group).unwrap()["media"],
        node.get("/v1/groups/112")["media"]
    );
    stdout(&mut ctl(&node, "put-ue ue=sip:7@x;a=b media=127.0.0.1:9"));
    stdout(&mut ctl(&node, "affiliate ue=sip:7@x;a=b group=112"));
    stdout(&mut ctl(&node, "set_lock ue=sip:7@x;a=b call=112"));
    assert_eq!(
        stdout(&mut ctl(&node, "ues")),
        "UE           MEDIA        HEADER       PRIMARY  LOCK  HOLDS  HEARING\n\
         sip:7@x;a=b  127.0.0.1:9  passthrough  -        112   -      -\n"
    );
    assert!(stdout(&mut ctl(&node, "explain sip:7@x;a=b")).contains("112   no     silent"));
    stdout(&mut ctl(&node, "set_lock ue=sip:7@x;a=b call=null"));
    let ues: Value = serde_json::from_str(&stdout(&mut ctl(&node, "ues --json"))).unwrap();
    assert_eq!(ues[0].get("lock"), Some(&Value::Null));

    stdout(&mut ctl(&node, "put_group group=\u{1b}[2J"));
    assert!(!stdout(&mut ctl(&node, "groups")).contains('\u{1b}'));
}

#[test]
fn a_file_is_one_batch_and_its_faults_have_lines() {
    let node = Node::start("--workers 1");
    let file = tempfile::NamedTempFile::new().unwrap();
    let (put, end) = (r#"{"op": "put_group", "group": "a"}"#, r#"{"op": "end_call", "call": "b"}"#);
    for text in [format!("{put}\n# comment\n{end}\n"), format!("[\n{put},\n{end}\n]")] {
        std::fs::write(&file, text).unwrap();
        let error = failure(ctl(&node, "apply").arg(file.path()), 1);
        assert!(error.contains(":3: `call`: there is no group \"b\" (not_found)"), "{error}");
        assert_eq!(node.metric("groups"), 0);
    }
    std::fs::write(&file, format!("{put}\n{}\n", end.replace('b', "a"))).unwrap();
    assert_eq!(stdout(ctl(&node, "apply -").stdin(file.reopen().unwrap())).lines().count(), 2);
}

#[test]
fn usage_errors_exit_with_2_and_other_failures_with_1() {
    let node = Node::start("--workers 1");
    assert!(failure(&mut ctl(&node, "put_eu ue=a"), 2).contains("unknown op"));
    assert!(failure(&mut ctl(&node, "put_ue a"), 2).contains("FIELD=VALUE"));
    assert!(failure(&mut ctl(&node, "explain nobody"), 1).contains("there is no UE \"nobody\""));
    let mut orphan = ctl(&node, "ues");
    drop(node);
    assert!(failure(&mut orphan, 1).contains("no answer from a node"));
}
