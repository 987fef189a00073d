//! Turns the workers' events into API events, and remembers each UE's last few switches.

use std::time::Duration;

use hashbrown::HashMap;
use talkburst_dataplane::Time;
use talkburst_dataplane::monitor::{Activity, Event, FloorChange, Monitor};
use talkburst_dataplane::tables::{CallId, Kind, RelayId, WorkerId, WorkerSet};

use crate::core::admission::CallUpdate;
use crate::core::api::command::Id;
use crate::core::api::{ApiEvent, EventKind, PastSwitch};
use crate::core::directory::{Directory, UeKey};

/// A record that traffic or a timer has changed in an engine.
pub enum ChangedRecord {
    Ue(UeKey),
    Relay(RelayId),
}

pub struct Journal {
    /// What [`Time::ZERO`] read as on the wall clock, when the node started.
    origin: Duration,
    /// How far the wall clock has been set forward since.
    step_ms: i64,
    running: HashMap<CallId, RunningCall>,
    /// Who began each call, or last changed its kind.
    initiators: HashMap<CallId, Id>,
    lost: [u64; WorkerSet::CAPACITY],
    latest: Time,
    publish: Box<dyn FnMut(ApiEvent)>,
}

/// Several workers may report one call. It runs, or is active, while any of them says so.
struct RunningCall {
    kind: Kind,
    on: WorkerSet,
    active_on: WorkerSet,
}

impl Journal {
    pub fn new(origin: Duration, publish: Box<dyn FnMut(ApiEvent)>) -> Self {
        let (running, initiators, lost) =
            (HashMap::new(), HashMap::new(), [0; WorkerSet::CAPACITY]);
        Self { origin, step_ms: 0, running, initiators, lost, latest: Time::ZERO, publish }
    }

    pub fn publish(&mut self, at: Time, happening: EventKind) {
        self.latest = at;
        let at_ms = self.millis(at);
        (self.publish)(ApiEvent { at_ms, happening });
    }

    pub fn note_initiators(&mut self, initiators: &[(CallId, Option<Id>)]) {
        for (call, initiator) in initiators {
            match initiator {
                Some(initiator) => self.initiators.insert(*call, initiator.clone()),
                None => self.initiators.remove(call),
            };
        }
    }

    pub fn initiator(&self, call: CallId) -> Option<Id> {
        self.initiators.get(&call).cloned()
    }

    /// Reads one worker's pending events. Returns what they mean for admission, and whether any
    /// were lost. `changed` is called for each record that they make stale.
    pub fn read(
        &mut self,
        worker: WorkerId,
        monitor: &Monitor,
        directory: &mut Directory,
        mut changed: impl FnMut(ChangedRecord),
    ) -> (Vec<(CallId, CallUpdate)>, bool) {
        let mut call_updates = Vec::new();
        for (at, event) in monitor.take_events() {
            match event {
                Event::LockReleased(ue, _) | Event::Learned(ue, _) | Event::FlowControl(ue) => {
                    changed(ChangedRecord::Ue(directory.ue_key(worker, ue)))
                }
                Event::RelayLearned(relay) => changed(ChangedRecord::Relay(relay)),
                _ => {}
            }
            call_updates.extend(self.interpret(worker, at, event, directory));
        }
        let lost = monitor.events_lost.get();
        let count = lost - std::mem::replace(&mut self.lost[usize::from(worker)], lost);
        if count > 0 {
            self.publish(self.latest, EventKind::Missed { count });
        }
        (call_updates, count > 0)
    }

    /// Forgets a call whose end was never reported.
    pub fn forget(&mut self, call: CallId) {
        self.running.remove(&call);
        self.initiators.remove(&call);
    }

    /// Notes what [`Time::ZERO`] reads as on the wall clock now.
    pub fn follow_wall_clock(&mut self, origin: Duration) {
        /// A smaller difference is noise from reading the two clocks, and not a step.
        const LEAST_STEP_MS: u64 = 5;
        let step_ms = origin.as_millis() as i64 - self.origin.as_millis() as i64;
        if step_ms.abs_diff(self.step_ms) >= LEAST_STEP_MS {
            self.step_ms = step_ms;
        }
    }

    /// An instant on the wall clock, for people and other programs to read.
    pub fn millis(&self, at: Time) -> u64 {
        self.steady_millis(at).saturating_add_signed(self.step_ms)
    }

