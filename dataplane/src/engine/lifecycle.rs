//! Starts and ends bursts, conversations and calls.
//!
//! A packet only records its arrival time. A timer is set for the earliest instant at which
//! something could end. When the timer fires, it checks what has really happened and sets itself
//! again.

use std::time::Duration;

use super::Engine;
use super::ids::LegId;
use super::state::floor::TAIL;
use super::state::{Call, Timer};
use crate::Time;
use crate::monitor::Event;
use crate::tables::LockRelease;
use crate::types::{CallId, EndCause, FloorMode, Kind, Phase, Rule, UeId};
use crate::wire::RtpHeader;

impl Engine {
    /// Records a packet on a leg. If the packet starts a burst, selection runs before it is
    /// forwarded.
    #[inline]
    pub(super) fn note_packet(&mut self, id: LegId, header: RtpHeader, talker: Option<UeId>) {
        let leg = &mut self.legs[id];
        let goes_on = match leg.phase {
            Phase::Talking => true,
            Phase::Trailing(_) => leg.talker.owns(header),
            Phase::Pausing | Phase::Silent => false,
        };
        if !goes_on {
            return self.start_burst(id, talker);
        }
        leg.last_packet = self.now;
        self.calls[leg.call].last_activity = Some(self.now);
        // The talker has changed, so the previous talker may now hear this leg.
        if let Some(before) =
            std::mem::replace(&mut leg.own_talker, talker).filter(|&before| Some(before) != talker)
            && self.ues.get(before).is_some()
        {
            self.reconsider(before);
            self.settle();
        }
    }

    fn start_burst(&mut self, id: LegId, talker: Option<UeId>) {
        self.cut_tail(id);
        self.settle();
        self.latest_burst = self.now.max(self.latest_burst + Duration::from_nanos(1));
        let leg = &mut self.legs[id];
        (leg.burst_began, leg.last_packet, leg.own_talker) = (self.latest_burst, self.now, talker);
        self.set_phase(id, Phase::Talking);
        self.note_activity(self.legs[id].call);
        self.select_for_members(id);
        self.settle();
    }

    /// Restarts a call's hang time, and starts the call if it is not running.
    pub(super) fn note_activity(&mut self, id: CallId) {
        let was_running = self.calls[id].last_activity.replace(self.now).is_some();
        self.report_running(id);
        self.note_status(id, None);
        if !was_running {
            self.map_call(id);
            self.each_member(id, |engine, ue| {
                if engine.ues[ue].lock == Some(id) {
                    engine.reconsider(ue);
                }
                engine.connect(ue, id);
            });
        }
        self.arm_call(id);
    }

    pub(super) fn set_kind(&mut self, id: CallId, kind: Kind) {
        self.calls[id].kind_override = Some(kind);
        self.calls[id].declarers.limit_to(kind);
        self.note_activity(id);
        self.each_member(id, Self::reconsider);
    }

    pub(super) fn end_call(&mut self, id: CallId, cause: EndCause) {
        self.calls[id].declarers.limit_to(Kind::Normal);
        if !self.calls[id].is_running() {
            self.note_status(id, Some(cause));
            // Requests may be waiting for it to start.
            return self.close_floor(id, cause);
        }
        for index in 0..self.calls[id].legs.len() {
            let leg = self.calls[id].legs[index];
            self.end_conversation(leg, Rule::CallEnded);
            self.legs[leg].announcement.clear();
            self.legs[leg].shared_floor = None;
            self.legs[leg].members.iter_mut().for_each(|member| member.excluded = None);
        }
        let call = &mut self.calls[id];
        (call.last_activity, call.kind_override, call.suspended) = (None, None, false);
        call.announcement.clear();
        call.ended = Some(self.now);
        self.arm_call(id);
        self.note_status(id, Some(cause));
        self.close_floor(id, cause);
        self.unmap_call(id);
        self.each_member(id, |engine, ue| {
            engine.release_lock(ue, id, LockRelease::CallEnd);
            engine.disconnect(ue, id);
        });
        self.report_ended(id, cause);
    }

    /// Ends a burst because the floor is idle. Audio may still be on its way.
    pub(super) fn begin_tail(&mut self, id: LegId) {
        if self.legs[id].phase == Phase::Talking {
            self.change_talker(id);
            self.set_phase(id, Phase::Trailing(self.now + TAIL));
        }
    }

    /// Stops waiting for the last burst's late audio, because a new burst begins.
    pub(super) fn cut_tail(&mut self, id: LegId) {
        if let Phase::Trailing(_) = self.legs[id].phase {
            self.finish_burst(id);
        }
    }

    /// A broadcast ends with the burst on the last of its legs.
    fn finish_burst(&mut self, id: LegId) {
        let call = self.legs[id].call;
        if self.calls[call].kind() != Kind::Broadcast {
            return self.set_phase(id, Phase::Pausing);
        }
        self.end_conversation(id, Rule::CallEnded);
        if self.calls[call].talking_legs == 0 {
            self.end_call(call, EndCause::BroadcastOver);
        }
    }

    /// Sets a leg's phase, and updates the call's counts, the talker and the timer to match.
    pub(super) fn set_phase(&mut self, id: LegId, phase: Phase) {
        if matches!(phase, Phase::Pausing | Phase::Silent) {
            self.change_talker(id);
            self.legs[id].talker.reset();
        }
        let leg = &mut self.legs[id];
        self.flows.note_change(leg.flow);
        let before = std::mem::replace(&mut leg.phase, phase);
        let call = &mut self.calls[leg.call];
        call.talking_legs = call.talking_legs + u32::from(phase == Phase::Talking)
            - u32::from(before == Phase::Talking);
        call.active_legs = call.active_legs + u32::from(phase != Phase::Silent)
            - u32::from(before != Phase::Silent);
        self.arm_leg(id);
    }

