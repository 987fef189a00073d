//! Receives the packets of every UE, and checks each against what was expected.

use std::collections::{HashMap, HashSet};
use std::io::IoSliceMut;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, recvmmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;
use rustix::buffer::spare_capacity;
use rustix::event::epoll;
use talkburst_dataplane::wire::floor::{Message, MessageType};

use super::expect::{Expected, Requirement};
use super::late_entry::FirstPacket;
use super::participants::Participants;
use super::plan::Plan;
use super::play::Start;
use super::report::Latency;
use super::talk::{Packet, Requests};

const BATCH: usize = 64;
/// How long the listener sleeps when there is little to read. The kernel timestamps each packet on
/// arrival, so reading late does not affect the results. It also saves the node the CPU time of
/// waking a blocked reader.
const IDLE_SLEEP: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Counts {
    pub delivered: u64,
    /// How many of the delivered packets were required to arrive.
    pub due: u64,
    pub wrong: u64,
    pub duplicates: u64,
    pub floor_messages: u64,
    pub grant: Latency,
    pub entries: HashMap<u32, FirstPacket>,
    pub forwarding: Latency,
    pub switch: Latency,
    edges: HashSet<(usize, Packet)>,
}

pub struct Listener<'a> {
    participants: &'a Participants,
    /// The listeners' sockets, and then the talkers'.
    sockets: Vec<&'a UdpSocket>,
    epoll: rustix::fd::OwnedFd,
}

impl<'a> Listener<'a> {
    pub fn new(participants: &'a Participants) -> anyhow::Result<Self> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let sockets: Vec<_> = participants.listeners.iter().chain(&participants.talkers).collect();
        for (index, &socket) in (0..).zip(&sockets) {
            setsockopt(socket, sockopt::Ipv4PacketInfo, &true)?;
            setsockopt(socket, sockopt::ReceiveTimestampns, &true)?;
            epoll::add(&epoll, socket, epoll::EventData::new_u64(index), epoll::EventFlags::IN)?;
        }
        Ok(Self { participants, sockets, epoll })
    }

    /// Runs until `done` is set and nothing is left to read.
    pub fn run(
        &self,
        plan: &Plan,
        expected: &Expected,
        requests: &Requests,
        start: Start,
        progress: &AtomicU64,
        done: &AtomicBool,
    ) -> anyhow::Result<Counts> {
        let mut counts = Counts::default();
        let mut last = vec![None; plan.listeners() as usize];
        let mut ready = Vec::with_capacity(1024);
        let mut headers = MultiHeaders::<()>::preallocate(
            BATCH,
            Some(nix::cmsg_space!(TimeSpec, nix::libc::in_pktinfo)),
        );
        let mut buffers = [[0; 128]; BATCH];
        loop {
            let finishing = done.load(Relaxed);
            let before = counts.delivered;
            ready.clear();
            epoll::wait(&self.epoll, spare_capacity(&mut ready), Some(&Default::default()))?;
            for socket in ready.iter().map(|event| event.data.u64() as usize) {
                let mut parts = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
                let fd = self.sockets[socket].as_raw_fd();
                for message in recvmmsg(fd, &mut headers, &mut parts, MsgFlags::MSG_DONTWAIT, None)
                    .into_iter()
                    .flatten()
                {
                    let (mut ue, mut arrived) = (None, Duration::ZERO);
                    for control in message.cmsgs()? {
                        match control {
                            ControlMessageOwned::ScmTimestampns(stamp) => {
                                arrived = Duration::from(stamp).saturating_sub(start.wall)
                            }
                            ControlMessageOwned::Ipv4PacketInfo(info) => {
                                ue = self.participants.ue_at(
                                    socket,
                                    Ipv4Addr::from(info.ipi_addr.s_addr.to_ne_bytes()),
                                );
                            }
                            _ => {}
                        }
                    }
                    let bytes = message.iovs().next().unwrap_or_default();
                    if let Some(message) = Message::first(bytes) {
                        counts.count_message(message, requests, arrived);
                        continue;
                    }
                    counts.delivered += 1;
                    let ue = ue.filter(|&ue| {
                        ue < last.len() && socket < self.participants.listeners.len()
                    });
                    match ue.zip(Packet::parse(bytes)) {
                        Some((ue, (packet, _))) if last[ue].replace(packet) == Some(packet) => {
                            counts.duplicates += 1
                        }
                        Some((ue, (packet, sent))) => {
                            if ue >= plan.ues() as usize {
                                let first = FirstPacket { due: packet.due, sent, arrived };
                                counts.entries.entry(ue as u32).or_insert(first);
                            }
                            counts.count(ue, packet, expected.classify(ue, packet), arrived)
                        }
                        None => counts.wrong += 1,
                    }
                }
            }
            progress.store(counts.delivered, Relaxed);
            if finishing && ready.is_empty() {
                return Ok(counts);
            }
            if counts.delivered - before < 8 * BATCH as u64 {
                std::thread::sleep(IDLE_SLEEP);
            }
        }
    }

    /// Counts the datagrams that the kernel dropped because the listener did not read them in time.
    pub fn overflows(&self) -> anyhow::Result<u64> {
        let inodes =
            self.sockets.iter().map(|socket| Ok(rustix::fs::fstat(socket)?.st_ino.to_string()));
        let inodes = inodes.collect::<anyhow::Result<HashSet<_>>>()?;
        let table = std::fs::read_to_string("/proc/net/udp")?;
        let drops =
            table.lines().filter_map(|row| match row.split_whitespace().collect::<Vec<_>>()[..] {
                [.., inode, _, _, drops] if inodes.contains(inode) => drops.parse::<u64>().ok(),
                _ => None,
            });
        Ok(drops.sum())
    }
}

impl Counts {
    /// Counts a floor message. The SSRC of a message to a talker is the number of its group.
    fn count_message(&mut self, message: Message<'_>, requests: &Requests, arrived: Duration) {
        self.floor_messages += 1;
        if message.kind() == MessageType::Granted
            && let Some(asked) = requests.answer(message.ssrc())
        {
            self.grant.record(arrived.saturating_sub(asked));
        }
    }

    fn count(&mut self, ue: usize, packet: Packet, requirement: Requirement, arrived: Duration) {
        let latency = arrived.saturating_sub(packet.due);
        self.forwarding.record(latency);
        if requirement == Requirement::Switch {
            self.switch.record(latency);
        }
        if packet.edge {
            self.edges.insert((ue, packet));
        }
        match requirement {
            Requirement::Switch | Requirement::Due => self.due += 1,
            Requirement::Optional => {}
            Requirement::Wrong => self.wrong += 1,
        }
    }

    /// Returns the number of packets that had to arrive, and the number of bursts that arrived
    /// without their first or last packet.
    pub fn count_due_and_clipped(&self, plan: &Plan, expected: &Expected) -> (u64, u64) {
        let (mut packets, mut clipped) = (0, 0);
        for (ue, group, burst, frames) in expected.due(plan) {
            packets += frames.len() as u64;
            let missing = |frame: &u32| {
                frames.contains(frame)
                    && !self.edges.contains(&(ue, Packet::new(group, burst, *frame)))
            };
            clipped += u64::from([0, burst.frames - 1].iter().any(missing));
        }
        (packets, clipped)
    }
}
