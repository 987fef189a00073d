//! Each selection rule, by example.

use talkburst_dataplane::engine::Rule::{self, *};
use talkburst_dataplane::monitor::{DropReason, EndCause, Event};
use talkburst_dataplane::tables::Update::*;
use talkburst_dataplane::tables::{Kind, LockRelease, LockYieldsTo};

use crate::rig::*;

#[test]
fn the_first_to_talk_keeps_the_ue_through_its_pauses() {
    let mut rig = Rig::new(1, 2);
    rig.talk_for(200, &[1, 0], &[1]);
    rig.talk_for(1980, &[0], &[]);
    assert_eq!([rig.rule(0), rig.rule(1)], [Conversation, Conversation]);
    rig.talk_for(200, &[0], &[0]);
    assert_eq!(rig.switches(), [(None, Some(1), FirstHeard), (Some(1), Some(0), BestTalking)]);
}

#[test]
fn each_rank_takes_over_from_the_one_below_with_its_first_packet() {
    let mut rig = Rig::new(1, 7);
    let kinds =
        [(2, Kind::Broadcast), (4, Kind::ImminentPeril), (5, Kind::Emergency), (6, Kind::System)];
    rig.apply(kinds.map(|(group, kind)| put_call(group, |profile| profile.kind = kind)));
    rig.apply([SetPrimary(ue(0), Some(call(1))), SetLock(ue(0), Some(call(3)))]);
    for top in 0..7 {
        rig.talk_for(100, &(0..=top).rev().collect::<Vec<_>>(), &[top]);
    }
    let rules: Vec<Rule> = rig.switches().into_iter().map(|(.., rule)| rule).collect();
    assert_eq!(rules, [vec![FirstHeard], vec![Outranked; 6]].concat());
}

#[test]
fn priority_interrupts_only_with_preempt() {
    let mut rig = Rig::new(1, 4);
    rig.apply([
        put_call(0, |group| group.priority = 5),
        put_call(1, |group| group.priority = 200),
        put_call(2, |group| (group.priority, group.preempt) = (5, true)),
        put_call(3, |group| (group.priority, group.preempt) = (6, true)),
    ]);
    rig.talk_for(100, &[0, 1, 2], &[0]);
    rig.talk_for(100, &[3, 0, 1, 2], &[3]);
    assert_eq!([rig.rule(0), rig.rule(1), rig.rule(3)], [Preempted, Conversation, Preempted]);
}

#[test]
fn late_entry_takes_the_highest_priority_and_then_the_oldest_burst() {
    let mut rig = Rig::new(0, 3);
    rig.apply([1, 2].map(|group| put_call(group, |profile| profile.priority = 9)));
    rig.talk_for(100, &[0, 2, 1], &[]);
    rig.apply(
        [put_ue(0, |_| ())].into_iter().chain((0..3).map(|group| affiliate(0, group, |_| ()))),
    );
    rig.talk_for(100, &[0, 1, 2], &[2]);
    assert_eq!(rig.switches(), [(None, Some(2), BestTalking)]);
}

#[test]
fn a_lock_waits_for_its_call_and_ends_with_it() {
    let mut rig = Rig::new(1, 2);
    rig.apply([SetLock(ue(0), Some(call(1))), SetPrimary(ue(0), Some(call(0))), end_call(1)]);
    rig.talk_for(100, &[0], &[0]);
    rig.talk_for(100, &[1, 0], &[1]);
    rig.talk_for(29_980, &[0], &[]);
    assert_eq!(rig.rule(0), LockedOut);
    rig.talk_for(100, &[0], &[0]);
    assert_eq!(rig.state(0).lock, None);
    let events = rig.events();
    assert!(events.contains(&Event::LockReleased(ue(0), call(1))));
    assert!(events.contains(&Event::CallEnded(call(1), EndCause::HangTimer)));
}

#[test]
fn a_lock_can_end_with_the_conversation_or_never() {
    for (release, lock) in
        [(LockRelease::ConversationEnd, None), (LockRelease::Never, Some(call(1)))]
    {
        let mut rig = Rig::new(1, 2);
        rig.apply([put_ue(0, |ue| ue.lock_release = release), SetLock(ue(0), Some(call(1)))]);
        rig.talk_for(100, &[1, 0], &[1]);
        assert_eq!(rig.wait(2000).state(0).lock, lock);
        rig.apply([end_call(1)]);
        rig.talk_for(100, &[0], &[0]);
        assert_eq!(rig.state(0).lock, lock);
    }
}

#[test]
fn lock_yields_to_names_the_lowest_kind_that_passes_lock_and_hold() {
    let kinds = [Kind::Broadcast, Kind::ImminentPeril, Kind::Emergency, Kind::System];
    for (yields_to, first_to_pass) in [
        (LockYieldsTo::ImminentPeril, 1),
        (LockYieldsTo::Emergency, 2),
        (LockYieldsTo::System, 3),
        (LockYieldsTo::Nothing, 4),
    ] {
        for barrier in [SetLock(ue(0), Some(call(0))), SetHold(ue(0), call(1), true)] {
            for (index, kind) in kinds.into_iter().enumerate() {
                let mut rig = Rig::new(1, 2);
                rig.apply([put_ue(0, |ue| ue.lock_yields_to = yields_to), barrier.clone()]);
                rig.talk_for(100, &[0, 1], &[0]);
                rig.apply([SetKind(call(1), kind)]);
                rig.talk_for(100, &[0, 1], &[usize::from(index >= first_to_pass)]);
            }
        }
    }
}

