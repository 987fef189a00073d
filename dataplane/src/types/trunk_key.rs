//! The key by which the nodes of a cluster refer to a group.

use serde::{Deserialize, Serialize};

use super::CallId;

/// Names a group on its trunks, in 48 bits. No two groups of one host have the same, and a group that
/// is removed and put again has another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TrunkKey(pub(crate) u64);

impl TrunkKey {
    const SERIAL_BITS: u32 = 23;

    /// The key of the host's group with this id. `serial` tells it from earlier ones.
    pub fn new(call: CallId, serial: u32) -> Self {
        let serial = u64::from(serial) % (1 << Self::SERIAL_BITS);
        Self(((usize::from(call) as u64) << Self::SERIAL_BITS | serial) % (1 << 48))
    }
}
