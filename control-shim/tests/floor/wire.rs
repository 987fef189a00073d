//! Checks that tshark decodes the node's messages, and that the node decodes test vectors from
//! outside the repository. `.ci/run` provides tshark and the vectors.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::process::Command;

use serde_json::json;
use talkburst_dataplane::wire::floor::{Field, Message, MessageType::*, messages};

use crate::net::*;

/// One of every message that the node writes, to a UE that wants the SSRC 101.
fn one_of_each() -> Vec<Vec<u8>> {
    let own = json!({"queueing": true, "max_priority": 9, "floor_ssrc": 101, "authorised": true});
    let mut net = Net::hosted(
        json!({"floor": {"queue_size": 1}}),
        &[("sip:al@x.org", own.clone()), ("b", own.clone()), ("c", own)],
    );
    net.ue("b", json!({"pre_established": true}));
    net.request("sip:al@x.org", "g", 5);
    net.request("b", "g", 3);
    net.request("c", "g", 4);
    net.run(json!({"op": "set_kind", "call": "g", "kind": "emergency"}));
    net.send_floor("b", "g", QueuedRequests, |cancel| {
        cancel.wanting_ack().number(Field::PURPOSE, 0)
    });
    net.request("b", "g", 7);
    net.release("sip:al@x.org", "g");
    net.run(json!({"op": "end_call", "call": "g"}));
    [net.datagrams("b"), vec![release_on_deaffiliation()]].concat()
}

/// The Release that the node sends to a controlling server when a UE that asked for the floor
/// leaves.
fn release_on_deaffiliation() -> Vec<u8> {
    let mut net = Net::new();
    net.served_group("g", "remote", json!({}));
    net.ue("a", json!({}));
    net.affiliate("a", "g", json!({}));
    net.send("a", true, &message(Request, 101, |request| request));
    net.clear();
    net.run(json!({"op": "deaffiliate", "ue": "a", "group": "g"}));
    net.datagrams("g").remove(0)
}

