//! Calls across nodes.
//!
//! One node, the [`owner`], has a group's shared leg and its floor. Each [`guest`] node has members
//! of the group. The owner treats a guest like another worker, except that the network between them
//! loses packets. So the owner sends the call's status at each change and once a second, and a
//! guest asks for it when in doubt. A trunk ends on the worker and the RTP port that have the
//! group.

mod guest;
mod owner;

use std::time::Duration;

use bytes::Bytes;

use super::Engine;
use super::egress::DirectDatagram;
use super::ids::LegId;
use super::state::Trunking;
use crate::Time;
use crate::monitor::DropReason;
use crate::tables::Trunks;
use crate::types::{CallId, Channel, EndCause, NodeId, SocketId, TrunkKey};
use crate::wire::trunk::{Frame, FrameType, Status, ToGuest, ToOwner};
use crate::wire::{Endpoint, Head, MAX_PACKET, TrafficClass};

const HEARTBEAT: Duration = Duration::from_secs(1);
const EARLY_MESSAGES: usize = 4;

/// Whether a frame goes before the worker's copies or after them.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SendPriority {
    Leading,
    Trailing,
}

impl Engine {
    pub(super) fn set_trunks(&mut self, call: CallId, trunks: Option<&Trunks>) {
        let (leg, is_guest) = (self.calls[call].shared_leg(), self.calls[call].profile.is_guest);
        let old = self.legs[leg].trunking.take();
        for (route, _) in old.iter().flat_map(|old| old.routes()) {
            self.trunk_table.routes.remove(&route);
        }
        if let Some(trunks) = trunks.filter(|trunks| !trunks.peers.is_empty()).cloned() {
            let fresh =
                || (None, None, Vec::with_capacity(if is_guest { EARLY_MESSAGES } else { 0 }));
            let (status, command_seq, early) =
                old.map_or_else(fresh, |old| (old.status, old.command_seq, old.early));
            // After a failover all groups are set up at once. A random delay spreads their
            // heartbeats.
            let next_heartbeat =
                Some(self.now + HEARTBEAT.mul_f64((self.egress.random() % 1000) as f64 / 1e3));
            let new = Trunking {
                trunks,
                is_guest,
                status,
                command_seq,
                early,
                next_heartbeat,
                next_revoke: Time::ZERO,
            };
            self.trunk_table.routes.extend(new.routes().map(|(route, node)| (route, (leg, node))));
            self.legs[leg].trunking = Some(new.into());
            self.tx_buffers.allocate();
            if !is_guest {
                self.trunk_table.names.allocate();
            }
            match is_guest {
                _ if self.egress.has_direct_backlog() => {}
                true => self.request_status(leg, true),
                false => self.send_status(leg, None),
            }
            self.arm_leg(leg);
        }
        self.remove_departed(leg);
    }

    /// The leg and the peer that a datagram is from, if it is a frame of a trunk.
    #[inline]
    pub(super) fn trunk_of(
        &self,
        source: Endpoint,
        datagram: &[u8],
    ) -> Option<(LegId, NodeId, Frame)> {
        let frame = Frame::may_be(datagram).then(|| Frame::parse(datagram))??;
        let is_guest = matches!(frame.frame_type, FrameType::ToGuest(_));
        let &(leg, node) = self.trunk_table.routes.get(&(source, frame.key, is_guest))?;
        Some((leg, node, frame))
    }

    pub(super) fn take_frame(
        &mut self,
        (leg, node, frame): (LegId, NodeId, Frame),
        source: Endpoint,
        datagram: &Bytes,
    ) -> Result<(), DropReason> {
        self.monitor.trunk_received.add(1);
        if datagram.len() > MAX_PACKET {
            return Err(DropReason::Oversized);
        }
        let body = datagram.slice(Head::LEN..);
        match frame.frame_type {
            FrameType::ToGuest(down) => {
                self.receive_from_owner(leg, down, frame.ue, (source, body))
            }
            FrameType::ToOwner(up) => {
                self.receive_from_guest(leg, up, (node, frame.ue), (source, body))
            }
        }
    }

    /// Call this when a call may have begun or changed its kind, or with the cause when it has
    /// ended.
    #[inline]
    pub(super) fn note_status(&mut self, call: CallId, ended: Option<EndCause>) {
        let leg = self.calls[call].shared_leg();
        let Some(trunking) = &mut self.legs[leg].trunking else { return };
        let status = ended.map_or(Status::Runs(self.calls[call].kind()), Status::Over);
        let is_change = !trunking.is_guest && trunking.status.replace(status) != Some(status);
        if trunking.next_heartbeat.is_none() {
            trunking.next_heartbeat = Some(self.now + HEARTBEAT);
            self.arm_leg(leg);
        }
        if is_change {
            self.send_status(leg, None);
        }
    }

    pub(super) fn tick_trunks(&mut self, leg: LegId) {
        let now = self.now;
        let Some(trunking) = &mut self.legs[leg].trunking else { return };
        let stale = trunking.early.extract_if(.., |&mut (came, ..)| came + HEARTBEAT <= now);
        self.monitor.drops(DropReason::NoServer).add(stale.count());
        if trunking.next_heartbeat.take_if(|due| *due <= now).is_some() && self.heartbeat(leg) {
            self.legs[leg]
                .trunking
                .iter_mut()
                .for_each(|own| own.next_heartbeat = Some(now + HEARTBEAT));
        }
    }

    /// Sends a heartbeat. Returns false if the call is idle and nothing was sent.
    fn heartbeat(&mut self, leg: LegId) -> bool {
        let runs = self.calls[self.legs[leg].call].is_running();
        match self.legs[leg].trunking.as_deref() {
            Some(&Trunking { is_guest: true, status, .. }) if runs || status.is_none() => {
                self.request_status(leg, status.is_none())
            }
            Some(Trunking { is_guest: false, .. }) if runs => self.send_status(leg, None),
            _ => return false,
        }
        true
    }

    /// Sends a frame to each peer for which `frame_for` returns one. All the frames share the body.
    #[inline]
    fn send_frames(
        &mut self,
        leg: LegId,
        priority: SendPriority,
        body: &Bytes,
        frame_for: impl Fn(NodeId, TrunkKey) -> Option<Frame>,
    ) {
        let leg = &self.legs[leg];
        let Some((trunking, rx_filter)) = leg.trunking.as_ref().zip(leg.rx_filter) else {
            return self.monitor.count_drop(DropReason::NoServer);
        };
        if Head::LEN + body.len() > MAX_PACKET {
            return self.monitor.count_drop(DropReason::Oversized);
        }
        for &(node, to) in &trunking.trunks.peers {
            let Some(frame) = frame_for(node, trunking.trunks.key) else { continue };
            let from = SocketId::new(rx_filter.port, Channel::Media);
            let is_voice = matches!(
                frame.frame_type,
                FrameType::ToGuest(ToGuest::Media { .. })
                    | FrameType::ToOwner(ToOwner::Voice { .. })
            );
            let class =
                if is_voice { self.calls[leg.call].voice_class() } else { TrafficClass::Floor };
            let datagram = DirectDatagram::framed(from, to, class, frame.head(), body.clone());
            self.monitor.trunk_sent.add(1);
            match priority {
                SendPriority::Leading => self.egress.queue_first(datagram),
                SendPriority::Trailing => self.egress.queue_last(datagram),
            }
        }
    }
}
