//! A handset's side of a call: where and what it sends, and how the floor's answers read.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use bytes::{Bytes, BytesMut};
use talkburst_control::command::Outcome;
use talkburst_dataplane::wire::floor::{
    Composer, DenyCause, Field, Message, MessageType, RevokeCause,
};

/// How long a handset waits for an answer (T100 and T101).
pub const RESPONSE_TIMEOUT: Duration = Duration::from_millis(500);

/// The time between a talker's packets.
pub const FRAME: Duration = Duration::from_millis(20);

/// Where a talker sends to on one call, and under which SSRC its floor messages go.
#[derive(Clone, Copy)]
pub struct CallRoute {
    pub media: SocketAddr,
    pub floor: SocketAddr,
    pub floor_ssrc: u32,
}

impl CallRoute {
    /// From the results of the talker's `put_ue` and `affiliate`.
    pub fn new(put: Outcome, floor_ssrc: Option<u32>) -> anyhow::Result<Self> {
        let ((media, floor), floor_ssrc) =
            put.media.zip(put.floor).zip(floor_ssrc).context("the node gave no address")?;
        Ok(Self { media: media.into(), floor: floor.into(), floor_ssrc })
    }
}

pub fn request(ssrc: u32, priority: u8) -> Bytes {
    Composer::new(&mut BytesMut::new(), MessageType::Request, ssrc)
        .field(Field::PRIORITY, &[priority, 0])
        .finish()
}

pub fn release(ssrc: u32) -> Bytes {
    Composer::new(&mut BytesMut::new(), MessageType::Release, ssrc).finish()
}

pub fn ack(ssrc: u32, of: MessageType) -> Bytes {
    const FROM_PARTICIPANT: u16 = 0;
    Composer::new(&mut BytesMut::new(), MessageType::Ack, ssrc)
        .number(Field::SOURCE, FROM_PARTICIPANT)
        .field(Field::MESSAGE_TYPE, &[of.subtype(), 0])
        .finish()
}

/// A message's name, with the field that matters most.
pub fn describe(message: Message<'_>) -> String {
    let cause = |name: fn(u16) -> Option<&'static str>| {
        let number = message.number(Field::REJECT_CAUSE)?;
        Some(name(number).map_or(format!("cause {number}"), |name| name.replace('_', " ")))
    };
    let detail = match message.kind() {
        MessageType::Taken => message
            .field(Field::GRANTED_PARTY)
            .map(|talker| format!("by {}", String::from_utf8_lossy(talker).escape_debug())),
        MessageType::Deny => cause(|number| DenyCause::from_repr(number).map(Into::into)),
        MessageType::Revoke => cause(|number| RevokeCause::from_repr(number).map(Into::into)),
        MessageType::QueuePositionInfo => {
            message.pair(Field::QUEUE_INFO).map(|[position, _]| format!("position {position}"))
        }
        _ => None,
    };
    let detail = detail.map(|detail| format!(" ({detail})"));
    format!("Floor {}{}", message.kind(), detail.unwrap_or_default())
}
