//! Wakes a worker from another thread, at the cost of a system call only if it sleeps.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::{EventfdFlags, eventfd};

// The loom test supplies its own `atomic` module in this place.
use super::atomic::{AtomicBool, Ordering, fence};

/// An eventfd and a sleep flag. Drivers watch the eventfd edge-triggered, so nobody has to read it.
#[derive(Debug)]
pub struct Waker {
    eventfd: OwnedFd,
    asleep: AtomicBool,
}

impl Waker {
    pub fn new() -> io::Result<Self> {
        let eventfd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { eventfd, asleep: AtomicBool::new(false) })
    }

    /// Wakes the worker if it sleeps. Call this after queueing work for it.
    pub fn wake(&self) {
        // Pairs with the fence in `may_sleep`: either we see it asleep, or it sees our work.
        fence(Ordering::SeqCst);
        if self.asleep.load(Ordering::Relaxed) && self.asleep.swap(false, Ordering::Relaxed) {
            // The write fails only after 2^64 wake-ups have gone unread.
            let _ = rustix::io::write(&self.eventfd, &1u64.to_ne_bytes());
        }
    }

    /// Marks the worker as asleep, and then checks for work once more. Returns true if there is
    /// none.
    pub fn may_sleep(&self, has_work: impl FnOnce() -> bool) -> bool {
        self.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        !has_work()
    }

    pub fn note_awake(&self) {
        self.asleep.store(false, Ordering::Relaxed);
    }
}

impl AsFd for Waker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.eventfd.as_fd()
    }
}
