//! Who controls a floor, and what a UE may do on it.

use serde::{Deserialize, Serialize};

/// Who decides who talks on a call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum FloorMode {
    /// Nobody here: media comes from a controlling server, and UEs only listen.
    #[default]
    Unmanaged,
    /// Nobody at all: in a private call without floor control, both parties talk at will.
    Open,
    /// A controlling server, to which the node relays.
    Remote,
    /// The node.
    Local,
}

/// One UE's part in the floor control of one call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FloorRights {
    /// The header SSRC that it wants on this call's messages, if it multiplexes.
    pub ssrc: Option<u32>,
    /// The highest priority that it may ask for.
    pub max_priority: Option<u8>,
    /// Whether its requests may be queued.
    pub queueing: bool,
    /// Whether it may not talk.
    pub receive_only: bool,
    /// Whether it may cancel the requests of others, and have the floor revoked.
    pub authorised: bool,
    /// Who decides whether it talks on its own leg, where that is not as for the group.
    pub control: Option<FloorMode>,
    /// Whether it has a SIP dialog for this call, and so needs no Connect.
    pub on_demand: bool,
}
