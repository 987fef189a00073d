//! Hands out the node's port pairs.
//!
//! A stream is known by its port and its source together, so many can share a port, and their
//! number is not bound by the number of ports. Only a stream that takes any source needs a port
//! to itself.

mod choice;
mod claims;
mod interfaces;
mod stored;

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;

use hashbrown::HashMap;
use talkburst_dataplane::tables::{Channel, PortId, RxFilter, SocketId, WorkerId};
use talkburst_dataplane::wire::Endpoint;
use talkburst_dataplane::worker::{Change, OwnAddresses};

pub use choice::PortRequest;
pub use interfaces::{Interface, Interfaces};
pub use stored::{PortShards, StoredPort};

use crate::core::api::command::{Address, Outcome, Side};
use crate::core::settings::PortRange;
use claims::Claims;

/// How many departed hosts a port remembers.
const DEPARTED: usize = 16;

/// Opens a socket, or returns `None` where there is no network.
pub type Binder = Box<dyn FnMut(Endpoint) -> io::Result<Option<UdpSocket>>>;

pub struct Ports {
    pub interfaces: Interfaces,
    range: PortRange,
    pub binder: Binder,
    /// The addresses of its sockets, as they are bound and as peers are told them.
    pub own: OwnAddresses,
    pub shards: PortShards,
    unbound: BTreeSet<PortId>,
    bind_fault: Option<String>,
    closed_drops: u64,
    /// The next pair to try. Pairs are used in rotation, so that a freed port stays unused for a
    /// while and its late packets are not taken for another call's.
    next_pair: usize,
    ports: Vec<Option<PortPair>>,
    free: Vec<PortId>,
    by_address: HashMap<Endpoint, PortId>,
    claims: Claims,
    shared: HashMap<(Side, WorkerId, IpAddr), PortPool>,
    /// The ports that were opened or left empty since the last call of `settle`.
    changed: Vec<PortId>,
}

struct PortPair {
    address: Endpoint,
    advertised: IpAddr,
    side: Side,
    worker: WorkerId,
    sockets: Vec<(SocketId, Arc<UdpSocket>)>,
    attached: bool,
    rx_filters: u32,
    exclusive: bool,
    /// The NAT addresses of the last peers to leave. Such a peer may still be sending, and must not
    /// be mistaken for a newer peer behind the same NAT.
    departed: VecDeque<IpAddr>,
}

#[derive(Default)]
struct PortPool {
    ports: Vec<PortId>,
    next: usize,
}

impl Ports {
    pub fn new(interfaces: Interfaces, range: PortRange, binder: Binder) -> Self {
        let (ports, free, by_address, shared, changed) = Default::default();
        let all = interfaces.access.iter().chain(&interfaces.core);
        let ips =
            BTreeSet::from_iter(all.flat_map(|interface| [interface.bound, interface.advertised]));
        Self {
            interfaces,
            range,
            binder,
            own: OwnAddresses::new(ips.clone()),
            shards: PortShards::new(1),
            unbound: BTreeSet::new(),
            bind_fault: None,
            closed_drops: 0,
            next_pair: 0,
            ports,
            free,
            by_address,
            claims: Claims::new(ips),
            shared,
            changed,
        }
    }

    /// How many pairs are open.
    pub fn len(&self) -> usize {
        self.by_address.len()
    }

    pub fn worker(&self, id: PortId) -> WorkerId {
        self.port(id).worker
    }

    /// Returns the address that a socket is bound to, or `None` once its port is closed.
    pub fn open_address(&self, socket: SocketId) -> Option<Endpoint> {
        Some(on_channel(self.ports[usize::from(socket.port())].as_ref()?.address, socket.channel()))
    }

    /// The pair's addresses as peers are told them, as the result of a command.
    pub fn outcome(&self, id: PortId) -> Outcome {
        let port = self.port(id);
        let address = |channel| {
            Some(Address(on_channel(Endpoint { ip: port.advertised, ..port.address }, channel)))
        };
        Outcome {
            media: address(Channel::Media),
            floor: address(Channel::Floor),
            ..Outcome::default()
        }
    }

    /// Returns the bound address and not the advertised one, because other nodes are on this side
    /// of any NAT.
    pub fn trunk_address(&self, id: PortId) -> Address {
        let PortPair { address, advertised, .. } = *self.port(id);
        Address(if address.ip.is_unspecified() {
            Endpoint { ip: advertised, ..address }
        } else {
            address
        })
    }

    /// Lists the ports that have `source` as an explicit source.
    pub fn taking_from(&self, source: Endpoint, channel: Channel) -> impl Iterator<Item = PortId> {
        self.claims.takers(source, channel)
    }

    /// The socket with this address.
    pub fn socket_at(&self, address: Endpoint) -> Option<SocketId> {
        let channel = if address.port.is_multiple_of(2) { Channel::Media } else { Channel::Floor };
        Some(SocketId::new(
            *self.by_address.get(&Endpoint { port: address.port & !1, ..address })?,
            channel,
        ))
    }

