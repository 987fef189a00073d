//! Floor requests and grants that were made in SDP, and not by a floor message (TS 24.380, clause
//! 14). The engine writes the equivalent message, and handles it like one from the network.

use bytes::Bytes;

use super::downlink::own_ssrc;
use crate::engine::Engine;
use crate::engine::state::Body;
use crate::engine::state::floor::{Addressee, Floor};
use crate::monitor::DropReason;
use crate::types::{CallId, UeId};
use crate::wire::floor::{Field, Message, MessageBuilder, MessageType};

impl Engine {
    pub(in crate::engine) fn request_floor(
        &mut self,
        ue: UeId,
        call: CallId,
        priority: Option<u8>,
        audio_ssrc: Option<u32>,
    ) {
        let floor_state = self.floor_state(ue);
        let Some(&call_floor) = floor_state.call_floor(call) else { return };
        let ssrc = floor_state.uplink_ssrc(&call_floor);
        let request = self.tx_buffers.write(|buffer| {
            let request = MessageBuilder::new(buffer, MessageType::Request, ssrc);
            let request = audio_ssrc.into_iter().fold(request, MessageBuilder::audio_ssrc);
            priority
                .into_iter()
                .fold(request, |request, level| request.field(Field::PRIORITY, &[level, 0]))
                .finish()
        });
        self.take_written(request, |engine, message, bytes| {
            engine.act_on(ue, call_floor, message, bytes, true)
        });
    }

    /// Only the floor knows its next sequence number, and it may be on another node. It answers a
    /// Release from a listener with its state.
    pub(in crate::engine) fn ask_floor_status(&mut self, ue: UeId, call: CallId) {
        let Some(&own) = self.floor_state(ue).call_floor(call) else { return };
        let is_involved = own.waits || self.floor_state(ue).grant_on(call).is_some();
        if is_involved || !self.calls[call].announcement.is_empty() {
            return;
        }
        let ssrc = self.floor_state(ue).uplink_ssrc(&own);
        let from = self.participant(ue, call, own.rights, false);
        let release = self
            .tx_buffers
            .write(|buffer| MessageBuilder::new(buffer, MessageType::Release, ssrc).finish());
        match release {
            Some(release) => self.send_to_owner_worker(call, Body::Uplink(from, release)),
            None => self.monitor.count_drop(DropReason::FloorOverload),
        }
    }

    pub(in crate::engine) fn assume_grant(
        &mut self,
        ue: UeId,
        call: CallId,
        audio_ssrc: Option<u32>,
    ) {
        let (Some(leg), party) = (self.leg_to_server(ue, call), self.party(ue)) else { return };
        let granted = self.tx_buffers.write(|buffer| {
            let granted = MessageBuilder::new(buffer, MessageType::Granted, own_ssrc(call));
            audio_ssrc.into_iter().fold(granted, MessageBuilder::audio_ssrc).finish()
        });
        self.take_written(granted, |engine, message, bytes| {
            let Some(Floor::Remote(proxy)) = engine.legs[leg].floor.as_deref_mut() else {
                return Err(DropReason::NoFloorControl);
            };
            proxy.route(engine.now, message, Some(party));
            engine.publish(leg, Addressee::One(party), bytes);
            Ok(())
        });
    }

    fn take_written(
        &mut self,
        bytes: Option<Bytes>,
        take: impl FnOnce(&mut Self, Message<'_>, Bytes) -> Result<(), DropReason>,
    ) {
        let taken = match bytes.as_ref().and_then(|bytes| Some((Message::first(bytes)?, bytes))) {
            Some((message, bytes)) => take(self, message, bytes.clone()),
            None => Err(DropReason::FloorOverload),
        };
        taken.unwrap_or_else(|reason| self.monitor.count_drop(reason));
    }
}
