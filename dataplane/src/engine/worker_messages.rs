//! Sends and handles the messages that workers exchange about the calls that they share.

use bytes::Bytes;

use super::Engine;
use super::state::floor::TAIL;
use super::state::{Body, OUTBOX_CAPACITY, WorkerMessage};
use crate::monitor::DropReason;
use crate::types::{CallId, FloorMode, WorkerSet};
use crate::wire::trunk::ToOwner;

impl Engine {
    /// Takes the next message for other workers, with the set of workers that it is for.
    #[inline]
    pub fn next_worker_message(&mut self) -> Option<(WorkerSet, WorkerMessage)> {
        self.outbox.0.pop_front()
    }

    /// Takes in a message from another worker.
    pub fn receive_worker_message(&mut self, WorkerMessage { call, body, .. }: WorkerMessage) {
        match self.calls.get(call) {
            Some(_) => self.handle(call, body),
            None => self.monitor.count_drop(DropReason::CallGone),
        }
        self.settle();
    }

    /// Passes a message to the worker that owns a call. If that is this worker, it acts at once.
    pub(super) fn send_to_owner_worker(&mut self, call: CallId, body: Body) {
        match self.calls[call].routing.map(|routing| routing.home) {
            Some(home) if home != self.id => self.post(WorkerSet::default().with(home), call, body),
            _ => self.handle(call, body),
        }
    }

    /// Sends a message to the other workers that follow a call, if there are any.
    #[inline]
    pub(super) fn send_to_followers(&mut self, call: CallId, body: impl FnOnce() -> Body) {
        let others = self.other_followers(call);
        if !others.is_empty() {
            self.post(others, call, body());
        }
    }

    #[inline]
    pub(super) fn other_followers(&self, call: CallId) -> WorkerSet {
        self.calls[call]
            .routing
            .map(|routing| routing.followers.without(self.id))
            .unwrap_or_default()
    }

    fn post(&mut self, to: WorkerSet, call: CallId, body: Body) {
        if self.outbox.0.len() == OUTBOX_CAPACITY {
            return self.monitor.count_drop(DropReason::RelayFull);
        }
        let urgent = !matches!(body, Body::Media(_)) || self.calls[call].kind().is_urgent();
        self.outbox.0.push_back((to, WorkerMessage { call, urgent, body }));
    }

    /// Workers apply the end of a call at slightly different times. Audio that the owner worker
    /// passed on in between must not restart the call on this worker alone. A real new call would
    /// have begun with a Floor Taken.
    #[inline]
    pub(super) fn has_just_ended_local(&self, call: CallId) -> bool {
        let call = &self.calls[call];
        !call.is_running()
            && matches!(call.profile.floor, FloorMode::Local | FloorMode::Open)
            && call.ended.is_some_and(|ended| self.now < ended + TAIL)
    }

    fn handle(&mut self, call: CallId, body: Body) {
        let (leg, is_guest) = (self.calls[call].shared_leg(), self.calls[call].profile.is_guest);
        match body {
            Body::Media(_) if self.has_just_ended_local(call) => {
                self.monitor.count_drop(DropReason::CallGone)
            }
            Body::Media(audio) => self.play(leg, audio),
            Body::Downlink(to, message) => self.deliver(leg, to, &message),
            Body::Status(status) => self.follow_status(call, status),
            Body::Voice(audio) if is_guest => self.voice_to_owner_node(leg, &audio),
            Body::Uplink(from, message) if is_guest => {
                self.message_to_owner_node(leg, from, &message)
            }
            Body::Left(party) if is_guest => {
                self.send_to_owner_node(leg, ToOwner::Left, Some(party), &Bytes::new())
            }
            Body::Voice(audio) => _ = self.take_voice(leg, audio),
            Body::Uplink(from, message) => self.take_uplink(leg, from, message),
            Body::Left(party) => self.take_leave(leg, party),
        }
    }
}
