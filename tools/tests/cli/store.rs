//! The store on disk, and export and import.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::{Value, json};

use crate::captures::TestFolder;
use crate::rig::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
const FILE: &str = "state/state.redb";

fn stored(folder: &TestFolder, args: &str) -> Command {
    serve(&format!("--workers 2 --state {} {args}", folder.path("state").display()))
}

fn ctl(node: &Node, args: &str) -> Command {
    talkburst(["ctl", "--control", &node.address].into_iter().chain(args.split(' ')))
}

fn format_1() -> (TestFolder, Vec<u8>) {
    let (folder, mut bytes) = (TestFolder::new(), Vec::new());
    let fixture = std::fs::File::open(format!("{FIXTURES}/format-1.redb.gz")).unwrap();
    std::io::copy(&mut flate2::read::GzDecoder::new(fixture), &mut bytes).unwrap();
    std::fs::create_dir(folder.path("state")).unwrap();
    folder.write(FILE, &bytes);
    (folder, bytes)
}

#[test]
fn a_store_of_format_1_opens_whole_and_its_export_imports() {
    let (folder, ng) = (format_1().0, Handset::new("127.0.0.1"));
    let node = Node::spawn(&mut stored(&folder, &format!("{} --ng 127.0.0.1:0", own_ports())));
    let expected = std::fs::read_to_string(format!("{FIXTURES}/format-1.jsonl")).unwrap();
    assert_eq!(stdout(&mut ctl(&node, "export")), expected);
    let ue = node.get("/v1/ues/sip:ann@example");
    assert_eq!(
        json!([ue["lock"], ue["learned"]["media"], node.get("/v1/calls/private")["initiator"]]),
        json!(["remote", "127.0.0.9:6000", "chief"])
    );
    let address = node.ng();
    ng.0.send_to(br#"1 {"command": "delete", "call-id": "call-1", "from-tag": "ann"}"#, address)
        .unwrap();
    ng.packet();
    assert_eq!(node.text("/v1/ues/sip:ann@example").0, 404);
    assert_eq!(folder.path(FILE).metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let empty = Node::start(&own_ports());
    stdout(&mut ctl(&empty, &format!("import {FIXTURES}/format-1.jsonl")));
    assert_eq!(stdout(&mut ctl(&empty, "export")), expected);
}

#[test]
fn a_damaged_or_newer_store_is_refused_and_left_as_it_is() {
    let (folder, sound) = format_1();
    let edited = |table: &str, edit: &dyn Fn(&redb::WriteTransaction, &str)| {
        folder.write(FILE, &sound);
        let database = redb::Database::open(folder.path(FILE)).unwrap();
        let writing = database.begin_write().unwrap();
        edit(&writing, table);
        writing.commit().unwrap();
        drop(database);
        std::fs::read(folder.path(FILE)).unwrap()
    };
    let newer = edited("meta", &|writing, name| {
        drop(
            writing
                .open_table(redb::TableDefinition::<&str, u32>::new(name))
                .unwrap()
                .insert("format", 2),
        )
    });
    let orphans = edited("rows", &|writing, name| {
        drop(
            writing
                .open_table(redb::TableDefinition::<&str, &str>::new(name))
                .unwrap()
                .remove("50-group/0000000000"),
        )
    });
    let mut flipped = sound.clone();
    memchr::memmem::find_iter(&sound, b"fireground").for_each(|at| flipped[at] ^= 1);
    for (bytes, cause) in [
        (newer, "format 2, from a newer version"),
        (orphans, "a group that has no row"),
        (flipped, "damaged"),
        (sound[..sound.len() / 8].to_vec(), "damaged"),
        (b"not a store".repeat(999), "damaged"),
        (Vec::new(), "damaged"),
    ] {
        folder.write(FILE, &bytes);
        let error = failure(&mut stored(&folder, &own_ports()), 1);
        assert!(error.contains(cause) && error.contains("left as it is"), "{cause}: {error}");
        assert!(std::fs::read(folder.path(FILE)).unwrap() == bytes, "{cause}");
    }
}

#[test]
fn a_folder_has_one_node_and_is_its_owners_alone() {
    let folder = TestFolder::new();
    let _node = Node::spawn(&mut stored(&folder, ""));
    assert!(failure(&mut stored(&folder, ""), 1).contains("another node has the state folder"));
    let files = std::fs::read_dir(folder.path("state")).unwrap().map(|entry| entry.unwrap().path());
    for path in files.chain([folder.path("state")]) {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }
}

/// `fill` takes the disk's room away, or with `false` gives it back.
fn a_full_disk_refuses_commands_while_media_flows(folder: &TestFolder, fill: impl Fn(&Node, bool)) {
    let ports = own_ports();
    let node = Node::spawn(&mut stored(folder, &ports));
    let mut talker = node.group("g", 1, "127.0.0.1");
    let (handset, _) = node.ue("ann", "127.0.0.1", json!({}), &["g"]);
    fill(&node, true);
    let users = (0..4000).map(|n| json!({"op": "put_user", "user": format!("{n:0500}")}));
    let batch = Value::from_iter(users.chain([json!({"op": "remove_ue", "ue": "ann"})]));
    let (status, answer) = node.post(&batch.to_string());
    assert!(
        status == 503 && answer["error"]["message"].as_str().unwrap().contains("cannot write to"),
        "{answer}"
    );
    handset.expect(&talker.talk());
    assert_eq!(node.post(r#"[{"op": "remove_user", "user": "unknown"}]"#).0, 503);
    assert_eq!((node.metric("store_failing"), node.text("/readyz").0), (1, 200));

    fill(&node, false);
    wait_until("commands are taken again", || {
        node.post(r#"[{"op": "put_user", "user": "later"}]"#).0 == 200
    });
    node.crash();
    let node = Node::spawn(&mut stored(folder, &ports));
    assert_eq!(node.get("/v1/users")["items"].as_array().unwrap().len(), 1);
    handset.expect(&talker.talk());
}

#[test]
fn a_limit_on_file_size_is_as_a_full_disk() {
    a_full_disk_refuses_commands_while_media_flows(&TestFolder::new(), |node, full| {
        let limit = Rlimit { current: full.then_some(4096), maximum: None };
        prlimit(Pid::from_raw(node.pid() as i32), Resource::Fsize, limit).unwrap();
    });
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_is_really_full() {
    let folder = TestFolder::new();
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).expect("this test needs root");
    stdout(Command::new("mount").args(["--make-rprivate", "/"]));
    stdout(
        Command::new("mount").args(["-t", "tmpfs", "-o", "size=16m", "disk"]).arg(folder.path("")),
    );
    a_full_disk_refuses_commands_while_media_flows(&folder, |_, full| match full {
        true => drop(std::fs::write(folder.path("filler"), vec![1; 16 << 20]).unwrap_err()),
        false => std::fs::remove_file(folder.path("filler")).unwrap(),
    });
    stdout(Command::new("umount").arg(folder.path("")));
}

#[test]
fn a_port_that_another_program_has_taken_is_opened_once_it_is_free() {
    let (folder, ports) = (TestFolder::new(), own_ports());
    let node = Node::spawn(&mut stored(&folder, &ports));
    let mut talker = node.group("g", 1, "127.0.0.1");
    let (handset, _) = node.ue("ann", "127.0.0.1", json!({}), &["g"]);
    drop(node);
    let squatter = std::net::UdpSocket::bind(talker.to).unwrap();
    let node = Node::spawn(&mut stored(&folder, &ports));
    assert!(node.log.contains("1 port pairs are silent"), "{}", node.log);
    drop(squatter);
    wait_until("the port is open", || node.metric("port_pairs_unbound") == 0);
    handset.expect(&talker.talk());
}
