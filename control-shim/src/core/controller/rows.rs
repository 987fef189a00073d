//! Hands the state out as rows or commands: to the store, a successor, Redis and an export.

use super::Controller;
use crate::core::api::Refusal;
use crate::core::engines::Plane;
use crate::core::persist::{Export, Keeper, Key, Row, Sources};

impl<P: Plane> Controller<P> {
    /// Writes every row that has changed.
    pub fn save(&mut self) -> Result<(), Refusal> {
        let (now, (keeper, sources)) = (self.now, self.sources());
        keeper.save(sources, now)
    }

    /// Stores new limits for the SRTCP counters, without which nothing protected is sent.
    pub fn renew_leases(&mut self) -> Result<(), Refusal> {
        self.keeper.renew_leases(&self.directory, self.now);
        self.save()
    }

    /// Begins to note every row for a successor, or with `false` ends that.
    pub fn feed_successor(&mut self, feeds: bool) {
        let (keeper, sources) = self.sources();
        keeper.feed_successor(&sources, feeds);
    }

    /// The next rows for the successor, and whether it then has them all as of one moment.
    pub fn rows_for_successor(&mut self, most: usize) -> Result<(Vec<Row>, bool), Refusal> {
        self.read_events()?;
        let (keeper, sources) = self.sources();
        keeper.rows_for_successor(sources, most)
    }

    /// Goes on after a successor has failed.
    pub fn outlive_successor(&mut self) {
        self.keeper.outlive_successor(&self.directory, &self.admission, self.now);
    }

    /// The keys of the node's own state, in order.
    pub fn all_keys(&mut self) -> Vec<Key> {
        let (keeper, sources) = self.sources();
        keeper.all_keys(&sources)
    }

    pub fn rows_of(&mut self, keys: &[Key]) -> Result<Vec<Row>, Refusal> {
        let (keeper, sources) = self.sources();
        keeper.rows_of(sources, keys)
    }

    /// The next part of an export, as JSON Lines, and what to ask with for the part after it.
    pub fn export(&mut self, so_far: Option<Export>) -> Result<(String, Option<Export>), Refusal> {
        self.sources().1.export(so_far)
    }

    pub(super) fn sources(&mut self) -> (&mut Keeper, Sources<'_, P>) {
        let Self { directory, ng, plane, journal, admission, keeper, .. } = self;
        (keeper, Sources { directory, pending: None, ng, plane, journal, admission })
    }
}
