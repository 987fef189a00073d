//! Decides which call each UE hears, and makes the copies.
//!
//! The engine takes packets, updates and the time. It yields datagrams, messages for other
//! workers, events and its next deadline.
//! Live workers, replay and tests all drive it the same way.
//!
//! Selection runs on events, not on packets. Each leg of a call keeps a list of the stream slots
//! that hear it now. The list changes only when a burst starts, a timer fires or an update arrives.
//! A packet's cost therefore depends on its receivers, and not on how many UEs are affiliated. Only
//! [`Engine::apply`] and the reports allocate: an update reserves all the memory that packets and
//! timers can later need.
//!
//! The data types are in `state`, `ids`, `table`, `buffers` and `egress`, which do not import
//! [`Engine`]. The other modules add its methods. A packet enters in `ingress`, gets its receivers
//! from `selector`, and leaves through `egress`. An update enters in `updates`.

#![forbid(unsafe_code)]

mod affiliation_list;
mod buffers;
mod call_addresses;
mod egress;
mod floor;
mod flows;
mod ids;
mod ingress;
mod lifecycle;
mod multicast;
mod plain_relay;
mod report;
mod rtcp;
mod rules;
mod selector;
mod snapshot;
mod source_check;
mod state;
mod table;
mod tap;
mod trunk;
mod updates;
mod worker_messages;

use std::collections::VecDeque;
use std::sync::Arc;

pub(crate) use egress::Marked;
pub use egress::{Datagram, SLICE, Slice};
pub(crate) use egress::{MAX_QUEUED_PACKETS, MAX_TRAILING};
pub(crate) use ids::{FlowId, SlotId};
pub use ingress::Received;
pub use report::{CallSelection, EndState, UeState};
pub use snapshot::EngineSnapshot;
pub use state::WorkerMessage;
pub(crate) use state::{FlowCache, FlowCopy, FlowPlan, FlowRecord, Unsuitable};

#[allow(deprecated)]
pub use crate::deprecated::{Live, Relayed, Speaker, Standing, Verdict};
pub use crate::monitor::call_state::{CallState, FloorParticipant, Traffic};
pub use crate::monitor::tap::{LegSnapshot, Tap, Tapped};
pub use crate::types::{Rank, Rule};

use crate::Time;
use crate::monitor::{Monitor, Reporter};
use crate::types::{CallId, RelayId, UeId, WorkerId};
use buffers::TxBufferPool;
use egress::Egress;
use ids::LegId;
use state::floor::FloorAction;
use state::{
    Call, Deadlines, Flows, Leg, LoopGuard, Outbox, PlainRelay, Routes, SecondTalkerBuffer,
    StreamSlot, TrunkTable, Ue,
};
use table::{Slab, Table};

/// The selector and fan-out of one worker.
#[derive(Debug)]
pub struct Engine {
    id: WorkerId,
    now: Time,
    monitor: Arc<Monitor>,
    reporter: Reporter,
    routes: Routes,
    loop_guard: LoopGuard,
    trunk_table: TrunkTable,
    calls: Table<CallId, Call>,
    legs: Slab<LegId, Leg>,
    ues: Table<UeId, Ue>,
    slots: Slab<SlotId, StreamSlot>,
    relays: Table<RelayId, PlainRelay>,
    /// The UEs whose selection must run again before the next packet.
    undecided: Vec<UeId>,
    deadlines: Deadlines,
    /// The start of the latest burst. Start times are made distinct, so that any two bursts have an
    /// order.
    latest_burst: Time,
    second_talkers: SecondTalkerBuffer,
    egress: Egress,
    flows: Flows,
    outbox: Outbox,
    /// The actions that a local floor has produced and that are not carried out yet.
    actions: VecDeque<FloorAction>,
    tx_buffers: TxBufferPool,
    tap: Option<Tap>,
}

impl Engine {
    /// An empty engine for a worker. `seed` picks the SSRCs and first numbers that it hands out.
    pub fn new(id: WorkerId, seed: u64, reporter: Reporter) -> Self {
        let monitor = reporter.monitor().clone();
        Self {
            id,
            now: Time::ZERO,
            egress: Egress::new(seed, monitor.clone()),
            flows: Flows::default(),
            monitor,
            reporter,
            routes: Routes::default(),
            loop_guard: LoopGuard::new(),
            trunk_table: TrunkTable::new(),
            calls: Table::default(),
            legs: Slab::default(),
            ues: Table::default(),
            slots: Slab::default(),
            relays: Table::default(),
            undecided: Vec::new(),
            deadlines: Deadlines::default(),
            latest_burst: Time::ZERO,
            second_talkers: SecondTalkerBuffer::new(),
            outbox: Outbox::new(),
            // This fits one message per participant in the longest floor queue, plus a few.
            actions: VecDeque::with_capacity(512),
            // A message holds its buffer until its last copy is sent, on any worker.
            tx_buffers: TxBufferPool::new(4096),
            tap: None,
        }
    }

    /// Its counters and events.
    pub fn monitor(&self) -> &Arc<Monitor> {
        &self.monitor
    }

    /// Moves the engine's time to `now`, acting on each deadline on the way at its own instant.
    ///
    /// Packets and updates take place at the time last given. Time never moves back.
    pub fn advance(&mut self, now: Time) {
        while let Some(deadline) = self.deadline().filter(|&deadline| deadline <= now) {
            self.now = self.now.max(deadline);
            self.settle();
        }
        self.now = self.now.max(now);
    }

    /// When [`advance`](Self::advance) must next be called, if ever.
    pub fn deadline(&self) -> Option<Time> {
        self.deadlines.next()
    }

    /// Whether copies are waiting for [`send`](Self::send).
    #[inline]
    pub fn has_backlog(&self) -> bool {
        self.egress.has_backlog()
    }

    /// Whether there have been events since this was last asked.
    pub(crate) fn take_has_output(&mut self) -> bool {
        self.reporter.take_has_output()
    }

    /// Calls `transmit` with at most [`SLICE`] copies, the most urgent first.
    #[inline]
    pub fn send<R>(&mut self, transmit: impl FnOnce(Slice<'_>) -> R) -> R {
        self.egress.send(self.now, transmit)
    }

    /// Counts the last slice as having left at `now`.
    pub(crate) fn note_sent(&self, now: Time) {
        let (arrived, copies) = self.egress.last_slice;
        self.monitor.latency.add(now - arrived, copies);
    }

    /// Fires every timer that is due, and then runs the pending selections. Timers go first, so
    /// that a call whose burst ends at this instant is not chosen as talking.
    #[inline]
    fn settle(&mut self) {
        while let Some(timer) = self.deadlines.pop_due(self.now) {
            self.fire(timer);
        }
        while let Some(ue) = self.undecided.pop() {
            self.decide(ue);
        }
    }
}
