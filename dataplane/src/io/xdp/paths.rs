//! Works out the next hop of every destination from the kernel's tables. It does no I/O.
//!
//! Rules, routes and neighbours are flattened into sorted ranges of addresses, so a look-up is one
//! binary search. Usually one range holds all the UEs, and remembering it saves even that search.

#![forbid(unsafe_code)]

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::frame::{LinkHeader, ip_length};
use crate::engine::Datagram;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Network {
    pub links: Vec<Link>,
    pub addresses: Vec<(IpAddr, u32)>,
    /// In the order in which they are tried.
    pub rules: Vec<Rule>,
    pub routes: Vec<Route>,
    pub neighbours: Vec<Neighbour>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// `None` unless it is Ethernet.
    pub mac: Option<[u8; 6]>,
    pub mtu: u32,
    pub running: bool,
    /// The parent link, and the tag's protocol and id.
    pub vlan: Option<(u32, (u16, u16))>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub ip: IpAddr,
    pub length: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    pub from: Prefix,
    /// `None` for a rule that does more than look in a table by source.
    pub table: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub to: Prefix,
    pub table: u32,
    pub metric: u32,
    /// `None` for a route that is left to the kernel, such as a local, unreachable or multipath
    /// one.
    pub link: Option<u32>,
    pub gateway: Option<IpAddr>,
    pub mtu: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    pub link: u32,
    pub ip: IpAddr,
    pub mac: [u8; 6],
    pub permanent: bool,
}

/// The next hop of every destination. A datagram that has none is sent through a socket.
#[derive(Debug, Default)]
pub struct Paths {
    /// Rules may route each of the node's addresses differently.
    by_source: Vec<(IpAddr, Ranges)>,
    hops: Vec<Hop>,
    /// Whether the kernel path can send.
    takes_redirects: bool,
}

/// The first address of each range of destinations, and its index in `hops`.
type Ranges = Vec<(u128, Option<usize>)>;

#[derive(Debug)]
pub struct Hop {
    /// An index into the devices that the node has opened.
    pub device: usize,
    pub link: LinkHeader,
    mtu: u32,
    permanent: bool,
    refresh_due: AtomicBool,
}

/// Looks destinations up, and remembers the last source and range.
pub struct Finder<'a> {
    paths: &'a Paths,
    last: Option<(IpAddr, RangeInclusive<u128>, Option<&'a Hop>)>,
}

impl Network {
    pub fn link(&self, index: u32) -> Option<&Link> {
        self.links.iter().find(|link| link.index == index)
    }

    /// The device under any VLAN interfaces, and their tags, outermost first.
    pub fn device_under<'a>(&'a self, mut link: &'a Link) -> Option<(&'a Link, Vec<(u16, u16)>)> {
        let mut tags = Vec::new();
        while let Some((parent, tag)) = link.vlan {
            tags.insert(0, tag);
            link = self.link(parent).filter(|_| tags.len() <= 2)?;
        }
        Some((link, tags))
    }

    fn hop(&self, route: &Route, neighbour: &Neighbour, devices: &[u32]) -> Option<Hop> {
        let link = self.link(neighbour.link).filter(|link| link.running)?;
        let (device, tags) = self.device_under(link)?;
        Some(Hop {
            device: devices.iter().position(|&index| index == device.index)?,
            link: LinkHeader::new(neighbour.mac, link.mac?, &tags, route.to.ip)?,
            mtu: route.mtu.map_or(link.mtu, |mtu| mtu.min(link.mtu)),
            permanent: neighbour.permanent,
            refresh_due: AtomicBool::new(false),
        })
    }

    /// The routes that packets from `source` can take. A later route overrides an earlier one.
    fn routes_from(&self, source: IpAddr) -> Vec<&Route> {
        let rules = self.rules.iter().filter(|rule| rule.from.contains(source));
        // Stop at the first rule that this code cannot follow. The kernel routes whatever is left.
        let tables: Vec<_> = rules.map_while(|rule| rule.table).collect();
        let precedence = |route: &Route| tables.iter().position(|&table| table == route.table);
        let usable = |route: &&Route| {
            route.to.ip.is_ipv4() == source.is_ipv4() && precedence(route).is_some()
        };
        let mut routes: Vec<_> = self.routes.iter().rev().filter(usable).collect();
        routes.sort_by_key(|route| {
            (Reverse(precedence(route)), route.to.length, Reverse(route.metric))
        });
        routes
    }
}

