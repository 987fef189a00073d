//! The ring through which the kernel is provided with receive buffers.

use std::io;

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

use crate::io::BufferPool;
use crate::io::buffers::{BUFFER_SIZE, Buffer};
use crate::io::mapping::Mapping;

pub const GROUP: u16 = 0;

pub struct BufferRing {
    entries: Mapping,
    tail: u16,
    /// The buffers that the kernel may write to, by buffer id.
    provided: Vec<Option<Buffer>>,
    vacant: Vec<u16>,
}

impl BufferRing {
    /// Registers an empty ring of `size` entries, a power of two.
    ///
    /// # Safety
    ///
    /// `uring` must receive nothing more once the result has been dropped or emptied.
    pub unsafe fn register(uring: &IoUring, size: u16) -> io::Result<Self> {
        let entries = Mapping::zeroed(usize::from(size) * size_of::<BufRingEntry>())?;
        // SAFETY: the mapping is page-aligned, zeroed, of that size, and kept in the result.
        unsafe {
            uring.submitter().register_buf_ring_with_flags(entries.as_ptr() as u64, size, GROUP, 0)
        }?;
        Ok(Self {
            entries,
            tail: 0,
            provided: (0..size).map(|_| None).collect(),
            vacant: (0..size).collect(),
        })
    }

    /// How many buffers the kernel has.
    pub fn len(&self) -> usize {
        self.provided.len() - self.vacant.len()
    }

    pub fn refill(&mut self, pool: &mut BufferPool) {
        while let Some(&id) = self.vacant.last()
            && let Some(mut buffer) = pool.take()
        {
            self.vacant.pop();
            let index = usize::from(self.tail) & (self.provided.len() - 1);
            // SAFETY: the index is inside the mapping. The ring has as many entries as there are
            // ids, so with an id vacant the kernel has consumed the entry at the tail.
            let entry = unsafe { &mut *self.entries.as_ptr().cast::<BufRingEntry>().add(index) };
            entry.set_addr(buffer.as_mut_ptr() as u64);
            entry.set_len(BUFFER_SIZE as u32);
            entry.set_bid(id);
            self.provided[usize::from(id)] = Some(buffer);
            self.tail = self.tail.wrapping_add(1);
        }
        // SAFETY: `entries` is the base of the ring, and every entry up to the tail is written.
        unsafe { BufRingEntry::publish_tail(self.entries.as_ptr().cast(), self.tail) };
    }

    /// Takes the buffer that a completion names.
    pub fn take(&mut self, id: u16) -> Option<Buffer> {
        let buffer = self.provided.get_mut(usize::from(id))?.take()?;
        self.vacant.push(id);
        Some(buffer)
    }

    pub fn empty_into(mut self, pool: &mut BufferPool) {
        self.provided.iter_mut().filter_map(Option::take).for_each(|buffer| pool.give_back(buffer));
    }
}
