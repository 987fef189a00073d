//! The addresses of a UE that is behind a NAT, sends RTCP reports, or has ports for single calls.

use super::Latches;
use super::reports::Reports;
use crate::tables::RxFilter;
use crate::types::{CallId, Channel, SocketId};
use crate::wire::Endpoint;

/// Which of a UE's addresses a datagram uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    /// The address that its calls share.
    Session,
    /// The address that it has for this call alone.
    Call(CallId),
}

#[derive(Debug)]
pub struct UeAddressing {
    pub session: UeAddress,
    pub calls: Vec<(CallId, UeAddress)>,
}

/// One pair of a UE's audio and floor addresses, with the node's port pair for them.
#[derive(Debug)]
pub struct UeAddress {
    pub rx_filter: RxFilter,
    /// False if its packets are routed to the UE by the session's filter.
    pub has_routes: bool,
    pub latches: Latches,
    pub reports: Reports,
}

impl UeAddress {
    pub fn new(rx_filter: RxFilter) -> Self {
        Self {
            rx_filter,
            has_routes: false,
            latches: Latches::default(),
            reports: Reports::default(),
        }
    }
}

impl UeAddressing {
    pub fn new(session: RxFilter) -> Self {
        Self { session: UeAddress::new(session), calls: Vec::new() }
    }

    /// The address that a call uses. One that is still pending is of no use.
    #[inline]
    pub fn via_for(&self, call: CallId) -> Via {
        let own = self.calls.iter().find(|&&(own, _)| own == call);
        own.and_then(|(_, own)| own.rx_filter.media.known())
            .map_or(Via::Session, |_| Via::Call(call))
    }

    /// Whether a call uses this address, or an equal one.
    #[inline]
    pub fn carries(&self, via: Via, call: CallId) -> bool {
        let own = self.via_for(call);
        own == via || self[own].rx_filter == self[via].rx_filter
    }

    /// The address that a datagram is from. Several can share one of the node's ports, and behind a
    /// NAT the source alone may not tell them apart.
    #[inline]
    pub fn via_of(&self, socket: SocketId, source: Endpoint, bytes: &[u8]) -> Via {
        if self.calls.is_empty() {
            return Via::Session;
        }
        let calls = self.calls.iter().rev().map(|(call, own)| (Via::Call(*call), own));
        let all = calls.chain([(Via::Session, &self.session)]);
        all.filter(|(_, own)| own.rx_filter.port == socket.port())
            .max_by_key(|(_, own)| own.latches.resemblance(socket.channel(), source, bytes))
            .map_or(Via::Session, |(via, _)| via)
    }

    /// Where to send, and from which socket.
    #[inline]
    pub fn destination(&self, via: Via, channel: Channel) -> Option<(SocketId, Endpoint)> {
        let own = &self[via];
        Some((SocketId::new(own.rx_filter.port, channel), own.latches.address(channel)?))
    }
}

impl std::ops::Index<Via> for UeAddressing {
    type Output = UeAddress;

    #[inline]
    fn index(&self, via: Via) -> &UeAddress {
        let own = self.calls.iter().find(|&&(call, _)| via == Via::Call(call));
        own.map_or(&self.session, |(_, own)| own)
    }
}

impl std::ops::IndexMut<Via> for UeAddressing {
    #[inline]
    fn index_mut(&mut self, via: Via) -> &mut UeAddress {
        let own = self.calls.iter_mut().find(|(call, _)| via == Via::Call(*call));
        own.map_or(&mut self.session, |(_, own)| own)
    }
}
