//! Receive buffers, which packets borrow by reference count.
//!
//! A packet is a [`Bytes`] that points into its buffer, and any worker may hold or drop it. The
//! pool keeps a handle to each buffer it has lent, and takes it back once that is the last handle.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};

use crate::engine::{MAX_QUEUED_PACKETS, MAX_TRAILING};
use crate::wire::MAX_PACKET;

/// Larger than any packet, so that a datagram that the kernel truncated still counts as oversized.
pub const BUFFER_SIZE: usize = MAX_PACKET + 100;

#[derive(Debug)]
pub struct BufferPool {
    size: usize,
    /// A stack, so that a lightly loaded worker reuses the buffers that are in its cache.
    free: Vec<BytesMut>,
    lent: VecDeque<BytesMut>,
}

/// [`BUFFER_SIZE`] initialised bytes at a fixed address, for the kernel to write to.
#[derive(Debug)]
pub struct Buffer(BytesMut);

impl BufferPool {
    /// Enough for a full backlog, with a margin for the kernel and for other workers.
    pub const WORKER_SIZE: usize = MAX_QUEUED_PACKETS + MAX_TRAILING + 4096;
    /// How many lent buffers one turn of the loop checks. The limit keeps a long backlog from
    /// slowing the loop.
    const RECLAIM_BATCH: usize = 256;

    pub fn new(size: usize) -> Self {
        let buffer = |_| {
            let mut buffer = BytesMut::zeroed(BUFFER_SIZE);
            buffer.clear();
            // The first split allocates the reference count. Do it now, and not on the packet path.
            drop(buffer.split_to(0));
            buffer
        };
        Self { size, free: (0..size).map(buffer).collect(), lent: VecDeque::with_capacity(size) }
    }

    pub fn available(&self) -> usize {
        self.free.len()
    }

    pub fn take(&mut self) -> Option<Buffer> {
        if self.free.is_empty() {
            self.reclaim(usize::MAX);
        }
        self.free.pop().map(Buffer)
    }

    pub fn give_back(&mut self, buffer: Buffer) {
        self.free.push(buffer.0);
    }

    /// Turns part of a buffer into a packet.
    pub fn lend(&mut self, Buffer(mut buffer): Buffer, part: Range<usize>) -> Bytes {
        assert!(part.end <= buffer.capacity());
        // SAFETY: the length is within the capacity, and `new` initialised all of that.
        unsafe { buffer.set_len(part.end) };
        let mut packet = buffer.split();
        packet.advance(part.start);
        self.lent.push_back(buffer);
        packet.freeze()
    }

    /// Takes back some of the buffers whose packets have been dropped.
    pub fn reclaim_some(&mut self) {
        self.reclaim(Self::RECLAIM_BATCH);
    }

    /// Takes back every buffer that it can, and returns how many are still in use.
    pub fn missing(&mut self) -> usize {
        self.reclaim(usize::MAX);
        self.size - self.free.len()
    }

    fn reclaim(&mut self, limit: usize) {
        for _ in 0..limit.min(self.lent.len()) {
            let Some(mut buffer) = self.lent.pop_front() else { return };
            if buffer.try_reclaim(BUFFER_SIZE) {
                self.free.push(buffer);
            } else {
                self.lent.push_back(buffer);
            }
        }
    }
}

impl Buffer {
    pub fn as_mut_ptr(&mut self) -> *mut u8 {
        self.0.spare_capacity_mut().as_mut_ptr().cast()
    }

    /// The whole buffer. Past the end of the latest datagram, it holds older bytes.
    pub fn contents(&mut self) -> &[u8] {
        // SAFETY: the pool initialised `BUFFER_SIZE` bytes here, and nothing else refers to them.
        unsafe { std::slice::from_raw_parts(self.as_mut_ptr(), BUFFER_SIZE) }
    }
}
