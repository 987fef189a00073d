//! The fixed RTP header (RFC 3550, section 5.1).
//!
//! The RTP crates check the padding count of every packet. Under SRTP the last byte belongs to
//! the authentication tag, so they would reject packets that the node has to forward.

use serde::{Deserialize, Serialize};

use super::{Head, rtcp};

const VERSION: u8 = 2;
const PADDING: u8 = 0x20;
const EXTENSION: u8 = 0x10;
const CSRC_COUNT: u8 = 0x0f;
const MARKER: u8 = 0x80;

/// The first twelve bytes of an RTP packet. They are held as numbers, so that edits happen in
/// registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RtpHeader {
    /// The version, the padding and extension bits, and the CSRC count.
    flags: u8,
    marker_and_type: u8,
    sequence: u16,
    timestamp: u32,
    ssrc: u32,
}

/// Why a datagram is not forwardable RTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RtpError {
    /// It ends inside its header, CSRC list or extension.
    #[error("the packet ends inside its header")]
    Truncated,
    /// Its version is not 2, or its padding count is impossible.
    #[error("the packet is not RTP version 2, or its padding is impossible")]
    Malformed,
    /// It is RTCP.
    #[error("the packet is RTCP")]
    Rtcp,
    /// It carries no payload, as keep-alives do (RFC 6263).
    #[error("the packet has no payload")]
    Empty,
}

impl RtpHeader {
    /// Bytes on the wire.
    pub const LEN: usize = 12;

    /// A header with no padding, extension or CSRC list, and the marker clear.
    pub fn new(payload_type: u8, sequence: u16, timestamp: u32, ssrc: u32) -> Self {
        Self {
            flags: VERSION << 6,
            marker_and_type: payload_type & !MARKER,
            sequence,
            timestamp,
            ssrc,
        }
    }

    /// Checks a whole packet and returns its header. With `srtp`, the padding is not looked at.
    #[inline]
    pub fn parse(packet: &[u8], srtp: bool) -> Result<Self, RtpError> {
        match *packet {
            [first, ..] if first >> 6 != VERSION => return Err(RtpError::Malformed),
            [_, second, ..] if rtcp::TYPES.contains(&second) => return Err(RtpError::Rtcp),
            _ => {}
        }
        let (&fixed, rest) = packet.split_first_chunk().ok_or(RtpError::Truncated)?;
        let [flags, marker_and_type, n0, n1, t0, t1, t2, t3, s0, s1, s2, s3] = fixed;
        let header = Self {
            flags,
            marker_and_type,
            sequence: u16::from_be_bytes([n0, n1]),
            timestamp: u32::from_be_bytes([t0, t1, t2, t3]),
            ssrc: u32::from_be_bytes([s0, s1, s2, s3]),
        };
        let body = header.skip_optional_parts(rest).ok_or(RtpError::Truncated)?;
        let padding = match body.last() {
            Some(&count) if flags & PADDING != 0 && !srtp => Some(usize::from(count)),
            _ => None,
        };
        match padding {
            Some(count) if count == 0 || count > body.len() => Err(RtpError::Malformed),
            _ if body.len() == padding.unwrap_or(0) => Err(RtpError::Empty),
            _ => Ok(header),
        }
    }

    /// The payload of the packet that this header was parsed from, unless that is SRTP.
    pub fn payload(self, packet: &[u8]) -> Option<&[u8]> {
        let body = self.skip_optional_parts(packet.get(Self::LEN..)?)?;
        let padding = if self.flags & PADDING == 0 { 0 } else { *body.last()? };
        body.get(..body.len().checked_sub(padding.into())?)
    }

    /// Whether it has no padding, extension or CSRC, and no marker could make it read as RTCP.
    #[inline]
    pub(crate) fn is_plain(self) -> bool {
        self.flags == VERSION << 6 && !rtcp::TYPES.contains(&(self.marker_and_type | MARKER))
    }

