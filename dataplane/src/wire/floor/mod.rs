//! The control messages of TS 24.380: RTCP APP packets with a list of fields each.

mod read;
mod write;

use serde::{Deserialize, Serialize};

pub(crate) use read::FieldEdits;
pub use read::{FloorError, Message, messages};
pub use write::MessageBuilder;

#[allow(deprecated)]
pub use crate::deprecated::Composer;
use crate::types::Kind;

/// The RTCP header, the SSRC and the name.
pub const HEADER_LEN: usize = 12;
const VERSION: u8 = 0x80;
const APP: u8 = 204;
const WANTS_ACK: u8 = 0x10;
/// Fields from this id on have a length of two bytes.
const LONG_FIELDS: u8 = 192;

/// What a message is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "title_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "these are the standard's names")]
pub enum MessageType {
    Request,
    Granted,
    Taken,
    Deny,
    Release,
    Idle,
    Revoke,
    RevokeRequest,
    QueuePositionRequest,
    QueuePositionInfo,
    Ack,
    MediaFlowControl,
    QueuedRequests,
    ReleaseMultiTalker,
    Connect,
    Disconnect,
    Acknowledge,
    MapGroupToBearer,
    UnmapGroupToBearer,
}

/// Each type's application name and subtype, and whether it may ask for an acknowledgement.
const TYPES: [(MessageType, &[u8; 4], u8, bool); 19] = [
    (MessageType::Request, b"MCPT", 0, false),
    (MessageType::Granted, b"MCPT", 1, true),
    (MessageType::Taken, b"MCPT", 2, true),
    (MessageType::Deny, b"MCPT", 3, true),
    (MessageType::Release, b"MCPT", 4, true),
    (MessageType::Idle, b"MCPT", 5, true),
    (MessageType::Revoke, b"MCPT", 6, false),
    (MessageType::RevokeRequest, b"MCPT", 7, false),
    (MessageType::QueuePositionRequest, b"MCPT", 8, false),
    (MessageType::QueuePositionInfo, b"MCPT", 9, true),
    (MessageType::Ack, b"MCPT", 10, false),
    (MessageType::MediaFlowControl, b"MCPT", 11, true),
    (MessageType::QueuedRequests, b"MCPT", 14, true),
    (MessageType::ReleaseMultiTalker, b"MCPT", 15, false),
    (MessageType::Connect, b"MCPC", 0, true),
    (MessageType::Disconnect, b"MCPC", 1, true),
    (MessageType::Acknowledge, b"MCPC", 2, false),
    (MessageType::MapGroupToBearer, b"MCMC", 0, false),
    (MessageType::UnmapGroupToBearer, b"MCMC", 1, false),
];

impl MessageType {
    /// Its number among the messages of its application, as a Floor Ack quotes it.
    pub fn subtype(self) -> u8 {
        TYPES[self as usize].2
    }

    fn name(self) -> &'static [u8; 4] {
        TYPES[self as usize].1
    }
}

/// The id of a field. Each application numbers its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field(pub u8);

/// The fields of floor control (`MCPT`).
#[allow(missing_docs, reason = "these are the standard's names")]
impl Field {
    pub const PRIORITY: Self = Self(0);
    pub const DURATION: Self = Self(1);
    pub const REJECT_CAUSE: Self = Self(2);
    pub const QUEUE_INFO: Self = Self(3);
    pub const GRANTED_PARTY: Self = Self(4);
    pub const PERMISSION: Self = Self(5);
    pub const USER_ID: Self = Self(6);
    pub const SEQUENCE: Self = Self(8);
    pub const SOURCE: Self = Self(10);
    pub const MESSAGE_TYPE: Self = Self(12);
    pub const INDICATOR: Self = Self(13);
    pub const AUDIO_SSRC: Self = Self(14);
    pub const GRANTED_USERS: Self = Self(15);
    pub const SSRC_LIST: Self = Self(16);
    pub const PURPOSE: Self = Self(21);
    pub const QUEUED_USERS: Self = Self(22);
    pub const RESPONSE_STATE: Self = Self(23);
    pub const MEDIA_FLOW: Self = Self(24);
    pub const REVOKED_USER: Self = Self(25);
}

/// The fields of pre-established session control (`MCPC`).
#[allow(missing_docs, reason = "these are the standard's names")]
impl Field {
    pub const MEDIA_STREAMS: Self = Self(0);
    pub const SESSION_IDENTITY: Self = Self(1);
    pub const GROUP_IDENTITY: Self = Self(3);
    pub const INVITING_USER: Self = Self(5);
    pub const REASON_CODE: Self = Self(6);
}

/// The fields of multicast subchannel control (`MCMC`).
#[allow(missing_docs, reason = "these are the standard's names")]
impl Field {
    pub const SUBCHANNEL: Self = Self(0);
    pub const TMGI: Self = Self(1);
    pub const GROUP_ID: Self = Self(2);
}

/// Why a request is denied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[repr(u16)]
#[allow(missing_docs, reason = "the names say it")]
pub enum DenyCause {
    FloorTaken = 1,
    InternalError = 2,
    OnlyOneParticipant = 3,
    RetryAfter = 4,
    ReceiveOnly = 5,
    NoResources = 6,
    QueueFull = 7,
    Other = 255,
}

/// Why the floor is taken away.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr, strum::IntoStaticStr, Serialize, Deserialize,
)]
#[strum(serialize_all = "snake_case")]
#[repr(u16)]
#[allow(missing_docs, reason = "the names say it")]
pub enum RevokeCause {
    OnlyOneParticipant = 1,
    TalkedTooLong = 2,
    NoPermission = 3,
    Preempted = 4,
    NoResources = 6,
    ByAnotherUser = 7,
    Other = 255,
}

/// How a talker shares the floor with others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sharing {
    Alone,
    /// It is the second talker of a dual floor.
    Overrides,
    MultiTalker,
}

/// The Floor Indicator: what sort of call a message belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Indicator(pub u16);

impl Indicator {
    /// Most urgent first, since bits combine.
    const KINDS: [(Kind, u16); 5] = [
        (Kind::System, 0x2000),
        (Kind::Emergency, 0x1000),
        (Kind::ImminentPeril, 0x0800),
        (Kind::Broadcast, 0x4000),
        (Kind::Normal, 0x8000),
    ];
    const QUEUEING: u16 = 0x0400;
    const DUAL_FLOOR: u16 = 0x0200;
    const MULTI_TALKER: u16 = 0x0080;

    /// For a call of one kind.
    pub fn new(kind: Kind, queueing: bool) -> Self {
        let bit = Self::KINDS.iter().find(|&&(other, _)| other == kind).map_or(0, |&(_, bit)| bit);
        Self(bit | if queueing { Self::QUEUEING } else { 0 })
    }

    /// The most urgent kind that it names.
    pub fn kind(self) -> Option<Kind> {
        Self::KINDS.iter().find(|&&(_, bit)| self.0 & bit != 0).map(|&(kind, _)| kind)
    }

    pub(crate) fn with(self, sharing: Sharing) -> Self {
        match sharing {
            Sharing::Alone => self,
            Sharing::Overrides => Self(self.0 | Self::DUAL_FLOOR),
            Sharing::MultiTalker => Self(self.0 | Self::MULTI_TALKER),
        }
    }

    /// Whether more than one may hold the floor.
    pub fn shares_floor(self) -> bool {
        self.0 & (Self::DUAL_FLOOR | Self::MULTI_TALKER) != 0
    }
}
