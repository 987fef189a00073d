//! Writes one worker's flows into the programs' maps, and takes them out again.

#![forbid(unsafe_code)]

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::Duration;

use arc_swap::ArcSwap;

use super::layout::{self, BLOCKS, COPIES, FLOWS, HEADERS, Key, MAX_COPIES, OFF, ON};
use super::memory::WorkerMemory;
use crate::engine::{
    Datagram, FlowCache, FlowCopy, FlowId, FlowPlan, FlowRecord, SlotId, Unsuitable,
};
use crate::io::socket::{Origin, PerSocket};
use crate::io::xdp::bpf::Map;
use crate::io::xdp::frame::Framer;
use crate::io::xdp::paths::{Finder, Paths};
use crate::io::xdp::queue::FRAME;
use crate::monitor::{DropReason, Monitor};
use crate::types::SocketId;
use crate::wire::{Dscp, Marking, TrafficClass};
use crate::{Clock, Time};

/// A device's poll takes far less than this. Clones that have not run by then were never made.
const CLONE_TIME: Duration = Duration::from_millis(20);
/// The longest datagram that the programs take.
const LONGEST: [u8; 512] = [0; _];

/// One worker's part of the kernel path.
#[derive(Debug)]
pub struct KernelCache {
    worker: usize,
    memory: WorkerMemory,
    keys: Arc<Map>,
    rows: Box<[Row]>,
    free_blocks: Vec<u16>,
    origins: PerSocket<Origin>,
    marking: Marking,
    latest_paths: Arc<ArcSwap<Paths>>,
    /// The paths that the installed flows use.
    paths: Arc<Paths>,
    frame: Box<[u8; FRAME]>,
    /// What each entry of the map of copies was made from. A switch changes only two of a flow's.
    written: Box<[Option<Written>]>,
    /// Goes up whenever the same copy could need other headers.
    generation: u64,
}

#[derive(Clone, Copy, Debug)]
struct Written {
    from: (FlowCopy, TrafficClass, u64),
    device: u16,
}

/// What a flow has in the maps.
#[derive(Clone, Copy, Debug, Default)]
struct Row {
    key: Option<Key>,
    block: Option<u16>,
}

impl KernelCache {
    pub const FLOWS: usize = FLOWS;
    pub const MAX_COPIES: usize = MAX_COPIES;

    pub(super) fn new(
        worker: usize,
        memory: WorkerMemory,
        keys: Arc<Map>,
        paths: Arc<ArcSwap<Paths>>,
    ) -> Self {
        Self {
            worker,
            memory,
            keys,
            rows: vec![Row::default(); FLOWS].into(),
            free_blocks: (0..BLOCKS as u16).rev().collect(),
            origins: PerSocket::new(),
            marking: Marking::default(),
            paths: paths.load_full(),
            latest_paths: paths,
            frame: Box::new([0; FRAME]),
            written: vec![None; COPIES].into(),
            generation: 0,
        }
    }

    pub fn set_marking(&mut self, marking: Marking) {
        self.marking = marking;
        self.generation += 1;
    }

    pub(crate) fn set_origin(&mut self, id: SocketId, origin: Origin) {
        *self.origins.entry(id) = Some(origin);
        self.generation += 1;
    }

    /// Counts the copies that a device has refused. Returns true if the routes have changed, after
    /// which every flow must be withdrawn.
    pub fn check_devices(&mut self, monitor: &Monitor) -> bool {
        let lost = &self.memory.shared().lost;
        if lost.load(Relaxed) > 0 {
            monitor.drops(DropReason::SendBufferFull).add(lost.swap(0, Relaxed) as usize);
        }
        let latest = self.latest_paths.load();
        let has_changed = !Arc::ptr_eq(&latest, &self.paths);
        if has_changed {
            self.paths = Arc::clone(&latest);
            self.generation += 1;
        }
        has_changed
    }

    fn first_copy(&self, index: usize) -> usize {
        self.rows[index].block.map_or(index, |block| FLOWS + usize::from(block) * MAX_COPIES)
    }

