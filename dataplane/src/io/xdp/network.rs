//! Reads the kernel's links, addresses, rules, routes and neighbours into plain tables.

#![forbid(unsafe_code)]

use std::io;
use std::net::IpAddr;

use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::paths::{Link, Neighbour, Network, Prefix, Route, Rule};
use crate::io::netlink::dump;

/// A socket that becomes readable when any of the tables changes.
pub fn subscribe() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind_auto()?;
    socket.set_non_blocking(true)?;
    for group in [
        libc::RTNLGRP_LINK,
        libc::RTNLGRP_NEIGH,
        libc::RTNLGRP_IPV4_IFADDR,
        libc::RTNLGRP_IPV4_ROUTE,
        libc::RTNLGRP_IPV4_RULE,
        libc::RTNLGRP_IPV6_IFADDR,
        libc::RTNLGRP_IPV6_ROUTE,
        libc::RTNLGRP_IPV6_RULE,
    ] {
        socket.add_membership(group)?;
    }
    Ok(socket)
}

pub fn read() -> io::Result<Network> {
    let mut network = Network::default();
    let requests = [
        Message::GetLink(LinkMessage::default()),
        Message::GetAddress(AddressMessage::default()),
        Message::GetRule(RuleMessage::default()),
        Message::GetRoute(RouteMessage::default()),
        Message::GetNeighbour(NeighbourMessage::default()),
    ];
    dump(requests, |message| match message {
        Message::NewLink(message) => network.links.push(link(message)),
        Message::NewAddress(message) => network.addresses.extend(address(&message)),
        Message::NewRule(message) => network.rules.extend(rule(message)),
        Message::NewRoute(message) => network.routes.extend(route(message)),
        Message::NewNeighbour(message) => network.neighbours.extend(neighbour(message)),
        _ => {}
    })?;
    Ok(network)
}

fn link(message: LinkMessage) -> Link {
    let running = message.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp);
    let mut link = Link { index: message.header.index, running, ..Link::default() };
    let (mut parent, mut tag, mut parent_is_elsewhere) = (None, None, false);
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Address(mac)
                if message.header.link_layer_type == LinkLayerType::Ether =>
            {
                link.mac = mac.try_into().ok();
            }
            LinkAttribute::Link(index) => parent = Some(index),
            LinkAttribute::LinkNetNsId(_) => parent_is_elsewhere = true,
            LinkAttribute::LinkInfo(infos) => tag = infos.iter().find_map(vlan_tag),
            _ => {}
        }
    }
    // If its parent is in another namespace, a VLAN interface is treated as a device that adds its
    // own tag.
    Link { vlan: parent.zip(tag).filter(|_| !parent_is_elsewhere), ..link }
}

fn vlan_tag(info: &LinkInfo) -> Option<(u16, u16)> {
    let LinkInfo::Data(InfoData::Vlan(settings)) = info else { return None };
    Some(settings.iter().fold((0x8100, 0), |(protocol, id), setting| match setting {
        InfoVlan::Protocol(protocol) => ((*protocol).into(), id),
        InfoVlan::Id(id) => (protocol, *id),
        _ => (protocol, id),
    }))
}

fn address(message: &AddressMessage) -> Option<(IpAddr, u32)> {
    // Where an address has a peer, `Address` is the peer's and `Local` is the host's.
    let ranked = message.attributes.iter().filter_map(|attribute| match attribute {
        AddressAttribute::Local(ip) => Some((0, *ip)),
        AddressAttribute::Address(ip) => Some((1, *ip)),
        _ => None,
    });
    ranked.min().map(|(_, ip)| (ip, message.header.index))
}

/// `None` for a rule that cannot match a packet of ours.
fn rule(RuleMessage { header, attributes, .. }: RuleMessage) -> Option<Rule> {
    let mut from = Prefix::any(header.family)?;
    let mut table = u32::from(header.table);
    let mut plain =
        header.action == RuleAction::ToTable && header.tos == 0 && header.flags.is_empty();
    let mut excluded = false;
    for attribute in attributes {
        match attribute {
            RuleAttribute::Source(ip) => from = Prefix { ip, length: header.src_len },
            RuleAttribute::Table(id) => table = id,
            RuleAttribute::FwMark(1..)
            | RuleAttribute::Oifname(_)
            | RuleAttribute::L3MDev(true) => excluded = true,
            RuleAttribute::Iifname(name) => excluded |= name != "lo",
            RuleAttribute::Priority(_)
            | RuleAttribute::Protocol(_)
            | RuleAttribute::SuppressPrefixLen(u32::MAX) => {}
            _ => plain = false,
        }
    }
    // A flag may invert the match, and then no selector excludes anything.
    if !header.flags.is_empty() {
        return Some(Rule { from: Prefix::any(header.family)?, table: None });
    }
    (!excluded).then_some(Rule { from, table: plain.then_some(table) })
}

