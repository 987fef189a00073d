//! Hosts that are short of something: io_uring, locked memory, descriptors, ports.

use std::net::UdpSocket;

use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use serde_json::json;

use crate::forwarding::three_calls_and_a_primary;
use crate::rig::*;

/// Runs `test` on a thread where a system call fails, as it then does in that thread's children.
fn with_failing(syscall: libc::c_long, errno: libc::c_int, test: impl FnOnce() + Send) {
    let (rules, arch) =
        ([(syscall, Vec::new())].into(), std::env::consts::ARCH.try_into().unwrap());
    let filter =
        SeccompFilter::new(rules, SeccompAction::Allow, SeccompAction::Errno(errno as u32), arch);
    let program: BpfProgram = filter.unwrap().try_into().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            seccompiler::apply_filter(&program).unwrap();
            test();
        });
    });
}

fn under_ulimit(limit: &str) -> Node {
    let script = format!("ulimit {limit} && exec \"$0\" serve --control 127.0.0.1:0 --workers 2");
    Node::spawn(without_settings("sh").args(["-c", &script, BINARY]))
}

fn uses(node: &Node, driver: &str) -> bool {
    node.text("/metrics").1.contains(&format!("driver=\"{driver}\""))
}

#[test]
fn where_io_uring_is_blocked_auto_falls_back_and_says_why() {
    for (syscall, errno, why) in [
        (libc::SYS_io_uring_setup, libc::EPERM, "seccomp"),
        (libc::SYS_io_uring_setup, libc::ENOSYS, "seccomp"),
        (libc::SYS_io_uring_setup, libc::EINVAL, "before 6.1"),
        (libc::SYS_io_uring_setup, libc::ENOMEM, "memlock limit"),
        (libc::SYS_io_uring_register, libc::EPERM, "io_uring is unavailable"),
        (libc::SYS_io_uring_enter, libc::EPERM, "io_uring is unavailable"),
    ] {
        with_failing(syscall, errno, || {
            let node = Node::start("--workers 2");
            assert!(
                node.log.contains("falling back to the portable driver") && node.log.contains(why),
                "{}",
                node.log
            );
            assert!(uses(&node, "portable"));
            three_calls_and_a_primary(&node);

            let error = failure(&mut serve("--io uring"), 1);
            assert!(error.contains(why) && error.contains("--io portable"), "{error}");
        });
    }
}

#[test]
fn auto_prefers_uring() {
    assert!(uses(&Node::start(""), "uring"));
}

#[test]
fn a_small_memlock_limit_does_not_stop_the_node() {
    // Root would not notice the limit. For anyone else this fails, and there is nothing to drop.
    let _ = remove_capability_from_bounding_set(CapabilitySet::IPC_LOCK);
    let node = under_ulimit("-l 64");
    // Only some kernels charge a ring to the limit.
    assert!(uses(&node, "uring") || node.log.contains("(ulimit -l) at 64 KiB"), "{}", node.log);
    three_calls_and_a_primary(&node);
}

#[test]
fn running_out_of_descriptors_is_a_clear_refusal() {
    let node = under_ulimit("-n 64");
    let groups: Vec<_> =
        (0..100).map(|index| json!({"op": "put_group", "group": index.to_string()})).collect();
    let (status, answer) = node.post(&json!(groups).to_string());
    assert_eq!((status, &answer["error"]["code"]), (409, &json!("no_ports")));
    assert!(
        answer["error"]["message"].as_str().unwrap().contains("Too many open files"),
        "{answer}"
    );
    three_calls_and_a_primary(&node);
}

#[test]
fn a_port_that_another_program_holds_is_skipped() {
    // An address of its own, so that no other test competes for these ports.
    let _held = UdpSocket::bind("127.0.7.1:20003").unwrap();
    let node = Node::start("--media-ip 127.0.7.1 --ports 20000-20005");
    let results =
        node.run(json!([{"op": "put_group", "group": "a"}, {"op": "put_group", "group": "b"}]));
    assert_eq!([media(&results[0]).port(), media(&results[1]).port()], [20_000, 20_004]);
    let (_, answer) = node.post(r#"[{"op": "put_group", "group": "c"}]"#);
    assert!(
        answer["error"]["message"]
            .as_str()
            .unwrap()
            .contains("every port in 20000-20005 is in use")
    );
    let (_, answer) = node.post(r#"[{"op": "put_ue", "ue": "u", "media": "[::1]:9"}]"#);
    assert!(answer["error"]["message"].as_str().unwrap().contains("no such media IP"));
}

#[test]
fn settings_that_cannot_work_stop_the_start() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    for (args, code, text) in [
        (vec!["--control", "0.0.0.0:0"], 1, "needs a token"),
        (vec!["--control", &taken], 1, "Address already in use"),
        (vec!["--control", "127.0.0.1:0", "--media-ip", "0.0.0.0"], 1, "one address of this host"),
        (
            vec!["--control", "127.0.0.1:0", "--media-ip", "127.0.0.1,127.0.0.2"],
            1,
            "one address of each IP version",
        ),
        (vec!["--control", "127.0.0.1:0", "--cpus", "5000"], 1, "cannot use CPU 5000"),
        (vec!["--config", "no-such.toml"], 1, "no-such.toml: No such file"),
        (vec!["--workers", "0"], 2, "from 1 to 64"),
        (vec!["--io", "dpdk"], 2, "possible values"),
    ] {
        let error = failure(talkburst(["serve"]).args(args), code);
        assert!(error.contains(text), "{error}");
    }
}

#[test]
fn flags_override_variables_which_override_the_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "workers = 1\nio = \"portable\"\n").unwrap();
    let start = |args: &str, variable: Option<&str>| {
        let mut command = serve(args);
        command
            .env("TALKBURST_CONFIG", file.path())
            .envs(variable.map(|value| ("TALKBURST_WORKERS", value)));
        let node = Node::spawn(&mut command);
        assert!(uses(&node, "portable"));
        node.metric("workers")
    };
    assert_eq!([start("", None), start("", Some("2")), start("--workers 3", Some("2"))], [1, 2, 3]);
}

#[test]
fn the_example_configuration_declares_a_working_node() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/talkburst.toml");
    let node = Node::spawn(serve("--media-ip 127.0.7.2").args(["--config", example]));
    assert_eq!(node.get("/v1/groups/mayday")["media"], "127.0.7.2:20004");
    let ue = node.get("/v1/ues/engine-7");
    assert_eq!(
        (&ue["primary"], &ue["groups"]),
        (&json!("fireground"), &json!(["fireground", "logistics", "mayday"]))
    );
}
