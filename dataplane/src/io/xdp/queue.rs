//! An AF_XDP socket that sends on one queue of a device.
//!
//! In copy mode, a system call sends only part of the ring, and stops at a frame that the device
//! drops. Before Linux 6.17, the kernel also updates the ring's consumer index only when it reaches
//! the end. Sending every frame and counting the drops needs that index and each call's error. The
//! AF_XDP crates expose neither, so this module uses the socket directly.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::net::xdp::{SocketAddrXdp, SocketAddrXdpFlags};
use rustix::net::{AddressFamily, SendFlags, SocketFlags, SocketType, bind, send, socket_with};

use super::ring::Ring;
use crate::io::check;
use crate::io::mapping::Mapping;
use crate::io::socket::set_option;

/// Room for the longest frame.
pub const FRAME: usize = 1664;
/// The smallest unit that the kernel divides frame memory into.
const CHUNK: usize = 2048;
/// Frames start at different offsets in their chunks, or all would fall in the same cache sets.
const STAGGER: usize = 128;
const SEND_CHUNKS: u32 = 1024;
/// In zero-copy mode the queue also receives into our memory, and must be able to fill its ring.
const RECEIVE_CHUNKS: u32 = 8192;
/// How long to wait for a full device. One that is still behind by then is overloaded, and must not
/// delay the other devices. This is half the time after which the engine sheds a waiting copy.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// A queue stays busy for a moment after its last owner has gone, so a bind is retried for this
/// long.
const BIND_TIMEOUT: Duration = Duration::from_secs(2);
/// `XDP_MAX_TX_SKB_BUDGET`: how many frames a call may send in copy mode. Since Linux 6.17.
const COPY_BUDGET: libc::c_int = 9;
/// How many frames a call sends on kernels where the budget cannot be set.
const FIXED_BUDGET: u32 = 32;

const _: () = assert!(3 * STAGGER + FRAME <= CHUNK);

/// The sending half of an AF_XDP socket.
#[derive(Debug)]
pub struct TxQueue {
    socket: OwnedFd,
    zero_copy: bool,
    /// The most frames that one call sends in copy mode.
    budget: u32,
    frames: Mapping,
    /// Offsets into `frames` that the kernel does not have.
    free: Vec<u64>,
    tx: Ring<libc::xdp_desc>,
    completions: Ring<u64>,
    /// This side's indexes in `tx` and in `completions`.
    produced: u32,
    completed: u32,
    /// The kernel's index in `tx`, when it was last read.
    taken: u32,
    /// Frames beyond `taken` that the device has dropped.
    dropped_ahead: usize,
    /// When the current wait for the device began. It is cleared once the device catches up.
    behind_since: Option<Instant>,
}

/// What became of the frames that were queued.
#[derive(Debug, Default)]
pub struct Flushed {
    /// Taken by the device.
    pub sent: usize,
    /// Refused by the device.
    pub dropped: usize,
    /// Whether some frames are still queued because the device is full.
    pub try_again: bool,
}

