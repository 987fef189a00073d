//! `talkburst replay` on captures that the tests build.

use std::io::Write;
use std::time::Duration;

use etherparse::{SlicedPacket, TransportSlice};
use pcap_file::pcap::{PcapHeader, PcapReader, PcapTsResolution};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use pcap_file::{DataLink, Endianness};

use crate::captures::*;
use crate::rig::*;

const SCENARIO: &str = r#"{"op": "put_group", "group": "a", "source": "10.1.0.1:5000"}
{"op": "put_group", "group": "b", "source": "[2001:db8::b]:5000"}
{"op": "put_ue", "ue": "u", "media": "10.0.0.1:4000"}
{"op": "affiliate", "ue": "u", "group": "a"}
{"op": "affiliate", "ue": "u", "group": "b"}
{"op": "set_lock", "ue": "u", "call": null, "at_ms": 1400}
{"op": "set_lock", "ue": "u", "call": "b", "at_ms": 1000}
{"op": "set_primary", "ue": "u", "call": "a", "at_ms": 1200}
"#;

/// Every packet twice: on an Ethernet interface, and 200 µs later on a raw one.
fn pcapng_of_two_interfaces() -> Vec<u8> {
    let mut writer = PcapNgWriter::new(Vec::new()).unwrap();
    for link in [DataLink::ETHERNET, DataLink::RAW] {
        writer.write_pcapng_block(InterfaceDescriptionBlock::new(link, 0)).unwrap();
    }
    let ethernet = framed(two_calls(), |kind| [&[0; 12][..], &kind].concat());
    let later =
        two_calls().into_iter().map(|(at, packet)| (at + Duration::from_micros(200), 1, packet));
    let mut frames: Vec<_> =
        ethernet.into_iter().map(|(at, frame)| (at, 0, frame)).chain(later).collect();
    frames.sort_by_key(|&(at, ..)| at);
    for (timestamp, interface_id, frame) in frames {
        let original_len = frame.len() as u32;
        let block = EnhancedPacketBlock {
            interface_id,
            timestamp,
            original_len,
            data: frame.into(),
            options: Vec::new(),
        };
        writer.write_pcapng_block(block).unwrap();
    }
    writer.into_inner()
}

#[test]
fn the_output_is_what_the_ue_would_get_on_the_captures_clock() {
    let output = TestFolder::new().output(&pcap(DataLink::RAW, &two_calls()), SCENARIO);
    let mut reader = PcapReader::new(&output[..]).unwrap();
    assert_eq!(reader.header().datalink, DataLink::ETHERNET);
    for frame in 1..100 {
        let packet = reader.next_packet().unwrap().unwrap();
        let Some(TransportSlice::Udp(udp)) =
            SlicedPacket::from_ethernet(packet.data()).unwrap().transport
        else {
            panic!()
        };
        // A command acts before a packet of the same instant.
        let group = if (50..70).contains(&frame) { b'b' } else { b'a' };
        assert_eq!((udp.destination_port(), udp.payload()), (4000, &speech(group, frame)[..]));
        assert_eq!(packet.timestamp(), ORIGIN + Duration::from_millis(20) * frame.into());
    }
    assert!(reader.next_packet().is_none());
}

#[test]
fn every_form_of_the_capture_and_scenario_gives_the_same_bytes() {
    let folder = TestFolder::new();
    let scenario = SCENARIO.replace(r#":4000""#, r#":4000", "header": "rewrite""#);
    let plain = pcap(DataLink::RAW, &two_calls());
    let expected = folder.output(&plain, &scenario);

    let linked =
        |link, header: &dyn Fn([u8; 2]) -> Vec<u8>| pcap(link, &framed(two_calls(), header));
    let tunnelled = two_calls().into_iter().map(|(at, inner)| {
        // With a sequence number word and one extension header, as on a 5G user plane.
        let header = [0x34, 0xff, 0, inner.len() as u8 + 8, 0, 0, 0, 1, 0, 0, 0, 0x85, 1, 0, 9, 0];
        (at, ip_packet("10.8.0.1:2152", 2152, &[&header[..], &inner].concat()))
    });
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&plain).unwrap();
    let big_endian_nanoseconds = PcapHeader {
        datalink: DataLink::RAW,
        endianness: Endianness::Big,
        ts_resolution: PcapTsResolution::NanoSecond,
        ..PcapHeader::default()
    };
    for (name, capture) in [
        ("again", plain.clone()),
        ("pcapng", pcapng_of_two_interfaces()),
        ("big-endian", pcap_with(big_endian_nanoseconds, &two_calls())),
        ("gzip", gzip.finish().unwrap()),
        ("cut off", [&plain[..], &plain[24..50]].concat()),
        (
            "QinQ",
            linked(DataLink::ETHERNET, &|kind| {
                [&[0; 12][..], &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2], &kind].concat()
            }),
        ),
        ("SLL", linked(DataLink::LINUX_SLL, &|kind| [&[0; 14][..], &kind].concat())),
        ("SLL2", linked(DataLink::LINUX_SLL2, &|kind| [&kind[..], &[0; 18]].concat())),
        ("null", linked(DataLink::NULL, &|_| vec![2, 0, 0, 0])),
        ("GTP-U", pcap(DataLink::RAW, &tunnelled.collect())),
    ] {
        assert!(folder.output(&capture, &scenario) == expected, "{name}");
    }
    let windows = format!("\u{feff}# A comment\r\n\r\n{}", scenario.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert!(folder.output(&plain, windows) == expected && folder.output(&plain, utf16) == expected);
}

