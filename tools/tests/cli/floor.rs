//! Floor control relayed over real sockets, between UEs and a controlling server.

use std::net::SocketAddr;

use bytes::BytesMut;
use serde_json::{Value, json};
use talkburst_dataplane::wire::RtpHeader;
use talkburst_dataplane::wire::floor::{Field, Message, MessageBuilder, MessageType};

use crate::rig::*;

/// A peer's two sockets, and the node's address for each.
struct Peer {
    sockets: [Handset; 2],
    node: [SocketAddr; 2],
}

const MEDIA: usize = 0;
const FLOOR: usize = 1;

impl Peer {
    fn new(node: &Node, command: impl FnOnce(SocketAddr, SocketAddr) -> Value) -> Self {
        let sockets = [(); 2].map(|()| Handset::new("127.0.0.1"));
        let [media, floor] = sockets.each_ref().map(|socket| socket.0.local_addr().unwrap());
        let outcome = &node.run(json!([command(media, floor)]))[0];
        let node = ["media", "floor"].map(|key| outcome[key].as_str().unwrap().parse().unwrap());
        Self { sockets, node }
    }

    fn send(&self, channel: usize, bytes: &[u8]) {
        self.sockets[channel].0.send_to(bytes, self.node[channel]).unwrap();
    }

    #[track_caller]
    fn take(&self, channel: usize) -> Vec<u8> {
        let (bytes, from) = self.sockets[channel].packet();
        assert_eq!(from, self.node[channel]);
        bytes
    }
}

fn message(kind: MessageType, ssrc: u32) -> Vec<u8> {
    let mut buffer = BytesMut::new();
    MessageBuilder::new(&mut buffer, kind, ssrc).field(Field(99), b"unknown").finish().to_vec()
}

#[test]
fn a_burst_goes_up_to_the_server_and_down_to_the_others() {
    for flags in ["--io auto --workers 2", "--io portable --workers 2"] {
        let node = Node::start(flags);
        let server = Peer::new(
            &node,
            |source, floor_source| json!({"op": "put_group", "group": "g", "floor_control": "remote", "source": source, "floor_source": floor_source}),
        );
        let [(talker, ssrc), (listener, _)] = [("a", 1), ("b", 2)].map(|(ue, wanted)| {
            let peer = Peer::new(
                &node,
                |media, floor| json!({"op": "put_ue", "ue": ue, "media": media, "floor": floor}),
            );
            let outcome = node
                .run(json!([{"op": "affiliate", "ue": ue, "group": "g", "floor_ssrc": wanted}]));
            (peer, outcome[0]["floor_ssrc"].as_u64().unwrap() as u32)
        });

        talker.send(FLOOR, b"\x80\xcc\xff\xff broken");
        talker.send(FLOOR, &message(MessageType::Request, ssrc));
        assert_eq!(server.take(FLOOR), message(MessageType::Request, ssrc));
        server.send(FLOOR, &message(MessageType::Granted, 77));
        assert_eq!(talker.take(FLOOR), message(MessageType::Granted, 1));
        server.send(FLOOR, &message(MessageType::Taken, 77));
        assert_eq!(listener.take(FLOOR), message(MessageType::Taken, 2));

        for sequence in 0..20 {
            let header = RtpHeader::new(96, sequence, u32::from(sequence) * 320, 5);
            let packet = [&header.to_bytes()[..], b"voice"].concat();
            talker.send(MEDIA, &packet);
            assert_eq!(server.take(MEDIA), packet);
            server.send(MEDIA, &packet);
            assert_eq!(listener.take(MEDIA), packet);
        }
        talker.send(FLOOR, &message(MessageType::Release, ssrc));
        assert_eq!(Message::first(&server.take(FLOOR)).unwrap().kind(), MessageType::Release);
        assert_eq!(node.metric("drops_total{reason=\"malformed_floor\"}"), 1);
    }
}
