//! Recognises a packet that was captured more than once, on two interfaces or at two hops.

use std::hash::BuildHasher;
use std::time::Duration;

use hashbrown::HashMap;

use super::Packet;

/// Two equal packets within this time are one packet captured twice. It is longer than a packet
/// takes between two capture points. It is shorter than a voice frame, the interval at which a
/// sender repeats a packet on purpose.
const WINDOW: Duration = Duration::from_millis(10);

/// Limits the memory used when a capture's timestamps do not advance.
const CAPACITY: usize = 1 << 18;

#[derive(Default)]
pub struct RepeatDetector {
    /// When each recent packet was first seen, by its digest.
    recent: HashMap<u64, Duration>,
    swept: Duration,
}

impl RepeatDetector {
    pub fn has_seen(&mut self, packet: &Packet) -> bool {
        let at = packet.at;
        if self.recent.len() == CAPACITY {
            self.recent.clear();
        } else if at.abs_diff(self.swept) > 4 * WINDOW {
            self.recent.retain(|_, first| at.abs_diff(*first) <= WINDOW);
            self.swept = at;
        }
        let digest = self.recent.hasher().hash_one((
            packet.source,
            packet.destination,
            packet.ip_id,
            &packet.payload,
        ));
        let seen = self.recent.get(&digest).is_some_and(|first| at.abs_diff(*first) <= WINDOW);
        if !seen {
            self.recent.insert(digest, at);
        }
        seen
    }
}
