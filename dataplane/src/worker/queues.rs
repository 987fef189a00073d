//! The queues that carry messages to and from one worker.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crossbeam::queue::ArrayQueue;

use super::{Answer, Change, Query};
use crate::engine::WorkerMessage;
use crate::io::{Waker, XdpQueues};
use crate::monitor::Monitor;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How many messages from other workers can wait. The last quarter is kept for urgent ones.
const INBOX_CAPACITY: usize = 2048;

/// One worker's inbox for other workers, and its requests from and replies to the control thread.
#[derive(Debug)]
pub struct WorkerQueues {
    pub inbox: ArrayQueue<WorkerMessage>,
    /// The control thread waits for each reply, so there is never a second request.
    pub requests: ArrayQueue<Request>,
    pub replies: ArrayQueue<Reply>,
    pub waker: Waker,
    pub monitor: Arc<Monitor>,
    closed: AtomicBool,
    /// How many liveness probes have been sent, and how many the worker has seen.
    probes: AtomicU64,
    probes_answered: AtomicU64,
}

#[derive(Debug)]
pub enum Request {
    Apply(Change),
    Query(Query),
    TakeXdpQueues(XdpQueues),
    /// Checks that the worker answers.
    Ping,
    Stop,
}

#[derive(Debug)]
pub enum Reply {
    Ready,
    /// Returns the change to the control thread, so that the worker does not have to free it.
    Applied {
        _spent: Change,
    },
    Answer(Answer),
}

impl WorkerQueues {
    pub fn new(monitor: Arc<Monitor>) -> io::Result<Self> {
        Ok(Self {
            inbox: ArrayQueue::new(INBOX_CAPACITY),
            requests: ArrayQueue::new(1),
            replies: ArrayQueue::new(1),
            waker: Waker::new()?,
            monitor,
            closed: AtomicBool::new(false),
            probes: AtomicU64::new(0),
            probes_answered: AtomicU64::new(0),
        })
    }

    /// Returns false if there is no room. The caller wakes the worker, once for all its messages.
    pub fn push_message(&self, packet: &WorkerMessage) -> bool {
        let admitted = packet.is_urgent() || self.inbox.len() < INBOX_CAPACITY / 4 * 3;
        admitted && self.inbox.push(packet.clone()).is_ok()
    }

    pub fn request(&self, request: Request) {
        self.requests.force_push(request);
        self.waker.wake();
    }

    pub fn has_work(&self) -> bool {
        let is_probed = !self.has_answered(self.probes.load(Ordering::Relaxed));
        !self.inbox.is_empty() || !self.requests.is_empty() || is_probed
    }

    /// Asks the worker to show that it is running, and returns the number of this probe. Any thread
    /// may call it.
    pub fn probe(&self) -> u64 {
        let number = self.probes.fetch_add(1, Ordering::Relaxed) + 1;
        self.waker.wake();
        number
    }

    #[inline]
    pub fn answer_probes(&self) {
        let latest = self.probes.load(Ordering::Relaxed);
        // Write only on a change: other workers read this cache line for each message that they
        // send.
        if !self.has_answered(latest) {
            self.probes_answered.store(latest, Ordering::Relaxed);
        }
    }

    #[inline]
    pub fn has_answered(&self, probe: u64) -> bool {
        self.probes_answered.load(Ordering::Relaxed) >= probe
    }

    /// Returns `None` if the worker stops, or does not reply within `timeout`.
    pub fn wait_for_reply(&self, timeout: Duration) -> Option<Reply> {
        let mut waited = Duration::ZERO;
        loop {
            match self.replies.pop() {
                None if !self.is_closed() && waited < timeout => {}
                reply => return reply,
            }
            let began = Instant::now();
            std::thread::park_timeout(POLL_INTERVAL);
            // The cap keeps a pause of the whole process from counting as a stall of the worker.
            waited += began.elapsed().min(POLL_INTERVAL);
        }
    }

    pub fn close(&self) {
        self.closed.store(true, Ordering::Release);
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Acquire)
    }
}
