//! Decides which calls may run, and accounts for their bearers. Free of I/O and clocks.
//!
//! A floor request on a group with conditions waits for a decision from here. A call whose media
//! comes from a server cannot wait without losing its first packets, so it starts at once and is
//! muted if it is refused. An urgent call is never refused: it takes other calls' bearers, and if
//! those are too few it exceeds the pool's capacity.
//!
//! Each input only marks a call as changed. [`Admission::settle`] then recomputes what each such
//! call should have, so the order of the inputs does not matter.

mod bearers;
mod conditions;
mod ledger;

use std::collections::{BTreeMap, BTreeSet};

use talkburst_dataplane::Time;
use talkburst_dataplane::monitor::EndCause;
use talkburst_dataplane::requests::{Answer, Policy, Priority, Requests, Service};
use talkburst_dataplane::tables::{self, CallId, Kind, Update};

use crate::core::api::EventKind;
use crate::core::api::command::{Id, RequestState, Shortfall};
use crate::core::directory::{AdmissionRequest, Directory, Effects, Order, UeKey};
use crate::core::settings::Defaults;
use ledger::Ledger;

pub struct Admission {
    /// The calls that run or are asked for.
    calls: BTreeMap<CallId, Call>,
    /// Requests that wait for members.
    waiting: Requests<CallId>,
    pools: BTreeMap<Id, Pool>,
    /// The pool in which each call has bearers, or waits for them.
    pooled: BTreeMap<CallId, Id>,
    changed: BTreeSet<CallId>,
    shrunk: BTreeSet<CallId>,
    decisions: Decisions,
}

/// What an engine has reported about a call.
#[derive(Clone, Copy, Debug)]
pub enum CallUpdate {
    Runs(Kind),
    Ended,
    /// Whether floor requests are waiting for the call to be admitted.
    Wanted(bool),
    Declined,
}

#[derive(Default)]
pub struct Decisions {
    pub orders: Vec<Order>,
    pub event_kinds: Vec<EventKind>,
    pub answers: Answers,
}

/// The latest decision on each call's request.
pub type Answers = BTreeMap<CallId, (RequestState, Option<Shortfall>)>;

#[derive(Default)]
struct Call {
    running: Option<Kind>,
    asked_by_floor: bool,
    asked_by_command: bool,
    admitted: bool,
    /// The latest decision on the call's request, unless the request was granted.
    refusal: Option<(RequestState, Shortfall)>,
    /// Late entrants who wait for a bearer.
    bearerless: BTreeSet<UeKey>,
}

struct Pool {
    ledger: Ledger,
    queue: Requests<CallId>,
}

/// One pass of admission over the directory's current state.
struct AdmissionPass<'a> {
    state: &'a mut Admission,
    directory: &'a Directory,
    now: Time,
}

impl Admission {
    pub fn new(defaults: &Defaults) -> Self {
        let mut policy = Policy::from(defaults.call_queue.unwrap_or_default());
        // A group that lacks members must not block the requests of other groups.
        policy.service = Service::FirstFit;
        let (calls, pools, pooled, changed, shrunk, decisions) = Default::default();
        Self { calls, waiting: Requests::new(policy), pools, pooled, changed, shrunk, decisions }
    }

    pub fn note_effects(&mut self, directory: &Directory, effects: &Effects) {
        for id in &effects.pools {
            let Some(settings) = directory.pools.get(id) else { continue };
            let policy = settings.queue.unwrap_or_default().into();
            let pool = self.pools.entry(id.clone()).or_insert_with(|| Pool {
                ledger: Ledger::default(),
                queue: Requests::new(policy),
            });
            pool.queue.set_policy(policy);
        }
        let has_pool =
            |call| directory.groups.get(call).is_some_and(|group| group.settings.pool.is_some());
        let concerns_us = |&&call: &&CallId| {
            self.calls.contains_key(&call) || self.pooled.contains_key(&call) || has_pool(call)
        };
        self.changed.extend(effects.touched.iter().filter(concerns_us));
        self.shrunk.extend(effects.shrunk.iter().filter(concerns_us));
        for &(id, ask) in &effects.asks {
            match (ask, self.calls.get_mut(&id)) {
                (AdmissionRequest::Start(_), _) => {
                    self.calls.entry(id).or_default().asked_by_command = true;
                    // A private call or broadcast that has just ended is requested again, so cancel
                    // its removal.
                    self.decisions
                        .orders
                        .retain(|order| !matches!(*order, Order::Remove(call) if call == id));
                }
                (AdmissionRequest::Cancel, Some(call))
                    if call.running.is_none() && !call.admitted =>
                {
                    (call.asked_by_command, call.asked_by_floor) = (false, false);
                    self.decisions
                        .orders
                        .push(Order::Call(id, Update::Admit(id, tables::Admission::Refused)));
                }
                (AdmissionRequest::Cancel, _) => continue,
            }
            self.changed.insert(id);
        }
    }

