//! Sends the talkers' packets on a fixed schedule, and reads what arrived at the probes.

use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, ensure};
use hdrhistogram::Histogram;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use nix::sys::time::TimeSpec;
use talkburst_benches::{FRAME, PACKET_LEN, speech};
use talkburst_dataplane::wire::RtpHeader;

use crate::subject::Process;
use crate::veth;
use crate::wire::Wire;

/// The last bytes of a packet hold the time at which it was sent.
const STAMP: usize = PACKET_LEN - size_of::<u64>();
/// A wait shorter than this is spent spinning, because a sleep would overshoot it.
const SPIN: Duration = Duration::from_micros(40);
/// The time that a subject gets to send what it has queued. It is too short to end a burst.
const DRAIN: Duration = Duration::from_millis(250);
/// The frames of a burst of 3 s, and of the silence that ends it.
const BURST_FRAMES: u32 = 150;
const SILENT_FRAMES: u32 = 20;

pub struct Traffic<'a> {
    streams: Vec<(&'a UdpSocket, SocketAddr)>,
    probes: &'a [UdpSocket],
    wire: Option<&'a Wire>,
    frame: u32,
    has_bursts: bool,
}

/// One measurement.
#[derive(Clone)]
pub struct Sample {
    pub cpu: Duration,
    /// The number of packets sent to the subject.
    pub offered: u64,
    /// The number of packets that each talker sent.
    pub frames: u64,
    /// The number of Ethernet frames that crossed the veth pair.
    pub delivered: u64,
    /// The time from a talker's send to the kernel's timestamp at a probe, in nanoseconds.
    pub latency: Histogram<u64>,
    /// Breaks in the sequence numbers at the probes.
    pub gaps: u64,
    /// The copies that are missing, where a measurement tolerates that.
    pub lost: u64,
}

impl<'a> Traffic<'a> {
    pub fn new(
        talkers: &'a [UdpSocket],
        targets: Vec<SocketAddr>,
        probes: &'a [UdpSocket],
    ) -> Self {
        Self {
            streams: talkers.iter().zip(targets).collect(),
            probes,
            wire: None,
            frame: 0,
            has_bursts: false,
        }
    }

    /// Charges the subject with the wire's polling too.
    pub fn on(self, wire: Option<&'a Wire>) -> Self {
        Self { wire, ..self }
    }

    /// Has each stream talk in bursts, each from a new talker. The streams' bursts begin in turn.
    pub fn in_bursts(self) -> Self {
        Self { has_bursts: true, ..self }
    }

    /// The SSRC of a stream's packet in the present frame, unless the stream is silent.
    fn talker(&self, stream: u32) -> Option<u32> {
        let (period, streams) = (BURST_FRAMES + SILENT_FRAMES, self.streams.len() as u32);
        let frame = if self.has_bursts { self.frame + stream * period / streams } else { 0 };
        (frame % period < BURST_FRAMES).then_some(1 + stream + frame / period * streams)
    }

    /// Sends traffic for `length`, and measures the subject. The streams' packets are spread evenly
    /// over each frame, as those of unrelated talkers are.
    pub fn measure<'p>(
        &mut self,
        subject: impl Into<Option<&'p Process>>,
        length: Duration,
    ) -> anyhow::Result<Sample> {
        let (subject, wire) = (subject.into(), self.wire);
        let cpu_so_far = || {
            subject
                .map(Process::cpu)
                .into_iter()
                .chain(wire.map(Wire::cpu))
                .sum::<anyhow::Result<Duration>>()
        };
        let frames = length.div_duration_f64(FRAME) as u32;
        let (cpu, delivered) = (cpu_so_far()?, veth::frames()?);
        let (start, mut offered) = (Instant::now(), 0);
        for frame in 0..frames {
            for (index, (socket, target)) in self.streams.iter().enumerate() {
                let Some(ssrc) = self.talker(index as u32) else { continue };
                offered += 1;
                wait_until(
                    start + FRAME * frame + FRAME * index as u32 / self.streams.len() as u32,
                );
                let mut packet = speech(ssrc, self.frame);
                packet[STAMP..]
                    .copy_from_slice(&(UNIX_EPOCH.elapsed()?.as_nanos() as u64).to_be_bytes());
                socket.send_to(&packet, target)?;
            }
            self.frame += 1;
        }
        wait_until(start + length);
        std::thread::sleep(DRAIN);
        let mut sample = Sample {
            cpu: cpu_so_far()? - cpu,
            offered,
            frames: frames.into(),
            delivered: veth::frames()? - delivered,
            latency: Histogram::new(3)?,
            gaps: 0,
            lost: 0,
        };
        self.probes.iter().try_for_each(|probe| read(probe, &mut sample))?;
        Ok(sample)
    }
}

impl Sample {
    pub fn percentile(&self, percentile: f64) -> Duration {
        Duration::from_nanos(self.latency.value_at_percentile(percentile))
    }

    /// Nanoseconds of CPU per item.
    pub fn cost(&self, items: u64) -> f64 {
        self.cpu.as_nanos() as f64 / items as f64
    }
}

pub fn wait_until(due: Instant) {
    while let Some(left) = due.checked_duration_since(Instant::now()) {
        if left > SPIN {
            std::thread::sleep(left);
        }
    }
}

/// Reads a probe's queued packets. This happens only after the measurement, so that the subject
/// does not pay for waking a reader.
fn read(probe: &UdpSocket, sample: &mut Sample) -> anyhow::Result<()> {
    let mut last: Option<u16> = None;
    loop {
        let (mut packet, mut control) = ([0; PACKET_LEN + 1], nix::cmsg_space!(TimeSpec));
        let mut parts = [IoSliceMut::new(&mut packet)];
        let Ok(message) =
            recvmsg::<()>(probe.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())
        else {
            return Ok(());
        };
        let Some(ControlMessageOwned::ScmTimestampns(arrived)) = message.cmsgs()?.next() else {
            continue;
        };
        let length = message.bytes;
        let payload = RtpHeader::LEN..STAMP;
        ensure!(
            length == PACKET_LEN && packet[payload.clone()] == speech(0, 0)[payload],
            "a probe got a damaged packet"
        );

        let sent = Duration::from_nanos(u64::from_be_bytes(
            *packet[STAMP..].first_chunk().context("no stamp")?,
        ));
        sample.latency.record(Duration::from(arrived).saturating_sub(sent).as_nanos() as u64)?;
        let sequence = RtpHeader::parse(&packet, false)?.sequence();
        sample.gaps +=
            u64::from(last.replace(sequence).is_some_and(|last| sequence.wrapping_sub(last) != 1));
    }
}
