//! Who controls a floor, and what a UE may do on it.

use serde::{Deserialize, Serialize};

use super::Kind;

/// Who decides who talks on a call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum FloorMode {
    /// The node does no floor control. Media comes from a controlling server, and UEs only listen.
    #[default]
    Unmanaged,
    /// There is no floor. This is a private call in which both parties talk when they like.
    Open,
    /// A controlling server decides, and the node forwards floor messages to it.
    Remote,
    /// The node decides.
    Local,
}

/// What one UE may do in the floor control of one call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FloorRights {
    /// The SSRC that the UE expects in the header of this call's messages, if it multiplexes
    /// several calls on one port.
    pub ssrc: Option<u32>,
    /// The SSRC that the UE puts in the header of this call's messages, if not the one that its
    /// [`FloorKey`](crate::tables::FloorKey) gives.
    #[serde(default)]
    pub uplink_ssrc: Option<u32>,
    /// The highest priority that it may ask for.
    pub max_priority: Option<u8>,
    /// Whether its requests may be queued.
    pub queueing: bool,
    /// Whether it may not talk.
    pub receive_only: bool,
    /// Whether it may cancel the requests of others, and have the floor revoked.
    pub authorised: bool,
    /// The floor mode of the UE's own leg, if that differs from the group's.
    pub control: Option<FloorMode>,
    /// Whether it has a SIP dialog for this call, and so needs no Connect.
    pub on_demand: bool,
}

/// The users who have given a call its kind, such as those who have declared an emergency in it.
/// Each is known by its MCPTT ID, which is the same on every node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Declarers(Vec<(Vec<u8>, Kind)>);

impl Declarers {
    /// Beyond this many, the earliest is forgotten. It bounds the search that each request makes.
    const MAX: usize = 256;

    /// Notes what a user has declared. [`Kind::Normal`] withdraws a declaration.
    pub fn declare(&mut self, identity: &[u8], kind: Kind) {
        self.0.retain(|(own, _)| own != identity);
        self.0.extend((kind != Kind::Normal).then(|| (identity.to_vec(), kind)));
        self.0.drain(..self.0.len().saturating_sub(Self::MAX));
    }

    /// Ends the declarations that are more urgent than the call now is.
    pub fn limit_to(&mut self, kind: Kind) {
        self.0.retain(|&(_, declared)| declared <= kind);
    }

    /// What a user has declared, or [`Kind::Normal`].
    pub fn kind_of(&self, identity: &[u8]) -> Kind {
        self.iter().find(|&(own, _)| own == identity).map_or(Kind::Normal, |(_, kind)| kind)
    }

    /// Each user with its kind, the earliest first.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Kind)> {
        self.0.iter().map(|(identity, kind)| (&identity[..], *kind))
    }

    /// Whether nobody has declared anything.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
