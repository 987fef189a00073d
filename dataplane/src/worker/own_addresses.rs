//! The node's own UDP addresses. A datagram from one of them is one that it has sent to itself, and
//! could go round for ever.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::wire::Endpoint;

/// A bit for each port of each of the node's IP addresses. Copies share them.
#[derive(Clone, Debug, Default)]
pub struct OwnAddresses(Arc<[(IpAddr, Box<[AtomicU64]>)]>);

impl OwnAddresses {
    /// With no port open yet.
    pub fn new(ips: impl IntoIterator<Item = IpAddr>) -> Self {
        let ports = || (0..=u16::MAX / 64).map(|_| AtomicU64::new(0)).collect();
        Self(ips.into_iter().map(|ip| (ip, ports())).collect())
    }

    /// Says whether the node has an address.
    pub fn set(&self, address: Endpoint, is_own: bool) {
        match self.bit(address) {
            Some((word, bit)) if is_own => word.fetch_or(bit, Relaxed),
            Some((word, bit)) => word.fetch_and(!bit, Relaxed),
            None => return,
        };
    }

    /// Whether it has.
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
