//! A set of engines, live or simulated, as the controller sees it.

pub mod journal;

use std::sync::Arc;

use talkburst_dataplane::engine::{CallState, EndState, UeState};
use talkburst_dataplane::monitor::Monitor;
use talkburst_dataplane::tables::{CallId, RelayId, WorkerSet};
use talkburst_dataplane::worker::{Answer, Change, Query, WorkerError, Workers};

use crate::core::api::{Code, Refusal};
use crate::core::directory::{Directory, UeKey};

/// Engines, one per worker.
pub trait EngineSet {
    /// Returns once every engine acts on its change.
    fn apply(&mut self, changes: Vec<Change>) -> Result<(), WorkerError>;
    /// Like [`Self::apply`], but may return before the engines are done. It is for engines that
    /// have no traffic.
    fn post(&mut self, changes: Vec<Change>) -> Result<(), WorkerError> {
        self.apply(changes)
    }

    fn query(&mut self, queries: Vec<Query>) -> Result<Vec<Answer>, WorkerError>;
    fn monitors(&self) -> impl Iterator<Item = &Arc<Monitor>>;

    /// Sends each worker the query that `fill` builds for it.
    fn ask(
        &mut self,
        fill: impl FnOnce(&mut [Query]),
    ) -> Result<impl Iterator<Item = Answer>, WorkerError> {
        let mut queries = Vec::from_iter(self.monitors().map(|_| Query::default()));
        fill(&mut queries);
        Ok(self.query(queries)?.into_iter())
    }

    fn ue_states(
        &mut self,
        directory: &Directory,
        ues: &[UeKey],
    ) -> Result<Vec<Option<UeState>>, WorkerError> {
        let assignments = ues
            .iter()
            .map(|&ue| directory.locate(ue))
            .map(|(worker, ue)| (usize::from(worker), ue));
        let answers = self.ask(|queries| {
            assignments.clone().for_each(|(worker, ue)| queries[worker].ues.push(ue))
        })?;
        let mut answers = Vec::from_iter(answers.map(|answer| answer.ues.into_iter()));
        Ok(assignments.map(|(worker, _)| answers[worker].next().flatten()).collect())
    }

    fn relay_states(
        &mut self,
        directory: &Directory,
        relays: &[RelayId],
    ) -> Result<Vec<Option<[EndState; 2]>>, WorkerError> {
        let assignments =
            relays.iter().map(|&relay| (usize::from(directory.relay_worker(relay)), relay));
        let answers = self.ask(|queries| {
            assignments.clone().for_each(|(worker, relay)| queries[worker].relays.push(relay))
        })?;
        let mut answers = Vec::from_iter(answers.map(|answer| answer.relays.into_iter()));
        Ok(assignments.map(|(worker, _)| answers[worker].next().flatten()).collect())
    }

    /// Returns each call's state, merged from the given workers.
    fn call_states(
        &mut self,
        calls: &[(CallId, WorkerSet)],
    ) -> Result<Vec<Option<CallState>>, WorkerError> {
        let answers = self.ask(|queries| {
            for &(call, workers) in calls {
                workers.iter().for_each(|worker| queries[usize::from(worker)].calls.push(call));
            }
        })?;
        let mut answers = Vec::from_iter(answers.map(|answer| answer.calls.into_iter()));
        let state = |&(_, workers): &(_, WorkerSet)| {
            let views =
                workers.iter().filter_map(|worker| answers[usize::from(worker)].next().flatten());
            views.reduce(CallState::merge)
        };
        Ok(calls.iter().map(state).collect())
    }
}

impl EngineSet for Workers {
    fn apply(&mut self, changes: Vec<Change>) -> Result<(), WorkerError> {
        self.apply(changes)
    }

    fn post(&mut self, changes: Vec<Change>) -> Result<(), WorkerError> {
        self.post(changes)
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