#[test]
fn an_emergency_never_times_out_and_its_kind_ends_with_it() {
    let mut rig = Rig::new(1, 1);
    rig.apply([SetKind(call(0), Kind::Emergency)]);
    let state = rig.wait(86_400_000).engine.call_state(call(0)).unwrap();
    assert_eq!((state.kind, state.last_activity.is_some()), (Kind::Emergency, true));
    assert_eq!(rig.engine.deadline(), None);
    rig.apply([end_call(0)]);
    let state = rig.engine.call_state(call(0)).unwrap();
    assert_eq!((state.kind, state.last_activity), (Kind::Normal, None));
}

#[test]
fn a_broadcast_ends_with_its_burst() {
    let mut rig = Rig::new(1, 2);
    rig.apply([SetKind(call(1), Kind::Broadcast)]);
    rig.talk_for(100, &[1, 0], &[1]);
    rig.talk_for(380, &[0], &[]);
    rig.talk_for(100, &[0], &[0]);
    assert!(rig.events().contains(&Event::CallEnded(call(1), EndCause::BroadcastOver)));
    rig.talk_for(100, &[1, 0], &[0]);
}

#[test]
fn leaving_a_group_clears_primary_lock_and_hold() {
    let mut rig = Rig::new(1, 1);
    rig.apply([SetPrimary(ue(0), Some(call(0))), SetLock(ue(0), Some(call(0)))]);
    rig.apply([SetHold(ue(0), call(0), true), affiliate(0, 0, |_| ())]);
    rig.talk_for(100, &[0], &[]);
    assert_eq!(rig.rule(0), Held);
    rig.apply([Deaffiliate(ue(0), call(0)), affiliate(0, 0, |_| ())]);
    rig.talk_for(100, &[0], &[0]);
    assert_eq!((rig.state(0).primary, rig.state(0).lock), (None, None));
}

#[test]
fn a_console_gives_up_its_weakest_place() {
    let mut rig = Rig::new(1, 4);
    rig.apply([put_ue(0, |ue| ue.max_streams = 2), put_call(1, |group| group.priority = 1)]);
    rig.apply([SetPrimary(ue(0), Some(call(3)))]);
    rig.talk_for(100, &[0, 1, 2], &[0, 1]);
    rig.talk_for(100, &[3, 0, 1, 2], &[3, 1]);
    rig.apply([put_ue(0, |ue| ue.max_streams = 1)]);
    rig.talk_for(100, &[0, 1, 2, 3], &[3]);
}

#[test]
fn a_call_on_its_own_bearer_is_not_filtered() {
    let mut rig = Rig::new(1, 2);
    rig.apply([
        affiliate(0, 1, |own| own.bearer = Some(bearer(0, 1))),
        SetLock(ue(0), Some(call(0))),
    ]);
    rig.talk_for(100, &[0, 1], &[0]);
    let speech = rig.speech(1);
    assert_eq!(rig.send(server(1), speech.clone()), [Sent { to: bearer(0, 1), bytes: speech }]);
    assert_eq!(rig.rule(1), SeparateBearer);
}

#[test]
fn a_leg_of_its_own_serves_one_ue() {
    let mut rig = Rig::new(2, 1);
    rig.apply([affiliate(1, 0, |own| own.leg = rx_filter(leg_server(1, 0)))]);
    for (source, to) in [(server(0), handset(0)), (leg_server(1, 0), handset(1))] {
        let bytes = rig.speech(0);
        assert_eq!(rig.send(source, bytes.clone()), [Sent { to, bytes }]);
    }
}

#[test]
fn a_burst_is_not_sent_back_to_its_talker() {
    let mut rig = Rig::new(2, 1);
    rig.apply([Listen(call(0), rx_filter(handset(0)))]);
    let bytes = rig.speech(0);
    assert_eq!(rig.send(handset(0), bytes.clone()), [Sent { to: handset(1), bytes }]);
    assert_eq!(rig.drops(DropReason::OwnBurst), 1);
}

#[test]
fn silence_frames_hold_the_ue_even_if_one_is_lost_or_late() {
    let mut rig = Rig::new(1, 2);
    // A broadcast is the hardest case: its first pause would be its end.
    rig.apply([SetKind(call(0), Kind::Broadcast)]);
    rig.talk_for(100, &[0, 1], &[0]);
    for gap in [160, 160, 320, 160, 380, 160].repeat(30) {
        rig.talk_for(gap - 20, &[1], &[]);
        rig.talk_for(20, &[1, 0], &[0]);
    }
    rig.talk_for(380, &[1], &[]);
    rig.talk_for(100, &[1], &[1]);
}
