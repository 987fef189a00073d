//! The workers: pinned threads that each run an [`Engine`] on an I/O driver.
//!
//! Workers take no locks. They communicate through bounded queues, which carry messages between
//! workers, requests from the control thread, and replies and events to it.

mod own_addresses;
mod pace;
mod queues;
mod run;

use std::io;
use std::marker::PhantomData;
use std::net::UdpSocket;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

pub use own_addresses::OwnAddresses;

use crate::engine::{CallState, EndState, Engine, EngineSnapshot, UeState};
use crate::io::{BufferPool, DriverKind, XdpDevices, XdpSettings};
use crate::monitor::{Monitor, Reporter};
use crate::tables::{CallId, RelayId, SocketId, UeId, Update, WorkerSet};
use crate::wire::Marking;
use queues::{Reply, Request, WorkerQueues};
use run::WorkerSetup;

/// A worker that takes this long over a request has stalled. The largest batch takes far less.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// A worker gets longer to start, because it may wait for memory and for other workers on its CPU.
const START_TIMEOUT: Duration = Duration::from_secs(120);

/// A running set of workers, and the control thread's end of their queues.
///
/// It stays on the thread that started it. Workers unpark that thread when they have replies or
/// events for it, and when they fail.
#[derive(Debug)]
pub struct Workers {
    all_queues: Arc<[WorkerQueues]>,
    threads: Vec<Option<JoinHandle<io::Result<BufferPool>>>>,
    xdp_devices: Option<XdpDevices>,
    inherited_links: Vec<OwnedFd>,
    stalled: Option<usize>,
    /// The workers whose reply has not been collected yet.
    busy: WorkerSet,
    on_control_thread: PhantomData<*const ()>,
}

/// Tells any thread whether the workers run, without the control thread's help.
#[derive(Clone, Debug)]
pub struct Liveness(Arc<[WorkerQueues]>);

/// What all workers start with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Their I/O driver.
    pub driver: DriverKind,
    /// The node's own addresses, from which workers accept no packets.
    pub own: OwnAddresses,
    /// Picks the SSRCs and first numbers of rewritten streams.
    pub seed: u64,
    /// How long a busy worker sleeps between reads, so that it handles packets in batches.
    pub batch_time: Duration,
    /// The code points that differ from those of the sockets.
    pub marking: Marking,
}

impl Settings {
    /// The defaults for a driver.
    pub fn new(driver: DriverKind, seed: u64) -> Self {
        Self {
            driver,
            own: OwnAddresses::default(),
            seed,
            batch_time: Duration::from_micros(200),
            marking: Marking::default(),
        }
    }
}

/// One worker's part of a batch of commands. It takes effect as one step.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Change {
    /// New sockets to serve.
    pub attach: Vec<(SocketId, Arc<UdpSocket>)>,
    /// Changes to its tables.
    pub updates: Vec<Update>,
    /// Sockets to stop serving.
    pub detach: Vec<SocketId>,
    /// The state of another engine, to resume from after the updates.
    pub live: Option<EngineSnapshot>,
    /// Freezes or unfreezes the worker. A frozen worker reads no socket, and its engine's clock
    /// does not advance.
    pub frozen: Option<bool>,
}

/// What the control thread wants to know of one worker.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Query {
    /// The UEs to report on.
    pub ues: Vec<UeId>,
    /// The calls to report on.
    pub calls: Vec<CallId>,
    /// The plain relays to report on.
    pub relays: Vec<RelayId>,
    /// Whether to report an [`EngineSnapshot`].
    pub live: bool,
}

/// The answer to a [`Query`], item for item.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Answer {
    /// `None` for a UE that the worker does not have.
    pub ues: Vec<Option<UeState>>,
    /// `None` for a call that the worker does not have.
    pub calls: Vec<Option<CallState>>,
    /// `None` for a relay that the worker does not have.
    pub relays: Vec<Option<[EndState; 2]>>,
    /// The engine's snapshot, if the query asked for it.
    pub live: Option<EngineSnapshot>,
}

/// Why workers did not start, or did not stop well.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WorkerError {
    /// A worker could not be set up.
    #[error("{0}")]
    Start(io::Error),
    /// The devices for AF_XDP could not be opened.
    #[error("{0}")]
    Uplink(io::Error),
    /// A worker has stopped by itself.
    #[error("worker {0} failed: {1}")]
    Failed(usize, String),
    /// Buffers did not return to their pools.
    #[error("{0} receive buffers were never returned")]
    Leaked(usize),
}

impl Change {
    /// Whether the change does nothing, and so need not be sent to the worker.
    pub fn is_empty(&self) -> bool {
        let has_sockets = !self.attach.is_empty() || !self.detach.is_empty();
        !has_sockets && self.updates.is_empty() && self.live.is_none() && self.frozen.is_none()
    }