    fn end_conversation(&mut self, id: LegId, rule: Rule) {
        if self.legs[id].phase == Phase::Silent {
            return;
        }
        self.set_phase(id, Phase::Silent);
        while let Some(receiver) = self.legs[id].receivers.last().copied() {
            self.vacate(receiver.slot, rule);
            self.reconsider(self.slots[receiver.slot].ue);
        }
        for position in 0..self.legs[id].members.len() {
            let leg = &self.legs[id];
            self.release_lock(leg.members[position].ue, leg.call, LockRelease::ConversationEnd);
        }
    }

    pub(super) fn release_lock(&mut self, id: UeId, call: CallId, occasion: LockRelease) {
        let ue = &mut self.ues[id];
        let due = match ue.profile.lock_release {
            LockRelease::CallEnd => occasion == LockRelease::CallEnd,
            LockRelease::ConversationEnd => true,
            LockRelease::Never => false,
        };
        if ue.lock != Some(call) {
            return;
        }
        if due {
            ue.lock = None;
            self.reporter.report(self.now, Event::LockReleased(id, call));
        }
        // Select again even if the lock stays: it blocks no other call while its own is not
        // running.
        self.reconsider(id);
    }

    pub(super) fn fire(&mut self, timer: Timer) {
        match timer {
            Timer::Leg(leg) => self.check_leg(leg),
            Timer::Call(call) if self.is_due(hang_deadline(&self.calls[call])) => {
                self.end_call(call, EndCause::HangTimer);
            }
            Timer::Call(call) => self.arm_call(call),
            Timer::Ue(ue) => self.check_ue_timers(ue),
        }
    }

    fn check_leg(&mut self, id: LegId) {
        if self.is_due(self.legs[id].talker.change_deadline()) {
            self.change_talker(id);
        }
        self.tick_floor(id);
        self.announce_mapping(id);
        self.tick_trunks(id);
        if self.is_due(self.phase_deadline(id)) {
            match self.legs[id].phase {
                Phase::Talking | Phase::Trailing(_) => self.finish_burst(id),
                Phase::Pausing | Phase::Silent => {
                    self.end_conversation(id, Rule::ConversationEnded)
                }
            }
            self.report_running(self.legs[id].call);
        }
        self.arm_leg(id);
    }

    pub(super) fn arm_leg(&mut self, id: LegId) {
        let leg = &self.legs[id];
        let floor = leg.floor.as_ref().and_then(|floor| floor.deadline());
        let mapping = leg.mapping.as_ref().and_then(|mapping| mapping.deadline());
        let heartbeat = leg.trunking.as_ref().and_then(|trunking| trunking.deadline());
        let deadlines =
            [self.phase_deadline(id), leg.talker.change_deadline(), floor, mapping, heartbeat];
        self.deadlines.set(Timer::Leg(id), deadlines.into_iter().flatten().min());
    }

    pub(super) fn arm_call(&mut self, id: CallId) {
        self.deadlines.set(Timer::Call(id), hang_deadline(&self.calls[id]));
    }

    fn phase_deadline(&self, id: LegId) -> Option<Time> {
        let leg = &self.legs[id];
        let profile = &self.calls[leg.call].profile;
        match leg.phase {
            Phase::Talking => Some(leg.last_packet + profile.burst_gap),
            Phase::Trailing(until) => Some(until),
            Phase::Pausing => Some(leg.last_packet + profile.conversation),
            Phase::Silent => None,
        }
    }

    fn is_due(&self, deadline: Option<Time>) -> bool {
        deadline.is_some_and(|deadline| deadline <= self.now)
    }

    pub(super) fn each_member(&mut self, call: CallId, mut visit: impl FnMut(&mut Self, UeId)) {
        for index in 0..self.calls[call].legs.len() {
            let leg = self.calls[call].legs[index];
            for position in 0..self.legs[leg].members.len() {
                visit(self, self.legs[leg].members[position].ue);
            }
        }
    }

    /// Reports a running call's kind and activity if they have changed. A worker that only gets the
    /// call from another worker leaves the report to that one.
    pub(super) fn report_running(&mut self, id: CallId) {
        let call = &mut self.calls[id];
        let state @ (kind, activity) = (call.kind(), call.activity());
        if !call.is_running() || call.reported == Some(state) {
            return;
        }
        let is_owner = call.routing.is_none_or(|routing| routing.home == self.id);
        if is_owner
            || call.profile.floor == FloorMode::Open
            || call.legs.iter().any(|&leg| self.legs[leg].rx_filter.is_some())
        {
            call.reported = Some(state);
            self.reporter.report(self.now, Event::CallRuns(id, kind, activity));
        }
    }

    pub(super) fn report_ended(&mut self, id: CallId, cause: EndCause) {
        if self.calls[id].reported.take().is_some() {
            self.reporter.report(self.now, Event::CallEnded(id, cause));
        }
    }
}

fn hang_deadline(call: &Call) -> Option<Time> {
    let endless = matches!(call.kind(), Kind::Emergency | Kind::ImminentPeril);
    call.last_activity.filter(|_| !endless).map(|last| last + call.profile.hang)
}
