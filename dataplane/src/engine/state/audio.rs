//! An RTP packet on its way through the engine, with what is known of its sender.

use bytes::Bytes;

use super::floor::Party;
use crate::wire::trunk::Payload;
use crate::wire::{Endpoint, Head, RtpHeader};

/// A checked RTP packet.
#[derive(Clone, Debug)]
pub struct Audio {
    pub source: Endpoint,
    pub header: RtpHeader,
    pub bytes: Bytes,
    /// The UE that it is from, if that is known.
    pub talker: Option<Party>,
    /// The payload type that its sender has for the call's codec, if known.
    pub codec: Option<u8>,
    /// False for comfort noise and the like, which start no burst and prolong none.
    pub is_talk: bool,
    /// Whether the worker that owns the call has sent it by multicast.
    pub multicast: bool,
}

impl Audio {
    /// Whether it is known to be speech, and not a telephone event or the like.
    pub fn is_codec(&self) -> bool {
        self.codec == Some(self.header.payload_type())
    }

    /// What a trunk frame says of it.
    pub fn payload(&self) -> Payload {
        match self.is_talk {
            true if self.is_codec() => Payload::Codec,
            true => Payload::Other,
            false => Payload::Noise,
        }
    }

    /// The header for a receiver that expects the codec under `payload_type`. Returns `None` if the
    /// packet's own header will do.
    pub fn head_under(&self, payload_type: Option<u8>) -> Option<Head> {
        let own = self.header.payload_type();
        let other = payload_type.filter(|&other| self.is_codec() && other != own)?;
        Some(self.header.with_payload_type(other).into())
    }
}
