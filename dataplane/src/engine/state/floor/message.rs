//! The output of a local floor server, and the encoding of its messages.

use std::time::Duration;

use bytes::{Bytes, BytesMut};

use super::{Addressee, Party};
use crate::types::Kind;
use crate::wire::floor::{
    DenyCause, Field, Indicator, MessageBuilder, MessageType, RevokeCause, Sharing,
};

/// The position that means "not in the queue".
pub const NOT_QUEUED: u8 = 254;

/// The Purpose field of Queued Floor Requests.
pub const CANCEL_REQUEST: u16 = 0;
const CANCEL_RESULT: u16 = 1;
pub const CANCEL_NOTIFICATION: u16 = 2;

/// Something that a floor server asks the engine to do.
#[derive(Clone, Debug)]
pub enum FloorAction {
    Send(Addressee, FloorMessage, Sharing),
    /// Whether requests are waiting for the control shim to let the call start.
    WantAdmission(bool),
}

/// A floor message that the node sends, before it is encoded.
#[derive(Clone, Debug)]
pub enum FloorMessage {
    Granted { duration: Duration, audio_ssrc: u32, priority: u8 },
    Taken { talker: Bytes, may_request: bool, sequence: u16, audio_ssrc: u32 },
    Idle { sequence: u16 },
    ReleaseMultiTalker { talker: Bytes, audio_ssrc: u32 },
    Deny(DenyCause),
    Revoke(RevokeCause),
    QueuePosition { position: u8, priority: u8 },
    Ack(Source, MessageType),
    CancelResult(CancelResult),
    Cancelled,
}

/// Who sends a Floor Ack.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    Participating = 1,
    Controlling = 2,
}

/// The Response State of a request to cancel.
#[derive(Clone, Copy, Debug)]
pub enum CancelResult {
    Done = 0,
    NotAuthorised = 1,
    QueueEmpty = 2,
    NoneListedIsQueued = 3,
}

impl FloorMessage {
    pub fn to(self, party: Party) -> FloorAction {
        FloorAction::Send(Addressee::One(party), self, Sharing::Alone)
    }

    pub fn write<'a>(
        &self,
        buffer: &'a mut BytesMut,
        ssrc: u32,
        indicator: Indicator,
    ) -> MessageBuilder<'a> {
        let message = MessageBuilder::new(buffer, self.kind(), ssrc);
        let message = match *self {
            Self::Granted { duration, audio_ssrc, priority } => {
                let seconds = duration.as_millis().div_ceil(1000).try_into().unwrap_or(u16::MAX);
                message
                    .number(Field::DURATION, seconds)
                    .audio_ssrc(audio_ssrc)
                    .field(Field::PRIORITY, &[priority, 0])
            }
            Self::Taken { ref talker, may_request, sequence, audio_ssrc } => message
                .identity(Field::GRANTED_PARTY, talker)
                .number(Field::PERMISSION, may_request.into())
                .number(Field::SEQUENCE, sequence)
                .audio_ssrc(audio_ssrc),
            Self::Idle { sequence } => message.number(Field::SEQUENCE, sequence),
            Self::ReleaseMultiTalker { ref talker, audio_ssrc } => {
                message.identity(Field::USER_ID, talker).audio_ssrc(audio_ssrc)
            }
            Self::Deny(cause) => message.number(Field::REJECT_CAUSE, cause as u16),
            Self::Revoke(cause) => message.number(Field::REJECT_CAUSE, cause as u16),
            Self::QueuePosition { position, priority } => {
                message.field(Field::QUEUE_INFO, &[position, priority])
            }
            Self::Ack(source, of) => message
                .number(Field::SOURCE, source as u16)
                .field(Field::MESSAGE_TYPE, &[of.subtype(), 0]),
            Self::CancelResult(result) => message
                .number(Field::PURPOSE, CANCEL_RESULT)
                .number(Field::RESPONSE_STATE, result as u16),
            Self::Cancelled => message.number(Field::PURPOSE, CANCEL_NOTIFICATION),
        };
        match self.kind() {
            MessageType::Ack | MessageType::QueuedRequests => message,
            // Some clients discard these if they have an indicator, which a normal call can omit.
            MessageType::Deny | MessageType::Revoke
                if indicator.kind() == Some(Kind::Normal) && !indicator.shares_floor() =>
            {
                message
            }
            _ => message.number(Field::INDICATOR, indicator.0),
        }
    }

    fn kind(&self) -> MessageType {
        match self {
            Self::Granted { .. } => MessageType::Granted,
            Self::Taken { .. } => MessageType::Taken,
            Self::Idle { .. } => MessageType::Idle,
            Self::ReleaseMultiTalker { .. } => MessageType::ReleaseMultiTalker,
            Self::Deny(_) => MessageType::Deny,
            Self::Revoke(_) => MessageType::Revoke,
            Self::QueuePosition { .. } => MessageType::QueuePositionInfo,
            Self::Ack(..) => MessageType::Ack,
            Self::CancelResult(_) | Self::Cancelled => MessageType::QueuedRequests,
        }
    }
}