/// Returns the fields that tshark prints for these arguments, with a line for each datagram.
fn tshark(datagrams: &[Vec<u8>], args: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let dump = datagrams.iter().fold(String::new(), |mut dump, bytes| {
        writeln!(
            dump,
            "0000 {}",
            bytes.iter().map(|byte| format!("{byte:02x} ")).collect::<String>()
        )
        .unwrap();
        dump
    });
    std::fs::write(folder.path().join("dump"), dump).unwrap();
    let run = |command: &str| {
        let mut words = command.split_whitespace();
        let output = Command::new(words.next().unwrap())
            .args(words)
            .current_dir(&folder)
            .output()
            .expect("tshark is installed");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    run("text2pcap -q -u 5000,5002 dump sent.pcap");
    run(&format!("tshark -r sent.pcap -d udp.port==5002,rtcp -T fields {args}"))
}

#[test]
#[ignore = "needs tshark"]
fn tshark_decodes_the_messages_of_a_floor_with_several_talkers() {
    let mut datagrams = Vec::new();
    for floor in [json!({"max_talkers": 2}), json!({"override": "dual"})] {
        let members = ["a", "b", "c"].map(|ue| (ue, json!({"max_priority": 9})));
        let mut net = Net::hosted(json!({"floor": floor}), &members);
        net.request("a", "g", 1);
        net.clear();
        net.request("b", "g", 2);
        net.release("b", "g");
        datagrams.extend(net.datagrams("c"));
    }
    let fields = "-e rtcp.app.subtype -e rtcp.app_data.mcptt.floor_ind -e rtcp.mcptt.granted_partys_id -e rtcp.app_data.mcptt.user_id";
    let decoded = tshark(&datagrams, fields);
    let (multi, dual) = (0x8480, 0x8600);
    assert_eq!(
        decoded,
        format!("2\t{multi}\tb\tb,a\n15\t{multi}\t\tb\n2\t{dual}\tb\t\n5\t{dual}\t\t\n")
    );
    // This tshark expects a second spare byte in the List of SSRCs.
    assert_eq!(tshark(&datagrams[1..], "-e frame.number -Y _ws.malformed||_ws.expert"), "");
}

#[test]
#[ignore = "needs tshark"]
fn tshark_decodes_each_message_to_the_intended_values() {
    let datagrams = one_of_each();
    let fields = [
        "app.name",
        "app.subtype",
        "app_data.mcptt.duration",
        "app_data.mcptt.priority",
        "mcptt.granted_partys_id",
        "app_data.mcptt.perm_to_req_floor",
        "app_data.mcptt.msg_seq_num",
        "app_data.mcptt.queue_pos_inf",
        "app_data.mcptt.queue_pri_lev",
        "app_data.mcptt.rej_cause.floor_deny",
        "app_data.mcptt.rej_cause.floor_revoke",
        "app_data.mcptt.source",
        "app_data.mcptt.msg_type",
        "app_data.mcptt.floor_ind",
    ];
    let tshark = |args: String| tshark(&datagrams, &args);
    let decoded = tshark(fields.map(|field| format!("-e rtcp.{field}")).join(" "));
    let decoded: Vec<_> =
        decoded.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    let (normal, emergency) = (0x8400, 0x1400);
    let expected = [
        "MCPC 16".to_owned(),
        format!("MCPT 2 sip:al@x.org 1 1 {normal}"),
        format!("MCPT 9 1 3 {normal}"),
        "MCPT 3 7".to_owned(),
        format!("MCPT 2 sip:al@x.org 1 2 {emergency}"),
        "MCPT 10 2 14".to_owned(),
        "MCPT 14".to_owned(),
        format!("MCPT 9 1 7 {emergency}"),
        format!("MCPT 1 30 7 {emergency}"),
        "MCPC 17".to_owned(),
        "MCPT 6 255".to_owned(),
        format!("MCPT 5 4 {normal}"),
        "MCPT 4".to_owned(),
    ];
    assert_eq!(decoded, expected);

    let ssrcs = tshark(
        "-e rtcp.ssrc.identifier -e rtcp.app_data.mcptt.rtcp -e rtcp.length_check".to_owned(),
    );
    for (line, bytes) in ssrcs.lines().zip(&datagrams) {
        let audio = Message::first(bytes).unwrap().audio_ssrc().map(|ssrc| ssrc.to_string());
        assert_eq!(line, format!("0x00000065\t{}\t1", audio.unwrap_or_default()));
    }
    // This tshark names the fields of Queued Floor Requests, but warns that it cannot decode them.
    assert_eq!(tshark("-e rtcp.app.subtype -Y _ws.malformed||_ws.expert".to_owned()), "14\n");
}

/// tshark cannot decode these messages, so their bytes are compared.
#[test]
fn session_and_cancel_messages_are_written_exactly() {
    let datagrams = one_of_each();
    let find = |kind| {
        datagrams.iter().find(|bytes| Message::first(bytes).unwrap().kind() == kind).unwrap()
    };
    assert_eq!(
        find(Connect),
        b"\x90\xcc\0\x05\0\0\0\x65MCPC\x01\x02\x03g\x03\x01g\0\0\x02\x01\x02"
    );
    assert_eq!(find(Disconnect), b"\x91\xcc\0\x03\0\0\0\x65MCPC\x01\x02\x03g");
    assert_eq!(find(QueuedRequests), b"\x8e\xcc\0\x04\0\0\0\x65MCPT\x15\x02\0\x01\x17\x02\0\0");
}

#[test]
fn fields_are_found_under_their_old_ids() {
    let bytes =
        message(Granted, 1, |granted| granted.number(Field(103), 30).number(Field(116), 0x1000));
    let granted = Message::first(&bytes).unwrap();
    assert_eq!(
        [granted.number(Field::DURATION), granted.number(Field::INDICATOR)],
        [Some(30), Some(0x1000)]
    );
}

/// The rows of the form `| name | `hex` |` in the Markdown files of a folder.
fn vectors() -> BTreeMap<String, Vec<u8>> {
    let folder =
        std::env::var_os("TEST_DATA").expect("TEST_DATA names the folder of outside test data");
    let files = std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|end| end == "md"));
    let text: String = files.map(|path| std::fs::read_to_string(path).unwrap()).collect();
    let rows = text.lines().filter_map(|line| {
        let (name, rest) = line.strip_prefix("| ")?.split_once(" | `")?;
        let words = rest
            .split_once('`')?
            .0
            .split(' ')
            .map(|word| u32::from_str_radix(word, 16).ok().filter(|_| word.len() == 8));
        Some((
            name.to_owned(),
            words.collect::<Option<Vec<_>>>()?.into_iter().flat_map(u32::to_be_bytes).collect(),
        ))
    });
    // Other tables have key ids in the same form. A message has a header of twelve bytes.
    rows.filter(|(_, bytes): &(_, Vec<u8>)| bytes.len() >= 12).collect()
}

