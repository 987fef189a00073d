//! Ports as they are stored, and how they are bound again.

use std::net::UdpSocket;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use talkburst_dataplane::io::kernel_drops;
use talkburst_dataplane::tables::{PortId, RxFilter, WorkerId};
use talkburst_dataplane::wire::Endpoint;

use super::{Ports, is_exclusive};
use crate::core::api::command::Side;
use crate::core::api::{Code, Refusal};

/// A port pair without its IP address, so that a node can move to another.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct StoredPort {
    pub number: u16,
    side: Side,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    ipv6: bool,
    /// The port's shard, which decides its worker.
    #[serde(rename = "lane")]
    shard: usize,
}

/// The worker of each port shard.
///
/// A UE and its legs must be on one worker, and so must all streams that share a port. A restart
/// with fewer workers merges shards. Their streams then come to share ports, so merged shards are
/// never split again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PortShards(Vec<usize>);

impl PortShards {
    pub fn new(workers: usize) -> Self {
        Self((0..workers).collect())
    }

    /// Maps the shards onto this many workers.
    pub fn folded(self, workers: usize) -> Self {
        Self(self.0.into_iter().map(|worker| worker % workers).collect())
    }

    /// Whether every shard of `earlier` still has the same worker.
    pub fn extends(&self, earlier: &Self) -> bool {
        self.0.starts_with(&earlier.0)
    }

    /// Adds a shard for each worker that has none.
    pub fn complete(&mut self, workers: usize) {
        let idle = Vec::from_iter((0..workers).filter(|worker| !self.0.contains(worker)));
        self.0.extend(idle);
    }
}

impl Ports {
    pub fn stored_port(&self, id: PortId) -> StoredPort {
        let port = self.port(id);
        StoredPort {
            number: port.address.port,
            side: port.side,
            ipv6: port.address.ip.is_ipv6(),
            shard: self
                .shards
                .0
                .iter()
                .position(|&own| own == usize::from(port.worker))
                .expect("each worker has a lane"),
        }
    }

    /// Gives a receive filter the port that it had. One that is not open yet is left for [`Self::bind_missing`].
    pub fn reopen(
        &mut self,
        stored_port: StoredPort,
        mut rx_filter: RxFilter,
        shared: bool,
    ) -> Result<RxFilter, Refusal> {
        let refuse = |cause| {
            Refusal::new(Code::Conflict, format!("it has port {}, {cause}", stored_port.number))
        };
        let interface = self.interfaces.find(stored_port.side, Some(!stored_port.ipv6));
        let interface = interface
            .ok_or_else(|| refuse("and the node has no address of that IP version now"))?;
        let worker = WorkerId::from(
            *self.shards.0.get(stored_port.shard).ok_or_else(|| refuse("on no worker"))?,
        );
        let address = Endpoint { ip: interface.bound, port: stored_port.number };
        rx_filter.port = match self.by_address.get(&address) {
            Some(&id) => id,
            None if stored_port.number.is_multiple_of(2) && stored_port.number > 0 => {
                let id = self.register(
                    interface,
                    stored_port.number,
                    stored_port.side,
                    worker,
                    Vec::new(),
                );
                self.unbound.insert(id);
                if shared && !is_exclusive(rx_filter) {
                    self.shared
                        .entry((stored_port.side, worker, interface.bound))
                        .or_default()
                        .ports
                        .push(id);
                }
                id
            }
            None => return Err(refuse("which is not even")),
        };
        let port = self.port(rx_filter.port);
        match (port.side, port.worker) == (stored_port.side, worker)
            && self.claims.are_free(rx_filter)
        {
            true => Ok(rx_filter),
            false => Err(refuse("which another row has in a way that rules this one out")),
        }
    }

    /// Binds the ports that have come from a store, as far as it can.
    pub fn bind_missing(&mut self) {
        self.bind_fault = None;
        for id in std::mem::take(&mut self.unbound) {
            let address = self.port(id).address;
            match self.bind(id, address) {
                Ok(sockets) => {
                    let port = self.port_mut(id);
                    (port.sockets, port.attached) = (sockets, false);
                    self.note_own(id, true);
                    self.changed.push(id);
                }
                Err(error) => {
                    self.bind_fault
                        .get_or_insert_with(|| format!("cannot open {address}: {error}"));
                    self.unbound.insert(id);
                }
            }
        }
    }

    /// How many pairs wait to be bound, and why the first could not be.
    pub fn missing(&self) -> (usize, Option<&str>) {
        (self.unbound.len(), self.bind_fault.as_deref().filter(|_| !self.unbound.is_empty()))
    }

    pub fn sockets(&self) -> impl Iterator<Item = &Arc<UdpSocket>> {
        self.ports.iter().flatten().flat_map(|port| &port.sockets).map(|(_, socket)| socket)
    }

    /// The datagrams that the kernel has dropped at the node's sockets, closed ones too.
    pub fn kernel_drops(&self) -> u64 {
        self.closed_drops + self.sockets().map(|socket| drops_at(socket)).sum::<u64>()
    }
}

pub(super) fn drops_at(socket: &UdpSocket) -> u64 {
    kernel_drops(socket).unwrap_or_default().into()
}
