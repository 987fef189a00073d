//! Field types that say where something is.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use talkburst_dataplane::wire::Endpoint;
use utoipa::ToSchema;

use super::from_text;

/// A unicast UDP address: `ip:port` or `[v6]:port`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, ToSchema)]
#[schema(value_type = String, example = "192.0.2.10:4000")]
pub struct Address(pub(crate) Endpoint);

/// A unicast UDP address, or `pending/ip4` or `pending/ip6` for a peer that has yet to give one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ToSchema)]
#[schema(value_type = String, example = "192.0.2.10:4000")]
pub struct Peer(pub(crate) Endpoint);

/// A multicast group and a UDP port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ToSchema)]
#[schema(value_type = String, example = "239.1.2.3:5000")]
pub struct MulticastAddress(pub(crate) Endpoint);

/// The identity of a multicast bearer: 12 hex digits, the service and then the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ToSchema)]
#[schema(value_type = String, example = "00000100f110")]
pub struct Tmgi(pub(crate) [u8; 6]);

/// The side of the network that one of the node's interfaces faces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Side {
    /// The side of the UEs.
    #[default]
    Access,
    /// The side of the controlling servers.
    Core,
}

impl Address {
    /// The error completes a sentence that begins with the address.
    pub(crate) fn new(endpoint: Endpoint) -> Result<Self, &'static str> {
        match endpoint.ip {
            _ if endpoint.port == 0 => Err("has port 0"),
            ip if ip.is_unspecified() => Err("names no host"),
            ip if ip.is_multicast() => Err("is multicast"),
            IpAddr::V4(ip) if ip.is_broadcast() => Err("is a broadcast address"),
            IpAddr::V6(ip) if ip.is_unicast_link_local() => Err("is link-local"),
            _ => Ok(Self(endpoint)),
        }
    }
}

impl Peer {
    pub(crate) fn pending(ipv4: bool) -> Self {
        Self(Endpoint::host(if ipv4 {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        }))
    }

    /// The address, unless it is pending.
    pub fn known(self) -> Option<Address> {
        self.0.is_known().then_some(Address(self.0))
    }
}

fn endpoint(text: &str) -> Result<Endpoint, String> {
    let address = SocketAddr::from_str(text);
    address
        .map(Endpoint::from)
        .map_err(|_| format!("{text:?} is not an address like \"ip:port\" or \"[v6]:port\""))
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::new(endpoint(text)?).map_err(|fault| format!("{text:?} {fault}"))
    }
}

impl FromStr for Peer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "pending/ip4" => Ok(Self::pending(true)),
            "pending/ip6" => Ok(Self::pending(false)),
            _ => Address::from_str(text).map(Self::from),
        }
    }
}

impl FromStr for MulticastAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let valid =
            Some(endpoint(text)?).filter(|address| address.ip.is_multicast() && address.is_known());
        valid.map(Self).ok_or_else(|| format!("{text:?} is not a multicast address with a port"))
    }
}

impl FromStr for Tmgi {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        hex::FromHex::from_hex(text).map(Self).map_err(|_| format!("{text:?} is not 12 hex digits"))
    }
}

impl From<Address> for Peer {
    fn from(address: Address) -> Self {
        Self(address.0)
    }
}

impl From<Address> for SocketAddr {
    fn from(address: Address) -> Self {
        address.0.into()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.known() {
            Some(address) => address.fmt(f),
            None => f.write_str(if self.0.ip.is_ipv4() { "pending/ip4" } else { "pending/ip6" }),
        }
    }
}

impl fmt::Display for MulticastAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Tmgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

macro_rules! serde_as_text {
    ($($name:ident),*) => {$(
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                from_text(deserializer)
            }
        }
    )*};
}

serde_as_text!(Address, Peer, MulticastAddress, Tmgi);
