//! What a UE receives when calls and talkers change under one SSRC.

use proptest::prelude::*;
use talkburst_dataplane::monitor::DropReason;
use talkburst_dataplane::tables::Update::*;
use talkburst_dataplane::tables::{HeaderMode, Kind, PayloadTypes};
use talkburst_dataplane::wire::RtpHeader;

use crate::property::seeded;
use crate::rig::*;

/// UE 0 gets a rewritten stream, UE 1 the original. Group 1 is the primary of both.
struct Stream {
    rig: Rig,
    first: Option<RtpHeader>,
}

/// Sequence number and timestamp, counted from the stream's first packet, and the marker.
type Numbers = (i16, i32, bool);

impl Stream {
    fn new() -> Self {
        let mut rig = Rig::new(2, 2);
        rig.apply([put_ue(0, |ue| ue.header = HeaderMode::Rewrite)]);
        rig.apply([0, 1].map(|index| SetPrimary(ue(index), Some(call(1)))));
        Self { rig, first: None }
    }

    /// Sends a packet at a time, and returns all that UE 0 has been sent since the last.
    fn packet(&mut self, at_ms: u64, group: usize, ssrc: u32, seq: u16, ts: u32) -> Vec<Numbers> {
        self.send(at_ms, group, RtpHeader::new(96, seq, ts, ssrc))
    }

    fn send(&mut self, at_ms: u64, group: usize, header: RtpHeader) -> Vec<Numbers> {
        let sent = self.rig.at(at_ms).send(server(group), rtp(header, b"voice"));
        self.numbers(sent)
    }

    fn idle_until(&mut self, at_ms: u64) -> Vec<Numbers> {
        let sent = self.rig.at(at_ms).drain();
        self.numbers(sent)
    }

    fn numbers(&mut self, sent: Vec<Sent>) -> Vec<Numbers> {
        let headers = sent.iter().filter(|sent| sent.to == handset(0)).map(Sent::header);
        let numbers = headers.map(|header| {
            let first = *self.first.get_or_insert(header);
            assert_eq!(header.ssrc(), first.ssrc());
            let sequence = header.sequence().wrapping_sub(first.sequence()) as i16;
            (sequence, header.timestamp().wrapping_sub(first.timestamp()) as i32, header.marker())
        });
        numbers.collect()
    }
}

#[test]
fn a_switch_neither_jumps_nor_steps_back() {
    for (seq, ts) in [(40_000, 3_000_000_000), (7, 160), (65_535, u32::MAX)] {
        let mut stream = Stream::new();
        stream.packet(0, 0, 1, 100, 500_000);
        assert_eq!(stream.packet(20, 1, 2, seq, ts), [(1, 320, true)]);
        let (seq, ts) = (seq.wrapping_add(1), ts.wrapping_add(320));
        assert_eq!(stream.packet(40, 1, 2, seq, ts), [(2, 640, false)]);
    }
}

#[test]
fn the_silence_between_bursts_shows_in_the_timestamp() {
    for pause in [400, 5000, 3_600_000] {
        let mut stream = Stream::new();
        stream.packet(0, 0, 1, 10, 3200);
        assert_eq!(stream.packet(pause, 0, 1, 11, 3520), [(1, pause as i32 * 16, true)]);
    }
}

#[test]
fn jitter_does_not_add_up_over_a_thousand_switches() {
    // Each is how late the first and the last packet of a burst are: at random, and at the worst.
    let mut random = fastrand::Rng::with_seed(1);
    let mut at_random = || [random.u64(..=15), random.u64(..=15)];
    for lateness in
        [&mut at_random as &mut dyn FnMut() -> [u64; 2], &mut || [15, 0], &mut || [0, 15]]
    {
        let (mut stream, mut latest) = (Stream::new(), -1);
        for burst in 0..1000 {
            let [first, last] = lateness();
            let group = burst as usize % 2;
            stream.rig.apply([SetPrimary(ue(0), Some(call(group)))]);
            for (frame, late) in (0..).zip([first, 7, last]) {
                let at_ms = 500 * burst + 20 * u64::from(frame) + late;
                let got = stream.packet(at_ms, group, burst as u32, frame, 320 * u32::from(frame));
                let [(_, timestamp, _)] = got[..] else { panic!("{got:?}") };
                assert!(timestamp > std::mem::replace(&mut latest, timestamp));
                assert!(at_ms.abs_diff(timestamp as u64 / 16) <= 100, "{timestamp} at {at_ms} ms");
            }
        }
    }
}

