//! Finds what a datagram belongs to, by the socket it came to and the address it came from.

use hashbrown::HashMap;

use super::state::LegId;
use super::table::Table;
use crate::tables::{Accept, Channel, Inlet, PortId, SocketId, UeId};
use crate::wire::Endpoint;

#[derive(Clone, Copy, Debug)]
pub enum Route {
    Leg(LegId),
    Ue(UeId),
}

/// A map per socket: the shim bounds how many share a port, and so how long a rehash takes.
#[derive(Debug, Default)]
pub struct Routes(Table<PortId, [Socket; 2]>);

#[derive(Debug, Default)]
struct Socket {
    by_source: HashMap<Endpoint, Route>,
    any_source: Option<Route>,
}

impl Routes {
    #[inline]
    pub fn find(&self, socket: SocketId, source: Endpoint) -> Option<Route> {
        let socket = &self.0.get(socket.port())?[socket.channel() as usize];
        socket.any_source.or_else(|| socket.by_source.get(&source).copied())
    }

    pub fn set(&mut self, inlet: Inlet, route: Option<Route>) {
        let sockets = self.0.entry(inlet.port).get_or_insert_default();
        for channel in [Channel::Media, Channel::Floor] {
            let socket = &mut sockets[channel as usize];
            match (inlet.accepts(channel), route) {
                (Accept::Nobody, _) => {}
                (Accept::Anyone, _) => socket.any_source = route,
                (Accept::Only(source), Some(route)) => _ = socket.by_source.insert(source, route),
                (Accept::Only(source), None) => _ = socket.by_source.remove(&source),
            }
        }
    }
}
