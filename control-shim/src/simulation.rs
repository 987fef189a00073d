//! A node in virtual time: the same directory and engines, with no socket, thread or clock.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use talkburst_dataplane::Time;
use talkburst_dataplane::engine::{Engine, Received};
use talkburst_dataplane::monitor::{Monitor, Reporter};
use talkburst_dataplane::tables::{Channel, SocketId};
use talkburst_dataplane::wire::Endpoint;
use talkburst_dataplane::worker::{Answer, Change, Query, WorkerError};

use crate::command::{Command, Outcome};
use crate::config::{Defaults, PortRange};
use crate::controller::{Controller, Plane};
use crate::directory::{Directory, Ports};
use crate::journal::Journal;
use crate::{Notice, Refusal};

/// The simulated node's addresses, from the ranges set aside for documentation.
const IPV4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const IPV6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);

/// A node in virtual time. The same inputs always give the same outputs.
pub struct Simulation {
    controller: Controller<Engines>,
    now: Time,
    emitted: Vec<Emitted>,
    notices: mpsc::Receiver<Notice>,
}

/// A datagram that the node would have sent.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Emitted {
    /// When.
    pub at: Time,
    /// The node's address.
    pub from: Endpoint,
    /// Where to.
    pub to: Endpoint,
    /// The UDP payload.
    pub bytes: Vec<u8>,
}

struct Engines(Vec<Engine>);

impl Simulation {
    /// An empty node at [`Time::ZERO`]. Packets pass between its `workers` in no time.
    pub fn new(workers: usize, defaults: Defaults) -> Self {
        let engines =
            (0..workers as u64).map(|worker| Engine::new(worker << 32, Reporter::default()));
        let ports = Ports::new(
            vec![IPV4.into(), IPV6.into()],
            PortRange::default(),
            Box::new(|_| Ok(None)),
        );
        let (publish, notices) = mpsc::channel();
        let controller = Controller {
            directory: Directory::new(workers, defaults, ports),
            plane: Engines(engines.collect()),
            journal: Journal::new(Duration::ZERO),
            publish: Box::new(move |notice| _ = publish.send(notice)),
        };
        Self { controller, now: Time::ZERO, emitted: Vec::new(), notices }
    }

    /// Moves time on to `now`, through every deadline on the way. Time never moves back.
    pub fn advance(&mut self, now: Time) {
        while self.now < now {
            let engines = &mut self.controller.plane.0;
            let deadlines = engines.iter().filter_map(Engine::deadline);
            self.now = deadlines.fold(now, Time::min);
            engines.iter_mut().for_each(|engine| engine.advance(self.now));
            self.flush();
        }
    }

    /// Applies all of a batch or none.
    pub fn execute(&mut self, batch: &[Command]) -> Result<Vec<Outcome>, Refusal> {
        let result = self.controller.execute(batch);
        self.flush();
        result
    }

    /// Gives a datagram to every leg whose `source` sent it. False if there is none.
    pub fn receive(&mut self, source: Endpoint, payload: &[u8]) -> bool {
        let Controller { directory, plane: Engines(engines), .. } = &mut self.controller;
        let mut taken = false;
        for port in directory.ports.legs_from(source) {
            taken = true;
            let socket = SocketId::new(port, Channel::Media);
            let datagram = Received { socket, source, bytes: Bytes::copy_from_slice(payload) };
            let engine = &mut engines[usize::from(directory.ports.worker(port))];
            if let Some((workers, packet)) = engine.receive(datagram) {
                workers.iter().for_each(|worker| {
                    engines[usize::from(worker)].receive_relayed(packet.clone())
                });
            }
        }
        if taken {
            self.flush();
        }
        taken
    }

    /// Takes what the node has sent so far.
    pub fn emitted(&mut self) -> impl Iterator<Item = Emitted> {
        self.emitted.drain(..)
    }

    /// Takes what has happened so far.
    pub fn notices(&self) -> impl Iterator<Item = Notice> {
        self.notices.try_iter()
    }

    /// Each worker's counters.
    pub fn monitors(&self) -> impl Iterator<Item = &Arc<Monitor>> {
        self.controller.plane.monitors()
    }

    fn flush(&mut self) {
        let Controller { directory, plane: Engines(engines), .. } = &mut self.controller;
        for engine in engines {
            while engine.has_backlog() {
                engine.send(|slice| {
                    self.emitted.extend(slice.map(|datagram| Emitted {
                        at: self.now,
                        from:
                            directory.ports.address(datagram.from.port(), datagram.from.channel()),
                        to: datagram.to,
                        bytes: datagram.to_vec(),
                    }));
                });
            }
        }
        self.controller.read_events();
    }
}

impl Plane for Engines {
    fn apply(&mut self, changes: Vec<Change>) -> Result<(), WorkerError> {
        self.0.iter_mut().zip(changes).for_each(|(engine, change)| engine.apply(&change.updates));
        Ok(())
    }

    fn query(&mut self, queries: Vec<Query>) -> Result<Vec<Answer>, WorkerError> {
        Ok(self.0.iter().zip(queries).map(|(engine, query)| query.answer(engine)).collect())
    }

    fn monitors(&self) -> impl Iterator<Item = &Arc<Monitor>> {
        self.0.iter().map(Engine::monitor)
    }
}
