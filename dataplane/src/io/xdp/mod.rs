//! The AF_XDP driver: frames go straight to the device, past the kernel's UDP stack, which is most
//! of the cost of a packet. It only sends; io_uring goes on receiving.
//!
//! A datagram that the driver cannot address with certainty is sent through a socket instead, where
//! the kernel routes it. That covers local and unresolved destinations, other devices and unusual
//! routes.

pub mod bpf;
mod devices;
mod features;
mod frame;
mod kernel_path;
mod network;
mod pass_program;
mod paths;
mod queue;
mod ring;

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

pub(crate) use devices::{XdpDevices, XdpQueues};
pub use devices::{XdpSettings, check_kernel_path};
pub(crate) use kernel_path::KernelCache;
#[cfg(feature = "bench")]
pub use queue::TxQueue;

use super::{BufferPool, DEVICE_RETRY, Driver, Uring};
use crate::engine::{Marked, Received, SLICE};
use crate::io::socket::Origin;
use crate::monitor::{DropReason, Monitor};
use crate::types::SocketId;
use crate::wire::Dscp;
use frame::Framer;
#[cfg(not(feature = "bench"))]
use queue::TxQueue;

pub(crate) struct Xdp {
    sockets: Uring,
    /// Until the worker has its queues, every datagram is sent through a socket.
    xdp_queues: Option<XdpQueues>,
    monitor: Arc<Monitor>,
}

impl Xdp {
    pub fn new(sockets: Uring, monitor: Arc<Monitor>) -> Self {
        Self { sockets, xdp_queues: None, monitor }
    }

    /// Returns once the devices have taken the queued frames, or have stalled.
    fn drain(&mut self) {
        let Some(XdpQueues { queues, .. }) = &mut self.xdp_queues else { return };
        while flush(queues, &self.monitor) && queues.iter_mut().flatten().any(TxQueue::is_draining)
        {
            std::thread::sleep(DEVICE_RETRY);
        }
    }
}

impl Driver for Xdp {
    fn attach(&mut self, id: SocketId, socket: Arc<UdpSocket>) -> io::Result<()> {
        self.sockets.attach(id, socket)
    }

    fn detach(&mut self, id: SocketId) -> io::Result<()> {
        self.sockets.detach(id)
    }

    fn listen(&mut self, listens: bool) -> io::Result<()> {
        // Frames that the next process sends after an upgrade must not overtake these.
        if !listens {
            self.drain();
        }
        self.sockets.listen(listens)
    }

    fn describe_sockets(&self, ids: impl Iterator<Item = SocketId>, cache: &mut KernelCache) {
        let origins = ids.filter_map(|id| Some((id, *self.sockets.origin(id)?)));
        origins.for_each(|(id, origin)| cache.set_origin(id, origin));
    }

    fn is_drained(&mut self) -> bool {
        self.xdp_queues.as_mut().is_none_or(|own| !flush(&mut own.queues, &self.monitor))
    }

    fn take_xdp_queues(&mut self, xdp_queues: XdpQueues) {
        // A thread's first load allocates, so do it now and not on the packet path.
        drop(xdp_queues.paths.load());
        self.xdp_queues = Some(xdp_queues);
    }

    fn receive(&mut self, timeout: Option<Duration>) -> io::Result<impl Iterator<Item = Received>> {
        let waits = self
            .xdp_queues
            .as_mut()
            .is_some_and(|xdp_queues| flush(&mut xdp_queues.queues, &self.monitor));
        let retry = waits.then_some(DEVICE_RETRY);
        self.sockets.receive([timeout, retry].into_iter().flatten().min())
    }

    fn has_room(&mut self) -> bool {
        let Some(XdpQueues { queues, .. }) = &mut self.xdp_queues else { return true };
        flush(queues, &self.monitor);
        !queues.iter_mut().flatten().any(|queue| queue.is_worth_waiting_for(SLICE))
    }

    fn send<'a>(&mut self, datagrams: impl Iterator<Item = Marked<'a>>) -> io::Result<()> {
        let Some(XdpQueues { paths, queues, .. }) = &mut self.xdp_queues else {
            return self.sockets.send(datagrams);
        };
        let paths = paths.load();
        let mut finder = paths.finder();
        let mut framer = Framer::default();
        let mut by_socket = SmallVec::<[_; SLICE]>::new();
        for marked @ Marked { datagram, dscp } in datagrams {
            let origin = self.sockets.origin(datagram.from);
            let hop = origin.and_then(|origin| finder.find(origin.address.ip, datagram.to.ip));
            let hop = hop.filter(|hop| hop.carries(&datagram));
            let queue = hop.and_then(|hop| queues[hop.device].as_mut());
            let (Some(origin), Some(hop), Some(queue)) = (origin, hop, queue) else {
                by_socket.push(marked);
                continue;
            };
            let traffic_class = dscp.map_or(origin.traffic_class, Dscp::traffic_class);
            let origin = &Origin { traffic_class, ..*origin };
            if hop.take_refresh() {
                // Flush and send at once, so that this datagram keeps its order among those to the
                // same UE.
                flush(queues, &self.monitor);
                self.sockets.send([marked].into_iter())?;
            } else if !queue.push(|frame| framer.write(frame, &hop.link, origin, datagram)) {
                self.monitor.count_drop(DropReason::SendBufferFull);
            }
        }
        flush(queues, &self.monitor);
        if by_socket.is_empty() { Ok(()) } else { self.sockets.send(by_socket.drain(..)) }
    }

    fn close(mut self) -> io::Result<BufferPool> {
        self.drain();
        self.sockets.close()
    }
}

/// Hands the queued frames to their devices. True if some have to wait.
fn flush(queues: &mut [Option<TxQueue>], monitor: &Monitor) -> bool {
    let mut waiting = false;
    for queue in queues.iter_mut().flatten() {
        let flushed = queue.flush();
        monitor.sent.add(flushed.sent);
        monitor.sent_by_xdp.add(flushed.sent);
        monitor.drops(DropReason::SendFailed).add(flushed.dropped);
        waiting |= flushed.try_again;
    }
    waiting
}
