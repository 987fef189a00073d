//! What the nodes of a cluster know of each other. Free of I/O and clocks.
//!
//! Each UE, user and group has one node for its home. That node says so in a row, which is written with
//! the others of the same change, so the [`ClusterRegistry`] of all nodes' rows is as true as they are. A node
//! with members of another's group has a copy of the group, and a row that has the host open a trunk.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use talkburst_dataplane::tables::TrunkKey;

use crate::core::api::Name;
use crate::core::api::command::{Address, Command, Id, PutGroup};

/// The rows that nodes keep for each other.
pub trait ClusterRegistry {
    fn look_up(&mut self, names: &[Name]) -> Result<Found, String>;
    /// Has another node run a command soon.
    fn pass_on(&mut self, node: &Id, command: Command) -> Result<(), String>;
}

#[derive(Debug, Default)]
pub struct Found {
    /// The index of a name, a node that has a row for it, and that row.
    pub rows: Vec<(usize, Id, String)>,
    /// The nodes whose rows are known to be all there. Of any other, a missing row means nothing.
    pub whole: BTreeSet<Id>,
    /// Whether rows have been lost, which their nodes are about to write again.
    pub is_refilling: bool,
}

/// A host's row for a group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupOwnerRow {
    pub settings: PutGroup,
    /// Whether it is a private call or a broadcast, which nobody can join.
    pub is_closed: bool,
    pub key: TrunkKey,
    pub address: Address,
}

/// A guest's row for a group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupSubscription {
    #[serde(rename = "host")]
    pub owner_node: Id,
    pub key: TrunkKey,
    pub address: Address,
    /// Counted only as far as the group's conditions care, so that most affiliations are no news.
    pub members: u32,
    /// Those of its `required_members` that the guest has.
    pub required: BTreeSet<Id>,
    pub has_own_legs: bool,
}
