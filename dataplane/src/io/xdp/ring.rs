//! The rings through which an AF_XDP socket exchanges frames with the kernel.

use std::io;
use std::marker::PhantomData;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::io::mapping::Mapping;

/// A ring with one producer and one consumer, one of which is the kernel. Its indexes wrap at
/// `u32::MAX`, and are masked only to reach an entry.
#[derive(Debug)]
pub struct Ring<T> {
    memory: Mapping,
    offsets: libc::xdp_ring_offset,
    size: u32,
    entry: PhantomData<T>,
}

impl<T: Copy> Ring<T> {
    /// # Safety
    ///
    /// `page` and `offsets` must be those of one of the socket's rings, which has `size` entries
    /// of type `T`. `size` is a power of two.
    pub unsafe fn map(
        socket: BorrowedFd<'_>,
        page: u64,
        offsets: libc::xdp_ring_offset,
        size: u32,
    ) -> io::Result<Self> {
        let memory =
            Mapping::shared(socket, page, offsets.desc as usize + size as usize * size_of::<T>())?;
        Ok(Self { memory, offsets, size, entry: PhantomData })
    }

    #[inline]
    pub fn producer(&self) -> &AtomicU32 {
        self.word(self.offsets.producer)
    }

    #[inline]
    pub fn consumer(&self) -> &AtomicU32 {
        self.word(self.offsets.consumer)
    }

    pub fn needs_wakeup(&self) -> bool {
        self.word(self.offsets.flags).load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// # Safety
    ///
    /// The entry must be ours: produced by the kernel and not yet consumed.
    #[inline]
    pub unsafe fn read(&self, index: u32) -> T {
        // SAFETY: the caller's promise; the kernel does not write the entry meanwhile.
        unsafe { self.entry(index).read() }
    }

    /// # Safety
    ///
    /// The entry must be ours: consumed by the kernel and not yet produced again.
    #[inline]
    pub unsafe fn write(&mut self, index: u32, entry: T) {
        // SAFETY: the caller's promise; the kernel does not read the entry meanwhile.
        unsafe { self.entry(index).write(entry) }
    }

    #[inline]
    fn entry(&self, index: u32) -> *mut T {
        let entries = self.memory.as_ptr().wrapping_add(self.offsets.desc as usize);
        entries.cast::<T>().wrapping_add((index & (self.size - 1)) as usize)
    }

    #[inline]
    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel gave this offset for an aligned word of the mapping, which lives as
        // long as `self`, and it too uses the word atomically.
        unsafe { AtomicU32::from_ptr(self.memory.as_ptr().add(offset as usize).cast()) }
    }
}
