//! Lets any other thread send work to the control thread.

use std::any::Any;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread::Thread;

use arc_swap::ArcSwap;
use talkburst_dataplane::io::DriverKind;
use talkburst_dataplane::monitor::Monitor;
use talkburst_dataplane::worker::Workers;
use tokio::sync::{RwLock, RwLockReadGuard, broadcast, mpsc, oneshot, watch};

use super::access::Access;
use super::health::{Health, RedisWait};
use crate::core::api::command::{Command, Outcome};
use crate::core::api::{ApiEvent, Code, Refusal};
use crate::core::controller::Controller;

/// How far a reader of events may fall behind before it misses some.
const EVENT_CAPACITY: usize = 16 * 1024;

pub type BatchReply = oneshot::Sender<Result<Vec<Outcome>, Refusal>>;

type Work = Box<dyn FnOnce(&mut Controller<Workers>) + Send>;

pub enum Job {
    /// A batch of commands. Batches that are queued together are stored in one write.
    Batch(Arc<[Command]>, BatchReply),
    Other(Work),
}

/// Why the control thread is to end.
#[derive(Debug)]
pub enum StopCause {
    Asked,
    Replaced,
    LeaseLost,
    Failed(String),
}

#[derive(Clone, Debug)]
pub struct ControlHandle(Arc<NodeShared>);

#[derive(Debug)]
pub struct NodeShared {
    pub driver: DriverKind,
    pub shim_cpus: Vec<usize>,
    pub monitors: Vec<Arc<Monitor>>,
    pub access: ArcSwap<Access>,
    pub gate: RequestGate,
    pub health: Health,
    pub api_events: broadcast::Sender<ApiEvent>,
    pub ending: OnceLock<StopCause>,
    /// Requests to the ng port from hosts that are not allowed.
    pub ng_denied: AtomicU64,
    /// Connections and requests that the API refused before they reached a route.
    pub turned_away: AtomicU64,
    /// The link to a successor. It stays open until the workers have ended, because the successor
    /// waits for it to close.
    exit_guard: Mutex<Option<Box<dyn Any + Send>>>,
    jobs: mpsc::Sender<Job>,
    thread: Thread,
}

/// Pauses the requests from the API, the ng port and other nodes during an upgrade's last steps.
#[derive(Debug)]
pub struct RequestGate {
    closed: watch::Sender<bool>,
    serving: RwLock<()>,
}

impl ControlHandle {
    /// Call this on the control thread, because the handle wakes the thread that created it.
    pub fn new(
        driver: DriverKind,
        workers: &Workers,
        shim_cpus: Vec<usize>,
        access: Access,
        redis_wait: RedisWait,
        jobs: mpsc::Sender<Job>,
    ) -> Self {
        let (ending, ng_denied, turned_away, exit_guard) = Default::default();
        Self(Arc::new(NodeShared {
            driver,
            shim_cpus,
            monitors: workers.monitors().cloned().collect(),
            access: ArcSwap::from_pointee(access),
            gate: RequestGate { closed: watch::Sender::new(false), serving: RwLock::new(()) },
            health: Health::new(workers.liveness(), redis_wait),
            api_events: broadcast::Sender::new(EVENT_CAPACITY),
            ending,
            ng_denied,
            turned_away,
            exit_guard,
            jobs,
            thread: std::thread::current(),
        }))
    }

