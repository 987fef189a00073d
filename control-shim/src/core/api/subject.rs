//! The things that a command can be about.

use std::fmt;

use crate::core::api::command::{Command, Id};

/// What a row in the cluster registry is about.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Name {
    Ue(Id),
    User(Id),
    /// A group that the node owns. The row is a `GroupOwnerRow`.
    Group(Id),
    /// Another node's group that has members on this node. The row is a `GroupSubscription`.
    Subscription(Id),
}

/// A list of the API whose items commands make and remove. Items are removed in this order, since
/// those of one list may name those of a later one.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum List {
    Ues,
    Users,
    Groups,
    Pools,
    Relays,
}

/// An item of such a list.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub list: List,
    pub id: Id,
    /// The command that removes it.
    pub removal: Command,
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ue(id) => write!(f, "UE {id:?}"),
            Self::User(id) => write!(f, "user {id:?}"),
            Self::Group(id) | Self::Subscription(id) => write!(f, "group {id:?}"),
        }
    }
}
