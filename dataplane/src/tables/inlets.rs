//! Whose packets a port takes.

use std::net::IpAddr;

use crate::types::{Channel, PortId};
use crate::wire::Endpoint;

/// Where a stream and its floor control come in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inlet {
    /// The node's port pair.
    pub port: PortId,
    /// Whose RTP is taken.
    pub media: Accept,
    /// Whose floor messages are taken.
    pub floor: Accept,
    /// The port that the peer's RTCP reports come from, if they are to be answered.
    pub rtcp_port: Option<u16>,
    /// The public address of a peer behind a NAT. Its ports are learned, there or on the hosts
    /// that it signalled.
    pub nat: Option<IpAddr>,
}

/// Whose packets a port takes for a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accept {
    /// Nobody's.
    Nobody,
    /// Those of one address, once that is [known](Endpoint::is_known).
    Only(Endpoint),
    /// Anyone's, so that the port can serve nothing else. Floor messages must still come from the
    /// host that the RTP has to come from.
    Anyone,
}

/// One end of a plain relay. Its RTCP has the place of floor control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RelayEnd {
    /// Where its packets come in, and so where the other end's go.
    pub inlet: Inlet,
    /// Whether its RTP is dropped.
    pub blocked: bool,
}

/// Which end of a plain relay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The first.
    A,
    /// The second.
    B,
}

impl Inlet {
    /// For a peer that is not behind a NAT, and whose reports are dropped.
    pub fn new(port: PortId, media: Accept, floor: Accept) -> Self {
        Self { port, media, floor, rtcp_port: None, nat: None }
    }

    /// Whose packets one port of the pair takes.
    pub fn accepts(self, channel: Channel) -> Accept {
        match channel {
            Channel::Media => self.media,
            Channel::Floor => self.floor,
        }
    }

    /// The sources that it claims by name, perhaps more than once. Port 0 claims a whole host, and
    /// the unspecified host stands for a peer that is not known yet.
    pub fn sources(self) -> impl Iterator<Item = (Channel, Endpoint)> {
        let named = [
            (Channel::Media, self.media.only()),
            (Channel::Floor, self.floor.only()),
            (Channel::Floor, self.reports()),
        ];
        named.into_iter().filter_map(|(channel, source)| Some((channel, source?))).flat_map(
            move |(channel, source)| {
                let claims = match self.nat {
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
    /// The one address, if it is that.
    pub fn only(self) -> Option<Endpoint> {
        if let Self::Only(source) = self { Some(source) } else { None }
    }

    /// The one address, if packets can be sent there.
    pub fn known(self) -> Option<Endpoint> {
        self.only().filter(|source| source.is_known())
    }
}

impl RelayEnd {
    /// An end that is `blocked` or not.
    pub fn new(inlet: Inlet, blocked: bool) -> Self {
        Self { inlet, blocked }
    }
}
