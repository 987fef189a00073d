//! The cluster registry: which node owns each UE, user and group. Free of I/O and clocks.
//!
//! Each UE, user and group has one owner node, which records that in a row. The row is written
//! together with the other rows of the same change, so the [`ClusterRegistry`] always agrees with
//! the stored state. A node with members of another node's group is a member node. It keeps a copy
//! of the group, and writes a subscription row that makes the owner node open a trunk.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use talkburst_dataplane::tables::TrunkKey;

use crate::core::api::Name;
use crate::core::api::command::{Address, Command, Id, PutGroup};

/// Access to the rows that nodes publish for each other.
pub trait ClusterRegistry {
    fn look_up(&mut self, names: &[Name]) -> Result<RegistryAnswer, String>;
    /// Queues a command for another node, without waiting for it to run.
    fn pass_on(&mut self, node: &Id, command: Command) -> Result<(), String>;
}

#[derive(Debug, Default)]
pub struct RegistryAnswer {
    /// Each row that was found, after the index of its name and the node that has it.
    pub rows: Vec<(usize, Id, String)>,
    /// The nodes whose rows are known to be complete. For any other node, a missing row proves
    /// nothing.
    pub whole: BTreeSet<Id>,
    /// Whether rows have been lost, which their nodes are about to write again.
    pub is_refilling: bool,
}

/// The row that a group's owner node publishes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupOwnerRow {
    pub settings: PutGroup,
    /// Whether it is a private call or a broadcast, which nobody can join.
    pub is_closed: bool,
    pub key: TrunkKey,
    pub address: Address,
}

/// The row that a member node publishes for another node's group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupSubscription {
    #[serde(rename = "host")]
    pub owner_node: Id,
    pub key: TrunkKey,
    pub address: Address,
    /// The number of members on the member node. It is capped at what the group's conditions need,
    /// so that most affiliations do not change the row.
    pub members: u32,
    /// The group's `required_members` that are on the member node.
    pub required: BTreeSet<Id>,
    pub has_own_legs: bool,
}
