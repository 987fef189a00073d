//! What goes out ahead of all other media: floor messages, and a talker's voice on its way to a
//! controlling server. They keep their order, so a UE learns who talks before it hears them.

use std::collections::VecDeque;

use bytes::Bytes;

use super::Datagram;
use crate::tables::SocketId;
use crate::wire::{Endpoint, Head};

/// Several announcements to the largest groups.
const CAPACITY: usize = 64 * 1024;

#[derive(Debug)]
pub struct Signal {
    pub from: SocketId,
    pub to: Endpoint,
    /// Replaces the start of `bytes`.
    pub head: Option<Head>,
    pub bytes: Bytes,
}

#[derive(Debug)]
pub struct Signals(VecDeque<Signal>);

impl Signals {
    pub fn new() -> Self {
        Self(VecDeque::with_capacity(CAPACITY))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// False if there is no room.
    pub fn push(&mut self, signal: Signal) -> bool {
        let room = self.0.len() < CAPACITY;
        self.0.extend(room.then_some(signal));
        room
    }

    #[inline]
    pub fn first(&self, count: usize) -> std::collections::vec_deque::Iter<'_, Signal> {
        self.0.range(..count)
    }

    #[inline]
    pub fn remove(&mut self, count: usize) {
        if count == self.0.len() {
            // This also goes back to the start of the buffer, which is in the cache.
            self.0.clear();
        } else {
            self.0.drain(..count);
        }
    }
}

impl Signal {
    pub fn datagram(&self) -> Datagram<'_> {
        let body = &self.bytes[self.head.map_or(0, |_| Head::LEN)..];
        Datagram { from: self.from, to: self.to, head: self.head, body }
    }
}