    pub fn note_call_update(
        &mut self,
        directory: &Directory,
        id: CallId,
        call_updates: CallUpdate,
    ) {
        let group = directory.groups.get(id);
        let call = self.calls.entry(id).or_default();
        match call_updates {
            CallUpdate::Runs(kind) => call.running = Some(kind),
            CallUpdate::Wanted(wanted) => call.asked_by_floor = wanted,
            CallUpdate::Ended => {
                *call = Call { refusal: call.refusal, ..Call::default() };
                // The next call starts from nothing, even if it is asked for in the same round.
                self.withdraw(id);
                self.decisions.orders.extend(
                    group.and_then(|group| group.ad_hoc.as_ref()).map(|_| Order::Remove(id)),
                );
            }
            CallUpdate::Declined if group.is_some_and(|group| group.is_private()) => {
                self.decisions
                    .orders
                    .push(Order::Call(id, Update::EndCall(id, EndCause::LastMember)));
            }
            CallUpdate::Declined => {}
        }
        self.changed.insert(id);
    }

    /// Takes over an emergency group, or a call that an earlier process admitted. The call keeps
    /// its bearers, even if a new request would not get them now.
    pub fn inherit(&mut self, directory: &Directory, id: CallId, running: Option<Kind>, now: Time) {
        if running.is_some() {
            self.calls.insert(id, Call { running, ..Call::default() });
        }
        self.pooled.extend(directory.groups[id].settings.pool.clone().map(|pool| (id, pool)));
        AdmissionPass { state: self, directory, now }.allocate(id);
    }

    /// Returns the decisions that follow from the inputs so far.
    pub fn settle(&mut self, directory: &Directory, now: Time) -> Decisions {
        let queues = self.pools.values_mut().map(|pool| &mut pool.queue).chain([&mut self.waiting]);
        self.changed.extend(queues.flat_map(|queue| std::iter::from_fn(|| queue.due(now))));
        let mut round = AdmissionPass { state: self, directory, now };
        loop {
            while let Some(call) = round.state.changed.pop_first() {
                round.review(call);
            }
            if !round.serve_one() {
                break;
            }
        }
        round.report_bearers();
        self.pools.retain(|id, _| directory.pools.contains_key(id));
        std::mem::take(&mut self.decisions)
    }

    /// When a denied request is next to be made again.
    pub fn deadline(&self) -> Option<Time> {
        self.pools
            .values()
            .map(|pool| &pool.queue)
            .chain([&self.waiting])
            .filter_map(Requests::deadline)
            .min()
    }

    /// The calls that are believed to run.
    pub fn running(&self) -> impl Iterator<Item = CallId> {
        self.calls
            .iter()
            .filter(|(_, call)| call.running.is_some() || call.admitted)
            .map(|(&id, _)| id)
    }

    /// The calls that run or are asked for.
    pub fn active_calls(&self) -> impl Iterator<Item = CallId> {
        self.calls.keys().copied()
    }

    /// Whether a command's request for a call still waits.
    pub fn is_asked_for(&self, call: CallId) -> bool {
        self.calls.get(&call).is_some_and(|call| call.asked_by_command)
    }

    /// A pool's bearers in use, the calls that have them, and the calls that wait.
    pub fn pool(&self, id: &Id) -> (u32, Vec<CallId>, Vec<CallId>) {
        let Some(Pool { ledger, queue }) = self.pools.get(id) else { return Default::default() };
        (ledger.used(), ledger.calls().collect(), queue.waiting().map(|(_, &call)| call).collect())
    }

    fn withdraw(&mut self, call: CallId) {
        self.waiting.withdraw(call);
        if let Some(pool) = self.pooled.get(&call).and_then(|pool| self.pools.get_mut(pool)) {
            pool.queue.withdraw(call);
        }
    }
}

impl Call {
    fn is_live(&self) -> bool {
        self.running.is_some() || self.asked_by_floor || self.asked_by_command || self.admitted
    }
}

