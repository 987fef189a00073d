//! The sources that each port accepts packets from. No packet may match two streams.

use std::collections::BTreeSet;
use std::net::IpAddr;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use talkburst_dataplane::tables::{Channel, PortId, RxFilter};
use talkburst_dataplane::wire::Endpoint;

pub struct Claims {
    all: BTreeSet<Claim>,
    own_ips: BTreeSet<IpAddr>,
    /// The sources that are on the node's own IP addresses, each with its number of claims.
    local_peers: HashMap<Endpoint, u32>,
}

/// A claimed source as plain integers, which compare much faster than addresses.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    /// The address with its low half first, since that half nearly always decides a comparison.
    host: (u64, u64),
    ipv6: bool,
    port: PortId,
    channel: Channel,
    /// The source's port, or 0 for every port of its host.
    number: u16,
}

impl Claim {
    fn new(port: PortId, channel: Channel, source: Endpoint) -> Self {
        let bits = match source.ip {
            IpAddr::V4(ip) => ip.to_bits().into(),
            IpAddr::V6(ip) => ip.to_bits(),
        };
        Self {
            host: (bits as u64, (bits >> 64) as u64),
            ipv6: source.ip.is_ipv6(),
            port,
            channel,
            number: source.port,
        }
    }
}

impl Claims {
    pub fn new(own_ips: BTreeSet<IpAddr>) -> Self {
        Self { all: BTreeSet::new(), own_ips, local_peers: HashMap::new() }
    }

    pub fn insert(&mut self, rx_filter: RxFilter) {
        for (channel, source) in rx_filter.sources() {
            if self.all.insert(Claim::new(rx_filter.port, channel, source))
                && self.own_ips.contains(&source.ip)
            {
                *self.local_peers.entry(source).or_default() += 1;
            }
        }
    }

    pub fn remove(&mut self, rx_filter: RxFilter) {
        for (channel, source) in rx_filter.sources() {
            if self.all.remove(&Claim::new(rx_filter.port, channel, source))
                && let Entry::Occupied(claims) = self.local_peers.entry(source)
            {
                claims.replace_entry_with(|_, count| (count > 1).then(|| count - 1));
            }
        }
    }

    /// Whether no other receive filter has any of this receive filter's sources. Two pending peers count as a clash,
    /// because they could turn out to have the same address.
    pub fn are_free(&self, rx_filter: RxFilter) -> bool {
        rx_filter.sources().all(|(channel, source)| self.is_free(rx_filter.port, channel, source))
    }

    pub fn is_free(&self, port: PortId, channel: Channel, source: Endpoint) -> bool {
        let claim = Claim::new(port, channel, source);
        let [whole_host, last] = [0, u16::MAX].map(|number| Claim { number, ..claim });
        let Some(first) = self.all.range(whole_host..).next().filter(|&&first| first <= last)
        else {
            return true;
        };
        claim != whole_host && *first != whole_host && !self.all.contains(&claim)
    }

    /// Whether a peer uses this exact address, on one of the node's own IP addresses.
    pub fn is_used_by_local_peer(&self, address: Endpoint) -> bool {
        self.local_peers.contains_key(&address)
    }

    /// The ports that take packets from `source`.
    pub fn takers(&self, source: Endpoint, channel: Channel) -> impl Iterator<Item = PortId> {
        let first_from = move |index: usize| {
            let least = Claim::new(index.into(), Channel::Media, Endpoint::host(source.ip));
            let next = self.all.range(least..).next()?;
            ((next.host, next.ipv6) == (least.host, least.ipv6)).then_some(next.port)
        };
        let of_host =
            std::iter::successors(first_from(0), move |&port| first_from(usize::from(port) + 1));
        of_host.filter(move |&port| !self.is_free(port, channel, source))
    }
}
