//! Holds the engine to the naive model, over random traffic and updates.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use talkburst_dataplane::monitor::Event;
use talkburst_dataplane::tables::*;

use crate::model::{Model, TICK_MS};
use crate::rig::*;

const UES: usize = 3;
const CALLS: usize = 5;

/// The same cases on every run. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` override it.
pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(24_380),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

#[derive(Clone, Debug)]
enum Step {
    Wait(u64),
    /// A packet on a call: on this UE's leg if it has one, or else on the shared leg.
    Packet(usize, usize),
    Batch(Vec<Update>),
}

fn kind() -> impl Strategy<Value = Kind> {
    select(vec![Kind::Normal, Kind::Broadcast, Kind::ImminentPeril, Kind::Emergency, Kind::System])
}

fn any_ue(index: usize) -> impl Strategy<Value = Update> {
    use LockYieldsTo::*;
    let yields_to = select(vec![ImminentPeril, ImminentPeril, Emergency, System, Nothing]);
    let release =
        select(vec![LockRelease::CallEnd, LockRelease::ConversationEnd, LockRelease::Never]);
    (select(vec![1, 1, 2, 3]), yields_to, release).prop_map(move |settings| {
        put_ue(index, |ue| (ue.max_streams, ue.lock_yields_to, ue.lock_release) = settings)
    })
}

fn any_call(index: usize) -> impl Strategy<Value = Update> {
    let kind = prop_oneof![4 => Just(Kind::Normal), 1 => kind()];
    let ticks = |range: std::ops::Range<u64>| range.prop_map(|ticks| ms(ticks * TICK_MS));
    (kind, 0..3u8, any::<bool>(), (ticks(2..12), ticks(5..25), ticks(8..50))).prop_map(
        move |(kind, priority, preempt, times)| {
            put_call(index, |group| {
                (group.kind, group.priority, group.preempt) = (kind, priority, preempt);
                (group.burst_gap, group.conversation, group.hang) = times;
            })
        },
    )
}

fn update() -> impl Strategy<Value = Update> {
    (0..UES, 0..CALLS).prop_flat_map(|(member, group)| {
        let (id, call) = (ue(member), call(group));
        let maybe = move || prop::option::weighted(0.75, Just(call));
        let own = (prop::bool::weighted(0.3), prop::bool::weighted(0.15));
        prop_oneof![
            3 => any_ue(member),
            3 => any_call(group),
            12 => own.prop_map(move |(leg, separate)| affiliate(member, group, |own| {
                own.leg = rx_filter(leg_server(member, group)).filter(|_| leg);
                own.bearer = separate.then(|| bearer(member, group));
            })),
            2 => Just(Update::Deaffiliate(id, call)),
            6 => maybe().prop_map(move |call| Update::SetPrimary(id, call)),
            6 => maybe().prop_map(move |call| Update::SetLock(id, call)),
            5 => any::<bool>().prop_map(move |hold| Update::SetHold(id, call, hold)),
            4 => kind().prop_map(move |kind| Update::SetKind(call, kind)),
            4 => Just(end_call(group)),
            1 => select(vec![Update::RemoveUe(id), Update::RemoveCall(call)]),
        ]
    })
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let everyone =
        (0..UES).flat_map(|ue| (0..CALLS).map(move |group| affiliate(ue, group, |_| ())));
    let everyone: Vec<_> = everyone.collect();
    let ues: Vec<_> = (0..UES).map(any_ue).collect();
    let calls: Vec<_> = (0..CALLS).map(any_call).collect();
    let step = prop_oneof![
        8 => (1..5u64).prop_map(Step::Wait),
        1 => (5..40u64).prop_map(Step::Wait),
        20 => (0..UES, 0..CALLS).prop_map(|(ue, call)| Step::Packet(ue, call)),
        6 => prop::collection::vec(update(), 1..4).prop_map(Step::Batch),
    ];
    (ues, calls, prop::collection::vec(step, 1..300)).prop_map(move |(ues, calls, steps)| {
        [vec![Step::Batch([ues, calls, everyone.clone()].concat())], steps].concat()
    })
}

