//! Joins the directory to a set of engines, live or simulated.

use std::sync::Arc;

use talkburst_dataplane::engine::{CallState, UeState};
use talkburst_dataplane::monitor::Monitor;
use talkburst_dataplane::tables::{CallId, WorkerSet};
use talkburst_dataplane::worker::{Answer, Change, Query, WorkerError, Workers};

use crate::command::{Command, Outcome};
use crate::directory::{Directory, UeKey};
use crate::journal::Journal;
use crate::{Code, Notice, Refusal};

/// Engines, one per worker.
pub trait Plane {
    /// Returns once every engine acts on its change.
    fn apply(&mut self, changes: Vec<Change>) -> Result<(), WorkerError>;

    fn query(&mut self, queries: Vec<Query>) -> Result<Vec<Answer>, WorkerError>;

    fn monitors(&self) -> impl Iterator<Item = &Arc<Monitor>>;
}

pub struct Controller<P> {
    pub directory: Directory,
    pub plane: P,
    pub journal: Journal,
    pub publish: Box<dyn FnMut(Notice)>,
}

impl<P: Plane> Controller<P> {
    /// Applies all of a batch or none, and returns once the engines act on the new state.
    pub fn execute(&mut self, batch: &[Command]) -> Result<Vec<Outcome>, Refusal> {
        let result = self.directory.execute(batch).and_then(|(outcomes, plan)| {
            let states = self.call_states(&plan.adopted_calls().collect::<Vec<_>>())?;
            self.plane.apply(plan.into_changes(states))?;
            Ok(outcomes)
        });
        self.read_events();
        self.directory.release();
        result
    }

    pub fn read_events(&mut self) {
        for (worker, monitor) in self.plane.monitors().enumerate() {
            self.journal.read(worker.into(), monitor, &mut self.directory, &mut self.publish);
        }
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
