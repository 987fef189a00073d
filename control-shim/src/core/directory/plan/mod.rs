//! Turns a batch's updates into one change per worker.
//!
//! A worker follows only the calls that it has a port or a member of. One that gains its first
//! member adopts the state that the call had before the batch, and then sees all that the batch
//! does to the call, like the others.

mod steps;

use std::collections::BTreeMap;

use talkburst_dataplane::engine::CallState;
use talkburst_dataplane::tables::{
    CallId, CallProfile, RelayId, Routing, Update, WorkerId, WorkerSet,
};
use talkburst_dataplane::worker::Change;

pub use steps::STEP;

use super::{Directory, UeKey};

#[derive(Default)]
pub struct Planner {
    updates: Vec<(Target, Update)>,
    calls: BTreeMap<CallId, ChangedCall>,
}

/// What an update is about, and who gets it.
#[derive(Clone, Copy)]
enum Target {
    Ue(UeKey, WorkerId),
    Relay(RelayId, WorkerId),
    /// A call's shared leg, on the worker that receives it.
    SharedLeg(CallId, WorkerId),
    Followers(CallId),
    /// Any number of one worker's records.
    Tables(WorkerId),
}

struct ChangedCall {
    /// The call's routing before the batch, if it existed, and its settings if they have changed.
    before: Option<Routing>,
    replaced: Option<CallProfile>,
    /// Every worker that follows it at some point in the batch.
    involved: WorkerSet,
}

/// What the workers have to do for one batch, or for one step of it.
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

    pub fn update_ue(&mut self, ue: UeKey, worker: WorkerId, update: Update) {
        self.updates.push((Target::Ue(ue, worker), update));
    }

    pub fn update_relay(&mut self, relay: RelayId, worker: WorkerId, update: Update) {
        self.updates.push((Target::Relay(relay, worker), update));
    }

    pub fn update_shared_leg(&mut self, call: CallId, worker: WorkerId, update: Update) {
        self.updates.push((Target::SharedLeg(call, worker), update));
    }

    pub fn update_tables(&mut self, worker: WorkerId, update: Update) {
        self.updates.push((Target::Tables(worker), update));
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

    /// Lists the updates, each with the UE whose settings or choices it changes.
    pub fn updates(&self) -> impl Iterator<Item = (Option<UeKey>, &Update)> {
        self.updates.iter().map(|(target, update)| match *target {
            Target::Ue(ue, _) => (update.ue().map(|_| ue), update),
            _ => (None, update),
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

    /// Plans the whole batch as one step.
    pub fn finish(mut self, directory: &mut Directory) -> Plan {
        let mut plan = Plan::new(directory);
        let share = self.updates.len() / plan.changes.len();
        plan.changes.iter_mut().for_each(|change| change.updates.reserve(share));
        for (target, update) in std::mem::take(&mut self.updates) {
            self.add_update(&mut plan, directory, target, update);
        }
        for (&call, changed) in &self.calls {
            plan.adoptions.extend(changed.adoption(directory, call));
            changed.add_routing(&mut plan, directory, call, changed.before);
        }
        directory.ports.settle(&mut plan.changes);
        plan
    }

    #[inline]
    fn add_update(&self, plan: &mut Plan, directory: &Directory, target: Target, update: Update) {
        match target {
            Target::Ue(_, worker)
            | Target::Relay(_, worker)
            | Target::SharedLeg(_, worker)
            | Target::Tables(worker) => plan.push(worker, update),
            Target::Followers(call) => {
                // Later updates in the batch may already need to know the call's owner worker.
                let routing =
                    directory.routing(call).filter(|_| matches!(update, Update::PutCall(..)));
                for worker in self.calls[&call].involved.iter() {
                    plan.push(worker, update.clone());
                    routing.into_iter().for_each(|own| plan.push(worker, Update::Route(call, own)));
                }
            }
        }
    }
}

impl ChangedCall {
    /// What the workers that are new to an existing call need to follow it.
    fn adoption(&self, directory: &Directory, call: CallId) -> Option<Adoption> {
        let routing = self.before.filter(|before| before.followers != self.involved)?;
        let profile = self.replaced.clone();
        let profile = profile.unwrap_or_else(|| directory.call_profile(&directory.groups[call]));
        let newcomers =
            self.involved.iter().filter(|&worker| !routing.followers.contains(worker)).collect();
        Some(Adoption { call, profile, routing, newcomers })
    }

    /// Tells the workers how the call is routed after the batch, unless they know that as `known`.
    fn add_routing(
        &self,
        plan: &mut Plan,
        directory: &Directory,
        call: CallId,
        known: Option<Routing>,
    ) {
        let Some(after) = directory.routing(call) else { return };
        for worker in self.involved.iter() {
            if !after.followers.contains(worker) {
                plan.push(worker, Update::LeaveCall(call));
            } else if known.is_some_and(|known| known != after) {
                plan.push(worker, Update::Route(call, after));
            }
        }
    }
}

impl Plan {
    fn new(directory: &Directory) -> Self {
        let changes = (0..directory.workers()).map(|_| Change::default()).collect();
        Self { adoptions: Vec::new(), changes }
    }

    #[inline]
    fn push(&mut self, worker: WorkerId, update: Update) {
        self.changes[usize::from(worker)].updates.push(update);
    }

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
