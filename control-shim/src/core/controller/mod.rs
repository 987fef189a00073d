//! Joins the directory to a set of engines, live or simulated, and to a store.

mod adapters;
mod capture;
mod cluster;
mod declarations;
mod dialogs;
mod restore;
mod rows;
pub mod views;

use std::ops::Range;

use talkburst_dataplane::Time;
use talkburst_dataplane::engine::{CallState, EndState, EngineSnapshot, UeState};
use talkburst_dataplane::tables::{CallId, RelayId, Update, WorkerSet};
use talkburst_dataplane::worker::Change;

use crate::core::admission::{Admission, Answers, CallUpdate};
use crate::core::api::Refusal;
use crate::core::api::command::{Command, Outcome, RequestState, Shortfall};
use crate::core::capture::CaptureSession;
use crate::core::directory::registry::ClusterRegistry;
use crate::core::directory::{
    AdmissionRequest, Directory, Effects, Plan, STEP, Transaction, UeKey,
};
use crate::core::engines::EngineSet;
use crate::core::engines::journal::Journal;
use crate::core::ng::Ng;
use crate::core::persist::{Key, Sources, StateWriter};

/// A packet passes at most this many times between workers: to a floor, from it, and back.
const MAX_WORKER_PASSES: usize = 4;

pub struct Controller<P> {
    directory: Directory,
    admission: Admission,
    engines: P,
    journal: Journal,
    ng: Ng,
    state_writer: StateWriter,
    deferred: declarations::DeferredDeclarations,
    capture_session: Option<CaptureSession>,
    registry: Option<Box<dyn ClusterRegistry>>,
    /// How many updates of a long batch the workers apply between two packets.
    pub(crate) step_size: usize,
    /// The current time, as the adapter last set it.
    now: Time,
}

/// The decision on each request for a call in a transaction, in order.
type RequestDecisions = Vec<(AdmissionRequest, Option<(RequestState, Option<Shortfall>)>)>;

impl<P: EngineSet> Controller<P> {
    pub fn new(directory: Directory, engines: P, journal: Journal) -> Self {
        let (admission, ng, state_writer) =
            (Admission::new(&directory.defaults), Ng::default(), StateWriter::default());
        Self {
            admission,
            directory,
            engines,
            journal,
            ng,
            state_writer,
            deferred: Default::default(),
            capture_session: None,
            registry: None,
            step_size: STEP,
            now: Time::ZERO,
        }
    }

    /// Applies all of a batch or none, and returns once it is stored and the engines act on it.
    pub fn execute(&mut self, batch: &[Command]) -> Result<Vec<Outcome>, Refusal> {
        self.execute_all(&[batch]).pop().expect("each batch has a result")
    }

    /// Does [`Self::execute`] for several batches, with one write to the store for them all.
    pub fn execute_all(&mut self, batches: &[&[Command]]) -> Vec<Result<Vec<Outcome>, Refusal>> {
        // A failed write may still have reached the store. Without a new write, a batch that
        // changes nothing in memory would be acknowledged although the store differs.
        let saved = if self.state_writer.fault.is_some() {
            self.save()
        } else {
            self.state_writer.check_in_charge()
        };
        if let Err(refusal) =
            saved.and_then(|()| self.load_registry_rows_for(batches.iter().copied().flatten()))
        {
            return vec![Err(refusal); batches.len()];
        }
        let done = self.transact(|transaction, ng| {
            let run = |batch: &&[Command]| -> Result<(Vec<Outcome>, Range<usize>), Refusal> {
                let first = transaction.effects.asks.len();
                let outcomes = transaction.run_batch(batch)?;
                ng.follow_operator(transaction, batch);
                Ok((outcomes, first..transaction.effects.asks.len()))
            };
            Vec::from_iter(batches.iter().map(run))
        });
        let (results, requests) = match done {
            Ok(done) => done,
            Err(refusal) => return vec![Err(refusal); batches.len()],
        };
        let complete = |(mut outcomes, asks): (Vec<Outcome>, Range<usize>)| {
            for &(ask, answer) in &requests[asks] {
                if let AdmissionRequest::Start(index) = ask {
                    let (state, lacks) = answer.unwrap_or((RequestState::Cancelled, None));
                    (outcomes[index].request, outcomes[index].lacks) = (Some(state), lacks);
                }
            }
            outcomes
        };
        results.into_iter().map(|result| result.map(complete)).collect()
    }