    /// Writes a flow's copies, and returns the one device that they all leave by.
    fn write_copies(
        &mut self,
        index: usize,
        plan: &FlowPlan,
        copies: &[FlowCopy],
    ) -> Result<usize, Unsuitable> {
        let block = &mut self.rows[index].block;
        if copies.len() <= 1 {
            self.free_blocks.extend(block.take());
        } else if block.is_none() {
            *block = Some(self.free_blocks.pop().ok_or(Unsuitable::Full)?);
        }
        let (first, mut finder, mut only) = (self.first_copy(index), self.paths.finder(), None);
        for (offset, copy) in copies.iter().enumerate() {
            let (written, from) =
                (&mut self.written[first + offset], (*copy, plan.class, self.generation));
            let device = match *written {
                Some(own) if own.from == from => own.device.into(),
                _ => {
                    let origin = self.origins.get(copy.from).ok_or(Unsuitable::Unreachable)?;
                    let dscp = self.marking.dscp(plan.class);
                    let traffic_class = dscp.map_or(origin.traffic_class, Dscp::traffic_class);
                    let origin = Origin { traffic_class, ..*origin };
                    let (device, entry) = entry_for(copy, origin, &mut finder, &mut self.frame)
                        .ok_or(Unsuitable::Unreachable)?;
                    self.memory.set_copy(first + offset, entry);
                    *written = Some(Written { from, device: device as u16 });
                    device
                }
            };
            if *only.get_or_insert(device) != device {
                return Err(Unsuitable::Unreachable);
            }
        }
        Ok(only.unwrap_or_default())
    }
}

impl FlowCache for KernelCache {
    fn install(
        &mut self,
        id: FlowId,
        plan: &FlowPlan,
        copies: &[FlowCopy],
    ) -> Result<(), Unsuitable> {
        let (index, (header, at)) = (usize::from(id), plan.last);
        let local = self.origins.get(plan.socket).ok_or(Unsuitable::Unreachable)?.address;
        let is_paused = nanos(at) < self.memory.shared().paused_until_ns.load(Relaxed);
        let can_send = self.paths.takes_redirects() && !is_paused;
        if plan.source.ip.is_loopback() || !can_send && !copies.is_empty() {
            return Err(Unsuitable::Unreachable);
        }
        let device = self.write_copies(index, plan, copies).inspect_err(|_| {
            self.free_blocks.extend(self.rows[index].block.take());
        })?;
        if self.rows[index].key.is_none() {
            let key = Key::new(plan.source, local);
            let value = (self.worker * FLOWS + index) as u32;
            self.keys.insert(&key, &value).map_err(|_| Unsuitable::Full)?;
            self.rows[index].key = Some(key);
        }
        let mut counts = layout::clone_counts().enumerate();
        let (target, clones) =
            counts.find(|&(_, clones)| clones >= copies.len()).ok_or(Unsuitable::Full)?;
        let flow = &self.memory.flows()[index];
        flow.worker.store(self.worker as u32, Relaxed);
        flow.last_ns.store(nanos(at), Relaxed);
        flow.max_gap_ns.store(plan.max_gap.as_nanos() as u32, Relaxed);
        flow.max_step.store(plan.max_step, Relaxed);
        flow.ssrc.store(header.ssrc(), Relaxed);
        flow.timestamp.store(header.timestamp(), Relaxed);
        flow.sequence.store(header.sequence(), Relaxed);
        flow.payload_type.store(header.payload_type().into(), Relaxed);
        flow.packets_left.store(plan.packets, Relaxed);
        flow.copies.store(copies.len() as u16, Relaxed);
        flow.clones.store(clones as u16, Relaxed);
        flow.target.store((device * layout::clone_counts().count() + target) as u16, Relaxed);
        flow.first_copy.store((self.worker * COPIES + self.first_copy(index)) as u32, Relaxed);
        flow.cursor.store(0, Relaxed);
        flow.flush.store(0, Relaxed);
        flow.finished_sequence.store(header.sequence(), Relaxed);
        flow.state.store(ON, Release);
        Ok(())
    }

