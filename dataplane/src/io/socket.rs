//! Opens the node's UDP sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use socket2::{Domain, Protocol, SockRef, Socket, Type};

use crate::types::SocketId;
use crate::wire::{Dscp, Endpoint};

/// The size of each socket buffer, which is a limit and not an allocation. It has room for a
/// fan-out that is queued faster than the link can send it.
const SOCKET_BUFFER: libc::c_int = 8 << 20;

/// By default multicast stops at the first router, and a multicast gateway may be further off.
const MULTICAST_HOPS: u32 = 32;

/// The addresses that [`open_sender`] binds to, which no host uses: the dummy address of RFC 7600,
/// and a discard address of RFC 6666.
const UNUSED_V4: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 0, 8));
const UNUSED_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 8));

/// The source address and traffic class of a socket's datagrams, whichever path they leave by.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Origin {
    pub address: Endpoint,
    pub traffic_class: u8,
}

impl Origin {
    pub fn of(socket: &UdpSocket) -> io::Result<Self> {
        let (address, options) = (Endpoint::from(socket.local_addr()?), SockRef::from(socket));
        let class = if address.ip.is_ipv4() { options.tos_v4() } else { options.tclass_v6() }?;
        Ok(Self { address, traffic_class: class as u8 })
    }
}

/// Binds a socket for a worker to use. Everything sent from it is marked `dscp`.
pub fn bind(address: SocketAddr, dscp: Dscp) -> io::Result<UdpSocket> {
    open(address, dscp, false)
}

/// Like [`bind`], for an address that the host may get only later, such as one that moves between
/// hosts.
pub fn bind_floating(address: SocketAddr, dscp: Dscp) -> io::Result<UdpSocket> {
    open(address, dscp, true)
}

fn open(address: SocketAddr, dscp: Dscp, floats: bool) -> io::Result<UdpSocket> {
    let socket = unbound(address.ip(), dscp.traffic_class(), floats)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// A socket that sends from the port of `origin`, and receives nothing.
pub(super) fn open_sender(Origin { address, traffic_class }: Origin) -> io::Result<Socket> {
    let (unused, level, report_errors) = match address.ip {
        IpAddr::V4(_) => (UNUSED_V4, libc::IPPROTO_IP, libc::IP_RECVERR),
        IpAddr::V6(_) => (UNUSED_V6, libc::IPPROTO_IPV6, libc::IPV6_RECVERR),
    };
    let socket = unbound(address.ip, traffic_class, true)?;
    set_option(&socket, level, report_errors, 1)?;
    // The kernel also queues the errors that a send returns. Nobody reads them, so keep that queue
    // small.
    socket.set_recv_buffer_size(0)?;
    // Each of the host's addresses may have a sender with this port.
    socket.set_reuse_address(true)?;
    socket.bind(&SocketAddr::new(unused, address.port).into())?;
    Ok(socket)
}

fn unbound(ip: IpAddr, traffic_class: u8, floats: bool) -> io::Result<Socket> {
    let domain = if ip.is_ipv4() { Domain::IPV4 } else { Domain::IPV6 };
    let socket = Socket::new(domain, Type::DGRAM.nonblocking(), Some(Protocol::UDP))?;
    if ip.is_ipv4() {
        socket.set_tos_v4(traffic_class.into())?;
        socket.set_multicast_ttl_v4(MULTICAST_HOPS)?;
        // Forbid fragmentation. The kernel then need not choose an IP identification, which is a
        // tenth of its work for a packet. Voice packets are far below any MTU.
        set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE)?;
    } else {
        socket.set_only_v6(true)?;
        socket.set_multicast_hops_v6(MULTICAST_HOPS)?;
        socket.set_tclass_v6(traffic_class.into())?;
    }
    enlarge_buffers(&socket)?;
    // This option applies to both IP versions.
    socket.set_freebind_v4(floats)?;
    Ok(socket)
}

/// How many datagrams the kernel has dropped at a socket, mostly because its buffer was full.
pub fn kernel_drops(socket: &UdpSocket) -> io::Result<u32> {
    let mut info = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let (pointer, mut length) = (info.as_mut_ptr().cast(), size_of_val(&info) as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes to `info`, which outlives the call.
    super::check(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            pointer,
            &raw mut length,
        )
    })?;
    Ok(info[libc::SK_MEMINFO_DROPS as usize])
}

/// Enlarges both of a socket's buffers. Without CAP_NET_ADMIN, the system's limits cap the size.
pub(super) fn enlarge_buffers(socket: &impl AsRawFd) -> io::Result<()> {
    let set = |name| set_option(socket, libc::SOL_SOCKET, name, SOCKET_BUFFER);
    set(libc::SO_RCVBUFFORCE).or_else(|_| set(libc::SO_RCVBUF))?;
    set(libc::SO_SNDBUFFORCE).or_else(|_| set(libc::SO_SNDBUF))
}

/// Sets an option that `socket2` does not cover.
pub(super) fn set_option<T: Copy>(
    socket: &impl AsRawFd,
    level: libc::c_int,
    name: libc::c_int,
    value: T,
) -> io::Result<()> {
    let (pointer, length) = ((&raw const value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads `length` bytes from `value`, which outlives the call.
    super::check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) })?;
    Ok(())
}

/// What a driver keeps for each attached socket.
#[derive(Debug)]
pub(super) struct PerSocket<T>(Vec<Option<T>>);

impl<T> PerSocket<T> {
    pub fn new() -> Self {
        Self(Vec::new())
    }

    pub fn span(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn get(&self, id: SocketId) -> Option<&T> {
        self.0.get(id.row() as usize)?.as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, id: SocketId) -> Option<&mut T> {
        self.0.get_mut(id.row() as usize)?.as_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = (SocketId, &T)> {
        (0..).zip(&self.0).filter_map(|(row, own)| Some((SocketId::from_row(row), own.as_ref()?)))
    }

    pub fn entry(&mut self, id: SocketId) -> &mut Option<T> {
        let row = id.row() as usize;
        if row >= self.0.len() {
            self.0.resize_with(row + 1, || None);
        }
        &mut self.0[row]
    }
}
