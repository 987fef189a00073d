//! The control thread. It alone touches the directory, so batches take effect one after another.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, Thread};
use std::time::UNIX_EPOCH;

use talkburst_dataplane::Time;
use talkburst_dataplane::io::DriverKind;
use talkburst_dataplane::monitor::Monitor;
use talkburst_dataplane::worker::{Settings, Workers};
use tokio::sync::{broadcast, mpsc, oneshot};

use super::{NodeError, host};
use crate::config::Config;
use crate::controller::Controller;
use crate::directory::Directory;
use crate::journal::Journal;
use crate::{Code, Notice, Refusal};

/// Requests waiting for the control thread. Further ones wait in their connections.
const JOB_CAPACITY: usize = 64;
/// How far a reader of events may fall behind before it misses some.
const NOTICE_CAPACITY: usize = 16 * 1024;

type Job = Box<dyn FnOnce(&mut Controller<Workers>) + Send>;

/// The way to the control thread from any other.
#[derive(Clone, Debug)]
pub struct Handle {
    pub driver: Arc<DriverKind>,
    pub shim_cpus: Arc<[usize]>,
    pub monitors: Arc<[Arc<Monitor>]>,
    notices: broadcast::Sender<Notice>,
    jobs: mpsc::Sender<Job>,
    stopping: Arc<AtomicBool>,
    ng_strangers: Arc<AtomicU64>,
    thread: Thread,
}

impl Handle {
    /// Runs `job` on the control thread.
    pub async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Controller<Workers>) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (reply, answer) = oneshot::channel();
        // If the job cannot be sent it is dropped, and the answer says so.
        let _ = self.jobs.send(Box::new(|controller| _ = reply.send(job(controller)))).await;
        self.thread.unpark();
        answer
            .await
            .unwrap_or_else(|_| Err(Refusal::new(Code::Unavailable, "the node is stopping")))
    }

    pub fn subscribe(&self) -> broadcast::Receiver<Notice> {
        self.notices.subscribe()
    }

    /// Counts an ng request from a host that is not allowed. Returns how many came before.
    pub fn note_ng_stranger(&self) -> u64 {
        self.ng_strangers.fetch_add(1, Ordering::Relaxed)
    }

    pub fn ng_strangers(&self) -> u64 {
        self.ng_strangers.load(Ordering::Relaxed)
    }

    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Release);
        self.thread.unpark();
    }

    /// Completes once the control thread takes no more jobs.
    pub async fn stopped(&self) {
        self.jobs.closed().await;
    }
}

/// The body of the control thread. It sends its handle to `started` once the node forwards.
pub fn run(config: &Config, started: &std::sync::mpsc::Sender<Handle>) -> Result<(), NodeError> {
    let ports = host::ports(config)?;
    let cpus = host::cpus(config)?;
    host::keep_to(&cpus.shim);
    let (workers, Settings { driver, clock, .. }) =
        host::start_workers(config, ports.interfaces.bound(), &cpus.workers)?;
    let origin = UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(clock.now() - Time::ZERO);
    let (jobs, mut inbox) = mpsc::channel(JOB_CAPACITY);
    let handle = Handle {
        driver: Arc::new(driver),
        shim_cpus: cpus.shim.into(),
        monitors: workers.monitors().cloned().collect(),
        notices: broadcast::Sender::new(NOTICE_CAPACITY),
        jobs,
        stopping: Arc::default(),
        ng_strangers: Arc::default(),
        thread: thread::current(),
    };
    let notices = handle.notices.clone();
    let journal = Journal::new(origin, Box::new(move |notice| _ = notices.send(notice)));
    let mut controller = Controller::new(
        Directory::new(handle.monitors.len(), config.defaults, ports),
        workers,
        journal,
    );
    controller.ng.settings = config.dialogs;
    controller.execute(&config.commands()).map_err(|refusal| config.blame(refusal))?;
    let _ = started.send(handle.clone());

    while !handle.stopping.load(Ordering::Acquire) {
        controller.plane.check()?;
        controller.now = clock.now();
        // It fails only with a worker, which the check then reports.
        let Ok(()) = controller.tick() else { continue };
        match (inbox.try_recv(), controller.deadline()) {
            (Ok(job), _) => job(&mut controller),
            (Err(_), Some(deadline)) => thread::park_timeout(deadline - clock.now()),
            (Err(_), None) => thread::park(),
        }
    }
    // Its queue may hold receive buffers.
    controller.recorder = None;
    Ok(controller.plane.stop()?)
}
