//! The node's state as rows, which outlive its process. Free of I/O and clocks.
//!
//! A transaction's rows are written before the workers hear of it, so a command that cannot be kept
//! has no effect. What traffic and timers change is written a moment after. The same rows fill a
//! [`Store`] on disk, a successor in an upgrade, and a standby.

mod export;
mod feed;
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
pub use rows::{FORMAT, Row};
pub use save::{Sources, registry_row};
pub use tables::{Key, Table};

use crate::core::api::{Code, Refusal};
use crate::core::directory::UeKey;
use reservations::IndexReservations;
use rows::CallRow;

/// How many rows are read or written at a time, where all of them are.
pub const CHUNK: usize = 2000;
/// How long what traffic has changed waits for more of its kind.
const LAG: Duration = Duration::from_millis(100);
/// How long after a failure it is tried again.
const RETRY: Duration = Duration::from_secs(1);

/// Why a standby refuses a request.
pub const STANDBY: &str = "this node is a standby";

/// Where rows are kept.
pub trait Store {
    /// Keeps all of the rows or none. After an error it may yet turn out to have kept all.
    fn write(&mut self, rows: &[Row]) -> Result<(), String>;
}

/// Knows which rows have changed, and for whom.
#[derive(Default)]
pub struct StateWriter {
    pub store: Option<Box<dyn Store>>,
    /// Set while the rows come from elsewhere, and nothing here may change them.
    pub follows: bool,
    /// Why the last write failed.
    pub fault: Option<String>,
    pub writes: u64,
    pub failures: u64,
    unsaved: BTreeSet<Key>,
    /// What a successor is yet to be sent.
    unsent: Option<BTreeSet<Key>>,
    due: Option<Time>,
    /// The calls that have a row. A follower starts none of them until it takes charge.
    pub calls: BTreeMap<CallId, CallRow>,
    /// The UEs whose rows traffic can change: those with a lock, a NAT or a floor.
    volatile: HashSet<UeKey>,
    reservations: IndexReservations,
}

impl StateWriter {
    /// Notes that a row is no longer what it was.
    pub fn mark(&mut self, key: Key, now: Time) {
        if let Some(unsent) = &mut self.unsent {
            unsent.insert(key.clone());
        }
        if self.store.is_some() && !self.follows {
            self.unsaved.insert(key);
            self.due.get_or_insert(now + LAG);
        }
    }

    /// Notes that events were lost, which may have told of changes to any of these.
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
