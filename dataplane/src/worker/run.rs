//! The loop of one worker.

use std::io;
use std::sync::Arc;
use std::thread::Thread;
use std::time::Duration;

use rustix::thread::{CpuSet, sched_setaffinity};

use super::pace::Pace;
use super::queues::{Reply, Request, WorkerQueues};
use super::{Change, Settings};
use crate::engine::Engine;
use crate::io::{BufferPool, DEVICE_RETRY, Driver, DriverKind, KernelCache, Portable, Uring, Xdp};
use crate::monitor::{DropReason, Reporter};
use crate::types::{SocketId, WorkerId, WorkerSet};
use crate::{Clock, Time};

/// All that a worker's thread starts with.
pub struct WorkerSetup {
    pub id: WorkerId,
    pub cpu: usize,
    pub settings: Settings,
    pub all_queues: Arc<[WorkerQueues]>,
    pub control: Thread,
}

struct Worker<'a, D> {
    engine: Engine,
    driver: D,
    kernel_cache: Option<Box<KernelCache>>,
    /// One more than the highest row of a socket that it has served.
    socket_rows: usize,
    pace: Pace,
    frozen: bool,
    waits_for_room: bool,
    queues: &'a WorkerQueues,
    setup: &'a WorkerSetup,
}

impl WorkerSetup {
    pub fn run(self, reporter: Reporter) -> io::Result<BufferPool> {
        // Pin the thread before it allocates, so that its memory is local to the core.
        pin(self.cpu)?;
        // By default a sleep may last 50 µs too long. If this call fails, pacing is only less even.
        let _ = rustix::thread::set_current_timer_slack(std::num::NonZero::new(1000));
        let pool = BufferPool::new(BufferPool::WORKER_SIZE);
        let engine = Engine::new(
            self.id,
            self.settings.seed.rotate_left(usize::from(self.id) as u32),
            reporter,
        );
        let WorkerQueues { waker, monitor, .. } = self.queues();
        if let DriverKind::Portable = self.settings.driver {
            return self.serve(engine, Portable::new(pool, waker, monitor.clone())?);
        }
        let uring = Uring::new(pool, Uring::RING_BUFFERS, waker, monitor.clone())?;
        match self.settings.driver {
            DriverKind::Xdp(_) => self.serve(engine, Xdp::new(uring, monitor.clone())),
            _ => self.serve(engine, uring),
        }
    }

    fn serve(&self, engine: Engine, driver: impl Driver) -> io::Result<BufferPool> {
        let pace = Pace::new(self.settings.batch_time);
        let mut worker = Worker {
            engine,
            driver,
            kernel_cache: None,
            socket_rows: 0,
            pace,
            frozen: false,
            waits_for_room: false,
            queues: self.queues(),
            setup: self,
        };
        worker.reply(Reply::Ready);
        while worker.turn()? {}
        worker.withdraw_all_flows();
        worker.send_all()?;
        worker.driver.close()
    }

    fn queues(&self) -> &WorkerQueues {
        &self.all_queues[usize::from(self.id)]
    }
}

impl Drop for WorkerSetup {
    /// Tells the control thread that the worker has ended, even after a panic.
    fn drop(&mut self) {
        self.queues().close();
        self.control.unpark();
    }
}

