//! Copies waiting to be sent, by rank.

use std::collections::VecDeque;

use strum::EnumCount;

use super::{Hearer, MAX_PARCELS, ParcelId, SLICE};
use crate::types::Rank;

/// The most copies queued, of all ranks together.
const CAPACITY: usize = 128 * 1024;

/// Copies of one packet that stand together in a queue.
#[derive(Clone, Copy, Debug)]
pub struct Lot {
    pub parcel: ParcelId,
    pub copies: usize,
}

#[derive(Debug)]
pub struct Backlog {
    /// The next slice, filled in order of arrival while nothing else waits. Overtaking inside one
    /// slice would gain microseconds, and cost a UE the last packet before its switch.
    front: Queue,
    by_rank: [Queue; Rank::COUNT],
    /// The copies in `by_rank`.
    ranked: usize,
}

#[derive(Debug)]
struct Queue {
    lots: VecDeque<Lot>,
    hearers: VecDeque<Hearer>,
}

impl Backlog {
    pub fn new() -> Self {
        let by_rank = std::array::from_fn(|_| Queue::new(MAX_PARCELS, CAPACITY));
        Self { front: Queue::new(SLICE, SLICE), by_rank, ranked: 0 }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ranked == 0 && self.front.hearers.is_empty()
    }

    #[inline]
    pub fn room(&self) -> usize {
        CAPACITY - self.ranked
    }

    /// Queues copies of one rank, for which there is room.
    #[inline]
    pub fn push(&mut self, parcel: ParcelId, hearers: &[Hearer]) {
        let in_front = if self.ranked == 0 { SLICE - self.front.hearers.len() } else { 0 };
        let (first, rest) = hearers.split_at(in_front.min(hearers.len()));
        if !first.is_empty() {
            self.front.push(parcel, first);
        }
        if let [Hearer { rank, .. }, ..] = *rest {
            self.by_rank[rank as usize].push(parcel, rest);
            self.ranked += rest.len();
        }
    }

    /// Moves up to `limit` copies of the packet that is first in line to `into`, and says whether
    /// they must go however late they are.
    #[inline]
    pub fn take(&mut self, limit: usize, into: &mut Vec<Hearer>) -> Option<(Lot, bool)> {
        if let Some(lot) = self.front.pop(limit, |hearers| into.extend_from_slice(hearers)) {
            return Some((lot, true));
        }
        if self.ranked == 0 {
            return None;
        }
        let rank = self.by_rank.iter().rposition(|queue| !queue.lots.is_empty())?;
        let lot = self.by_rank[rank].pop(limit, |hearers| into.extend_from_slice(hearers))?;
        self.ranked -= lot.copies;
        Some((lot, rank >= Rank::ImminentPeril as usize))
    }

    /// Takes up to `limit` of the oldest copies of the lowest rank, if that is at most `rank`.
    pub fn shed(&mut self, rank: Rank, limit: usize) -> Option<Lot> {
        let lot =
            self.by_rank[..=rank as usize].iter_mut().find_map(|queue| queue.pop(limit, |_| ()))?;
        self.ranked -= lot.copies;
        Some(lot)
    }
}

impl Queue {
    fn new(lots: usize, copies: usize) -> Self {
        Self { lots: VecDeque::with_capacity(lots), hearers: VecDeque::with_capacity(copies) }
    }

    #[inline]
    fn push(&mut self, parcel: ParcelId, hearers: &[Hearer]) {
        self.hearers.extend(hearers);
        match self.lots.back_mut() {
            Some(lot) if lot.parcel == parcel => lot.copies += hearers.len(),
            _ => self.lots.push_back(Lot { parcel, copies: hearers.len() }),
        }
    }

    /// Takes up to `limit` copies of the first lot, and shows `taken` whom they are for.
    #[inline]
    fn pop(&mut self, limit: usize, mut taken: impl FnMut(&[Hearer])) -> Option<Lot> {
        let first = self.lots.front_mut()?;
        let lot = Lot { copies: first.copies.min(limit), ..*first };
        first.copies -= lot.copies;
        self.lots.pop_front_if(|first| first.copies == 0);

        let (head, wrapped) = self.hearers.as_slices();
        match head.get(..lot.copies) {
            Some(hearers) => taken(hearers),
            None => [head, &wrapped[..lot.copies - head.len()]].into_iter().for_each(taken),
        }
        if self.lots.is_empty() {
            // This also goes back to the start of the buffer, which is in the cache.
            self.hearers.clear();
        } else {
            self.hearers.drain(..lot.copies);
        }
        Some(lot)
    }
}
