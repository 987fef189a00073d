//! The ports on which streams arrive, and the sources that each port accepts.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::types::{Channel, PortId};
use crate::wire::{Dscp, Endpoint};

/// A receive filter: the port pair and the sources by which a stream and its floor control are
/// recognised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RxFilter {
    /// The node's port pair.
    pub port: PortId,
    /// The sources whose RTP is accepted.
    pub media: Accept,
    /// The sources whose floor messages are accepted.
    pub floor: Accept,
    /// The port that the peer's RTCP reports come from, if they are to be answered.
    pub rtcp_port: Option<u16>,
    /// The public address of a peer behind a NAT. The node learns the peer's ports from packets
    /// that come from this address or from a signalled one.
    pub nat: Option<IpAddr>,
    /// How closely the source of a packet must match.
    pub check: SourceCheck,
}

/// Where a peer may send from, given the address at which it receives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "api", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SourceCheck {
    /// From that address, or from where its NAT has put that address.
    #[default]
    Symmetric,
    /// From any port of its hosts. The node learns nothing, and sends to the signalled address.
    Asymmetric,
    /// From any host, which the node then learns. The peer needs a port pair to itself.
    Handover,
    /// From that address, which is another of the node's own ports, because the call passes twice.
    Hairpin,
}

/// The sources from which a port accepts a stream's packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accept {
    /// No source.
    Nobody,
    /// One address, once that is [known](Endpoint::is_known).
    Only(Endpoint),
    /// Any source, which means that the port cannot serve another stream. If the RTP is restricted
    /// to one address, floor messages must still come from that host.
    Anyone,
}

/// The addresses that a UE has for one call alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallAddress {
    /// The addresses, with the node's port pair for them.
    pub rx_filter: RxFilter,
    /// False if the UE's own filter is on that port and covers them already.
    pub has_routes: bool,
}

/// One end of a plain relay. Its RTCP uses the floor channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RelayEnd {
    /// Where this end's packets arrive, and where the other end's packets are sent.
    pub inlet: RxFilter,
    /// Whether its RTP is dropped.
    pub blocked: bool,
    /// Whether its RTP passes only once the other end sends to it.
    pub standby: bool,
    /// Whether its RTCP uses the RTP port. The relay converts if the two ends differ.
    pub rtcp_mux: bool,
    /// The code point of what is sent to it, unless that is the socket's.
    pub dscp: Option<Dscp>,
}

/// Which end of a plain relay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The first.
    A,
    /// The second.
    B,
}

impl RxFilter {
    /// A receive filter for a peer that is not behind a NAT, and whose RTCP reports are dropped.
    pub fn new(port: PortId, media: Accept, floor: Accept) -> Self {
        Self { port, media, floor, rtcp_port: None, nat: None, check: SourceCheck::Symmetric }
    }

    /// The sources that one port of the pair accepts.
    pub fn accepts(self, channel: Channel) -> Accept {
        match channel {
            Channel::Media => self.media,
            Channel::Floor => self.floor,
        }
    }

    /// Whether any source may send to one port of the pair, which then serves no other stream.
    pub fn takes_any_source(self, channel: Channel) -> bool {
        match self.accepts(channel) {
            Accept::Nobody => false,
            Accept::Only(_) => self.check == SourceCheck::Handover,
            Accept::Anyone => true,
        }
    }

    /// The source addresses that the receive filter reserves, possibly with repeats. Port 0 reserves every
    /// port of a host. The unspecified IP address stands for a peer that is not known yet.
    pub fn sources(self) -> impl Iterator<Item = (Channel, Endpoint)> {
        let named = [
            (Channel::Media, self.media.only()),
            (Channel::Floor, self.floor.only()),
            (Channel::Floor, self.reports()),
        ];
        named.into_iter().filter_map(|(channel, source)| Some((channel, source?))).flat_map(
            move |(channel, source)| {
                let has_any_port =
                    matches!(self.check, SourceCheck::Asymmetric | SourceCheck::Handover);
                let claims = match self.nat.or(has_any_port.then_some(source.ip)) {
                    Some(host) if source.is_known() => [source.ip, host].map(Endpoint::host),
                    _ => [source; 2],
                };
                claims.map(|claim| (channel, claim))
            },
        )
    }

    pub(crate) fn reports(self) -> Option<Endpoint> {
        Some(Endpoint { port: self.rtcp_port?, ..self.media.known()? })
    }
}

impl Accept {
    /// The accepted address, if exactly one is accepted.
    pub fn only(self) -> Option<Endpoint> {
        if let Self::Only(source) = self { Some(source) } else { None }
    }

    /// The accepted address, if there is exactly one and packets can be sent to it.
    pub fn known(self) -> Option<Endpoint> {
        self.only().filter(|source| source.is_known())
    }
}

impl CallAddress {
    /// Addresses that have routes of their own, or not.
    pub fn new(rx_filter: RxFilter, has_routes: bool) -> Self {
        Self { rx_filter, has_routes }
    }
}

impl RelayEnd {
    /// An end that is `blocked` or not.
    pub fn new(rx_filter: RxFilter, blocked: bool) -> Self {
        Self { inlet: rx_filter, blocked, standby: false, rtcp_mux: false, dscp: None }
    }
}
