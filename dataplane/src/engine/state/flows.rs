//! The steady streams that a worker has offered to a [`FlowCache`], and what it tells the cache.

use std::collections::VecDeque;
use std::time::Duration;

use super::Route;
use crate::Time;
use crate::engine::egress::Renumbering;
use crate::engine::ids::{FlowId, SlotId};
use crate::engine::table::Slab;
use crate::types::SocketId;
use crate::wire::{Endpoint, RtpHeader, TrafficClass};

/// Forwards packets in the engine's place, as the kernel path does. It decides nothing.
pub trait FlowCache {
    /// Starts to forward a flow that is not installed. If this fails, the flow stays with the engine.
    fn install(
        &mut self,
        id: FlowId,
        plan: &FlowPlan,
        copies: &[FlowCopy],
    ) -> Result<(), Unsuitable>;

    /// Stops forwarding a flow. On return, its copies have left and its records can be read.
    fn withdraw(&mut self, id: FlowId);

    /// The slots that an installed or just withdrawn flow rewrites for, each with its SSRC.
    fn rewritten_slots(&self, id: FlowId) -> impl Iterator<Item = (SlotId, u32)>;

    /// Forgets a flow that is not installed.
    fn remove(&mut self, id: FlowId);

    /// Gives `take` the records of the packets that it has taken so far, in order.
    fn read_records(&mut self, take: impl FnMut(FlowRecord));
}

/// Why a cache does not take a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unsuitable {
    Full,
    /// It cannot see the packets, or cannot send one of the copies.
    Unreachable,
}

/// The packets that a cache may take. Each must directly follow the one before, with the same SSRC
/// and payload type and a later timestamp, and must hold speech in a plain RTP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowPlan {
    pub socket: SocketId,
    pub source: Endpoint,
    /// The packet before the first, and when it came.
    pub last: (RtpHeader, Time),
    /// A packet must come sooner than this after the one before.
    pub max_gap: Duration,
    /// The most that a timestamp may advance.
    pub max_step: u32,
    /// The most packets. The next one goes to the engine.
    pub packets: u16,
    pub class: TrafficClass,
}

/// One copy to make of each packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowCopy {
    pub from: SocketId,
    pub to: Endpoint,
    pub payload_type: Option<u8>,
    pub rewrite: Option<(SlotId, Renumbering)>,
}

/// A packet that a cache has taken.
#[derive(Clone, Copy, Debug)]
pub struct FlowRecord {
    pub flow: FlowId,
    pub at: Time,
    pub sequence: u16,
    pub timestamp: u32,
    pub length: usize,
}

/// The RTP that one source sends to one socket.
#[derive(Clone, Copy, Debug)]
pub struct Flow {
    pub route: Route,
    pub socket: SocketId,
    pub source: Endpoint,
    /// Its latest packet, and when that came.
    pub last: (RtpHeader, Time),
    pub installed: Option<Installed>,
    /// Whether it is in [`Flows::changed`], and in [`Flows::waiting`].
    pub is_changed: bool,
    pub is_waiting: bool,
    /// It is not offered to the cache again before this time.
    pub rests_until: Time,
    /// The serial number of the last packet that was queued before its latest change.
    pub changed_after: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Installed {
    pub copies: usize,
    /// The latest packet that the cache has taken.
    pub taken: Option<(RtpHeader, Time)>,
}

/// A worker's flows. It is empty, with no room, unless the worker has a cache.
#[derive(Debug, Default)]
pub struct Flows {
    pub table: Slab<FlowId, Flow>,
    pub capacity: usize,
    /// Those whose plan may be out of date.
    pub changed: Vec<FlowId>,
    /// Those that are not installed, and may be ready to be.
    pub waiting: VecDeque<FlowId>,
    /// The copies of the plan that is being made.
    pub copies: Vec<FlowCopy>,
    /// The next row to check for a stream that has stopped, and when.
    pub sweep: (usize, Time),
}

impl Flows {
    pub fn new(capacity: usize, max_copies: usize) -> Self {
        Self {
            table: Slab::with_capacity(capacity),
            capacity,
            changed: Vec::with_capacity(capacity),
            waiting: VecDeque::with_capacity(capacity),
            copies: Vec::with_capacity(max_copies),
            sweep: (0, Time::ZERO),
        }
    }

    /// Must be called for every change that could alter a flow's plan.
    #[inline]
    pub fn note_change(&mut self, id: Option<FlowId>) {
        if let Some(id) = id
            && !std::mem::replace(&mut self.table[id].is_changed, true)
        {
            self.changed.push(id);
        }
    }

    pub fn note_change_to_all(&mut self) {
        for id in (0..self.table.span()).map(FlowId::from) {
            self.note_change(self.table.get(id).map(|_| id));
        }
    }
}
