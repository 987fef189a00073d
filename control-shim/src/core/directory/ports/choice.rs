//! Chooses the port for a stream.

use std::io;
use std::net::IpAddr;

use talkburst_dataplane::tables::{Accept, Channel, PortId, RxFilter, WorkerId};
use talkburst_dataplane::wire::Endpoint;

use super::{Interface, Ports, is_exclusive};
use crate::core::api::command::{Peer, Side, SourceCheck};
use crate::core::api::{Code, Refusal};

/// The most streams on one port. It bounds the pause when a worker's map of them has to grow.
const MAX_RX_FILTERS: u32 = 14_000;
/// A worker spreads legs over this many ports before they share, so that a flood or a clump of
/// packets fills the receive queue of few others.
const CORE_SPREAD: usize = 64;
/// How many shared ports to try before opening another.
const PROBES: usize = 8;

/// What a stream needs of a port.
#[derive(Clone, Copy, Debug)]
pub struct PortRequest {
    /// The field of the command that a refusal names if no port is found.
    field: &'static str,
    side: Side,
    worker: WorkerId,
    /// The stream's sources. The receive filter's port is not set yet.
    rx_filter: RxFilter,
    /// A peer, whose IP version the port must have.
    pub peer: Option<Endpoint>,
    /// The host that a pending peer is likely to be on.
    pub likely_host: Option<IpAddr>,
    /// The even port, if the command names it.
    pub number: Option<u16>,
}

impl PortRequest {
    pub fn new(
        field: &'static str,
        side: Side,
        worker: WorkerId,
        rx_filter: impl FnOnce(PortId) -> RxFilter,
    ) -> Self {
        let rx_filter = rx_filter(0.into());
        Self {
            field,
            side,
            worker,
            rx_filter,
            peer: rx_filter.media.only(),
            likely_host: None,
            number: None,
        }
    }

    pub fn on(mut self, port: PortId) -> RxFilter {
        self.rx_filter.port = port;
        self.rx_filter
    }
}

impl Ports {
    /// Chooses ports for streams as if their `present` filters were free. A stream keeps its port if
    /// that still fits. This changes no receive filter.
    pub fn rechoose<const N: usize>(
        &mut self,
        requests: [PortRequest; N],
        present: [Option<RxFilter>; N],
    ) -> Result<[PortId; N], Refusal> {
        present.into_iter().flatten().for_each(|rx_filter| self.vacate(rx_filter));
        let mut chosen = Vec::with_capacity(N);
        let outcome = requests.into_iter().zip(present).try_for_each(|(request, present)| {
            let rx_filter =
                request.on(self.choose(request, present.map(|rx_filter| rx_filter.port))?);
            let mut peers =
                [rx_filter.media, rx_filter.floor].into_iter().filter_map(Accept::known);
            let is_meant = rx_filter.check == SourceCheck::Hairpin;
            if let Some(own) = peers.find(|&peer| !is_meant && self.own.contains(peer)) {
                let cause =
                    format!("{own} is one of the node's own ports, so packets would go round");
                return Err(Refusal::field(Code::Conflict, request.field, cause));
            }
            self.occupy(rx_filter);
            chosen.push(rx_filter);
            Ok(())
        });
        chosen.iter().for_each(|&rx_filter| self.vacate(rx_filter));
        present.into_iter().flatten().for_each(|rx_filter| self.occupy(rx_filter));
        outcome.map(|()| std::array::from_fn(|index| chosen[index].port))
    }

    fn choose(&mut self, request: PortRequest, current: Option<PortId>) -> Result<PortId, Refusal> {
        let interface = self.interface_for(request)?;
        if let Some(number) = request.number {
            return self.choose_exactly(request, interface, number);
        } else if let Some(current) = current.filter(|&port| self.fits(port, request)) {
            return Ok(current);
        } else if is_exclusive(request.rx_filter) {
            return self.open_next(interface, request);
        }
        let key = (request.side, request.worker, interface.bound);
        let size = self.shared.entry(key).or_default().ports.len();
        let wants_its_own = match request.rx_filter.media {
            // A peer that is pending may turn out to have the address of any other.
            Accept::Only(peer) if !peer.is_known() => {
                self.len() < usize::from(self.range.pairs() / 2)
            }
            Accept::Nobody => false,
            // The two passes of a call must be told apart from a loop, which returns to its own port.
            _ if request.rx_filter.check == SourceCheck::Hairpin => true,
            _ => request.side == Side::Core && size < CORE_SPREAD,
        };
        let probes = if wants_its_own { 0 } else { PROBES };
        let suits = |ports: &Self, port| {
            ports.may_join(port, request)
                && request.rx_filter.nat.is_none_or(|nat| !ports.port(port).departed.contains(&nat))
        };
        if let Some(port) = self.probe(key, probes, suits) {
            return Ok(port);
        }
        match self.open_next(interface, request) {
            Ok(port) => {
                let pool = self.shared.entry(key).or_default();
                pool.next = pool.ports.len();
                pool.ports.push(port);
                Ok(port)
            }
            Err(refusal) => {
                self.probe(key, size, |ports, port| ports.may_join(port, request)).ok_or(refusal)
            }
        }
    }

