//! Hands out the node's port pairs.
//!
//! A stream is known by its port and its source together, so many can share a port, and their
//! number is not bound by the number of ports. Only a stream that takes any source needs a port
//! to itself.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;

use hashbrown::HashMap;
use talkburst_dataplane::tables::{Accept, Channel, Inlet, PortId, SocketId, WorkerId};
use talkburst_dataplane::wire::Endpoint;
use talkburst_dataplane::worker::Change;

use crate::command::{Address, Outcome};
use crate::config::PortRange;
use crate::{Code, Refusal};

/// The most streams on one port. It bounds the pause when a worker's map of them has to grow.
const MAX_INLETS: u32 = 14_000;
/// A worker spreads legs over this many ports before they share, so that a flood or a clump of
/// packets fills the receive queue of few others.
const CORE_SPREAD: usize = 64;
/// How many shared ports to try before opening another.
const PROBES: usize = 8;

/// Opens a socket, or returns `None` where there is no network.
pub type Binder = Box<dyn FnMut(Endpoint) -> io::Result<Option<UdpSocket>>>;

/// Whom a port faces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    /// UEs.
    Access,
    /// Controlling servers.
    Core,
}

/// What a stream needs of a port.
#[derive(Clone, Copy, Debug)]
pub struct Need {
    /// The field of the command to blame if there is none.
    pub field: &'static str,
    pub side: Side,
    pub media: Accept,
    pub floor: Accept,
    pub worker: WorkerId,
}

impl Need {
    pub fn on(self, port: PortId) -> Inlet {
        Inlet { port, media: self.media, floor: self.floor }
    }

    fn is_exclusive(self) -> bool {
        self.media == Accept::Anyone || self.floor == Accept::Anyone
    }
}

pub struct Ports {
    ips: Vec<IpAddr>,
    range: PortRange,
    binder: Binder,
    /// Pairs are tried round and round, so that a freed port rests before it is used again and
    /// its last packets are not taken for another call's.
    next_pair: usize,
    ports: Vec<Option<Port>>,
    free: Vec<PortId>,
    by_address: HashMap<Endpoint, PortId>,
    by_source: BTreeSet<(Endpoint, Channel, PortId)>,
    shared: HashMap<(Side, WorkerId, IpAddr), Pool>,
    /// Ports opened or left empty since the last settlement.
    changed: Vec<PortId>,
}

struct Port {
    address: Endpoint,
    side: Side,
    worker: WorkerId,
    sockets: Vec<(SocketId, Arc<UdpSocket>)>,
    attached: bool,
    inlets: u32,
    exclusive: bool,
}

#[derive(Default)]
struct Pool {
    ports: Vec<PortId>,
    next: usize,
}

impl Ports {
    /// `ips` must not be empty. The first serves the streams that name no source.
    pub fn new(ips: Vec<IpAddr>, range: PortRange, binder: Binder) -> Self {
        Self {
            ips,
            range,
            binder,
            next_pair: 0,
            ports: Vec::new(),
            free: Vec::new(),
            by_address: HashMap::new(),
            by_source: BTreeSet::new(),
            shared: HashMap::new(),
            changed: Vec::new(),
        }
    }

    pub fn worker(&self, id: PortId) -> WorkerId {
        self.port(id).worker
    }

    /// `None` once the port is closed.
    pub fn open_address(&self, socket: SocketId) -> Option<Endpoint> {
        Some(on_channel(self.ports[usize::from(socket.port())].as_ref()?.address, socket.channel()))
    }

    /// The pair's addresses, as the result of a command.
    pub fn outcome(&self, id: PortId) -> Outcome {
        let address = |channel| self.open_address(SocketId::new(id, channel)).map(Address);
        Outcome {
            media: address(Channel::Media),
            floor: address(Channel::Floor),
            ..Outcome::default()
        }
    }

    /// The ports that take packets from `source` by name.
    pub fn taking_from(&self, source: Endpoint, channel: Channel) -> impl Iterator<Item = PortId> {
        let entries = self.by_source.range((source, channel, 0.into())..);
        entries
            .take_while(move |&&(from, on, _)| (from, on) == (source, channel))
            .map(|&(.., port)| port)
    }

