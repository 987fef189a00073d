//! Queues for direct datagrams, which have one destination and are not copies of a fan-out.
//!
//! Floor messages, and a talker's voice on its way to a controlling server, are sent before all
//! other media. They keep their order, so a UE learns who talks before it hears them. Datagrams
//! that belong to no call, such as a plain relay's, are sent after all other media.

use std::collections::VecDeque;

use bytes::{BufMut, Bytes};

use super::{Datagram, SLICE};
use crate::engine::buffers::TxBufferPool;
use crate::types::SocketId;
use crate::wire::floor::FieldEdits;
use crate::wire::srtcp::SrtcpKey;
use crate::wire::{Endpoint, Head, TrafficClass};

/// This holds several floor announcements to the largest groups.
const CAPACITY: usize = 64 * 1024;
/// The most datagrams that wait to go last. Each keeps a receive buffer from its pool.
pub const MAX_TRAILING: usize = 4096;

/// A datagram for one destination.
#[derive(Debug)]
pub struct DirectDatagram {
    pub from: SocketId,
    pub to: Endpoint,
    /// A header that replaces the start of `bytes`. If `is_framed` is set, it goes before them.
    pub head: Option<Head>,
    pub is_framed: bool,
    pub bytes: Bytes,
    /// The key that protects it as it leaves. Until then, all copies of a message share one buffer.
    pub key: Option<SrtcpKey>,
    /// The changes that are made to a floor message as it leaves.
    pub edits: FieldEdits,
    pub class: TrafficClass,
}

/// The datagrams that go before the copies of a fan-out, and those that go after them.
#[derive(Debug)]
pub struct DirectQueues {
    leading: VecDeque<DirectDatagram>,
    trailing: VecDeque<DirectDatagram>,
    buffers: TxBufferPool,
}

impl DirectQueues {
    pub fn new() -> Self {
        let mut buffers = TxBufferPool::new(SLICE);
        buffers.allocate();
        Self {
            leading: VecDeque::with_capacity(CAPACITY),
            trailing: VecDeque::with_capacity(MAX_TRAILING),
            buffers,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.leading.is_empty() && self.trailing.is_empty()
    }

    pub fn leading(&self) -> usize {
        self.leading.len()
    }

    /// False if there is no room.
    pub fn push_leading(&mut self, datagram: DirectDatagram) -> bool {
        let room = self.leading.len() < CAPACITY;
        self.leading.extend(room.then_some(datagram));
        room
    }

    /// False if there is no room.
    pub fn push_trailing(&mut self, datagram: DirectDatagram) -> bool {
        let room = self.trailing.len() < MAX_TRAILING;
        self.trailing.extend(room.then_some(datagram));
        room
    }

    /// Finishes up to one slice of the leading datagrams. Returns how many are ready, and how many
    /// were dropped because their key has no index left.
    #[inline]
    pub fn prepare(&mut self) -> (usize, usize) {
        let (mut ready, mut dropped) = (0, 0);
        while let Some(datagram) = self.leading.get_mut(ready).filter(|_| ready < SLICE) {
            if datagram.finish(&mut self.buffers) {
                ready += 1;
            } else {
                self.leading.remove(ready);
                dropped += 1;
            }
        }
        (ready, dropped)
    }

    /// Moves trailing datagrams into a slice that has `room` left. Returns how many it moved.
    #[inline]
    pub fn fill(&mut self, room: usize) -> usize {
        let count = room.min(self.trailing.len());
        if count > 0 {
            self.leading.extend(self.trailing.drain(..count));
        }
        count
    }

    #[inline]
    pub fn first(&self, count: usize) -> std::collections::vec_deque::Iter<'_, DirectDatagram> {
        self.leading.range(..count)
    }

    #[inline]
    pub fn remove(&mut self, count: usize) {
        if count == self.leading.len() {
            // Clearing also returns to the start of the buffer, which is still in the cache.
            self.leading.clear();
        } else {
            self.leading.drain(..count);
        }
    }
}

impl DirectDatagram {
    pub fn new(from: SocketId, to: Endpoint, class: TrafficClass, bytes: Bytes) -> Self {
        Self {
            from,
            to,
            head: None,
            is_framed: false,
            bytes,
            key: None,
            edits: FieldEdits::default(),
            class,
        }
    }

    pub fn framed(
        from: SocketId,
        to: Endpoint,
        class: TrafficClass,
        head: Head,
        bytes: Bytes,
    ) -> Self {
        Self { head: Some(head), is_framed: true, ..Self::new(from, to, class, bytes) }
    }

    pub fn datagram(&self) -> Datagram<'_> {
        let body = &self.bytes[self.head.filter(|_| !self.is_framed).map_or(0, |_| Head::LEN)..];
        Datagram { from: self.from, to: self.to, head: self.head, body }
    }

    /// Applies its edits, and SRTCP if it has a key. Returns false if that fails.
    fn finish(&mut self, buffers: &mut TxBufferPool) -> bool {
        if self.key.is_none() && self.edits == FieldEdits::default() {
            return true;
        }
        let (key, edits) = (self.key.take(), std::mem::take(&mut self.edits));
        let Datagram { head, body, .. } = self.datagram();
        let finished = buffers.write(|buffer| {
            head.into_iter().for_each(|head| buffer.put_slice(&head.to_bytes()));
            buffer.put_slice(body);
            edits.apply(buffer);
            key.map_or(Some(()), |key| key.seal(buffer)).map(|()| buffer.split().freeze())
        });
        finished.flatten().map(|bytes| (self.head, self.bytes) = (None, bytes)).is_some()
    }
}
