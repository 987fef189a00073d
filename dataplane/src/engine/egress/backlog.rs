//! Copies waiting to be sent, by rank.

use std::collections::VecDeque;

use strum::EnumCount;

use super::{ParcelId, SLICE};
use crate::engine::rules::Rank;
use crate::engine::state::{Hearer, PlaceId};

/// The most copies queued, of all ranks together: about what a core sends in 100 ms.
const CAPACITY: usize = 128 * 1024;

/// One copy of a packet.
#[derive(Clone, Copy, Debug)]
pub struct Queued {
    pub place: PlaceId,
    pub parcel: ParcelId,
    pub payload_type: Option<u8>,
}

impl Queued {
    #[inline]
    pub fn new(hearer: &Hearer, parcel: ParcelId) -> Self {
        Self { place: hearer.place, parcel, payload_type: hearer.payload_type }
    }
}

#[derive(Debug)]
pub struct Backlog {
    /// The next slice, filled in order of arrival while nothing else waits. Overtaking inside one
    /// slice would gain microseconds, and cost a UE the last packet before its switch.
    front: VecDeque<Queued>,
    by_rank: [VecDeque<Queued>; Rank::COUNT],
    /// The copies in `by_rank`.
    ranked: usize,
}

impl Backlog {
    pub fn new() -> Self {
        let by_rank = std::array::from_fn(|_| VecDeque::with_capacity(CAPACITY));
        Self { front: VecDeque::with_capacity(SLICE), by_rank, ranked: 0 }
    }

    pub fn len(&self) -> usize {
        self.front.len() + self.ranked
    }

    pub fn has_room_for(&self, copies: usize) -> bool {
        self.ranked + copies <= CAPACITY
    }

    /// Queues copies for which there is room, and returns their number.
    #[inline]
    pub fn extend(&mut self, mut copies: impl Iterator<Item = (Rank, Queued)>) -> usize {
        let before = self.len();
        if self.ranked == 0 {
            let room = SLICE - self.front.len();
            self.front.extend(copies.by_ref().take(room).map(|(_, copy)| copy));
        }
        for (rank, copy) in copies {
            self.by_rank[rank as usize].push_back(copy);
            self.ranked += 1;
        }
        self.len() - before
    }

    /// Takes up to `limit` copies from the first queue in line, and says if they must go however
    /// late they are.
    #[inline]
    pub fn take(&mut self, limit: usize) -> Option<(bool, impl Iterator<Item = Queued>)> {
        if !self.front.is_empty() {
            return Some((true, self.front.drain(..limit.min(self.front.len()))));
        }
        let rank = self.by_rank.iter().rposition(|queue| !queue.is_empty())?;
        let queue = &mut self.by_rank[rank];
        let count = limit.min(queue.len());
        self.ranked -= count;
        Some((rank >= Rank::ImminentPeril as usize, queue.drain(..count)))
    }

    /// Takes the oldest copy of the lowest rank, if that is no higher than `rank`.
    pub fn shed(&mut self, rank: Rank) -> Option<Queued> {
        let copy = self.by_rank[..=rank as usize].iter_mut().find_map(VecDeque::pop_front)?;
        self.ranked -= 1;
        Some(copy)
    }
}