    /// The socket with this address.
    pub fn socket_at(&self, address: Endpoint) -> Option<SocketId> {
        let channel = if address.port.is_multiple_of(2) { Channel::Media } else { Channel::Floor };
        Some(SocketId::new(
            *self.by_address.get(&Endpoint { port: address.port & !1, ..address })?,
            channel,
        ))
    }

    /// A port for a stream: its `current` one if that will do. The stream's inlet must be vacant.
    pub fn choose(&mut self, need: Need, current: Option<PortId>) -> Result<PortId, Refusal> {
        if let Some(current) = current.filter(|&port| self.fits(port, need)) {
            return Ok(current);
        }
        let ip = self.ip_for(need)?;
        if need.is_exclusive() {
            return self.open_next(ip, need);
        }
        let key = (need.side, need.worker, ip);
        let size = self.shared.entry(key).or_default().ports.len();
        let probes =
            if need.side == Side::Core && need.media != Accept::Nobody && size < CORE_SPREAD {
                0
            } else {
                PROBES
            };
        if let Some(port) = self.probe(key, need, probes) {
            return Ok(port);
        }
        match self.open_next(ip, need) {
            Ok(port) => {
                let pool = self.shared.entry(key).or_default();
                pool.next = pool.ports.len();
                pool.ports.push(port);
                Ok(port)
            }
            Err(refusal) => self.probe(key, need, size).ok_or(refusal),
        }
    }

    /// The pair that starts at `number`. The stream's inlet must be vacant.
    pub fn choose_exactly(&mut self, need: Need, number: u16) -> Result<PortId, Refusal> {
        let refuse = |code, cause: String| Refusal::field(code, "port", cause);
        if !number.is_multiple_of(2) {
            return Err(refuse(
                Code::InvalidCommand,
                format!("{number} is odd; RTP takes an even port"),
            ));
        }
        let address = Endpoint { ip: self.ip_for(need)?, port: number };
        match self.by_address.get(&address) {
            Some(&port) if self.fits(port, need) => Ok(port),
            Some(_) => Err(refuse(
                Code::Conflict,
                format!("{address} is in use; only groups with different sources can share a port"),
            )),
            None => (self.open(address, need)).map_err(|error| {
                refuse(
                    Code::NoPorts,
                    format!("cannot open {address} and the port above it: {error}"),
                )
            }),
        }
    }

    /// Frees one inlet and takes another.
    pub fn exchange(&mut self, old: Option<Inlet>, new: Option<Inlet>) {
        if let Some(inlet) = old {
            sources(inlet).for_each(|entry| _ = self.by_source.remove(&entry));
            let port = self.port_mut(inlet.port);
            (port.inlets, port.exclusive) = (port.inlets - 1, false);
            if port.inlets == 0 {
                self.changed.push(inlet.port);
            }
        }
        if let Some(inlet) = new {
            self.by_source.extend(sources(inlet));
            let port = self.port_mut(inlet.port);
            (port.inlets, port.exclusive) =
                (port.inlets + 1, [inlet.media, inlet.floor].contains(&Accept::Anyone));
        }
    }

    /// Closes the ports that nothing uses, and tells each worker of its new and closed ones.
    pub fn settle(&mut self, changes: &mut [Change]) {
        for id in std::mem::take(&mut self.changed) {
            let slot = &mut self.ports[usize::from(id)];
            if let Some(port) = slot.take_if(|port| port.inlets == 0) {
                if port.attached {
                    changes[usize::from(port.worker)]
                        .detach
                        .extend(port.sockets.iter().map(|(id, _)| id));
                }
                if let Some(pool) = self.shared.get_mut(&(port.side, port.worker, port.address.ip))
                {
                    pool.ports.retain(|&other| other != id);
                }
                self.by_address.remove(&port.address);
                self.free.push(id);
            } else if let Some(port) = slot
                && !std::mem::replace(&mut port.attached, true)
            {
                changes[usize::from(port.worker)].attach.extend(port.sockets.iter().cloned());
            }
        }
    }

