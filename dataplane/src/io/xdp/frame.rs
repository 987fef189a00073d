//! Builds the Ethernet, IP and UDP headers of a frame, because AF_XDP bypasses the kernel's stack.

#![forbid(unsafe_code)]

use std::net::IpAddr;

use super::queue::FRAME;
use crate::engine::Datagram;
use crate::io::socket::Origin;
use crate::wire::{Head, MAX_PACKET};

const UDP: u8 = 17;
const UDP_HEADER: usize = 8;
const IPV4_HEADER: usize = 20;
const IPV6_HEADER: usize = 40;
const HOP_LIMIT: u8 = 64;
const DONT_FRAGMENT: u8 = 0x40;

const _: () = assert!(LinkHeader::CAPACITY + IPV6_HEADER + UDP_HEADER + MAX_PACKET <= FRAME);

/// An Ethernet header with up to two VLAN tags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkHeader {
    bytes: [u8; Self::CAPACITY],
    len: u8,
}

/// Writes the frames of one slice. The copies of a packet are consecutive, so the checksum of their
/// body is computed only once.
#[derive(Default)]
pub struct Framer<'a> {
    body: &'a [u8],
    body_sum: Sum,
}

/// A running Internet checksum (RFC 1071), taken in the host's byte order.
#[derive(Clone, Copy, Default)]
struct Sum(u64);

impl LinkHeader {
    const CAPACITY: usize = 22;

    /// `tags` are (protocol, VLAN id), outermost first. `None` if there are too many.
    pub fn new(to: [u8; 6], from: [u8; 6], tags: &[(u16, u16)], ip: IpAddr) -> Option<Self> {
        let ether_type: u16 = if ip.is_ipv4() { 0x0800 } else { 0x86dd };
        let words = tags.iter().flat_map(|&(protocol, id)| [protocol, id]).chain([ether_type]);
        let header: Vec<_> =
            to.into_iter().chain(from).chain(words.flat_map(u16::to_be_bytes)).collect();
        let mut bytes = [0; Self::CAPACITY];
        bytes.get_mut(..header.len())?.copy_from_slice(&header);
        Some(Self { bytes, len: header.len() as u8 })
    }
}

/// The size of the IP packet that carries a datagram.
#[inline]
pub fn ip_length(datagram: &Datagram<'_>) -> usize {
    let header = if datagram.to.ip.is_ipv4() { IPV4_HEADER } else { IPV6_HEADER };
    header + UDP_HEADER + datagram.size()
}

impl<'a> Framer<'a> {
    /// Writes a frame and returns its length. The two addresses are of one IP version.
    #[inline]
    pub fn write(
        &mut self,
        frame: &mut [u8; FRAME],
        link: &LinkHeader,
        origin: &Origin,
        datagram: Datagram<'a>,
    ) -> usize {
        let Datagram { to, body, .. } = datagram;
        let head = datagram.head.map(Head::to_bytes);
        if !std::ptr::eq(self.body, body) {
            (self.body, self.body_sum) = (body, Sum::default().add(body));
        }
        frame[..LinkHeader::CAPACITY].copy_from_slice(&link.bytes);
        let packet = &mut frame[usize::from(link.len)..];
        let udp_length = ((UDP_HEADER + datagram.size()) as u16).to_be_bytes();
        let class = origin.traffic_class;

        let (header_length, addresses) = match (origin.address.ip, to.ip) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let [high, low] = (ip_length(&datagram) as u16).to_be_bytes();
                // A packet that may not be fragmented needs no identification (RFC 6864).
                let mut fixed =
                    [0x45, class, high, low, 0, 0, DONT_FRAGMENT, 0, HOP_LIMIT, UDP, 0, 0];
                let addresses = Sum::default().add(&from.octets()).add(&to.octets());
                [fixed[10], fixed[11]] = addresses.add(&fixed).finish();
                packet[..12].copy_from_slice(&fixed);
                packet[12..16].copy_from_slice(&from.octets());
                packet[16..20].copy_from_slice(&to.octets());
                (IPV4_HEADER, addresses)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let [high, low] = udp_length;
                packet[..8].copy_from_slice(&[
                    0x60 | class >> 4,
                    class << 4,
                    0,
                    0,
                    high,
                    low,
                    UDP,
                    HOP_LIMIT,
                ]);
                packet[8..24].copy_from_slice(&from.octets());
                packet[24..40].copy_from_slice(&to.octets());
                (IPV6_HEADER, Sum::default().add(&from.octets()).add(&to.octets()))
            }
            _ => unreachable!("a UE is given a port of its own IP version"),
        };

        let ([s0, s1], [d0, d1], [l0, l1]) =
            (origin.address.port.to_be_bytes(), to.port.to_be_bytes(), udp_length);
        let payload_sum = head.map_or(self.body_sum, |head| self.body_sum.add(&head));
        let pseudo_header = Sum(addresses.0 + payload_sum.0).add(&[0, UDP, l0, l1]);
        // Zero would mean that there is no checksum.
        let [c0, c1] = match pseudo_header.add(&[s0, s1, d0, d1, l0, l1, 0, 0]).finish() {
            [0, 0] => [0xff, 0xff],
            checksum => checksum,
        };
        let (udp, payload) = packet[header_length..].split_at_mut(UDP_HEADER);
        udp.copy_from_slice(&[s0, s1, d0, d1, l0, l1, c0, c1]);
        if let Some(head) = head {
            payload[..Head::LEN].copy_from_slice(&head);
        }
        payload[datagram.size() - body.len()..datagram.size()].copy_from_slice(body);
        usize::from(link.len) + ip_length(&datagram)
    }
}

