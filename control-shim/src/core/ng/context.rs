//! The context of one ng request: what it may read and change, and how it fails.

use super::Ng;
use super::queries::Readings;
use crate::core::api::Refusal;
use crate::core::api::command::{Command, Outcome};
use crate::core::directory::{Directory, Transaction};

pub struct RequestContext<'a, 'd> {
    pub transaction: &'a mut Transaction<'d>,
    pub ng: &'a mut Ng,
    pub readings: &'a Readings,
    /// The time for timers, which a step of the wall clock does not move.
    pub now_ms: u64,
    /// The same instant on the wall clock, for reports.
    pub wall_ms: u64,
    /// Warnings for the reply, even if the request succeeds.
    pub warnings: Vec<String>,
}

/// Why a request failed.
#[derive(Debug, thiserror::Error)]
pub enum NgError {
    #[error("{0}")]
    Message(String),
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The node accepts no new dialog.
    #[error("{0}")]
    Full(String),
    /// There is no port for a new dialog.
    #[error(transparent)]
    NoPorts(Refusal),
}

impl RequestContext<'_, '_> {
    pub fn directory(&self) -> &Directory {
        self.transaction.directory
    }

    pub fn run(&mut self, command: Command) -> Result<Outcome, Refusal> {
        self.transaction.run_for_dialog(&command)
    }

    /// Runs `work`, and rolls back its changes to the directory and the dialogs if it fails.
    pub fn attempt<T>(
        &mut self,
        work: impl FnOnce(&mut RequestContext<'_, '_>) -> Result<T, NgError>,
    ) -> Result<T, NgError> {
        let Self { ng, readings, now_ms, wall_ms, warnings, .. } = self;
        let mark = ng.dialogs.mark();
        let result = self.transaction.attempt(|transaction| {
            let mut context = RequestContext {
                transaction,
                ng,
                readings,
                now_ms: *now_ms,
                wall_ms: *wall_ms,
                warnings: Vec::new(),
            };
            work(&mut context).inspect(|_| warnings.append(&mut context.warnings))
        });
        result.inspect_err(|_| ng.dialogs.roll_back(mark))
    }

    /// Runs optional work. If it fails, this adds a warning and returns false.
    pub fn try_to(
        &mut self,
        work: impl FnOnce(&mut RequestContext<'_, '_>) -> Result<(), NgError>,
    ) -> bool {
        self.attempt(work).map_err(|fault| self.warnings.push(fault.to_string())).is_ok()
    }
}

impl From<String> for NgError {
    fn from(cause: String) -> Self {
        Self::Message(cause)
    }
}

impl From<&str> for NgError {
    fn from(cause: &str) -> Self {
        Self::Message(cause.to_owned())
    }
}
