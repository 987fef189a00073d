//! Uploads that would take more memory than the node has.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::json;

use crate::rig::*;

const LARGE: usize = 31_000_000;

/// A node that dies if it takes this many MiB more than it has when idle.
fn capped_node(more: u64) -> Node {
    let node = Node::start("--workers 1");
    let status = std::fs::read_to_string(format!("/proc/{}/status", node.pid())).unwrap();
    let idle = status.lines().find_map(|line| line.strip_prefix("VmData:")?.strip_suffix("kB"));
    let cap = Some((idle.unwrap().trim().parse::<u64>().unwrap() << 10) + (more << 20));
    let limit = Rlimit { current: cap, maximum: cap };
    prlimit(Pid::from_raw(node.pid() as i32), Resource::Data, limit).unwrap();
    node
}

/// Sends the head of a request, and the start of an empty batch.
fn begin_upload(node: &Node, framing: &str, start: &str) -> TcpStream {
    let mut stream = TcpStream::connect(&node.address).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    write!(stream, "POST /v1/commands HTTP/1.1\r\nhost: localhost\r\n{framing}\r\n\r\n{start}")
        .unwrap();
    stream
}

fn status(stream: &TcpStream) -> u16 {
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line).unwrap();
    line.split(' ').nth(1).unwrap().parse().unwrap()
}

fn batch_of(size: usize) -> String {
    format!("[{}]", " ".repeat(size - 2))
}

#[test]
fn slow_uploads_share_a_budget_that_leaves_room_for_other_commands() {
    let (node, blanks) = (capped_node(200), vec![b' '; LARGE - 2]);
    let announced = (format!("content-length: {LARGE}"), "[".to_owned(), "]");
    let chunked =
        ("transfer-encoding: chunked".to_owned(), format!("{LARGE:x}\r\n["), "]\r\n0\r\n\r\n");
    for (count, (framing, start, end)) in [(60, announced), (10, chunked)] {
        // All but the last byte, which also shows that a refused sender is not cut off.
        let upload = |_| {
            let mut stream = begin_upload(&node, &framing, &start);
            stream.write_all(&blanks).unwrap();
            stream
        };
        let mut uploads = Vec::from_iter((0..count).map(upload));
        let refused = uploads.split_off(2);
        assert!(refused.iter().all(|stream| status(stream) == 503), "{framing}");
        assert_eq!(node.post(&batch_of(LARGE)).1["error"]["code"], "unavailable");
        assert_eq!(node.post(&batch_of(2 << 20)).0, 200);
        node.run(json!([{"op": "put_user", "user": "ann"}]));

        for mut stream in uploads {
            stream.write_all(end.as_bytes()).unwrap();
            assert_eq!(status(&stream), 200, "{framing}");
        }
        assert_eq!(node.post(&batch_of(LARGE)).0, 200);
    }
}

#[test]
fn a_small_command_gets_through_a_budget_that_is_all_taken() {
    let node = capped_node(200);
    let framing = format!("content-length: {}", 2 << 20);
    let uploads = Vec::from_iter((0..60).map(|_| begin_upload(&node, &framing, "[")));
    wait_until("the budget is taken", || node.post(&batch_of(100_000)).0 == 503);
    node.run(json!([{"op": "put_user", "user": "ann"}]));
    drop(uploads);
    wait_until("the budget is free", || node.post(&batch_of(LARGE)).0 == 200);
}

#[test]
fn a_body_of_millions_of_tiny_items_is_refused_within_the_cap() {
    let node = capped_node(40);
    let (status, answer) = node.post(&format!("[{}0]", "0,".repeat(2_200_000)));
    assert!(status == 413 && answer.to_string().contains("not 2200001"), "{answer}");
    let (status, answer) = node.post(&format!(r#"[{{{}"op":0}}]"#, r#""":0,"#.repeat(1_100_000)));
    assert!(status == 400 && answer.to_string().contains("fields"), "{answer}");
}
