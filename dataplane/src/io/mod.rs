//! Moves datagrams between sockets and the engine. All of the crate's `unsafe` code is here.

#![allow(unsafe_code)]

mod buffers;
mod host_losses;
mod mapping;
mod message;
mod netlink;
mod portable;
mod socket;
mod socket_table;
mod uring;
mod waker;
mod xdp;

#[cfg(test)]
mod tests;

use std::io;
use std::net::UdpSocket;
use std::sync::{Arc, atomic};
use std::time::Duration;

pub(crate) use buffers::BufferPool;
pub use host_losses::{HostLosses, InterfaceDrops};
pub(crate) use portable::Portable;
pub use socket::{bind, bind_floating, kernel_drops};
pub(crate) use uring::Uring;
pub(crate) use waker::Waker;
pub(crate) use xdp::{KernelCache, Xdp, XdpDevices, XdpQueues};
#[cfg(feature = "bench")]
#[doc(hidden)]
pub use xdp::{TxQueue, bpf};
pub use xdp::{XdpSettings, check_kernel_path};

use crate::engine::{Marked, Received};
use crate::monitor::{DropReason, Monitor};
use crate::types::SocketId;
pub use crate::wire::Dscp;

/// How long a driver with no free buffer sleeps before it looks for returned ones.
const EMPTY_POOL_SLEEP: Duration = Duration::from_millis(1);

/// How long to wait before trying a full device again.
pub(crate) const DEVICE_RETRY: Duration = Duration::from_micros(200);

/// The way a worker talks to the kernel.
#[derive(Clone, Debug, strum::Display)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum DriverKind {
    /// io_uring, on Linux 6.1 and later.
    Uring,
    /// io_uring to receive, and AF_XDP to send.
    Xdp(XdpSettings),
    /// `epoll`, `recvmmsg` and `sendmmsg`.
    Portable,
}

/// Receives and sends on a worker's sockets. An error from any method means that the driver can no
/// longer be used. A datagram that cannot be received or sent is only counted.
pub(crate) trait Driver {
    /// Starts to receive on a socket.
    fn attach(&mut self, id: SocketId, socket: Arc<UdpSocket>) -> io::Result<()>;

    /// Stops using a socket. None of its datagrams is delivered afterwards.
    fn detach(&mut self, id: SocketId) -> io::Result<()>;

    /// Stops or resumes reading the sockets. Datagrams that were already read are still delivered,
    /// and the rest stay in the sockets.
    fn listen(&mut self, listens: bool) -> io::Result<()>;

    /// Gives the driver its AF_XDP queues. A driver that does not use AF_XDP ignores them.
    fn take_xdp_queues(&mut self, _queues: XdpQueues) {}

    /// Tells the kernel path the addresses of those of these sockets that are attached.
    fn describe_sockets(&self, _ids: impl Iterator<Item = SocketId>, _cache: &mut KernelCache) {}

    /// Whether the devices have taken everything that was sent.
    fn is_drained(&mut self) -> bool {
        true
    }

    /// Waits until there are datagrams, the waker fires or `timeout` passes.
    fn receive(&mut self, timeout: Option<Duration>) -> io::Result<impl Iterator<Item = Received>>;

    /// Whether to send a slice now. False while a device is full and is expected to have room soon.
    fn has_room(&mut self) -> bool {
        true
    }

    /// Sends at most a [`SLICE`](crate::engine::SLICE) of datagrams, without waiting for room.
    fn send<'a>(&mut self, datagrams: impl Iterator<Item = Marked<'a>>) -> io::Result<()>;

    /// Detaches every socket, and returns the pool.
    fn close(self) -> io::Result<BufferPool>;
}

/// Counts a failed send. A driver retries a send only if the socket's buffer was full, and only
/// once, because any other queue may stay full and late audio is useless.
fn count_send_error(monitor: &Monitor, errno: i32) {
    monitor.count_drop(match errno {
        libc::EAGAIN | libc::ENOBUFS => DropReason::SendBufferFull,
        _ => DropReason::SendFailed,
    });
}

/// The outcome of a system call that reports failure as -1.
fn check(result: libc::c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
