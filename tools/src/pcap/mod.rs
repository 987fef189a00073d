//! Reads the UDP and TCP packets in a capture file, and writes capture files.

mod container;
mod decode;
mod input;
mod repeats;
mod writer;

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, bail};
use pcap_file::DataLink;
use talkburst_dataplane::wire::{Endpoint, RtpHeader};

pub use input::Input;
pub use writer::Writer;

use container::Container;
use decode::Decoder;
use repeats::RepeatDetector;

/// `talkburst capture` embeds a scenario in its file, in datagrams that begin with this text.
pub const SCENARIO_MARK: &str = "# talkburst scenario\n";

/// A UDP datagram, or a TCP segment.
pub struct Packet {
    /// The time since the capture's first frame.
    pub at: Duration,
    pub source: Endpoint,
    pub destination: Endpoint,
    pub is_udp: bool,
    pub payload: Vec<u8>,
    /// The payload's original length, before the snap length truncated it.
    pub length: usize,
    /// The IPv4 identification, which tells a packet sent twice from one captured twice.
    ip_id: u16,
    /// Whether this same packet appeared earlier in the capture, on another interface or hop.
    pub repeat: bool,
}

/// Reads a capture's packets in the order of the file.
pub struct Reader {
    name: String,
    container: Container,
    decoder: Decoder,
    repeats: RepeatDetector,
    packet: Packet,
    /// The time of the first frame, since the Unix epoch.
    pub origin: Option<Duration>,
    pub frames: u64,
    unknown_links: Option<(DataLink, u64)>,
    /// Faults in the file that did not stop it from being read.
    pub warnings: Vec<String>,
}

impl Reader {
    pub fn new(input: &Input) -> anyhow::Result<Self> {
        let container = input.bytes().map_err(Into::into).and_then(Container::open);
        let unspecified = Endpoint::host(Ipv4Addr::UNSPECIFIED.into());
        Ok(Self {
            name: input.name.clone(),
            container: container.with_context(|| format!("cannot read {}", input.name))?,
            decoder: Decoder::default(),
            repeats: RepeatDetector::default(),
            packet: Packet {
                at: Duration::ZERO,
                source: unspecified,
                destination: unspecified,
                is_udp: true,
                payload: Vec::new(),
                length: 0,
                ip_id: 0,
                repeat: false,
            },
            origin: None,
            frames: 0,
            unknown_links: None,
            warnings: Vec::new(),
        })
    }

    /// Moves to the next packet. Returns false at the end of the capture.
    pub fn advance(&mut self) -> anyhow::Result<bool> {
        loop {
            let decoded = self.container.next(|frame| {
                self.packet.at = frame.time.saturating_sub(*self.origin.get_or_insert(frame.time));
                self.decoder.frame(&frame, &mut self.packet).map_err(|_| frame.link)
            });
            match decoded {
                Ok(Some(decoded)) => {
                    self.frames += 1;
                    if decoded.map_err(|link| self.unknown_links.get_or_insert((link, 0)).1 += 1)
                        == Ok(true)
                    {
                        self.packet.repeat = self.repeats.has_seen(&self.packet);
                        return Ok(true);
                    }
                }
                Ok(None) => return self.finish(),
                Err(error) if container::is_cut_off(&error) => {
                    self.warnings.push(format!(
                        "{} breaks off after {} whole frames; using those",
                        self.name, self.frames
                    ));
                    return self.finish();
                }
                Err(error) => {
                    return Err(error.context(format!(
                        "cannot read {}: it is damaged after {} frames",
                        self.name, self.frames
                    )));
                }
            }
        }
    }

    pub fn packet(&self) -> &Packet {
        &self.packet
    }

    fn finish(&mut self) -> anyhow::Result<bool> {
        match self.unknown_links {
            Some((link, count)) if count == self.frames => {
                bail!("cannot read {}: its link type, {link:?}, is not supported", self.name)
            }
            Some((link, count)) => self
                .warnings
                .push(format!("skipped {count} frames of unsupported link types such as {link:?}")),
            None => {}
        }
        Ok(false)
    }
}

impl Packet {
    pub fn is_whole(&self) -> bool {
        self.payload.len() >= self.length
    }

    /// Returns the fixed RTP header, if the payload begins like one. The rest is not checked,
    /// because it may be truncated or encrypted.
    pub fn rtp(&self) -> Option<RtpHeader> {
        const VERSION: u8 = 0xc0;
        let &(mut fixed) =
            self.payload.first_chunk::<{ RtpHeader::LEN }>().filter(|_| self.is_udp)?;
        fixed[0] &= VERSION;
        let mut bare = [0; RtpHeader::LEN + 1];
        bare[..RtpHeader::LEN].copy_from_slice(&fixed);
        RtpHeader::parse(&bare, true).ok()
    }
}
