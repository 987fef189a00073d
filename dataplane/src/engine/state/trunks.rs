//! The state of a worker's trunks to other nodes.

use bytes::Bytes;
use hashbrown::HashMap;

use super::floor::Party;
use crate::Time;
use crate::engine::buffers::TxBufferPool;
use crate::engine::ids::LegId;
use crate::tables::Trunks;
use crate::types::{NodeId, TrunkKey};
use crate::wire::Endpoint;
use crate::wire::trunk::{CommandSeq, Status};

/// How many UEs of other nodes can hold or wait for a worker's floors under their MCPTT IDs.
const NAMES: usize = 8192;
/// The longest such ID, in bytes.
pub const NAME_SIZE: usize = 512;

/// A shared leg's trunks.
#[derive(Debug)]
pub struct Trunking {
    pub trunks: Trunks,
    pub is_guest: bool,
    /// The status that the owner node last sent, or that a guest last received.
    pub status: Option<Status>,
    pub command_seq: Option<CommandSeq>,
    /// Floor messages that wait until the owner node is known to have the trunk. They must not be
    /// lost, because a UE does not repeat a request that it made in SIP.
    pub early: Vec<(Time, Party, Bytes)>,
    pub next_heartbeat: Option<Time>,
    /// The earliest time for the next Revoke to a guest's UE for talking without the floor.
    pub next_revoke: Time,
}

/// The state that all of a worker's trunks share.
#[derive(Debug)]
pub struct TrunkTable {
    /// The key is the peer's address, the group's key, and whether this node is the guest.
    pub routes: HashMap<(Endpoint, TrunkKey, bool), (LegId, NodeId)>,
    /// Buffers for MCPTT IDs. A floor keeps an ID for a long time, and must not hold on to the
    /// receive buffer that it came in.
    pub names: TxBufferPool,
}

impl Trunking {
    pub fn deadline(&self) -> Option<Time> {
        self.next_heartbeat
    }

    pub fn routes(&self) -> impl Iterator<Item = ((Endpoint, TrunkKey, bool), NodeId)> {
        let Trunks { key, peers } = &self.trunks;
        peers.iter().map(|&(node, address)| ((address, *key, self.is_guest), node))
    }

    pub fn has(&self, node: NodeId) -> bool {
        self.trunks.peers.iter().any(|&(own, _)| own == node)
    }
}

impl TrunkTable {
    pub fn new() -> Self {
        Self { routes: HashMap::new(), names: TxBufferPool::of_size(NAMES, NAME_SIZE) }
    }
}
