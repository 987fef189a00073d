//! Copies waiting to be sent, by rank.

use std::collections::VecDeque;

use strum::EnumCount;

use super::{MAX_QUEUED_PACKETS, PacketId, Receiver, SLICE};
use crate::types::Rank;

/// The most copies that wait in `by_rank`, of all ranks together.
const CAPACITY: usize = 128 * 1024;

/// Copies of one packet that are next to each other in a queue.
#[derive(Clone, Copy, Debug)]
pub struct CopyBatch {
    pub queued: PacketId,
    pub copies: usize,
}

#[derive(Debug)]
pub struct Backlog {
    /// The next slice. It is filled in order of arrival while nothing else waits. Sorting one slice
    /// by rank would gain only microseconds, and could cost a UE the last packet before a switch.
    front: Queue,
    by_rank: [Queue; Rank::COUNT],
    /// The copies in `by_rank`.
    ranked: usize,
}

#[derive(Debug)]
struct Queue {
    batches: VecDeque<CopyBatch>,
    receivers: VecDeque<Receiver>,
}

impl Backlog {
    pub fn new() -> Self {
        let by_rank = std::array::from_fn(|_| Queue::new(MAX_QUEUED_PACKETS, CAPACITY));
        Self { front: Queue::new(SLICE, SLICE), by_rank, ranked: 0 }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ranked == 0 && self.front.receivers.is_empty()
    }

    #[inline]
    pub fn room(&self) -> usize {
        CAPACITY - self.ranked
    }

    /// The oldest packet of each queue.
    pub fn firsts(&self) -> impl Iterator<Item = PacketId> {
        self.by_rank.iter().chain([&self.front]).filter_map(|own| Some(own.batches.front()?.queued))
    }

    /// Queues copies of one rank, for which there is room.
    #[inline]
    pub fn push(&mut self, queued: PacketId, receivers: &[Receiver]) {
        let in_front = if self.ranked == 0 { SLICE - self.front.receivers.len() } else { 0 };
        let (first, rest) = receivers.split_at(in_front.min(receivers.len()));
        if !first.is_empty() {
            self.front.push(queued, first);
        }
        if let [Receiver { rank, .. }, ..] = *rest {
            self.by_rank[rank as usize].push(queued, rest);
            self.ranked += rest.len();
        }
    }

    /// Moves up to `limit` copies of the next packet to `into`. The flag says whether they must be
    /// sent however late they are.
    #[inline]
    pub fn take(&mut self, limit: usize, into: &mut Vec<Receiver>) -> Option<(CopyBatch, bool)> {
        if let Some(batch) = self.front.pop(limit, |receivers| into.extend_from_slice(receivers)) {
            return Some((batch, true));
        }
        if self.ranked == 0 {
            return None;
        }
        let rank = self.by_rank.iter().rposition(|queue| !queue.batches.is_empty())?;
        let batch = self.by_rank[rank].pop(limit, |receivers| into.extend_from_slice(receivers))?;
        self.ranked -= batch.copies;
        Some((batch, rank >= Rank::ImminentPeril as usize))
    }

    /// Takes up to `limit` of the oldest copies of the lowest rank, if that is at most `rank`.
    pub fn shed(&mut self, rank: Rank, limit: usize) -> Option<CopyBatch> {
        let batch =
            self.by_rank[..=rank as usize].iter_mut().find_map(|queue| queue.pop(limit, |_| ()))?;
        self.ranked -= batch.copies;
        Some(batch)
    }
}

impl Queue {
    fn new(batches: usize, copies: usize) -> Self {
        Self {
            batches: VecDeque::with_capacity(batches),
            receivers: VecDeque::with_capacity(copies),
        }
    }

    #[inline]
    fn push(&mut self, queued: PacketId, receivers: &[Receiver]) {
        self.receivers.extend(receivers);
        match self.batches.back_mut() {
            Some(batch) if batch.queued == queued => batch.copies += receivers.len(),
            _ => self.batches.push_back(CopyBatch { queued, copies: receivers.len() }),
        }
    }

    /// Takes up to `limit` copies from the first batch, and passes their receivers to `taken`.
    #[inline]
    fn pop(&mut self, limit: usize, mut taken: impl FnMut(&[Receiver])) -> Option<CopyBatch> {
        let first = self.batches.front_mut()?;
        let batch = CopyBatch { copies: first.copies.min(limit), ..*first };
        first.copies -= batch.copies;
        self.batches.pop_front_if(|first| first.copies == 0);

        let (head, wrapped) = self.receivers.as_slices();
        match head.get(..batch.copies) {
            Some(receivers) => taken(receivers),
            None => [head, &wrapped[..batch.copies - head.len()]].into_iter().for_each(taken),
        }
        if self.batches.is_empty() {
            // Clearing also returns to the start of the buffer, which is still in the cache.
            self.receivers.clear();
        } else {
            self.receivers.drain(..batch.copies);
        }
        Some(batch)
    }
}
