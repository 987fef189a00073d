//! Recognises a packet that was captured more than once, on two interfaces or at two hops.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use hashbrown::HashMap;

use super::Udp;

/// Longer than a packet takes between two points of capture, and shorter than a voice frame, at
/// which pace a sender repeats a packet on purpose.
const WINDOW: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Repeats {
    /// When each recent packet was first seen, by its digest.
    recent: HashMap<u64, Duration>,
    swept: Duration,
}

impl Repeats {
    pub fn has_seen(&mut self, at: Duration, udp: &Udp<'_>) -> bool {
        if at.abs_diff(self.swept) > 4 * WINDOW {
            self.recent.retain(|_, first| at.abs_diff(*first) <= WINDOW);
            self.swept = at;
        }
        let identity = (udp.source, udp.destination, udp.ip_id, udp.payload);
        let digest = BuildHasherDefault::<DefaultHasher>::new().hash_one(identity);
        let seen = self.recent.get(&digest).is_some_and(|first| at.abs_diff(*first) <= WINDOW);
        if !seen {
            self.recent.insert(digest, at);
        }
        seen
    }
}
