//! Buffers for the datagrams that the engine writes itself.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use crate::wire::{MAX_PACKET, srtcp};

const BUFFER_SIZE: usize = MAX_PACKET + srtcp::MAX_OVERHEAD;

/// A fixed set of buffers. A buffer is reused once every datagram that points into it is dropped.
#[derive(Debug)]
pub struct TxBufferPool {
    count: usize,
    buffer_size: usize,
    buffers: VecDeque<BytesMut>,
}

impl TxBufferPool {
    /// A pool of `count` buffers, each with room for a datagram.
    pub fn new(count: usize) -> Self {
        Self::of_size(count, BUFFER_SIZE)
    }

    pub fn of_size(count: usize, buffer_size: usize) -> Self {
        Self { count, buffer_size, buffers: VecDeque::new() }
    }

    /// Allocates the buffers, if that has not been done. A node without floors never needs them.
    pub fn allocate(&mut self) {
        self.buffers.resize_with(self.count, || {
            let mut buffer = BytesMut::with_capacity(self.buffer_size);
            // The first split allocates the reference count. Do it now, and not on the packet path.
            drop(buffer.split_to(0));
            buffer
        });
    }

    /// Copies `bytes`, which must fit in one buffer. Returns `None` if all buffers are in use.
    pub fn copy(&mut self, bytes: &[u8]) -> Option<Bytes> {
        self.write(|buffer| {
            buffer.extend_from_slice(bytes);
            buffer.split().freeze()
        })
    }

    /// Calls `write` with an empty buffer, from which it splits its datagram off. Returns `None` if
    /// all buffers are in use.
    pub fn write<R>(&mut self, write: impl FnOnce(&mut BytesMut) -> R) -> Option<R> {
        // The buffer that was used longest ago is nearly always free.
        for _ in 0..self.buffers.len() {
            self.buffers.rotate_left(1);
            let buffer = self.buffers.back_mut()?;
            buffer.clear();
            if buffer.try_reclaim(self.buffer_size) {
                return Some(write(buffer));
            }
        }
        None
    }
}