    /// Applies the parts of the change that concern the engine.
    pub fn apply_to(&mut self, engine: &mut Engine) {
        engine.apply(&self.updates);
        self.live.take().into_iter().for_each(|live| engine.resume(live));
        if self.frozen == Some(true) {
            engine.stop_waiting();
        }
    }
}

impl Query {
    /// Reads the requested state from an engine.
    pub fn answer(&self, engine: &Engine) -> Answer {
        Answer {
            ues: self.ues.iter().map(|&ue| engine.ue_state(ue)).collect(),
            calls: self.calls.iter().map(|&call| engine.call_state(call)).collect(),
            relays: self.relays.iter().map(|&relay| engine.relay_state(relay)).collect(),
            live: self.live.then(|| engine.live()),
        }
    }
}

impl Liveness {
    /// Wakes every worker. The returned function says whether all have run their loops since.
    pub fn probe(&self) -> impl Fn() -> bool {
        let probes = Vec::from_iter(self.0.iter().map(|queues| (queues, queues.probe())));
        move || probes.iter().all(|(queues, probe)| queues.has_answered(*probe))
    }
}

impl Workers {
    /// Starts a worker on each of `cpus`, and returns once all are ready.
    ///
    /// # Panics
    ///
    /// With more than [`WorkerSet::CAPACITY`] of them.
    pub fn start(cpus: &[usize], settings: &Settings) -> Result<Self, WorkerError> {
        assert!(cpus.len() <= WorkerSet::CAPACITY);
        let reporters: Vec<_> = cpus.iter().map(|_| Reporter::default()).collect();
        let all_queues = reporters
            .iter()
            .map(|reporter| WorkerQueues::new(reporter.monitor().clone()))
            .collect::<io::Result<_>>();
        let all_queues = all_queues.map_err(WorkerError::Start)?;
        let (threads, xdp_devices, stalled, busy) = Default::default();
        let mut workers = Self {
            all_queues,
            threads,
            xdp_devices,
            inherited_links: Vec::new(),
            stalled,
            busy,
            on_control_thread: PhantomData,
        };
        for (index, (&cpu, reporter)) in cpus.iter().zip(reporters).enumerate() {
            let setup = WorkerSetup {
                id: index.into(),
                cpu,
                settings: settings.clone(),
                all_queues: workers.all_queues.clone(),
                control: thread::current(),
            };
            let thread = thread::Builder::new().name(format!("worker-{index}"));
            workers
                .threads
                .push(Some(thread.spawn(|| setup.run(reporter)).map_err(WorkerError::Start)?));
        }
        for index in 0..cpus.len() {
            if workers.all_queues[index].wait_for_reply(START_TIMEOUT).is_none() {
                return Err(match workers.join(index) {
                    Ok(Err(error)) => WorkerError::Start(error),
                    other => failure(index, other),
                });
            }
        }
        Ok(workers)
    }

    /// Opens the devices for the AF_XDP driver, which until then sends through its sockets.
    pub fn open_xdp_devices(&mut self, settings: &XdpSettings) -> Result<(), WorkerError> {
        let (xdp_devices, per_worker) =
            XdpDevices::open(settings, self.threads.len(), &mut self.inherited_links)
                .map_err(WorkerError::Uplink)?;
        (self.xdp_devices, self.inherited_links) = (Some(xdp_devices), Vec::new());
        self.exchange(
            per_worker.into_iter().map(|xdp_queues| Some(Request::TakeXdpQueues(xdp_queues))),
        )
        .map(drop)
    }

    /// The descriptors that keep its XDP programs attached, for a process that replaces this one.
    pub fn xdp_links(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.xdp_devices.iter().flat_map(XdpDevices::links)
    }

    /// Takes another process's [links](Self::xdp_links), for [`Self::open_xdp_devices`] to reuse.
    pub fn inherit_xdp_links(&mut self, links: Vec<OwnedFd>) {
        self.inherited_links = links;
    }

    /// Fails unless every worker answers.
    pub fn ping(&mut self) -> Result<(), WorkerError> {
        self.exchange(std::iter::repeat_with(|| Some(Request::Ping))).map(drop)
    }

    /// A handle with which other threads can check that every worker answers.
    pub fn liveness(&self) -> Liveness {
        Liveness(self.all_queues.clone())
    }

    /// Each worker's counters and events.
    pub fn monitors(&self) -> impl Iterator<Item = &Arc<Monitor>> {
        self.all_queues.iter().map(|queues| &queues.monitor)
    }