    fn skip_optional_parts(self, rest: &[u8]) -> Option<&[u8]> {
        let rest = rest.get(4 * usize::from(self.flags & CSRC_COUNT)..)?;
        if self.flags & EXTENSION == 0 {
            return Some(rest);
        }
        let (&[_, _, high, low], rest) = rest.split_first_chunk()?;
        rest.get(4 * usize::from(u16::from_be_bytes([high, low]))..)
    }

    /// The header as it goes on the wire.
    #[inline]
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        Head::from(self).to_bytes()
    }

    /// The marker bit: in audio, the first packet of a talk spurt.
    #[inline]
    pub fn marker(self) -> bool {
        self.marker_and_type & MARKER != 0
    }

    /// The payload type.
    #[inline]
    pub fn payload_type(self) -> u8 {
        self.marker_and_type & !MARKER
    }

    /// The sequence number.
    #[inline]
    pub fn sequence(self) -> u16 {
        self.sequence
    }

    /// The timestamp, in ticks of the codec's clock.
    #[inline]
    pub fn timestamp(self) -> u32 {
        self.timestamp
    }

    /// The synchronisation source.
    #[inline]
    pub fn ssrc(self) -> u32 {
        self.ssrc
    }

    /// The same header with the marker bit set.
    #[inline]
    pub fn marked(mut self) -> Self {
        self.marker_and_type |= MARKER;
        self
    }

    /// The same header under another payload type.
    #[inline]
    pub fn with_payload_type(mut self, payload_type: u8) -> Self {
        self.marker_and_type = self.marker_and_type & MARKER | payload_type & !MARKER;
        self
    }

    /// The same header as part of another stream.
    #[inline]
    pub fn renumbered(self, sequence: u16, timestamp: u32, ssrc: u32) -> Self {
        Self { sequence, timestamp, ssrc, ..self }
    }
}

impl From<RtpHeader> for Head {
    #[inline]
    fn from(header: RtpHeader) -> Self {
        let first = u32::from(header.flags) << 24 | u32::from(header.marker_and_type) << 16;
        Self([first | u32::from(header.sequence), header.timestamp, header.ssrc])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(first: u8, rest: &[u8]) -> Vec<u8> {
        [&[first, 0xe0, 0x12, 0x34, 0, 0, 1, 0x40, 0xde, 0xad, 0xbe, 0xef], rest].concat()
    }

    #[test]
    fn reads_and_writes_each_field() {
        let header = RtpHeader::parse(&packet(0x80, &[1]), false).unwrap();
        assert!(header.marker());
        assert_eq!(header.payload_type(), 96);
        assert_eq!(header.sequence(), 0x1234);
        assert_eq!(header.timestamp(), 320);
        assert_eq!(header.ssrc(), 0xdead_beef);
        assert_eq!(header.to_bytes()[..], packet(0x80, &[]));
        assert_eq!(header, RtpHeader::new(96, 0x1234, 320, 0xdead_beef).marked());
    }

    #[test]
    fn names_what_is_wrong() {
        for (bytes, error) in [
            (vec![], RtpError::Truncated),
            (packet(0x80, &[])[..11].to_vec(), RtpError::Truncated),
            (packet(0x82, &[0; 7]), RtpError::Truncated),
            (packet(0x90, &[0xbe, 0xde, 0]), RtpError::Truncated),
            (packet(0x90, &[0xbe, 0xde, 0, 2, 1, 2, 3, 4]), RtpError::Truncated),
            (packet(0x40, &[1]), RtpError::Malformed),
            (packet(0xa0, &[1, 0]), RtpError::Malformed),
            (packet(0xa0, &[1, 3]), RtpError::Malformed),
            (packet(0xa0, &[0, 2]), RtpError::Empty),
            (packet(0x80, &[]), RtpError::Empty),
            (vec![0x80, 201, 0, 1, 0, 0, 0, 1], RtpError::Rtcp),
        ] {
            assert_eq!(RtpHeader::parse(&bytes, false), Err(error), "{bytes:02x?}");
        }
    }

    #[test]
    fn the_last_byte_of_srtp_is_no_padding_count() {
        assert!(RtpHeader::parse(&packet(0xa0, &[1, 2, 0xff]), true).is_ok());
    }
}
