//! The driver for hosts without io_uring: `epoll`, `recvmmsg` and `sendmmsg`.

use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::io::Errno;

use super::buffers::{BUFFER_SIZE, Buffer};
use super::message::{MsgStorage, SourceAddress, empty_header};
use super::socket_table::SocketTable;
use super::{BufferPool, Driver, EMPTY_POOL_SLEEP, Waker, check, count_send_error};
use crate::engine::{Marked, Received, SLICE};
use crate::monitor::{DropReason, Monitor};
use crate::types::SocketId;

/// Datagrams per `recvmmsg`. A socket with more waits until the other sockets have been read.
const BATCH: usize = 64;
/// Datagrams per turn of the loop, and so also the most ready sockets that one turn can serve.
const TURN: usize = 1024;
const WAKER: u64 = u64::MAX;

pub struct Portable {
    epoll: OwnedFd,
    ready: Vec<Event>,
    /// What each socket is watched for.
    interest: EventFlags,
    next_ready: usize,
    sockets: SocketTable,
    pool: BufferPool,
    /// The buffers that `inbound` points to, index for index.
    posted: Vec<Buffer>,
    inbound: Messages,
    outbound: Messages,
    received: Vec<Received>,
    monitor: Arc<Monitor>,
}

struct Messages {
    headers: Box<[libc::mmsghdr]>,
    storage: Box<[MsgStorage]>,
}

impl Portable {
    pub fn new(pool: BufferPool, waker: &Waker, monitor: Arc<Monitor>) -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        epoll::add(&epoll, waker, EventData::new_u64(WAKER), EventFlags::IN | EventFlags::ET)?;
        Ok(Self {
            epoll,
            ready: Vec::with_capacity(TURN),
            interest: EventFlags::IN,
            next_ready: 0,
            sockets: SocketTable::new(),
            pool,
            posted: Vec::with_capacity(BATCH),
            inbound: Messages::new(BATCH),
            outbound: Messages::new(SLICE),
            received: Vec::with_capacity(TURN),
            monitor,
        })
    }

    fn post_buffers(&mut self) {
        while self.posted.len() < BATCH
            && let Some(mut buffer) = self.pool.take()
        {
            self.inbound.post(self.posted.len(), &mut buffer);
            self.posted.push(buffer);
        }
    }

    fn read(&mut self, id: SocketId, limit: usize) {
        self.post_buffers();
        let Some(socket) = self.sockets.receiver(id) else { return };
        let (headers, count) = (self.inbound.headers.as_mut_ptr(), limit.min(self.posted.len()));
        // SAFETY: each of the first `count` headers points to its own storage and posted buffer.
        let result = check(unsafe {
            libc::recvmmsg(socket.as_raw_fd(), headers, count as _, 0, std::ptr::null_mut())
        });
        let count = result.unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::WouldBlock {
                self.monitor.count_drop(DropReason::ReceiveFailed);
            }
            0
        });

        let first = self.received.len();
        // Go backwards, so that `swap_remove` always fills the gap with an unused buffer.
        for index in (0..count).rev() {
            let length = self.inbound.headers[index].msg_len as usize;
            let source = self.inbound.storage[index].source();
            let bytes = self.pool.lend(self.posted.swap_remove(index), 0..length);
            if let Some(buffer) = self.posted.get_mut(index) {
                self.inbound.post(index, buffer);
            }
            match source {
                Some(source) => self.received.push(Received { socket: id, source, bytes }),
                None => self.monitor.count_drop(DropReason::ReceiveFailed),
            }
        }
        self.received[first..].reverse();
    }

    /// Sends the first `count` outbound messages.
    ///
    /// # Safety
    ///
    /// The datagrams that those messages point to must still be alive.
    unsafe fn flush(&mut self, from: SocketId, count: usize) {
        let mut done = 0;
        while done < count {
            let Some((socket, _)) = self.sockets.sender(from) else {
                return self.monitor.drops(DropReason::SendFailed).add(count);
            };
            let rest = &mut self.outbound.headers[done..count];
            // SAFETY: the headers point to their storage, and the caller vouches for the rest.
            match check(unsafe { libc::sendmmsg(socket, rest.as_mut_ptr(), rest.len() as _, 0) }) {
                Ok(sent) => {
                    self.monitor.sent.add(sent);
                    done += sent;
                }
                // `sendmmsg` stops at the first message that fails, and returns its error only if
                // no message was sent before it.
                Err(error)
                    if error.kind() == io::ErrorKind::WouldBlock
                        && self.sockets.replace_sender(from) => {}
                Err(error) => {
                    count_send_error(&self.monitor, error.raw_os_error().unwrap_or(0));
                    done += 1;
                }
            }
        }
    }
}