/// Whether the control shim would let an update through.
fn is_valid(model: &Model, update: &Update) -> bool {
    let member =
        |ue, call| model.ues.get(&ue).is_some_and(|ue| ue.affiliations.contains_key(&call));
    match *update {
        Update::RemoveUe(ue) | Update::SetPrimary(ue, None) | Update::SetLock(ue, None) => {
            model.ues.contains_key(&ue)
        }
        Update::RemoveCall(call) | Update::SetKind(call, _) | Update::EndCall(call, _) => {
            model.groups.contains_key(&call)
        }
        Update::Affiliate(ue, call, _) => {
            model.ues.contains_key(&ue) && model.groups.contains_key(&call)
        }
        Update::Deaffiliate(ue, call) | Update::SetHold(ue, call, _) => member(ue, call),
        Update::SetPrimary(ue, Some(call)) | Update::SetLock(ue, Some(call)) => member(ue, call),
        _ => true,
    }
}

fn take_step(step: Step, rig: &mut Rig, model: &mut Model) -> Result<(), TestCaseError> {
    match step {
        Step::Wait(ticks) => {
            rig.wait(ticks * TICK_MS);
            model.wait(ticks * TICK_MS);
        }
        Step::Packet(member, group) if model.groups.contains_key(&call(group)) => {
            let own =
                model.ues.get(&ue(member)).and_then(|ue| ue.affiliations.get(&call(group))?.leg);
            let source = own.and_then(|leg| leg.media.only()).unwrap_or(server(group));
            let bytes = rig.speech(group);
            let mut sent = rig.send(source, bytes.clone());
            let mut expected = model.packet((call(group), own.map(|_| ue(member))));
            sent.sort_by_key(|sent| sent.to);
            expected.sort();
            let expected: Vec<_> =
                expected.into_iter().map(|to| Sent { to, bytes: bytes.clone() }).collect();
            prop_assert_eq!(sent, expected);
        }
        Step::Packet(..) => {}
        Step::Batch(updates) => {
            let mut batch = Vec::new();
            for update in updates {
                if is_valid(model, &update) {
                    model.update(update.clone());
                    batch.push(update.clone());
                }
                if let Update::PutCall(call, _) = update {
                    batch.push(Update::Listen(call, rx_filter(server(call.into()))));
                }
            }
            rig.apply(batch);
            model.settle();
        }
    }
    Ok(())
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn the_engine_agrees_with_the_model(steps in steps()) {
        let (mut rig, mut model) = (Rig::new(0, 0), Model::default());
        // What a reader of the events alone believes each UE hears.
        let mut reported = BTreeMap::<UeId, Vec<CallId>>::new();
        for step in steps {
            take_step(step, &mut rig, &mut model)?;
            for event in rig.events() {
                let Event::Switch(ue, switch) = event else { continue };
                let calls = reported.entry(ue).or_default();
                if let Some(from) = switch.from {
                    calls.remove(calls.iter().position(|&call| call == from).unwrap());
                }
                calls.extend(switch.to);
                calls.sort();
            }
            for (&id, expected) in &model.ues {
                let state = rig.engine.ue_state(id).unwrap();
                let mut heard: Vec<_> = state.calls.iter().filter(|call| call.heard).map(|call| call.call).collect();
                heard.sort();
                prop_assert_eq!(&heard, &expected.hearing());
                prop_assert_eq!(&heard, &*reported.entry(id).or_default());
                prop_assert_eq!((state.primary, state.lock), (expected.primary, expected.lock));
            }
            for (&id, expected) in &model.groups {
                let state = rig.engine.call_state(id).unwrap();
                prop_assert_eq!(state.kind, expected.kind());
                prop_assert_eq!(state.last_activity.is_some(), expected.active_at.is_some());
            }
        }
    }
}
