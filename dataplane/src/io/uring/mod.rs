//! The io_uring driver: multishot receive into provided buffers, and a slice of sends per call.
//!
//! Two choices make the lifetimes simple. With `DEFER_TASKRUN` the kernel receives only while this
//! thread is inside `io_uring_enter`. With `MSG_DONTWAIT` a send succeeds or fails during its
//! submission and is never retried. So between calls the kernel touches none of our memory.
//!
//! Sockets are not registered as fixed files. Up to Linux 6.12, a multishot receive on one fixed
//! file keeps every file that is unregistered after it open, and so its port bound.
//!
//! Zero-copy sends are left out: at the size of a voice packet they cost more than the copy.

mod buffer_ring;

use std::collections::VecDeque;
use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{Fd, RecvMsgOut, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};

use super::message::{MsgStorage, SockAddr, SourceAddress, empty_header};
use super::socket::{Origin, PerSocket};
use super::socket_table::SocketTable;
use super::{BufferPool, Driver, EMPTY_POOL_SLEEP, Waker, count_send_error};
use crate::engine::{Marked, Received, SLICE};
use crate::monitor::{DropReason, Monitor};
use crate::types::SocketId;
use buffer_ring::BufferRing;

const SUBMISSIONS: u32 = 2 * SLICE as u32;
const COMPLETIONS: u32 = 4096;
/// The most receives armed per turn. If thousands were armed at once, most would find no buffer.
const ARMS_PER_TURN: usize = SLICE;

// The user data of a receive is its socket's row. These values are larger than any row.
const WAKER: u64 = u64::MAX;
const CANCEL: u64 = u64::MAX - 1;
/// A send's user data is this plus the datagram's position in its slice.
const SEND: u64 = 1 << 32;
/// Stands for a missing socket. The kernel refuses it as it would a closed descriptor.
const NO_SOCKET: RawFd = -1;

pub struct Uring {
    ring: IoUring,
    buffers: BufferRing,
    pool: BufferPool,
    sockets: SocketTable,
    /// Whether each attached socket has a receive running.
    armed: PerSocket<bool>,
    /// The sockets with no receive running, in the order in which they will be armed.
    unarmed: VecDeque<SocketId>,
    /// Whether a multishot receive has ended without an error, so that its socket may hold more.
    ended_early: bool,
    listens: bool,
    waker: OwnedFd,
    waker_armed: bool,
    /// Tells every multishot receive how much of a buffer to set aside for the source address.
    layout: Box<libc::msghdr>,
    outbound: Box<[Outbound]>,
    /// The position in the slice of each send that has failed, with its error.
    failed: Vec<(usize, i32)>,
    received: Vec<Received>,
    monitor: Arc<Monitor>,
}

/// A datagram of the slice, kept so that it can be submitted again.
#[derive(Clone, Copy)]
struct Outbound {
    from: SocketId,
    storage: MsgStorage,
    header: libc::msghdr,
}

impl Outbound {
    #[inline]
    fn entry(&self, position: usize, socket: RawFd) -> squeue::Entry {
        let send = opcode::SendMsg::new(Fd(socket), &self.header).flags(libc::MSG_DONTWAIT as u32);
        send.build().flags(squeue::Flags::SKIP_SUCCESS).user_data(SEND + position as u64)
    }
}

impl Uring {
    /// Buffers provided to the kernel, and so the most datagrams per turn.
    pub const RING_BUFFERS: u16 = 1024;