impl TxQueue {
    /// Binds to a queue of a device, in zero-copy mode or in copy mode.
    pub fn open(device: u32, queue: u32, zero_copy: bool) -> io::Result<Self> {
        let socket = socket_with(AddressFamily::XDP, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        let receive_chunks = if zero_copy { RECEIVE_CHUNKS } else { 0 };
        let length = (SEND_CHUNKS + receive_chunks) as usize * CHUNK;
        let frames = Mapping::zeroed(length)?;
        let (addr, len, chunk_size) = (frames.as_ptr() as u64, length as u64, CHUNK as u32);
        let memory =
            libc::xdp_umem_reg { addr, len, chunk_size, headroom: 0, flags: 0, tx_metadata_len: 0 };
        set_option(&socket, libc::SOL_XDP, libc::XDP_UMEM_REG, memory)?;
        // The kernel insists on a fill ring even where nothing is received.
        let fill_size = receive_chunks.max(1);
        set_option(&socket, libc::SOL_XDP, libc::XDP_UMEM_FILL_RING, fill_size)?;
        set_option(&socket, libc::SOL_XDP, libc::XDP_UMEM_COMPLETION_RING, SEND_CHUNKS)?;
        set_option(&socket, libc::SOL_XDP, libc::XDP_TX_RING, SEND_CHUNKS)?;

        let (fd, offsets) = (socket.as_fd(), ring_offsets(&socket)?);
        // SAFETY: each ring is named by its own page and offsets, with the size set above.
        let (tx, completions, mut fill) = unsafe {
            (
                Ring::map(fd, libc::XDP_PGOFF_TX_RING as u64, offsets.tx, SEND_CHUNKS)?,
                Ring::map(fd, libc::XDP_UMEM_PGOFF_COMPLETION_RING, offsets.cr, SEND_CHUNKS)?,
                Ring::map(fd, libc::XDP_UMEM_PGOFF_FILL_RING, offsets.fr, fill_size)?,
            )
        };
        // Filling once is enough: received frames are passed on to the stack, and their chunks
        // reused.
        for index in 0..receive_chunks {
            // SAFETY: nothing has been produced yet, so every entry is ours.
            unsafe { fill.write(index, u64::from(SEND_CHUNKS + index) * CHUNK as u64) };
        }
        fill.producer().store(receive_chunks, Release);

        let mode =
            if zero_copy { SocketAddrXdpFlags::XDP_ZEROCOPY } else { SocketAddrXdpFlags::XDP_COPY };
        let address =
            SocketAddrXdp::new(mode | SocketAddrXdpFlags::XDP_USE_NEED_WAKEUP, device, queue);
        let started = Instant::now();
        while let Err(error) = bind(&socket, &address) {
            if error != Errno::BUSY || started.elapsed() > BIND_TIMEOUT {
                return Err(error.into());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        let budget = set_option(&socket, libc::SOL_XDP, COPY_BUDGET, SEND_CHUNKS)
            .map_or(FIXED_BUDGET, |()| SEND_CHUNKS);
        crate::io::socket::enlarge_buffers(&socket)?;

        let free = (0..SEND_CHUNKS as usize)
            .map(|chunk| (chunk * CHUNK + chunk % 4 * STAGGER) as u64)
            .collect();
        Ok(Self {
            socket,
            zero_copy,
            budget,
            frames,
            free,
            tx,
            completions,
            produced: 0,
            completed: 0,
            taken: 0,
            dropped_ahead: 0,
            behind_since: None,
        })
    }

    /// Queues one frame, which `write` builds and returns the length of. Returns false if there is
    /// no room.
    #[inline]
    pub fn push(&mut self, write: impl FnOnce(&mut [u8; FRAME]) -> usize) -> bool {
        if self.free.is_empty() {
            self.reclaim();
        }
        let Some(addr) = self.free.pop() else { return false };
        // SAFETY: a free offset is followed by `FRAME` initialised bytes that only we use.
        let len = write(unsafe { &mut *self.frames.as_ptr().add(addr as usize).cast() }).min(FRAME)
            as u32;
        // SAFETY: the ring has an entry per frame, so with a frame free the next entry is ours.
        unsafe { self.tx.write(self.produced, libc::xdp_desc { addr, len, options: 0 }) };
        self.produced = self.produced.wrapping_add(1);
        true
    }

    /// Has the kernel send what is queued, as far as the device has room.
    pub fn flush(&mut self) -> Flushed {
        let mut flushed = Flushed::default();
        if self.taken == self.produced {
            return flushed;
        }
        self.tx.producer().store(self.produced, Release);
        // EAGAIN means that the call has reached its budget, or that the device is full. This many
        // calls are enough for all frames, so any that are left then wait for the device.
        let mut calls_left = self.produced.wrapping_sub(self.taken).div_ceil(self.budget);
        while self.taken != self.produced {
            let result =
                if self.zero_copy && !self.tx.needs_wakeup() { Ok(0) } else { self.wake() };
            let dropped = usize::from(result == Err(Errno::BUSY) && !self.zero_copy);
            flushed.dropped += dropped;
            flushed.sent += self.note_taken(dropped);
            calls_left -= u32::from(dropped == 0);
            // A device that is down is not retried. The first frame after it comes up wakes it.
            let is_up = matches!(result, Ok(_) | Err(Errno::AGAIN | Errno::NOBUFS | Errno::BUSY));
            if calls_left == 0 || !is_up {
                flushed.try_again = is_up && self.taken != self.produced;
                break;
            }
        }
        self.reclaim();
        flushed
    }

    /// Whether there is no room for `count` more frames, and the device is not yet overloaded.
    #[inline]
    pub(super) fn is_worth_waiting_for(&mut self, count: usize) -> bool {
        if self.free.len() < count || self.behind_since.is_some() {
            self.reclaim();
            self.behind_since.take_if(|_| self.free.len() > SEND_CHUNKS as usize / 2);
        }
        self.free.len() < count && self.may_wait()
    }

    /// Whether the device has frames left to take, and is not overloaded.
    pub(super) fn is_draining(&mut self) -> bool {
        self.taken != self.produced && self.may_wait()
    }

    fn may_wait(&mut self) -> bool {
        self.behind_since.get_or_insert_with(Instant::now).elapsed() < LONGEST_WAIT
    }

    /// Asks the kernel to send the queued frames. Fails if the device cannot send.
    pub(super) fn wake(&self) -> Result<usize, Errno> {
        send(&self.socket, &[], SendFlags::DONTWAIT)
    }

    /// Updates `taken` from the kernel's index. Returns how many more frames have been sent.
    fn note_taken(&mut self, dropped: usize) -> usize {
        // In zero-copy mode the device takes frames asynchronously, so all count as taken.
        let taken = if self.zero_copy { self.produced } else { self.tx.consumer().load(Acquire) };
        let count = taken.wrapping_sub(std::mem::replace(&mut self.taken, taken)) as usize;
        let dropped = self.dropped_ahead + dropped;
        self.dropped_ahead = dropped.saturating_sub(count);
        count.saturating_sub(dropped)
    }

    fn reclaim(&mut self) {
        let end = self.completions.producer().load(Acquire);
        while self.completed != end {
            // SAFETY: the entry lies between our index and the kernel's.
            self.free.push(unsafe { self.completions.read(self.completed) });
            self.completed = self.completed.wrapping_add(1);
        }
        self.completions.consumer().store(end, Release);
    }
}

fn ring_offsets(socket: &OwnedFd) -> io::Result<libc::xdp_mmap_offsets> {
    let none = libc::xdp_ring_offset { producer: 0, consumer: 0, desc: 0, flags: 0 };
    let mut offsets = libc::xdp_mmap_offsets { rx: none, tx: none, fr: none, cr: none };
    let mut length = size_of_val(&offsets) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes to `offsets`, which is all integers.
    check(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_XDP,
            libc::XDP_MMAP_OFFSETS,
            (&raw mut offsets).cast(),
            &mut length,
        )
    })?;
    Ok(offsets)
}
