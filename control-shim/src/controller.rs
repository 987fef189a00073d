//! Joins the directory to a set of engines, live or simulated.

use std::sync::Arc;

use talkburst_dataplane::Time;
use talkburst_dataplane::engine::{CallState, EndState, UeState};
use talkburst_dataplane::monitor::Monitor;
use talkburst_dataplane::tables::{CallId, RelayId, WorkerSet};
use talkburst_dataplane::worker::{Answer, Change, Query, WorkerError, Workers};

use crate::admission::{Admission, Answers, News};
use crate::command::{Command, Outcome, RequestState};
use crate::directory::{Ask, Directory, Effects, Plan, Transaction, UeKey};
use crate::journal::Journal;
use crate::ng::Ng;
use crate::recorder::Recorder;
use crate::{Code, Refusal};

/// Engines, one per worker.
pub trait Plane {
    /// Returns once every engine acts on its change.
    fn apply(&mut self, changes: Vec<Change>) -> Result<(), WorkerError>;

    fn query(&mut self, queries: Vec<Query>) -> Result<Vec<Answer>, WorkerError>;

    fn monitors(&self) -> impl Iterator<Item = &Arc<Monitor>>;
}

pub struct Controller<P> {
    pub directory: Directory,
    pub admission: Admission,
    pub plane: P,
    pub journal: Journal,
    pub ng: Ng,
    pub recorder: Option<Recorder>,
    /// The time, as its driver last gave it.
    pub now: Time,
}

impl<P: Plane> Controller<P> {
    pub fn new(directory: Directory, plane: P, journal: Journal) -> Self {
        Self {
            admission: Admission::new(&directory.defaults),
            directory,
            plane,
            journal,
            ng: Ng::default(),
            recorder: None,
            now: Time::ZERO,
        }
    }

    /// Applies all of a batch or none, and returns once the engines act on the new state.
    pub fn execute(&mut self, batch: &[Command]) -> Result<Vec<Outcome>, Refusal> {
        let mut transaction = Transaction::new(&mut self.directory);
        let mut outcomes = match transaction.run_batch(batch) {
            Ok(outcomes) => outcomes,
            Err(refusal) => {
                transaction.roll_back();
                self.directory.release();
                return Err(refusal);
            }
        };
        self.ng.follow_operator(&mut transaction, batch);
        let (plan, effects) = transaction.commit();
        let answers = self.enact(plan, &effects)?;
        for (call, ask) in effects.asks {
            if let Ask::Start(index) = ask {
                let (state, lacks) =
                    answers.get(&call).copied().unwrap_or((RequestState::Cancelled, None));
                (outcomes[index].request, outcomes[index].lacks) = (Some(state), lacks);
            }
        }
        Ok(outcomes)
    }

    /// Acts on the engines' events, and on all that is due.
    pub fn tick(&mut self) -> Result<(), Refusal> {
        self.settle()?;
        self.expire_dialogs()?;
        self.follow_capture()
    }

    /// When [`tick`](Self::tick) must next be called, events aside.
    pub fn deadline(&self) -> Option<Time> {
        let capture = self.recorder.as_ref().map(|recorder| recorder.until);
        [self.admission.deadline(), self.dialog_deadline(), capture].into_iter().flatten().min()
    }

    /// Has the workers and admission act on a transaction that has been committed.
    pub fn enact(&mut self, plan: Plan, effects: &Effects) -> Result<Answers, Refusal> {
        self.journal.note_initiators(&effects.initiators);
        self.apply(plan)?;
        // What the batch has ended comes first, since it may also ask for the call again.
        self.read_events()?;
        self.admission.note_effects(&self.directory, effects);
        self.settle()
    }

    /// Has admission act on the engines' events and its own deadlines, until it has no more to do.
    /// Returns its last word on each request.
    fn settle(&mut self) -> Result<Answers, Refusal> {
        let mut answers = Answers::new();
        loop {
            self.read_events()?;
            let decisions = self.admission.settle(&self.directory, self.now);
            decisions
                .happenings
                .into_iter()
                .for_each(|happening| self.journal.publish(self.now, happening));
            answers.extend(decisions.answers);
            if decisions.orders.is_empty() {
                self.directory.release();
                return Ok(answers);
            }
            let (plan, effects) = self.directory.carry_out(decisions.orders);
            self.apply(plan)?;
            self.admission.note_effects(&self.directory, &effects);
        }
    }

