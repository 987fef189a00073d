//! The node's output, played by GStreamer and decrypted by the libsrtp behind it.

use std::f64::consts::TAU;
use std::process::Command;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use serde_json::json;
use talkburst_dataplane::wire::RtpHeader;
use talkburst_dataplane::wire::floor::{Message, MessageBuilder, MessageType};

use crate::rig::*;

const KEY: &str = "000102030405060708090a0b0c0d0e0f";
const SALT: &str = "517569642070726f2071756f";
const MKI: &str = "0a0b0c0d";

fn launch(pipeline: &str) -> Command {
    let mut command = Command::new("gst-launch-1.0");
    command.arg("--quiet").args(pipeline.split_whitespace());
    command
}

/// Passes packets through elements, by way of files in the framing of RFC 4571.
fn through(packets: &[Vec<u8>], kind: &str, elements: &str) -> Vec<Vec<u8>> {
    let folder = tempfile::tempdir().unwrap();
    let framed = packets
        .iter()
        .flat_map(|packet| [&(packet.len() as u16).to_be_bytes()[..], packet].concat());
    std::fs::write(folder.path().join("in"), Vec::from_iter(framed)).unwrap();
    stdout(launch(&format!("filesrc location=in ! {kind} ! rtpstreamdepay ! {elements} ! rtpstreampay ! filesink location=out")).current_dir(&folder));
    let bytes = std::fs::read(folder.path().join("out")).unwrap();
    let mut rest = &bytes[..];
    let next = || {
        let &length = rest.split_off(..2)?.first_chunk()?;
        Some(rest.split_off(..u16::from_be_bytes(length).into())?.to_vec())
    };
    std::iter::from_fn(next).collect()
}

fn encrypt(packets: &[Vec<u8>], protocol: &str) -> Vec<Vec<u8>> {
    let ciphers = "rtp-cipher=aes-128-gcm rtcp-cipher=aes-128-gcm rtp-auth=null rtcp-auth=null";
    let encoder = format!(
        "e.{protocol}_sink_0 srtpenc name=e key={KEY}{SALT} mki={MKI} {ciphers} e.{protocol}_src_0"
    );
    through(packets, &format!("application/x-{protocol}-stream"), &encoder)
}

fn decrypt(packets: &[Vec<u8>], protocol: &str, ssrc: u32) -> Vec<Vec<u8>> {
    let ciphers = "srtp-cipher=aes-128-gcm,srtcp-cipher=aes-128-gcm,srtp-auth=(string)null,srtcp-auth=(string)null";
    let caps = format!(
        "application/x-s{protocol}-stream,ssrc=(uint){ssrc},srtp-key=(buffer){KEY}{SALT},mki=(buffer){MKI},{ciphers}"
    );
    through(packets, &caps, &format!("d.{protocol}_sink srtpdec name=d d.{protocol}_src"))
}

#[test]
#[ignore = "needs root and GStreamer"]
fn a_rewritten_stream_plays_whole_across_fifty_switches() {
    const FRAMES_PER_TURN: u32 = 6;
    const FRAMES: u32 = 51 * FRAMES_PER_TURN;
    const TONES: [u32; 3] = [400, 1000, 1600];
    isolate();
    let (node, folder) = (Node::start(""), tempfile::tempdir().unwrap());
    let pipeline = format!(
        "udpsrc address=127.0.0.1 port=4000 num-buffers={FRAMES} caps=application/x-rtp,media=audio,clock-rate=8000,encoding-name=PCMU,payload=0 \
         ! rtpjitterbuffer latency=1000 ! rtppcmudepay ! mulawdec ! filesink location=heard"
    );
    let player = Peer::listening(launch(&pipeline).current_dir(&folder), 4000);
    node.run(json!([{"op": "put_ue", "ue": "u", "media": "127.0.0.1:4000", "header": "rewrite"}]));
    let talkers = TONES.map(|tone| {
        Talker::new(0, "127.0.0.1", |source| {
            let group = json!({"op": "put_group", "group": tone.to_string(), "source": source, "clock_rate": 8000, "burst_gap_ms": 60_000});
            node.run(json!([group, {"op": "affiliate", "ue": "u", "group": tone.to_string()}]))
        })
    });
    let winner = |frame: u32| TONES[(frame / FRAMES_PER_TURN) as usize % TONES.len()];
    let start = Instant::now();
    for frame in 0..FRAMES {
        if frame % FRAMES_PER_TURN == 0 {
            wait_until("the last frame is through", || {
                node.metric("packets_received_total") == 3 * u64::from(frame)
            });
            node.run(json!([{"op": "set_primary", "ue": "u", "call": winner(frame).to_string()}]));
        }
        std::thread::sleep(
            (start + Duration::from_millis(20) * frame).saturating_duration_since(Instant::now()),
        );
        for (talker, tone) in talkers.iter().zip(TONES) {
            // The calls' numbers are far apart, and one of them wraps.
            let header = RtpHeader::new(
                0,
                (tone * 40 + frame + 1400) as u16,
                tone.wrapping_mul(2_684_340).wrapping_add(160 * frame),
                tone,
            );
            let samples = (0..160)
                .map(|at| (TAU * f64::from(tone) * (f64::from(at) + 0.25) / 8000.0).sin() * 8000.0);
            let payload = samples.map(|sample| audio_codec_algorithms::encode_ulaw(sample as i16));
            talker
                .socket
                .send_to(&Vec::from_iter(header.to_bytes().into_iter().chain(payload)), talker.to)
                .unwrap();
        }
    }
    player.finish();

    let heard = std::fs::read(folder.path().join("heard")).unwrap();
    let samples: Vec<_> =
        heard.as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair)).collect();
    let pitch = |frame: &[i16]| {
        frame.windows(2).filter(|pair| pair[0] > 0 && pair[1] <= 0).count() as u32 * 50
    };
    assert_eq!(
        Vec::from_iter(samples.chunks(160).map(pitch)),
        Vec::from_iter((0..FRAMES).map(winner))
    );
}

