//! Reads frames from the file formats pcap and pcapng, either plain or compressed with gzip.

use std::io::{self, Read};
use std::time::Duration;

use anyhow::{Context, bail};
use flate2::read::MultiGzDecoder;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReader};

const GZIP: [u8; 2] = [0x1f, 0x8b];
const PCAPNG: u32 = 0x0a0d_0d0a;
const PCAP: [u32; 2] = [0xa1b2_c3d4, 0xa1b2_3c4d];

pub enum Container {
    Pcap(PcapReader<Box<dyn Read>>),
    PcapNg(PcapNgReader<Box<dyn Read>>),
}

pub struct Frame<'a> {
    /// The time of capture, since the Unix epoch.
    pub time: Duration,
    pub interface: u32,
    pub link: DataLink,
    pub bytes: &'a [u8],
}

impl Container {
    pub fn open(input: Box<dyn Read>) -> anyhow::Result<Self> {
        let (mut magic, mut input) = peek(input)?;
        if magic.starts_with(&GZIP) {
            (magic, input) = peek(MultiGzDecoder::new(input))?;
        }
        let container = match u32::from_be_bytes(magic) {
            PCAPNG => PcapNgReader::new(input).map(Self::PcapNg).map_err(anyhow::Error::from),
            magic if PCAP.contains(&magic) || PCAP.contains(&magic.swap_bytes()) => {
                PcapReader::new(input).map(Self::Pcap).map_err(anyhow::Error::from)
            }
            _ => bail!("it is not a pcap or pcapng capture"),
        };
        container.context("the header of this capture is damaged or cut off")
    }

    /// Calls `visit` with the next frame. Returns `None` at the end of the file.
    pub fn next<R>(&mut self, visit: impl FnOnce(Frame<'_>) -> R) -> anyhow::Result<Option<R>> {
        match self {
            Self::Pcap(reader) => {
                let header = reader.header();
                let tick = match header.ts_resolution {
                    PcapTsResolution::MicroSecond => Duration::from_micros(1),
                    PcapTsResolution::NanoSecond => Duration::from_nanos(1),
                };
                // Packets are read raw, because real files break the length rules that the checking
                // reader enforces.
                Ok(reader.next_raw_packet().transpose()?.map(|packet| {
                    let time = Duration::from_secs(packet.ts_sec.into()) + tick * packet.ts_frac;
                    visit(Frame { time, interface: 0, link: header.datalink, bytes: &packet.data })
                }))
            }
            Self::PcapNg(reader) => {
                while let Some((block, state)) = reader.next_block().transpose()? {
                    let packet = match block {
                        Block::EnhancedPacket(packet) => packet,
                        Block::SimplePacket(_) | Block::Packet(_) => {
                            bail!(
                                "it has Simple or obsolete Packet Blocks, and only Enhanced Packet Blocks are supported"
                            )
                        }
                        _ => continue,
                    };
                    let interface = packet.interface_id;
                    let described = state.interfaces().get(interface as usize);
                    let link = described
                        .context("a packet refers to an interface that the file does not describe")?
                        .linktype;
                    return Ok(Some(visit(Frame {
                        time: packet.timestamp,
                        interface,
                        link,
                        bytes: &packet.data,
                    })));
                }
                Ok(None)
            }
        }
    }
}

/// Whether an error only means that the last record is incomplete, as it is when the capturing
/// program was killed.
pub fn is_cut_off(error: &anyhow::Error) -> bool {
    error
        .root_cause()
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::UnexpectedEof)
}

/// Returns the first four bytes, and a reader that still yields the whole input.
fn peek(mut input: impl Read + 'static) -> anyhow::Result<([u8; 4], Box<dyn Read>)> {
    let mut magic = [0; 4];
    match input.read_exact(&mut magic) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            bail!("it is too short to be a capture")
        }
        other => other?,
    }
    Ok((magic, Box::new(io::Cursor::new(magic).chain(input))))
}