    /// Like [`Self::millis`], but ignores steps of the wall clock. Timers use this.
    pub fn steady_millis(&self, at: Time) -> u64 {
        (self.origin + (at - Time::ZERO)).as_millis() as u64
    }

    /// The first instant that reads as these steady milliseconds.
    pub fn time(&self, millis: u64) -> Time {
        Time::ZERO + Duration::from_millis(millis).saturating_sub(self.origin)
    }

    fn interpret(
        &mut self,
        worker: WorkerId,
        at: Time,
        event: Event,
        directory: &mut Directory,
    ) -> Option<(CallId, CallUpdate)> {
        let name = |call| directory.groups.name(call).clone();
        let ue_name = |ue| directory.ues.name(directory.ue_key(worker, ue)).clone();
        let (happening, call_updates) = match event {
            Event::Switch(id, switch) => {
                let (ue, from, to, rule) =
                    (ue_name(id), switch.from.map(name), switch.to.map(name), switch.rule);
                let key = directory.ue_key(worker, id);
                directory.ues.links_mut(key).history.push(PastSwitch {
                    at_ms: self.millis(at),
                    from: from.clone(),
                    to: to.clone(),
                    rule,
                });
                (EventKind::Switch { ue, from, to, rule }, None)
            }
            Event::LockReleased(ue, call) => {
                (EventKind::LockReleased { ue: ue_name(ue), call: name(call) }, None)
            }
            Event::Floor(ue, call, change) => {
                (floor_event_kind(name(call), ue_name(ue), change), None)
            }
            Event::Declined(ue, call) => (
                EventKind::Declined { call: name(call), ue: ue_name(ue) },
                Some((call, CallUpdate::Declined)),
            ),
            Event::Learned(ue, channel) => {
                (EventKind::AddressLearned { ue: ue_name(ue), channel }, None)
            }
            Event::RelayLearned(_) | Event::FlowControl(_) => return None,
            Event::AdmissionWanted(call, wanted) => {
                return Some((call, CallUpdate::Wanted(wanted)));
            }
            Event::CallRuns(call, kind, activity) => {
                self.call_runs(worker, at, (call, name(call)), kind, activity);
                return Some((call, CallUpdate::Runs(kind)));
            }
            Event::CallEnded(call, cause) => {
                if let Some(running) = self.running.get_mut(&call) {
                    (running.on, running.active_on) =
                        (running.on.without(worker), running.active_on.without(worker));
                    if !running.on.is_empty() {
                        return None;
                    }
                }
                self.forget(call);
                (EventKind::CallEnded { call: name(call), cause }, Some((call, CallUpdate::Ended)))
            }
        };
        self.publish(at, happening);
        call_updates
    }

    fn call_runs(
        &mut self,
        worker: WorkerId,
        at: Time,
        (id, call): (CallId, Id),
        kind: Kind,
        activity: Activity,
    ) {
        let initiator = self.initiator(id);
        let running = self.running.entry(id).or_insert(RunningCall {
            kind,
            on: WorkerSet::default(),
            active_on: WorkerSet::default(),
        });
        let of_kind = if running.on.is_empty() {
            Some(EventKind::CallStarted { call: call.clone(), kind, initiator })
        } else {
            (running.kind != kind).then(|| EventKind::KindChanged {
                call: call.clone(),
                kind,
                initiator,
            })
        };
        let active_on = match activity {
            Activity::Active => running.active_on.with(worker),
            Activity::Inactive => running.active_on.without(worker),
        };
        let of_activity = match (running.active_on.is_empty(), active_on.is_empty()) {
            (true, false) => Some(EventKind::CallActive { call }),
            (false, true) => Some(EventKind::CallInactive { call }),
            _ => None,
        };
        *running = RunningCall { kind, on: running.on.with(worker), active_on };
        of_kind.into_iter().chain(of_activity).for_each(|happening| self.publish(at, happening));
    }
}

fn floor_event_kind(call: Id, ue: Id, change: FloorChange) -> EventKind {
    match change {
        FloorChange::Granted => EventKind::FloorGranted { call, ue },
        FloorChange::Queued(position) => EventKind::FloorQueued { call, ue, position },
        FloorChange::Denied(cause) => EventKind::FloorDenied { call, ue, cause },
        FloorChange::Revoked(cause) => EventKind::FloorRevoked { call, ue, cause },
        FloorChange::Released => EventKind::FloorReleased { call, ue },
    }
}
