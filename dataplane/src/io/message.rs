//! Addresses and message headers in the kernel's layout.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::engine::Marked;
use crate::wire::{Dscp, Endpoint, Head};

/// A `sockaddr_in` or a `sockaddr_in6`. Both begin with the family and the port.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(4))]
pub struct SockAddr([u8; Self::CAPACITY]);

impl SockAddr {
    pub const CAPACITY: usize = size_of::<libc::sockaddr_in6>();
    const V4_IP: usize = std::mem::offset_of!(libc::sockaddr_in, sin_addr);
    const V6_IP: usize = std::mem::offset_of!(libc::sockaddr_in6, sin6_addr);

    /// Stores an address, and returns its length.
    #[inline]
    pub fn set(&mut self, endpoint: Endpoint) -> libc::socklen_t {
        *self = Self::default();
        let (family, length) = match endpoint.ip {
            IpAddr::V4(ip) => {
                self.0[Self::V4_IP..][..4].copy_from_slice(&ip.octets());
                (libc::AF_INET, size_of::<libc::sockaddr_in>())
            }
            IpAddr::V6(ip) => {
                self.0[Self::V6_IP..][..16].copy_from_slice(&ip.octets());
                (libc::AF_INET6, Self::CAPACITY)
            }
        };
        self.0[..2].copy_from_slice(&(family as libc::sa_family_t).to_ne_bytes());
        self.0[2..4].copy_from_slice(&endpoint.port.to_be_bytes());
        length as libc::socklen_t
    }

    /// Reads an address that the kernel wrote.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Option<Endpoint> {
        let &[f0, f1, p0, p1] = bytes.first_chunk()?;
        let ip = match libc::sa_family_t::from_ne_bytes([f0, f1]).into() {
            libc::AF_INET => Ipv4Addr::from(*bytes.get(Self::V4_IP..)?.first_chunk::<4>()?).into(),
            libc::AF_INET6 => {
                Ipv6Addr::from(*bytes.get(Self::V6_IP..)?.first_chunk::<16>()?).into()
            }
            _ => return None,
        };
        Some(Endpoint { ip, port: u16::from_be_bytes([p0, p1]) })
    }
}

/// The control message that names a datagram's source address: `IP_PKTINFO` or `IPV6_PKTINFO`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct SourceAddress {
    // The fields of the kernel's `cmsghdr`.
    length: usize,
    level: libc::c_int,
    kind: libc::c_int,
    info: [u8; size_of::<libc::in6_pktinfo>()],
}

impl SourceAddress {
    /// No control message, which leaves the source address to the kernel.
    pub const NONE: Self = Self { length: 0, level: 0, kind: 0, info: [0; _] };

    pub fn new(ip: IpAddr) -> Self {
        let mut info = Self::NONE.info;
        let (level, kind, size) = match ip {
            IpAddr::V4(ip) => {
                let offset = std::mem::offset_of!(libc::in_pktinfo, ipi_spec_dst);
                info[offset..][..4].copy_from_slice(&ip.octets());
                (libc::IPPROTO_IP, libc::IP_PKTINFO, size_of::<libc::in_pktinfo>())
            }
            IpAddr::V6(ip) => {
                info[..16].copy_from_slice(&ip.octets());
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, info.len())
            }
        };
        Self { length: std::mem::offset_of!(Self, info) + size, level, kind, info }
    }
}

/// The control messages of an outgoing datagram. The first, `IP_TOS` or `IPV6_TCLASS`, is left out
/// if the socket's own traffic class applies.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
struct Control {
    length: usize,
    level: libc::c_int,
    kind: libc::c_int,
    traffic_class: libc::c_int,
    source: SourceAddress,
}

impl Control {
    /// Adds a code point, and returns the length of both messages.
    fn mark(&mut self, dscp: Dscp, to: IpAddr) -> usize {
        (self.level, self.kind) = match to {
            IpAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_TOS),
            IpAddr::V6(_) => (libc::IPPROTO_IPV6, libc::IPV6_TCLASS),
        };
        self.traffic_class = dscp.traffic_class().into();
        self.length = std::mem::offset_of!(Self, traffic_class) + size_of::<libc::c_int>();
        std::mem::offset_of!(Self, source) + self.source.length
    }
}

/// What a `msghdr` points to, for one datagram in either direction.
#[derive(Clone, Copy, Debug)]
pub struct MsgStorage {
    address: SockAddr,
    control: Control,
    head: [u8; Head::LEN],
    parts: [libc::iovec; 2],
}

impl MsgStorage {
    pub const EMPTY: Self = Self {
        address: SockAddr([0; SockAddr::CAPACITY]),
        control: Control {
            length: 0,
            level: 0,
            kind: 0,
            traffic_class: 0,
            source: SourceAddress::NONE,
        },
        head: [0; Head::LEN],
        parts: [libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 }; 2],
    };

    /// A header that sends `datagram`. It points into `self` and into the datagram.
    #[inline]
    pub fn outgoing(
        &mut self,
        Marked { datagram, dscp }: Marked<'_>,
        source: SourceAddress,
    ) -> libc::msghdr {
        let address_len = self.address.set(datagram.to);
        if let Some(head) = datagram.head {
            self.head = head.to_bytes();
        }
        self.parts = [&self.head, datagram.body].map(|part| libc::iovec {
            iov_base: part.as_ptr().cast_mut().cast(),
            iov_len: part.len(),
        });
        self.control.source = source;
        let mut header = self.header(address_len, usize::from(datagram.head.is_none()));
        (header.msg_control, header.msg_controllen) = match dscp {
            None => ((&raw mut self.control.source).cast(), source.length as _),
            Some(dscp) => {
                let length = self.control.mark(dscp, datagram.to.ip);
                ((&raw mut self.control).cast(), length as _)
            }
        };
        header
    }

    /// A header that receives into `buffer`. It points into `self`.
    pub fn incoming(&mut self, buffer: *mut u8, capacity: usize) -> libc::msghdr {
        self.parts[1] = libc::iovec { iov_base: buffer.cast(), iov_len: capacity };
        self.header(SockAddr::CAPACITY as libc::socklen_t, 1)
    }

    pub fn source(&self) -> Option<Endpoint> {
        SockAddr::parse(&self.address.0)
    }

    #[inline]
    fn header(&mut self, address_len: libc::socklen_t, first_part: usize) -> libc::msghdr {
        let parts = &mut self.parts[first_part..];
        let mut header = empty_header();
        header.msg_name = (&raw mut self.address).cast();
        header.msg_namelen = address_len;
        header.msg_iovlen = parts.len() as _;
        header.msg_iov = parts.as_mut_ptr();
        header
    }
}

#[inline]
pub fn empty_header() -> libc::msghdr {
    // SAFETY: a `msghdr` is integers and raw pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}