#[test]
fn days_of_silence_do_not_read_as_a_step_back() {
    let mut stream = Stream::new();
    stream.packet(0, 0, 1, 10, 0);
    let [(1, advance, true)] = stream.packet(48 * 3_600_000, 0, 1, 11, 0)[..] else { panic!() };
    assert!(advance > 0);
}

#[test]
fn the_timestamp_runs_at_the_groups_clock_rate() {
    let mut stream = Stream::new();
    stream.rig.apply([put_call(1, |group| group.clock_rate = 8000)]);
    stream.packet(0, 0, 1, 0, 0);
    assert_eq!(stream.packet(100, 1, 2, 0, 0), [(1, 800, true)]);
}

#[test]
fn the_sources_loss_order_and_silence_frames_show_through() {
    let mut stream = Stream::new();
    let arrivals =
        [(0, 10, 0), (40, 12, 640), (41, 11, 320), (42, 11, 320), (80, 14, 1280), (240, 15, 3840)];
    for (at, seq, ts) in arrivals {
        assert_eq!(stream.packet(at, 0, 1, seq, ts), [(seq as i16 - 10, ts as i32, seq == 10)]);
    }
}

#[test]
fn late_packets_from_before_a_switch_are_dropped() {
    let mut stream = Stream::new();
    stream.packet(0, 0, 1, 10, 0);
    stream.packet(40, 0, 1, 12, 640);
    assert_eq!(stream.packet(60, 1, 2, 500, 9000), [(3, 960, true)]);
    assert_eq!(stream.packet(61, 0, 1, 11, 320), []);
    assert_eq!(stream.packet(62, 1, 2, 499, 8680), []);
    assert_eq!(stream.packet(80, 1, 2, 501, 9320), [(4, 1280, false)]);
    assert_eq!(stream.rig.drops(DropReason::Straggler), 1);
}

#[test]
fn coming_back_to_the_same_burst_is_a_switch() {
    let mut stream = Stream::new();
    stream.packet(0, 0, 1, 10, 0);
    stream.rig.apply([SetHold(ue(0), call(0), true)]);
    assert_eq!(stream.packet(20, 0, 1, 11, 320), []);
    stream.rig.apply([SetHold(ue(0), call(0), false)]);
    assert_eq!(stream.packet(40, 0, 1, 12, 640), [(1, 640, true)]);
}

#[test]
fn a_source_that_jumps_under_its_own_ssrc_is_spliced() {
    for ts in [3_000_000_000, 100, 600_000] {
        let mut stream = Stream::new();
        stream.packet(0, 0, 1, 10, 500_000);
        assert_eq!(stream.packet(20, 0, 1, 11, ts), [(1, 320, true)]);
    }
    let mut stream = Stream::new();
    stream.packet(0, 0, 1, 10, 0);
    assert_eq!(stream.packet(20, 0, 1, 30_000, 320), []);
    assert_eq!(stream.idle_until(70), [(1, 320, true)]);
}

#[test]
fn a_telephone_event_keeps_its_timestamp() {
    let mut stream = Stream::new();
    stream.packet(0, 0, 1, 0, 0);
    assert_eq!(stream.send(20, 0, RtpHeader::new(101, 1, 320, 1)), [(1, 320, false)]);
    assert_eq!(stream.packet(40, 0, 1, 2, 640), [(2, 640, false)]);
    assert_eq!(stream.send(41, 0, RtpHeader::new(101, 3, 320, 1)), [(3, 320, false)]);
}

