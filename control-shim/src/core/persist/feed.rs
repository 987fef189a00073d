//! Sends all rows to a receiver that has none: a successor, or a Redis that has lost them.

use std::collections::{BTreeMap, BTreeSet};

use strum::VariantArray;
use talkburst_dataplane::Time;

use super::reservations::IndexReservations;
use super::{Key, Row, Sources, StateWriter, Table};
use crate::core::admission::Admission;
use crate::core::api::Refusal;
use crate::core::directory::Directory;
use crate::core::engines::EngineSet;

impl StateWriter {
    /// Starts or stops tracking the rows that a successor has yet to get.
    pub fn feed_successor<P>(&mut self, sources: &Sources<'_, P>, feeds: bool) {
        self.unsent = feeds.then(|| self.all_keys(sources).into_iter().collect());
    }

    /// Returns the next rows for the successor, and whether they complete a consistent state.
    pub fn rows_for_successor<P: EngineSet>(
        &mut self,
        sources: Sources<'_, P>,
        most: usize,
    ) -> Result<(Vec<Row>, bool), Refusal> {
        let unsent = self.unsent.get_or_insert_default();
        let keys = Vec::from_iter(std::iter::from_fn(|| unsent.pop_first()).take(most));
        let is_complete = unsent.is_empty();
        Ok((self.rows_of(sources, &keys)?, is_complete))
    }

    pub fn rows_of<P: EngineSet>(
        &mut self,
        mut sources: Sources<'_, P>,
        keys: &[Key],
    ) -> Result<Vec<Row>, Refusal> {
        // Without a store no indexes are reserved, so allow for this process using one more block
        // of them.
        let limits = BTreeMap::from_iter(keys.iter().filter_map(|key| {
            let &Key::Counter(counter) = key else { return None };
            let next = IndexReservations::next_limit(&sources.directory.indexes, counter);
            Some((counter, self.reservations.limit(counter).unwrap_or(next)))
        }));
        self.rows(&mut sources, &keys.iter().cloned().collect(), |counter| {
            limits.get(&counter).copied()
        })
    }

    /// Marks the SRTCP counters, so that new limits are written for them.
    pub fn mark_counters(&mut self, directory: &Directory, now: Time) {
        Vec::from_iter(self.counters(directory)).into_iter().for_each(|key| self.mark(key, now));
    }

    /// Requests new limits for the SRTCP counters. Without a store, the counters get no limit.
    pub fn reserve_indexes(&mut self, directory: &Directory, now: Time) {
        let follows = std::mem::replace(&mut self.follows, false);
        if self.store.is_some() {
            self.mark_counters(directory, now);
        } else {
            self.reservations.end(&directory.indexes);
        }
        self.follows = follows;
    }

    /// Resumes after a successor has failed. It may have written to the store and used SRTCP
    /// indexes.
    pub fn resume_after_failed_upgrade(
        &mut self,
        directory: &Directory,
        admission: &Admission,
        now: Time,
    ) {
        self.reservations.skip_a_block(&directory.indexes);
        self.mark_volatile(admission.active_calls(), now);
        self.mark_counters(directory, now);
    }

    pub(super) fn counters(&self, directory: &Directory) -> impl Iterator<Item = Key> {
        let keyed = directory.keys.values().map(|protection| protection.session.counter());
        keyed.chain(self.reservations.counters()).chain(directory.indexes.used()).map(Key::Counter)
    }

    /// Lists the keys of all rows, in order.
    pub fn all_keys<P>(&self, sources: &Sources<'_, P>) -> Vec<Key> {
        let all = Table::VARIANTS.iter().flat_map(|table| table.keys(self, sources));
        BTreeSet::from_iter(all).into_iter().collect()
    }
}
