//! Commands about UEs and their users.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Address, Bounded, Codec, HeaderMode, Id, LockYieldsTo, PayloadType, Peer, Port, SourceCheck,
    Tmgi,
};

/// The settings of a UE. A field left out takes its default.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PutUe {
    /// The UE's id.
    pub ue: Id,
    /// The UE's RTP address.
    pub media: Peer,
    /// The UE's floor control address.
    pub floor: Option<Address>,
    /// The port that the UE's RTCP reports come from. If it is set, the node answers them. With
    /// rtcp-mux, give the port of `media`.
    #[schema(value_type = Option<u16>, minimum = 1)]
    pub rtcp_port: Option<Port>,
    /// The UE's public IP address, if it is behind a NAT. The node then learns its ports from its
    /// packets.
    #[schema(value_type = Option<String>)]
    pub nat: Option<IpAddr>,
    /// Where the UE may send from. `symmetric` by default.
    pub source_check: Option<SourceCheck>,
    /// How the node treats the RTP headers that it sends to the UE. `passthrough` by default.
    pub header: Option<HeaderMode>,
    /// How many calls it hears at once. 1 by default.
    #[schema(value_type = Option<u8>, minimum = 1, maximum = 128)]
    pub max_streams: Option<Bounded<1, 128>>,
    /// The lowest kind of call that overrides the UE's lock and holds. The node's setting by
    /// default.
    pub lock_yields_to: Option<LockYieldsTo>,
    /// Whether its lock ends with the conversation. The node's setting by default.
    pub lock_ends_with_conversation: Option<bool>,
    /// A group that is the UE's primary whenever the UE is affiliated to it. The UE can choose no
    /// other.
    pub fixed_primary: Option<Id>,
    /// A group that the UE is locked to whenever the UE is affiliated to it. The UE can choose no
    /// other.
    pub fixed_lock: Option<Id>,
    /// Whether it gets only urgent media while it talks. False by default.
    pub half_duplex: Option<bool>,
    /// Whether its calls are announced to it with Connect and Disconnect. False by default.
    pub pre_established: Option<bool>,
    /// The header SSRC that the UE wants on the floor messages of its pre-established session.
    pub floor_ssrc: Option<u32>,
    /// The number of the audio `m=` line in the SDP of that session, for Connect. 1 by default.
    pub audio_line: Option<u8>,
    /// The number of the floor control `m=` line in that SDP. 2 by default.
    pub floor_line: Option<u8>,
    /// The codecs that the UE supports. By default it is assumed to support every group's codec.
    pub codecs: Option<Box<[Codec]>>,
    /// The payload type that the UE receives, for any affiliation that does not set one.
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
            source_check: None,
            header: None,
            max_streams: None,
            lock_yields_to: None,
            lock_ends_with_conversation: None,
            fixed_primary: None,
            fixed_lock: None,
            half_duplex: None,
            pre_established: None,
            floor_ssrc: None,
            audio_line: None,
            floor_line: None,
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
    /// Every bearer that the UE receives. If the list is empty, the UE gets everything by unicast.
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
    /// The user's MCPTT ID.
    pub user: Id,
    /// The groups that it is a member of, and so may affiliate to. Any by default.
    pub groups: Option<BTreeSet<Id>>,
    /// The groups that a UE is affiliated to when the user signs in on it.
    pub implicit_groups: Option<Box<[Id]>>,
    /// The most groups that it is affiliated to, over all its UEs (N2). No limit by default.
    pub max_affiliations: Option<u16>,
    /// The most calls that it hears at once, over all its UEs (N6). No limit by default.
    pub max_streams: Option<u16>,
    /// Whether it may take part in ambient listening, on either side. True by default.
    pub ambient_listening: Option<bool>,
}

/// A user and the UE that the user signs in on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SignIn {
    /// The user.
    pub user: Id,
    /// The UE.
    pub ue: Id,
}

/// A user and the UE that the user signs out of.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SignOut {
    /// The user.
    pub user: Id,
    /// The UE. All of the user's UEs by default.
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
