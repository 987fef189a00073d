//! The links between the node that has a group and the other nodes with members of it.

use crate::types::{NodeId, TrunkKey};
use crate::wire::Endpoint;

/// A group's trunks on one node: to each of its guests, or to its host.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trunks {
    /// The group's.
    pub key: TrunkKey,
    /// The other nodes, each with its RTP address for the group.
    pub peers: Vec<(NodeId, Endpoint)>,
}

impl Trunks {
    /// With no peer, there are none.
    pub fn new(key: TrunkKey, peers: Vec<(NodeId, Endpoint)>) -> Self {
        Self { key, peers }
    }
}
