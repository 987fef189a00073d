//! Compares `talkburst inspect` with tshark's list of RTP streams, and runs it on a 2 GB capture.

use std::fs::File;
use std::io::{BufWriter, Read, Seek};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use talkburst_dataplane::wire::RtpHeader;

use crate::report::Report;
use crate::subject::Node;

const STREAMS: u32 = 100;
/// The bytes in one pcap record: a 20 ms packet of G.711, with all its headers.
const RECORD: u64 = 230;
/// The sizes of the two captures. tshark keeps all packets in memory, so it reads only the smaller.
const SIZES: [u64; 2] = [200_000_000, 2_000_000_000];

pub fn run(report: &mut Report) -> anyhow::Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    let inspect = || measure(Node::command()?.arg("inspect").arg(file.path()));
    write_capture(file.path(), SIZES[0])?;
    let list = ["-q", "-d", "udp.port==4000,rtp", "-z", "rtp,streams", "-r"];
    let (theirs, small) =
        (measure(Command::new("tshark").args(list).arg(file.path()))?, inspect()?);
    write_capture(file.path(), SIZES[1])?;
    let large = inspect()?;
    let rows = [("tshark", 0, theirs), ("`inspect`", 0, small), ("`inspect`", 1, large)];
    report.table(
        "Listing the 100 streams of a capture",
        "program | MB | seconds | peak MiB resident",
        rows.map(|(name, size, (seconds, kib))| {
            format!("{name} | {} | {seconds:.2} | {:.0}", SIZES[size] / 1_000_000, kib / 1024.0)
        }),
    );
    report.fraction("`inspect`: time against tshark's", small.0 / theirs.0, 10.0);
    report.factor("`inspect`: memory on 2 GB against 200 MB", large.1 / small.1, 1.1);
    Ok(())
}

fn write_capture(path: &Path, size: u64) -> anyhow::Result<()> {
    let (mut out, mut frame) = (PcapWriter::new(BufWriter::new(File::create(path)?))?, Vec::new());
    for index in 0..(size / RECORD) as u32 {
        let (stream, count) = (index % STREAMS, index / STREAMS);
        let header = RtpHeader::new(0, count as u16, count * 160, 0xabc0_0000 + stream).to_bytes();
        let udp = PacketBuilder::ethernet2([2; 6], [4; 6])
            .ipv4([192, 0, 2, stream as u8 + 1], [198, 51, 100, 1], 64)
            .udp(5000, 4000);
        frame.clear();
        udp.write(&mut frame, &[&header[..], &[0xff; 160]].concat())?;
        let at = Duration::from_millis(20) * index / STREAMS;
        out.write_packet(&PcapPacket::new(at, frame.len() as u32, &frame)?)?;
    }
    Ok(out.into_inner().into_inner()?.sync_all()?)
}

/// Runs a program that must list every stream. Returns its seconds, and its peak memory in KiB.
fn measure(command: &mut Command) -> anyhow::Result<(f64, f64)> {
    let (mut out, started, mut peak) = (tempfile::tempfile()?, Instant::now(), 0.0);
    command.stdout(out.try_clone()?).stderr(Stdio::null());
    let mut child = command.spawn().with_context(|| format!("cannot run {command:?}"))?;
    while child.try_wait()?.is_none() {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        peak = line.and_then(|line| line.split_whitespace().next()?.parse().ok()).unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(2));
    }
    let (seconds, mut listing) = (started.elapsed().as_secs_f64(), String::new());
    out.rewind()?;
    out.read_to_string(&mut listing)?;
    let found = listing.to_lowercase().matches("0xabc0").count();
    ensure!(found == STREAMS as usize, "{command:?} found {found} streams");
    Ok((seconds, peak))
}
