//! A new process replaces a running one, and takes over its sockets and its calls.
//!
//! 1. The successor connects, and gets a [`Hello`] and the listening sockets.
//! 2. It pulls rows and fills its tables, while the predecessor runs normally.
//! 3. The predecessor stops taking commands and closes the store, which the successor opens.
//! 4. The predecessor freezes its workers, and sends their snapshots and the media sockets.
//! 5. The successor reports that it is running. The predecessor sends the links of its XDP programs,
//!    and ends.
//!
//! Between 4 and 5, packets wait in their sockets. If 5 never comes, the predecessor goes on.
//!
//! A standby has no traffic and Redis has its rows, so only steps 1 and 5 apply to it.

mod link;
pub mod predecessor;
pub mod successor;

use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use link::listen;

use crate::cluster::{ClusterMember, LeaseState, Writer};
use crate::config::Config;
use crate::core::persist::{Row, Store};
use crate::store::Disk;

/// The version of these messages, and of the engine snapshots in them.
const PROTOCOL: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Hello {
    protocol: u32,
    format: u32,
    workers: usize,
    #[serde(rename = "homes")]
    assignments: Vec<(usize, usize)>,
    #[serde(rename = "keeping")]
    store_location: StoreLocation,
    /// Which listening sockets follow.
    listeners: Vec<Listener>,
    #[serde(default)]
    is_standby: bool,
}

/// Where a node keeps its state, which an upgrade cannot change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum StoreLocation {
    Memory,
    Folder(PathBuf),
    Cluster(String),
}

impl StoreLocation {
    fn of(config: &Config) -> Self {
        match (&config.state, &config.node) {
            (Some(folder), _) => {
                Self::Folder(std::path::absolute(folder).unwrap_or(folder.clone()))
            }
            (None, name) => name.clone().map_or(Self::Memory, Self::Cluster),
        }
    }

    /// Opens the store, whose rows the process has already.
    fn reopen(
        &self,
        member: Option<&Arc<ClusterMember>>,
    ) -> Result<Option<Box<dyn Store>>, String> {
        Ok(match (self, member) {
            (Self::Folder(folder), _) => Some(Box::new(Disk::reopen(folder)?)),
            (_, Some(member)) => Some(Box::new(Writer::new(member.clone()))),
            (_, None) => None,
        })
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Listener {
    Control,
    Ng,
    Upgrade,
}

/// The successor's requests to the predecessor.
#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Step {
    /// Asks for the next page of rows.
    Page,
    /// Asks for all rows that have changed since they were sent.
    CatchUp,
    LetGo,
    Freeze,
    Running,
}

#[derive(Serialize, Deserialize)]
struct Rows {
    rows: Vec<Row>,
    /// Whether the rows sent so far form a complete and consistent state.
    complete: bool,
    draining: bool,
    #[serde(rename = "tenure")]
    lease_state: Option<LeaseState>,
}