impl AdmissionPass<'_> {
    fn review(&mut self, id: CallId) {
        let lost_a_member = self.state.shrunk.remove(&id);
        let group = self.directory.groups.get(id);
        // This comes first, because the call's previous pool may have been removed.
        if self.state.pooled.get(&id) != group.and_then(|group| group.settings.pool.as_ref()) {
            self.leave_pool(id);
        }
        let Some(call) = self.state.calls.get(&id).filter(|call| call.is_live() && group.is_some())
        else {
            return self.retire(id);
        };
        let (admitted, running, urgent) =
            (call.admitted, call.running.is_some(), self.kind(id).is_urgent());
        if let Some(cause) =
            conditions::to_end(self.directory, id, urgent).filter(|_| lost_a_member)
        {
            if running || admitted {
                return self.order(id, Update::EndCall(id, cause));
            } else if group.is_some_and(|group| group.ad_hoc.is_some()) {
                return self.state.decisions.orders.push(Order::Remove(id));
            }
        }
        match conditions::to_start(self.directory, id).filter(|_| !admitted && !urgent) {
            Some(shortfall) if self.state.waiting.holds(id) => self.repeat_refusal(id, shortfall),
            Some(shortfall) => {
                self.leave_pool(id);
                let priority = self.priority(id);
                let answer = self.state.waiting.submit(id, priority, false);
                self.take_answer(id, answer, shortfall);
            }
            None => {
                self.state.waiting.withdraw(id);
                self.find_bearers(id);
            }
        }
    }

    /// Forgets a call that neither runs nor is asked for.
    fn retire(&mut self, id: CallId) {
        self.state.withdraw(id);
        let refusal = self.state.calls.remove(&id).and_then(|call| call.refusal);
        if let Some((RequestState::Queued | RequestState::Retrying, shortfall)) = refusal {
            self.announce(id, RequestState::Cancelled, Some(shortfall));
        }
        match self.directory.groups.get(id) {
            Some(group) if group.ad_hoc.is_some() => {
                self.state.decisions.orders.push(Order::Remove(id))
            }
            // An emergency group holds bearers from the moment that its members affiliate.
            Some(_) if self.kind(id) == Kind::Emergency => return self.find_bearers(id),
            _ => {}
        }
        self.leave_pool(id);
    }

    fn take_answer(&mut self, id: CallId, answer: Answer<CallId>, shortfall: Shortfall) {
        let denied = match answer {
            Answer::Granted(_) => return self.allocate(id),
            Answer::Queued(_, pushed_out) => {
                self.refuse(id, RequestState::Queued, shortfall);
                pushed_out
            }
            Answer::Denied(_) => Some(id),
        };
        let Some(denied) = denied else { return };
        let now = self.now;
        let queue = match self.pool_of(denied) {
            Some(pool) if shortfall == Shortfall::Bearers => &mut pool.queue,
            _ => &mut self.state.waiting,
        };
        let state = if queue.retry_later(denied, now) {
            RequestState::Retrying
        } else {
            RequestState::Denied
        };
        let own =
            self.state.calls.get(&denied).and_then(|call| call.refusal).filter(|_| denied != id);
        self.refuse(denied, state, own.map_or(shortfall, |(_, own)| own));
    }

    /// Repeats the decision on a waiting request, since new floor requests may have joined it.
    fn repeat_refusal(&mut self, id: CallId, shortfall: Shortfall) {
        let refusal = self.state.calls.get(&id).and_then(|call| call.refusal);
        self.refuse(id, refusal.map_or(RequestState::Queued, |(state, _)| state), shortfall);
    }

    fn refuse(&mut self, id: CallId, state: RequestState, shortfall: Shortfall) {
        let Some(call) = self.state.calls.get_mut(&id) else { return };
        let has_changed = call.refusal.replace((state, shortfall)) != Some((state, shortfall));
        if call.admitted {
            // Only late entrants wait, and the call goes on for the rest.
            self.update_bearerless(id);
        } else {
            if state == RequestState::Denied {
                (call.asked_by_floor, call.asked_by_command) = (false, false);
                self.state.changed.extend(call.running.is_none().then_some(id));
            }
            let word = match (state, shortfall) {
                (RequestState::Denied, Shortfall::Bearers) => tables::Admission::NoResources,
                (RequestState::Denied, _) => tables::Admission::Refused,
                _ => tables::Admission::Queued,
            };
            self.order(id, Update::Admit(id, word));
            self.state.decisions.answers.insert(id, (state, Some(shortfall)));
        }
        if has_changed {
            self.announce(id, state, Some(shortfall));
        }
    }

    fn grant(&mut self, id: CallId) {
        let Some(call) = self.state.calls.get_mut(&id) else { return };
        let asked =
            std::mem::take(&mut call.asked_by_floor) | std::mem::take(&mut call.asked_by_command);
        let (was_admitted, had_waited) =
            (std::mem::replace(&mut call.admitted, true), call.refusal.take().is_some());
        if asked || had_waited && !was_admitted {
            self.order(id, Update::Admit(id, tables::Admission::Granted));
        }
        if had_waited || asked && !was_admitted {
            self.announce(id, RequestState::Granted, None);
        }
        self.state.decisions.answers.insert(id, (RequestState::Granted, None));
        self.update_bearerless(id);
    }

    fn kind(&self, id: CallId) -> Kind {
        let running = self.state.calls.get(&id).and_then(|call| call.running);
        running.or(self.directory.groups[id].settings.kind).unwrap_or_default()
    }

    fn priority(&self, id: CallId) -> Priority {
        let priority = self.directory.groups[id].settings.priority.unwrap_or_default();
        Priority { preemptive: false, level: u16::from_be_bytes([self.kind(id) as u8, priority]) }
    }

    fn order(&mut self, id: CallId, update: Update) {
        self.state.decisions.orders.push(Order::Call(id, update));
    }

    fn announce(&mut self, id: CallId, state: RequestState, lacks: Option<Shortfall>) {
        let call = self.directory.groups.name(id).clone();
        self.state.decisions.event_kinds.push(EventKind::Request { call, state, lacks });
    }
}