impl Paths {
    /// The paths from the node's media addresses, over the links in `devices`.
    pub fn new(network: &Network, sources: &[IpAddr], devices: &[u32]) -> Self {
        let mut paths = Self::default();
        for &source in sources.iter().filter(|source| !source.is_loopback()) {
            let mut ranges = BTreeMap::from([(0, None)]);
            for route in network.routes_from(source) {
                set_range(&mut ranges, route.to.range(), None);
                for neighbour in
                    network.neighbours.iter().filter(|neighbour| Some(neighbour.link) == route.link)
                {
                    let reach = match route.gateway {
                        Some(gateway) if gateway == neighbour.ip => route.to.range(),
                        None if route.to.contains(neighbour.ip) => {
                            number(neighbour.ip)..=number(neighbour.ip)
                        }
                        _ => continue,
                    };
                    if let Some(hop) = network.hop(route, neighbour, devices) {
                        set_range(&mut ranges, reach, Some(paths.hops.len()));
                        paths.hops.push(hop);
                    }
                }
            }
            paths.by_source.push((source, ranges.into_iter().collect()));
        }
        paths
    }

    pub fn with_redirects(self, takes_redirects: bool) -> Self {
        Self { takes_redirects, ..self }
    }

    pub fn takes_redirects(&self) -> bool {
        self.takes_redirects
    }

    pub fn finder(&self) -> Finder<'_> {
        Finder { paths: self, last: None }
    }

    /// Makes the next datagram to each learned neighbour go through a socket. The kernel sees no
    /// AF_XDP frame, and it checks that a neighbour is still there only if it has sent to it.
    pub fn ask_for_refresh(&self) {
        self.hops.iter().for_each(|hop| hop.refresh_due.store(!hop.permanent, Relaxed));
    }
}

impl<'a> Finder<'a> {
    #[inline]
    pub fn find(&mut self, from: IpAddr, to: IpAddr) -> Option<&'a Hop> {
        if to.is_multicast() || to.is_ipv4() != from.is_ipv4() {
            // Multicast matches a default route, but must not be sent to that route's gateway.
            return None;
        }
        let address = number(to);
        if let Some((source, range, hop)) = &self.last
            && *source == from
            && range.contains(&address)
        {
            return *hop;
        }
        let (_, ranges) = self.paths.by_source.iter().find(|(source, _)| *source == from)?;
        let after = ranges.partition_point(|&(start, _)| start <= address);
        let (start, hop) = ranges[after.checked_sub(1)?];
        let end = ranges.get(after).map_or(u128::MAX, |&(next, _)| next - 1);
        let hop = hop.map(|index| &self.paths.hops[index]);
        self.last = Some((from, start..=end, hop));
        hop
    }
}

impl Hop {
    /// False for a datagram that needs fragmenting.
    #[inline]
    pub fn carries(&self, datagram: &Datagram<'_>) -> bool {
        ip_length(datagram) <= self.mtu as usize
    }

    #[inline]
    pub fn take_refresh(&self) -> bool {
        self.refresh_due.load(Relaxed) && self.refresh_due.swap(false, Relaxed)
    }
}

impl Prefix {
    fn range(self) -> RangeInclusive<u128> {
        let width: u8 = if self.ip.is_ipv4() { 32 } else { 128 };
        let hosts = u128::MAX.unbounded_shr(u32::from(128 - width.saturating_sub(self.length)));
        number(self.ip) & !hosts..=number(self.ip) | hosts
    }

    fn contains(self, ip: IpAddr) -> bool {
        ip.is_ipv4() == self.ip.is_ipv4() && self.range().contains(&number(ip))
    }
}

#[inline]
fn number(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits(),
    }
}

