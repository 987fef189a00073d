//! Commands about plain relays.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Address, Bounded, Id, Peer, Port, Side, SourceCheck};

/// A plain relay: each of two peers gets what the other sends, with no selection or rewriting.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PutRelay {
    /// The relay's id.
    pub relay: Id,
    /// The first peer.
    pub a: RelayEnd,
    /// The second peer.
    pub b: RelayEnd,
    /// The DSCP of its packets. The node's `dscp` by default.
    #[schema(value_type = Option<u8>, maximum = 63)]
    pub dscp: Option<Bounded<0, 63>>,
}

/// One peer of a plain relay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RelayEnd {
    /// The peer's RTP address.
    pub media: Peer,
    /// The peer's RTCP address. The port above `media` by default.
    pub rtcp: Option<Address>,
    /// The peer's public IP address, if it is behind a NAT. The node then learns its ports from its
    /// packets.
    #[schema(value_type = Option<String>)]
    pub nat: Option<IpAddr>,
    /// Where the peer may send from. `symmetric` by default.
    pub source_check: Option<SourceCheck>,
    /// The interface that faces the peer. `access` by default.
    pub side: Option<Side>,
    /// Whether the node drops the peer's RTP. False by default.
    pub blocked: Option<bool>,
    /// Whether the node drops the peer's RTP until the other peer sends to it. False by default.
    pub standby: Option<bool>,
    /// Whether the peer's RTCP uses its RTP port. The node converts if the two peers differ. False
    /// by default.
    pub rtcp_mux: Option<bool>,
    /// The node's even port for the peer. By default, the node chooses one.
    #[schema(value_type = Option<u16>, minimum = 2)]
    pub port: Option<Port>,
}

/// Names a plain relay to remove.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RemoveRelay {
    /// The relay.
    pub relay: Id,
}
