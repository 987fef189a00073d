//! The state of a call's mapping to a multicast bearer.

use crate::Time;
use crate::tables::Subchannel;

/// C17: how many times an Unmap is sent.
const UNMAP_SENDS: u8 = 3;

/// A shared leg's use of a subchannel.
#[derive(Debug, Default)]
pub struct Mapping {
    pub subchannel: Option<Subchannel>,
    /// When the next Map is due. `None` unless the call is mapped.
    pub next_map: Option<Time>,
    /// The subchannel that the call has left, when the next Unmap is due, and how many are left.
    pub unmapping: Option<(Subchannel, Time, u8)>,
}

impl Mapping {
    pub fn deadline(&self) -> Option<Time> {
        self.next_map.into_iter().chain(self.unmapping.map(|(_, next, _)| next)).min()
    }

    pub fn unmap(&mut self, now: Time) {
        if let Some((_, subchannel)) = self.next_map.take().zip(self.subchannel) {
            self.unmapping = Some((subchannel, now, UNMAP_SENDS));
        }
    }
}