impl Driver for Portable {
    fn attach(&mut self, id: SocketId, socket: Arc<UdpSocket>) -> io::Result<()> {
        epoll::add(&self.epoll, &*socket, EventData::new_u64(id.row().into()), self.interest)?;
        self.sockets.insert(id, socket)
    }

    fn listen(&mut self, listens: bool) -> io::Result<()> {
        let interest = if listens { EventFlags::IN } else { EventFlags::empty() };
        if std::mem::replace(&mut self.interest, interest) != interest {
            for (id, socket) in self.sockets.receivers() {
                epoll::modify(&self.epoll, socket, EventData::new_u64(id.row().into()), interest)?;
            }
        }
        Ok(())
    }

    fn detach(&mut self, id: SocketId) -> io::Result<()> {
        if let Some(socket) = self.sockets.remove(id) {
            epoll::delete(&self.epoll, &*socket)?;
        }
        Ok(())
    }

    fn receive(&mut self, timeout: Option<Duration>) -> io::Result<impl Iterator<Item = Received>> {
        self.pool.reclaim_some();
        self.post_buffers();
        if self.posted.is_empty() {
            // A readable socket would end the wait at once, and the loop would spin.
            std::thread::sleep(
                timeout.map_or(EMPTY_POOL_SLEEP, |timeout| timeout.min(EMPTY_POOL_SLEEP)),
            );
            return Ok(self.received.drain(..));
        }

        // A very long timeout needs `epoll_pwait2`, which old kernels lack. Waking early is
        // harmless.
        let timeout =
            timeout.and_then(|timeout| timeout.min(Duration::from_secs(3600)).try_into().ok());
        self.ready.clear();
        match epoll::wait(&self.epoll, spare_capacity(&mut self.ready), timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        // Each socket gets an equal share of the buffers. With more sockets than buffers, they take
        // turns.
        let buffers = TURN.min(self.posted.len() + self.pool.available());
        let share = (buffers / self.ready.len().max(1)).max(1);
        if buffers < self.ready.len() {
            self.next_ready = (self.next_ready + buffers) % self.ready.len();
            self.ready.rotate_left(self.next_ready);
        }
        for index in 0..self.ready.len().min(TURN) {
            let token = self.ready[index].data.u64();
            if token != WAKER {
                self.read(SocketId::from_row(token as u32), share);
            }
        }
        Ok(self.received.drain(..))
    }

    fn send<'a>(&mut self, datagrams: impl Iterator<Item = Marked<'a>>) -> io::Result<()> {
        self.sockets.begin_slice();
        let mut datagrams = datagrams.peekable();
        while let Some(from) = datagrams.peek().map(|first| first.datagram.from) {
            let source = self.sockets.sender(from).map_or(SourceAddress::NONE, |(_, own)| own);
            let mut count = 0;
            while let Some(datagram) = datagrams.next_if(|next| next.datagram.from == from) {
                self.outbound.headers[count].msg_hdr =
                    self.outbound.storage[count].outgoing(datagram, source);
                count += 1;
            }
            // SAFETY: the datagrams live for `'a`, which outlasts this call.
            unsafe { self.flush(from, count) };
        }
        Ok(())
    }

    fn close(mut self) -> io::Result<BufferPool> {
        self.posted.drain(..).for_each(|buffer| self.pool.give_back(buffer));
        Ok(self.pool)
    }
}

impl Messages {
    fn new(count: usize) -> Self {
        let header = libc::mmsghdr { msg_hdr: empty_header(), msg_len: 0 };
        Self { headers: vec![header; count].into(), storage: vec![MsgStorage::EMPTY; count].into() }
    }

    fn post(&mut self, index: usize, buffer: &mut Buffer) {
        self.headers[index].msg_hdr =
            self.storage[index].incoming(buffer.as_mut_ptr(), BUFFER_SIZE);
    }
}
