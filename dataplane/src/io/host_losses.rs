//! The losses that the kernel counts for the whole host, and does not report to a socket.

#![forbid(unsafe_code)]

use std::collections::BTreeMap;
use std::io;

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcMessage};

use super::netlink::dump;

/// Packets that the host has lost, those of other programs included.
#[derive(Debug)]
#[non_exhaustive]
pub struct HostLosses {
    /// The drops at each network interface.
    pub interfaces: Vec<InterfaceDrops>,
    /// The ICMP "destination unreachable" messages that have come. The host sends itself one when
    /// it gives up on ARP or neighbour discovery.
    pub unreachable: u64,
}

/// Packets that were dropped at one network interface.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct InterfaceDrops {
    /// The interface's name.
    pub name: String,
    /// Drops by its queueing discipline, whether on enqueue or later.
    pub qdisc: u64,
    /// Drops by the device or its driver, on the way out.
    pub transmit: u64,
    /// Drops by the device or the kernel, on the way in and before any socket.
    pub receive: u64,
}

impl HostLosses {
    /// Reads the kernel's counters. This can block while another program changes the network's
    /// configuration.
    pub fn read() -> io::Result<Self> {
        let mut interfaces = BTreeMap::new();
        let requests = [
            Message::GetLink(LinkMessage::default()),
            Message::GetQueueDiscipline(TcMessage::default()),
        ];
        dump(requests, |message| match message {
            Message::NewLink(link) => _ = interfaces.insert(link.header.index, device_drops(link)),
            // The root's count includes those of the disciplines under it.
            Message::NewQueueDiscipline(qdisc) if qdisc.header.parent == TcHandle::ROOT => {
                if let Some(interface) = interfaces.get_mut(&qdisc.header.index.cast_unsigned()) {
                    interface.qdisc = qdisc.attributes.iter().find_map(qdisc_drops).unwrap_or(0);
                }
            }
            _ => {}
        })?;
        // A host without IPv6 has no file for it.
        let [v4, v6] = ["snmp", "snmp6"]
            .map(|name| std::fs::read_to_string(format!("/proc/thread-self/net/{name}")));
        let unreachable = unreachable_v4(&v4?).unwrap_or(0)
            + v6.ok().and_then(|table| unreachable_v6(&table)).unwrap_or(0);
        Ok(Self { interfaces: interfaces.into_values().collect(), unreachable })
    }
}

fn device_drops(link: LinkMessage) -> InterfaceDrops {
    let mut drops = InterfaceDrops::default();
    for attribute in link.attributes {
        match attribute {
            LinkAttribute::IfName(name) => drops.name = name,
            LinkAttribute::Stats64(stats) => {
                drops.transmit = stats.tx_dropped + stats.tx_errors;
                drops.receive = stats.rx_dropped + stats.rx_errors + stats.rx_missed_errors;
            }
            _ => {}
        }
    }
    drops
}

fn qdisc_drops(attribute: &TcAttribute) -> Option<u64> {
    if let TcAttribute::Stats(stats) = attribute { Some(stats.drops.into()) } else { None }
}

/// Parses the kernel's `snmp` table, in which each protocol has a line of names and then a line of
/// values.
fn unreachable_v4(table: &str) -> Option<u64> {
    let mut lines = table.lines().filter(|line| line.starts_with("Icmp:"));
    let mut columns = lines.next()?.split(' ').zip(lines.next()?.split(' '));
    columns.find(|(name, _)| *name == "InDestUnreachs")?.1.parse().ok()
}

fn unreachable_v6(table: &str) -> Option<u64> {
    table.lines().find_map(|line| line.strip_prefix("Icmp6InDestUnreachs"))?.trim().parse().ok()
}