    fn choose_exactly(
        &mut self,
        request: PortRequest,
        interface: Interface,
        number: u16,
    ) -> Result<PortId, Refusal> {
        let refuse = |code, cause: String| Refusal::field(code, "port", cause);
        if !number.is_multiple_of(2) {
            return Err(refuse(
                Code::InvalidCommand,
                format!("{number} is odd; RTP takes an even port"),
            ));
        }
        let address = Endpoint { ip: interface.bound, port: number };
        match self.by_address.get(&address) {
            Some(&port) if self.fits(port, request) => Ok(port),
            Some(_) => Err(refuse(
                Code::Conflict,
                format!("{address} is in use; only groups with different sources can share a port"),
            )),
            None => self.open(interface, number, request.side, request.worker).map_err(|error| {
                refuse(
                    Code::NoPorts,
                    format!("cannot open {address} and the port above it: {error}"),
                )
            }),
        }
    }

    fn fits(&self, id: PortId, request: PortRequest) -> bool {
        let port = self.port(id);
        let has_room = if is_exclusive(request.rx_filter) {
            port.rx_filters == 0
        } else {
            !port.exclusive && port.rx_filters < MAX_RX_FILTERS
        };
        port.side == request.side
            && has_room
            && request.peer.is_none_or(|peer| peer.ip.is_ipv4() == port.address.ip.is_ipv4())
            && self.claims.are_free(request.on(id))
    }

    /// Whether a stream may share a port. A pending peer has been told its port, and cannot move if
    /// its address later clashes there. So no stream joins its port, and it joins no port where a
    /// clash is likely.
    fn may_join(&self, id: PortId, request: PortRequest) -> bool {
        let lacks = |host| self.claims.is_free(id, Channel::Media, host);
        self.fits(id, request)
            && !self.unbound.contains(&id)
            && (request.rx_filter.media == Accept::Nobody
                || lacks(Peer::pending(self.port(id).address.ip.is_ipv4()).0))
            && request.likely_host.map(Endpoint::host).is_none_or(lacks)
    }

    /// Looks for a shared port. Legs are spread over the pool. UEs fill one port after another, so
    /// that sends come in long runs on one socket.
    fn probe(
        &mut self,
        key: (Side, WorkerId, IpAddr),
        limit: usize,
        will_do: impl Fn(&Self, PortId) -> bool,
    ) -> Option<PortId> {
        let pool = self.shared.get(&key)?;
        let mut order =
            (0..limit.min(pool.ports.len())).map(|step| (pool.next + step) % pool.ports.len());
        let index = order.find(|&index| will_do(self, pool.ports[index]))?;
        let pool = self.shared.get_mut(&key)?;
        pool.next = index + usize::from(key.0 == Side::Core);
        Some(pool.ports[index])
    }

    fn interface_for(&self, request: PortRequest) -> Result<Interface, Refusal> {
        let ipv4 = request.peer.map(|peer| peer.ip.is_ipv4());
        self.interfaces.find(request.side, ipv4).ok_or_else(|| {
            let version = if ipv4 == Some(true) { 4 } else { 6 };
            let peer = request.peer.map_or(String::new(), |peer| Peer(peer).to_string());
            let kind = if request.side == Side::Core { "core" } else { "media" };
            let cause = format!("{peer} is IPv{version}, and the node has no such {kind} IP");
            Refusal::field(Code::Conflict, request.field, cause)
        })
    }

    fn open_next(&mut self, interface: Interface, request: PortRequest) -> Result<PortId, Refusal> {
        for _ in 0..self.range.pairs() {
            let address =
                Endpoint { ip: interface.bound, port: self.range.even_port(self.next_pair) };
            self.next_pair += 1;
            // Skip a port that a peer on this host has announced, since the peer may not have bound
            // it yet.
            let pair = [address, Endpoint { port: address.port + 1, ..address }];
            let is_a_peers = |own| {
                [request.rx_filter.media, request.rx_filter.floor].contains(&Accept::Only(own))
                    || self.claims.is_used_by_local_peer(own)
            };
            if self.by_address.contains_key(&address) || pair.into_iter().any(is_a_peers) {
                continue;
            }
            match self.open(interface, address.port, request.side, request.worker) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                Err(error) => {
                    return Err(Refusal::field(
                        Code::NoPorts,
                        request.field,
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
        Err(Refusal::field(Code::NoPorts, request.field, cause))
    }
}
