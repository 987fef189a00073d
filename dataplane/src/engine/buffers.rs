//! Buffers for the datagrams that the engine writes itself.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use crate::wire::{MAX_PACKET, srtcp};

const BUFFER_SIZE: usize = MAX_PACKET + srtcp::MAX_OVERHEAD;

#[derive(Debug)]
pub struct TxBufferPool {
    count: usize,
    buffer_size: usize,
    buffers: VecDeque<BytesMut>,
}

impl TxBufferPool {
    /// Each has room for a datagram.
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
            // The first split allocates the reference count; have that behind us.
            drop(buffer.split_to(0));
            buffer
        });
    }

    /// `bytes` must fit a sheet. `None` if all are in use.
    pub fn copy(&mut self, bytes: &[u8]) -> Option<Bytes> {
        self.write(|buffer| {
            buffer.extend_from_slice(bytes);
            buffer.split().freeze()
        })
    }

    /// `write` is given an empty buffer, and splits its datagram off. `None` if all are in use.
    pub fn write<R>(&mut self, write: impl FnOnce(&mut BytesMut) -> R) -> Option<R> {
        // The oldest is nearly always free.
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
