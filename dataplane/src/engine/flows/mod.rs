//! Lends the steady part of a stream to a [`FlowCache`], and takes it back.
//!
//! The cache takes only the packet that directly follows the last one that was sent, so it can
//! neither overtake the engine nor repeat it. It reports each packet in a record, from which the
//! engine keeps its timers and counters true.
//!
//! A change takes effect in the engine at once, and in the cache when the flow is withdrawn. The
//! worker does that before it sends anything and before it answers a command. A packet that the cache
//! takes in between counts as having come before the change.

#[cfg(test)]
mod tests;

use std::time::Duration;

use super::Engine;
use super::egress::PayloadType;
use super::ids::{FlowId, LegId};
use super::state::floor::Floor;
use super::state::{
    Flow, FlowCache, FlowCopy, FlowPlan, FlowRecord, Flows, Installed, Proof, Route, Timer,
    Unsuitable,
};
use crate::Time;
use crate::tables::{Content, End};
use crate::types::{Channel, FloorMode, Phase, RelayId, SocketId};
use crate::wire::{Endpoint, RtpHeader, TrafficClass};

/// A stream without a packet for this long has stopped.
const MAX_GAP: Duration = Duration::from_secs(1);
/// How long a flow that the cache has refused stays with the engine.
const REST: Duration = Duration::from_millis(500);
/// After this many packets, a flow with copies sends one through the engine. Only that makes the
/// kernel check its neighbours. It also bounds what is forwarded for a worker that has stalled.
const FORWARDED_PACKETS: u16 = 200;
/// The longest time for which records wait, and so by which the counters lag.
const RECORD_TIME: Duration = Duration::from_millis(10);
/// How many rows are checked for a stopped stream in that time.
const SWEPT_ROWS: usize = 256;
/// The most copies that one turn of the worker plans, so that it soon reads its sockets again.
const PLANNED_COPIES: usize = 1024;

impl Engine {
    /// Makes room for flows, each with up to `max_copies` copies. Until then the engine keeps none.
    pub(crate) fn allow_flows(&mut self, capacity: usize, max_copies: usize) {
        self.flows = Flows::new(capacity, max_copies);
    }

    /// How long the worker may sleep without attending to its flows.
    pub(crate) fn flow_timeout(&self) -> Option<Duration> {
        let timeout = if self.flows.waiting.is_empty() { RECORD_TIME } else { Duration::ZERO };
        (self.flows.table.len() > 0).then_some(timeout)
    }

    /// Takes in the cache's records, each at its own time. This must come before any later packet.
    pub(crate) fn follow_flows(&mut self, cache: &mut impl FlowCache, now: Time) {
        cache.read_records(|record| {
            self.advance(record.at.min(now));
            self.note_record(record);
        });
    }

    /// Has the next call of [`Self::withdraw_flows`] take back every flow.
    pub(crate) fn note_change_to_all_flows(&mut self) {
        self.flows.note_change_to_all();
    }

    /// Takes back the flows whose plans may have changed. This must come before any send.
    pub(crate) fn withdraw_flows(&mut self, cache: &mut impl FlowCache) {
        if self.flows.changed.is_empty() {
            return;
        }
        let installed =
            self.flows.changed.iter().filter(|&&id| self.flows.table[id].installed.is_some());
        installed.for_each(|&id| cache.withdraw(id));
        cache.read_records(|record| self.note_record(record));
        while let Some(id) = self.flows.changed.pop() {
            let flow = &mut self.flows.table[id];
            if let Some(Installed { taken: Some(last), .. }) = flow.installed.take() {
                cache.rewritten_slots(id).for_each(|slot| self.egress.catch_up(slot, last));
            }
            (flow.is_changed, flow.changed_after) = (false, self.egress.latest_serial());
            if !std::mem::replace(&mut flow.is_waiting, true) {
                self.flows.waiting.push_back(id);
            }
        }
    }

    /// Offers the cache the flows that are steady, and forgets those that have ended. Every copy that
    /// the engine has handed out must have left.
    pub(crate) fn install_flows(&mut self, cache: &mut impl FlowCache) {
        self.sweep_flows();
        self.postpone_timers();
        self.withdraw_flows(cache);
        let mut copies = std::mem::take(&mut self.flows.copies);
        let (mut planned, sent_up_to) = (0, self.egress.sent_up_to());
        for _ in 0..self.flows.waiting.len() {
            let Some(id) = self.flows.waiting.pop_front_if(|_| planned < PLANNED_COPIES) else {
                break;
            };
            // The cache must not overtake a copy for any of the flow's listeners. Waiting for an empty
            // backlog would do too, but then a busy worker would never get help again.
            if sent_up_to.is_none_or(|serial| serial < self.flows.table[id].changed_after) {
                self.flows.waiting.push_back(id);
                planned += 1;
                continue;
            }
            self.flows.table[id].is_waiting = false;
            let flow = self.flows.table[id];
            copies.clear();
            if self.has_ended(id, &flow) {
                self.flow_of(flow.route).map(|own| own.take_if(|own| *own == id));
                self.flows.table.remove(id);
                cache.remove(id);
            } else if flow.rests_until <= self.now
                && let Some(plan) = self.plan(&flow, &mut copies)
            {
                let outcome = cache.install(id, &plan, &copies);
                let flow = &mut self.flows.table[id];
                match outcome {
                    Ok(()) => {
                        flow.installed = Some(Installed { copies: copies.len(), taken: None })
                    }
                    Err(_) => flow.rests_until = self.now + REST,
                }
                self.monitor.kernel_full.add(usize::from(outcome == Err(Unsuitable::Full)));
            }
            planned += 1 + copies.len();
        }
        self.flows.copies = copies;
    }

