//! Sends the plan's packets and commands on its schedule, whatever the node does.
//!
//! Every latency counts from when a thing was due and not from when it went out, so a stall on
//! either side shows as latency and is never hidden by sending less.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::Context;
use talkburst_dataplane::wire::RtpHeader;

use super::fleet::Cast;
use super::plan::{Burst, FRAME, Plan};
use super::report::Latency;
use crate::client::Client;

/// As long as a frame of AMR-WB at 23.85 kbit/s makes it.
const PACKET_LEN: usize = 73;

/// What a packet's payload says of it, since its header may be rewritten.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Packet {
    pub group: u32,
    pub due: Duration,
    /// Whether it is the first or the last of its burst.
    pub edge: bool,
}

/// The start of the plan, on the clock that paces it and on the one that the kernel stamps with.
#[derive(Clone, Copy)]
pub struct Start {
    pub instant: Instant,
    pub wall: Duration,
}

impl Packet {
    pub fn new(group: u32, burst: Burst, frame: u32) -> Self {
        Self { group, due: burst.time_of(frame), edge: frame == 0 || frame + 1 == burst.frames }
    }

    pub fn to_bytes(self) -> [u8; PACKET_LEN] {
        let frame = (self.due.as_nanos() / FRAME.as_nanos()) as u32;
        let mut bytes = [0; PACKET_LEN];
        bytes[..12]
            .copy_from_slice(&RtpHeader::new(96, frame as u16, frame * 320, self.group).to_bytes());
        bytes[12..16].copy_from_slice(&self.group.to_be_bytes());
        bytes[16..24].copy_from_slice(&(self.due.as_nanos() as u64).to_be_bytes());
        bytes[24] = self.edge.into();
        bytes
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (&group, rest) = bytes
            .get(RtpHeader::LEN..)
            .filter(|_| bytes.len() == PACKET_LEN)?
            .split_first_chunk()?;
        let (&due, rest) = rest.split_first_chunk()?;
        Some(Self {
            group: u32::from_be_bytes(group),
            due: Duration::from_nanos(u64::from_be_bytes(due)),
            edge: rest[0] != 0,
        })
    }
}

impl Start {
    pub fn after(delay: Duration) -> Self {
        Self {
            wall: UNIX_EPOCH.elapsed().unwrap_or_default() + delay,
            instant: Instant::now() + delay,
        }
    }

    /// False if the run was stopped meanwhile.
    fn wait_for(self, due: Duration, stop: &AtomicBool) -> bool {
        while let Some(left) = (self.instant + due).checked_duration_since(Instant::now())
            && !stop.load(Relaxed)
        {
            std::thread::sleep(left.min(Duration::from_millis(100)));
        }
        !stop.load(Relaxed)
    }

    fn since(self, due: Duration) -> Duration {
        (self.instant + due).elapsed()
    }
}

/// Acts as the controlling server of every group. Returns how late each packet went out.
pub fn talk(
    plan: &Plan,
    cast: &Cast,
    legs: &[SocketAddr],
    start: Start,
    stop: &AtomicBool,
) -> anyhow::Result<Latency> {
    // By default a sleep may run 50 µs over, which would count as the node's latency.
    let _ = rustix::thread::set_current_timer_slack(std::num::NonZero::new(1));
    let next = |group: u32, burst: usize, frame: u32| {
        let burst_of = |index: usize| plan.groups[group as usize].bursts.get(index);
        let (burst, frame) =
            if frame < burst_of(burst)?.frames { (burst, frame) } else { (burst + 1, 0) };
        Some(Reverse((burst_of(burst)?.time_of(frame), group, burst, frame)))
    };
    let mut queue: BinaryHeap<_> =
        (0..plan.groups.len() as u32).filter_map(|group| next(group, 0, 0)).collect();
    let mut lag = Latency::default();
    while let Some(Reverse((due, group, burst, frame))) = queue.pop()
        && start.wait_for(due, stop)
    {
        let packet =
            Packet::new(group, plan.groups[group as usize].bursts[burst], frame).to_bytes();
        lag.record(start.since(due));
        let leg = legs[group as usize];
        cast.talker(group)
            .send_to(&packet, leg)
            .with_context(|| format!("cannot send to the node at {leg}"))?;
        queue.extend(next(group, burst, frame + 1));
    }
    Ok(lag)
}

/// Makes the changes of primary and lock. Returns how long each took to be acknowledged.
pub fn command(
    plan: &Plan,
    cast: &Cast,
    client: &Client,
    start: Start,
    stop: &AtomicBool,
) -> anyhow::Result<Latency> {
    let mut latency = Latency::default();
    for (&due, changes) in plan.changes.iter().take_while(|&(&due, _)| start.wait_for(due, stop)) {
        let batch: Vec<_> = changes.iter().map(|&change| cast.command(change)).collect();
        client.execute(&batch)?;
        let took = start.since(due);
        batch.iter().for_each(|_| latency.record(took));
    }
    Ok(latency)
}