/// Sets the value of a range, replacing what was there. Each key's value holds up to the next key.
fn set_range(
    ranges: &mut BTreeMap<u128, Option<usize>>,
    range: RangeInclusive<u128>,
    value: Option<usize>,
) {
    if let Some(after) = range.end().checked_add(1) {
        let resumed = ranges.range(..=after).next_back().and_then(|(_, &value)| value);
        ranges.insert(after, resumed);
    }
    ranges.extract_if(range.clone(), |_, _| true).for_each(drop);
    ranges.insert(*range.start(), value);
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOCAL: u32 = 255;
    const MAIN: u32 = 254;

    fn ip(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    fn prefix(text: &str) -> Prefix {
        let (address, length) = text.split_once('/').unwrap();
        Prefix { ip: ip(address), length: length.parse().unwrap() }
    }

    fn route(to: &str, table: u32, link: Option<u32>, gateway: Option<&str>) -> Route {
        Route { to: prefix(to), table, metric: 0, link, gateway: gateway.map(ip), mtu: None }
    }

    /// Link 1 is the device. Link 2 is a VLAN on it, link 3 one on that, and link 4 another device.
    fn network() -> Network {
        let link = |index, vlan| Link {
            index,
            mac: Some([9; 6]),
            mtu: 1500,
            running: true,
            vlan,
            ..Link::default()
        };
        let neighbour = |link, address, mac| Neighbour {
            link,
            ip: ip(address),
            mac: [mac; 6],
            permanent: false,
        };
        Network {
            links: vec![
                link(1, None),
                link(2, Some((1, (0x88a8, 5)))),
                link(3, Some((2, (0x8100, 6)))),
                link(4, None),
            ],
            addresses: Vec::new(),
            rules: [LOCAL, MAIN]
                .map(|table| Rule { from: prefix("0.0.0.0/0"), table: Some(table) })
                .to_vec(),
            routes: vec![
                route("10.0.0.1/32", LOCAL, None, None),
                route("0.0.0.0/0", MAIN, Some(1), Some("10.0.0.2")),
                Route { metric: 9, ..route("0.0.0.0/0", MAIN, Some(1), Some("10.0.0.3")) },
                route("10.0.0.0/24", MAIN, Some(1), None),
                route("10.1.0.0/16", MAIN, Some(3), Some("10.3.0.2")),
                route("10.1.1.0/24", MAIN, None, None),
                route("10.2.0.0/16", MAIN, Some(4), Some("10.4.0.2")),
                route("10.0.0.0/8", 7, Some(1), Some("10.0.0.3")),
            ],
            neighbours: vec![
                neighbour(1, "10.0.0.2", 2),
                neighbour(1, "10.0.0.3", 3),
                neighbour(3, "10.3.0.2", 4),
                neighbour(4, "10.4.0.2", 5),
            ],
        }
    }

    #[track_caller]
    fn check(network: &Network, expected: &[(&str, Option<u8>)]) {
        let paths = Paths::new(network, &[ip("10.0.0.1")], &[1]);
        let mut finder = paths.finder();
        for &(to, mac) in expected {
            let tags: &[_] = if mac == Some(4) { &[(0x88a8, 5), (0x8100, 6)] } else { &[] };
            let header = mac.and_then(|mac| LinkHeader::new([mac; 6], [9; 6], tags, ip(to)));
            assert_eq!(finder.find(ip("10.0.0.1"), ip(to)).map(|hop| hop.link), header, "{to}");
        }
    }

    #[test]
    fn the_longest_prefix_and_lowest_metric_win_and_the_rest_is_the_kernels() {
        let expected = [
            ("9.255.255.255", Some(2)),
            ("10.0.0.1", None),
            ("10.0.0.3", Some(3)),
            ("10.0.0.4", None),
            ("10.0.1.0", Some(2)),
            ("10.1.0.255", Some(4)),
            ("10.1.1.0", None),
            ("10.1.2.0", Some(4)),
            ("10.2.0.1", None),
            ("255.255.255.255", Some(2)),
            ("::ffff:ffff", None),
        ];
        check(&network(), &expected);
    }

    #[test]
    fn rules_by_source_are_followed_and_others_left_to_the_kernel() {
        let mut network = network();
        network.rules.insert(1, Rule { from: prefix("10.0.0.9/32"), table: None });
        network.rules.insert(1, Rule { from: prefix("10.0.0.0/30"), table: Some(7) });
        check(&network, &[("10.0.0.1", None), ("10.1.1.0", Some(3)), ("11.0.0.0", Some(2))]);
        network.rules[2].from = prefix("10.0.0.1/32");
        check(&network, &[("10.1.1.0", Some(3)), ("11.0.0.0", None)]);
    }

    #[test]
    fn each_source_address_has_its_own_paths() {
        let mut network = network();
        network.rules.insert(1, Rule { from: prefix("10.0.0.1/32"), table: Some(7) });
        let paths = Paths::new(&network, &[ip("10.0.0.1"), ip("10.0.0.9")], &[1]);
        let (mut finder, to) = (paths.finder(), ip("10.9.0.1"));
        for (from, mac) in [("10.0.0.1", Some(3)), ("10.0.0.9", Some(2)), ("10.0.0.7", None)] {
            let header = mac.and_then(|mac| LinkHeader::new([mac; 6], [9; 6], &[], to));
            assert_eq!(finder.find(ip(from), to).map(|hop| hop.link), header, "{from}");
        }
    }

    #[test]
    fn a_link_that_is_down_carries_nothing() {
        let mut network = network();
        network.links[2].running = false;
        check(&network, &[("10.1.0.1", None), ("11.0.0.0", Some(2))]);
    }
}
