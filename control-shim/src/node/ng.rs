//! The ng port's socket, and the thread that carries its datagrams to the control thread and back.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering;

use nix::libc::{in_pktinfo, in6_pktinfo};
use nix::sys::socket::{
    self, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, sockopt,
};
use tokio::io::Interest;

use crate::runtime::{Access, ControlHandle};

/// The most requests in one transaction. It bounds the workers' pause.
const MAX_BATCH: usize = 64;
/// Room for the requests that come while a batch is carried out.
const SOCKET_BUFFER: usize = 8 << 20;

pub struct NgPort {
    socket: UdpSocket,
}

/// The addresses for a reply. A proxy's socket is connected, and accepts a reply only from the
/// address that it sent to. A socket that is bound to all addresses has to be given that source
/// explicitly.
struct ReplyPath {
    peer: SockaddrStorage,
    local: Option<ControlMessageOwned>,
}

impl NgPort {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        // Forcing the size needs CAP_NET_ADMIN. Without it, the system's limit caps the size.
        let _ = socket::setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER)
            .or_else(|_| socket::setsockopt(&socket, sockopt::RcvBuf, &SOCKET_BUFFER));
        match socket.local_addr()? {
            SocketAddr::V4(_) => socket::setsockopt(&socket, sockopt::Ipv4PacketInfo, &true),
            SocketAddr::V6(_) => socket::setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true),
        }?;
        Ok(Self { socket })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves on this thread until the node stops.
    pub fn serve(self, node: &ControlHandle) -> io::Result<()> {
        tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
            let socket = tokio::net::UdpSocket::from_std(self.socket.try_clone()?)?;
            let mut buffer = vec![0; u16::MAX.into()];
            loop {
                let _serving = tokio::select! {
                    biased;
                    () = node.stopped() => return Ok(()),
                    guard = async { (socket.readable().await, node.gate.enter().await) } => guard,
                };
                let received = std::iter::from_fn(|| {
                    socket.try_io(Interest::READABLE, || self.receive(&mut buffer)).ok()
                });
                let access = node.access.load_full();
                let (senders, datagrams): (Vec<_>, Vec<_>) = received
                    .take(MAX_BATCH)
                    .filter(|(_, (source, _))| admits(&access, *source, node))
                    .unzip();
                if datagrams.is_empty() {
                    continue;
                }
                let answered =
                    node.ask(move |controller| Ok((controller.answer_ng(&datagrams), datagrams)));
                let Ok((replies, datagrams)) = answered.await else { return Ok(()) };
                for ((reply_path, reply), (source, request)) in
                    senders.iter().zip(replies).zip(datagrams)
                {
                    let Some(reply) = reply else { continue };
                    // If a reply is lost, the proxy repeats its request.
                    let _ = self.send(reply_path, &reply);
                    access.audit_some(|| crate::core::ng::audit_entry(source, &request, &reply));
                }
            }
        })
    }

    fn receive(&self, buffer: &mut [u8]) -> io::Result<(ReplyPath, (IpAddr, Vec<u8>))> {
        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(in6_pktinfo));
        let message = socket::recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let (length, local) = (message.bytes, message.cmsgs()?.next());
        let peer = message.address.ok_or(io::ErrorKind::InvalidData)?;
        let ipv4 = peer.as_sockaddr_in().map(|peer| IpAddr::from(peer.ip()));
        let source = ipv4
            .or(peer.as_sockaddr_in6().map(|peer| peer.ip().to_canonical()))
            .ok_or(io::ErrorKind::InvalidData)?;
        Ok((ReplyPath { peer, local }, (source, buffer[..length].to_vec())))
    }

    fn send(&self, reply_path: &ReplyPath, reply: &[u8]) -> nix::Result<usize> {
        let send = |control: &[ControlMessage<'_>]| {
            socket::sendmsg(
                self.socket.as_raw_fd(),
                &[IoSlice::new(reply)],
                control,
                MsgFlags::empty(),
                Some(&reply_path.peer),
            )
        };
        // Only the source address is set. An interface index of 0 lets the routing table choose.
        match reply_path.local {
            Some(ControlMessageOwned::Ipv4PacketInfo(info)) => {
                send(&[ControlMessage::Ipv4PacketInfo(&in_pktinfo { ipi_ifindex: 0, ..info })])
            }
            Some(ControlMessageOwned::Ipv6PacketInfo(info)) => {
                send(&[ControlMessage::Ipv6PacketInfo(&in6_pktinfo { ipi6_ifindex: 0, ..info })])
            }
            _ => send(&[]),
        }
    }
}

fn admits(access: &Access, source: IpAddr, node: &ControlHandle) -> bool {
    let admitted = access.admits_ng(source);
    if !admitted && node.ng_denied.fetch_add(1, Ordering::Relaxed) == 0 {
        tracing::warn!(%source, "dropped an ng request from a host that --ng-allow does not name; further ones are only counted");
    }
    admitted
}
