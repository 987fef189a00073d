//! The node's own UDP addresses. A datagram from one of them was sent by the node to itself, and
//! forwarding it unchecked could make an endless loop.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::wire::Endpoint;

/// One bit for each port of each of the node's IP addresses. Clones share the bits.
#[derive(Clone, Debug, Default)]
pub struct OwnAddresses(Arc<[(IpAddr, Box<[AtomicU64]>)]>);

impl OwnAddresses {
    /// A set for these IP addresses, with no port open yet.
    pub fn new(ips: impl IntoIterator<Item = IpAddr>) -> Self {
        let ports = || (0..=u16::MAX / 64).map(|_| AtomicU64::new(0)).collect();
        Self(ips.into_iter().map(|ip| (ip, ports())).collect())
    }

    /// Records whether an address is the node's own.
    pub fn set(&self, address: Endpoint, is_own: bool) {
        match self.bit(address) {
            Some((word, bit)) if is_own => word.fetch_or(bit, Relaxed),
            Some((word, bit)) => word.fetch_and(!bit, Relaxed),
            None => return,
        };
    }

    /// Whether an address is the node's own.
    #[inline]
    pub fn contains(&self, address: Endpoint) -> bool {
        self.bit(address).is_some_and(|(word, bit)| word.load(Relaxed) & bit != 0)
    }

    #[inline]
    fn bit(&self, Endpoint { ip, port }: Endpoint) -> Option<(&AtomicU64, u64)> {
        let (_, ports) = self.0.iter().find(|(own, _)| *own == ip)?;
        Some((&ports[usize::from(port / 64)], 1 << (port % 64)))
    }
}