impl<D: Driver> Worker<'_, D> {
    /// Receives a batch of datagrams, then sends one slice. Returns false once the worker has been
    /// asked to stop.
    ///
    /// Reading comes first, so that under overload the queue that grows is the engine's, which
    /// sheds by rank, and not a socket's, which would drop an emergency call like any other.
    fn turn(&mut self) -> io::Result<bool> {
        let (now, received) = self.receive()?;
        // Pop the request before reading the inbox. Then every message sent before a change is
        // handled before that change can give its ids a new meaning.
        let request = self.queues.requests.pop();
        let messages = self.queues.inbox.len();
        self.pace.note(now, received + messages);
        for _ in 0..messages {
            let Some(packet) = self.queues.inbox.pop() else { break };
            self.engine.receive_worker_message(packet);
        }
        self.send_worker_messages();
        self.withdraw_flows();
        // While the device is full, copies stay in the engine's queue, which drops the lowest rank
        // first. The device would drop them regardless of rank.
        self.waits_for_room = self.engine.has_backlog() && !self.driver.has_room();
        if !self.waits_for_room {
            self.send()?;
        }
        match request {
            None => {}
            Some(Request::Apply(change)) => self.apply(change)?,
            Some(Request::Query(query)) => {
                // A rewritten stream's numbers are known only once its flow is withdrawn.
                query.live.then(|| self.withdraw_all_flows());
                self.reply(Reply::Answer(query.answer(&self.engine)));
            }
            Some(Request::TakeXdpQueues(mut xdp_queues)) => {
                xdp_queues
                    .kernel_cache
                    .take()
                    .into_iter()
                    .for_each(|own| self.take_kernel_cache(own));
                self.driver.take_xdp_queues(xdp_queues);
                self.reply(Reply::Ready);
            }
            Some(Request::Ping) => self.reply(Reply::Ready),
            Some(Request::Stop) => return Ok(false),
        }
        self.install_flows();
        self.queues.answer_probes();
        if self.engine.take_has_output() {
            self.setup.control.unpark();
        }
        Ok(true)
    }

    /// Receives datagrams, and waits for them if there is nothing else to do. Returns the time
    /// after the wait, and how many datagrams came.
    fn receive(&mut self) -> io::Result<(Time, usize)> {
        let WorkerQueues { waker, monitor, .. } = self.queues;
        let mut timeout = Some(if self.waits_for_room { DEVICE_RETRY } else { Duration::ZERO });
        if !self.engine.has_backlog() {
            let now = Clock.now();
            let pause = self.pace.pause(now);
            if !pause.is_zero() {
                std::thread::sleep(pause);
            } else if waker.may_sleep(|| self.queues.has_work()) {
                let deadline = self.engine.deadline().filter(|_| !self.frozen);
                // Flows that wait for a full device are tried again when the driver wakes.
                let flows = self.engine.flow_timeout().filter(|_| !self.frozen);
                let flows =
                    flows.map(|own| if self.driver.is_drained() { own } else { DEVICE_RETRY });
                timeout = deadline.map(|deadline| deadline - now).into_iter().chain(flows).min();
            }
        }
        let datagrams = self.driver.receive(timeout)?;
        waker.note_awake();
        let now = Clock.now();
        if let Some(cache) = &mut self.kernel_cache {
            self.engine.follow_flows(&mut **cache, now);
            cache.check_devices(monitor).then(|| self.engine.note_change_to_all_flows());
        }
        let before = monitor.received.get();
        if !self.frozen {
            self.engine.advance(now);
        }
        for datagram in datagrams {
            if self.setup.settings.own.contains(datagram.source) {
                self.engine.receive_from_self(datagram);
            } else {
                self.engine.receive(datagram);
            }
        }
        Ok((now, (monitor.received.get() - before) as usize))
    }

    /// Passes the engine's messages to the other workers, and wakes each once.
    fn send_worker_messages(&mut self) {
        let all_queues = &self.setup.all_queues;
        let mut to_wake = WorkerSet::default();
        while let Some((workers, message)) = self.engine.next_worker_message() {
            for worker in workers.iter() {
                to_wake = to_wake.with(worker);
                if !all_queues[usize::from(worker)].push_message(&message) {
                    self.queues.monitor.count_drop(DropReason::RelayFull);
                }
            }
        }
        to_wake.iter().for_each(|worker| all_queues[usize::from(worker)].waker.wake());
    }

    fn take_kernel_cache(&mut self, mut cache: Box<KernelCache>) {
        cache.set_marking(self.setup.settings.marking);
        let sockets = (0..self.socket_rows as u32).map(SocketId::from_row);
        self.driver.describe_sockets(sockets, &mut cache);
        self.engine.allow_flows(KernelCache::FLOWS, KernelCache::MAX_COPIES);
        self.kernel_cache = Some(cache);
    }

    fn withdraw_flows(&mut self) {
        if let Some(cache) = &mut self.kernel_cache {
            self.engine.withdraw_flows(&mut **cache);
        }
    }

    fn withdraw_all_flows(&mut self) {
        self.engine.note_change_to_all_flows();
        self.withdraw_flows();
    }

    /// The kernel must not overtake a copy that the driver still holds.
    fn install_flows(&mut self) {
        if let Some(cache) = &mut self.kernel_cache
            && !self.frozen
            && self.driver.is_drained()
        {
            self.engine.install_flows(&mut **cache);
        }
    }

    fn send(&mut self) -> io::Result<()> {
        if !self.engine.has_backlog() {
            return Ok(());
        }
        self.engine.send(|slice| self.driver.send(slice.marked(self.setup.settings.marking)))?;
        self.engine.note_sent(Clock.now());
        Ok(())
    }

    fn send_all(&mut self) -> io::Result<()> {
        while self.engine.has_backlog() {
            self.send_once_there_is_room()?;
        }
        Ok(())
    }

    fn send_once_there_is_room(&mut self) -> io::Result<()> {
        while self.engine.has_backlog() && !self.driver.has_room() {
            std::thread::sleep(DEVICE_RETRY);
        }
        self.send()
    }

    fn apply(&mut self, mut change: Change) -> io::Result<()> {
        for (id, socket) in change.attach.drain(..) {
            self.driver.attach(id, socket)?;
            self.socket_rows = self.socket_rows.max(id.row() as usize + 1);
            if let Some(cache) = &mut self.kernel_cache {
                self.driver.describe_sockets([id].into_iter(), cache);
            }
        }
        change.apply_to(&mut self.engine);
        self.send_worker_messages();
        self.withdraw_flows();
        if let Some(frozen) = change.frozen {
            self.withdraw_all_flows();
            self.frozen = frozen;
            self.driver.listen(!frozen)?;
            self.send_all()?;
        }
        if !change.detach.is_empty() {
            // Send the final messages of whatever was removed, before its sockets are detached.
            self.send_once_there_is_room()?;
        }
        for &id in &change.detach {
            self.driver.detach(id)?;
        }
        self.reply(Reply::Applied { _spent: change });
        Ok(())
    }

    fn reply(&self, reply: Reply) {
        self.queues.replies.force_push(reply);
        self.setup.control.unpark();
    }
}

fn pin(cpu: usize) -> io::Result<()> {
    let mut cpus = CpuSet::new();
    if cpu < CpuSet::MAX_CPU {
        cpus.set(cpu);
    }
    sched_setaffinity(None, &cpus)
        .map_err(|error| io::Error::other(format!("cannot pin a worker to CPU {cpu}: {error}")))
}
