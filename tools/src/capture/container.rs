//! The file formats: pcap and pcapng, plain or in gzip.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use flate2::read::MultiGzDecoder;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReader};

const GZIP: [u8; 2] = [0x1f, 0x8b];
const PCAPNG: u32 = 0x0a0d_0d0a;
const PCAP: [u32; 2] = [0xa1b2_c3d4, 0xa1b2_3c4d];

pub struct Frame<'a> {
    /// Since 1970.
    pub time: Duration,
    pub link: DataLink,
    pub bytes: &'a [u8],
}

/// Calls `visit` with each frame until it returns false. A last record that is cut off, as when
/// the capturing program was killed, earns only a warning.
pub fn read(path: &Path, mut visit: impl FnMut(Frame<'_>) -> bool) -> anyhow::Result<()> {
    let (mut magic, mut input) = peek(File::open(path)?)?;
    if magic.starts_with(&GZIP) {
        (magic, input) = peek(MultiGzDecoder::new(input))?;
    }
    let mut frames = 0;
    let counted = |frame: Frame<'_>| {
        frames += 1;
        visit(frame)
    };
    let result = match u32::from_be_bytes(magic) {
        PCAPNG => read_pcapng(input, counted),
        magic if PCAP.contains(&magic) || PCAP.contains(&magic.swap_bytes()) => {
            read_pcap(input, counted)
        }
        _ => bail!("it is not a pcap or pcapng capture"),
    };
    let Err(error) = result else { return Ok(()) };
    let cut_off = |error: &io::Error| error.kind() == io::ErrorKind::UnexpectedEof;
    if !error.root_cause().downcast_ref().is_some_and(cut_off) {
        return Err(error.context(format!("it is damaged after {frames} frames")));
    }
    tracing::warn!("{} breaks off after {frames} whole frames; using those", path.display());
    Ok(())
}

/// The first four bytes, and the whole input still to read.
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

fn read_pcap(input: impl Read, mut visit: impl FnMut(Frame<'_>) -> bool) -> anyhow::Result<()> {
    let mut reader = PcapReader::new(input)?;
    let header = reader.header();
    let tick = match header.ts_resolution {
        PcapTsResolution::MicroSecond => Duration::from_micros(1),
        PcapTsResolution::NanoSecond => Duration::from_nanos(1),
    };
    // Raw, because real files break the rules on lengths that the checked reader insists on.
    while let Some(packet) = reader.next_raw_packet().transpose()? {
        let time = Duration::from_secs(packet.ts_sec.into()) + tick * packet.ts_frac;
        if !visit(Frame { time, link: header.datalink, bytes: &packet.data }) {
            break;
        }
    }
    Ok(())
}

fn read_pcapng(input: impl Read, mut visit: impl FnMut(Frame<'_>) -> bool) -> anyhow::Result<()> {
    let mut reader = PcapNgReader::new(input)?;
    while let Some((block, state)) = reader.next_block().transpose()? {
        let packet = match block {
            Block::EnhancedPacket(packet) => packet,
            Block::SimplePacket(_) | Block::Packet(_) => {
                bail!("it has packet blocks of an old or untimed kind")
            }
            _ => continue,
        };
        let interface = state.interfaces().get(packet.interface_id as usize);
        let link = interface.context("a packet names an interface that is not described")?.linktype;
        if !visit(Frame { time: packet.timestamp, link, bytes: &packet.data }) {
            break;
        }
    }
    Ok(())
}