    fn fits(&self, id: PortId, need: Need) -> bool {
        let port = self.port(id);
        let has_room = if need.is_exclusive() {
            port.inlets == 0
        } else {
            !port.exclusive && port.inlets < MAX_INLETS
        };
        let is_distinct = |entry @ (source, ..): (Endpoint, _, _)| {
            source.ip.is_ipv4() == port.address.ip.is_ipv4() && !self.by_source.contains(&entry)
        };
        port.side == need.side && has_room && sources(need.on(id)).all(is_distinct)
    }

    /// Legs go round the pool. UEs fill one port after another, which keeps sends in long runs.
    fn probe(&mut self, key: (Side, WorkerId, IpAddr), need: Need, limit: usize) -> Option<PortId> {
        let pool = self.shared.get(&key)?;
        let mut order =
            (0..limit.min(pool.ports.len())).map(|step| (pool.next + step) % pool.ports.len());
        let index = order.find(|&index| self.fits(pool.ports[index], need))?;
        let pool = self.shared.get_mut(&key)?;
        pool.next = index + usize::from(need.side == Side::Core);
        Some(pool.ports[index])
    }

    fn ip_for(&self, need: Need) -> Result<IpAddr, Refusal> {
        let Some(source) = need.media.only() else { return Ok(self.ips[0]) };
        self.ips.iter().copied().find(|ip| ip.is_ipv4() == source.ip.is_ipv4()).ok_or_else(|| {
            let version = if source.ip.is_ipv4() { 4 } else { 6 };
            let cause = format!("{source} is IPv{version}, and the node has no such media IP");
            Refusal::field(Code::Conflict, need.field, cause)
        })
    }

    fn open_next(&mut self, ip: IpAddr, need: Need) -> Result<PortId, Refusal> {
        for _ in 0..self.range.pairs() {
            let address = Endpoint { ip, port: self.range.even_port(self.next_pair) };
            self.next_pair += 1;
            if self.by_address.contains_key(&address) {
                continue;
            }
            match self.open(address, need) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                Err(error) => {
                    return Err(Refusal::field(
                        Code::NoPorts,
                        need.field,
                        format!("cannot open {address}: {error}"),
                    ));
                }
                Ok(port) => return Ok(port),
            }
        }
        let cause = format!(
            "every port in {} is in use; streams share a port only if each has its own source address",
            self.range
        );
        Err(Refusal::field(Code::NoPorts, need.field, cause))
    }

    fn open(&mut self, address: Endpoint, Need { side, worker, .. }: Need) -> io::Result<PortId> {
        let id = self.free.last().copied().unwrap_or_else(|| self.ports.len().into());
        let mut sockets = Vec::new();
        for channel in [Channel::Media, Channel::Floor] {
            let socket = (self.binder)(on_channel(address, channel))?;
            sockets.extend(socket.map(|socket| (SocketId::new(id, channel), Arc::new(socket))));
        }
        if self.free.pop().is_none() {
            self.ports.push(None);
        }
        self.ports[usize::from(id)] = Some(Port {
            address,
            side,
            worker,
            sockets,
            attached: false,
            inlets: 0,
            exclusive: false,
        });
        self.by_address.insert(address, id);
        self.changed.push(id);
        Ok(id)
    }

    fn port(&self, id: PortId) -> &Port {
        self.ports[usize::from(id)].as_ref().expect("the port is open")
    }

    fn port_mut(&mut self, id: PortId) -> &mut Port {
        self.ports[usize::from(id)].as_mut().expect("the port is open")
    }
}

fn on_channel(media: Endpoint, channel: Channel) -> Endpoint {
    Endpoint { port: media.port + u16::from(channel == Channel::Floor), ..media }
}

fn sources(inlet: Inlet) -> impl Iterator<Item = (Endpoint, Channel, PortId)> {
    [Channel::Media, Channel::Floor]
        .into_iter()
        .filter_map(move |channel| Some((inlet.accepts(channel).only()?, channel, inlet.port)))
}
