//! Finds the UDP datagram in a frame, inside a GTP-U tunnel if there is one.

use etherparse::{EtherType, LaxNetSlice, LaxSlicedPacket, TransportSlice, UdpHeader};
use pcap_file::DataLink;
use talkburst_dataplane::wire::Endpoint;

const GTP_U_PORT: u16 = 2152;

pub struct Udp<'a> {
    pub source: Endpoint,
    pub destination: Endpoint,
    /// The IPv4 identification, which tells a packet sent twice from one captured twice.
    pub ip_id: u16,
    pub payload: &'a [u8],
    /// False if the capture's snap length cut the payload short.
    pub whole: bool,
}

pub struct UnknownLink;

pub fn frame(link: DataLink, bytes: &[u8]) -> Result<Option<Udp<'_>>, UnknownLink> {
    let typed = |type_at: usize, header: usize| {
        let ether_type = u16::from_be_bytes(*bytes.get(type_at..)?.first_chunk()?);
        Some(LaxSlicedPacket::from_ether_type(EtherType(ether_type), bytes.get(header..)?))
    };
    let bare = |header: usize| LaxSlicedPacket::from_ip(bytes.get(header..)?).ok();
    let packet = match link {
        DataLink::ETHERNET => typed(12, 14),
        DataLink::LINUX_SLL => typed(14, 16),
        DataLink::LINUX_SLL2 => typed(0, 20),
        DataLink::NULL | DataLink::LOOP => bare(4),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => bare(0),
        _ => return Err(UnknownLink),
    };
    Ok(packet.and_then(udp).map(|outer| tunnelled(&outer).unwrap_or(outer)))
}

fn udp(packet: LaxSlicedPacket<'_>) -> Option<Udp<'_>> {
    let Some(TransportSlice::Udp(udp)) = packet.transport else { return None };
    let (source, destination, ip_id) = match packet.net? {
        LaxNetSlice::Ipv4(ip) => {
            let header = ip.header();
            (header.source_addr().into(), header.destination_addr().into(), header.identification())
        }
        LaxNetSlice::Ipv6(ip) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into(), 0)
        }
        LaxNetSlice::Arp(_) => return None,
    };
    Some(Udp {
        source: Endpoint { ip: source, port: udp.source_port() },
        destination: Endpoint { ip: destination, port: udp.destination_port() },
        ip_id,
        payload: udp.payload(),
        whole: UdpHeader::LEN + udp.payload().len() >= usize::from(udp.length()),
    })
}

/// The datagram in a G-PDU (TS 29.281, clause 5).
fn tunnelled<'a>(outer: &Udp<'a>) -> Option<Udp<'a>> {
    const VERSION_1: u8 = 0x30;
    const G_PDU: u8 = 0xff;
    const HAS_EXTENSION: u8 = 0x04;
    const HAS_OPTIONAL_WORD: u8 = 0x07;

    let (&[flags, message, ..], mut rest) = outer.payload.split_first_chunk::<8>()?;
    if outer.destination.port != GTP_U_PORT || flags & 0xf0 != VERSION_1 || message != G_PDU {
        return None;
    }
    if flags & HAS_OPTIONAL_WORD != 0 {
        let mut header;
        (header, rest) = rest.split_at_checked(4)?;
        // Each header ends with the type of the next, and each extension starts with its length.
        while flags & HAS_EXTENSION != 0 && *header.last()? != 0 {
            (header, rest) = rest.split_at_checked(4 * usize::from(*rest.first()?))?;
        }
    }
    udp(LaxSlicedPacket::from_ip(rest).ok()?)
}
