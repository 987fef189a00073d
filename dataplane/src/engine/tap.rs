//! Copies the input of one UE's selection, or of one call, to the control shim's tap.
//!
//! The tap sits where packets enter the selector: after floor control and decryption, and on the
//! worker of the tapped UE or call. A capture can therefore be replayed without the state of other
//! UEs.

use bytes::Bytes;

use super::Engine;
use super::ids::LegId;
use crate::monitor::tap::{LegSnapshot, Tap, Tapped};
use crate::types::{CallId, Channel, Kind, Phase, UeId};

impl Engine {
    /// `is_for` says whether the packet is for a given member of the leg.
    #[inline]
    pub(super) fn tap_down(
        &mut self,
        leg: LegId,
        channel: Channel,
        bytes: &Bytes,
        is_for: impl FnOnce(Option<UeId>) -> bool,
    ) {
        if let Some(tap) = &self.tap
            && self.tapped_leg(tap, self.legs[leg].call) == Some(leg)
            && is_for(tap.ue())
        {
            tap.show(self.now, Tapped::Down(self.legs[leg].call, channel, bytes.clone()));
            self.reporter.note_output();
        }
    }

    #[inline]
    pub(super) fn tap_up(&mut self, ue: UeId, call: CallId, channel: Channel, bytes: &Bytes) {
        if let Some(tap) =
            self.tap.as_ref().filter(|tap| (tap.ue(), tap.call()) == (Some(ue), None))
        {
            tap.show(self.now, Tapped::Up(call, channel, bytes.clone()));
            self.reporter.note_output();
        }
    }

    pub(super) fn tap_status(&mut self, call: CallId, kind: Option<Kind>) {
        if let Some(tap) = self.tap.as_ref().filter(|tap| self.tapped_leg(tap, call).is_some()) {
            tap.show(self.now, Tapped::Status(call, kind));
            self.reporter.note_output();
        }
    }

    pub(super) fn tap_applied(&self) {
        let Some(tap) = &self.tap else { return };
        let ue = tap.ue().and_then(|ue| self.ues.get(ue));
        let of_ue = ue
            .iter()
            .flat_map(|ue| &ue.memberships)
            .map(|membership| self.legs[membership.leg].call);
        let calls = tap.call().map_or_else(|| of_ue.collect(), |call| vec![call]);
        let leg_snapshot = |call| {
            let leg = self.tapped_leg(tap, call)?;
            Some((
                call,
                LegSnapshot {
                    heard: ue.is_some_and(|ue| self.assignment_of(ue, leg).is_some()),
                    ..self.leg_snapshot(leg)
                },
            ))
        };
        tap.show(self.now, Tapped::Applied(calls.into_iter().filter_map(leg_snapshot).collect()));
    }

    pub(super) fn leg_snapshot(&self, leg: LegId) -> LegSnapshot {
        let leg = &self.legs[leg];
        let call = &self.calls[leg.call];
        LegSnapshot {
            running: call.last_activity.map(|last| (call.kind(), self.now - last)),
            silent: (leg.phase != Phase::Silent).then(|| self.now - leg.last_packet),
            burst: (leg.phase == Phase::Talking).then(|| self.now - leg.burst_began),
            heard: false,
        }
    }

    /// Restores the state that a UE's leg of a call had in another engine.
    pub(super) fn resume_leg(&mut self, ue: UeId, call: CallId, leg_snapshot: LegSnapshot) {
        let (Some(membership), Some((kind, idle))) =
            (self.membership(ue, call), leg_snapshot.running)
        else {
            return;
        };
        self.set_kind(call, kind);
        self.calls[call].last_activity = Some(self.now - idle);
        self.arm_call(call);
        let Some(silent) = leg_snapshot.silent else { return };
        let leg = &mut self.legs[membership.leg];
        (leg.last_packet, leg.burst_began) =
            (self.now - silent, self.now - leg_snapshot.burst.unwrap_or(silent));
        self.set_phase(
            membership.leg,
            if leg_snapshot.burst.is_some() { Phase::Talking } else { Phase::Pausing },
        );
        self.report_running(call);
        if leg_snapshot.heard {
            self.reassign(membership);
        }
    }

    pub(super) fn tapped_leg(&self, tap: &Tap, call: CallId) -> Option<LegId> {
        let shared = self
            .calls
            .get(call)
            .filter(|_| tap.call().is_none_or(|only| only == call))?
            .shared_leg();
        tap.ue().map_or(Some(shared), |ue| {
            self.ues.get(ue).and_then(|_| Some(self.membership(ue, call)?.leg))
        })
    }
}