    /// Lets `work` change the directory and the dialogs, stores the change, and applies it to the
    /// engines. A change that cannot be stored is rolled back.
    fn transact<R>(
        &mut self,
        work: impl FnOnce(&mut Transaction<'_>, &mut Ng) -> R,
    ) -> Result<(R, RequestDecisions), Refusal> {
        self.state_writer.check_in_charge()?;
        let Self { directory, ng, engines, journal, admission, state_writer, now, .. } = self;
        let mut transaction = Transaction::new(directory);
        let result = work(&mut transaction, ng);
        transaction.directory.cluster.elsewhere.clear();
        transaction.drop_unused_copies();
        if state_writer.note(&transaction, ng, *now) {
            let (directory, pending) = (&*transaction.directory, Some(&transaction));
            if let Err(refusal) = state_writer
                .save(Sources { directory, pending, ng, engines, journal, admission }, *now)
            {
                transaction.roll_back();
                ng.dialogs.roll_back(0);
                self.directory.release();
                return Err(refusal);
            }
        }
        ng.dialogs.commit();
        let ends_calls =
            transaction.updates().any(|(_, update)| matches!(update, Update::EndCall(..)));
        let (steps, effects) = transaction.commit_in_steps(self.step_size);
        self.journal.note_initiators(&effects.initiators);
        self.apply(steps)?;
        for (node, command) in &effects.forwarded_commands {
            if let Some(Err(cause)) =
                self.registry.as_mut().map(|own| own.pass_on(node, command.clone()))
            {
                tracing::error!("node {node:?} was not told of a call's new kind: {cause}");
            }
        }
        let answers = self.follow_up(&effects)?;
        if ends_calls || !effects.asks.is_empty() {
            // This saves released locks and granted calls. The batch itself is already stored.
            let _ = self.save();
        }
        let answer = |&(call, ask): &(CallId, AdmissionRequest)| (ask, answers.get(&call).copied());
        Ok((result, effects.asks.iter().map(answer).collect()))
    }

    /// Acts on the engines' events, and on all that is due.
    pub fn tick(&mut self) -> Result<(), Refusal> {
        if self.state_writer.follows {
            return self.read_events();
        }
        self.settle()?;
        self.expire_dialogs();
        let (now, (state_writer, sources)) = (self.now, self.sources());
        state_writer.save_when_due(sources, now);
        self.follow_capture()
    }

    /// When [`tick`](Self::tick) must next be called, if no event comes first.
    pub fn deadline(&self) -> Option<Time> {
        let capture = self.capture_session.as_ref().map(|capture_session| capture_session.until);
        let deadlines = [
            self.admission.deadline(),
            self.dialog_deadline(),
            self.state_writer.deadline(),
            capture,
        ];
        deadlines.into_iter().flatten().min().filter(|_| !self.state_writer.follows)
    }

    /// Tries again to bind the ports that were in use when the node took charge.
    pub fn bind_missing(&mut self) -> Result<(), Refusal> {
        self.transact(|transaction, _| transaction.directory.ports.bind_missing()).map(drop)
    }

    /// Stops the engines between two packets, once they have sent all that they have read. Returns
    /// their snapshots.
    pub fn freeze(&mut self) -> Result<Vec<EngineSnapshot>, Refusal> {
        (0..=MAX_WORKER_PASSES).try_for_each(|_| self.set_frozen(true))?;
        let answers =
            self.engines.ask(|queries| queries.iter_mut().for_each(|query| query.live = true))?;
        Ok(answers.filter_map(|answer| answer.live).collect())
    }

    pub fn set_frozen(&mut self, frozen: bool) -> Result<(), Refusal> {
        let mut changes = Vec::from_iter((0..self.directory.workers()).map(|_| Change::default()));
        changes.iter_mut().for_each(|change| change.frozen = Some(frozen));
        Ok(self.engines.apply(changes)?)
    }

    /// Runs admission on a transaction that the workers have applied.
    fn follow_up(&mut self, effects: &Effects) -> Result<Answers, Refusal> {
        // Read the batch's call endings first, since the batch may also request the same call
        // again.
        self.read_events()?;
        self.admission.note_effects(&self.directory, effects);
        self.settle()
    }

    /// Runs admission on the engines' events and its own deadlines, until nothing more changes.
    /// Returns the final decision on each request.
    fn settle(&mut self) -> Result<Answers, Refusal> {
        let mut answers = Answers::new();
        loop {
            self.read_events()?;
            let decisions = self.admission.settle(&self.directory, self.now);
            decisions
                .event_kinds
                .into_iter()
                .for_each(|happening| self.journal.publish(self.now, happening));
            let refused =
                decisions.answers.iter().filter(|(_, (state, _))| *state != RequestState::Granted);
            refused.for_each(|(&call, _)| self.state_writer.mark(Key::Call(call), self.now));
            answers.extend(decisions.answers);
            if decisions.orders.is_empty() {
                self.directory.release();
                return Ok(answers);
            }
            let mut transaction = Transaction::new(&mut self.directory);
            decisions.orders.into_iter().for_each(|order| transaction.apply_order(order));
            self.state_writer.note(&transaction, &self.ng, self.now);
            let (plan, mut effects) = transaction.commit();
            // Admission already knows the effects of its own orders. Only a removed call gives it
            // more to do.
            effects.touched.retain(|&call| self.directory.groups.get(call).is_none());
            self.apply([plan])?;
            self.admission.note_effects(&self.directory, &effects);
        }
    }

    pub fn read_events(&mut self) -> Result<(), Refusal> {
        let Self { directory, engines, journal, admission, state_writer, now, .. } = self;
        let mut lost = false;
        for (worker, monitor) in engines.monitors().enumerate() {
            let (call_updates, missed) =
                journal.read(worker.into(), monitor, directory, |changed| {
                    state_writer.mark(changed.into(), *now)
                });
            for (call, call_updates) in call_updates {
                match call_updates {
                    CallUpdate::Runs(kind) => {
                        state_writer.note_running(directory, call, kind, *now)
                    }
                    CallUpdate::Ended => state_writer.mark(Key::Call(call), *now),
                    CallUpdate::Wanted(_) | CallUpdate::Declined => {}
                }
                admission.note_call_update(directory, call, call_updates);
            }
            lost |= missed;
        }
        if lost {
            state_writer.mark_volatile(admission.running(), *now);
            // The lost events may include the end of a call, whose bearers must be freed.
            let calls =
                Vec::from_iter(admission.running().map(|call| (call, directory.followers(call))));
            for (&(call, _), state) in calls.iter().zip(engines.call_states(&calls)?) {
                let running = state.filter(|state| state.last_activity.is_some());
                if running.is_none() {
                    journal.forget(call);
                }
                admission.note_call_update(
                    directory,
                    call,
                    running.map_or(CallUpdate::Ended, |state| CallUpdate::Runs(state.kind)),
                );
            }
        }
        Ok(())
    }

    fn apply(&mut self, steps: impl IntoIterator<Item = Plan>) -> Result<(), Refusal> {
        let mut floor_requests = Vec::new();
        for plan in steps {
            let mut changes = self.changes_for(plan)?;
            floor_requests.extend(Plan::take_floor_requests(&mut changes));
            self.apply_changes(changes)?;
        }
        floor_requests.into_iter().try_for_each(|changes| self.apply_changes(changes))
    }

    fn apply_changes(&mut self, changes: Vec<Change>) -> Result<(), Refusal> {
        if let Some(capture_session) = &mut self.capture_session {
            capture_session.note(&self.directory, &changes);
        }
        Ok(self.engines.apply(changes)?)
    }

    fn changes_for(&mut self, plan: Plan) -> Result<Vec<Change>, Refusal> {
        let states = self.call_states(&plan.adopted_calls().collect::<Vec<_>>())?;
        Ok(plan.into_changes(states))
    }

    fn ue_states(&mut self, ues: &[UeKey]) -> Result<Vec<Option<UeState>>, Refusal> {
        Ok(self.engines.ue_states(&self.directory, ues)?)
    }

    fn relay_states(&mut self, relays: &[RelayId]) -> Result<Vec<Option<[EndState; 2]>>, Refusal> {
        Ok(self.engines.relay_states(&self.directory, relays)?)
    }

    fn call_states(
        &mut self,
        calls: &[(CallId, WorkerSet)],
    ) -> Result<Vec<Option<CallState>>, Refusal> {
        Ok(self.engines.call_states(calls)?)
    }
}
