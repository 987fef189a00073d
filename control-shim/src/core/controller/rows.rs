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

    /// Reserves and stores new SRTCP indexes. No protected message can be sent without them.
    pub fn reserve_indexes(&mut self) -> Result<(), Refusal> {
        self.state_writer.reserve_indexes(&self.directory, self.now);
        self.save()
    }

    /// Starts or stops tracking the rows that a successor has yet to get.
    pub fn feed_successor(&mut self, feeds: bool) {
        let (state_writer, sources) = self.sources();
        state_writer.feed_successor(&sources, feeds);
    }

    /// Returns the next rows for the successor, and whether they complete a consistent state.
    pub fn rows_for_successor(&mut self, most: usize) -> Result<(Vec<Row>, bool), Refusal> {
        self.read_events()?;
        let (state_writer, sources) = self.sources();
        state_writer.rows_for_successor(sources, most)
    }

    /// Resumes after a successor has failed.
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

    /// Returns the next part of an export as JSON Lines, and the position to continue from.
    pub fn export(&mut self, so_far: Option<Export>) -> Result<(String, Option<Export>), Refusal> {
        self.sources().1.export(so_far)
    }

    pub(super) fn sources(&mut self) -> (&mut StateWriter, Sources<'_, P>) {
        let Self { directory, ng, engines, journal, admission, state_writer, .. } = self;
        (state_writer, Sources { directory, pending: None, ng, engines, journal, admission })
    }
}
