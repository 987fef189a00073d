//! The settings of UEs, groups and affiliations.

use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Accept, FloorRules, PayloadTypes, RxFilter, SourceCheck};
use crate::types::{FloorMode, FloorRights, Kind, PortId};
use crate::wire::Endpoint;
use crate::wire::srtcp::SrtcpKey;

/// The lowest kind of call that reaches a UE through its lock and its holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "api", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum LockYieldsTo {
    /// Every urgent call.
    #[default]
    ImminentPeril,
    /// Emergency and system calls.
    Emergency,
    /// System calls.
    System,
    /// No call.
    Nothing,
}

/// What a UE gets as RTP header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "api", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum HeaderMode {
    /// The UE gets the talker's header unchanged.
    #[default]
    Passthrough,
    /// The UE gets one continuous stream in each of its stream slots, whoever talks.
    Rewrite,
}

/// The event that releases a UE's lock without a command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LockRelease {
    /// The end of the call.
    #[default]
    CallEnd,
    /// The end of a conversation, or of the call.
    ConversationEnd,
    /// Nothing: policy fixes the lock.
    Never,
}

/// The settings of a UE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UeProfile {
    /// The node's port towards this UE.
    pub port: PortId,
    /// The UE's RTP address. Until that is [known](Endpoint::is_known), it hears nothing.
    pub media: Endpoint,
    /// Its floor control address.
    pub floor: Option<Endpoint>,
    /// The port of its RTCP reports.
    pub rtcp_port: Option<u16>,
    /// Its public address, if it is behind a NAT.
    pub nat: Option<IpAddr>,
    /// Where it may send from.
    pub source_check: SourceCheck,
    /// Whether its RTP headers are rewritten.
    pub header: HeaderMode,
    /// How many calls it hears at once.
    pub max_streams: u8,
    /// The calls that reach it in spite of its lock and holds.
    pub lock_yields_to: LockYieldsTo,
    /// What releases its lock.
    pub lock_release: LockRelease,
}

impl UeProfile {
    /// A handset with one loudspeaker and the default settings.
    pub fn new(port: PortId, media: Endpoint) -> Self {
        Self {
            port,
            media,
            floor: None,
            rtcp_port: None,
            nat: None,
            source_check: SourceCheck::default(),
            header: HeaderMode::default(),
            max_streams: 1,
            lock_yields_to: LockYieldsTo::default(),
            lock_release: LockRelease::default(),
        }
    }

    /// Where the UE's own packets come in.
    pub fn rx_filter(&self) -> RxFilter {
        RxFilter {
            port: self.port,
            media: Accept::Only(self.media),
            floor: self.floor.map_or(Accept::Nobody, Accept::Only),
            rtcp_port: self.rtcp_port,
            nat: self.nat,
            check: self.source_check,
        }
    }
}

/// The settings of a group, which its calls inherit.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallProfile {
    /// The kind that its calls start with.
    pub kind: Kind,
    /// Among calls of one rank, higher wins.
    pub priority: u8,
    /// Whether it interrupts a call of the same rank and lower priority.
    pub preempt: bool,
    /// Ticks per second of the codec's RTP clock.
    pub clock_rate: u32,
    /// The payload type under which the codec arrives, if known.
    pub payload_type: Option<u8>,
    /// The payload types that its shared leg has negotiated, if known.
    pub payload_types: Option<PayloadTypes>,
    /// Whether the media is end-to-end SRTP.
    pub srtp: bool,
    /// The silence that ends a burst.
    pub burst_gap: Duration,
    /// The silence that ends a conversation.
    pub conversation: Duration,
    /// The silence that ends a call.
    pub hang: Duration,
    /// Who decides who talks.
    pub floor: FloorMode,
    /// The settings of the floor, if the node controls it.
    pub floor_rules: FloorRules,
    /// The group's id, as it is sent in Connect and Disconnect on a pre-established session.
    pub name: Bytes,
    /// The MCPTT ID of the caller, if it is a private call.
    pub caller: Option<Bytes>,
    /// The key that protects floor messages on its legs to controlling servers.
    pub hop_key: Option<SrtcpKey>,
    /// Where its shared leg is also sent by multicast.
    pub multicast: Option<Subchannel>,
    /// Whether another node owns the group, and so has its shared leg and its floor.
    pub is_guest: bool,
}

/// The addresses that a group uses on a multicast bearer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subchannel {
    /// Where its RTP goes.
    pub media: Endpoint,
    /// The bearer's general purpose subchannel, where Map and Unmap Group To Bearer go.
    pub control: Endpoint,
    /// The bearer's identity.
    pub tmgi: [u8; 6],
}

impl Default for CallProfile {
    fn default() -> Self {
        Self {
            kind: Kind::Normal,
            priority: 0,
            preempt: false,
            clock_rate: 16_000,
            payload_type: None,
            payload_types: None,
            srtp: false,
            // AMR sends a silence frame every 160 ms. This gap survives the loss of one such frame.
            burst_gap: Duration::from_millis(400),
            conversation: Duration::from_secs(2),
            hang: Duration::from_secs(30),
            floor: FloorMode::default(),
            floor_rules: FloorRules::default(),
            name: Bytes::new(),
            caller: None,
            hop_key: None,
            multicast: None,
            is_guest: false,
        }
    }
}

/// The settings of one UE in one group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Affiliation {
    /// The UE's own leg. Without one it listens to the group's shared leg.
    pub leg: Option<RxFilter>,
    /// An address for this call alone, outside the simultaneous session.
    pub bearer: Option<Endpoint>,
    /// The payload type that the UE negotiated for the call's codec.
    pub payload_type: Option<u8>,
    /// The payload type under which the codec arrives on its own leg, if not the group's.
    pub leg_payload_type: Option<u8>,
    /// The header SSRC that the server on its own leg expects on floor messages.
    pub leg_floor_ssrc: Option<u32>,
    /// Whether it receives the group's multicast copy.
    pub multicast: bool,
    /// The UE's rights in the call's floor control. Without them it only listens.
    pub floor: Option<FloorRights>,
}
