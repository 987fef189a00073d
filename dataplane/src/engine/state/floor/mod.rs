//! The state machines of floor control (TS 24.380).
//!
//! A leg's [`Floor`] is either a [`Server`] that runs in the node, or a [`Proxy`] that follows a
//! controlling server elsewhere. Each UE has a [`UeFloorState`] on its own worker.

pub mod announcement;
mod message;
mod policer;
mod proxy;
mod server;
mod snapshot;
mod srtcp;
mod ue;

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize};

pub use message::{CANCEL_NOTIFICATION, FloorAction, FloorMessage, NOT_QUEUED, Source};
pub use proxy::Proxy;
pub use server::{Context, Server};
pub use snapshot::UeFloorSnapshot;
pub use srtcp::{SrtcpContext, Window};
pub use ue::{CallFloorState, Session, UeFloorState};

use crate::Time;
use crate::types::{FloorRights, Kind, NodeId, UeId, WorkerId};
use crate::wire::floor::Message;

/// How long after a Release or an Idle the audio that it overtook is still played.
pub const TAIL: Duration = Duration::from_millis(200);

/// Identifies a UE within the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Party {
    /// `None` for this node.
    pub node: Option<NodeId>,
    pub worker: WorkerId,
    pub ue: UeId,
}

/// A party and its MCPTT ID. The ID is empty if it is not known.
pub type Named = (Party, Bytes);

/// The sender of a floor message. A floor keeps no list of members, so each message carries this.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Participant {
    pub party: Party,
    pub identity: Bytes,
    pub rights: FloorRights,
    /// Whether the request was made in SIP. The UE does not repeat such a request if the answer is
    /// lost.
    pub implicit: bool,
    /// Whether the sender's node is a guest with other members, which the owner node may not know
    /// yet.
    #[serde(rename = "has_company")]
    pub has_other_members: bool,
    /// The kind that the sender has declared, as its own node knows it. A guest's request can
    /// reach the owner node before the declaration does.
    #[serde(default)]
    pub declared: Kind,
}

/// Which members of a leg a message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Addressee {
    One(Party),
    /// All but the talker, if there is one.
    AllBut(Option<Party>),
}

/// What the node knows of a grant from the messages that it has relayed.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct GrantState {
    /// Whether it is the second grant of a dual floor.
    #[serde(default)]
    pub overrides: bool,
    #[serde(default)]
    pub revoked: bool,
}

impl GrantState {
    pub fn new(granted: Message<'_>) -> Self {
        Self { overrides: granted.is_about_override(), revoked: false }
    }

    /// On a dual floor, each talker may get the Idle that ends the other's burst.
    pub fn is_ended_by(self, idle: Message<'_>) -> bool {
        self.revoked || self.overrides == idle.is_about_override()
    }
}

/// The floor of one leg.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Floor {
    #[serde(rename = "Hosted")]
    Local(Server),
    Remote(Proxy),
}

impl Floor {
    /// The SRTCP context for the controlling server, if its messages are protected.
    pub fn srtcp(&mut self) -> Option<&mut SrtcpContext> {
        if let Self::Remote(proxy) = self { proxy.srtcp.as_deref_mut() } else { None }
    }

    /// The talker whom the latest Taken is not for.
    pub fn announced_talker(&self) -> Option<Party> {
        match self {
            Self::Local(server) => server.announced_talker(),
            Self::Remote(proxy) => proxy.latest_talker(),
        }
    }

    /// The UEs that are known to hold it, and those that wait for it.
    pub fn parties(&self) -> (Vec<Named>, Vec<Named>) {
        match self {
            Self::Local(server) => server.parties(),
            Self::Remote(proxy) => proxy.parties(),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        match self {
            Self::Local(server) => server.deadline(),
            Self::Remote(_) => None,
        }
    }
}

/// Reads a list that the first release handed over as at most one value.
fn one_or_many<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    from: D,
) -> Result<Vec<T>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Stored<T> {
        Many(Vec<T>),
        One(Option<T>),
    }
    Ok(match Stored::deserialize(from)? {
        Stored::Many(all) => all,
        Stored::One(only) => Vec::from_iter(only),
    })
}