    /// Notes a packet that the engine has handled itself.
    #[inline]
    pub(super) fn note_flow(
        &mut self,
        route: Route,
        socket: SocketId,
        source: Endpoint,
        bytes: &[u8],
    ) {
        if self.flows.capacity == 0 {
            return;
        }
        let header = RtpHeader::parse(bytes, true).ok().filter(|header| header.is_plain());
        let Some(&mut known) = self.flow_of(route) else { return };
        self.flows.note_change(known);
        let Some(last) = header.map(|header| (header, self.now)) else { return };
        let is_same = |flow: &&mut Flow| (flow.socket, flow.source) == (socket, source);
        if let Some(flow) = known.and_then(|id| self.flows.table.get_mut(id)).filter(is_same) {
            flow.last = last;
        } else if self.flows.table.len() == self.flows.capacity {
            self.monitor.kernel_full.add(1);
        } else {
            let id = self.flows.table.insert(Flow {
                route,
                socket,
                source,
                last,
                installed: None,
                is_changed: false,
                is_waiting: false,
                rests_until: self.now,
                changed_after: 0,
            });
            self.flow_of(route).into_iter().for_each(|own| *own = Some(id));
            self.flows.note_change(Some(id));
        }
    }

    /// Notes a change that could alter the copies of a leg's packets.
    #[inline]
    pub(super) fn note_leg_change(&mut self, leg: LegId) {
        self.flows.note_change(self.legs[leg].flow);
    }

    /// Where a leg or a relay's end keeps its flow, if it still exists.
    fn flow_of(&mut self, route: Route) -> Option<&mut Option<FlowId>> {
        match route {
            Route::Leg(leg) => Some(&mut self.legs.get_mut(leg)?.flow),
            Route::Relay(relay, end) => Some(&mut self.relays.get_mut(relay)?.0[end as usize].flow),
            Route::Ue(_) => None,
        }
    }

    fn has_ended(&mut self, id: FlowId, flow: &Flow) -> bool {
        self.flow_of(flow.route).is_none_or(|own| *own != Some(id))
            || self.routes.find(flow.socket, flow.source) != Some(flow.route)
            || self.now - flow.last.1 >= MAX_GAP
    }

    fn sweep_flows(&mut self) {
        let (start, due) = self.flows.sweep;
        if due <= self.now {
            let end = self.flows.table.span().min(start + SWEPT_ROWS);
            for id in (start..end).map(FlowId::from) {
                let stopped =
                    self.flows.table.get(id).filter(|flow| self.now - flow.last.1 >= MAX_GAP);
                self.flows.note_change(stopped.map(|_| id));
            }
            self.flows.sweep =
                (if end == self.flows.table.span() { 0 } else { end }, self.now + RECORD_TIME);
        }
    }

    /// Sets the next legs' timers again from the latest records. Otherwise the worker would wake for
    /// each, only to find that its burst goes on.
    fn postpone_timers(&mut self) {
        while let Some((at, Timer::Leg(leg))) = self.deadlines.first()
            && at <= self.now + RECORD_TIME
        {
            self.arm_leg(leg);
            if self.deadlines.first() == Some((at, Timer::Leg(leg))) {
                return;
            }
        }
    }

