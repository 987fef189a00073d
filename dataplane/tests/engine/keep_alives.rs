//! Keep-alives and comfort noise are not talk.

use talkburst_dataplane::monitor::DropReason;
use talkburst_dataplane::tables::Update::*;
use talkburst_dataplane::tables::{CallProfile, PayloadTypes};
use talkburst_dataplane::wire::RtpHeader;

use crate::rig::*;

/// Sends one byte under a payload type on group 0, and returns whether the UE got it.
fn arrives(rig: &mut Rig, payload_type: u8) -> bool {
    !rig.send(server(0), rtp(RtpHeader::new(payload_type, 9, 9, 5), &[0x7f])).is_empty()
}

/// Group 0 is the UE's primary.
fn rig(edit: impl FnOnce(&mut CallProfile)) -> Rig {
    let mut rig = Rig::new(1, 2);
    rig.apply([put_call(0, edit), SetPrimary(ue(0), Some(call(0)))]);
    rig
}

fn negotiating(profile: &mut CallProfile) {
    profile.payload_types = Some(PayloadTypes::new([96, 101], [98]));
}

#[test]
fn an_idle_primary_does_not_take_the_ue() {
    let with_codec = |profile: &mut CallProfile| profile.payload_type = Some(96);
    for (mut rig, payload_type) in
        [(rig(|_| ()), 13), (rig(with_codec), 20), (rig(negotiating), 98), (rig(negotiating), 126)]
    {
        for _ in 0..3 {
            assert!(!arrives(&mut rig, payload_type));
            rig.talk_for(1000, &[1], &[1]);
        }
        assert_eq!(rig.drops(DropReason::KeepAlive), 3);
        assert_eq!(rig.engine.call_state(call(0)).unwrap().last_activity, None);
    }
}

#[test]
fn negotiated_noise_passes_inside_a_burst_and_does_not_prolong_it() {
    let mut rig = rig(negotiating);
    rig.talk(&[0]);
    assert_eq!([98, 13].map(|own| arrives(rig.at(399), own)), [true, false]);
    assert!(!arrives(rig.at(400), 98));
    assert_eq!(rig.at(2000).talk(&[1]), [1]);
    assert!(arrives(&mut rig, 101), "a telephone event is talk");
}