#[test]
#[ignore = "needs TEST_DATA"]
fn every_vector_is_read() {
    type Fields = &'static [(u8, &'static [u8])];
    const AUDIO: &[u8] = b"\xa1\xa2\xa3\xa4\0\0";
    let expected: [(&str, _, bool, Fields); 22] = [
        ("1", Request, false, &[(0, b"\x05\0"), (13, b"\x80\0")]),
        ("2", Granted, true, &[(1, b"\0\x1e"), (14, AUDIO), (0, b"\x05\0"), (13, b"\x84\0")]),
        ("3", Ack, false, &[(10, b"\0\0"), (12, b"\x01\0")]),
        (
            "4",
            Taken,
            false,
            &[(4, b"sip:al@x.org"), (5, b"\0\x01"), (8, b"\0\x07"), (13, b"\x10\0"), (14, AUDIO)],
        ),
        ("5", Deny, false, &[(2, b"\0\x01busy!")]),
        ("6", Release, true, &[(13, b"\x80\0")]),
        ("7", Idle, false, &[(8, b"\0\x08"), (13, b"\x80\0")]),
        ("8", Revoke, false, &[(2, b"\0\x04")]),
        ("9", QueuePositionRequest, false, &[]),
        ("10", QueuePositionInfo, false, &[(3, b"\x02\x05")]),
        ("11", QueuePositionInfo, false, &[(3, b"\xfe\0")]),
        (
            "12",
            Request,
            false,
            &[(6, b"sip:bob@x.org"), (11, b"\x01\x0adispatcher\0\0\x01\x02\x03\x04")],
        ),
        ("13", Request, false, &[(19, b"\0")]),
        ("14", Idle, false, &[(200, b"\xaa\xbb\xcc"), (8, b"\0\x0a")]),
        ("15", MediaFlowControl, false, &[(24, b"\x80\0")]),
        ("16", Idle, false, &[(8, b"\0\x0b")]),
        (
            "17",
            Connect,
            true,
            &[
                (1, b"\x03sip:s1@x.org"),
                (3, b"sip:g1@x.org"),
                (0, b"\x01\x02"),
                (5, b"sip:al@x.org"),
            ],
        ),
        ("18", Acknowledge, false, &[(6, b"\0\0")]),
        ("19", Disconnect, true, &[(1, b"\x03sip:s1@x.org")]),
        ("20", MapGroupToBearer, false, &[(2, b"sip:g1@x.org"), (1, b"\0\0\x01\0\xf1\x10")]),
        ("X1", Request, false, &[(11, b"\x01\x04fire\x01\x02\x03\x04")]),
        ("X2", Taken, false, &[(16, b"\x02\0\xa1\xa2\xa3\xa4\xb1\xb2\xb3\xb4")]),
    ];
    let vectors = vectors();
    assert_eq!(vectors.len(), expected.len());
    for (name, kind, wants_ack, fields) in expected {
        let read: Vec<_> = messages(&vectors[name]).map(Result::unwrap).collect();
        assert_eq!((read[0].kind(), read[0].wants_ack()), (kind, wants_ack), "{name}");
        fields.iter().for_each(|&(id, value)| {
            assert_eq!(read[0].field(Field(id)), Some(value), "{name}, field {id}")
        });
        let others: Vec<_> =
            read[1..].iter().map(|message| (message.ssrc(), summary(message.as_bytes()))).collect();
        assert_eq!(
            others,
            Vec::from_iter((name == "16").then(|| (0x3333_3333, "Taken sip:al@x.org".to_owned())))
        );
    }
}
