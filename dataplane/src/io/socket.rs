//! Opens the node's UDP sockets.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use socket2::{Domain, Protocol, Socket, Type};

use crate::tables::SocketId;

/// A limit, not an allocation. It covers a fan-out that leaves faster than the link drains.
const SOCKET_BUFFER: libc::c_int = 8 << 20;

/// By default multicast stops at the first router, and a multicast gateway may be further off.
const MULTICAST_HOPS: u32 = 32;

/// A Differentiated Services code point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dscp(u8);

impl Dscp {
    /// Expedited Forwarding, the usual class of voice.
    pub const EF: Self = Self(46);

    /// `None` above 63.
    pub fn new(code_point: u8) -> Option<Self> {
        (code_point < 64).then_some(Self(code_point))
    }

    fn traffic_class(self) -> u8 {
        self.0 << 2
    }
}

/// Binds a socket for a worker to use. Everything sent from it is marked `dscp`.
pub fn bind(address: SocketAddr, dscp: Dscp) -> io::Result<UdpSocket> {
    open(address, dscp, false)
}

/// The same on an address that the host may get only later, as one that moves between hosts.
pub fn bind_floating(address: SocketAddr, dscp: Dscp) -> io::Result<UdpSocket> {
    open(address, dscp, true)
}

fn open(address: SocketAddr, dscp: Dscp, floats: bool) -> io::Result<UdpSocket> {
    let kind = Type::DGRAM.nonblocking();
    let socket = Socket::new(Domain::for_address(address), kind, Some(Protocol::UDP))?;
    if address.is_ipv4() {
        socket.set_tos_v4(dscp.traffic_class().into())?;
        socket.set_multicast_ttl_v4(MULTICAST_HOPS)?;
        // A packet that may never be fragmented needs no identification, and choosing one is a
        // tenth of the kernel's work. Voice is far below any MTU.
        set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE)?;
    } else {
        socket.set_only_v6(true)?;
        socket.set_multicast_hops_v6(MULTICAST_HOPS)?;
        socket.set_tclass_v6(dscp.traffic_class().into())?;
    }
    enlarge_buffers(&socket)?;
    // It holds for either IP version.
    socket.set_freebind_v4(floats)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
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

/// Only CAP_NET_ADMIN may pass the system's limits. Without it, this takes what they allow.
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
pub(super) struct Slots<T>(Vec<Option<T>>);

impl<T> Slots<T> {
    pub fn new() -> Self {
        Self(Vec::new())
    }

    pub fn span(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn get(&self, id: SocketId) -> Option<&T> {
        self.0.get(id.slot() as usize)?.as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = (SocketId, &T)> {
        (0..)
            .zip(&self.0)
            .filter_map(|(slot, own)| Some((SocketId::from_slot(slot), own.as_ref()?)))
    }

    pub fn entry(&mut self, id: SocketId) -> &mut Option<T> {
        let slot = id.slot() as usize;
        if slot >= self.0.len() {
            self.0.resize_with(slot + 1, || None);
        }
        &mut self.0[slot]
    }
}
