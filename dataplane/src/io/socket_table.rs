//! The sockets of one driver. Each has a second socket that sends on its behalf.
//!
//! Sending from the socket that receives has two faults:
//!
//! - A datagram counts against the send buffer until it has left the host. Those that wait for ARP
//!   or for a slow link fill it, and then no destination gets anything.
//! - The kernel reports a drop by a queueing discipline only with `IP_RECVERR`. That option also
//!   lets an ICMP error about one destination fail the next send, to whichever destination.
//!
//! So a *sender* is bound to the same port on an address that nobody uses, and sets the real source
//! address in each message. ICMP errors go to the real source, and never reach the sender. A sender
//! holds no received datagram either, so when its buffer is full it is simply replaced. The
//! datagrams that the old one has queued still leave, within the limits of the kernel's own queues.

use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use rustix::process::{Resource, getrlimit};

use super::message::SourceAddress;
use super::socket::{Origin, PerSocket, open_sender};
use crate::types::SocketId;

/// The most senders that one slice opens. Opening one costs about four sends, which would delay a
/// first fan-out over thousands of ports. The other ports send from their receiving sockets until a
/// later slice.
const OPENINGS_PER_SLICE: usize = 4;

#[derive(Debug)]
pub struct SocketTable {
    entries: PerSocket<Entry>,
    /// Counts the slices.
    slice: u64,
    openings_left: usize,
    /// A port's first sender is kept only if its descriptor is at most this, which leaves half of
    /// the descriptors for ports and connections.
    highest_descriptor: u64,
}

#[derive(Debug)]
struct Entry {
    receiver: Arc<UdpSocket>,
    origin: Origin,
    source: SourceAddress,
    sender: Sender,
    /// The slice in which the sender was last replaced.
    replaced_in: u64,
}

#[derive(Debug)]
enum Sender {
    /// A sender is opened on first use, because many sockets never send.
    Unopened,
    Open(socket2::Socket),
    /// No sender could be opened. The receiving socket sends instead, and opening is tried again
    /// when its buffer is full.
    Unavailable,
}

impl SocketTable {
    pub fn new() -> Self {
        let highest_descriptor = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 2;
        Self { entries: PerSocket::new(), slice: 0, openings_left: 0, highest_descriptor }
    }

    pub fn insert(&mut self, id: SocketId, receiver: Arc<UdpSocket>) -> io::Result<()> {
        let origin = Origin::of(&receiver)?;
        let source = SourceAddress::new(origin.address.ip);
        let entry = Entry { receiver, origin, source, sender: Sender::Unopened, replaced_in: 0 };
        *self.entries.entry(id) = Some(entry);
        Ok(())
    }

    /// Closes the sender, and returns the receiver.
    pub fn remove(&mut self, id: SocketId) -> Option<Arc<UdpSocket>> {
        self.entries.entry(id).take().map(|entry| entry.receiver)
    }

    #[inline]
    pub fn receiver(&self, id: SocketId) -> Option<&UdpSocket> {
        self.entries.get(id).map(|entry| &*entry.receiver)
    }

    pub fn receivers(&self) -> impl Iterator<Item = (SocketId, &UdpSocket)> {
        self.entries.iter().map(|(id, entry)| (id, &*entry.receiver))
    }

    #[inline]
    pub fn origin(&self, id: SocketId) -> Option<&Origin> {
        self.entries.get(id).map(|entry| &entry.origin)
    }

    pub fn begin_slice(&mut self) {
        (self.slice, self.openings_left) = (self.slice + 1, OPENINGS_PER_SLICE);
    }

    /// The descriptor to send a socket's datagrams on, and the source address to set. The
    /// descriptor stays open until the socket is removed or its sender is replaced.
    #[inline]
    pub fn sender(&mut self, id: SocketId) -> Option<(RawFd, SourceAddress)> {
        let entry = self.entries.get_mut(id)?;
        if matches!(entry.sender, Sender::Unopened) && self.openings_left > 0 {
            self.openings_left -= 1;
            let is_spare =
                |own: &socket2::Socket| own.as_raw_fd() as u64 <= self.highest_descriptor;
            let sender = open_sender(entry.origin).ok().filter(is_spare);
            entry.sender = sender.map_or(Sender::Unavailable, Sender::Open);
        }
        let descriptor = match &entry.sender {
            Sender::Open(sender) => sender.as_raw_fd(),
            Sender::Unopened | Sender::Unavailable => entry.receiver.as_raw_fd(),
        };
        Some((descriptor, entry.source))
    }

    /// Replaces a socket's sender, to get an empty send buffer. Returns false if that has been done
    /// in this slice already.
    #[cold]
    pub fn replace_sender(&mut self, id: SocketId) -> bool {
        let Some(entry) = self.entries.get_mut(id).filter(|own| own.replaced_in != self.slice)
        else {
            return false;
        };
        // Close the old sender first, because its descriptor may be the only one available.
        (entry.sender, entry.replaced_in) = (Sender::Unavailable, self.slice);
        entry.sender = open_sender(entry.origin).map_or(Sender::Unavailable, Sender::Open);
        true
    }
}
