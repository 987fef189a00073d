//! The plan's UEs and groups as sockets, names and commands.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4, ToSocketAddrs, UdpSocket};
use std::str::FromStr;

use anyhow::{Context, bail};
use serde_json::{Value, json};
use talkburst_dataplane::io::{Dscp, bind};

use super::plan::{BURST_GAP_MS, CONVERSATION_MS, Change, Plan};

/// Streams are spread over at least this many sockets, for the room in their queues.
const SOCKETS: u32 = 64;

/// Local IPv4 addresses.
#[derive(Clone, Copy)]
pub struct Network {
    first: Ipv4Addr,
    count: u32,
}

/// UE number `n` listens on socket `n % len`, at address number `n / len` of the network.
pub struct Cast {
    network: Network,
    /// In front of every id, so that nothing on the node is touched but our own.
    prefix: String,
    pub talkers: Vec<UdpSocket>,
    pub listeners: Vec<UdpSocket>,
}

impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (ip, length) = text.split_once('/').unwrap_or((text, "32"));
        match (ip.parse::<Ipv4Addr>(), length.parse::<u8>()) {
            (Ok(first), Ok(32)) => Ok(Self { first, count: 1 }),
            (Ok(ip), Ok(length @ 8..=30)) => {
                let hosts = u32::MAX >> length;
                Ok(Self {
                    first: Ipv4Addr::from_bits((ip.to_bits() & !hosts) + 1),
                    count: hosts - 1,
                })
            }
            _ => Err(
                "expected an IPv4 address, or a range like 127.64.0.0/10 with a length from 8 to 30",
            ),
        }
    }
}

impl Network {
    pub fn facing(control: &str) -> anyhow::Result<Self> {
        let node =
            control.to_socket_addrs()?.next().context("the control address names no host")?;
        if node.ip().is_loopback() {
            return Ok(Self { first: Ipv4Addr::new(127, 64, 0, 1), count: 1 << 21 });
        }
        // Connecting a UDP socket sends nothing; it only has the kernel choose the route.
        let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
        match socket.connect(node).and_then(|()| socket.local_addr()).map(|local| local.ip()) {
            Ok(IpAddr::V4(first)) => Ok(Self { first, count: 1 }),
            _ => bail!("cannot tell which IPv4 address faces {node}; give --ip"),
        }
    }
}

impl Cast {
    pub fn new(plan: &Plan, network: Network) -> anyhow::Result<Self> {
        let open = |ip: Ipv4Addr, count: u32| {
            let sockets =
                (0..count).map(|_| bind((ip, 0).into(), Dscp::EF)).collect::<Result<Vec<_>, _>>();
            sockets.with_context(|| {
                format!("cannot open {count} sockets on {ip}; a wider --ip needs fewer")
            })
        };
        let talkers = open(network.first, SOCKETS.min(plan.groups.len() as u32))?;
        let ip = if network.count > 1 { Ipv4Addr::UNSPECIFIED } else { network.first };
        let listeners = open(ip, SOCKETS.min(plan.ues()).max(plan.ues().div_ceil(network.count)))?;
        Ok(Self { network, prefix: format!("load-{:08x}-", fastrand::u32(..)), talkers, listeners })
    }

    pub fn talker(&self, group: u32) -> &UdpSocket {
        &self.talkers[group as usize % self.talkers.len()]
    }

    /// The UE that a datagram to this socket and address was for.
    pub fn ue_at(&self, socket: usize, ip: Ipv4Addr) -> Option<usize> {
        Some(
            ip.to_bits().checked_sub(self.network.first.to_bits())? as usize * self.listeners.len()
                + socket,
        )
    }

    /// The number in one of our ids.
    pub fn number(&self, id: &str) -> Option<u32> {
        id.strip_prefix(&self.prefix)?.parse().ok()
    }

    /// The groups come first, in order. `source` gives the address that each talks from.
    pub fn provisioning(
        &self,
        plan: &Plan,
        rewrite: bool,
        source: impl Fn(u32) -> SocketAddr,
    ) -> anyhow::Result<impl Iterator<Item = Value>> {
        let ports = self
            .listeners
            .iter()
            .map(|socket| Ok(socket.local_addr()?.port()))
            .collect::<anyhow::Result<Vec<_>>>()?;
        let groups = (0..).zip(&plan.groups).map(move |(number, group)| {
            json!({
                "op": "put_group", "group": self.id(number), "source": source(number),
                "kind": group.emergency.then_some("emergency"), "priority": group.priority,
                // All spelt out, so that the node's own defaults do not matter.
                "burst_gap_ms": BURST_GAP_MS, "conversation_ms": CONVERSATION_MS, "hang_ms": 3_600_000,
            })
        });
        let members =
            plan.fleets.iter().flat_map(|fleet| fleet.ues.clone().map(move |ue| (ue, fleet)));
        let ues = members.flat_map(move |(ue, fleet)| {
            let ip = Ipv4Addr::from_bits(self.network.first.to_bits() + ue / ports.len() as u32);
            let put = json!({
                "op": "put_ue", "ue": self.id(ue), "media": SocketAddrV4::new(ip, ports[ue as usize % ports.len()]),
                "header": rewrite.then_some("rewrite"),
                "lock_yields_to": "imminent_peril", "lock_ends_with_conversation": false,
            });
            let affiliations = fleet.groups.clone().map(move |group| json!({"op": "affiliate", "ue": self.id(ue), "group": self.id(group)}));
            [put].into_iter().chain(affiliations).chain([self.command(Change::Primary { ue, group: plan.primaries[ue as usize] })])
        });
        Ok(groups.chain(ues))
    }

    pub fn removal(&self, plan: &Plan) -> impl Iterator<Item = Value> {
        let ues = (0..plan.ues()).map(|ue| json!({"op": "remove_ue", "ue": self.id(ue)}));
        ues.chain(
            (0..plan.groups.len() as u32)
                .map(|group| json!({"op": "remove_group", "group": self.id(group)})),
        )
    }

    pub fn command(&self, change: Change) -> Value {
        let (op, ue, group) = match change {
            Change::Primary { ue, group } => ("set_primary", ue, Some(group)),
            Change::Lock { ue, group } => ("set_lock", ue, group),
        };
        json!({"op": op, "ue": self.id(ue), "call": group.map(|group| self.id(group))})
    }

    fn id(&self, number: u32) -> String {
        format!("{}{number}", self.prefix)
    }
}

/// Commands in batches that hold a worker up for a few milliseconds at most.
pub fn batches(mut commands: impl Iterator<Item = Value>) -> impl Iterator<Item = Vec<Value>> {
    std::iter::from_fn(move || {
        Some(commands.by_ref().take(5000).collect::<Vec<_>>()).filter(|batch| !batch.is_empty())
    })
}
