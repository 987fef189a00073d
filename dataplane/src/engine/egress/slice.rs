//! The copies that a driver is lent. Each gets its address and header as it is taken.

use std::collections::vec_deque;

use super::backlog::Lot;
use super::{Hearer, Outlet, OwnType, Parcel, ParcelId, Signal};
use crate::engine::ids::PlaceId;
use crate::engine::table::{Slab, Table};
use crate::monitor::{DropReason, Monitor};
use crate::types::SocketId;
use crate::wire::{Endpoint, Head, RtpHeader};

/// Datagrams to send, in order. They borrow from the buffers that the packets arrived in.
#[derive(Debug)]
pub struct Slice<'a> {
    signals: vec_deque::Iter<'a, Signal>,
    /// The packet in hand, and those who are still to get it.
    current: Option<&'a Parcel>,
    hearers: std::slice::Iter<'a, Hearer>,
    later_lots: std::slice::Iter<'a, Lot>,
    later_hearers: &'a [Hearer],
    parcels: &'a Slab<ParcelId, Parcel>,
    outlets: &'a mut Table<PlaceId, Outlet>,
    monitor: &'a Monitor,
}

/// One datagram to send: `head` if there is one, then `body`.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// The socket to send it from.
    pub from: SocketId,
    /// Where to.
    pub to: Endpoint,
    /// This receiver's own header. `None` if it gets the packet as it came.
    pub head: Option<Head>,
    /// The rest, shared with every other copy.
    pub body: &'a [u8],
}

impl<'a> Slice<'a> {
    #[inline]
    pub(super) fn new(
        signals: vec_deque::Iter<'a, Signal>,
        lots: &'a [Lot],
        hearers: &'a [Hearer],
        parcels: &'a Slab<ParcelId, Parcel>,
        outlets: &'a mut Table<PlaceId, Outlet>,
        monitor: &'a Monitor,
    ) -> Self {
        Self {
            signals,
            current: None,
            hearers: [].iter(),
            later_lots: lots.iter(),
            later_hearers: hearers,
            parcels,
            outlets,
            monitor,
        }
    }
}

impl<'a> Iterator for Slice<'a> {
    type Item = Datagram<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Datagram<'a>> {
        loop {
            let Some((hearer, parcel)) = self.hearers.next().zip(self.current) else {
                if let Some(signal) = self.signals.next() {
                    return Some(signal.datagram());
                }
                let lot = self.later_lots.next()?;
                self.hearers = self.later_hearers.split_off(..lot.copies)?.iter();
                self.current = Some(&self.parcels[lot.parcel]);
                continue;
            };
            let reason = match self.outlets.get_mut(hearer.place) {
                Some(outlet) => match outlet.header_for(parcel, hearer) {
                    Ok(head) => {
                        let body = &parcel.packet.bytes[head.map_or(0, |_| RtpHeader::LEN)..];
                        return Some(Datagram {
                            from: outlet.from,
                            to: outlet.to,
                            head: head.map(Head::from),
                            body,
                        });
                    }
                    Err(reason) => reason,
                },
                None => DropReason::Overtaken,
            };
            self.monitor.count_drop(reason);
        }
    }
}

impl Outlet {
    /// The header that replaces the packet's own, if any does.
    #[inline(always)]
    fn header_for(
        &mut self,
        parcel: &Parcel,
        hearer: &Hearer,
    ) -> Result<Option<RtpHeader>, DropReason> {
        let packet = &parcel.packet;
        let new_run = parcel.run != self.run;
        if new_run && parcel.ticket < self.ticket {
            return Err(DropReason::Overtaken);
        }
        if packet.talker == Some(self.ue) || packet.source == self.to {
            return Err(DropReason::OwnBurst);
        }
        (self.run, self.ticket) = (parcel.run, self.ticket.max(parcel.ticket));

        let mut head = None;
        if let Some(rewriter) = &mut self.rewriter {
            head = Some(rewriter.rewrite(packet, parcel.ticket, new_run)?);
        }
        if let Some(own) = hearer.payload_type.map(OwnType::get)
            && packet.codec == Some(packet.header.payload_type())
            && own != packet.header.payload_type()
        {
            head = Some(head.unwrap_or(packet.header).with_payload_type(own));
        }
        Ok(head)
    }
}

impl Datagram<'_> {
    /// Its size in bytes.
    #[inline]
    pub fn size(&self) -> usize {
        self.head.map_or(0, |_| Head::LEN) + self.body.len()
    }

    /// The whole datagram, copied.
    pub fn to_vec(&self) -> Vec<u8> {
        [self.head.map(Head::to_bytes).as_slice().as_flattened(), self.body].concat()
    }
}
