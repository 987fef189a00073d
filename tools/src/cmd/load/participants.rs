//! Turns the plan's UEs and groups into sockets, ids and commands.

use std::net::{IpAddr, Ipv4Addr, SocketAddrV4, UdpSocket};
use std::str::FromStr;

use anyhow::{Context, bail};
use serde_json::{Value, json};
use talkburst_control::command::Outcome;
use talkburst_dataplane::io::{Dscp, bind};

use super::plan::{BURST_GAP_MS, CONVERSATION_MS, Change, Plan};
use crate::handset::CallRoute;

/// Talkers and listeners are each spread over up to this many sockets, so that the socket buffers
/// have enough room. Listeners get more if the network has too few addresses.
const SOCKETS: u32 = 64;

/// A timer value that is longer than any run.
const AN_HOUR_MS: u32 = 3_600_000;

/// The range of local IPv4 addresses that the talkers and UEs use.
#[derive(Clone, Copy)]
pub struct Network {
    first: Ipv4Addr,
    count: u32,
}

/// The sockets and ids of one run. With `len` listening sockets, UE number `n` uses socket
/// `n % len` and address number `n / len` of the network.
pub struct Participants {
    network: Network,
    /// Begins every id, so that the run changes nothing else on the node.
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
    /// Returns the default range: many loopback addresses if `own` is on loopback, and otherwise
    /// only `own`.
    pub fn around(own: IpAddr) -> anyhow::Result<Self> {
        match own {
            _ if own.is_loopback() => {
                Ok(Self { first: Ipv4Addr::new(127, 64, 0, 1), count: 1 << 21 })
            }
            IpAddr::V4(first) => Ok(Self { first, count: 1 }),
            IpAddr::V6(_) => {
                bail!("cannot find a local IPv4 address that reaches the node; set it with --ip")
            }
        }
    }
}

