//! The slice of datagrams that the engine passes to a driver. Each copy gets its address and header
//! as the driver takes it.

use std::collections::vec_deque;

use super::backlog::CopyBatch;
use super::{DirectDatagram, PacketId, PayloadType, QueuedPacket, Receiver, TxStream};
use crate::engine::ids::SlotId;
use crate::engine::table::{Slab, Table};
use crate::monitor::{DropReason, Monitor};
use crate::types::SocketId;
use crate::wire::{Dscp, Endpoint, Head, Marking, RtpHeader, TrafficClass};

/// Datagrams to send, in order. They borrow from the buffers that the packets arrived in.
#[derive(Debug)]
pub struct Slice<'a> {
    direct: vec_deque::Iter<'a, DirectDatagram>,
    /// The current packet, and the receivers that have not had it yet.
    current: Option<&'a QueuedPacket>,
    receivers: std::slice::Iter<'a, Receiver>,
    later_batches: std::slice::Iter<'a, CopyBatch>,
    later_receivers: &'a [Receiver],
    packets: &'a Slab<PacketId, QueuedPacket>,
    tx_streams: &'a mut Table<SlotId, TxStream>,
    monitor: &'a Monitor,
    /// The class of the datagram that was taken last.
    class: TrafficClass,
}

/// One datagram to send: `head` if there is one, then `body`.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// The socket to send it from.
    pub from: SocketId,
    /// The destination.
    pub to: Endpoint,
    /// This receiver's own header. `None` if it gets the packet as it came.
    pub head: Option<Head>,
    /// The rest, shared with every other copy.
    pub body: &'a [u8],
}

/// A datagram with its code point, unless that is its socket's.
#[derive(Clone, Copy, Debug)]
pub struct Marked<'a> {
    pub datagram: Datagram<'a>,
    pub dscp: Option<Dscp>,
}

impl<'a> Slice<'a> {
    #[inline(always)]
    pub(crate) fn marked(mut self, marking: Marking) -> impl Iterator<Item = Marked<'a>> {
        std::iter::from_fn(
            #[inline(always)]
            move || Some(Marked { datagram: self.next()?, dscp: marking.dscp(self.class) }),
        )
    }

    #[inline]
    pub(super) fn new(
        direct: vec_deque::Iter<'a, DirectDatagram>,
        batches: &'a [CopyBatch],
        receivers: &'a [Receiver],
        packets: &'a Slab<PacketId, QueuedPacket>,
        tx_streams: &'a mut Table<SlotId, TxStream>,
        monitor: &'a Monitor,
    ) -> Self {
        Self {
            direct,
            current: None,
            receivers: [].iter(),
            later_batches: batches.iter(),
            later_receivers: receivers,
            packets,
            tx_streams,
            monitor,
            class: TrafficClass::Voice,
        }
    }
}

impl<'a> Iterator for Slice<'a> {
    type Item = Datagram<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Datagram<'a>> {
        loop {
            let Some((receiver, queued)) = self.receivers.next().zip(self.current) else {
                if let Some(datagram) = self.direct.next() {
                    self.class = datagram.class;
                    return Some(datagram.datagram());
                }
                let batch = self.later_batches.next()?;
                self.receivers = self.later_receivers.split_off(..batch.copies)?.iter();
                self.class = self.current.insert(&self.packets[batch.queued]).packet.class;
                continue;
            };
            let reason = match self.tx_streams.get_mut(receiver.slot) {
                Some(tx_stream) => match tx_stream.header_for(queued, receiver) {
                    Ok(head) => {
                        let body = &queued.packet.bytes[head.map_or(0, |_| RtpHeader::LEN)..];
                        return Some(Datagram {
                            from: tx_stream.from,
                            to: tx_stream.to,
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

impl TxStream {
    /// The header that replaces the packet's own, if any does.
    #[inline(always)]
    fn header_for(
        &mut self,
        queued: &QueuedPacket,
        receiver: &Receiver,
    ) -> Result<Option<RtpHeader>, DropReason> {
        let packet = &queued.packet;
        let new_run = queued.run != self.run;
        if new_run && queued.serial < self.serial {
            return Err(DropReason::Overtaken);
        }
        if packet.talker == Some(self.ue) || packet.source == self.to {
            return Err(DropReason::OwnBurst);
        }
        (self.run, self.serial) = (queued.run, self.serial.max(queued.serial));

        let mut head = None;
        if let Some(rewriter) = &mut self.rewriter {
            head = Some(rewriter.rewrite(packet, queued.serial, new_run)?);
        }
        if let Some(own) = receiver.payload_type.map(PayloadType::get)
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
