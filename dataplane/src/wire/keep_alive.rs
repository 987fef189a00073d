//! The datagrams with which a peer keeps a NAT's binding open (RFC 6263, section 4).

use serde::{Deserialize, Serialize};

use super::{RtpHeader, rtcp};

const STUN_COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];

/// A keep-alive that has no SSRC, and so says nothing of who sent it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum KeepAlive {
    Empty,
    /// A STUN binding request or indication.
    Stun,
    /// Line ends, as SIP stacks also send on their media ports.
    Crlf,
    /// RTP with the version 0.
    WrongVersion,
}

impl KeepAlive {
    #[inline]
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        match *datagram {
            [0x40..=0xff, ..] => None,
            [] => Some(Self::Empty),
            [b'\r', b'\n'] | [b'\r', b'\n', b'\r', b'\n'] => Some(Self::Crlf),
            [0, 0x01 | 0x11, _, _, ref rest @ ..] if rest.starts_with(&STUN_COOKIE) => {
                Some(Self::Stun)
            }
            [0, ..] if datagram.len() >= RtpHeader::LEN => Some(Self::WrongVersion),
            _ => None,
        }
    }
}

/// The SSRC of the sender of RTP, RTCP or a floor message.
#[inline]
pub fn sender_ssrc(datagram: &[u8]) -> Option<u32> {
    let at = match *datagram {
        [0x80..=0xbf, kind, ..] if rtcp::TYPES.contains(&kind) => 4,
        [0x80..=0xbf, ..] => 8,
        _ => return None,
    };
    datagram.get(at..)?.first_chunk().copied().map(u32::from_be_bytes)
}
