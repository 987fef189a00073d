//! Writes datagrams as a classic pcap of Ethernet frames.

use std::io::Write;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::bail;
use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter};
use pcap_file::{DataLink, Endianness};
use talkburst_dataplane::wire::Endpoint;

// These addresses are locally administered, so they belong to no real device.
const NODE_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
const HOP_LIMIT: u8 = 64;

pub struct Writer<W: Write> {
    pcap: PcapWriter<W>,
    frame: Vec<u8>,
}

impl<W: Write> Writer<W> {
    /// Uses microsecond timestamps, which every tool can read.
    pub fn in_microseconds(out: W) -> anyhow::Result<Self> {
        Self::new(out, PcapTsResolution::MicroSecond)
    }

    /// Uses nanosecond timestamps, which keep the order of packets in one pass of a worker's loop.
    pub fn in_nanoseconds(out: W) -> anyhow::Result<Self> {
        Self::new(out, PcapTsResolution::NanoSecond)
    }

    fn new(out: W, ts_resolution: PcapTsResolution) -> anyhow::Result<Self> {
        // The byte order is fixed, so that every host writes the same bytes.
        let header = PcapHeader {
            datalink: DataLink::ETHERNET,
            ts_resolution,
            endianness: Endianness::Little,
            ..PcapHeader::default()
        };
        Ok(Self { pcap: PcapWriter::with_header(out, header)?, frame: Vec::new() })
    }

    pub fn write(
        &mut self,
        time: Duration,
        from: Endpoint,
        to: Endpoint,
        payload: &[u8],
    ) -> anyhow::Result<()> {
        let ethernet = PacketBuilder::ethernet2(NODE_MAC, ROUTER_MAC);
        let ip = match (from.ip, to.ip) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                ethernet.ipv4(from.octets(), to.octets(), HOP_LIMIT)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                ethernet.ipv6(from.octets(), to.octets(), HOP_LIMIT)
            }
            _ => bail!("{from} and {to} are of different IP versions"),
        };
        self.frame.clear();
        ip.udp(from.port, to.port).write(&mut self.frame, payload)?;
        self.pcap.write_packet(&PcapPacket::new(
            time,
            self.frame.len() as u32,
            &self.frame[..],
        )?)?;
        Ok(())
    }

    pub fn into_inner(self) -> W {
        self.pcap.into_inner()
    }
}
