//! The queue through which a worker shows the control shim one UE's or one call's packets.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use crossbeam::queue::ArrayQueue;

use crate::Time;
use crate::types::{CallId, Channel, Kind, UeId};

/// Each packet in the queue keeps a receive buffer from its pool.
const CAPACITY: usize = 1024;

/// Both ends of a tap. Clones share its queue.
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
    /// A packet from the UE, and the call that the engine matched it to.
    Up(CallId, Channel, Bytes),
    /// The owner node has reported that the call runs with this kind, or that it is over.
    Status(CallId, Option<Kind>),
    /// The worker has applied a batch. This is the state of the tapped calls afterwards.
    Applied(Vec<(CallId, LegSnapshot)>),
}

/// The state of a call on one leg, with times relative to the present.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LegSnapshot {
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
    /// With a UE, taps all of its calls or the one given. Without a UE, taps the call's shared leg.
    pub fn new(ue: Option<UeId>, call: Option<CallId>) -> Self {
        Self(Arc::new(Shared {
            ue,
            call,
            queue: ArrayQueue::new(CAPACITY),
            overflowed: AtomicBool::new(false),
        }))
    }

    /// Takes the oldest entry from the queue.
    pub fn take(&self) -> Option<(Time, Tapped)> {
        self.0.queue.pop()
    }

    /// Whether the queue has filled up. The tap records nothing after that.
    pub fn has_overflowed(&self) -> bool {
        self.0.overflowed.load(Relaxed)
    }

    #[inline]
    pub(crate) fn ue(&self) -> Option<UeId> {
        self.0.ue
    }

    #[inline]
    pub(crate) fn call(&self) -> Option<CallId> {
        self.0.call
    }

    pub(crate) fn show(&self, now: Time, tapped: Tapped) {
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
