//! Who controls a floor, and what a UE may do on it.

use serde::{Deserialize, Serialize};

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
