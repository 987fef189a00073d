//! What a description says of its RTP streams, for programs that meet one in a capture.

use talkburst_dataplane::wire::Endpoint;

use super::{Format, Media, Sdp};

/// An RTP stream that a description asks to receive.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Announced {
    /// The address that the stream is to be sent to.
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
    /// The payload type's number.
    pub payload_type: u8,
    /// The codec, in capitals.
    pub name: String,
    /// The RTP clock rate, in hertz.
    pub clock_rate: u32,
    /// Whether AMR uses the octet-aligned framing.
    pub octet_aligned: bool,
}

impl Announced {
    /// Lists the streams of a description. The list is empty if the description cannot be parsed.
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
    /// Returns the audio codec that has this static payload type.
    pub fn fixed(payload_type: u8) -> Option<Self> {
        Format::fixed(payload_type).map(Self::from)
    }

    /// Describes a codec that is known from somewhere other than SDP.
    pub fn new(payload_type: u8, name: &str, clock_rate: u32, octet_aligned: bool) -> Self {
        Self { payload_type, name: name.to_owned(), clock_rate, octet_aligned }
    }
}

impl From<Format> for Payload {
    fn from(Format { payload_type, name, clock_rate, framing, .. }: Format) -> Self {
        Self { payload_type, name, clock_rate, octet_aligned: framing.octet_aligned }
    }
}
