//! The handset's side of floor control: builds the messages that a UE sends, and describes those
//! that it receives. `ue`, `demo` and `load` use it to act as UEs.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use bytes::{Bytes, BytesMut};
use talkburst_control::command::Outcome;
use talkburst_dataplane::wire::floor::{
    DenyCause, Field, Message, MessageBuilder, MessageType, RevokeCause,
};

/// How long a handset waits for the answer to a Floor Release or a Floor Request (timers T100 and
/// T101 of TS 24.380).
pub const RESPONSE_TIMEOUT: Duration = Duration::from_millis(500);

/// The time between a talker's packets.
pub const FRAME: Duration = Duration::from_millis(20);

/// The node's addresses that a talker sends to on one call, and the SSRC of its floor messages.
#[derive(Clone, Copy)]
pub struct CallRoute {
    pub media: SocketAddr,
    pub floor: SocketAddr,
    pub floor_ssrc: u32,
}

impl CallRoute {
    /// Builds the route from the results of the talker's `put_ue` and `affiliate` commands.
    pub fn new(put: Outcome, floor_ssrc: Option<u32>) -> anyhow::Result<Self> {
        let ((media, floor), floor_ssrc) = put
            .media
            .zip(put.floor)
            .zip(floor_ssrc)
            .context("the node returned no media address, floor address or floor SSRC")?;
        Ok(Self { media: media.into(), floor: floor.into(), floor_ssrc })
    }
}

pub fn request(ssrc: u32, priority: u8) -> Bytes {
    MessageBuilder::new(&mut BytesMut::new(), MessageType::Request, ssrc)
        .field(Field::PRIORITY, &[priority, 0])
        .finish()
}

pub fn release(ssrc: u32) -> Bytes {
    MessageBuilder::new(&mut BytesMut::new(), MessageType::Release, ssrc).finish()
}

pub fn ack(ssrc: u32, of: MessageType) -> Bytes {
    const FROM_PARTICIPANT: u16 = 0;
    MessageBuilder::new(&mut BytesMut::new(), MessageType::Ack, ssrc)
        .number(Field::SOURCE, FROM_PARTICIPANT)
        .field(Field::MESSAGE_TYPE, &[of.subtype(), 0])
        .finish()
}

/// Returns a message's name and its most useful field, such as the talker or the reject cause.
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