    /// Does for a packet that the cache has taken all that the engine would have done, but send it.
    #[inline]
    fn note_record(
        &mut self,
        FlowRecord { flow: id, at, sequence, timestamp, length }: FlowRecord,
    ) {
        let Some(flow) = self.flows.table.get_mut(id) else { return };
        let Some(installed) = &mut flow.installed else { return };
        let header = flow.last.0.renumbered(sequence, timestamp, flow.last.0.ssrc());
        (flow.last, installed.taken) = ((header, at), Some((header, at)));
        let (route, source, copies) = (flow.route, flow.source, installed.copies);
        self.monitor.received.add(1);
        self.monitor.kernel_received.add(1);
        self.monitor.sent.add(copies);
        self.monitor.sent_by_xdp.add(copies);
        self.monitor.unheard.add(usize::from(copies == 0));
        if self.flow_of(route).is_none_or(|own| *own != Some(id)) {
            return;
        }
        match route {
            Route::Leg(leg) => {
                let leg = &mut self.legs[leg];
                let call = &mut self.calls[leg.call];
                leg.traffic.add(length);
                if leg.phase == Phase::Talking {
                    (leg.last_packet, call.last_activity) = (self.now, Some(self.now));
                }
                leg.talker.follow_steady(header, self.now, call.profile.clock_rate);
            }
            Route::Relay(relay, end) => {
                let end = &mut self.relays[relay].0[end as usize];
                end.rtp.add(length);
                if end.latches.is_settled_at(Channel::Media, source) {
                    let _ = end.latches.admit(
                        Channel::Media,
                        (source, &header.to_bytes()),
                        Proof::None,
                        self.now,
                    );
                }
            }
            Route::Ue(_) => {}
        }
    }

    /// Says what the engine would do with a flow's next packets, if that needs no more than copies.
    fn plan(&self, flow: &Flow, copies: &mut Vec<FlowCopy>) -> Option<FlowPlan> {
        let &Flow { socket, source, last, .. } = flow;
        let (max_gap, packets, class) = (MAX_GAP, FORWARDED_PACKETS, TrafficClass::Voice);
        let plan =
            FlowPlan { socket, source, last, max_gap, max_step: u32::MAX / 2, packets, class };
        match flow.route {
            Route::Leg(leg) => self.plan_leg(leg, plan, copies),
            Route::Relay(relay, end) => self.plan_relay((relay, end), plan, copies),
            Route::Ue(_) => None,
        }
    }

    fn plan_relay(
        &self,
        (id, end): (RelayId, End),
        plan: FlowPlan,
        copies: &mut Vec<FlowCopy>,
    ) -> Option<FlowPlan> {
        let [from, to] = [end as usize, 1 - end as usize].map(|end| &self.relays[id].0[end]);
        let only_passes = from.latches.is_settled_at(Channel::Media, plan.source)
            && !from.profile.blocked
            && from.standby.or(to.standby).is_none();
        copies.push(FlowCopy {
            from: SocketId::new(to.profile.inlet.port, Channel::Media),
            to: to.latches.address(Channel::Media).filter(|_| only_passes)?,
            payload_type: None,
            rewrite: None,
        });
        let class = to.profile.dscp.map_or(TrafficClass::Voice, TrafficClass::Own);
        Some(FlowPlan { class, ..plan })
    }

    fn plan_leg(&self, id: LegId, plan: FlowPlan, copies: &mut Vec<FlowCopy>) -> Option<FlowPlan> {
        let (leg, header) = (&self.legs[id], plan.last.0);
        let call = &self.calls[leg.call];
        let (codec, content) = self.content_on(id, header);
        let is_ues_own = matches!(leg.floor.as_deref(), Some(Floor::Remote(proxy)) if proxy.talker_of_ssrc(header.ssrc()).is_some());
        let is_steady = leg.phase == Phase::Talking
            && content == Content::Talk
            && leg.talker.is_steady_at(header)
            && !is_ues_own
            && leg.own_talker.is_none()
            && leg
                .shared_floor
                .is_none_or(|own| own.next.is_none() && own.lead_ssrc == header.ssrc())
            && leg.latches.is_none()
            && !matches!(call.profile.floor, FloorMode::Local | FloorMode::Open);
        let goes_elsewhere = id == call.shared_leg() && !self.other_followers(leg.call).is_empty()
            || leg.trunking.is_some()
            || leg.mapping.is_some()
            || self.tap.as_ref().is_some_and(|tap| self.tapped_leg(tap, leg.call) == Some(id));
        // Only the engine can wait for a full device, and an urgent call must never be dropped.
        let is_urgent = call.kind().is_urgent() && !leg.receivers.is_empty();
        if !is_steady || goes_elsewhere || is_urgent || leg.receivers.len() > copies.capacity() {
            return None;
        }
        for receiver in &leg.receivers {
            let (from, to) =
                Some(self.egress.path(receiver.slot)).filter(|&(_, to)| to != plan.source)?;
            let rewrite = match receiver.rewrites() {
                true => {
                    Some((receiver.slot, self.egress.renumbering(receiver.slot, leg.talker.run)?))
                }
                false => None,
            };
            let own_type = receiver.payload_type.filter(|_| codec == Some(header.payload_type()));
            copies.push(FlowCopy {
                from,
                to,
                payload_type: own_type.map(PayloadType::get),
                rewrite,
            });
        }
        Some(FlowPlan {
            max_gap: MAX_GAP.min(call.profile.burst_gap),
            max_step: call.profile.clock_rate,
            packets: if copies.is_empty() { u16::MAX } else { plan.packets },
            ..plan
        })
    }
}
