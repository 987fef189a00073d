//! Queues the copies of each packet and hands them out a slice at a time.
//!
//! Who gets a packet is fixed the moment it arrives. Its copies then wait in the [`Backlog`] as
//! eight bytes each, and get their address and header as they leave.

mod backlog;
mod rewrite;
mod slice;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

pub use rewrite::ticks;
pub use slice::{Datagram, Slice};

use super::rules::Rank;
use super::state::{Hearer, PlaceId};
use super::table::{Slab, Table};
use crate::Time;
use crate::monitor::{DropReason, Monitor};
use crate::tables::{Channel, HeaderMode, PortId, SocketId, id};
use crate::wire::{Endpoint, RtpHeader};
use backlog::{Backlog, Queued};
use rewrite::Rewriter;
use slice::Addressed;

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
    pub arrived: Time,
    pub clock_rate: u32,
    /// The payload type of the call's codec, as opposed to telephone events and the like.
    pub codec: Option<u8>,
}

/// A stretch of packets from one talker with one numbering.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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
    copies: u32,
}

/// The sending side of a place.
#[derive(Debug)]
struct Outlet {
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
    backlog: Backlog,
    slice: Vec<Addressed>,
    latest_run: Run,
    latest_ticket: u64,
    seed: u64,
}

impl Egress {
    pub fn new(seed: u64, monitor: Arc<Monitor>) -> Self {
        Self {
            monitor,
            outlets: Table::default(),
            parcels: Slab::with_capacity(MAX_PARCELS),
            backlog: Backlog::new(),
            slice: Vec::with_capacity(SLICE),
            latest_run: Run::default(),
            latest_ticket: 0,
            seed,
        }
    }

    /// Opens a place's outlet, or changes it. A rewritten stream goes on as it was.
    pub fn aim(&mut self, place: PlaceId, port: PortId, to: Endpoint, header: HeaderMode) {
        let from = SocketId::new(port, Channel::Media);
        // Copies may still be queued for the id's last owner; the ticket keeps them out.
        let fresh = Outlet {
            from,
            to,
            run: Run::default(),
            ticket: self.latest_ticket + 1,
            rewriter: None,
        };
        let outlet = self.outlets.entry(place).get_or_insert(fresh);
        (outlet.from, outlet.to) = (from, to);
        match header {
            HeaderMode::Passthrough => outlet.rewriter = None,
            HeaderMode::Rewrite => {
                outlet.rewriter.get_or_insert_with(|| Rewriter::new(&mut self.seed));
            }
        }
    }

    pub fn close(&mut self, place: PlaceId) {
        self.outlets.remove(place);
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

    pub fn new_run(&mut self) -> Run {
        self.latest_run = Run(self.latest_run.0.checked_add(1).unwrap_or(1));
        self.latest_run
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.len() > 0
    }

    /// Queues a copy for each hearer in the audience. Under overload the lowest rank gives way.
    #[inline]
    pub fn fan_out(&mut self, packet: Packet, run: Run, hearers: &[Hearer], audience: Audience) {
        if hearers.is_empty() {
            return;
        }
        let wanted = hearers.iter().filter(|hearer| match audience {
            Audience::All => true,
            Audience::Passthrough => !hearer.rewrite,
            Audience::Rewriting => hearer.rewrite,
        });
        if self.parcels.len() == MAX_PARCELS {
            let Some(best) = wanted.clone().map(|hearer| hearer.rank).max() else { return };
            while self.parcels.len() == MAX_PARCELS {
                if !self.shed(best) {
                    return self.monitor.drops(DropReason::Shed).add(wanted.count());
                }
            }
        }

        self.latest_ticket += 1;
        // It holds a copy of its own, so that shedding cannot free it while it is being queued.
        let parcel =
            self.parcels.insert(Parcel { packet, run, ticket: self.latest_ticket, copies: 1 });
        let copy = |hearer: &Hearer| Queued::new(hearer, parcel);
        if self.backlog.has_room_for(hearers.len()) {
            let queued = self.backlog.extend(wanted.map(|hearer| (hearer.rank, copy(hearer))));
            self.parcels[parcel].copies += queued as u32;
        } else {
            for hearer in wanted {
                if self.backlog.has_room_for(1) || self.shed(hearer.rank) {
                    self.backlog.extend([(hearer.rank, copy(hearer))].into_iter());
                    self.parcels[parcel].copies += 1;
                } else {
                    self.monitor.count_drop(DropReason::Shed);
                }
            }
        }
        release(&mut self.parcels, parcel, 1);
    }

    pub fn send<R>(&mut self, now: Time, transmit: impl FnOnce(Slice<'_>) -> R) -> R {
        while self.slice.len() < SLICE
            && let Some((urgent, copies)) = self.backlog.take(SLICE - self.slice.len())
        {
            for copy in copies {
                let parcel = &self.parcels[copy.parcel];
                let stale = !urgent && parcel.packet.arrived + MAX_DELAY < now;
                let addressed = match self.outlets.get_mut(copy.place) {
                    _ if stale => Err(DropReason::Shed),
                    Some(outlet) => outlet.address(parcel, copy),
                    None => Err(DropReason::Overtaken),
                };
                match addressed {
                    Ok(addressed) => self.slice.push(addressed),
                    Err(reason) => {
                        self.monitor.count_drop(reason);
                        release(&mut self.parcels, copy.parcel, 1);
                    }
                }
            }
        }
        let result = transmit(Slice::new(&self.slice, &self.parcels));
        for copies in self.slice.chunk_by(|a, b| a.parcel == b.parcel) {
            release(&mut self.parcels, copies[0].parcel, copies.len() as u32);
        }
        self.slice.clear();
        result
    }

    /// Drops the oldest copy of the lowest rank, if that is no higher than `rank`.
    fn shed(&mut self, rank: Rank) -> bool {
        let Some(copy) = self.backlog.shed(rank) else { return false };
        self.monitor.count_drop(DropReason::Shed);
        release(&mut self.parcels, copy.parcel, 1);
        true
    }
}

impl Outlet {
    #[inline]
    fn address(&mut self, parcel: &Parcel, copy: Queued) -> Result<Addressed, DropReason> {
        let packet = &parcel.packet;
        if parcel.ticket < self.ticket && parcel.run != self.run {
            return Err(DropReason::Overtaken);
        }
        if packet.source == self.to {
            return Err(DropReason::OwnBurst);
        }
        let new_run = std::mem::replace(&mut self.run, parcel.run) != parcel.run;
        self.ticket = self.ticket.max(parcel.ticket);

        let mut header = packet.header;
        if let Some(rewriter) = &mut self.rewriter {
            header = rewriter.rewrite(packet, parcel.ticket, new_run)?;
        }
        if let Some(own) = copy.payload_type
            && packet.codec == Some(header.payload_type())
        {
            header = header.with_payload_type(own);
        }
        Ok(Addressed { from: self.from, to: self.to, header, parcel: copy.parcel })
    }
}

#[inline]
fn release(parcels: &mut Slab<ParcelId, Parcel>, id: ParcelId, copies: u32) {
    parcels[id].copies -= copies;
    if parcels[id].copies == 0 {
        parcels.remove(id);
    }
}
