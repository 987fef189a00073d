//! Commands about UEs and their users.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Address, Bounded, Codec, HeaderMode, Id, LockYieldsTo};

/// The settings of a UE. A field left out takes its default.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PutUe {
    /// Its id.
    pub ue: Id,
    /// Its RTP address.
    pub media: Address,
    /// Its floor control address.
    pub floor: Option<Address>,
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
    /// The most groups and private calls that it is in at once. No limit by default.
    pub max_calls: Option<u16>,
    /// The most private calls with floor control that it is in at once (N10). No limit by default.
    pub max_private_calls: Option<u16>,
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
