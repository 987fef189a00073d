//! The copies that a driver is lent.

use super::{Parcel, ParcelId};
use crate::engine::table::Slab;
use crate::tables::SocketId;
use crate::wire::{Endpoint, RtpHeader};

/// Datagrams to send, in order. They borrow from the buffers that the packets arrived in.
#[derive(Clone, Debug)]
pub struct Slice<'a> {
    copies: std::slice::Iter<'a, Addressed>,
    parcels: &'a Slab<ParcelId, Parcel>,
}

/// One datagram to send: `head`, then `body`.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// The socket to send it from.
    pub from: SocketId,
    /// Where to.
    pub to: Endpoint,
    /// This UE's own RTP header. Empty if it gets the packet as it came.
    pub head: &'a [u8],
    /// The rest, shared with every other copy.
    pub body: &'a [u8],
}

#[derive(Debug)]
pub(super) struct Addressed {
    pub from: SocketId,
    pub to: Endpoint,
    pub header: RtpHeader,
    pub parcel: ParcelId,
}

impl<'a> Slice<'a> {
    pub(super) fn new(copies: &'a [Addressed], parcels: &'a Slab<ParcelId, Parcel>) -> Self {
        Self { copies: copies.iter(), parcels }
    }
}

impl<'a> Iterator for Slice<'a> {
    type Item = Datagram<'a>;

    #[inline]
    fn next(&mut self) -> Option<Datagram<'a>> {
        let copy = self.copies.next()?;
        let packet = &self.parcels[copy.parcel].packet;
        let head: &[u8] = if copy.header == packet.header { &[] } else { copy.header.as_bytes() };
        Some(Datagram { from: copy.from, to: copy.to, head, body: &packet.bytes[head.len()..] })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.copies.size_hint()
    }
}

impl ExactSizeIterator for Slice<'_> {}

impl Datagram<'_> {
    /// The whole datagram, copied.
    pub fn to_vec(&self) -> Vec<u8> {
        [self.head, self.body].concat()
    }
}