    /// Sets up a ring, which only the calling thread may use.
    pub fn new(
        pool: BufferPool,
        ring_buffers: u16,
        waker: &Waker,
        monitor: Arc<Monitor>,
    ) -> io::Result<Self> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)?;
        // A seccomp filter may allow the set-up but refuse submissions. Find out now, while another
        // driver can still be chosen.
        ring.submit()?;
        // SAFETY: the kernel receives only inside calls on `ring`, and `buffers` goes with it.
        let buffers = unsafe { BufferRing::register(&ring, ring_buffers) }?;
        let mut layout = Box::new(empty_header());
        layout.msg_namelen = SockAddr::CAPACITY as libc::socklen_t;
        let unused = Outbound {
            from: SocketId::from_row(0),
            storage: MsgStorage::EMPTY,
            header: empty_header(),
        };
        Ok(Self {
            ring,
            buffers,
            pool,
            sockets: SocketTable::new(),
            armed: PerSocket::new(),
            unarmed: VecDeque::new(),
            ended_early: false,
            listens: true,
            waker: waker.as_fd().try_clone_to_owned()?,
            waker_armed: false,
            layout,
            outbound: vec![unused; SLICE].into(),
            failed: Vec::with_capacity(SLICE),
            received: Vec::with_capacity(ring_buffers.into()),
            monitor,
        })
    }

    #[inline]
    pub(super) fn origin(&self, id: SocketId) -> Option<&Origin> {
        self.sockets.origin(id)
    }

    /// Arms receives. One that finds no buffer ends at once, so they are armed only while there are
    /// buffers.
    fn arm(&mut self) -> io::Result<()> {
        if !std::mem::replace(&mut self.waker_armed, true) {
            let poll = opcode::PollAdd::new(Fd(self.waker.as_raw_fd()), libc::POLLIN as u32);
            // SAFETY: a poll points to no memory.
            unsafe { self.push(&poll.multi(true).build().user_data(WAKER)) }?;
        }
        if !self.listens {
            return Ok(());
        }
        // Rotate the order, or a flooded socket at the front would take every buffer in each turn.
        if !self.unarmed.is_empty() {
            self.unarmed.rotate_left(1);
        }
        for _ in 0..ARMS_PER_TURN.min(self.buffers.len()) {
            let Some(id) = self.unarmed.pop_front() else { break };
            let socket = Fd(self.sockets.receiver(id).map_or(NO_SOCKET, AsRawFd::as_raw_fd));
            let receive = opcode::RecvMsgMulti::new(socket, &*self.layout, buffer_ring::GROUP);
            // SAFETY: `layout` is boxed and lives as long as the ring.
            unsafe { self.push(&receive.build().user_data(id.row().into())) }?;
            *self.armed.entry(id) = Some(true);
        }
        Ok(())
    }

    fn disarm(&mut self, id: SocketId) -> io::Result<()> {
        // A cancellation misses a receive that is between two of its steps, so it is repeated.
        while self.armed.get(id) == Some(&true) {
            let cancel = opcode::AsyncCancel::new(id.row().into()).build().user_data(CANCEL);
            // SAFETY: a cancellation points to no memory.
            unsafe { self.push(&cancel) }?;
            self.enter(None)?;
        }
        Ok(())
    }

    /// # Safety
    ///
    /// What `entry` points to must stay valid until the kernel is done with it.
    #[inline]
    unsafe fn push(&mut self, entry: &squeue::Entry) -> io::Result<()> {
        // SAFETY: the caller's promise.
        unsafe { self.ring.submission().push(entry) }.map_err(io::Error::other)
    }

    /// Submits all queued entries, and handles the completions. Waits up to `timeout` for the first
    /// one, or without limit for `None`.
    fn enter(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        loop {
            let result = match timeout {
                None => self.ring.submit_and_wait(1),
                Some(Duration::ZERO) => {
                    let queue = self.ring.submission();
                    let idle = queue.is_empty() && !queue.taskrun() && !queue.cq_overflow();
                    drop(queue);
                    if idle { Ok(0) } else { self.ring.submit() }
                }
                Some(timeout) => {
                    let timeout = Timespec::from(timeout);
                    self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&timeout))
                }
            };
            if let Err(error) = result
                && !matches!(
                    error.raw_os_error(),
                    Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN)
                )
            {
                return Err(error);
            }
            self.reap();
            // Repeat while the completion queue has overflowed, because a send's failure may be
            // among the completions that did not fit.
            let queue = self.ring.submission();
            if queue.is_empty() && !queue.cq_overflow() {
                return Ok(());
            }
        }
    }

    fn reap(&mut self) {
        loop {
            let Some(completion) = self.ring.completion().next() else { return };
            match completion.user_data() {
                WAKER => self.waker_armed = cqueue::more(completion.flags()),
                CANCEL => {}
                send @ SEND.. => self.failed.push(((send - SEND) as usize, -completion.result())),
                row => self.complete_receive(SocketId::from_row(row as u32), &completion),
            }
        }
    }

    /// Retries on new senders the sends that a full sender refused. Counts the sends that still
    /// fail, and returns their number.
    ///
    /// # Safety
    ///
    /// The datagrams of the slice must still be alive.
    #[cold]
    unsafe fn resolve_failures(&mut self) -> io::Result<usize> {
        for (position, _) in self.failed.iter().filter(|(_, errno)| *errno == libc::EAGAIN) {
            self.sockets.replace_sender(self.outbound[*position].from);
        }
        let mut queue = self.ring.submission();
        for (position, _) in self.failed.extract_if(.., |(_, errno)| *errno == libc::EAGAIN) {
            let outbound = &self.outbound[position];
            let socket = self.sockets.sender(outbound.from).map_or(NO_SOCKET, |(own, _)| own);
            // SAFETY: the caller's promise, and `enter` below completes the send.
            unsafe { queue.push(&outbound.entry(position, socket)) }.map_err(io::Error::other)?;
        }
        drop(queue);
        self.enter(Some(Duration::ZERO))?;
        self.failed.iter().for_each(|&(_, errno)| count_send_error(&self.monitor, errno));
        Ok(self.failed.drain(..).len())
    }

    #[inline]
    fn complete_receive(&mut self, socket: SocketId, completion: &cqueue::Entry) {
        if !cqueue::more(completion.flags()) {
            *self.armed.entry(socket) = Some(false);
            self.unarmed.push_back(socket);
            self.ended_early |= completion.result() >= 0;
        }
        let Some(mut buffer) =
            cqueue::buffer_select(completion.flags()).and_then(|id| self.buffers.take(id))
        else {
            // When the buffers run out, the datagram stays in its socket, so that is not a drop.
            if !matches!(-completion.result(), libc::ENOBUFS | libc::ECANCELED) {
                self.monitor.count_drop(DropReason::ReceiveFailed);
            }
            return;
        };
        let parsed = usize::try_from(completion.result()).ok().and_then(|end| {
            let message = RecvMsgOut::parse(buffer.contents().get(..end)?, &self.layout).ok()?;
            Some((SockAddr::parse(message.name_data())?, end - message.payload_data().len()..end))
        });
        match parsed {
            Some((source, payload)) => {
                let bytes = self.pool.lend(buffer, payload);
                self.received.push(Received { socket, source, bytes });
            }
            None => {
                self.pool.give_back(buffer);
                self.monitor.count_drop(DropReason::ReceiveFailed);
            }
        }
    }
}

