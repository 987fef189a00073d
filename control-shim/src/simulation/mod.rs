//! A node in virtual time: the same directory and engines, with no socket, thread or clock.

mod registry;
#[cfg(test)]
mod steps;
#[cfg(test)]
mod stored_tables;
mod succession;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use talkburst_dataplane::Time;
use talkburst_dataplane::engine::{Engine, Received};
use talkburst_dataplane::monitor::{Monitor, Reporter};
use talkburst_dataplane::tables::{Channel, SocketId};
use talkburst_dataplane::wire::{Endpoint, RtpError, RtpHeader};
use talkburst_dataplane::worker::{Answer, Change, Query, WorkerError};

use crate::config::{Config, Defaults};
use crate::core::api::command::{Command, Id, Outcome};
use crate::core::api::{ApiEvent, Refusal};
use crate::core::controller::Controller;
use crate::core::directory::{Directory, Interfaces, Ports};
use crate::core::engines::EngineSet;
use crate::core::engines::journal::Journal;
pub use registry::SimulatedRegistry;
use succession::Writes;

/// The simulated node's addresses, from the ranges set aside for documentation.
const IPV4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const IPV6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);

/// A node in virtual time. The same inputs always give the same outputs.
pub struct Simulation {
    controller: Controller<Engines>,
    emitted: Vec<Emitted>,
    config: Box<Config>,
    publish: mpsc::Sender<ApiEvent>,
    api_events: mpsc::Receiver<ApiEvent>,
    writes: Writes,
    cluster: Option<(Id, SimulatedRegistry)>,
}

/// A datagram that the node would have sent.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Emitted {
    /// The time of sending.
    pub at: Time,
    /// The node's address that it is sent from.
    pub from: Endpoint,
    /// The destination address.
    pub to: Endpoint,
    /// The UDP payload.
    pub bytes: Vec<u8>,
}

struct Engines(Vec<Engine>);

impl Simulation {
    /// An empty node at [`Time::ZERO`]. Packets pass between its `workers` in no time.
    pub fn new(workers: usize, defaults: Defaults) -> Self {
        let mut config = Config::default();
        config.defaults = defaults;
        Self::configured(workers, &config)
    }

    /// The same with a configuration's `defaults`, `dialogs`, `limits` and `ports`.
    pub fn configured(workers: usize, config: &Config) -> Self {
        let (publish, api_events) = mpsc::channel();
        let (controller, config) =
            (controller(workers, config, publish.clone(), Time::ZERO), config.clone().into());
        Self {
            controller,
            config,
            emitted: Vec::new(),
            publish,
            api_events,
            writes: Writes::default(),
            cluster: None,
        }
    }

    /// Moves time on to `now`, through every deadline on the way. Time never moves back.
    pub fn advance(&mut self, now: Time) {
        while self.controller.now() < now {
            let own = self.controller.deadline();
            let (Engines(engines), _) = self.controller.engines_mut();
            let next = engines.iter().filter_map(Engine::deadline).chain(own).fold(now, Time::min);
            engines.iter_mut().for_each(|engine| engine.advance(next));
            self.controller.set_now(next);
            self.flush();
        }
    }

    /// The current virtual time.
    pub fn now(&self) -> Time {
        self.controller.now()
    }

    /// Applies all of a batch or none.
    pub fn execute(&mut self, batch: &[Command]) -> Result<Vec<Outcome>, Refusal> {
        let result = self.controller.execute(batch);
        self.flush();
        result
    }

    /// Gives a datagram to the ng port, and returns the reply.
    pub fn ng(&mut self, proxy: IpAddr, datagram: &[u8]) -> Option<Vec<u8>> {
        let mut replies = self.controller.answer_ng(&[(proxy, datagram.to_vec())]);
        self.flush();
        replies.pop()?
    }

    /// Gives a datagram to every leg and UE that has `source` as its address. False if none has.
    pub fn receive(&mut self, source: Endpoint, payload: &[u8]) -> bool {
        let ports = &self.controller.directory().ports;
        let channel = if RtpHeader::parse(payload, true) == Err(RtpError::Rtcp) {
            Channel::Floor
        } else {
            Channel::Media
        };
        let mut takers: Vec<_> = ports.taking_from(source, channel).collect();
        if takers.is_empty() && channel == Channel::Floor {
            // If a server was given only an RTP address, its floor control uses the port above
            // that.
            takers.extend(ports.taking_from(
                Endpoint { port: source.port.wrapping_sub(1), ..source },
                Channel::Media,
            ));
        }
        takers.iter().for_each(|&port| self.deliver(SocketId::new(port, channel), source, payload));
        !takers.is_empty()
    }

    /// Gives a datagram to one of the node's addresses. False if it has no such address.
    pub fn receive_at(&mut self, address: Endpoint, source: Endpoint, payload: &[u8]) -> bool {
        self.controller
            .directory()
            .ports
            .socket_at(address)
            .map(|socket| self.deliver(socket, source, payload))
            .is_some()
    }

