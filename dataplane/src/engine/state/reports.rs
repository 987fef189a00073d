//! Where a peer's RTCP reports come from, and when the next one may be answered.

use std::time::Duration;

use bytes::Bytes;

use crate::Time;
use crate::engine::egress::DirectDatagram;
use crate::tables::RxFilter;
use crate::types::{Channel, SocketId};
use crate::wire::rtcp::EMPTY_REPORT;
use crate::wire::{Endpoint, TrafficClass};

/// The least time between two answers. It also stops an endless exchange with a peer that replies
/// to each of the node's reports.
const ANSWER_INTERVAL: Duration = Duration::from_secs(1);

/// One peer's reports.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reports {
    /// The channel on which the last report arrived, and its source.
    pub path: Option<(Channel, Endpoint)>,
    next_answer: Time,
}

impl Reports {
    /// Addresses a datagram to the peer, by the path on which its own reports arrive.
    pub fn address(&self, rx_filter: RxFilter, bytes: Bytes) -> Option<DirectDatagram> {
        let signalled = rx_filter.reports()?;
        let channel = if rx_filter.media.known() == Some(signalled) {
            Channel::Media
        } else {
            Channel::Floor
        };
        let is_current = |&(_, source): &(Channel, Endpoint)| {
            rx_filter
                .sources()
                .any(|(_, claim)| [source, Endpoint::host(source.ip)].contains(&claim))
        };
        let (channel, to) = self.path.filter(is_current).unwrap_or((channel, signalled));
        Some(DirectDatagram::new(
            SocketId::new(rx_filter.port, channel),
            to,
            TrafficClass::Voice,
            bytes,
        ))
    }

    pub fn answer(&mut self, rx_filter: RxFilter, now: Time) -> Option<DirectDatagram> {
        (self.next_answer <= now).then(|| self.next_answer = now + ANSWER_INTERVAL)?;
        self.address(rx_filter, Bytes::from_static(EMPTY_REPORT))
    }
}
