//! The key by which the nodes of a cluster refer to a group.

use serde::{Deserialize, Serialize};

use super::CallId;

/// Identifies a group on its trunks, in 48 bits. The groups of one owner node all have different
/// keys, and a group that is removed and created again gets a new key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TrunkKey(pub(crate) u64);

impl TrunkKey {
    const SERIAL_BITS: u32 = 23;

    /// The key of the group with this id on its owner node. `serial` distinguishes the group from
    /// earlier ones that had the same id.
    pub fn new(call: CallId, serial: u32) -> Self {
        let serial = u64::from(serial) % (1 << Self::SERIAL_BITS);
        Self(((usize::from(call) as u64) << Self::SERIAL_BITS | serial) % (1 << 48))
    }
}
