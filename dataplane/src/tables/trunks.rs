//! The links between the node that owns a group and the guests, which are the other nodes that have
//! members of it.

use crate::types::{NodeId, TrunkKey};
use crate::wire::Endpoint;

/// A group's trunks on one node. The owner node has one to each guest, and a guest has one to the
/// owner node.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trunks {
    /// The group's key.
    pub key: TrunkKey,
    /// The other nodes, each with its RTP address for the group.
    pub peers: Vec<(NodeId, Endpoint)>,
}

impl Trunks {
    /// An empty list of peers means that the group has no trunks.
    pub fn new(key: TrunkKey, peers: Vec<(NodeId, Endpoint)>) -> Self {
        Self { key, peers }
    }
}