fn route(RouteMessage { header, attributes, .. }: RouteMessage) -> Option<Route> {
    let to = Prefix::any(header.address_family)?;
    let mut route =
        Route { to, table: header.table.into(), metric: 0, link: None, gateway: None, mtu: None };
    let mut plain =
        header.kind == RouteType::Unicast && header.tos == 0 && header.source_prefix_length == 0;
    for attribute in attributes {
        match attribute {
            RouteAttribute::Destination(to) => {
                route.to = Prefix { ip: route_ip(to)?, length: header.destination_prefix_length }
            }
            RouteAttribute::Table(id) => route.table = id,
            RouteAttribute::Priority(metric) => route.metric = metric,
            RouteAttribute::Oif(index) => route.link = Some(index),
            RouteAttribute::Gateway(gateway) => route.gateway = route_ip(gateway),
            RouteAttribute::Via(RouteVia::Inet6(gateway)) => route.gateway = Some(gateway.into()),
            RouteAttribute::Metrics(metrics) => {
                route.mtu = metrics.iter().find_map(|metric| {
                    if let RouteMetric::Mtu(mtu) = metric { Some(*mtu) } else { None }
                });
            }
            RouteAttribute::Via(_)
            | RouteAttribute::MultiPath(_)
            | RouteAttribute::EncapType(_) => plain = false,
            _ => {}
        }
    }
    Some(Route { link: route.link.filter(|_| plain), ..route })
}

fn route_ip(address: RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(ip) => Some(ip.into()),
        RouteAddress::Inet6(ip) => Some(ip.into()),
        _ => None,
    }
}

/// `None` unless the kernel itself would send to it now.
fn neighbour(NeighbourMessage { header, attributes, .. }: NeighbourMessage) -> Option<Neighbour> {
    use NeighbourState::{Delay, Permanent, Probe, Reachable, Stale};

    let (mut ip, mut mac) = (None, None);
    for attribute in attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(v4)) => ip = Some(v4.into()),
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(v6)) => ip = Some(v6.into()),
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok(),
            _ => {}
        }
    }
    let neighbour = Neighbour {
        link: header.ifindex,
        ip: ip?,
        mac: mac?,
        permanent: header.state == Permanent,
    };
    matches!(header.state, Reachable | Stale | Delay | Probe | Permanent).then_some(neighbour)
}

impl Prefix {
    fn any(family: AddressFamily) -> Option<Self> {
        let ip = match family {
            AddressFamily::Inet => IpAddr::from([0u8; 4]),
            AddressFamily::Inet6 => IpAddr::from([0u8; 16]),
            _ => return None,
        };
        Some(Self { ip, length: 0 })
    }
}

#[cfg(test)]
mod tests {
    use netlink_packet_route::link::VlanProtocol;

    use super::*;

    #[test]
    fn an_address_with_a_peer_is_the_hosts_own() {
        let [own, peer] = [9, 2].map(|host| IpAddr::from([192, 0, 2, host]));
        let mut message = AddressMessage::default();
        message.attributes = vec![AddressAttribute::Address(peer), AddressAttribute::Local(own)];
        assert_eq!(address(&message), Some((own, 0)));
    }

    #[test]
    fn a_vlan_interface_names_its_parent_and_tag() {
        let vlan =
            InfoData::Vlan(vec![InfoVlan::Protocol(VlanProtocol::Ieee8021Ad), InfoVlan::Id(7)]);
        let mut message = LinkMessage::default();
        message.attributes =
            vec![LinkAttribute::Link(2), LinkAttribute::LinkInfo(vec![LinkInfo::Data(vlan)])];
        assert_eq!(link(message.clone()).vlan, Some((2, (0x88a8, 7))));
        message.attributes.push(LinkAttribute::LinkNetNsId(0));
        assert_eq!(link(message).vlan, None);
    }
}
