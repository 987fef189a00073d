//! Gives all rows to one that has none: a successor, or a Redis that has lost them.

use std::collections::{BTreeMap, BTreeSet};

use super::leases::Leases;
use super::{Key, Row, Sources};
use crate::core::api::Refusal;
use crate::core::controller::Controller;
use crate::core::directory::Directory;
use crate::core::engines::Plane;

impl<P: Plane> Controller<P> {
    /// Begins to note every row for a successor, or with `false` ends that.
    pub fn feed_successor(&mut self, feeds: bool) {
        self.keeper.unsent = feeds.then(|| self.all_keys().into_iter().collect());
    }

    /// The next rows for the successor, and whether it then has them all as of one moment.
    pub fn rows_for_successor(&mut self, most: usize) -> Result<(Vec<Row>, bool), Refusal> {
        self.read_events()?;
        let unsent = self.keeper.unsent.get_or_insert_default();
        let keys = Vec::from_iter(std::iter::from_fn(|| unsent.pop_first()).take(most));
        let is_complete = unsent.is_empty();
        Ok((self.rows_of(&keys)?, is_complete))
    }

    pub fn rows_of(&mut self, keys: &[Key]) -> Result<Vec<Row>, Refusal> {
        let Self { directory, ng, plane, journal, admission, keeper, .. } = self;
        // Without a store there are no leases, and this process may use a stretch more.
        let limits = BTreeMap::from_iter(keys.iter().filter_map(|key| {
            let &Key::Counter(counter) = key else { return None };
            Some((
                counter,
                keeper
                    .leases
                    .limit(counter)
                    .unwrap_or(Leases::next_limit(&directory.indexes, counter)),
            ))
        }));
        let sources = &mut Sources { directory, pending: None, ng, plane, journal, admission };
        keeper
            .rows(sources, &keys.iter().cloned().collect(), |counter| limits.get(&counter).copied())
    }

    /// Marks the counters, whose limits a node without a store knows only at the last moment.
    pub fn mark_counters(&mut self) {
        Vec::from_iter(self.counters()).into_iter().for_each(|key| self.keeper.mark(key, self.now));
    }

    /// Goes on after a successor has failed.
    pub fn outlive_successor(&mut self) {
        self.keeper.leases.skip_a_stretch(&self.directory.indexes);
        self.keeper.mark_volatile(self.admission.live(), self.now);
        self.mark_counters();
    }

    fn counters(&self) -> impl Iterator<Item = Key> {
        let keyed = self.directory.keys.values().map(|keying| keying.session.counter());
        keyed
            .chain(self.keeper.leases.counters())
            .chain(self.directory.indexes.used())
            .map(Key::Counter)
    }

    /// In order.
    pub fn all_keys(&self) -> Vec<Key> {
        let Directory { pools, keys, users, groups, relays, ues, .. } = &self.directory;
        let all = [Key::Lanes, Key::Declared]
            .into_iter()
            .chain(pools.keys().cloned().map(Key::Pool))
            .chain(keys.keys().cloned().map(Key::Hop))
            .chain(self.counters())
            .chain(users.keys_from(0).map(|user| Key::User(users.name(user).clone())))
            .chain(groups.keys_from(0).map(Key::Group))
            .chain(relays.keys_from(0).map(Key::Relay))
            .chain(ues.keys_from(0).map(Key::Ue))
            .chain(self.admission.live().chain(self.keeper.calls.keys().copied()).map(Key::Call))
            .chain(self.ng.dialogs.serials().map(Key::Dialog));
        BTreeSet::from_iter(all).into_iter().collect()
    }
}
