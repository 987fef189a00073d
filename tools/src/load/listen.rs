//! Receives as every UE, and holds each packet to what was expected.

use std::collections::HashSet;
use std::io::IoSliceMut;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, recvmmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;
use rustix::buffer::spare_capacity;
use rustix::event::epoll;

use super::expect::{Expected, Verdict};
use super::fleet::Cast;
use super::plan::Plan;
use super::play::{Packet, Start};
use super::report::Latency;

const BATCH: usize = 64;
/// The kernel stamps each packet as it arrives, so they can be collected at leisure, and the node
/// is spared the cost of waking us.
const NAP: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Tally {
    pub delivered: u64,
    /// Those of them that had to arrive.
    pub due: u64,
    pub wrong: u64,
    pub duplicates: u64,
    pub forwarding: Latency,
    pub switch: Latency,
    edges: HashSet<(usize, Packet)>,
}

pub struct Listener<'a> {
    cast: &'a Cast,
    epoll: rustix::fd::OwnedFd,
}

impl<'a> Listener<'a> {
    pub fn new(cast: &'a Cast) -> anyhow::Result<Self> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        for (index, socket) in (0..).zip(&cast.listeners) {
            setsockopt(socket, sockopt::Ipv4PacketInfo, &true)?;
            setsockopt(socket, sockopt::ReceiveTimestampns, &true)?;
            epoll::add(&epoll, socket, epoll::EventData::new_u64(index), epoll::EventFlags::IN)?;
        }
        Ok(Self { cast, epoll })
    }

    /// Runs until `done` is set and nothing is left to read.
    pub fn run(
        &self,
        plan: &Plan,
        expected: &Expected,
        start: Start,
        progress: &AtomicU64,
        done: &AtomicBool,
    ) -> anyhow::Result<Tally> {
        let mut tally = Tally::default();
        let mut last = vec![None; plan.ues() as usize];
        let mut ready = Vec::with_capacity(1024);
        let mut headers = MultiHeaders::<()>::preallocate(
            BATCH,
            Some(nix::cmsg_space!(TimeSpec, nix::libc::in_pktinfo)),
        );
        let mut buffers = [[0; 128]; BATCH];
        loop {
            let finishing = done.load(Relaxed);
            let before = tally.delivered;
            ready.clear();
            epoll::wait(&self.epoll, spare_capacity(&mut ready), Some(&Default::default()))?;
            for socket in ready.iter().map(|event| event.data.u64() as usize) {
                let mut parts = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
                let fd = self.cast.listeners[socket].as_raw_fd();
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
                                ue = self.cast.ue_at(
                                    socket,
                                    Ipv4Addr::from(info.ipi_addr.s_addr.to_ne_bytes()),
                                );
                            }
                            _ => {}
                        }
                    }
                    tally.delivered += 1;
                    match ue
                        .filter(|&ue| ue < last.len())
                        .zip(message.iovs().next().and_then(Packet::parse))
                    {
                        Some((ue, packet)) if last[ue].replace(packet) == Some(packet) => {
                            tally.duplicates += 1
                        }
                        Some((ue, packet)) => {
                            tally.count(ue, packet, expected.judge(ue, packet), arrived)
                        }
                        None => tally.wrong += 1,
                    }
                }
            }
            progress.store(tally.delivered, Relaxed);
            if finishing && ready.is_empty() {
                return Ok(tally);
            }
            if tally.delivered - before < 8 * BATCH as u64 {
                std::thread::sleep(NAP);
            }
        }
    }

    /// Datagrams that the kernel dropped because we did not read them in time.
    pub fn overflows(&self) -> anyhow::Result<u64> {
        let inodes = self
            .cast
            .listeners
            .iter()
            .map(|socket| Ok(rustix::fs::fstat(socket)?.st_ino.to_string()));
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

impl Tally {
    fn count(&mut self, ue: usize, packet: Packet, verdict: Verdict, arrived: Duration) {
        let latency = arrived.saturating_sub(packet.due);
        self.forwarding.record(latency);
        if verdict == Verdict::Switch {
            self.switch.record(latency);
        }
        if packet.edge {
            self.edges.insert((ue, packet));
        }
        match verdict {
            Verdict::Switch | Verdict::Due => self.due += 1,
            Verdict::Free => {}
            Verdict::Wrong => self.wrong += 1,
        }
    }

    /// The packets that had to arrive, and the bursts that came without their first or last.
    pub fn audit(&self, plan: &Plan, expected: &Expected) -> (u64, u64) {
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