    /// Runs `job` on the control thread.
    pub async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Controller<Workers>) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (reply, answer) = oneshot::channel();
        self.submit(Job::Other(Box::new(|controller| _ = reply.send(job(controller)))), answer)
            .await
    }

    /// Completes once the workers and the control thread have shown that they run. Fails if the
    /// node stops first.
    pub async fn alive(&self) -> Result<(), Refusal> {
        tokio::select! {
            biased;
            () = self.stopped() => Err(stopping()),
            () = self.health.alive() => Ok(()),
        }
    }

    /// Waits until the request gate is open, and keeps it open. Returns `None` if the node stops
    /// first.
    pub async fn enter(&self) -> Option<RwLockReadGuard<'_, ()>> {
        tokio::select! {
            biased;
            () = self.stopped() => None,
            serving = self.gate.enter() => Some(serving),
        }
    }

    pub async fn execute(&self, batch: Arc<[Command]>) -> Result<Vec<Outcome>, Refusal> {
        let (reply, answer) = oneshot::channel();
        self.submit(Job::Batch(batch, reply), answer).await
    }

    /// Has the control thread run `job`, and waits only for room in its queue.
    pub fn post(&self, job: impl FnOnce(&mut Controller<Workers>) + Send + 'static) {
        let _ = self.jobs.blocking_send(Job::Other(Box::new(job)));
        self.thread.unpark();
    }

    /// Like [`Self::post`], but drops the job if the queue is full.
    pub fn try_post(&self, job: impl FnOnce(&mut Controller<Workers>) + Send + 'static) {
        let _ = self.jobs.try_send(Job::Other(Box::new(job)));
        self.thread.unpark();
    }

    /// Whether the control thread takes no more jobs. It has made its last write to the store by
    /// then.
    pub fn has_stopped(&self) -> bool {
        self.jobs.is_closed()
    }

    pub fn stop(&self) {
        self.end(StopCause::Asked);
    }

    pub fn fail(&self, cause: String) {
        self.end(StopCause::Failed(cause));
    }

    /// Ends a node that an upgrade has replaced.
    pub fn retire(&self, exit_guard: Box<dyn Any + Send>) {
        *self.exit_guard.lock().unwrap_or_else(PoisonError::into_inner) = Some(exit_guard);
        self.end(StopCause::Replaced);
    }

    pub fn drop_exit_guard(&self) {
        self.exit_guard.lock().unwrap_or_else(PoisonError::into_inner).take();
    }

    /// Completes once the control thread takes no more jobs.
    pub async fn stopped(&self) {
        self.jobs.closed().await;
    }

    pub fn count_turned_away(&self) {
        self.turned_away.fetch_add(1, Ordering::Relaxed);
    }

    pub fn end(&self, ending: StopCause) {
        let _ = self.ending.set(ending);
        self.thread.unpark();
    }

    async fn submit<T>(
        &self,
        job: Job,
        answer: oneshot::Receiver<Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        // If the job cannot be sent it is dropped, and the caller's reply channel reports that.
        let _ = self.jobs.send(job).await;
        self.thread.unpark();
        answer.await.unwrap_or_else(|_| Err(stopping()))
    }
}

fn stopping() -> Refusal {
    Refusal::new(Code::Unavailable, "the node is stopping")
}

impl std::ops::Deref for ControlHandle {
    type Target = NodeShared;

    fn deref(&self) -> &NodeShared {
        &self.0
    }
}

impl RequestGate {
    /// Waits until the gate is open. It cannot close until the result is dropped.
    pub async fn enter(&self) -> RwLockReadGuard<'_, ()> {
        loop {
            let _ = self.closed.subscribe().wait_for(|&closed| !closed).await;
            let guard = self.serving.read().await;
            if !self.is_closed() {
                return guard;
            }
        }
    }

    pub fn is_closed(&self) -> bool {
        *self.closed.borrow()
    }

    pub async fn closing(&self) {
        let _ = self.closed.subscribe().wait_for(|&closed| closed).await;
    }

    /// Closes the gate, and returns once every accepted request has been answered.
    pub async fn close(&self) {
        self.closed.send_replace(true);
        drop(self.serving.write().await);
    }

    pub fn open(&self) {
        self.closed.send_replace(false);
    }
}

/// Stops the node when it is dropped. A thread holds one, so that its end or panic stops the node.
pub struct StopOnDrop(pub ControlHandle);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop();
    }
}