#[test]
fn decisions_and_totals_are_printed() {
    let mut frames = two_calls();
    frames.last_mut().unwrap().1.pop();
    let printed = stdout(&mut TestFolder::new().command(&pcap(DataLink::RAW, &frames), SCENARIO));
    for line in
        ["1.400 s  u: b -> a (outranked)", "1  skipped: cut short", "99  sent to 10.0.0.1:4000"]
    {
        assert!(printed.contains(line), "{printed}");
    }
}

#[test]
fn without_a_scenario_one_ue_follows_every_stream() {
    let folder = TestFolder::new();
    folder.command(&pcap(DataLink::RAW, &two_calls()), "");
    let printed = stdout(talkburst(["replay"]).arg(folder.path("in.pcap")));
    assert!(
        printed.contains("ue: nothing -> 10.1.0.1:5000 (first_heard)")
            && printed.contains("99  sent to")
    );
}

#[test]
fn bad_input_is_named_and_destroys_nothing() {
    let folder = TestFolder::new();
    let capture = pcap(DataLink::RAW, &two_calls());
    for (last_line, expected) in [
        (
            r#"{"op": "end_call", "call": "c", "at_ms": 9000}"#,
            "s.jsonl:9: `call`: there is no group \"c\"",
        ),
        (
            r#"{"op": "end_call", "call": "a", "at_ms": -1}"#,
            "s.jsonl:9: `at_ms`: a time cannot be negative",
        ),
        (
            r#"{"op": "end_call", "call": "a""#,
            "s.jsonl:9: EOF while parsing an object at column 30",
        ),
    ] {
        let error = failure(&mut folder.command(&capture, format!("{SCENARIO}{last_line}")), 1);
        assert!(error.contains(expected), "{error}");
    }
    for (bytes, expected) in [
        (SCENARIO.as_bytes().to_vec(), "not a pcap or pcapng capture"),
        (Vec::new(), "too short"),
        (pcap(DataLink::IEEE802_11, &two_calls()), "link type"),
    ] {
        assert!(failure(&mut folder.command(&bytes, SCENARIO), 1).contains(expected));
    }
    assert!(!folder.path("out.pcap").exists());

    let elsewhere = SCENARIO.replace(":5000", ":5002");
    let warning = folder.command(&capture, elsewhere).output().unwrap().stderr;
    assert!(
        String::from_utf8(warning).unwrap().contains("10.1.0.1:5000 to 10.9.9.9:6000 (99 packets)")
    );
    let input = folder.path("in.pcap");
    assert!(
        failure(talkburst(["replay"]).arg(&input).arg("--out").arg(&input), 1)
            .contains("would overwrite")
    );
    assert_eq!(std::fs::read(input).unwrap(), capture);
}

#[test]
fn a_captured_floor_request_is_granted_and_its_burst_delivered() {
    let scenario = r#"{"op": "put_group", "group": "g", "floor_control": "local"}
{"op": "put_ue", "ue": "a", "media": "10.0.0.1:4000", "floor": "10.0.0.1:4002"}
{"op": "put_ue", "ue": "b", "media": "10.0.0.2:4000"}
{"op": "affiliate", "ue": "a", "group": "g"}
{"op": "affiliate", "ue": "b", "group": "g"}"#;
    let voice = |frame| ip_packet("10.0.0.1:4000", 6000, &speech(1, frame));
    let request = ip_packet("10.0.0.1:4002", 6001, b"\x80\xcc\x00\x02ssrcMCPT");
    let packets = (0..).zip([voice(0), request, voice(2), voice(3)]);
    let frames =
        packets.map(|(index, packet)| (ORIGIN + Duration::from_millis(20 * index), packet));
    let capture = pcap(DataLink::RAW, &frames.collect());
    let report = stdout(&mut TestFolder::new().command(&capture, scenario));
    for line in
        ["0.020 s  a: has the floor of g", "1  dropped: no_floor", "2  sent to 10.0.0.2:4000"]
    {
        assert!(report.contains(line), "{report}");
    }
}
