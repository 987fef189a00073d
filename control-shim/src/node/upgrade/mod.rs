//! A new process takes the place of a running one, with its sockets and all that is under way.
//!
//! 1. The successor connects, and gets a [`Hello`] and the listening sockets.
//! 2. It pulls rows and fills its tables, while the predecessor goes on as ever.
//! 3. The predecessor stops taking commands and lets go of the store, which the successor opens.
//! 4. The predecessor freezes its workers, and sends their live state and the media sockets.
//! 5. The successor says that it runs, and the predecessor ends.
//!
//! Between 4 and 5 packets wait in their sockets. If 5 never comes, the predecessor goes on.

mod link;
pub mod predecessor;
pub mod successor;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

pub use link::listen;

use crate::state::Row;

/// Of these messages, and of the live state in them.
const PROTOCOL: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Hello {
    protocol: u32,
    format: u32,
    workers: usize,
    homes: Vec<(usize, usize)>,
    state: Option<PathBuf>,
    /// Which listening sockets follow.
    listeners: Vec<Listener>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Listener {
    Control,
    Ng,
    Upgrade,
}

/// What the successor says.
#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Step {
    /// Some rows, while it has not yet had them all.
    Page,
    /// All that have changed.
    CatchUp,
    LetGo,
    Freeze,
    Running,
}

#[derive(Serialize, Deserialize)]
struct Rows {
    rows: Vec<Row>,
    /// Whether the rows so far are the whole state of one moment.
    complete: bool,
    draining: bool,
}
