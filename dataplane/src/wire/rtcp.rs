//! Sender and receiver reports (RFC 3550, section 6).

/// Second bytes that mean RTCP where it shares a port with RTP (RFC 5761, section 4).
pub const TYPES: std::ops::RangeInclusive<u8> = 192..=223;
const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;

/// The smallest valid compound packet: a receiver report on no source, and a CNAME.
pub const EMPTY_REPORT: &[u8] =
    b"\x80\xc9\x00\x01tb\xff\xff\x81\xca\x00\x04tb\xff\xff\x01\x09talkburst\x00";

/// Whether a datagram begins with a report. SRTCP leaves that much in the clear.
#[inline]
pub fn is_report(datagram: &[u8]) -> bool {
    matches!(*datagram, [0x80..=0xbf, SENDER_REPORT | RECEIVER_REPORT, _, _, _, _, _, _, ..])
}

/// Whether a datagram on an RTP port is RTCP of any type.
#[inline]
pub fn is_rtcp(datagram: &[u8]) -> bool {
    matches!(*datagram, [0x80..=0xbf, kind, _, _, _, _, _, _, ..] if TYPES.contains(&kind))
}
