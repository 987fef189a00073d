//! Reserves SRTCP indexes in the store, a block at a time, so that a restart never reuses one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use talkburst_dataplane::Time;
use talkburst_dataplane::wire::srtcp::Indexes;

/// The number of indexes that are reserved at a time, and that a restart skips. A block lasts a
/// busy key for many checks, and the index space allows 8,000 restarts.
const BLOCK_SIZE: u32 = 1 << 18;
const CHECK: Duration = Duration::from_millis(250);

/// The stored limit of each counter that a key has used.
#[derive(Default)]
pub struct IndexReservations {
    limits: BTreeMap<u16, u32>,
    next_check: Time,
}

impl IndexReservations {
    pub fn deadline(&self) -> Option<Time> {
        (!self.limits.is_empty()).then_some(self.next_check)
    }

    pub fn counters(&self) -> impl Iterator<Item = u16> {
        self.limits.keys().copied()
    }

    pub fn limit(&self, counter: u16) -> Option<u32> {
        self.limits.get(&counter).copied()
    }

    /// Lists the counters that have used half of their block.
    pub fn running_low(&mut self, indexes: &Indexes, now: Time) -> Vec<u16> {
        if now < self.next_check {
            return Vec::new();
        }
        self.next_check = now + CHECK;
        self.counters().filter(|&counter| self.is_low(indexes, counter)).collect()
    }

    pub fn is_low(&self, indexes: &Indexes, counter: u16) -> bool {
        self.limit(counter).unwrap_or(0).saturating_sub(indexes.next(counter)) < BLOCK_SIZE / 2
    }

    pub fn next_limit(indexes: &Indexes, counter: u16) -> u32 {
        indexes.next(counter).saturating_add(BLOCK_SIZE)
    }

    /// Lets a counter run up to a limit that has been stored.
    pub fn grant(&mut self, indexes: &Indexes, counter: u16, limit: u32) {
        self.limits.insert(counter, limit);
        indexes.set_limit(counter, limit);
    }

    /// Starts a counter at another process's limit, since that process may have used any index
    /// below it.
    pub fn inherit(&mut self, indexes: &Indexes, counter: u16, limit: u32) {
        indexes.skip_to(counter, limit);
        self.grant(indexes, counter, limit);
    }

    /// Removes every counter's limit, for a node without a store.
    pub fn end(&mut self, indexes: &Indexes) {
        std::mem::take(&mut self.limits)
            .into_keys()
            .for_each(|counter| indexes.set_limit(counter, u32::MAX));
    }

    /// Skips the indexes that a failed successor may have used.
    pub fn skip_a_block(&mut self, indexes: &Indexes) {
        for counter in BTreeSet::from_iter(self.counters().chain(indexes.used())) {
            let limit = self.limit(counter).unwrap_or(Self::next_limit(indexes, counter));
            indexes.skip_to(counter, limit.saturating_add(BLOCK_SIZE));
        }
    }
}
