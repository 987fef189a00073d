//! Pinned threads that each join an [`Engine`] to a driver.
//!
//! Workers share nothing but bounded queues: packets from each other, requests from the control
//! thread, and events to it.

mod mailbox;
mod pace;
mod run;

use std::io;
use std::marker::PhantomData;
use std::net::UdpSocket;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::Clock;
use crate::engine::{CallState, EndState, Engine, UeState};
use crate::io::{BufferPool, DriverKind, Uplink};
use crate::monitor::{Monitor, Reporter};
use crate::tables::{CallId, RelayId, SocketId, UeId, Update, WorkerSet};
use mailbox::{Mailbox, Reply, Request};
use run::Launch;

/// A running set of workers, and the control thread's end of their queues.
///
/// It stays on the thread that started it. Workers unpark that thread when they have replies or
/// events for it, and when they fail.
#[derive(Debug)]
pub struct Workers {
    mailboxes: Arc<[Mailbox]>,
    threads: Vec<Option<JoinHandle<io::Result<BufferPool>>>>,
    _uplink: Option<Uplink>,
    on_control_thread: PhantomData<*const ()>,
}

/// What all workers start with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Their I/O driver.
    pub driver: DriverKind,
    /// Their clock.
    pub clock: Clock,
    /// Picks the SSRCs and first numbers of rewritten streams.
    pub seed: u64,
    /// How long a busy worker lets packets gather before it takes them in.
    pub batch_time: Duration,
}

impl Settings {
    /// The defaults for a driver, with a clock that starts now.
    pub fn new(driver: DriverKind, seed: u64) -> Self {
        Self { driver, clock: Clock::start(), seed, batch_time: Duration::from_micros(200) }
    }
}

/// What a batch of commands means for one worker. It takes effect as one step.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Change {
    /// New sockets to serve.
    pub attach: Vec<(SocketId, Arc<UdpSocket>)>,
    /// Changes to its tables.
    pub updates: Vec<Update>,
    /// Sockets to let go of.
    pub detach: Vec<SocketId>,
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
}

/// The answer to a [`Query`], item for item.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Answer {
    /// `None` for a UE that the worker does not have.
    pub ues: Vec<Option<UeState>>,
    /// `None` for a group that the worker does not have.
    pub calls: Vec<Option<CallState>>,
    /// `None` for a relay that the worker does not have.
    pub relays: Vec<Option<[EndState; 2]>>,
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
    /// Whether the worker need not be told.
    pub fn is_empty(&self) -> bool {
        self.attach.is_empty() && self.updates.is_empty() && self.detach.is_empty()
    }
}

impl Query {
    /// Looks the items up.
    pub fn answer(&self, engine: &Engine) -> Answer {
        Answer {
            ues: self.ues.iter().map(|&ue| engine.ue_state(ue)).collect(),
            calls: self.calls.iter().map(|&call| engine.call_state(call)).collect(),
            relays: self.relays.iter().map(|&relay| engine.relay_state(relay)).collect(),
        }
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
        let mailboxes = reporters
            .iter()
            .map(|reporter| Mailbox::new(reporter.monitor().clone()))
            .collect::<io::Result<_>>();
        let mailboxes = mailboxes.map_err(WorkerError::Start)?;
        let (_uplink, lanes) = match &settings.driver {
            DriverKind::Xdp(settings) => {
                Some(Uplink::open(settings, cpus.len()).map_err(WorkerError::Uplink)?)
            }
            _ => None,
        }
        .unzip();
        let mut lanes = lanes.into_iter().flatten();
        let mut workers =
            Self { mailboxes, threads: Vec::new(), _uplink, on_control_thread: PhantomData };
        for (index, (&cpu, reporter)) in cpus.iter().zip(reporters).enumerate() {
            let lane = lanes.next();
            let launch = Launch {
                id: index.into(),
                cpu,
                settings: settings.clone(),
                mailboxes: workers.mailboxes.clone(),
                control: thread::current(),
            };
            let thread = thread::Builder::new().name(format!("worker-{index}"));
            workers.threads.push(Some(
                thread.spawn(|| launch.run(reporter, lane)).map_err(WorkerError::Start)?,
            ));
        }
        for index in 0..cpus.len() {
            if workers.mailboxes[index].wait_for_reply().is_none() {
                return Err(match workers.join(index) {
                    Ok(Err(error)) => WorkerError::Start(error),
                    other => failure(index, other),
                });
            }
        }
        Ok(workers)
    }

    /// Each worker's counters and events.
    pub fn monitors(&self) -> impl Iterator<Item = &Arc<Monitor>> {
        self.mailboxes.iter().map(|mailbox| &mailbox.monitor)
    }

    /// Gives each worker its change, and returns once all act on the new state.
    pub fn apply(&mut self, changes: Vec<Change>) -> Result<(), WorkerError> {
        let requests = changes
            .into_iter()
            .map(|change| (!change.is_empty()).then_some(Request::Apply(change)));
        self.exchange(requests).map(drop)
    }

    /// Puts a query to each worker.
    pub fn query(&mut self, queries: Vec<Query>) -> Result<Vec<Answer>, WorkerError> {
        let requests = queries.into_iter().map(|query| {
            let idle = query.ues.is_empty() && query.calls.is_empty() && query.relays.is_empty();
            (!idle).then_some(Request::Query(query))
        });
        let answers = self.exchange(requests)?.into_iter().map(|reply| match reply {
            Some(Reply::Answer(answer)) => answer,
            _ => Answer::default(),
        });
        Ok(answers.collect())
    }

    /// Fails if a worker has stopped.
    pub fn check(&mut self) -> Result<(), WorkerError> {
        match self.mailboxes.iter().position(Mailbox::is_closed) {
            Some(index) => Err(failure(index, self.join(index))),
            None => Ok(()),
        }
    }

    /// Stops the workers once they have sent what they hold, and accounts for every buffer.
    pub fn stop(mut self) -> Result<(), WorkerError> {
        self.mailboxes.iter().for_each(|mailbox| mailbox.request(Request::Stop));
        let mut pools = Vec::new();
        for index in 0..self.threads.len() {
            match self.join(index) {
                Ok(Ok(pool)) => pools.push(pool),
                other => return Err(failure(index, other)),
            }
        }
        for mailbox in self.mailboxes.iter() {
            while mailbox.relayed.pop().is_some() {}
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
        let asked: Vec<_> = (self.mailboxes.iter().zip(requests))
            .map(|(mailbox, request)| request.map(|request| mailbox.request(request)))
            .collect();
        let replies = (self.mailboxes.iter().zip(asked))
            .map(|(mailbox, asked)| asked.and_then(|()| mailbox.wait_for_reply()))
            .collect();
        self.check().map(|()| replies)
    }

    fn join(&mut self, index: usize) -> thread::Result<io::Result<BufferPool>> {
        let gone = || Ok(Err(io::Error::other("it stopped earlier")));
        self.threads[index].take().map_or_else(gone, JoinHandle::join)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.mailboxes.iter().for_each(|mailbox| mailbox.request(Request::Stop));
        self.threads.drain(..).flatten().for_each(|thread| drop(thread.join()));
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
