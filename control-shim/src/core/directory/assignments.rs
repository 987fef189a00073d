//! Assigns each UE to an owner worker, and to an id within that worker.

use talkburst_dataplane::tables::{UeId, WorkerId};

use super::UeKey;

/// The owner worker of each UE. New UEs go to the workers in turn. A restored UE goes to the worker
/// of its port, even if the number of workers has changed.
pub struct WorkerAssignments {
    by_key: Vec<(WorkerId, UeId)>,
    keys: Vec<Vec<UeKey>>,
}

impl WorkerAssignments {
    pub fn new(workers: usize) -> Self {
        Self { by_key: Vec::new(), keys: vec![Vec::new(); workers] }
    }

    /// Rebuilds another process's assignments exactly.
    pub fn from_list(workers: usize, list: &[(usize, usize)]) -> Option<Self> {
        let mut assignments = Self::new(workers);
        for (key, &(worker, ue)) in list.iter().enumerate() {
            let keys = assignments.keys.get_mut(worker).filter(|_| ue < list.len() * workers)?;
            keys.resize(keys.len().max(ue + 1), key.into());
            keys[ue] = key.into();
            assignments.by_key.push((worker.into(), ue.into()));
        }
        Some(assignments)
    }

    pub fn to_list(&self) -> Vec<(usize, usize)> {
        self.by_key.iter().map(|&(worker, ue)| (worker.into(), ue.into())).collect()
    }

    pub fn workers(&self) -> usize {
        self.keys.len()
    }

    pub fn locate(&self, key: UeKey) -> (WorkerId, UeId) {
        self.by_key[usize::from(key)]
    }

    pub fn key(&self, worker: WorkerId, ue: UeId) -> UeKey {
        self.keys[usize::from(worker)][usize::from(ue)]
    }

    /// Assigns a key to a worker if it has none, and moves it if `worker` names another. The caller
    /// must not move a key that a UE has.
    pub fn settle(&mut self, key: UeKey, worker: Option<WorkerId>) {
        let index = usize::from(key);
        while self.by_key.len() <= index {
            let next = self.by_key.len();
            let in_turn = (next % self.workers()).into();
            let assignment =
                self.admit(next.into(), worker.filter(|_| next == index).unwrap_or(in_turn));
            self.by_key.push(assignment);
        }
        if let Some(worker) = worker.filter(|&worker| worker != self.by_key[index].0) {
            self.by_key[index] = self.admit(key, worker);
        }
    }

    fn admit(&mut self, key: UeKey, worker: WorkerId) -> (WorkerId, UeId) {
        let keys = &mut self.keys[usize::from(worker)];
        keys.push(key);
        (worker, (keys.len() - 1).into())
    }
}
