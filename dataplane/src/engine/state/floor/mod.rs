//! The state machines of floor control (TS 24.380).
//!
//! A leg's [`Floor`] is either a [`Server`] that the node hosts, or a [`Proxy`] that follows a
//! controlling server elsewhere. Each UE has a [`Terminal`] on its own worker.

mod hop;
mod live;
mod policer;
mod proxy;
mod server;
mod terminal;
mod words;

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use hop::{Hop, Window};
pub use live::{LiveStake, LiveTerminal};
pub use proxy::Proxy;
pub use server::{Context, Server};
pub use terminal::{Session, Stake, Terminal};
pub use words::{CANCEL_NOTIFICATION, NOT_QUEUED, Say, Source, Words};

use crate::Time;
use crate::types::{FloorRights, NodeId, UeId, WorkerId};

/// How long after a Release or an Idle the audio that it overtook is still played.
pub const TAIL: Duration = Duration::from_millis(200);

/// A UE, among those of all nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Party {
    /// `None` for this one.
    pub node: Option<NodeId>,
    pub worker: WorkerId,
    pub ue: UeId,
}

/// With its MCPTT ID, which is empty if that is not known.
pub type Named = (Party, Bytes);

/// The sender of a floor message. A floor keeps no list of members, so this comes with each.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Participant {
    pub party: Party,
    pub identity: Bytes,
    pub rights: FloorRights,
    /// Whether it spoke in SIP, and so will not repeat itself if the answer is lost.
    pub implicit: bool,
    /// Whether its node, which is a guest, has other members. The host may not have been told yet.
    pub has_company: bool,
}

/// Which members of a leg a message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Addressee {
    One(Party),
    /// All but the talker, if there is one.
    AllBut(Option<Party>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Floor {
    Hosted(Server),
    Remote(Proxy),
}

impl Floor {
    /// The hop to its controlling server, if that is protected.
    pub fn hop(&mut self) -> Option<&mut Hop> {
        if let Self::Remote(proxy) = self { proxy.hop.as_deref_mut() } else { None }
    }

    pub fn talker(&self) -> Option<Party> {
        match self {
            Self::Hosted(server) => server.talker(),
            Self::Remote(proxy) => proxy.talker(),
        }
    }

    /// The UE that holds it, if that is known, and those that wait for it.
    pub fn parties(&self) -> (Option<Named>, Vec<Named>) {
        match self {
            Self::Hosted(server) => server.parties(),
            Self::Remote(proxy) => proxy.parties(),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        match self {
            Self::Hosted(server) => server.deadline(),
            Self::Remote(_) => None,
        }
    }
}
