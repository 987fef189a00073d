//! Shows the control shim what one UE's selection, or one call, is made from.
//!
//! The tap sits where packets meet the selector: after floor control and decryption, and on the
//! subject's own worker. So it needs nothing of other UEs to be played again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use crossbeam::queue::ArrayQueue;

use super::Engine;
use super::state::{LegId, Phase};
use crate::Time;
use crate::tables::{CallId, Channel, Kind, UeId};

/// Each packet in the queue keeps a receive buffer from its pool.
const CAPACITY: usize = 1024;

/// Both ends of a tap. Copies share its queue.
#[derive(Clone, Debug)]
pub struct Tap(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    ue: Option<UeId>,
    call: Option<CallId>,
    queue: ArrayQueue<(Time, Tapped)>,
    overflowed: AtomicBool,
}

/// What a tap has seen.
#[derive(Debug)]
pub enum Tapped {
    /// A packet of a call, on its way to the selector.
    Down(CallId, Channel, Bytes),
    /// A packet of the UE's own, and the call that it was taken to be for.
    Up(CallId, Channel, Bytes),
    /// The call's host has said that it runs as this kind, or that it is over.
    Status(CallId, Option<Kind>),
    /// The worker has applied a batch, and the subject's calls stand so.
    Applied(Vec<(CallId, Standing)>),
}

/// Where a call stands on one leg.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Standing {
    /// The kind of the running call, and the time since anything happened on it.
    pub running: Option<(Kind, Duration)>,
    /// During a conversation, the time since its last packet.
    pub silent: Option<Duration>,
    /// During a burst, the time since that began.
    pub burst: Option<Duration>,
    /// Whether the UE hears it.
    pub heard: bool,
}

impl Tap {
    /// A tap on a UE's calls, on one of them, or without a UE on a call's shared leg.
    pub fn new(ue: Option<UeId>, call: Option<CallId>) -> Self {
        Self(Arc::new(Shared {
            ue,
            call,
            queue: ArrayQueue::new(CAPACITY),
            overflowed: AtomicBool::new(false),
        }))
    }

    /// The oldest thing that it has seen.
    pub fn take(&self) -> Option<(Time, Tapped)> {
        self.0.queue.pop()
    }

    /// Whether it was read too slowly, and has stopped there.
    pub fn has_overflowed(&self) -> bool {
        self.0.overflowed.load(Relaxed)
    }

    fn show(&self, now: Time, tapped: Tapped) {
        if !self.has_overflowed() && self.0.queue.push((now, tapped)).is_err() {
            self.0.overflowed.store(true, Relaxed);
        }
    }
}

impl PartialEq for Tap {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Tap {}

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
            && is_for(tap.0.ue)
        {
            tap.show(self.now, Tapped::Down(self.legs[leg].call, channel, bytes.clone()));
            self.reporter.note_news();
        }
    }

    #[inline]
    pub(super) fn tap_up(&mut self, ue: UeId, call: CallId, channel: Channel, bytes: &Bytes) {
        if let Some(tap) =
            self.tap.as_ref().filter(|tap| (tap.0.ue, tap.0.call) == (Some(ue), None))
        {
            tap.show(self.now, Tapped::Up(call, channel, bytes.clone()));
            self.reporter.note_news();
        }
    }

    pub(super) fn tap_status(&mut self, call: CallId, kind: Option<Kind>) {
        if let Some(tap) = self.tap.as_ref().filter(|tap| self.tapped_leg(tap, call).is_some()) {
            tap.show(self.now, Tapped::Status(call, kind));
            self.reporter.note_news();
        }
    }

    pub(super) fn tap_applied(&self) {
        let Some(tap) = &self.tap else { return };
        let ue = tap.0.ue.and_then(|ue| self.ues.get(ue));
        let of_ue = ue
            .iter()
            .flat_map(|ue| &ue.memberships)
            .map(|membership| self.legs[membership.leg].call);
        let calls = tap.0.call.map_or_else(|| of_ue.collect(), |call| vec![call]);
        let standing = |call| {
            let leg = self.tapped_leg(tap, call)?;
            Some((
                call,
                Standing {
                    heard: ue.is_some_and(|ue| self.seat_of(ue, leg).is_some()),
                    ..self.standing(leg)
                },
            ))
        };
        tap.show(self.now, Tapped::Applied(calls.into_iter().filter_map(standing).collect()));
    }

    pub(super) fn standing(&self, leg: LegId) -> Standing {
        let leg = &self.legs[leg];
        let call = &self.calls[leg.call];
        Standing {
            running: call.last_activity.map(|last| (call.kind(), self.now - last)),
            silent: (leg.phase != Phase::Silent).then(|| self.now - leg.last_packet),
            burst: (leg.phase == Phase::Talking).then(|| self.now - leg.burst_began),
            heard: false,
        }
    }

    /// Puts a UE's leg of a call where another engine had it.
    pub(super) fn resume_leg(&mut self, ue: UeId, call: CallId, standing: Standing) {
        let (Some(membership), Some((kind, idle))) = (self.membership(ue, call), standing.running)
        else {
            return;
        };
        self.set_kind(call, kind);
        self.calls[call].last_activity = Some(self.now - idle);
        self.arm_call(call);
        let Some(silent) = standing.silent else { return };
        let leg = &mut self.legs[membership.leg];
        (leg.last_packet, leg.burst_began) =
            (self.now - silent, self.now - standing.burst.unwrap_or(silent));
        self.set_phase(
            membership.leg,
            if standing.burst.is_some() { Phase::Talking } else { Phase::Pausing },
        );
        self.report_running(call);
        if standing.heard {
            self.reseat(membership);
        }
    }

    fn tapped_leg(&self, tap: &Tap, call: CallId) -> Option<LegId> {
        let shared = self
            .calls
            .get(call)
            .filter(|_| tap.0.call.is_none_or(|only| only == call))?
            .shared_leg();
        tap.0.ue.map_or(Some(shared), |ue| {
            self.ues.get(ue).and_then(|_| Some(self.membership(ue, call)?.leg))
        })
    }
}
