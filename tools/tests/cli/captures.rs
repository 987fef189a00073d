//! Builds captures, and runs the binary on them in a folder of their own.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use etherparse::PacketBuilder;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use talkburst_dataplane::wire::RtpHeader;

use crate::rig::*;

pub const ORIGIN: Duration = Duration::from_secs(1_700_000_000);

pub type Frames = Vec<(Duration, Vec<u8>)>;

pub struct TestFolder(tempfile::TempDir);

impl TestFolder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// The binary, in this folder.
    pub fn run(&self, args: &str) -> Command {
        let mut command = talkburst(args.split(' '));
        command.current_dir(&self.0);
        command
    }

    pub fn command(&self, capture: &[u8], scenario: impl AsRef<[u8]>) -> Command {
        self.write("in.pcap", capture);
        self.write("s.jsonl", scenario);
        self.run("replay in.pcap --scenario s.jsonl --out out.pcap")
    }

    pub fn output(&self, capture: &[u8], scenario: impl AsRef<[u8]>) -> Vec<u8> {
        stdout(&mut self.command(capture, scenario));
        std::fs::read(self.path("out.pcap")).unwrap()
    }
}

pub fn ip_packet(source: &str, port: u16, payload: &[u8]) -> Vec<u8> {
    let source: SocketAddr = source.parse().unwrap();
    let ip = match source.ip() {
        IpAddr::V4(ip) => PacketBuilder::ipv4(ip.octets(), [10, 9, 9, 9], 64),
        IpAddr::V6(ip) => PacketBuilder::ipv6(ip.octets(), [0x20; 16], 64),
    };
    let mut packet = Vec::new();
    ip.udp(source.port(), port).write(&mut packet, payload).unwrap();
    packet
}

pub fn speech(group: u8, frame: u16) -> Vec<u8> {
    [&RtpHeader::new(96, frame, u32::from(frame) * 320, group.into()).to_bytes()[..], &[group]]
        .concat()
}

/// Two seconds of two calls as bare IP packets, after a datagram that is not RTP.
pub fn two_calls() -> Frames {
    let mut packets = vec![(ORIGIN, ip_packet("10.1.0.1:5060", 5060, b"INVITE"))];
    for frame in 1..100 {
        let at = ORIGIN + Duration::from_millis(20) * frame.into();
        packets.push((at, ip_packet("10.1.0.1:5000", 6000, &speech(b'a', frame))));
        packets.push((at, ip_packet("[2001:db8::b]:5000", 6000, &speech(b'b', frame))));
    }
    packets
}

/// Puts a link header before each packet. `header` is given the packet's EtherType.
pub fn framed(packets: Frames, header: impl Fn([u8; 2]) -> Vec<u8>) -> Frames {
    let ether_type = |packet: &[u8]| if packet[0] >> 4 == 4 { [0x08, 0] } else { [0x86, 0xdd] };
    packets
        .into_iter()
        .map(|(at, packet)| (at, [header(ether_type(&packet)), packet].concat()))
        .collect()
}

pub fn pcap(datalink: DataLink, frames: &Frames) -> Vec<u8> {
    pcap_with(PcapHeader { datalink, ..PcapHeader::default() }, frames)
}

pub fn pcap_with(header: PcapHeader, frames: &Frames) -> Vec<u8> {
    let mut writer = PcapWriter::with_header(Vec::new(), header).unwrap();
    for (at, frame) in frames {
        writer.write_packet(&PcapPacket::new(*at, frame.len() as u32, frame).unwrap()).unwrap();
    }
    writer.into_inner()
}
