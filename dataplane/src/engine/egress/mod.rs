//! Queues the copies of each packet and hands them out a slice at a time.
//!
//! Who gets a packet is fixed the moment it arrives. Its copies then wait in the [`Backlog`] as
//! eight bytes each, and get their address and header as they leave.

mod backlog;
mod hearer;
mod rewrite;
mod signals;
mod slice;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use hearer::{Delivery, Hearer, OwnType};
pub use rewrite::{Rewriter, ticks};
pub use signals::{MAX_TRAILING, Signal};
pub use slice::{Datagram, Slice};

use super::ids::PlaceId;
use super::table::{Slab, Table};
use crate::Time;
use crate::monitor::{DropReason, Monitor};
use crate::tables::{HeaderMode, UeProfile};
use crate::types::{Channel, Rank, SocketId, UeId, id};
use crate::wire::{Endpoint, RtpHeader};
use backlog::{Backlog, Lot};
use signals::Signals;

/// The most copies sent before the worker looks for something more urgent.
pub const SLICE: usize = 128;
/// The most packets with copies queued. Each keeps a receive buffer from its pool.
pub const MAX_PARCELS: usize = 12 * 1024;
/// Audio this late is of no use, and sending it would delay the rest. Urgent audio goes anyway.
const MAX_DELAY: Duration = Duration::from_millis(200);

id!(ParcelId);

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
}

/// A stretch of packets from one talker with one numbering.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run(u32);

/// Which of a leg's hearers a packet is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    All,
    Passthrough,
    Rewriting,
}

/// A packet with copies still to go.
#[derive(Debug)]
struct Parcel {
    packet: Packet,
    run: Run,
    /// Its place in the order of arrival.
    ticket: u64,
    copies: usize,
}

/// The sending side of a place.
#[derive(Debug)]
struct Outlet {
    ue: UeId,
    from: SocketId,
    to: Endpoint,
    /// The run and ticket of the latest packet sent.
    run: Run,
    ticket: u64,
    rewriter: Option<Rewriter>,
}

#[derive(Debug)]
pub struct Egress {
    monitor: Arc<Monitor>,
    outlets: Table<PlaceId, Outlet>,
    parcels: Slab<ParcelId, Parcel>,
    signals: Signals,
    backlog: Backlog,
    /// The slice that is being sent.
    slice_lots: Vec<Lot>,
    slice_hearers: Vec<Hearer>,
    /// When the first packet of the last slice arrived, and that slice's copies.
    pub last_slice: (Time, usize),
    pub latest_run: Run,
    latest_ticket: u64,
    seed: u64,
}

impl Egress {
    pub fn new(seed: u64, monitor: Arc<Monitor>) -> Self {
        Self {
            monitor,
            outlets: Table::default(),
            parcels: Slab::with_capacity(MAX_PARCELS),
            signals: Signals::new(),
            backlog: Backlog::new(),
            slice_lots: Vec::with_capacity(SLICE),
            slice_hearers: Vec::with_capacity(SLICE),
            last_slice: (Time::ZERO, 0),
            latest_run: Run::default(),
            latest_ticket: 0,
            seed,
        }
    }

    /// Opens a place's outlet, or changes it. A rewritten stream goes on as it was.
    pub fn aim(&mut self, place: PlaceId, ue: UeId, profile: &UeProfile, to: Endpoint) {
        let random = self.random();
        let from = SocketId::new(profile.port, Channel::Media);
        // Copies may still be queued for the id's last owner; the ticket keeps them out.
        let fresh = Outlet {
            ue,
            from,
            to,
            run: Run::default(),
            ticket: self.latest_ticket + 1,
            rewriter: None,
        };
        let outlet = self.outlets.entry(place).get_or_insert(fresh);
        (outlet.from, outlet.to) = (from, to);
        match profile.header {
            HeaderMode::Passthrough => outlet.rewriter = None,
            HeaderMode::Rewrite => {
                outlet.rewriter.get_or_insert_with(|| Rewriter::new(random));
            }
        }
    }

    pub fn close(&mut self, place: PlaceId) {
        self.outlets.remove(place);
    }

    /// Moves an outlet to another address, if it has the one.
    pub fn redirect(&mut self, place: PlaceId, from: Endpoint, to: Endpoint) {
        if self.outlets[place].to == from {
            self.outlets[place].to = to;
        }
    }

    pub fn destination(&self, place: PlaceId) -> Endpoint {
        self.outlets[place].to
    }

    /// Marks a switch in a rewritten stream, even if it is back to the run last heard.
    #[inline]
    pub fn splice(&mut self, place: PlaceId) {
        if let Some(rewriter) = &mut self.outlets[place].rewriter {
            rewriter.splice_from(self.latest_ticket + 1);
        }
    }

    /// A place's rewritten stream, once it has begun.
    pub fn stream(&self, place: PlaceId) -> Option<(Run, Rewriter)> {
        let outlet = &self.outlets[place];
        Some((outlet.run, outlet.rewriter.clone().filter(|_| outlet.run != Run::default())?))
    }

