//! `talkburst inspect` on forms of capture that the tests build.

use std::time::Duration;

use etherparse::{IpFragOffset, IpNumber, Ipv4Header};
use pcap_file::DataLink;
use serde_json::{Value, json};
use talkburst_dataplane::wire::RtpHeader;

use crate::captures::*;
use crate::rig::*;

fn streams(frames: &Frames) -> Value {
    let folder = TestFolder::new();
    folder.write("in.pcap", pcap(DataLink::RAW, frames));
    let stdin = std::fs::File::open(folder.path("in.pcap")).unwrap();
    let piped = stdout(folder.run("inspect - --json").stdin(stdin));
    assert_eq!(piped, stdout(&mut folder.run("inspect in.pcap --json")));
    serde_json::from_str(&piped).unwrap()
}

fn paced(packet: impl FnMut(u16) -> Vec<u8>) -> Frames {
    (0..).map(|frame| ORIGIN + Duration::from_millis(20 * frame)).zip((0..50).map(packet)).collect()
}

#[test]
fn loss_and_duplicates_are_counted_by_stream() {
    let mut frames = two_calls();
    frames.remove(21);
    frames.insert(41, frames[40].clone());
    let found = streams(&frames);
    let summary = |stream: &Value| {
        json!(["src", "ssrc", "packets", "lost", "duplicates"].map(|key| &stream[key]))
    };
    assert_eq!(
        Value::from_iter(found.as_array().unwrap().iter().map(summary)),
        json!([["10.1.0.1:5000", 97, 99, 1, 1], ["[2001:db8::b]:5000", 98, 99, 0, 0]])
    );
}

#[test]
fn fragments_are_put_together_in_any_order() {
    let whole =
        paced(|frame| ip_packet("10.1.0.1:5000", 6000, &[speech(1, frame), vec![7; 900]].concat()));
    let fragments = whole.iter().zip(1..).flat_map(|((at, packet), identification)| {
        let (first, second) = packet[20..].split_at(400);
        [(50, second), (0, first)].map(|(offset, part)| {
            let mut header =
                Ipv4Header::new(part.len() as u16, 64, IpNumber::UDP, [10, 1, 0, 1], [10, 9, 9, 9])
                    .unwrap();
            (header.identification, header.dont_fragment, header.more_fragments) =
                (identification, false, offset == 0);
            header.fragment_offset = IpFragOffset::try_new(offset).unwrap();
            (*at, [&header.to_bytes()[..], part].concat())
        })
    });
    let (fragments, folder) = (Frames::from_iter(fragments), TestFolder::new());
    assert_eq!(streams(&fragments), streams(&whole));
    let scenario = r#"{"op": "put_group", "group": "g", "source": "10.1.0.1:5000"}
        {"op": "put_ue", "ue": "u", "media": "10.0.0.1:4000"}
        {"op": "affiliate", "ue": "u", "group": "g"}"#;
    let [parts, one] =
        [fragments, whole].map(|frames| folder.output(&pcap(DataLink::RAW, &frames), scenario));
    assert!(parts == one && one.len() > 50 * 900);
}

#[test]
fn a_short_snap_length_still_shows_the_stream() {
    let cut = paced(|frame| {
        ip_packet("10.1.0.1:5000", 6000, &[speech(1, frame), vec![7; 160]].concat())[..40].to_vec()
    });
    assert_eq!(streams(&cut)[0]["packets"], 50);
}

#[test]
fn other_traffic_is_no_stream() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut noise = |length| Vec::from_iter(std::iter::repeat_with(|| random.u8(..)).take(length));
    let mut frames = Frames::new();
    for (port, head) in [
        (3478, &b"\x00\x01\x00\x50\x21\x12\xa4\x42"[..]),
        (4433, b"\x17\xfe\xfd\x00\x01"),
        (5060, b"OPTIONS sip:a SIP/2.0\r\n"),
        (5001, b"\x80\xc8\x00\x06ssrc"),
        (4500, b"\x80\x60\x12\x34"),
        (443, b"\x80"),
        (9, b""),
    ] {
        frames.extend(paced(|_| ip_packet("10.1.0.1:7000", port, &[head, &noise(92)].concat())));
    }
    // The same query again and again, whose id makes it look like RTP.
    frames.extend(paced(|_| {
        ip_packet("10.1.0.1:7000", 53, b"\x80\x01\x01\x00\x00\x01\0\0\0\0\0\0\x01a\0\0\x01\0\x01")
    }));
    frames.sort();
    assert_eq!(streams(&frames), json!([]));
}

#[test]
fn the_codec_comes_from_sdp_in_the_capture() {
    let invite = "INVITE sip:a SIP/2.0\r\nContent-Type: application/sdp\r\n\r\nv=0\r\no=- 1 1 IN IP4 10.9.9.9\r\ns=-\r\n\
        c=IN IP4 10.9.9.9\r\nt=0 0\r\nm=audio 6000 RTP/AVP 101\r\na=rtpmap:101 opus/48000/2\r\n";
    let mut frames = vec![(ORIGIN, ip_packet("10.9.9.9:5060", 5060, invite.as_bytes()))];
    let header = |frame| RtpHeader::new(101, frame, u32::from(frame) * 960, 5).to_bytes();
    frames.extend(paced(|frame| {
        ip_packet("10.1.0.1:5000", 6000, &[&header(frame)[..], b"voice"].concat())
    }));
    let stream = &streams(&frames)[0];
    assert_eq!(
        json!([stream["codec"], stream["clock_rate"], stream["codec_guessed"]]),
        json!(["OPUS", 48000, false])
    );
}

#[test]
fn its_scenario_is_the_one_that_replay_makes() {
    let folder = TestFolder::new();
    folder.write("in.pcap", pcap(DataLink::RAW, &two_calls()));
    assert!(stdout(&mut folder.run("inspect in.pcap --scenario s.jsonl")).contains("0x00000061"));
    let own = stdout(&mut folder.run("replay in.pcap --log -"));
    assert!(own.contains("first_heard"));
    assert_eq!(stdout(&mut folder.run("replay in.pcap --scenario s.jsonl --log -")), own);
    assert!(
        failure(&mut folder.run("inspect s.jsonl"), 1).contains("not a pcap or pcapng capture")
    );
}
