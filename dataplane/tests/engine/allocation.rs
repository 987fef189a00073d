//! Packets, timers and the switches they cause allocate nothing, from the very first.

use bytes::Bytes;
use talkburst_dataplane::tables::Update::*;
use talkburst_dataplane::tables::{HeaderMode, Kind, LockRelease};
use talkburst_dataplane::wire::RtpHeader;

use crate::rig::*;

#[test]
fn traffic_allocates_nothing() {
    let mut rig = Rig::new(600, 5);
    rig.apply([
        put_call(3, |group| group.kind = Kind::Broadcast),
        put_call(4, |group| group.kind = Kind::System),
    ]);
    for index in 0..600 {
        rig.apply([
            put_ue(index, |ue| {
                ue.header = [HeaderMode::Passthrough, HeaderMode::Rewrite][index % 2];
                ue.lock_release =
                    [LockRelease::CallEnd, LockRelease::ConversationEnd][index / 2 % 2];
                ue.max_streams = 1 + (index % 3) as u8;
            }),
            SetPrimary(ue(index), Some(call(index % 3))),
            SetLock(ue(index), (index % 5 == 0).then_some(call(2))),
        ]);
    }
    // Bursts start and stop out of step, and talkers change in the middle of them.
    let mut schedule = Vec::new();
    for frame in 0..1000usize {
        for group in (0..5).filter(|group| (frame + 37 * group) % (150 + 60 * group) < 40) {
            let header = RtpHeader::new(96, frame as u16, frame as u32 * 320, frame as u32 / 25);
            let bytes = Bytes::from(rtp(header, b"voice"));
            schedule.push((frame as u64 * 20, datagram(server(group), bytes.clone())));
        }
    }

    let mut copies = 0;
    let allocations = allocation_counter::measure(|| {
        for (at_ms, datagram) in &schedule {
            rig.at(*at_ms).engine.receive(datagram.clone());
            while rig.engine.has_backlog() {
                copies += rig.engine.send(|slice| slice.count());
            }
        }
        rig.wait(60_000);
    });
    assert_eq!(allocations.count_total, 0);
    assert!(copies > 200_000 && rig.switches().len() > 5000);
}
