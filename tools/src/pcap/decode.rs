//! Finds the UDP datagram or TCP segment in a frame, through IP fragments and GTP-U tunnels.

use std::net::IpAddr;

use etherparse::defrag::IpDefragPool;
use etherparse::{
    EtherType, IpNumber, LaxNetSlice, LaxSlicedPacket, SlicedPacket, TcpSlice, UdpHeader, UdpSlice,
};
use pcap_file::DataLink;
use talkburst_dataplane::wire::Endpoint;

use super::Packet;
use super::container::Frame;

const GTP_U_PORT: u16 = 2152;
/// An incomplete datagram is kept until at least this many further fragments have been read.
const MAX_FRAGMENT_AGE: u64 = 512;

#[derive(Default)]
pub struct Decoder {
    /// Incomplete datagrams, kept apart by interface. The fragment count serves as their timestamp.
    partial: IpDefragPool<u64, u32>,
    fragments: u64,
}

pub struct UnknownLink;

impl Decoder {
    /// Fills in the addresses and payload of `packet`. Returns false if the frame yields no packet,
    /// for example because it is not the last fragment.
    pub fn frame(&mut self, frame: &Frame<'_>, packet: &mut Packet) -> Result<bool, UnknownLink> {
        let typed = |type_at: usize, header: usize| {
            let mut ether_type =
                EtherType(u16::from_be_bytes(*frame.bytes.get(type_at..)?.first_chunk()?));
            let mut rest = frame.bytes.get(header..)?;
            while [
                EtherType::VLAN_TAGGED_FRAME,
                EtherType::PROVIDER_BRIDGING,
                EtherType::VLAN_DOUBLE_TAGGED_FRAME,
            ]
            .contains(&ether_type)
            {
                let (&[_, _, high, low], after) = rest.split_first_chunk()?;
                (ether_type, rest) = (EtherType(u16::from_be_bytes([high, low])), after);
            }
            [EtherType::IPV4, EtherType::IPV6].contains(&ether_type).then_some(rest)
        };
        let ip = match frame.link {
            DataLink::ETHERNET => typed(12, 14),
            DataLink::LINUX_SLL => typed(14, 16),
            DataLink::LINUX_SLL2 => typed(0, 20),
            DataLink::NULL | DataLink::LOOP => frame.bytes.get(4..),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => Some(frame.bytes),
            _ => return Err(UnknownLink),
        };
        Ok(ip.and_then(|ip| self.ip(ip, frame.interface, true, packet)).is_some())
    }

    fn ip(&mut self, bytes: &[u8], interface: u32, outer: bool, packet: &mut Packet) -> Option<()> {
        let net = LaxSlicedPacket::from_ip(bytes).ok()?.net?;
        let (source, destination, id): (IpAddr, IpAddr, _) = match &net {
            LaxNetSlice::Ipv4(ip) => (
                ip.header().source_addr().into(),
                ip.header().destination_addr().into(),
                ip.header().identification(),
            ),
            LaxNetSlice::Ipv6(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into(), 0)
            }
            LaxNetSlice::Arp(_) => return None,
        };
        let (body, mut whole) = (net.ip_payload_ref()?, None);
        let (protocol, body) = match body.fragmented {
            true => self
                .reassemble(bytes, interface)
                .map(|(protocol, body)| (protocol, &whole.insert(body)[..]))?,
            false => (body.ip_number, body.payload),
        };
        let (ports, payload, length) = match protocol {
            IpNumber::UDP => {
                let udp = UdpSlice::from_slice_lax(body).ok()?;
                let length = usize::from(udp.length())
                    .saturating_sub(UdpHeader::LEN)
                    .max(udp.payload().len());
                ([udp.source_port(), udp.destination_port()], udp.payload(), length)
            }
            IpNumber::TCP => TcpSlice::from_slice(body)
                .ok()
                .map(|tcp| ([tcp.source_port(), tcp.destination_port()], tcp.payload(), 0))?,
            _ => return None,
        };
        if let Some(inner) = tunnelled(payload)
            .filter(|_| outer && protocol == IpNumber::UDP && ports[1] == GTP_U_PORT)
        {
            return self.ip(inner, interface, false, packet);
        }
        (packet.source, packet.destination) =
            (Endpoint { ip: source, port: ports[0] }, Endpoint { ip: destination, port: ports[1] });
        (packet.ip_id, packet.length, packet.is_udp) = (id, length, protocol == IpNumber::UDP);
        payload.clone_into(&mut packet.payload);
        Some(())
    }

    fn reassemble(&mut self, bytes: &[u8], interface: u32) -> Option<(IpNumber, Vec<u8>)> {
        self.fragments += 1;
        if self.fragments.is_multiple_of(MAX_FRAGMENT_AGE) {
            self.partial.retain(|&stamp| self.fragments - stamp < MAX_FRAGMENT_AGE);
        }
        let whole = self.partial.process_sliced_packet(
            &SlicedPacket::from_ip(bytes).ok()?,
            self.fragments,
            interface,
        );
        whole.ok()?.map(|whole| (whole.ip_number, whole.payload))
    }
}

/// Returns the IP packet inside a GTP-U G-PDU (TS 29.281, clause 5).
fn tunnelled(payload: &[u8]) -> Option<&[u8]> {
    const VERSION_1: u8 = 0x30;
    const G_PDU: u8 = 0xff;
    const HAS_EXTENSION: u8 = 0x04;
    const HAS_OPTIONAL_WORD: u8 = 0x07;

    let (&[flags, message, ..], mut rest) = payload.split_first_chunk::<8>()?;
    if flags & 0xf0 != VERSION_1 || message != G_PDU {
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
    Some(rest)
}
