//! Turns a batch's updates into one change per worker.
//!
//! A worker follows only the calls that it has a port or a member of. One that gains its first
//! member adopts the state that the call had before the batch, and then sees all that the batch
//! does to the call, like the others.

use std::collections::BTreeMap;

use talkburst_dataplane::engine::CallState;
use talkburst_dataplane::tables::{CallId, CallProfile, Update, WorkerId, WorkerSet};
use talkburst_dataplane::worker::Change;

use super::Directory;

#[derive(Default)]
pub struct Planner {
    updates: Vec<(Target, Update)>,
    calls: BTreeMap<CallId, Touched>,
}

enum Target {
    Worker(WorkerId),
    Followers(CallId),
}

struct Touched {
    /// The call's settings and followers before the batch, if it existed.
    before: Option<(CallProfile, WorkerSet)>,
    /// Every worker that follows it at some point in the batch.
    involved: WorkerSet,
    /// Whether its port may have moved to another worker, or its state been made anew.
    rebuilt: bool,
}

/// What the workers have to do for one batch.
pub struct Plan {
    adoptions: Vec<Adoption>,
    changes: Vec<Change>,
}

struct Adoption {
    call: CallId,
    profile: CallProfile,
    followers: WorkerSet,
    newcomers: WorkerSet,
}

impl Planner {
    /// To be called before the directory changes in a way that concerns `call` on `worker`.
    pub fn involve(&mut self, directory: &Directory, call: CallId, worker: WorkerId) {
        let touched = self.touch(directory, call);
        touched.involved = touched.involved.with(worker);
    }

    pub fn tell(&mut self, worker: WorkerId, update: Update) {
        self.updates.push((Target::Worker(worker), update));
    }

    /// To be called before the directory's record of the call changes.
    pub fn tell_followers(&mut self, directory: &Directory, call: CallId, update: Update) {
        self.touch(directory, call).rebuilt |= matches!(update, Update::PutCall(..));
        self.updates.push((Target::Followers(call), update));
    }

    fn touch(&mut self, directory: &Directory, call: CallId) -> &mut Touched {
        self.calls.entry(call).or_insert_with(|| {
            let involved = directory.followers(call);
            let before = directory
                .groups
                .get(call)
                .map(|group| (group.profile(&directory.defaults), involved));
            Touched { before, involved, rebuilt: false }
        })
    }

    pub fn finish(self, directory: &mut Directory) -> Plan {
        let mut changes: Vec<_> = (0..directory.workers).map(|_| Change::default()).collect();
        let mut tell = |worker: WorkerId, update| changes[usize::from(worker)].updates.push(update);
        for (target, update) in self.updates {
            match target {
                Target::Worker(worker) => tell(worker, update),
                Target::Followers(call) => {
                    self.calls[&call].involved.iter().for_each(|worker| tell(worker, update))
                }
            }
        }

        let mut adoptions = Vec::new();
        for (call, Touched { before, involved, rebuilt }) in self.calls {
            let after = directory.followers(call);
            if let Some((profile, followers)) =
                before.filter(|&(_, followers)| followers != involved)
            {
                let newcomers =
                    involved.iter().filter(|&worker| !followers.contains(worker)).collect();
                adoptions.push(Adoption { call, profile, followers, newcomers });
            }
            let Some(group) = directory.groups.get(call) else { continue };
            for leaver in involved.iter().filter(|&worker| !after.contains(worker)) {
                tell(leaver, Update::LeaveCall(call));
            }
            if rebuilt || before.is_none_or(|(_, followers)| followers != after) {
                let home = directory.ports.worker(group.port);
                tell(home, Update::Relay(call, after.without(home)));
            }
        }
        directory.ports.settle(&mut changes);
        Plan { adoptions, changes }
    }
}

impl Plan {
    /// The calls whose state is needed, each with the workers that know it.
    pub fn adopted_calls(&self) -> impl Iterator<Item = (CallId, WorkerSet)> {
        self.adoptions.iter().map(|adoption| (adoption.call, adoption.followers))
    }

    /// Completes the changes with the state of each of the [adopted calls](Self::adopted_calls).
    pub fn into_changes(mut self, states: Vec<Option<CallState>>) -> Vec<Change> {
        let mut preludes = vec![Vec::new(); self.changes.len()];
        for (Adoption { call, profile, newcomers, .. }, state) in
            self.adoptions.into_iter().zip(states)
        {
            for worker in newcomers.iter() {
                let prelude = &mut preludes[usize::from(worker)];
                prelude.push(Update::PutCall(call, profile));
                prelude.extend(state.map(|state| Update::AdoptCall(call, state)));
            }
        }
        for (change, prelude) in self.changes.iter_mut().zip(preludes) {
            change.updates.splice(..0, prelude);
        }
        self.changes
    }
}
