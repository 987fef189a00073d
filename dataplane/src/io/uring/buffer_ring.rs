//! The ring through which the kernel is provided with receive buffers.

use std::io;
use std::ptr::NonNull;

use io_uring::IoUring;
use io_uring::types::BufRingEntry;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use crate::io::BufferPool;
use crate::io::buffers::{BUFFER_SIZE, Buffer};

pub const GROUP: u16 = 0;

pub struct BufferRing {
    entries: NonNull<BufRingEntry>,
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
        let (protection, length) = (ProtFlags::READ | ProtFlags::WRITE, bytes(size.into()));
        // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
        let memory =
            unsafe { mmap_anonymous(std::ptr::null_mut(), length, protection, MapFlags::PRIVATE) }?;
        let ring = Self {
            entries: NonNull::new(memory.cast()).ok_or(io::ErrorKind::OutOfMemory)?,
            tail: 0,
            provided: (0..size).map(|_| None).collect(),
            vacant: (0..size).collect(),
        };
        // SAFETY: the mapping is page-aligned, zeroed, of that size, and lives as long as `ring`.
        unsafe { uring.submitter().register_buf_ring_with_flags(memory as u64, size, GROUP, 0) }?;
        Ok(ring)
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
            let entry = unsafe { self.entries.add(index).as_mut() };
            entry.set_addr(buffer.as_mut_ptr() as u64);
            entry.set_len(BUFFER_SIZE as u32);
            entry.set_bid(id);
            self.provided[usize::from(id)] = Some(buffer);
            self.tail = self.tail.wrapping_add(1);
        }
        // SAFETY: `entries` is the base of the ring, and every entry up to the tail is written.
        unsafe { BufRingEntry::publish_tail(self.entries.as_ptr(), self.tail) };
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

impl Drop for BufferRing {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `register` made. The kernel holds its own reference to
        // the pages for as long as it needs them.
        let _ = unsafe { munmap(self.entries.as_ptr().cast(), bytes(self.provided.len())) };
    }
}

fn bytes(entries: usize) -> usize {
    entries * size_of::<BufRingEntry>()
}