#[test]
#[ignore = "needs GStreamer"]
fn srtp_decrypts_after_late_entry_and_after_a_switch_and_back() {
    let node = Node::start("");
    let (handset, _) = node.ue("u", "127.0.0.1", json!({}), &[]);
    let calls = [1u8, 2].map(|tag| {
        let packet = |index: u16| [&RtpHeader::new(96, 65_510u16.wrapping_add(index), 320 * u32::from(index), tag.into()).to_bytes()[..], &[tag; 33]].concat();
        let plain: Vec<_> = (0..40).map(packet).collect();
        let group = |source| json!([{"op": "put_group", "group": tag.to_string(), "source": source, "srtp": true, "burst_gap_ms": 60_000}]);
        (Talker::new(tag, "127.0.0.1", |source| node.run(group(source))), encrypt(&plain, "rtp"), plain)
    });
    let (mut heard, mut expected) = (Vec::new(), [Vec::new(), Vec::new()]);
    // The first call's sequence number wraps while the UE hears the second.
    for (turn, winner) in [None, Some(0), Some(1), Some(0)].into_iter().enumerate() {
        if let Some(call) = winner.map(|winner: usize| (winner + 1).to_string()) {
            node.run(json!([{"op": "affiliate", "ue": "u", "group": call}, {"op": "set_primary", "ue": "u", "call": call}]));
        }
        for index in 10 * turn..10 * turn + 10 {
            calls.iter().for_each(|(talker, secret, _)| {
                drop(talker.socket.send_to(&secret[index], talker.to))
            });
            if let Some(winner) = winner {
                heard.push(handset.packet().0);
                expected[winner].push(calls[winner].2[index].clone());
            }
        }
        wait_until("the turn is through", || {
            node.metric("packets_received_total") == 20 * (turn as u64 + 1)
        });
    }
    assert_eq!([1, 2].map(|ssrc| decrypt(&heard, "rtp", ssrc)), expected);
}

#[test]
#[ignore = "needs GStreamer"]
fn libsrtp_and_the_node_read_each_others_srtcp() {
    let node = Node::start("");
    let floor = Handset::new("127.0.0.1");
    node.run(json!([{"op": "put_group", "group": "g", "floor_control": "local", "floor": {"idle_sends": 1, "silence_ms": 6000}}]));
    let _other = node.ue("other", "127.0.0.1", json!({}), &["g"]);
    let (_handset, media) =
        node.ue("u", "127.0.0.1", json!({"floor": floor.0.local_addr().unwrap()}), &[]);
    let key =
        format!("--control {} set_floor_key ue=u key={KEY} salt={SALT} mki={MKI}", node.address);
    stdout(talkburst(["ctl"]).args(key.split(' ')));
    let ssrc = node.run(json!([{"op": "affiliate", "ue": "u", "group": "g", "floor_ssrc": 101}]))[0]
        ["floor_ssrc"]
        .as_u64()
        .unwrap() as u32;
    let messages = [MessageType::Request, MessageType::Release]
        .map(|kind| MessageBuilder::new(&mut BytesMut::new(), kind, ssrc).finish().to_vec());
    let ask = |packet: Vec<u8>| {
        floor.0.send_to(&packet, (media.ip(), media.port() + 1)).unwrap();
        floor.packet().0
    };
    let answers =
        decrypt(&Vec::from_iter(encrypt(&messages, "rtcp").into_iter().map(ask)), "rtcp", 101);
    assert_eq!(
        Vec::from_iter(answers.iter().map(|answer| Message::first(answer).unwrap().kind())),
        [MessageType::Granted, MessageType::Idle]
    );
}
