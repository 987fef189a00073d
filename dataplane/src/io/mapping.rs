//! Page-aligned memory, for the rings that are shared with the kernel.

use std::io;
use std::os::fd::BorrowedFd;
use std::ptr::null_mut;

use rustix::mm::{MapFlags, ProtFlags, mmap, mmap_anonymous, munmap};

const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

#[derive(Debug)]
pub struct Mapping {
    start: *mut u8,
    length: usize,
}

// SAFETY: it owns its memory, which belongs to the process and not to a thread.
unsafe impl Send for Mapping {}

impl Mapping {
    pub fn zeroed(length: usize) -> io::Result<Self> {
        // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
        let start = unsafe { mmap_anonymous(null_mut(), length, READ_WRITE, MapFlags::PRIVATE) }?;
        Ok(Self { start: start.cast(), length })
    }

    pub fn shared(file: BorrowedFd<'_>, offset: u64, length: usize) -> io::Result<Self> {
        // SAFETY: as above.
        let start =
            unsafe { mmap(null_mut(), length, READ_WRITE, MapFlags::SHARED, file, offset) }?;
        Ok(Self { start: start.cast(), length })
    }

    pub fn read_only(file: BorrowedFd<'_>, offset: u64, length: usize) -> io::Result<Self> {
        // SAFETY: as above.
        let start =
            unsafe { mmap(null_mut(), length, ProtFlags::READ, MapFlags::SHARED, file, offset) }?;
        Ok(Self { start: start.cast(), length })
    }

    #[inline]
    pub fn as_ptr(&self) -> *mut u8 {
        self.start
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no reference into it outlives `self`. The kernel holds
        // the pages for as long as it needs them.
        let _ = unsafe { munmap(self.start.cast(), self.length) };
    }
}
