//! Stops a packet that goes round between the node's own ports.
//!
//! A call may pass the node twice, but then it comes to each port once. A packet that comes to one
//! port again is in a loop.

use std::time::Duration;

use crate::Time;
use crate::monitor::DropReason;
use crate::types::SocketId;
use crate::wire::Endpoint;

/// One lap takes far less than this. A peer repeats a floor message or a keep-alive far later.
const MEMORY: Duration = Duration::from_millis(100);
/// A packet that another has pushed out of the table is caught on a later lap.
const PACKETS: usize = 4096;

/// The digests of the latest packets that the node has sent to itself.
#[derive(Debug)]
pub struct LoopGuard(Box<[(u64, Time)]>);

impl LoopGuard {
    pub fn new() -> Self {
        Self(vec![(0, Time::ZERO); PACKETS].into())
    }

    pub fn admit(
        &mut self,
        (socket, source): (SocketId, Endpoint),
        bytes: &[u8],
        now: Time,
    ) -> Result<(), DropReason> {
        // FNV-1a.
        let path = (u64::from(socket.row()) << 16 | u64::from(source.port)).to_be_bytes();
        let digest = path.iter().chain(bytes).fold(0xcbf2_9ce4_8422_2325, |digest: u64, &byte| {
            (digest ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        });
        let (before, at) = std::mem::replace(&mut self.0[digest as usize % PACKETS], (digest, now));
        if before == digest && now - at < MEMORY { Err(DropReason::Looped) } else { Ok(()) }
    }
}