impl Participants {
    pub fn new(plan: &Plan, network: Network) -> anyhow::Result<Self> {
        let open = |ip: Ipv4Addr, count: u32| {
            let sockets =
                (0..count).map(|_| bind((ip, 0).into(), Dscp::EF)).collect::<Result<Vec<_>, _>>();
            sockets.with_context(|| {
                format!(
                    "cannot open {count} sockets on {ip}; a wider range in --ip needs fewer sockets"
                )
            })
        };
        let talkers = open(network.first, SOCKETS.min(plan.groups.len() as u32))?;
        let ip = if network.count > 1 { Ipv4Addr::UNSPECIFIED } else { network.first };
        let listeners =
            open(ip, SOCKETS.min(plan.ues()).max(plan.listeners().div_ceil(network.count)))?;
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

    /// Returns the number in an id, if the id belongs to this run.
    pub fn number(&self, id: &str) -> Option<u32> {
        id.strip_prefix(&self.prefix)?.parse().ok()
    }

    /// Creates the plan's groups and UEs on a node, and returns the route of each group's talker.
    pub fn provision(
        &self,
        plan: &Plan,
        rewrite: bool,
        mut execute: impl FnMut(Vec<Value>) -> anyhow::Result<Vec<Outcome>>,
    ) -> anyhow::Result<Vec<CallRoute>> {
        let mut groups = Vec::new();
        for number in 0..plan.groups.len() as u32 {
            groups.extend(self.put_group(plan, number)?);
        }
        let mut outcomes = Vec::new();
        for batch in batches(groups.into_iter()) {
            outcomes.extend(execute(batch)?);
        }
        let routes =
            outcomes.chunks(if plan.floor { 3 } else { 1 }).map(|outcomes| match *outcomes {
                [_, talker, affiliation] => CallRoute::new(talker, affiliation.floor_ssrc),
                _ => CallRoute::new(outcomes[0], Some(0)),
            });
        let routes = routes.collect::<anyhow::Result<_>>()?;
        batches(self.put_listeners(plan, rewrite)?)
            .try_for_each(|batch| execute(batch).map(drop))?;
        Ok(routes)
    }

    /// Returns the commands for a group. With floor control, they also create and affiliate its
    /// talker.
    fn put_group(&self, plan: &Plan, number: u32) -> anyhow::Result<Vec<Value>> {
        let (group, address) = (&plan.groups[number as usize], self.talker(number).local_addr()?);
        let mut put = json!({
            "op": "put_group", "group": self.id(number),
            "kind": group.emergency.then_some("emergency"), "priority": group.priority,
            // Every timer is given, so that the node's configured defaults do not affect the run.
            "burst_gap_ms": BURST_GAP_MS, "conversation_ms": CONVERSATION_MS, "hang_ms": AN_HOUR_MS,
        });
        if !plan.floor {
            put["source"] = json!(address);
            return Ok(vec![put]);
        }
        (put["floor_control"], put["floor"]) = (json!("local"), json!({"max_talk_ms": AN_HOUR_MS}));
        let ue = self.talker_id(number);
        Ok(vec![
            put,
            json!({"op": "put_ue", "ue": ue, "media": address, "floor": address}),
            json!({"op": "affiliate", "ue": ue, "group": self.id(number), "floor_ssrc": number}),
        ])
    }

    fn put_listeners(
        &self,
        plan: &Plan,
        rewrite: bool,
    ) -> anyhow::Result<impl Iterator<Item = Value>> {
        let ports = self
            .listeners
            .iter()
            .map(|socket| Ok(socket.local_addr()?.port()))
            .collect::<anyhow::Result<Vec<_>>>()?;
        let ues = (0..plan.listeners()).map(move |ue| {
            let ip = Ipv4Addr::from_bits(self.network.first.to_bits() + ue / ports.len() as u32);
            let address = SocketAddrV4::new(ip, ports[ue as usize % ports.len()]);
            json!({
                "op": "put_ue", "ue": self.id(ue), "media": address,
                "floor": plan.floor.then_some(address), "header": rewrite.then_some("rewrite"),
                "lock_yields_to": "imminent_peril", "lock_ends_with_conversation": false,
            })
        });
        let members =
            plan.blocks.iter().flat_map(|block| block.ues.clone().map(move |ue| (ue, block)));
        let changes = members.flat_map(|(ue, block)| {
            let primary = Change::Primary { ue, group: plan.primaries[ue as usize] };
            block.groups.clone().map(move |group| Change::Join { ue, group }).chain([primary])
        });
        Ok(ues.chain(changes.map(|change| self.command(change))))
    }

    pub fn removal(&self, plan: &Plan) -> impl Iterator<Item = Value> {
        let talkers = (0..plan.groups.len() as u32).map(|group| self.talker_id(group));
        let ues = (0..plan.listeners()).map(|ue| self.id(ue)).chain(talkers);
        let ues = ues.map(|ue| json!({"op": "remove_ue", "ue": ue}));
        ues.chain(
            (0..plan.groups.len() as u32)
                .map(|group| json!({"op": "remove_group", "group": self.id(group)})),
        )
    }

    pub fn command(&self, change: Change) -> Value {
        let (op, ue, field, group) = match change {
            Change::Primary { ue, group } => ("set_primary", ue, "call", Some(group)),
            Change::Lock { ue, group } => ("set_lock", ue, "call", group),
            Change::Join { ue, group } => ("affiliate", ue, "group", Some(group)),
            Change::Leave { ue, group } => ("deaffiliate", ue, "group", Some(group)),
        };
        json!({"op": op, "ue": self.id(ue), field: group.map(|group| self.id(group))})
    }

    fn talker_id(&self, group: u32) -> String {
        format!("{}talker-{group}", self.prefix)
    }

    fn id(&self, number: u32) -> String {
        format!("{}{number}", self.prefix)
    }
}

/// Splits commands into batches that delay a worker by a few milliseconds at most.
pub fn batches(mut commands: impl Iterator<Item = Value>) -> impl Iterator<Item = Vec<Value>> {
    std::iter::from_fn(move || {
        Some(commands.by_ref().take(5000).collect::<Vec<_>>()).filter(|batch| !batch.is_empty())
    })
}
