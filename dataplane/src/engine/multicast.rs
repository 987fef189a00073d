//! Sends a call to a multicast bearer, and tells its listeners so (TS 24.380, clause 10).
//!
//! The worker that owns the call sends the one multicast copy, and marks the packet before it
//! passes it on. A listener's unicast copy is skipped only for a marked packet, so a change of
//! settings never leaves a gap.

use std::net::IpAddr;
use std::time::Duration;

use super::Engine;
use super::egress::DirectDatagram;
use super::floor::own_ssrc;
use super::ids::LegId;
use super::state::Audio;
use crate::monitor::DropReason;
use crate::tables::Subchannel;
use crate::types::{CallId, Channel, SocketId};
use crate::wire::TrafficClass;
use crate::wire::floor::{Field, MessageBuilder, MessageType};

/// T16 and T17: the time between repeats of Map, and of Unmap.
const MAP_REPEAT: Duration = Duration::from_millis(500);
const UNMAP_REPEAT: Duration = Duration::from_millis(200);
/// Says that audio is on the first media line of the bearer's SDP. Floor control has no line,
/// because it stays unicast.
const MEDIA_LINES: u8 = 0x10;

impl Engine {
    /// Gives a call the subchannel that its settings ask for, if this worker has its port.
    pub(super) fn configure_multicast(&mut self, id: CallId) {
        let call = &self.calls[id];
        let leg = &mut self.legs[call.shared_leg()];
        let wanted = call.profile.multicast.filter(|_| leg.rx_filter.is_some());
        if leg.mapping.as_ref().and_then(|mapping| mapping.subchannel) != wanted {
            let mapping = leg.mapping.get_or_insert_default();
            mapping.unmap(self.now);
            mapping.subchannel = wanted;
            self.tx_buffers.allocate();
            self.announce_mapping(call.shared_leg());
        }
    }

    /// Sends the multicast copy of a packet. False if the call has no subchannel.
    #[inline]
    pub(super) fn multicast(&mut self, id: LegId, audio: &Audio) -> bool {
        let leg = &self.legs[id];
        let subchannel = leg.mapping.as_ref().and_then(|mapping| mapping.subchannel);
        let Some((subchannel, rx_filter)) = subchannel.zip(leg.rx_filter) else { return false };
        let call = &self.calls[leg.call];
        if call.suspended {
            return false;
        }
        let (head, class) = (audio.head_under(call.profile.payload_type), call.voice_class());
        self.map_call(leg.call);
        let from = SocketId::new(rx_filter.port, Channel::Media);
        self.egress.queue_first(DirectDatagram {
            head,
            ..DirectDatagram::new(from, subchannel.media, class, audio.bytes.clone())
        });
        true
    }

    pub(super) fn map_call(&mut self, call: CallId) {
        let leg = self.calls[call].shared_leg();
        if let Some(mapping) = &mut self.legs[leg].mapping
            && let (Some(subchannel), None) = (mapping.subchannel, mapping.next_map)
        {
            mapping.next_map = Some(self.now);
            // An Unmap names only the group, and would undo the Map.
            mapping.unmapping.take_if(|(left, ..)| left.control == subchannel.control);
            self.announce_mapping(leg);
        }
    }

    pub(super) fn unmap_call(&mut self, call: CallId) {
        let leg = self.calls[call].shared_leg();
        if let Some(mapping) = &mut self.legs[leg].mapping {
            mapping.unmap(self.now);
            self.announce_mapping(leg);
        }
    }

    /// Sends the Map or Unmap that is due.
    pub(super) fn announce_mapping(&mut self, leg: LegId) {
        let now = self.now;
        let Some(mapping) = &mut self.legs[leg].mapping else { return };
        let unmap = mapping.unmapping.take_if(|&mut (_, next, _)| next <= now);
        if let Some((subchannel, _, left @ 2..)) = unmap {
            mapping.unmapping = Some((subchannel, now + UNMAP_REPEAT, left - 1));
        }
        let due = mapping.next_map.as_mut().filter(|next| **next <= now);
        let map = due.map(|next| *next = now + MAP_REPEAT).and(mapping.subchannel);
        if let Some((subchannel, ..)) = unmap {
            self.send_to_bearer(leg, MessageType::UnmapGroupToBearer, subchannel);
        }
        if let Some(subchannel) = map {
            self.send_to_bearer(leg, MessageType::MapGroupToBearer, subchannel);
        }
        self.arm_leg(leg);
    }

    fn send_to_bearer(&mut self, leg: LegId, kind: MessageType, subchannel: Subchannel) {
        let (call, Some(rx_filter)) = (self.legs[leg].call, self.legs[leg].rx_filter) else {
            return;
        };
        let bytes = self.tx_buffers.write(|buffer| {
            let name = &self.calls[call].profile.name;
            let message =
                MessageBuilder::new(buffer, kind, own_ssrc(call)).field(Field::GROUP_ID, name);
            if kind == MessageType::UnmapGroupToBearer {
                return message.finish();
            }
            let message = message.field(Field::TMGI, &subchannel.tmgi);
            let port = u32::from(subchannel.media.port).to_be_bytes();
            let (version, ip): (u8, &[u8]) = match subchannel.media.ip {
                IpAddr::V4(ip) => (0, &ip.octets()),
                IpAddr::V6(ip) => (0x10, &ip.octets()),
            };
            message.parts(Field::SUBCHANNEL, &[&[MEDIA_LINES, version], &port, ip]).finish()
        });
        let from = SocketId::new(rx_filter.port, Channel::Floor);
        match bytes {
            Some(bytes) => self.egress.queue_first(DirectDatagram::new(
                from,
                subchannel.control,
                TrafficClass::Floor,
                bytes,
            )),
            None => self.monitor.count_drop(DropReason::FloorOverload),
        }
    }
}
