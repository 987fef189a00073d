//! The links between the node that has a group and the other nodes with members of it.

use serde::{Deserialize, Serialize};

use super::{CallId, NodeId};
use crate::wire::Endpoint;

/// Names a group on its trunks, in 48 bits. No two groups of one host have the same, and a group that
/// is removed and put again has another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TrunkKey(pub(crate) u64);

/// A group's trunks on one node: to each of its guests, or to its host.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trunks {
    /// The group's.
    pub key: TrunkKey,
    /// The other nodes, each with its RTP address for the group.
    pub peers: Vec<(NodeId, Endpoint)>,
}

impl TrunkKey {
    const SERIAL_BITS: u32 = 23;

    /// The key of the host's group with this id. `serial` tells it from earlier ones.
    pub fn new(call: CallId, serial: u32) -> Self {
        let serial = u64::from(serial) % (1 << Self::SERIAL_BITS);
        Self(((usize::from(call) as u64) << Self::SERIAL_BITS | serial) % (1 << 48))
    }
}

impl Trunks {
    /// With no peer, there are none.
    pub fn new(key: TrunkKey, peers: Vec<(NodeId, Endpoint)>) -> Self {
        Self { key, peers }
    }
}
