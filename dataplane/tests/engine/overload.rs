//! What goes first, and what gives way, when copies queue up.

use talkburst_dataplane::engine::SLICE;
use talkburst_dataplane::monitor::DropReason;
use talkburst_dataplane::tables::Update::*;
use talkburst_dataplane::tables::{HeaderMode, Kind};

use crate::rig::*;

/// Group 0 has `crowd` members. Group 1 is an emergency, and has one other.
fn crowd_and_emergency(crowd: usize) -> Rig {
    let mut rig = Rig::new(crowd + 1, 2);
    rig.apply((0..crowd).rev().map(|index| Deaffiliate(ue(index), call(1))));
    rig.apply([Deaffiliate(ue(crowd), call(0)), SetKind(call(1), Kind::Emergency)]);
    rig
}

fn groups(sent: &[Sent]) -> Vec<u8> {
    sent.iter().map(|sent| sent.bytes[12]).collect()
}

#[test]
fn an_emergency_overtakes_a_large_fan_out() {
    let mut rig = crowd_and_emergency(10_000);
    rig.queue(server(0), rig.speech(0));
    assert_eq!(rig.slice().len(), SLICE);
    rig.queue(server(1), rig.speech(1));
    let rest = rig.drain();
    assert_eq!((rest[0].to, rest.len()), (handset(10_000), 10_001 - SLICE));
}

#[test]
fn without_a_backlog_a_ue_gets_the_last_packet_before_its_switch() {
    let mut rig = Rig::new(1, 2);
    rig.apply([SetKind(call(1), Kind::Emergency)]);
    rig.queue(server(0), rig.speech(0));
    rig.queue(server(1), rig.speech(1));
    assert_eq!(groups(&rig.drain()), [0, 1]);
}

#[test]
fn an_overtaken_copy_never_follows_the_call_that_replaced_it() {
    let mut rig = Rig::new(1000, 2);
    rig.apply([
        SetKind(call(1), Kind::Emergency),
        put_ue(999, |ue| ue.header = HeaderMode::Rewrite),
    ]);
    rig.queue(server(0), rig.speech(0));
    rig.queue(server(1), rig.speech(1));
    assert_eq!(groups(&rig.drain()), [vec![0; SLICE], vec![1; 1000]].concat());
    assert_eq!(rig.drops(DropReason::Overtaken), 1000 - SLICE as u64);
}

#[test]
fn a_queued_copy_does_not_reach_the_next_owner_of_its_place() {
    let mut rig = Rig::new(1, 1);
    rig.queue(server(0), rig.speech(0));
    rig.apply([RemoveUe(ue(0)), put_ue(1, |_| ())]);
    assert_eq!(rig.drain(), []);
    assert_eq!(rig.drops(DropReason::Overtaken), 1);
}

#[test]
fn the_lowest_rank_is_shed_and_counted_when_copies_or_packets_run_out() {
    for (crowd, packets) in [(2000, 100), (1, 20_000)] {
        let mut rig = crowd_and_emergency(crowd);
        for index in 0..packets {
            rig.queue(server(0), rig.speech(0));
            if index % (packets / 100) == 0 {
                rig.queue(server(1), rig.speech(1));
            }
        }
        let sent = groups(&rig.drain());
        let shed = rig.drops(DropReason::Shed) as usize;
        assert_eq!(sent.iter().filter(|&&group| group == 1).count(), 100);
        assert!(shed > 0);
        assert_eq!(sent.len() + shed, crowd * packets + 100);
    }
}

#[test]
fn an_ordinary_call_cannot_shed_an_emergency() {
    let mut rig = crowd_and_emergency(1);
    (0..20_000).for_each(|_| rig.queue(server(1), rig.speech(1)));
    rig.queue(server(0), rig.speech(0));
    assert!(groups(&rig.drain()).iter().all(|&group| group == 1));
}

#[test]
fn stale_audio_is_shed_unless_it_is_urgent() {
    let mut rig = crowd_and_emergency(1000);
    rig.queue(server(0), rig.speech(0));
    rig.slice();
    rig.queue(server(1), rig.speech(1));
    assert_eq!(groups(&rig.wait(201).drain()), [1]);
    assert_eq!(rig.drops(DropReason::Shed), 1000 - SLICE as u64);
}