impl Sum {
    /// Only the part that comes last in the packet may be of odd length.
    #[inline]
    fn add(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks();
        let mut last = [0; 4];
        last.iter_mut().zip(rest).for_each(|(to, from)| *to = *from);
        Self(
            self.0
                + words
                    .iter()
                    .chain([&last])
                    .map(|&word| u64::from(u32::from_ne_bytes(word)))
                    .sum::<u64>(),
        )
    }

    #[inline]
    fn finish(self) -> [u8; 2] {
        let folded = (0..4).fold(self.0, |sum, _| (sum >> 16) + (sum & 0xffff));
        (!(folded as u16)).to_ne_bytes()
    }
}

#[cfg(test)]
mod tests {
    use etherparse::{NetSlice, SlicedPacket, TransportSlice};
    use proptest::prelude::*;

    use super::*;
    use crate::types::{Channel, SocketId};
    use crate::wire::Endpoint;
    use crate::wire::RtpHeader;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1071),
            ..ProptestConfig::default()
        })]

        #[test]
        fn another_parser_reads_back_every_field_and_agrees_on_the_checksums(
            (v6, ips, ports, traffic_class) in any::<(bool, [[u8; 16]; 2], [u16; 2], u8)>(),
            vlans in prop::collection::vec(1..4095u16, 0..3),
            head in any::<Option<(u16, u32, u32)>>(),
            body in prop::collection::vec(prop_oneof![Just(0xff), any::<u8>()], 1..1489),
        ) {
            let ip = |bytes: [u8; 16]| if v6 { IpAddr::from(bytes) } else { IpAddr::from(*bytes.first_chunk::<4>().unwrap()) };
            let [address, to] = [0, 1].map(|index| Endpoint { ip: ip(ips[index]), port: ports[index] });
            let tags: Vec<_> = vlans.iter().map(|&id| (0x8100, id)).collect();
            let link = LinkHeader::new([2; 6], [4; 6], &tags, to.ip).unwrap();
            let head = head.map(|(sequence, timestamp, ssrc)| RtpHeader::new(96, sequence, timestamp, ssrc).into());
            let datagram = Datagram { from: SocketId::new(0.into(), Channel::Media), to, head, body: &body };

            // The second time, the body's sum is the remembered one.
            let (mut framer, mut frame) = (Framer::default(), [0xaa; FRAME]);
            for _ in 0..2 {
                let length = framer.write(&mut frame, &link, &Origin { address, traffic_class }, datagram);
                let packet = SlicedPacket::from_ethernet(&frame[..length]).unwrap();
                prop_assert!(packet.vlan_ids().iter().map(|id| id.value()).eq(vlans.iter().copied()));
                let Some(TransportSlice::Udp(udp)) = packet.transport else { panic!("not UDP") };
                let (addresses, class, checksum) = match packet.net.unwrap() {
                    NetSlice::Ipv4(ip) => {
                        let ip = ip.header().to_header();
                        prop_assert_eq!(ip.header_checksum, ip.calc_header_checksum());
                        let checksum = udp.to_header().calc_checksum_ipv4(&ip, udp.payload());
                        ([ip.source, ip.destination].map(IpAddr::from), ip.dscp.value() << 2 | ip.ecn.value(), checksum)
                    }
                    NetSlice::Ipv6(ip) => {
                        let ip = ip.header().to_header();
                        let checksum = udp.to_header().calc_checksum_ipv6(&ip, udp.payload());
                        ([ip.source, ip.destination].map(IpAddr::from), ip.traffic_class, checksum)
                    }
                    NetSlice::Arp(_) => panic!("not IP"),
                };
                prop_assert_eq!((addresses, class), ([address.ip, to.ip], traffic_class));
                prop_assert_eq!(([udp.source_port(), udp.destination_port()], udp.checksum()), (ports, checksum.unwrap()));
                prop_assert_eq!(udp.payload(), datagram.to_vec());
            }
        }
    }
}