    /// Gives each worker its change, and returns once all act on the new state.
    pub fn apply(&mut self, changes: Vec<Change>) -> Result<(), WorkerError> {
        let requests = changes
            .into_iter()
            .map(|change| (!change.is_empty()).then_some(Request::Apply(change)));
        self.exchange(requests).map(drop)
    }

    /// Gives each worker its change without waiting for the reply. This is for workers that have no
    /// traffic yet.
    pub fn post(&mut self, changes: Vec<Change>) -> Result<(), WorkerError> {
        for (index, change) in changes.into_iter().enumerate().filter(|(_, own)| !own.is_empty()) {
            self.request(index, Request::Apply(change))?;
        }
        Ok(())
    }

    /// Sends each worker its query, and returns the answers.
    pub fn query(&mut self, queries: Vec<Query>) -> Result<Vec<Answer>, WorkerError> {
        let requests = queries.into_iter().map(|query| {
            let idle = query.ues.is_empty() && query.calls.is_empty() && query.relays.is_empty();
            (!idle || query.live).then_some(Request::Query(query))
        });
        let answers = self.exchange(requests)?.into_iter().map(|reply| match reply {
            Some(Reply::Answer(answer)) => answer,
            _ => Answer::default(),
        });
        Ok(answers.collect())
    }

    /// Fails if a worker has stopped or stalled.
    pub fn check(&mut self) -> Result<(), WorkerError> {
        if let Some(index) = self.stalled {
            return Err(WorkerError::Failed(
                index,
                format!("it gave no answer for {STALL_TIMEOUT:?}"),
            ));
        }
        match self.all_queues.iter().position(WorkerQueues::is_closed) {
            Some(index) => Err(failure(index, self.join(index))),
            None => Ok(()),
        }
    }

    /// Stops the workers once they have sent their queued copies. Fails if a receive buffer has
    /// leaked.
    pub fn stop(mut self) -> Result<(), WorkerError> {
        self.ping()?;
        self.all_queues.iter().for_each(|queues| queues.request(Request::Stop));
        let mut pools = Vec::new();
        for index in 0..self.threads.len() {
            match self.join(index) {
                Ok(Ok(pool)) => pools.push(pool),
                other => return Err(failure(index, other)),
            }
        }
        for queues in self.all_queues.iter() {
            while queues.inbox.pop().is_some() {}
        }
        match pools.iter_mut().map(BufferPool::missing).sum() {
            0 => Ok(()),
            missing => Err(WorkerError::Leaked(missing)),
        }
    }

    fn exchange(
        &mut self,
        requests: impl Iterator<Item = Option<Request>>,
    ) -> Result<Vec<Option<Reply>>, WorkerError> {
        let mut asked = vec![false; self.all_queues.len()];
        for (index, request) in (0..asked.len()).zip(requests) {
            asked[index] =
                request.map(|request| self.request(index, request)).transpose()?.is_some();
        }
        (0..asked.len())
            .map(|index| if asked[index] { self.reply(index) } else { Ok(None) })
            .collect()
    }

    fn request(&mut self, index: usize, request: Request) -> Result<(), WorkerError> {
        self.reply(index)?;
        self.all_queues[index].request(request);
        self.busy = self.busy.with(index.into());
        Ok(())
    }

    /// Waits for the reply that a worker owes, if any.
    fn reply(&mut self, index: usize) -> Result<Option<Reply>, WorkerError> {
        if self.stalled.is_some() || !self.busy.contains(index.into()) {
            return self.check().map(|()| None);
        }
        self.busy = self.busy.without(index.into());
        let reply = self.all_queues[index].wait_for_reply(STALL_TIMEOUT);
        self.stalled = (reply.is_none() && !self.all_queues[index].is_closed()).then_some(index);
        self.check().map(|()| reply)
    }

    fn join(&mut self, index: usize) -> thread::Result<io::Result<BufferPool>> {
        let gone = || Ok(Err(io::Error::other("it stopped earlier")));
        self.threads[index].take().map_or_else(gone, JoinHandle::join)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.all_queues.iter().for_each(|queues| queues.request(Request::Stop));
        // After a stall, joining any of the threads could block for ever.
        let threads = self.threads.drain(..).flatten().filter(|_| self.stalled.is_none());
        threads.for_each(|thread| drop(thread.join()));
    }
}

fn failure(index: usize, exit: thread::Result<io::Result<BufferPool>>) -> WorkerError {
    let cause = match exit {
        Ok(Ok(_)) => "it stopped unasked".to_owned(),
        Ok(Err(error)) => error.to_string(),
        Err(_) => "it panicked".to_owned(),
    };
    WorkerError::Failed(index, cause)
}
