//! A run of datagrams from a node's own peers, through its engines.

#![no_main]

use std::net::SocketAddr;
use std::time::Duration;

use talkburst_control::Simulation;
use talkburst_control::command::Command;

const SETUP: &str = r#"[
    {"op": "put_group", "group": "hosted", "floor_control": "local"},
    {"op": "put_group", "group": "remote", "floor_control": "remote", "source": "10.0.0.3:4000", "rtcp_port": 4001},
    {"op": "put_ue", "ue": "a", "media": "10.0.0.1:4000", "floor": "10.0.0.1:4001", "rtcp_port": 4000, "pre_established": true},
    {"op": "put_ue", "ue": "b", "media": "10.0.0.2:4000", "floor": "10.0.0.2:4001", "nat": "10.0.0.9", "header": "rewrite"},
    {"op": "affiliate", "ue": "a", "group": "hosted", "queueing": true, "authorised": true, "max_priority": 9},
    {"op": "affiliate", "ue": "b", "group": "hosted", "queueing": true},
    {"op": "affiliate", "ue": "a", "group": "remote"},
    {"op": "affiliate", "ue": "b", "group": "remote"},
    {"op": "select_group", "ue": "a", "group": "hosted"},
    {"op": "select_group", "ue": "b", "group": "remote"}
]"#;

// Each datagram comes after a byte for its sender and the time before it, and one for its length.
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut node, mut rest) = (Simulation::new(2, Default::default()), bytes);
    node.execute(&Command::parse_batch(SETUP.as_bytes()).unwrap()).unwrap();
    while let [how, length, tail @ ..] = rest {
        let datagram;
        (datagram, rest) = tail.split_at(tail.len().min((*length).into()));
        node.advance(node.now() + Duration::from_millis(u64::from(how >> 3).pow(3)));
        // A floor message's frame is hard to hit by chance.
        let words = (datagram.len().saturating_sub(1) / 4) as u8;
        let framed = [
            &[0x80 | datagram.first().unwrap_or(&0) & 31, 204, 0, 2 + words][..],
            b"ssrcMCPT",
            datagram.get(1..1 + 4 * usize::from(words)).unwrap_or_default(),
        ]
        .concat();
        let (host, is_floor) = (1 + (how & 3).min(2), how & 4 != 0);
        node.receive(
            SocketAddr::from(([10, 0, 0, host], 4000 + u16::from(is_floor))).into(),
            if is_floor { &framed } else { datagram },
        );
    }
});
