//! Queues the copies of each packet and hands them out a slice at a time.
//!
//! A packet's receivers are fixed when it arrives. Its copies then wait in the [`Backlog`] as eight
//! bytes each, and get their address and header as they leave.

mod backlog;
mod direct;
mod receiver;
mod rewrite;
mod slice;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use direct::{DirectDatagram, MAX_TRAILING};
pub use receiver::{Delivery, PayloadType, Receiver};
pub use rewrite::{Renumbering, Rewriter, ticks};
pub use slice::{Datagram, Marked, Slice};

use super::ids::SlotId;
use super::table::{Slab, Table};
use crate::Time;
use crate::monitor::{DropReason, Monitor};
use crate::tables::{HeaderMode, UeProfile};
use crate::types::{Channel, Rank, SocketId, UeId, id};
use crate::wire::{Endpoint, RtpHeader, TrafficClass};
use backlog::{Backlog, CopyBatch};
use direct::DirectQueues;

/// The most copies sent before the worker looks for something more urgent.
pub const SLICE: usize = 128;
/// The most packets with copies queued. Each keeps a receive buffer from its pool.
pub const MAX_QUEUED_PACKETS: usize = 12 * 1024;
/// Audio that is this late is of no use, and sending it would delay the rest. Urgent audio is sent
/// anyway.
const MAX_DELAY: Duration = Duration::from_millis(200);

id!(PacketId);

/// A checked packet of a call.
#[derive(Clone, Debug)]
pub struct Packet {
    pub bytes: Bytes,
    pub header: RtpHeader,
    pub source: Endpoint,
    /// The UE of this worker that it is from.
    pub talker: Option<UeId>,
    pub arrived: Time,
    pub clock_rate: u32,
    /// The payload type of the call's codec, as opposed to telephone events and the like.
    pub codec: Option<u8>,
    /// Whether it has gone out by multicast.
    pub multicast: bool,
    /// False for a telephone event or the like, whose timestamp need not be that of the speech.
    pub is_speech: bool,
    pub class: TrafficClass,
}

/// A stretch of packets from one talker with one numbering.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run(u32);

/// Which of a leg's receivers a packet is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReceiverFilter {
    All,
    Passthrough,
    Rewriting,
}

/// A packet with copies still to go.
#[derive(Debug)]
struct QueuedPacket {
    packet: Packet,
    run: Run,
    /// Its number in the order of arrival.
    serial: u64,
    copies: usize,
}

/// The sending side of a slot.
#[derive(Debug)]
struct TxStream {
    ue: UeId,
    from: SocketId,
    to: Endpoint,
    /// The run and serial number of the latest packet sent.
    run: Run,
    serial: u64,
    rewriter: Option<Rewriter>,
}

#[derive(Debug)]
pub struct Egress {
    monitor: Arc<Monitor>,
    tx_streams: Table<SlotId, TxStream>,
    packets: Slab<PacketId, QueuedPacket>,
    direct: DirectQueues,
    backlog: Backlog,
    /// The slice that is being sent.
    slice_batches: Vec<CopyBatch>,
    slice_receivers: Vec<Receiver>,
    /// When the first packet of the last slice arrived, and how many copies that slice had.
    pub last_slice: (Time, usize),
    pub latest_run: Run,
    latest_serial: u64,
    seed: u64,
}

impl Egress {
    pub fn new(seed: u64, monitor: Arc<Monitor>) -> Self {
        Self {
            monitor,
            tx_streams: Table::default(),
            packets: Slab::with_capacity(MAX_QUEUED_PACKETS),
            direct: DirectQueues::new(),
            backlog: Backlog::new(),
            slice_batches: Vec::with_capacity(SLICE),
            slice_receivers: Vec::with_capacity(SLICE),
            last_slice: (Time::ZERO, 0),
            latest_run: Run::default(),
            latest_serial: 0,
            seed,
        }
    }

    /// Opens a slot's sending side, or changes its addresses. A rewritten stream keeps its
    /// numbering.
    pub fn set_destination(&mut self, slot: SlotId, ue: UeId, profile: &UeProfile, to: Endpoint) {
        let random = self.random();
        let from = SocketId::new(profile.port, Channel::Media);
        // Copies may still be queued for the last slot that had this id. The serial number rejects
        // them.
        let fresh = TxStream {
            ue,
            from,
            to,
            run: Run::default(),
            serial: self.latest_serial + 1,
            rewriter: None,
        };
        let tx_stream = self.tx_streams.entry(slot).get_or_insert(fresh);
        (tx_stream.from, tx_stream.to) = (from, to);
        match profile.header {
            HeaderMode::Passthrough => tx_stream.rewriter = None,
            HeaderMode::Rewrite => {
                tx_stream.rewriter.get_or_insert_with(|| Rewriter::new(random));
            }
        }
    }