#[test]
fn what_a_gateway_sends_beside_its_speech_is_no_second_talker() {
    // Each is a payload type, an SSRC, a first sequence number and a size.
    let events = [(101, 2, 7, 4), (101, 1, 30_000, 4), (101, 1, 900, 4)];
    let others = [(13, 2, 7, 1), (20, 1, 0, 1), (110, 2, 7, 60)];
    for (payload_type, ssrc, first, size) in events.into_iter().chain(others) {
        let mut stream = Stream::new();
        let negotiated = (size > 4).then(|| PayloadTypes::new([110], []));
        stream.rig.apply([put_call(0, |own| {
            (own.payload_type, own.payload_types) = (negotiated.and(Some(96)), negotiated)
        })]);
        let beside = |stream: &mut Stream, at_ms: u64| {
            let header = RtpHeader::new(payload_type, first + at_ms as u16 / 20, 7_000_000, ssrc);
            let sent = stream.rig.at(at_ms).send(server(0), rtp(header, &vec![0; size]));
            assert_eq!(Vec::from_iter(sent.iter().map(|sent| sent.to)), [handset(1)]);
        };
        // The speech has the pauses of AMR's silence frames, in which a second talker would win.
        for frame in 0..10 {
            let (at_ms, ts) = (160 * u64::from(frame), 2560 * u32::from(frame));
            let got = stream.packet(at_ms, 0, 1, 100 + frame, ts);
            assert_eq!(got, [(frame as i16, ts as i32, frame == 0)], "type {payload_type}");
            (1..8).for_each(|step| beside(&mut stream, at_ms + 20 * step));
        }
    }
}

#[test]
fn speech_takes_over_at_once_from_the_event_that_began_the_burst() {
    let mut stream = Stream::new();
    for frame in 0..5 {
        let at_ms = 20 * u64::from(frame);
        let sent =
            stream.rig.at(at_ms).send(server(0), rtp(RtpHeader::new(101, frame, 0, 2), &[0; 4]));
        assert_eq!(stream.numbers(sent).len(), usize::from(frame == 0));
        assert_eq!(stream.packet(at_ms + 5, 0, 1, frame, 320 * u32::from(frame)).len(), 1);
    }
}

#[test]
fn of_two_talkers_a_rewritten_stream_keeps_the_first_and_passthrough_gets_both() {
    let mut stream = Stream::new();
    for index in 0..50u16 {
        let (at, ts) = (u64::from(index) * 20, u32::from(index) * 320);
        assert_eq!(stream.packet(at, 0, 1, index, ts), [(index as i16, ts as i32, index == 0)]);
        let bytes = rtp(RtpHeader::new(96, 9000 + index, ts, 2), b"other");
        assert_eq!(
            stream.rig.at(at + 10).send(server(0), bytes.clone()),
            [Sent { to: handset(1), bytes }]
        );
    }
    assert_eq!(stream.rig.drops(DropReason::SecondTalker), 50);
    assert_eq!(stream.packet(1030, 0, 2, 9052, 52 * 320), []);
    assert_eq!(stream.packet(1050, 0, 2, 9053, 53 * 320), [(50, 1050 * 16, true)]);
}

#[test]
fn a_change_of_talker_loses_no_packet() {
    let mut stream = Stream::new();
    stream.packet(0, 0, 1, 10, 0);
    assert_eq!(stream.packet(20, 0, 2, 700, 5000), []);
    // The first talker's last packet, overtaken.
    assert_eq!(stream.packet(21, 0, 1, 11, 320), [(1, 320, false)]);
    assert_eq!(stream.packet(40, 0, 2, 701, 5320), []);
    assert_eq!(stream.packet(60, 0, 2, 702, 5640), []);
    let released = [(2, 321, true), (3, 641, false), (4, 961, false), (5, 1281, false)];
    assert_eq!(stream.packet(80, 0, 2, 703, 5960), released);
    // A third talker says one frame, and the call is ended at once.
    assert_eq!(stream.packet(100, 0, 3, 1, 1), []);
    stream.rig.apply([end_call(0)]);
    assert_eq!(stream.idle_until(100), [(6, 1601, true)]);
}

#[test]
fn each_ue_gets_the_codec_under_its_own_payload_type() {
    let mut rig = Stream::new().rig;
    rig.apply([put_call(1, |group| group.payload_type = Some(104))]);
    rig.apply([0, 1].map(|index| affiliate(index, 1, |own| own.payload_type = Some(96))));
    let plain = |payload_type, seq| RtpHeader::new(payload_type, seq, 0, 1);
    for (header, expected) in [
        (plain(104, 0).marked(), (96, true)),
        (plain(104, 1), (96, false)),
        (plain(101, 2), (101, false)),
    ] {
        let sent = rig.send(server(1), rtp(header, b"voice"));
        let got: Vec<_> = sent
            .iter()
            .map(|sent| (sent.header().payload_type(), sent.header().marker()))
            .collect();
        assert_eq!(got, [expected; 2]);
    }
}

