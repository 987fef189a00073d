//! Holds a new talker's first packets until it is clear whether that talker takes over.

use crate::engine::egress::Packet;
use crate::engine::ids::LegId;

/// The first packets of talkers who may be about to take over their legs.
#[derive(Debug)]
pub struct SecondTalkerBuffer(Vec<(LegId, Packet)>);

impl SecondTalkerBuffer {
    /// When the buffer is full, a new talker takes over at once.
    const CAPACITY: usize = 256;

    pub fn new() -> Self {
        Self(Vec::with_capacity(Self::CAPACITY))
    }

    pub fn first_leg(&self) -> Option<LegId> {
        self.0.first().map(|&(leg, _)| leg)
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.0.len() < Self::CAPACITY
    }

    #[inline]
    pub fn push(&mut self, leg: LegId, packet: Packet) {
        self.0.push((leg, packet));
    }

    pub fn take(&mut self, leg: LegId) -> impl Iterator<Item = Packet> {
        self.0.extract_if(.., move |(on, _)| *on == leg).map(|(_, packet)| packet)
    }
}