    pub fn close(&mut self, slot: SlotId) {
        self.tx_streams.remove(slot);
    }

    /// Changes a slot's destination to `to`, if it is now `from`.
    pub fn redirect(&mut self, slot: SlotId, from: Endpoint, to: Endpoint) {
        if self.tx_streams[slot].to == from {
            self.tx_streams[slot].to = to;
        }
    }

    /// Sets the socket and the destination of a slot. Returns true if either has changed.
    pub fn set_path(&mut self, slot: SlotId, from: SocketId, to: Endpoint) -> bool {
        let tx_stream = &mut self.tx_streams[slot];
        let before = (tx_stream.from, tx_stream.to);
        (tx_stream.from, tx_stream.to) = (from, to);
        before != (from, to)
    }

    /// Keeps the copies that are already queued for a slot from being sent.
    pub fn drop_queued(&mut self, slot: SlotId) {
        let tx_stream = &mut self.tx_streams[slot];
        (tx_stream.run, tx_stream.serial) = (Run::default(), self.latest_serial + 1);
    }

    pub fn destination(&self, slot: SlotId) -> Endpoint {
        self.tx_streams[slot].to
    }

    /// Marks a switch in a rewritten stream, even a switch back to the run that it last carried.
    #[inline]
    pub fn splice(&mut self, slot: SlotId) {
        if let Some(rewriter) = &mut self.tx_streams[slot].rewriter {
            rewriter.splice_from(self.latest_serial + 1);
        }
    }

    /// The SSRC of a slot's stream, if that is rewritten.
    pub fn ssrc(&self, slot: SlotId) -> Option<u32> {
        self.tx_streams[slot].rewriter.as_ref().map(Rewriter::ssrc)
    }

    /// A slot's rewritten stream, once it has begun.
    pub fn stream(&self, slot: SlotId) -> Option<(Run, Rewriter)> {
        let tx_stream = &self.tx_streams[slot];
        Some((
            tx_stream.run,
            tx_stream.rewriter.clone().filter(|_| tx_stream.run != Run::default())?,
        ))
    }

    /// A slot's socket and destination.
    pub fn path(&self, slot: SlotId) -> (SocketId, Endpoint) {
        (self.tx_streams[slot].from, self.tx_streams[slot].to)
    }

    /// How a rewritten stream renumbers a run, if it carries that run and no splice is due.
    pub fn renumbering(&self, slot: SlotId, run: Run) -> Option<Renumbering> {
        let tx_stream = &self.tx_streams[slot];
        tx_stream.rewriter.as_ref().filter(|_| tx_stream.run == run)?.renumbering()
    }

    /// Tells a rewritten stream of the last packet that was sent in its place. The slot may have been
    /// given to another stream since, which then has another SSRC.
    pub fn catch_up(&mut self, (slot, ssrc): (SlotId, u32), (header, arrived): (RtpHeader, Time)) {
        let rewriter = self.tx_streams.get_mut(slot).and_then(|own| own.rewriter.as_mut());
        if let Some(rewriter) = rewriter.filter(|rewriter| rewriter.ssrc() == ssrc) {
            let _ = rewriter.follow(header, arrived);
        }
    }

    pub fn resume_stream(&mut self, slot: SlotId, (run, rewriter): (Run, Rewriter)) {
        let tx_stream = &mut self.tx_streams[slot];
        if let Some(own) = &mut tx_stream.rewriter {
            (tx_stream.run, *own) = (run, rewriter.with_new_serials());
        }
    }

    pub fn new_run(&mut self) -> Run {
        self.latest_run = Run(self.latest_run.0.checked_add(1).unwrap_or(1));
        self.latest_run
    }

    #[inline]
    pub fn has_backlog(&self) -> bool {
        !self.backlog.is_empty() || !self.direct.is_empty()
    }

    pub fn latest_serial(&self) -> u64 {
        self.latest_serial
    }

    /// The serial number up to which no packet has a copy queued. `None` while direct datagrams wait,
    /// since they have no number.
    pub fn sent_up_to(&self) -> Option<u64> {
        let queued = self.backlog.firsts().map(|id| self.packets[id].serial - 1);
        self.direct.is_empty().then(|| queued.min().unwrap_or(self.latest_serial))
    }

    /// Whether the direct datagrams that go first already fill a slice.
    pub fn has_direct_backlog(&self) -> bool {
        self.direct.leading() >= SLICE
    }

