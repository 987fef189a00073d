//! Reports whether the node is alive and ready, without queueing for the control thread.
//!
//! keepalived moves the node's address according to this answer. So it must not depend on Redis,
//! which the control thread may be waiting for while the workers forward normally.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::Thread;
use std::time::Duration;

use talkburst_dataplane::worker::Liveness;

use crate::core::api::{Code, Refusal};
use crate::core::persist::STANDBY;

const POLL: Duration = Duration::from_millis(1);

/// Whether the control thread is waiting for Redis. Clones share the flag.
#[derive(Clone, Debug, Default)]
pub struct RedisWait(Arc<AtomicBool>);

impl RedisWait {
    /// Runs `work` with the flag set. The control thread must use this for every call to Redis, or
    /// the wait would count as a stall.
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        self.0.store(true, SeqCst);
        let outcome = work();
        self.0.store(false, SeqCst);
        outcome
    }
}

#[derive(Debug)]
pub struct Health {
    redis_wait: RedisWait,
    workers: Liveness,
    control: Thread,
    /// Counts the turns of the control thread's loop.
    turns: AtomicU64,
    is_standby: AtomicBool,
    is_draining: AtomicBool,
}

impl Health {
    /// Call this on the control thread, because [`Self::alive`] wakes the thread that created it.
    pub fn new(workers: Liveness, redis_wait: RedisWait) -> Self {
        let (turns, is_draining) = Default::default();
        let control = std::thread::current();
        Self { redis_wait, workers, control, turns, is_standby: true.into(), is_draining }
    }

    /// Records the node's state. The control thread calls this at the start of each turn of its
    /// loop.
    pub fn note_turn(&self, is_standby: bool, is_draining: bool) {
        self.is_standby.store(is_standby, SeqCst);
        self.is_draining.store(is_draining, SeqCst);
        self.turns.fetch_add(1, SeqCst);
    }

    /// Completes once every worker has run its loop, and the control thread has too or is waiting
    /// for Redis.
    pub async fn alive(&self) {
        let (workers_run, turns) = (self.workers.probe(), self.turns.load(SeqCst));
        self.control.unpark();
        let control_runs = || self.turns.load(SeqCst) > turns || self.redis_wait.0.load(SeqCst);
        while !(workers_run() && control_runs()) {
            tokio::time::sleep(POLL).await;
        }
    }

    /// Fails for a standby, and for a node that is draining unless that is allowed.
    pub fn check_ready(&self, may_drain: bool) -> Result<(), Refusal> {
        if self.is_standby.load(SeqCst) {
            Err(Refusal::new(Code::Unavailable, STANDBY))
        } else if self.is_draining.load(SeqCst) && !may_drain {
            Err(Refusal::new(Code::Draining, "the node is draining"))
        } else {
            Ok(())
        }
    }
}