impl Driver for Uring {
    fn attach(&mut self, id: SocketId, socket: Arc<UdpSocket>) -> io::Result<()> {
        self.sockets.insert(id, socket)?;
        *self.armed.entry(id) = Some(false);
        self.unarmed.reserve(self.armed.span() - self.unarmed.len());
        self.unarmed.push_back(id);
        Ok(())
    }

    fn listen(&mut self, listens: bool) -> io::Result<()> {
        self.listens = listens;
        let rows = if listens { 0 } else { self.armed.span() as u32 };
        (0..rows).try_for_each(|row| self.disarm(SocketId::from_row(row)))
    }

    fn detach(&mut self, id: SocketId) -> io::Result<()> {
        self.disarm(id)?;
        if self.armed.entry(id).take().is_some() {
            if let Some(index) = self.unarmed.iter().rposition(|&other| other == id) {
                self.unarmed.remove(index);
            }
            self.received.retain(|datagram| datagram.socket != id);
            self.sockets.remove(id);
        }
        Ok(())
    }

    fn receive(&mut self, timeout: Option<Duration>) -> io::Result<impl Iterator<Item = Received>> {
        self.pool.reclaim_some();
        // While datagrams are waiting to be returned, more buffers could overflow `received`.
        if self.received.is_empty() {
            self.buffers.refill(&mut self.pool);
            self.arm()?;
            let longest = match (self.buffers.len(), self.unarmed.len()) {
                _ if !self.listens => None,
                (0, _) => Some(EMPTY_POOL_SLEEP),
                (_, 0) => None,
                _ => Some(Duration::ZERO),
            };
            self.enter([timeout, longest].into_iter().flatten().min())?;
        }
        // An empty datagram ends a multishot receive. If each took a turn of the loop, a run of
        // keep-alives would delay the voice behind it, so arm again now. Every round uses a buffer,
        // so this loop ends.
        while std::mem::take(&mut self.ended_early) {
            self.arm()?;
            self.enter(Some(Duration::ZERO))?;
        }
        Ok(self.received.drain(..))
    }

    fn send<'a>(&mut self, datagrams: impl Iterator<Item = Marked<'a>>) -> io::Result<()> {
        self.sockets.begin_slice();
        let mut count = 0;
        let mut queue = self.ring.submission();
        for (marked @ Marked { datagram, .. }, outbound) in datagrams.zip(&mut self.outbound) {
            let (socket, source) =
                self.sockets.sender(datagram.from).unwrap_or((NO_SOCKET, SourceAddress::NONE));
            outbound.from = datagram.from;
            outbound.header = outbound.storage.outgoing(marked, source);
            // SAFETY: the datagram and its storage outlive `enter` below, which completes the
            // send. If that fails the driver is dropped, and the entry is never submitted.
            unsafe { queue.push(&outbound.entry(count, socket)) }.map_err(io::Error::other)?;
            count += 1;
        }
        drop(queue);
        self.enter(Some(Duration::ZERO))?;
        if !self.failed.is_empty() {
            // SAFETY: the datagrams live for `'a`, which outlasts this call.
            count = count.saturating_sub(unsafe { self.resolve_failures() }?);
        }
        self.monitor.sent.add(count);
        Ok(())
    }

    fn close(mut self) -> io::Result<BufferPool> {
        // A ring is torn down in the background, and would keep the ports bound meanwhile.
        for row in 0..self.armed.span() {
            self.detach(SocketId::from_row(row as u32))?;
        }
        self.buffers.empty_into(&mut self.pool);
        Ok(self.pool)
    }
}
