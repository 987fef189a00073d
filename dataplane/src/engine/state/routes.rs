//! Finds what a datagram belongs to, by the socket it came to and the address it came from.

use hashbrown::HashMap;

use crate::engine::ids::LegId;
use crate::engine::table::Table;
use crate::tables::{End, RxFilter};
use crate::types::{Channel, PortId, RelayId, SocketId, UeId};
use crate::wire::Endpoint;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Leg(LegId),
    Ue(UeId),
    Relay(RelayId, End),
}

/// Each socket has its own map. The shim limits how many streams share a port, which bounds the
/// time that a rehash takes.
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
        let by_source = |source| socket.by_source.get(&source).copied();
        socket
            .any_source
            .or_else(|| by_source(source))
            .or_else(|| by_source(Endpoint::host(source.ip)))
    }

    pub fn set(&mut self, rx_filter: RxFilter, route: Option<Route>) {
        let sockets = self.0.entry(rx_filter.port).get_or_insert_default();
        for channel in [Channel::Media, Channel::Floor] {
            if rx_filter.takes_any_source(channel) {
                sockets[channel as usize].any_source = route;
            }
        }
        for (channel, source) in
            rx_filter.sources().filter(|(_, source)| !source.ip.is_unspecified())
        {
            let by_source = &mut sockets[channel as usize].by_source;
            match route {
                Some(route) => by_source.insert(source, route),
                None => by_source.remove(&source),
            };
        }
    }
}
