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
    /// What the host has last told, or a guest has last heard.
    pub status: Option<Status>,
    pub command_seq: Option<CommandSeq>,
    /// Floor messages that wait until the host is known to have the trunk. A request that was made in
    /// SIP is not repeated.
    pub early: Vec<(Time, Party, Bytes)>,
    pub next_heartbeat: Option<Time>,
    /// When a guest's UE may next be told off for talking without the floor.
    pub next_revoke: Time,
}

/// What a worker has for all its trunks.
#[derive(Debug)]
pub struct TrunkTable {
    /// By the peer, the key, and whether this node is the guest.
    pub routes: HashMap<(Endpoint, TrunkKey, bool), (LegId, NodeId)>,
    /// A floor keeps a name for long, and must not keep the receive buffer that it came in.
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
