//! What a description says of its RTP streams, for programs that meet one in a capture.

use talkburst_dataplane::wire::Endpoint;

use super::{Format, Media, Sdp};

/// An RTP stream that a description asks to receive.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Announced {
    /// Where.
    pub address: Endpoint,
    /// Whether it is audio.
    pub is_audio: bool,
    /// Whether it is encrypted.
    pub is_srtp: bool,
    /// What its payload types mean.
    pub payloads: Vec<Payload>,
}

/// The meaning of a payload type.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Payload {
    /// The number.
    pub payload_type: u8,
    /// The codec, in capitals.
    pub name: String,
    /// Ticks per second of its RTP clock.
    pub clock_rate: u32,
    /// Whether AMR is in that framing.
    pub octet_aligned: bool,
}

impl Announced {
    /// The streams of a description. None if it cannot be read.
    pub fn in_sdp(bytes: &[u8]) -> Vec<Self> {
        let Ok(sdp) = Sdp::parse(bytes) else { return Vec::new() };
        let announced = |media: &Media| {
            let address = Endpoint { ip: sdp.host(media).ok()?, port: media.port };
            let payloads = media.formats().into_iter().map(Payload::from).collect();
            Some(Self {
                address,
                is_audio: media.kind == "audio",
                is_srtp: media.is_srtp(),
                payloads,
            })
        };
        sdp.media
            .iter()
            .filter(|media| media.is_live() && media.is_rtp())
            .filter_map(announced)
            .collect()
    }
}

impl Payload {
    /// An audio codec with a payload type of its own.
    pub fn fixed(payload_type: u8) -> Option<Self> {
        Format::fixed(payload_type).map(Self::from)
    }

    /// A codec that is known by other means.
    pub fn new(payload_type: u8, name: &str, clock_rate: u32, octet_aligned: bool) -> Self {
        Self { payload_type, name: name.to_owned(), clock_rate, octet_aligned }
    }
}

impl From<Format> for Payload {
    fn from(Format { payload_type, name, clock_rate, framing }: Format) -> Self {
        Self { payload_type, name, clock_rate, octet_aligned: framing.octet_aligned }
    }
}
