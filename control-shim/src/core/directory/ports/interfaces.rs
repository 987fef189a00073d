//! The node's addresses on each side.

use std::net::IpAddr;

use crate::core::api::command::Side;

#[derive(Clone, Debug)]
pub struct Interfaces {
    pub access: Vec<Interface>,
    pub core: Vec<Interface>,
}

/// One IP address. A side has at most one of each IP version, and at least one.
#[derive(Clone, Copy, Debug)]
pub struct Interface {
    pub bound: IpAddr,
    /// What peers are told. It differs where the node is behind a NAT of its own.
    pub advertised: IpAddr,
}

impl Interfaces {
    /// The same addresses on both sides, advertised as they are.
    pub fn plain(ips: &[IpAddr]) -> Self {
        let access: Vec<_> =
            ips.iter().map(|&ip| Interface { bound: ip, advertised: ip }).collect();
        Self { core: access.clone(), access }
    }

    /// A side's address of one IP version, or its first.
    pub fn find(&self, side: Side, ipv4: Option<bool>) -> Option<Interface> {
        let mut interfaces =
            if side == Side::Access { &self.access } else { &self.core }.iter().copied();
        interfaces.find(|interface| ipv4.is_none_or(|ipv4| ipv4 == interface.bound.is_ipv4()))
    }

    pub fn bound(&self) -> Vec<IpAddr> {
        let mut ips: Vec<_> =
            self.access.iter().chain(&self.core).map(|interface| interface.bound).collect();
        ips.sort();
        ips.dedup();
        ips
    }
}