    /// If peers know one of the node's sockets by this address, returns the one that it sends from.
    pub fn own_address(&self, told: Endpoint) -> Option<Endpoint> {
        let mut interfaces = self.interfaces.access.iter().chain(&self.interfaces.core);
        interfaces.find_map(|&Interface { bound, advertised, .. }| {
            let is_open = [bound, advertised].contains(&told.ip)
                && self.socket_at(Endpoint { ip: bound, ..told }).is_some();
            is_open.then_some(Endpoint {
                ip: if bound.is_unspecified() { told.ip } else { bound },
                ..told
            })
        })
    }

    /// Frees one receive filter and takes another.
    pub fn exchange(&mut self, old: Option<RxFilter>, new: Option<RxFilter>) {
        if let Some(old) = old {
            self.vacate(old);
            if let Some(nat) =
                old.nat.filter(|_| new.is_none_or(|new| (new.port, new.nat) != (old.port, old.nat)))
            {
                let departed = &mut self.port_mut(old.port).departed;
                departed.push_front(nat);
                departed.truncate(DEPARTED);
            }
        }
        new.into_iter().for_each(|new| self.occupy(new));
    }

    /// Closes the ports that nothing uses, and tells each worker of its new and closed ones.
    pub fn settle(&mut self, changes: &mut [Change]) {
        for id in std::mem::take(&mut self.changed) {
            if self.ports[usize::from(id)].as_ref().is_some_and(|port| port.rx_filters == 0) {
                self.note_own(id, false);
            }
            let slot = &mut self.ports[usize::from(id)];
            if let Some(port) = slot.take_if(|port| port.rx_filters == 0) {
                self.unbound.remove(&id);
                self.closed_drops +=
                    port.sockets.iter().map(|(_, socket)| stored::drops_at(socket)).sum::<u64>();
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

    fn vacate(&mut self, rx_filter: RxFilter) {
        self.claims.remove(rx_filter);
        let port = self.port_mut(rx_filter.port);
        (port.rx_filters, port.exclusive) = (port.rx_filters - 1, false);
        if port.rx_filters == 0 {
            self.changed.push(rx_filter.port);
        }
    }

    fn occupy(&mut self, rx_filter: RxFilter) {
        self.claims.insert(rx_filter);
        let port = self.port_mut(rx_filter.port);
        (port.rx_filters, port.exclusive) = (port.rx_filters + 1, is_exclusive(rx_filter));
    }

    fn open(
        &mut self,
        interface: Interface,
        number: u16,
        side: Side,
        worker: WorkerId,
    ) -> io::Result<PortId> {
        let address = Endpoint { ip: interface.bound, port: number };
        let id = self.free.last().copied().unwrap_or_else(|| self.ports.len().into());
        let sockets = self.bind(id, address)?;
        self.register(interface, number, side, worker, sockets);
        self.note_own(id, true);
        Ok(id)
    }

    fn bind(
        &mut self,
        id: PortId,
        address: Endpoint,
    ) -> io::Result<Vec<(SocketId, Arc<UdpSocket>)>> {
        let mut sockets = Vec::new();
        for channel in [Channel::Media, Channel::Floor] {
            let socket = (self.binder)(on_channel(address, channel))?;
            sockets.extend(socket.map(|socket| (SocketId::new(id, channel), Arc::new(socket))));
        }
        Ok(sockets)
    }

    fn note_own(&self, id: PortId, is_own: bool) {
        let port = self.port(id);
        for (socket, _) in &port.sockets {
            for ip in [port.address.ip, port.advertised] {
                self.own.set(on_channel(Endpoint { ip, ..port.address }, socket.channel()), is_own);
            }
        }
    }

    fn register(
        &mut self,
        interface: Interface,
        number: u16,
        side: Side,
        worker: WorkerId,
        sockets: Vec<(SocketId, Arc<UdpSocket>)>,
    ) -> PortId {
        let address = Endpoint { ip: interface.bound, port: number };
        let id = self.free.pop().unwrap_or_else(|| {
            self.ports.push(None);
            (self.ports.len() - 1).into()
        });
        self.ports[usize::from(id)] = Some(PortPair {
            address,
            advertised: interface.advertised,
            side,
            worker,
            sockets,
            attached: false,
            rx_filters: 0,
            exclusive: false,
            departed: VecDeque::new(),
        });
        self.by_address.insert(address, id);
        self.changed.push(id);
        id
    }

    fn port(&self, id: PortId) -> &PortPair {
        self.ports[usize::from(id)].as_ref().expect("the port is open")
    }

    fn port_mut(&mut self, id: PortId) -> &mut PortPair {
        self.ports[usize::from(id)].as_mut().expect("the port is open")
    }
}

fn is_exclusive(rx_filter: RxFilter) -> bool {
    rx_filter.takes_any_source(Channel::Media) || rx_filter.takes_any_source(Channel::Floor)
}

fn on_channel(media: Endpoint, channel: Channel) -> Endpoint {
    Endpoint { port: media.port + u16::from(channel == Channel::Floor), ..media }
}