    fn withdraw(&mut self, id: FlowId) {
        let flow = &self.memory.flows()[usize::from(id)];
        // Both waits are for another CPU, which cannot be pre-empted while it polls a device.
        while flow.state.compare_exchange(ON, OFF, AcqRel, Acquire).is_err_and(|state| state != OFF)
        {
            std::hint::spin_loop();
        }
        let (sequence, last) = (flow.sequence.load(Relaxed), time(flow.last_ns.load(Relaxed)));
        let has_left = || {
            let cpu = self.memory.cpus().get(flow.cpu.load(Relaxed) as usize);
            flow.finished_sequence.load(Acquire) == sequence
                && cpu.is_none_or(|cpu| {
                    cpu.flushes.load(Acquire) | layout::IS_FLUSH != flow.flush.load(Relaxed)
                })
        };
        while !has_left() && Clock.now() < last + CLONE_TIME {
            std::hint::spin_loop();
        }
        let unfinished = sequence.wrapping_sub(flow.finished_sequence.swap(sequence, AcqRel));
        if unfinished > 0 {
            let lost = u64::from(unfinished) * u64::from(flow.copies.load(Relaxed));
            self.memory.shared().lost.fetch_add(lost, Relaxed);
        }
    }

    fn rewritten_slots(&self, id: FlowId) -> impl Iterator<Item = (SlotId, u32)> {
        let count = self.memory.flows()[usize::from(id)].copies.load(Relaxed);
        let copies = &self.memory.copies()[self.first_copy(id.into())..][..count.into()];
        copies
            .iter()
            .filter(|copy| copy.rewrites)
            .map(|copy| (SlotId::from(copy.slot as usize), copy.ssrc))
    }

    fn remove(&mut self, id: FlowId) {
        let Row { key, block } = std::mem::take(&mut self.rows[usize::from(id)]);
        self.free_blocks.extend(block);
        key.into_iter().for_each(|key| _ = self.keys.remove(&key));
    }

    #[inline]
    fn read_records(&mut self, mut take: impl FnMut(FlowRecord)) {
        self.memory.read_records(
            |layout::Record { time_ns, flow, timestamp, sequence, length }| {
                let flow = FlowId::from(flow as usize % FLOWS);
                take(FlowRecord {
                    flow,
                    at: time(time_ns),
                    sequence,
                    timestamp,
                    length: length.into(),
                })
            },
        );
    }
}

/// Returns the device that a copy leaves by, and the copy as the program needs it.
fn entry_for(
    copy: &FlowCopy,
    origin: Origin,
    finder: &mut Finder<'_>,
    frame: &mut [u8; FRAME],
) -> Option<(usize, layout::Copy)> {
    let empty = Datagram { from: copy.from, to: copy.to, head: None, body: &[] };
    let hop = finder.find(origin.address.ip, copy.to.ip);
    let hop =
        hop.filter(|hop| hop.carries(&Datagram { body: &LONGEST, ..empty }) && copy.to.port != 0)?;
    let (length, mut headers) =
        (Framer::default().write(frame, &hop.link, &origin, empty), [0; HEADERS]);
    headers[HEADERS - length..].copy_from_slice(&frame[..length]);
    let (slot, renumbering) = copy.rewrite.unzip();
    let entry = layout::Copy {
        headers,
        headers_length: length as u8,
        is_ipv6: copy.to.ip.is_ipv6(),
        payload_type: copy.payload_type.map_or(0, |own| own | 0x80),
        rewrites: renumbering.is_some(),
        ssrc: renumbering.map_or(0, |own| own.ssrc),
        timestamp_offset: renumbering.map_or(0, |own| own.timestamp_offset),
        sequence_offset: renumbering.map_or(0, |own| own.sequence_offset),
        slot: slot.map_or(0, usize::from) as u32,
    };
    Some((hop.device, entry))
}

/// The programs read the same monotonic clock as [`Clock`] does.
fn time(nanos: u64) -> Time {
    Time::ZERO + Duration::from_nanos(nanos)
}

fn nanos(time: Time) -> u64 {
    (time - Time::ZERO).as_nanos() as u64
}