    pub fn resume_stream(&mut self, place: PlaceId, (run, rewriter): (Run, Rewriter)) {
        let outlet = &mut self.outlets[place];
        if let Some(own) = &mut outlet.rewriter {
            (outlet.run, *own) = (run, rewriter.with_new_tickets());
        }
    }

    pub fn new_run(&mut self) -> Run {
        self.latest_run = Run(self.latest_run.0.checked_add(1).unwrap_or(1));
        self.latest_run
    }

    #[inline]
    pub fn has_backlog(&self) -> bool {
        !self.backlog.is_empty() || !self.signals.is_empty()
    }

    /// Whether they take more than a slice.
    pub fn has_many_signals(&self) -> bool {
        self.signals.leading() >= SLICE
    }

    pub fn signal(&mut self, signal: Signal) {
        if !self.signals.lead(signal) {
            self.monitor.count_drop(DropReason::FloorOverload);
        }
    }

    /// Queues a datagram that gives way to all others.
    pub fn trail(&mut self, signal: Signal) {
        if !self.signals.trail(signal) {
            self.monitor.count_drop(DropReason::Shed);
        }
    }

    /// The next of SplitMix64, whose consecutive states give unrelated values.
    pub fn random(&mut self) -> u64 {
        self.seed = self.seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.seed ^ self.seed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    /// Queues a copy for each hearer in the audience. Under overload the lowest rank gives way.
    #[inline]
    pub fn fan_out(&mut self, packet: Packet, run: Run, hearers: &[Hearer], audience: Audience) {
        if hearers.is_empty() {
            return;
        }
        let alike = hearers.chunk_by(|a, b| a.class() == b.class());
        let multicast = packet.multicast;
        let wanted = alike.filter(|alike| match alike[0].delivery {
            Delivery::Multicast if multicast => false,
            Delivery::Passthrough | Delivery::Multicast => audience != Audience::Rewriting,
            Delivery::Rewrite => audience != Audience::Passthrough,
        });
        while self.parcels.len() == MAX_PARCELS {
            let best = wanted.clone().map(|alike| alike[0].rank).max();
            if best.is_none_or(|best| self.shed(best, usize::MAX) == 0) {
                return self.monitor.drops(DropReason::Shed).add(wanted.flatten().count());
            }
        }

        self.latest_ticket += 1;
        // It holds a copy of its own, so that shedding cannot free it while it is being queued.
        let parcel =
            self.parcels.insert(Parcel { packet, run, ticket: self.latest_ticket, copies: 1 });
        for alike in wanted {
            while let missing @ 1.. = alike.len().saturating_sub(self.backlog.room())
                && self.shed(alike[0].rank, missing) > 0
            {}
            let (queued, refused) = alike.split_at(alike.len().min(self.backlog.room()));
            self.backlog.push(parcel, queued);
            self.parcels[parcel].copies += queued.len();
            self.monitor.drops(DropReason::Shed).add(refused.len());
        }
        self.release(Lot { parcel, copies: 1 });
    }

    #[inline]
    pub fn send<R>(&mut self, now: Time, transmit: impl FnOnce(Slice<'_>) -> R) -> R {
        let (mut signals, unprotected) = self.signals.prepare();
        if unprotected > 0 {
            self.monitor.drops(DropReason::KeyExhausted).add(unprotected);
        }
        self.cut_slice(now, SLICE - signals);
        signals += self.signals.fill(SLICE - signals - self.slice_hearers.len());
        let (lots, hearers) = (&self.slice_lots, &self.slice_hearers);
        self.last_slice = (
            lots.first().map_or(now, |lot| self.parcels[lot.parcel].packet.arrived),
            hearers.len(),
        );
        let result = transmit(Slice::new(
            self.signals.first(signals),
            lots,
            hearers,
            &self.parcels,
            &mut self.outlets,
            &self.monitor,
        ));
        while let Some(lot) = self.slice_lots.pop() {
            self.release(lot);
        }
        self.slice_hearers.clear();
        self.signals.remove(signals);
        result
    }

    fn cut_slice(&mut self, now: Time, size: usize) {
        while let room @ 1.. = size - self.slice_hearers.len()
            && let Some((lot, must_go)) = self.backlog.take(room, &mut self.slice_hearers)
        {
            if must_go || now <= self.parcels[lot.parcel].packet.arrived + MAX_DELAY {
                self.slice_lots.push(lot);
            } else {
                self.slice_hearers.truncate(self.slice_hearers.len() - lot.copies);
                self.monitor.drops(DropReason::Shed).add(lot.copies);
                self.release(lot);
            }
        }
    }

    /// Drops up to `limit` copies of the oldest packet of the lowest rank, if that is no higher
    /// than `rank`. Returns their number.
    fn shed(&mut self, rank: Rank, limit: usize) -> usize {
        let Some(lot) = self.backlog.shed(rank, limit) else { return 0 };
        self.monitor.drops(DropReason::Shed).add(lot.copies);
        self.release(lot);
        lot.copies
    }

    #[inline]
    fn release(&mut self, Lot { parcel, copies }: Lot) {
        let left = &mut self.parcels[parcel].copies;
        *left -= copies;
        if *left == 0 {
            self.parcels.remove(parcel);
        }
    }
}