#[test]
fn all_but_the_numbers_is_unchanged() {
    let mut rig = Stream::new().rig;
    let mut bytes = rtp(RtpHeader::new(96, 1, 2, 3), b"CSRC\xbe\xde\x00\x01extnvoice\0\0\x03");
    bytes[0] |= 0x31;
    let sent = rig.send(server(0), bytes.clone());
    assert_eq!((sent[0].bytes[0], &sent[0].bytes[12..]), (bytes[0], &bytes[12..]));
    assert_eq!(sent[1].bytes, bytes);
}

#[test]
fn each_place_has_its_own_ssrc_and_starts_far_from_the_wrap() {
    let mut rig = Rig::new(500, 2);
    rig.apply(
        (0..500).map(|index| {
            put_ue(index, |ue| (ue.header, ue.max_streams) = (HeaderMode::Rewrite, 2))
        }),
    );
    let sent = [0, 1].map(|group| rig.send(server(group), rig.speech(group))).concat();
    assert!(sent.iter().all(|sent| (1000..32_768).contains(&sent.header().sequence())));
    let ssrcs: std::collections::HashSet<_> =
        sent.iter().map(|sent| sent.header().ssrc()).collect();
    assert_eq!(ssrcs.len(), 1000);
}

#[test]
fn a_burst_longer_than_the_sequence_space_stays_continuous() {
    let mut stream = Stream::new();
    for index in 0..70_000u32 {
        let numbers = stream.packet(u64::from(index) * 20, 0, 1, index as u16, index * 320);
        assert_eq!(numbers, [(index as i16, index as i32 * 320, index == 0)]);
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    /// Three talkers on each of two calls, with loss, reordering, duplicates and jumps.
    #[test]
    fn no_number_is_reused_and_time_never_runs_back(
        steps in prop::collection::vec((0..6usize, 0..120u64, -3..4i16, 0..40u8), 1..300),
    ) {
        let mut rig = Stream::new().rig;
        let mut positions = [0u16; 6];
        let mut shifts = [0u32; 6];
        let mut sent = Vec::new();
        for (talker, wait, disorder, surprise) in steps {
            match surprise {
                0 => rig.apply([SetKind(call(0), Kind::Emergency)]),
                1 => rig.apply([end_call(talker % 2)]),
                2 => positions[talker] = positions[talker].wrapping_add(20_000),
                3 => shifts[talker] = shifts[talker].wrapping_add(1_500_000_001),
                _ => {}
            }
            positions[talker] = positions[talker].wrapping_add(1);
            let seq = positions[talker].wrapping_add_signed(disorder);
            let ts = (u32::from(seq) * 320).wrapping_add(shifts[talker]);
            let payload = [&[talker as u8][..], &seq.to_be_bytes()].concat();
            let packet = rtp(RtpHeader::new(96, seq, ts, talker as u32), &payload);
            sent.extend(rig.wait(wait).send(server(talker % 2), packet));
        }

        let mut by_number = std::collections::BTreeMap::new();
        for sent in sent.iter().filter(|sent| sent.to == handset(0)) {
            let earlier = by_number.entry(sent.header().sequence()).or_insert(sent);
            prop_assert_eq!(&earlier.bytes[12..], &sent.bytes[12..]);
        }
        let in_order: Vec<_> = by_number.into_values().collect();
        for pair in in_order.windows(2) {
            let [before, after] = [pair[0].header(), pair[1].header()];
            let advance = after.timestamp().wrapping_sub(before.timestamp());
            prop_assert!((1..=16 * (rig.now_ms as u32 + 10_000)).contains(&advance), "{pair:?}");
            if pair[0].bytes[12] != pair[1].bytes[12] {
                prop_assert!(after.marker() && after.sequence() == before.sequence() + 1);
            }
        }
    }
}
