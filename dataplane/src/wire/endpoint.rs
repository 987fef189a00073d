//! A compact UDP address.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

/// A UDP address in 20 bytes, where `SocketAddr` takes 32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Endpoint {
    /// The host.
    pub ip: IpAddr,
    /// The UDP port.
    pub port: u16,
}

impl Endpoint {
    /// Stands for any port of a host.
    pub fn host(ip: IpAddr) -> Self {
        Self { ip, port: 0 }
    }

    /// Whether packets can be sent there. A peer that has yet to answer has port 0.
    #[inline]
    pub fn is_known(self) -> bool {
        self.port != 0
    }
}

impl From<SocketAddr> for Endpoint {
    /// An IPv4-mapped address becomes plain IPv4, so that each peer has one spelling.
    fn from(address: SocketAddr) -> Self {
        Self { ip: address.ip().to_canonical(), port: address.port() }
    }
}

impl From<Endpoint> for SocketAddr {
    fn from(endpoint: Endpoint) -> Self {
        Self::new(endpoint.ip, endpoint.port)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        SocketAddr::from(*self).fmt(f)
    }
}