    /// What `GET` gives for a single item, such as `/v1/ues/engine-7`. The id is not encoded.
    pub fn show(&mut self, path: &str) -> Option<serde_json::Value> {
        let (list, id) = path.strip_prefix("/v1/")?.split_once('/')?;
        let shown = self.controller.show(list.strip_suffix('s')?.parse().ok()?, &id.parse().ok()?);
        serde_json::from_str(shown.ok()?.get()).ok()
    }

    /// Takes what the node has sent so far.
    pub fn emitted(&mut self) -> impl Iterator<Item = Emitted> {
        self.emitted.drain(..)
    }

    /// Takes the events so far.
    pub fn notices(&self) -> impl Iterator<Item = ApiEvent> {
        self.api_events.try_iter()
    }

    /// How many port pairs the node has open.
    pub fn open_ports(&self) -> usize {
        self.controller.directory().ports.len()
    }

    /// Each worker's counters.
    pub fn monitors(&self) -> impl Iterator<Item = &Arc<Monitor>> {
        self.controller.engines().monitors()
    }

    fn deliver(&mut self, socket: SocketId, source: Endpoint, payload: &[u8]) {
        let worker = self.controller.directory().ports.worker(socket.port());
        let (Engines(engines), directory) = self.controller.engines_mut();
        let engine = &mut engines[usize::from(worker)];
        let datagram = Received { socket, source, bytes: Bytes::copy_from_slice(payload) };
        match directory.ports.socket_at(source) {
            Some(_) => engine.receive_from_self(datagram),
            None => engine.receive(datagram),
        }
        self.flush();
    }

    fn flush(&mut self) {
        self.controller.engines_mut().0.relay();
        self.controller.tick().expect("simulated workers do not fail");
        let (now, (Engines(engines), directory)) = (self.now(), self.controller.engines_mut());
        for engine in engines {
            while engine.has_backlog() {
                engine.send(|slice| {
                    self.emitted.extend(slice.filter_map(|datagram| {
                        let from = directory.ports.open_address(datagram.from)?;
                        Some(Emitted { at: now, from, to: datagram.to, bytes: datagram.to_vec() })
                    }));
                });
            }
        }
    }
}

fn controller(
    workers: usize,
    config: &Config,
    publish: mpsc::Sender<ApiEvent>,
    now: Time,
) -> Controller<Engines> {
    let mut interfaces = Interfaces::plain(&[IPV4.into(), IPV6.into()]);
    if !config.core_ip.is_empty() {
        interfaces.core = Interfaces::plain(&config.core_ip).core;
    }
    let directory = directory(workers, config, interfaces);
    controller_of(directory, config, publish, now)
}

fn directory(workers: usize, config: &Config, interfaces: Interfaces) -> Directory {
    let ports = Ports::new(interfaces, config.ports.unwrap_or_default(), Box::new(|_| Ok(None)));
    Directory::new(workers, config.defaults, ports)
}

fn controller_of(
    directory: Directory,
    config: &Config,
    publish: mpsc::Sender<ApiEvent>,
    now: Time,
) -> Controller<Engines> {
    let engines = (0..directory.workers())
        .map(|worker| Engine::new(worker.into(), (worker as u64) << 32, Reporter::default()));
    let mut engines = Vec::from_iter(engines);
    engines.iter_mut().for_each(|engine| engine.advance(now));
    let journal =
        Journal::new(Duration::ZERO, Box::new(move |api_event| _ = publish.send(api_event)));
    let mut controller = Controller::new(directory, Engines(engines), journal);
    controller.configure(config.limits, config.dialogs);
    controller.set_dscp(config.voice_dscp());
    controller.set_now(now);
    controller
}

/// Checks that an empty node with these addresses would accept a configuration's declarations.
pub fn try_declaring(config: &Config, interfaces: Interfaces) -> Result<(), Refusal> {
    let mut directory = directory(1, config, interfaces);
    directory.cluster.name = config.node.as_ref().and_then(|name| name.parse().ok());
    controller_of(directory, config, mpsc::channel().0, Time::ZERO).try_declaring(config.commands())
}

impl Engines {
    fn relay(&mut self) {
        while let Some((workers, message)) = self.0.iter_mut().find_map(Engine::next_worker_message)
        {
            workers.iter().for_each(|worker| {
                self.0[usize::from(worker)].receive_worker_message(message.clone())
            });
        }
    }
}

impl EngineSet for Engines {
    fn apply(&mut self, changes: Vec<Change>) -> Result<(), WorkerError> {
        self.0.iter_mut().zip(changes).for_each(|(engine, mut change)| change.apply_to(engine));
        self.relay();
        Ok(())
    }

    fn query(&mut self, queries: Vec<Query>) -> Result<Vec<Answer>, WorkerError> {
        Ok(self.0.iter().zip(queries).map(|(engine, query)| query.answer(engine)).collect())
    }

    fn monitors(&self) -> impl Iterator<Item = &Arc<Monitor>> {
        self.0.iter().map(Engine::monitor)
    }
}
