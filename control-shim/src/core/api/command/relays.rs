//! Commands about plain relays.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Address, Id, Peer, Side};

/// Two peers, each of which gets what the other sends. Nothing is selected or changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PutRelay {
    /// Its id.
    pub relay: Id,
    /// One end.
    pub a: RelayEnd,
    /// The other.
    pub b: RelayEnd,
}

/// One peer of a plain relay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RelayEnd {
    /// Its RTP address.
    pub media: Peer,
    /// Its RTCP address. The port above by default.
    pub rtcp: Option<Address>,
    /// Its public IP address, if it is behind a NAT and its ports are to be learned.
    #[schema(value_type = Option<String>)]
    pub nat: Option<IpAddr>,
    /// The interface that faces it. `access` by default.
    pub side: Option<Side>,
    /// Whether its RTP is dropped. False by default.
    pub blocked: Option<bool>,
}

/// Names a plain relay to remove.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RemoveRelay {
    /// The relay.
    pub relay: Id,
}