    pub fn read_events(&mut self) -> Result<(), Refusal> {
        let mut lost = false;
        for (worker, monitor) in self.plane.monitors().enumerate() {
            let (news, missed) = self.journal.read(worker.into(), monitor, &mut self.directory);
            news.into_iter()
                .for_each(|(call, news)| self.admission.note_news(&self.directory, call, news));
            lost |= missed;
        }
        if lost {
            // The end of a call may be among them, and its bearers must not stay taken.
            let calls: Vec<_> = self
                .admission
                .running()
                .map(|call| (call, self.directory.followers(call)))
                .collect();
            for (&(call, _), state) in calls.iter().zip(self.call_states(&calls)?) {
                let running = state.filter(|state| state.last_activity.is_some());
                if running.is_none() {
                    self.journal.forget(call);
                }
                self.admission.note_news(
                    &self.directory,
                    call,
                    running.map_or(News::Ended, |state| News::Runs(state.kind)),
                );
            }
        }
        Ok(())
    }

    fn apply(&mut self, plan: Plan) -> Result<(), Refusal> {
        let states = self.call_states(&plan.adopted_calls().collect::<Vec<_>>())?;
        let changes = plan.into_changes(states);
        self.recorder.iter_mut().for_each(|recorder| recorder.note(&self.directory, &changes));
        Ok(self.plane.apply(changes)?)
    }

    pub fn ue_states(&mut self, ues: &[UeKey]) -> Result<Vec<Option<UeState>>, Refusal> {
        let places: Vec<_> = ues.iter().map(|&ue| self.directory.locate(ue)).collect();
        let mut queries = self.blank_queries();
        places.iter().for_each(|&(worker, ue)| queries[usize::from(worker)].ues.push(ue));
        let mut answers: Vec<_> =
            self.plane.query(queries)?.into_iter().map(|answer| answer.ues.into_iter()).collect();
        Ok(places
            .iter()
            .map(|&(worker, _)| answers[usize::from(worker)].next().flatten())
            .collect())
    }

    pub fn relay_states(
        &mut self,
        relays: &[RelayId],
    ) -> Result<Vec<Option<[EndState; 2]>>, Refusal> {
        let workers: Vec<usize> =
            relays.iter().map(|&relay| self.directory.relay_worker(relay).into()).collect();
        let mut queries = self.blank_queries();
        workers.iter().zip(relays).for_each(|(&worker, &relay)| queries[worker].relays.push(relay));
        let mut answers: Vec<_> = self
            .plane
            .query(queries)?
            .into_iter()
            .map(|answer| answer.relays.into_iter())
            .collect();
        Ok(workers.into_iter().map(|worker| answers[worker].next().flatten()).collect())
    }

    /// Each call as the given workers see it together.
    pub fn call_states(
        &mut self,
        calls: &[(CallId, WorkerSet)],
    ) -> Result<Vec<Option<CallState>>, Refusal> {
        let mut queries = self.blank_queries();
        for &(call, workers) in calls {
            workers.iter().for_each(|worker| queries[usize::from(worker)].calls.push(call));
        }
        let mut answers: Vec<_> =
            self.plane.query(queries)?.into_iter().map(|answer| answer.calls.into_iter()).collect();
        let merged = calls.iter().map(|(_, workers)| {
            workers
                .iter()
                .filter_map(|worker| answers[usize::from(worker)].next().flatten())
                .reduce(CallState::merge)
        });
        Ok(merged.collect())
    }

    fn blank_queries(&self) -> Vec<Query> {
        (0..self.directory.workers()).map(|_| Query::default()).collect()
    }
}

impl Plane for Workers {
    fn apply(&mut self, changes: Vec<Change>) -> Result<(), WorkerError> {
        self.apply(changes)
    }

    fn query(&mut self, queries: Vec<Query>) -> Result<Vec<Answer>, WorkerError> {
        self.query(queries)
    }

    fn monitors(&self) -> impl Iterator<Item = &Arc<Monitor>> {
        self.monitors()
    }
}

impl From<WorkerError> for Refusal {
    fn from(error: WorkerError) -> Self {
        Self::new(Code::Unavailable, error.to_string())
    }
}
