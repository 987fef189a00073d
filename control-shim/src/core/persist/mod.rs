//! The node's state as rows, which outlive its process. Free of I/O and clocks.
//!
//! A transaction's rows are written before the workers apply it, so a command that cannot be stored
//! has no effect. Changes from traffic and timers are written shortly after they happen. The same
//! rows fill a [`Store`] on disk, a successor in an upgrade, and a standby.

mod export;
mod feed;
mod loaded_row;
mod reservations;
mod restore;
mod rows;
mod save;
mod tables;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hashbrown::HashSet;
use talkburst_dataplane::Time;
use talkburst_dataplane::tables::CallId;

pub use export::Export;
pub use loaded_row::LoadedRow;
pub use rows::{FORMAT, Row};
pub use save::{Sources, registry_row};
pub use tables::{Key, Table};

use crate::core::api::{Code, Refusal};
use crate::core::directory::UeKey;
use reservations::IndexReservations;
use rows::CallRow;

/// How many rows are handled at a time when all rows are read or written.
pub const CHUNK: usize = 2000;
/// How long a change from traffic waits, so that several can share one write.
const LAG: Duration = Duration::from_millis(100);
/// The delay before a failed write is retried.
const RETRY: Duration = Duration::from_secs(1);

/// Why a standby refuses a request.
pub const STANDBY: &str = "this node is a standby";

/// Where rows are kept.
pub trait Store {
    /// Stores all of the rows or none. After an error, they may still all have been stored.
    fn write(&mut self, rows: &[Row]) -> Result<(), String>;
}

/// Tracks which rows have changed, and writes them to the store and to a successor.
#[derive(Default)]
pub struct StateWriter {
    pub store: Option<Box<dyn Store>>,
    /// Whether the rows come from another process. While this is set, nothing here may change them.
    pub follows: bool,
    /// Why the last write failed.
    pub fault: Option<String>,
    pub writes: u64,
    pub failures: u64,
    unsaved: BTreeSet<Key>,
    /// The rows that a successor has yet to be sent.
    unsent: Option<BTreeSet<Key>>,
    due: Option<Time>,
    /// The calls that have a row. A standby or successor starts none of them until it takes charge.
    pub calls: BTreeMap<CallId, CallRow>,
    /// The UEs whose rows traffic can change: those with a lock, a NAT or a floor.
    volatile: HashSet<UeKey>,
    reservations: IndexReservations,
}

impl StateWriter {
    /// Marks a row as changed.
    pub fn mark(&mut self, key: Key, now: Time) {
        if let Some(unsent) = &mut self.unsent {
            unsent.insert(key.clone());
        }
        if self.store.is_some() && !self.follows {
            self.unsaved.insert(key);
            self.due.get_or_insert(now + LAG);
        }
    }

    /// Marks every row that traffic can change. This is for when events were lost.
    pub fn mark_volatile(&mut self, calls: impl Iterator<Item = CallId>, now: Time) {
        if !self.is_wanted() {
            return;
        }
        let calls = calls.chain(self.calls.keys().copied()).map(Key::Call);
        let keys = Vec::from_iter(calls.chain(self.volatile.iter().copied().map(Key::Ue)));
        keys.into_iter().for_each(|key| self.mark(key, now));
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due.into_iter().chain(self.reservations.deadline()).min().filter(|_| !self.follows)
    }

    pub fn check_in_charge(&self) -> Result<(), Refusal> {
        match self.follows {
            true => Err(Refusal::new(Code::Unavailable, STANDBY)),
            false => Ok(()),
        }
    }

    fn is_wanted(&self) -> bool {
        self.store.is_some() || self.unsent.is_some()
    }
}
