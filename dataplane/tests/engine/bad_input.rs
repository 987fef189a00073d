//! A bad packet is counted under its reason and changes nothing.

use proptest::prelude::*;
use strum::VariantArray;
use talkburst_dataplane::monitor::DropReason::{self, *};
use talkburst_dataplane::tables::{Channel, HeaderMode, Kind, SocketId};
use talkburst_dataplane::wire::{MAX_PACKET, RtpHeader};

use crate::property::seeded;
use crate::rig::*;

#[test]
fn a_bad_packet_on_an_emergency_group_takes_no_ue_away() {
    let mut rig = Rig::new(1, 2);
    rig.apply([put_call(1, |group| group.kind = Kind::Emergency)]);
    rig.talk_for(100, &[0], &[0]);
    rig.events();

    let good = rig.speech(1);
    let sized = |length| rtp(RtpHeader::new(96, 0, 0, 0), &vec![1; length - 12]);
    let media = |port: usize| SocketId::new(port.into(), Channel::Media);
    let core = media(CORE_PORT);
    for (socket, source, bytes, reason) in [
        (core, server(9), good.clone(), UnknownSource),
        (core, server(1), good[..11].to_vec(), Truncated),
        (core, server(1), [&[0x40], &good[1..]].concat(), Malformed),
        (core, server(1), sized(MAX_PACKET + 1), Oversized),
        (core, server(1), sized(12), Empty),
        (core, server(1), [&[0x80, 200], &good[2..]].concat(), Rtcp),
        (SocketId::new(CORE_PORT.into(), Channel::Floor), server(1), good.clone(), UnknownSource),
        (media(ACCESS_PORT), handset(0), good.clone(), NoFloor),
    ] {
        let before = rig.drops(reason);
        rig.queue_on(socket, source, bytes);
        assert_eq!(rig.drops(reason), before + 1, "{reason:?}");
        rig.talk_for(20, &[0], &[0]);
        assert_eq!(rig.events(), []);
    }
    assert_eq!(rig.send(server(1), sized(MAX_PACKET)).len(), 1);
}

proptest! {
    #![proptest_config(seeded(50))]

    #[test]
    fn any_bytes_are_forwarded_whole_or_counted(
        packets in prop::collection::vec((0x80..0xc0u8, prop::collection::vec(any::<u8>(), 0..90)), 200),
    ) {
        let mut rig = Rig::new(2, 1);
        rig.apply([put_ue(1, |ue| ue.header = HeaderMode::Rewrite)]);
        let dropped = |rig: &Rig| DropReason::VARIANTS.iter().map(|&reason| rig.drops(reason)).sum::<u64>();
        for (first, rest) in packets {
            let bytes = [vec![first], rest].concat();
            let before = dropped(rig.wait(7));
            let sent = rig.send(server(0), bytes.clone());
            let forwarded = sent.contains(&Sent { to: handset(0), bytes });
            prop_assert!(forwarded || dropped(&rig) == before + 1);
        }
    }
}
