//! Restarts, failovers and upgrades in virtual time, for the tests of what they keep.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::value::RawValue;

use super::{Simulation, controller};
use crate::core::directory::WorkerAssignments;
use crate::core::persist::{Key, Row, Store};

/// Every write so far. Clones share the list.
#[derive(Clone, Default)]
pub struct Writes(pub Rc<RefCell<Vec<Vec<Row>>>>);

impl Store for Writes {
    fn write(&mut self, rows: &[Row]) -> Result<(), String> {
        self.0.borrow_mut().push(through_json(&rows.to_vec()));
        Ok(())
    }
}

#[doc(hidden)]
impl Simulation {
    /// Gives an empty node a store.
    pub fn keep_state(&mut self) {
        self.controller.replace_store(Some(Box::new(self.writes.clone())));
        self.controller.mark_unsaved([Key::PortShards]);
    }

    /// Replaces the node with a new one that loads the store.
    pub fn restart(&mut self, workers: usize) {
        let latest = by_key(self.writes.0.take().into_iter().flatten());
        let rows = latest
            .into_iter()
            .filter(|(_, value)| value.is_some())
            .map(|(key, value)| Row(key, value));
        self.writes.0.replace(vec![rows.collect()]);
        self.resume(workers);
    }

    /// Replaces the node with a standby of the same size that has followed every write.
    pub fn fail_over(&mut self) {
        self.resume(self.controller.directory().workers());
    }

    fn resume(&mut self, workers: usize) {
        self.replace_controller(workers);
        for (index, rows) in self.writes.0.borrow().iter().enumerate() {
            let adopted = match index {
                0 => self.controller.adopt_all(by_key(rows.iter().cloned())),
                _ => self.controller.adopt(rows),
            };
            adopted.expect("the rows are sound");
        }
        self.keep_state();
        self.controller
            .reserve_indexes()
            .and_then(|()| self.controller.take_charge(None))
            .expect("it is simulated");
        self.flush();
        self.controller.save().expect("it is simulated");
    }

    /// Replaces the node with a successor, in the middle of its calls.
    pub fn upgrade(&mut self) {
        let old = &mut self.controller;
        old.save().expect("it is simulated");
        let store = old.replace_store(None);
        old.feed_successor(true);
        let snapshots = old.freeze().expect("it is simulated");
        self.flush();
        let old = &mut self.controller;
        let (rows, _) = old.rows_for_successor(usize::MAX).expect("it is simulated");
        let (workers, assignments) =
            (old.directory().workers(), old.directory().assignments.to_list());
        self.replace_controller(workers);
        let new = &mut self.controller;
        new.inherit_assignments(
            WorkerAssignments::from_list(workers, &assignments).expect("they are its own"),
        );
        new.adopt_all(by_key(through_json(&rows))).expect("the rows are sound");
        new.replace_store(store);
        new.reserve_indexes()
            .and_then(|()| new.take_charge(Some(through_json(&snapshots))))
            .expect("it is simulated");
        self.flush();
    }

    fn replace_controller(&mut self, workers: usize) {
        let now = self.controller.now();
        self.controller = controller(workers, &self.config, self.publish.clone(), now);
        self.rejoin_cluster();
    }
}

fn through_json<T: serde::Serialize + serde::de::DeserializeOwned>(value: &T) -> T {
    serde_json::to_string(value).and_then(|text| serde_json::from_str(&text)).expect("it is JSON")
}

fn by_key(rows: impl IntoIterator<Item = Row>) -> BTreeMap<Key, Option<Box<RawValue>>> {
    rows.into_iter().map(|Row(key, value)| (key, value)).collect()
}