    pub fn queue_first(&mut self, datagram: DirectDatagram) {
        if !self.direct.push_leading(datagram) {
            self.monitor.count_drop(DropReason::FloorOverload);
        }
    }

    /// Queues a datagram that is sent after all others.
    pub fn queue_last(&mut self, datagram: DirectDatagram) {
        if !self.direct.push_trailing(datagram) {
            self.monitor.count_drop(DropReason::Shed);
        }
    }

    /// The next value of a SplitMix64 generator, whose consecutive states give unrelated values.
    pub fn random(&mut self) -> u64 {
        self.seed = self.seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.seed ^ self.seed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    /// Queues a copy for each receiver that passes the filter. Under overload, the lowest rank is
    /// dropped first.
    #[inline]
    pub fn fan_out(
        &mut self,
        packet: Packet,
        run: Run,
        receivers: &[Receiver],
        filter: ReceiverFilter,
    ) {
        if receivers.is_empty() {
            return;
        }
        let alike = receivers.chunk_by(|a, b| a.class() == b.class());
        let multicast = packet.multicast;
        let wanted = alike.filter(|alike| match alike[0].delivery {
            Delivery::Multicast if multicast => false,
            Delivery::Passthrough | Delivery::Multicast => filter != ReceiverFilter::Rewriting,
            Delivery::Rewrite => filter != ReceiverFilter::Passthrough,
        });
        while self.packets.len() == MAX_QUEUED_PACKETS {
            let best = wanted.clone().map(|alike| alike[0].rank).max();
            if best.is_none_or(|best| self.shed(best, usize::MAX) == 0) {
                return self.monitor.drops(DropReason::Shed).add(wanted.flatten().count());
            }
        }

        self.latest_serial += 1;
        // Count one extra copy, so that shedding cannot free the packet while it is being queued.
        let queued = self.packets.insert(QueuedPacket {
            packet,
            run,
            serial: self.latest_serial,
            copies: 1,
        });
        for alike in wanted {
            while let missing @ 1.. = alike.len().saturating_sub(self.backlog.room())
                && self.shed(alike[0].rank, missing) > 0
            {}
            let (accepted, refused) = alike.split_at(alike.len().min(self.backlog.room()));
            self.backlog.push(queued, accepted);
            self.packets[queued].copies += accepted.len();
            self.monitor.drops(DropReason::Shed).add(refused.len());
        }
        self.release(CopyBatch { queued, copies: 1 });
    }

    #[inline]
    pub fn send<R>(&mut self, now: Time, transmit: impl FnOnce(Slice<'_>) -> R) -> R {
        let (mut direct, unprotected) = self.direct.prepare();
        if unprotected > 0 {
            self.monitor.drops(DropReason::KeyExhausted).add(unprotected);
        }
        self.cut_slice(now, SLICE - direct);
        direct += self.direct.fill(SLICE - direct - self.slice_receivers.len());
        let (batches, receivers) = (&self.slice_batches, &self.slice_receivers);
        self.last_slice = (
            batches.first().map_or(now, |batch| self.packets[batch.queued].packet.arrived),
            receivers.len(),
        );
        let result = transmit(Slice::new(
            self.direct.first(direct),
            batches,
            receivers,
            &self.packets,
            &mut self.tx_streams,
            &self.monitor,
        ));
        while let Some(batch) = self.slice_batches.pop() {
            self.release(batch);
        }
        self.slice_receivers.clear();
        self.direct.remove(direct);
        result
    }

    fn cut_slice(&mut self, now: Time, size: usize) {
        while let room @ 1.. = size - self.slice_receivers.len()
            && let Some((batch, must_go)) = self.backlog.take(room, &mut self.slice_receivers)
        {
            if must_go || now <= self.packets[batch.queued].packet.arrived + MAX_DELAY {
                self.slice_batches.push(batch);
            } else {
                self.slice_receivers.truncate(self.slice_receivers.len() - batch.copies);
                self.monitor.drops(DropReason::Shed).add(batch.copies);
                self.release(batch);
            }
        }
    }

    /// Drops up to `limit` copies of the oldest packet of the lowest rank, if that is no higher
    /// than `rank`. Returns their number.
    fn shed(&mut self, rank: Rank, limit: usize) -> usize {
        let Some(batch) = self.backlog.shed(rank, limit) else { return 0 };
        self.monitor.drops(DropReason::Shed).add(batch.copies);
        self.release(batch);
        batch.copies
    }

    #[inline]
    fn release(&mut self, CopyBatch { queued, copies }: CopyBatch) {
        let left = &mut self.packets[queued].copies;
        *left -= copies;
        if *left == 0 {
            self.packets.remove(queued);
        }
    }
}
