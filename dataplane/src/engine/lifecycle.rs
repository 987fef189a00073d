//! Starts and ends bursts, conversations and calls.
//!
//! A packet only notes its time. A timer is set for the earliest instant at which something could
//! end; when it fires it looks at what has really happened, and sets itself again.

use std::time::Duration;

use super::Engine;
use super::deadlines::Timer;
use super::rules::Rule;
use super::state::{Call, LegId, Phase};
use crate::Time;
use crate::monitor::{EndCause, Event};
use crate::tables::{CallId, Kind, LockRelease, UeId};

impl Engine {
    /// Notes a packet on a leg. If it starts a burst, the selection is taken before it goes out.
    #[inline]
    pub(super) fn note_packet(&mut self, id: LegId) {
        let leg = &mut self.legs[id];
        leg.last_packet = self.now;
        if leg.phase == Phase::Talking {
            self.calls[leg.call].last_activity = Some(self.now);
        } else {
            self.start_burst(id);
        }
    }

    fn start_burst(&mut self, id: LegId) {
        self.latest_burst = self.now.max(self.latest_burst + Duration::from_nanos(1));
        let leg = &mut self.legs[id];
        leg.phase = Phase::Talking;
        leg.burst_began = self.latest_burst;
        let call = leg.call;
        self.calls[call].talking_legs += 1;
        self.note_activity(call);
        self.arm_leg(id);
        self.offer(id);
        self.settle();
    }

    /// Restarts a call's hang time, and starts the call if it is not running.
    pub(super) fn note_activity(&mut self, id: CallId) {
        let was_running = self.calls[id].last_activity.replace(self.now).is_some();
        self.report_running(id);
        if !was_running {
            self.each_member(id, |engine, ue| {
                if engine.ues[ue].lock == Some(id) {
                    engine.reconsider(ue);
                }
            });
        }
        self.arm_call(id);
    }

    pub(super) fn end_call(&mut self, id: CallId, cause: EndCause) {
        if !self.calls[id].is_running() {
            return;
        }
        for index in 0..self.calls[id].legs.len() {
            self.end_conversation(self.calls[id].legs[index], Rule::CallEnded);
        }
        let call = &mut self.calls[id];
        call.last_activity = None;
        call.kind_override = None;
        self.arm_call(id);
        self.each_member(id, |engine, ue| engine.release_lock(ue, id, LockRelease::CallEnd));
        self.report_ended(id, cause);
    }

    pub(super) fn end_burst(&mut self, id: LegId) {
        if self.legs[id].phase == Phase::Talking {
            self.hand_over(id);
            let leg = &mut self.legs[id];
            leg.phase = Phase::Pausing;
            leg.talker.reset();
            self.calls[leg.call].talking_legs -= 1;
        }
    }

    fn end_conversation(&mut self, id: LegId, rule: Rule) {
        if self.legs[id].phase == Phase::Silent {
            return;
        }
        self.end_burst(id);
        self.legs[id].phase = Phase::Silent;
        self.arm_leg(id);
        while let Some(hearer) = self.legs[id].hearers.last().copied() {
            self.vacate(hearer.place, rule);
            self.reconsider(self.places[hearer.place].ue);
        }
        for position in 0..self.legs[id].members.len() {
            let leg = &self.legs[id];
            self.release_lock(leg.members[position].ue, leg.call, LockRelease::ConversationEnd);
        }
    }

    fn release_lock(&mut self, id: UeId, call: CallId, occasion: LockRelease) {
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
        // Even a lock that stays bars no other call while its own is not running.
        self.reconsider(id);
    }

    pub(super) fn fire(&mut self, timer: Timer) {
        match timer {
            Timer::Leg(leg) => self.check_leg(leg),
            Timer::Call(call) if self.is_due(hang_deadline(&self.calls[call])) => {
                self.end_call(call, EndCause::HangTimer);
            }
            Timer::Call(call) => self.arm_call(call),
        }
    }

    fn check_leg(&mut self, id: LegId) {
        if self.is_due(self.legs[id].talker.handover_deadline()) {
            self.hand_over(id);
        }
        if self.is_due(self.phase_deadline(id)) {
            let call = self.legs[id].call;
            match (self.legs[id].phase, &self.calls[call]) {
                (Phase::Talking, state) if state.kind() == Kind::Broadcast => {
                    if state.talking_legs == 1 {
                        self.end_call(call, EndCause::BroadcastOver);
                    } else {
                        self.end_conversation(id, Rule::ConversationEnded);
                    }
                }
                (Phase::Talking, _) => self.end_burst(id),
                _ => self.end_conversation(id, Rule::ConversationEnded),
            }
        }
        self.arm_leg(id);
    }

    pub(super) fn arm_leg(&mut self, id: LegId) {
        let deadlines = [self.phase_deadline(id), self.legs[id].talker.handover_deadline()];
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

    /// A worker that only gets a call by relay leaves its events to the one that receives it.
    pub(super) fn report_running(&mut self, id: CallId) {
        let call = &mut self.calls[id];
        let kind = call.kind();
        let receives = call.legs.iter().any(|&leg| self.legs[leg].inlet.is_some());
        if receives && call.is_running() && call.reported.replace(kind) != Some(kind) {
            self.reporter.report(self.now, Event::CallRuns(id, kind));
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
