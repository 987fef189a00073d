//! Finds what a datagram belongs to, by the port it came to and the address it came from.

use hashbrown::HashMap;

use super::state::LegId;
use super::table::Table;
use crate::tables::{Inlet, PortId};
use crate::wire::Endpoint;

#[derive(Clone, Copy, Debug)]
pub enum Route {
    Leg(LegId),
    Ue,
}

/// A map per port: the shim bounds how many share a port, and so how long a rehash takes.
#[derive(Debug, Default)]
pub struct Routes(Table<PortId, Port>);

#[derive(Debug, Default)]
struct Port {
    by_source: HashMap<Endpoint, Route>,
    any_source: Option<Route>,
}

impl Routes {
    #[inline]
    pub fn find(&self, port: PortId, source: Endpoint) -> Option<Route> {
        let port = self.0.get(port)?;
        port.any_source.or_else(|| port.by_source.get(&source).copied())
    }

    pub fn set(&mut self, inlet: Inlet, route: Option<Route>) {
        let port = self.0.entry(inlet.port).get_or_insert_default();
        match (inlet.source, route) {
            (None, _) => port.any_source = route,
            (Some(source), Some(route)) => _ = port.by_source.insert(source, route),
            (Some(source), None) => _ = port.by_source.remove(&source),
        }
    }
}
