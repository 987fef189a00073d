//! Commands about UEs and their users.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Address, Bounded, Codec, HeaderMode, Id, LockYieldsTo, PayloadType, Peer, Port, Tmgi};

/// The settings of a UE. A field left out takes its default.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PutUe {
    /// Its id.
    pub ue: Id,
    /// Its RTP address.
    pub media: Peer,
    /// Its floor control address.
    pub floor: Option<Address>,
    /// The port of its RTCP reports, which are then answered. That of `media` under rtcp-mux.
    #[schema(value_type = Option<u16>, minimum = 1)]
    pub rtcp_port: Option<Port>,
    /// Its public IP address, if it is behind a NAT and its ports are to be learned.
    #[schema(value_type = Option<String>)]
    pub nat: Option<IpAddr>,
    /// What it gets as RTP header. `passthrough` by default.
    pub header: Option<HeaderMode>,
    /// How many calls it hears at once. 1 by default.
    #[schema(value_type = Option<u8>, minimum = 1, maximum = 128)]
    pub max_streams: Option<Bounded<1, 128>>,
    /// The lowest kind of call that passes its lock and holds. The node's setting by default.
    pub lock_yields_to: Option<LockYieldsTo>,
    /// Whether its lock ends with the conversation. The node's setting by default.
    pub lock_ends_with_conversation: Option<bool>,
    /// A group that is its primary whenever it is affiliated to it. It can choose no other.
    pub fixed_primary: Option<Id>,
    /// A group that it is locked to whenever it is affiliated to it. It can choose no other.
    pub fixed_lock: Option<Id>,
    /// Whether it gets only urgent media while it talks. False by default.
    pub half_duplex: Option<bool>,
    /// Whether its calls are announced to it with Connect and Disconnect. False by default.
    pub pre_established: Option<bool>,
    /// The codecs that it has. By default it is taken to have every group's.
    pub codecs: Option<Box<[Codec]>>,
    /// Its payload type for the codec of any group whose affiliation names none.
    #[schema(value_type = Option<u8>, maximum = 127)]
    pub payload_type: Option<PayloadType>,
    /// The most groups and private calls that it is in at once. No limit by default.
    pub max_calls: Option<u16>,
    /// The most private calls with floor control that it is in at once (N10). No limit by default.
    pub max_private_calls: Option<u16>,
}

impl PutUe {
    /// A UE with every default.
    pub(crate) fn named(ue: Id, media: Peer) -> Self {
        Self {
            ue,
            media,
            floor: None,
            rtcp_port: None,
            nat: None,
            header: None,
            max_streams: None,
            lock_yields_to: None,
            lock_ends_with_conversation: None,
            fixed_primary: None,
            fixed_lock: None,
            half_duplex: None,
            pre_established: None,
            codecs: None,
            payload_type: None,
            max_calls: None,
            max_private_calls: None,
        }
    }
}

/// The multicast bearers that a UE receives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SetListening {
    /// The UE.
    pub ue: Id,
    /// All of them. With none, it gets everything by unicast.
    pub bearers: Box<[Tmgi]>,
}

/// Names a UE to remove.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RemoveUe {
    /// The UE.
    pub ue: Id,
}

/// The profile of a user. A field left out takes its default.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PutUser {
    /// Its MCPTT ID.
    pub user: Id,
    /// The groups that it is a member of, and so may affiliate to. Any by default.
    pub groups: Option<BTreeSet<Id>>,
    /// The groups that a UE is affiliated to when the user signs in on it.
    pub implicit_groups: Option<Box<[Id]>>,
    /// The most groups that it is affiliated to, over all its UEs (N2). No limit by default.
    pub max_affiliations: Option<u16>,
    /// The most calls that it hears at once, over all its UEs (N6). No limit by default.
    pub max_streams: Option<u16>,
}

/// A user and the UE that it takes up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SignIn {
    /// The user.
    pub user: Id,
    /// The UE.
    pub ue: Id,
}

/// A user and the UE that it leaves.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SignOut {
    /// The user.
    pub user: Id,
    /// The UE. All the user's by default.
    pub ue: Option<Id>,
}

/// Names a user to remove.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RemoveUser {
    /// The user.
    pub user: Id,
}
