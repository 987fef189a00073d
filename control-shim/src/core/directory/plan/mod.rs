//! Turns a batch's updates into one change per worker.
//!
//! A worker follows only the calls that it has a port or a member of. One that gains its first
//! member adopts the state that the call had before the batch, and then sees all that the batch
//! does to the call, like the others.

use std::collections::BTreeMap;

use talkburst_dataplane::engine::CallState;
use talkburst_dataplane::tables::{CallId, CallProfile, Routing, Update, WorkerId, WorkerSet};
use talkburst_dataplane::worker::Change;

use super::Directory;

#[derive(Default)]
pub struct Planner {
    updates: Vec<(Target, Update)>,
    calls: BTreeMap<CallId, ChangedCall>,
}

enum Target {
    Worker(WorkerId),
    Followers(CallId),
}

struct ChangedCall {
    /// The call's routing before the batch, if it existed, and its settings if they have changed.
    before: Option<Routing>,
    replaced: Option<CallProfile>,
    /// Every worker that follows it at some point in the batch.
    involved: WorkerSet,
}

/// What the workers have to do for one batch.
pub struct Plan {
    adoptions: Vec<Adoption>,
    changes: Vec<Change>,
}

struct Adoption {
    call: CallId,
    profile: CallProfile,
    routing: Routing,
    newcomers: WorkerSet,
}

impl Planner {
    /// Notes that `call` concerns `worker`. Call this before the directory changes.
    pub fn involve(&mut self, directory: &Directory, call: CallId, worker: WorkerId) {
        let touched = self.touch(directory, call);
        touched.involved = touched.involved.with(worker);
    }

    pub fn update_worker(&mut self, worker: WorkerId, update: Update) {
        self.updates.push((Target::Worker(worker), update));
    }

    /// Queues an update for every worker that follows a call. Call this before the call's record
    /// changes.
    pub fn update_followers(&mut self, directory: &Directory, call: CallId, update: Update) {
        let touched = self.touch(directory, call);
        if touched.replaced.is_none()
            && matches!(update, Update::PutCall(..) | Update::RemoveCall(_))
        {
            touched.replaced =
                directory.groups.get(call).map(|group| directory.call_profile(group));
        }
        self.updates.push((Target::Followers(call), update));
    }

    /// Lists the updates, each with its worker if it is for only one.
    pub fn updates(&self) -> impl Iterator<Item = (Option<WorkerId>, &Update)> {
        self.updates.iter().map(|(target, update)| match *target {
            Target::Worker(worker) => (Some(worker), update),
            Target::Followers(_) => (None, update),
        })
    }

    pub fn len(&self) -> usize {
        self.updates.len()
    }

    /// Rolls back the updates after the first `len`. A worker that they involved in a call still
    /// adopts the call and leaves it again, which does no harm.
    pub fn truncate(&mut self, len: usize) {
        self.updates.truncate(len);
    }

    pub fn touched(&self) -> impl Iterator<Item = CallId> {
        self.calls.keys().copied()
    }

    fn touch(&mut self, directory: &Directory, call: CallId) -> &mut ChangedCall {
        self.calls.entry(call).or_insert_with(|| {
            let before = directory.routing(call);
            ChangedCall {
                before,
                replaced: None,
                involved: before.map(|routing| routing.followers).unwrap_or_default(),
            }
        })
    }

    pub fn finish(self, directory: &mut Directory) -> Plan {
        let mut changes: Vec<_> = (0..directory.workers()).map(|_| Change::default()).collect();
        let share = self.updates.len() / changes.len();
        changes.iter_mut().for_each(|change| change.updates.reserve(share));
        let mut update_worker =
            |worker: WorkerId, update| changes[usize::from(worker)].updates.push(update);
        for (target, update) in self.updates {
            match target {
                Target::Worker(worker) => update_worker(worker, update),
                Target::Followers(call) => {
                    // Later updates in the batch may already need to know the call's owner worker.
                    let routing =
                        directory.routing(call).filter(|_| matches!(update, Update::PutCall(..)));
                    for worker in self.calls[&call].involved.iter() {
                        update_worker(worker, update.clone());
                        routing.into_iter().for_each(|routing| {
                            update_worker(worker, Update::Route(call, routing))
                        });
                    }
                }
            }
        }

        let mut adoptions = Vec::new();
        for (call, ChangedCall { before, replaced, involved }) in self.calls {
            if let Some(routing) = before.filter(|before| before.followers != involved) {
                let profile =
                    replaced.unwrap_or_else(|| directory.call_profile(&directory.groups[call]));
                let newcomers =
                    involved.iter().filter(|&worker| !routing.followers.contains(worker)).collect();
                adoptions.push(Adoption { call, profile, routing, newcomers });
            }
            let Some(after) = directory.routing(call) else { continue };
            for worker in involved.iter() {
                if !after.followers.contains(worker) {
                    update_worker(worker, Update::LeaveCall(call));
                } else if before.is_some_and(|before| before != after) {
                    update_worker(worker, Update::Route(call, after));
                }
            }
        }
        directory.ports.settle(&mut changes);
        Plan { adoptions, changes }
    }
}

impl Plan {
    /// The calls whose state is needed, each with the workers that know it.
    pub fn adopted_calls(&self) -> impl Iterator<Item = (CallId, WorkerSet)> {
        self.adoptions.iter().map(|adoption| (adoption.call, adoption.routing.followers))
    }

    /// Moves floor requests into separate changes, which are applied afterwards. The floor may be
    /// on another worker, which must first apply the rest of the batch. A request that the batch
    /// overrules is not moved.
    pub fn take_floor_requests(changes: &mut [Change]) -> Option<Vec<Change>> {
        let overrules = |later: &Update, ue, call| match *later {
            Update::RemoveUe(own) | Update::Deaffiliate(own, _) => own == ue,
            Update::SetLock(own, Some(other)) => own == ue && other != call,
            Update::EndCall(own, _) | Update::RemoveCall(own) | Update::CancelRequest(own, ..) => {
                own == call
            }
            _ => false,
        };
        let take = |change: &mut Change| {
            let (mut later, updates) = (Change::default(), &mut change.updates);
            for index in (0..updates.len()).rev() {
                if let Update::RequestFloor(ue, call, _)
                | Update::RequestFloorInSdp(ue, call, ..)
                | Update::AskFloorStatus(ue, call) = updates[index]
                    && !updates[index..].iter().any(|later| overrules(later, ue, call))
                {
                    later.updates.push(updates.remove(index));
                }
            }
            later.updates.reverse();
            later
        };
        Some(Vec::from_iter(changes.iter_mut().map(take)))
            .filter(|all| !all.iter().all(Change::is_empty))
    }

    /// Completes the changes with the state of each of the [adopted calls](Self::adopted_calls).
    pub fn into_changes(mut self, states: Vec<Option<CallState>>) -> Vec<Change> {
        let mut preludes = vec![Vec::new(); self.changes.len()];
        for (Adoption { call, profile, routing, newcomers }, state) in
            self.adoptions.into_iter().zip(states)
        {
            for worker in newcomers.iter() {
                let prelude = &mut preludes[usize::from(worker)];
                prelude.extend([
                    Update::PutCall(call, profile.clone().into()),
                    Update::Route(call, routing),
                ]);
                prelude.extend(state.clone().map(|state| Update::AdoptCall(call, state.into())));
            }
        }
        for (change, prelude) in self.changes.iter_mut().zip(preludes) {
            change.updates.splice(..0, prelude);
        }
        self.changes
    }
}
