//! Acts as every group's talker: sends voice packets and floor messages on schedule.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use talkburst_dataplane::wire::RtpHeader;

use super::participants::Participants;
use super::plan::{Burst, Plan};
use super::play::Start;
use super::report::Latency;
use crate::handset::{self, CallRoute, FRAME};

/// How soon a talker checks again for a grant that has not arrived yet.
const RETRY: Duration = Duration::from_millis(1);
/// The length of an RTP packet with one frame of AMR-WB at 23.85 kbit/s.
const PACKET_LEN: usize = 73;

/// Identifies a voice packet. It travels in the payload, because the node may rewrite the header.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Packet {
    pub group: u32,
    pub due: Duration,
    /// Whether the packet is the first or the last of its burst.
    pub edge: bool,
}

/// One thing that a talker sends.
#[derive(Clone, Copy)]
pub enum TalkerAction {
    Request,
    Voice(Packet),
    Release,
}

/// For each group, when its unanswered Floor Request was sent, in nanoseconds, or 0 if there is
/// none.
pub struct Requests {
    open: Vec<AtomicU64>,
    sent: AtomicU64,
}

impl Packet {
    pub fn new(group: u32, burst: Burst, frame: u32) -> Self {
        Self { group, due: burst.time_of(frame), edge: frame == 0 || frame + 1 == burst.frames }
    }

    /// Builds the RTP packet. `sent` is the time at which it is actually sent.
    fn to_bytes(self, sent: Duration) -> [u8; PACKET_LEN] {
        let frame = (self.due.as_nanos() / FRAME.as_nanos()) as u32;
        let mut bytes = [0; PACKET_LEN];
        bytes[..12]
            .copy_from_slice(&RtpHeader::new(96, frame as u16, frame * 320, self.group).to_bytes());
        bytes[12..16].copy_from_slice(&self.group.to_be_bytes());
        bytes[16..24].copy_from_slice(&(self.due.as_nanos() as u64).to_be_bytes());
        bytes[24..32].copy_from_slice(&(sent.as_nanos() as u64).to_be_bytes());
        bytes[32] = self.edge.into();
        bytes
    }

    /// Reads a payload. Returns the packet, and the time at which it was sent.
    pub fn parse(bytes: &[u8]) -> Option<(Self, Duration)> {
        let (&group, rest) = bytes
            .get(RtpHeader::LEN..)
            .filter(|_| bytes.len() == PACKET_LEN)?
            .split_first_chunk()?;
        let (&due, rest) = rest.split_first_chunk()?;
        let (&sent, rest) = rest.split_first_chunk()?;
        let [due, sent] = [due, sent].map(|nanos| Duration::from_nanos(u64::from_be_bytes(nanos)));
        Some((Self { group: u32::from_be_bytes(group), due, edge: rest[0] != 0 }, sent))
    }
}

impl TalkerAction {
    /// Returns a group's actions and their times, in order. A Floor Request comes one frame before
    /// the first packet. A Floor Release comes right after the last packet, and may overtake it.
    pub fn schedule(plan: &Plan, group: u32) -> impl Iterator<Item = (Duration, Self)> {
        let actions = plan.groups[group as usize].bursts.iter().flat_map(move |&burst| {
            let packets = (0..burst.frames).map(move |frame| Packet::new(group, burst, frame));
            [(burst.start.saturating_sub(FRAME), Self::Request)]
                .into_iter()
                .chain(packets.map(|packet| (packet.due, Self::Voice(packet))))
                .chain([(burst.time_of(burst.frames - 1), Self::Release)])
        });
        actions.filter(|(_, action)| plan.floor || matches!(action, Self::Voice(_)))
    }

    pub fn datagram(self, route: CallRoute, now: Duration) -> (SocketAddr, Bytes) {
        match self {
            Self::Request => (route.floor, handset::request(route.floor_ssrc, 0)),
            Self::Voice(packet) => (route.media, Bytes::copy_from_slice(&packet.to_bytes(now))),
            Self::Release => (route.floor, handset::release(route.floor_ssrc)),
        }
    }
}

impl Requests {
    pub fn new(plan: &Plan) -> Self {
        Self { open: plan.groups.iter().map(|_| AtomicU64::new(0)).collect(), sent: 0.into() }
    }

    pub fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }

    /// Marks a group's request as answered, and returns when it was sent.
    pub fn answer(&self, group: u32) -> Option<Duration> {
        let asked = self.open.get(group as usize)?.swap(0, Relaxed);
        (asked != 0).then(|| Duration::from_nanos(asked))
    }

    fn ask(&self, group: u32, now: Duration) {
        self.open[group as usize].store((now.as_nanos() as u64).max(1), Relaxed);
        self.sent.fetch_add(1, Relaxed);
    }

    /// Whether a talker still waits for its grant. It waits as long as a handset would, and then
    /// talks regardless.
    fn keeps_waiting(&self, group: u32, now: Duration) -> bool {
        let asked = self.open[group as usize].load(Relaxed);
        asked != 0 && now < Duration::from_nanos(asked) + handset::RESPONSE_TIMEOUT
    }
}

/// Acts as the talker of every group. Returns how late each packet went out.
pub fn run(
    plan: &Plan,
    participants: &Participants,
    routes: &[CallRoute],
    requests: &Requests,
    start: Start,
    stop: &AtomicBool,
) -> anyhow::Result<Latency> {
    // By default a sleep may last 50 µs too long, which would count as the node's latency.
    let _ = rustix::thread::set_current_timer_slack(std::num::NonZero::new(1));
    let mut schedules: Vec<_> = (0..plan.groups.len() as u32)
        .map(|group| TalkerAction::schedule(plan, group).peekable())
        .collect();
    let firsts = (0..)
        .zip(&mut schedules)
        .map(|(group, schedule)| Some(Reverse((schedule.peek()?.0, group))));
    let mut queue: BinaryHeap<_> = firsts.flatten().collect();
    let mut lag = Latency::default();
    while let Some(Reverse((at, group))) = queue.pop()
        && start.wait_for(at, stop)
    {
        let (now, schedule) = (start.now(), &mut schedules[group as usize]);
        if requests.keeps_waiting(group, now) {
            queue.push(Reverse((now + RETRY, group)));
            continue;
        }
        let Some((due, action)) = schedule.next() else { continue };
        match action {
            TalkerAction::Request => requests.ask(group, now),
            TalkerAction::Voice(_) => lag.record(now.saturating_sub(due)),
            TalkerAction::Release => {}
        }
        let (to, bytes) = action.datagram(routes[group as usize], now);
        let sent = participants.talker(group).send_to(&bytes, to);
        sent.with_context(|| format!("cannot send to the node at {to}"))?;
        queue.extend(schedule.peek().map(|&(due, _)| Reverse((due, group))));
    }
    Ok(lag)
}
