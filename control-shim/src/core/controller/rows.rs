//! Hands the state out as rows or commands: to the store, a successor, Redis and an export.

use super::Controller;
use crate::core::api::Refusal;
use crate::core::engines::EngineSet;
use crate::core::persist::{Export, Key, Row, Sources, StateWriter};

impl<P: EngineSet> Controller<P> {
    /// Writes every row that has changed.
    pub fn save(&mut self) -> Result<(), Refusal> {
        let (now, (state_writer, sources)) = (self.now, self.sources());
        state_writer.save(sources, now)
    }

    /// Stores new limits for the SRTCP counters, without which nothing protected is sent.
    pub fn reserve_indexes(&mut self) -> Result<(), Refusal> {
        self.state_writer.reserve_indexes(&self.directory, self.now);
        self.save()
    }

    /// Begins to note every row for a successor, or with `false` ends that.
    pub fn feed_successor(&mut self, feeds: bool) {
        let (state_writer, sources) = self.sources();
        state_writer.feed_successor(&sources, feeds);
    }

    /// The next rows for the successor, and whether it then has them all as of one moment.
    pub fn rows_for_successor(&mut self, most: usize) -> Result<(Vec<Row>, bool), Refusal> {
        self.read_events()?;
        let (state_writer, sources) = self.sources();
        state_writer.rows_for_successor(sources, most)
    }

    /// Goes on after a successor has failed.
    pub fn resume_after_failed_upgrade(&mut self) {
        self.state_writer.resume_after_failed_upgrade(&self.directory, &self.admission, self.now);
    }

    /// The keys of the node's own state, in order.
    pub fn all_keys(&mut self) -> Vec<Key> {
        let (state_writer, sources) = self.sources();
        state_writer.all_keys(&sources)
    }

    pub fn rows_of(&mut self, keys: &[Key]) -> Result<Vec<Row>, Refusal> {
        let (state_writer, sources) = self.sources();
        state_writer.rows_of(sources, keys)
    }

    /// The next part of an export, as JSON Lines, and what to ask with for the part after it.
    pub fn export(&mut self, so_far: Option<Export>) -> Result<(String, Option<Export>), Refusal> {
        self.sources().1.export(so_far)
    }

    pub(super) fn sources(&mut self) -> (&mut StateWriter, Sources<'_, P>) {
        let Self { directory, ng, engines, journal, admission, state_writer, .. } = self;
        (state_writer, Sources { directory, pending: None, ng, engines, journal, admission })
    }
}
