//! What Floor Taken says to a UE whose RTP headers are rewritten.

use serde_json::{Value, json};
use talkburst_dataplane::wire::RtpHeader;
use talkburst_dataplane::wire::floor::{Field, Message, MessageType};

use crate::net::*;

/// Makes a hosted group for each talker, with the listener `ann` in all. Her floor SSRC for a group
/// is its index.
fn groups(talkers: &[&str], listener: Value) -> Net {
    let mut net = Net::new();
    net.ue("ann", merged(json!({"header": "rewrite"}), &listener));
    for (index, talker) in talkers.iter().enumerate() {
        net.group(talker, json!({}));
        net.ue(talker, json!({}));
        net.affiliate(talker, talker, json!({}));
        net.affiliate("ann", talker, json!({"floor_ssrc": index}));
    }
    net
}

/// Plays what `ann` has received as a strict client would. It takes only announcements with a new
/// sequence number, and only audio under the SSRC that its group's Taken named.
fn played(net: &mut Net, talkers: &[&str]) -> Vec<String> {
    let mut floors = vec![(0, None); talkers.len()];
    let mut played = Vec::new();
    for bytes in net.datagrams("ann") {
        if let Some(message) = Message::first(&bytes) {
            let floor = &mut floors[message.ssrc() as usize];
            let sequence = message.number(Field::SEQUENCE).unwrap();
            assert!(sequence > floor.0, "{} has the old number {sequence}", message.kind());
            *floor = (sequence, message.audio_ssrc());
        } else {
            let group = talkers.iter().position(|name| bytes.ends_with(name.as_bytes())).unwrap();
            assert_eq!(floors[group].1, Some(RtpHeader::parse(&bytes, false).unwrap().ssrc()));
            played.push(talkers[group].to_owned());
        }
    }
    played
}

#[test]
fn taken_names_the_stream_that_each_listener_gets() {
    let mut net = groups(&["x"], json!({}));
    net.ue("bob", json!({}));
    net.affiliate("bob", "x", json!({}));
    net.request("x", "x", 0);
    net.talk("x");
    assert_eq!(played(&mut net, &["x"]), ["x"]);
    let [.., taken, voice] = &net.datagrams("bob")[..] else { panic!() };
    assert_eq!(voice, &net.voice("x"));
    assert_eq!(Message::first(taken).unwrap().audio_ssrc(), Some(u32::from(b'x')));
}

#[test]
fn a_console_is_told_again_when_a_call_gets_another_slot() {
    let talkers = ["x", "y", "z"];
    let mut net = groups(&talkers, json!({"max_streams": 2}));
    talkers.into_iter().for_each(|talker| net.request(talker, talker, 0));
    talkers.into_iter().for_each(|talker| net.talk(talker));
    // `z` enters late, in the slot that `y` gives up.
    net.run(json!({"op": "set_hold", "ue": "ann", "call": "y", "hold": true}));
    net.wait(20).talk("z");
    net.node.upgrade();
    net.send_floor("z", "z", MessageType::Release, |message| message);
    net.wait(300).request("z", "z", 0);
    net.talk("z");
    assert_eq!(played(&mut net, &talkers), ["x", "y", "z", "z"]);
}
