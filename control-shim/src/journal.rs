//! Turns the workers' events into named notices, and remembers each UE's last few switches.

use std::collections::VecDeque;
use std::time::Duration;

use hashbrown::HashMap;
use serde::Serialize;
use talkburst_dataplane::Time;
use talkburst_dataplane::engine::Rule;
use talkburst_dataplane::monitor::{EndCause, Event, Monitor};
use talkburst_dataplane::tables::{CallId, Kind, WorkerId, WorkerSet};
use utoipa::ToSchema;

use crate::command::Id;
use crate::directory::Directory;

/// Something that happened, as `/v1/events` tells it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Notice {
    /// When: in Unix milliseconds on a live node, and from the start in a simulation.
    pub at_ms: u64,
    /// What.
    #[serde(flatten)]
    pub happening: Happening,
}

/// The subject of a [`Notice`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema, strum::IntoStaticStr)]
#[serde(tag = "event", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the variants say what their fields are")]
pub enum Happening {
    /// One of a UE's places went from one call, or none, to another, or none.
    Switch { ue: Id, from: Option<Id>, to: Option<Id>, rule: Rule },
    /// The end of a call or conversation released a UE's lock.
    LockReleased { ue: Id, call: Id },
    /// A call began.
    CallStarted { call: Id, kind: Kind },
    /// A running call changed its kind.
    KindChanged { call: Id, kind: Kind },
    /// A call is over.
    CallEnded { call: Id, cause: EndCause },
    /// This many events were lost, because they came faster than they were read.
    Missed { count: u64 },
}

/// A UE's last few switches, oldest first.
#[derive(Debug, Default)]
pub struct History(pub VecDeque<PastSwitch>);

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct PastSwitch {
    at_ms: u64,
    from: Option<Id>,
    to: Option<Id>,
    rule: Rule,
}

pub struct Journal {
    /// What [`Time::ZERO`] reads as in a notice.
    origin: Duration,
    /// Several workers may report one call. It runs until the last of them says otherwise.
    running: HashMap<CallId, (WorkerSet, Kind)>,
    lost: [u64; WorkerSet::CAPACITY],
    latest_ms: u64,
}

impl History {
    const LENGTH: usize = 8;
}

impl Journal {
    pub fn new(origin: Duration) -> Self {
        let latest_ms = origin.as_millis() as u64;
        Self { origin, running: HashMap::new(), lost: [0; WorkerSet::CAPACITY], latest_ms }
    }

    /// Takes the events that one worker has for now.
    pub fn read(
        &mut self,
        worker: WorkerId,
        monitor: &Monitor,
        directory: &mut Directory,
        mut publish: impl FnMut(Notice),
    ) {
        for (at, event) in monitor.take_events() {
            let at_ms = self.millis(at);
            self.latest_ms = at_ms;
            if let Some(happening) = self.interpret(worker, at_ms, event, directory) {
                publish(Notice { at_ms, happening });
            }
        }
        let lost = monitor.events_lost.get();
        let count = lost - std::mem::replace(&mut self.lost[usize::from(worker)], lost);
        if count > 0 {
            // Better a call reported twice than one whose end was lost and hides the next.
            self.running.clear();
            publish(Notice { at_ms: self.latest_ms, happening: Happening::Missed { count } });
        }
    }

    pub fn millis(&self, at: Time) -> u64 {
        (self.origin + (at - Time::ZERO)).as_millis() as u64
    }

    fn interpret(
        &mut self,
        worker: WorkerId,
        at_ms: u64,
        event: Event,
        directory: &mut Directory,
    ) -> Option<Happening> {
        let name = |call| directory.groups.name(call).clone();
        match event {
            Event::Switch(ue, switch) => {
                let key = directory.ue_key(worker, ue);
                let (from, to, rule) = (switch.from.map(name), switch.to.map(name), switch.rule);
                let History(history) = &mut directory.ues.links_mut(key).history;
                if history.len() == History::LENGTH {
                    history.pop_front();
                }
                history.push_back(PastSwitch { at_ms, from: from.clone(), to: to.clone(), rule });
                Some(Happening::Switch { ue: directory.ues.name(key).clone(), from, to, rule })
            }
            Event::LockReleased(ue, call) => {
                let ue = directory.ues.name(directory.ue_key(worker, ue)).clone();
                Some(Happening::LockReleased { ue, call: name(call) })
            }
            Event::CallRuns(call, kind) => {
                let (workers, known) =
                    self.running.entry(call).or_insert((WorkerSet::default(), kind));
                let first = std::mem::replace(workers, workers.with(worker)).is_empty();
                if first {
                    return Some(Happening::CallStarted { call: name(call), kind });
                }
                (std::mem::replace(known, kind) != kind)
                    .then(|| Happening::KindChanged { call: name(call), kind })
            }
            Event::CallEnded(call, cause) => {
                if let Some((workers, kind)) = self.running.remove(&call)
                    && !workers.without(worker).is_empty()
                {
                    self.running.insert(call, (workers.without(worker), kind));
                    return None;
                }
                Some(Happening::CallEnded { call: name(call), cause })
            }
        }
    }
}
