//! Plays a capture into a running node, in real time.
//!
//! Each address in the scenario is replaced by a socket of this process. So this process sends only
//! to the node, and the node sends only to this process.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use hashbrown::HashMap;
use rustix::event::epoll;
use serde_json::{Value, json};
use talkburst_control::command::{Command, Entry};
use talkburst_dataplane::wire::{Endpoint, MAX_PACKET, RtpError, RtpHeader};

use super::address_map::default_floor_address;
use super::feed::{PacketFeed, TimedPacket};
use super::observer::Observer;
use super::scenario::{Batch, Scenario};
use crate::client::{Client, Refused, item_path};
use crate::process::interrupt;

/// How long a packet from the node is held back from the observer, so that the events before it
/// have time to arrive over HTTP.
const EVENT_DELAY: Duration = Duration::from_millis(150);
const DRAIN_TIME: Duration = Duration::from_millis(500);

struct LivePlayer<'a, 'o> {
    client: &'a Client,
    scenario: &'a Scenario,
    batches: std::iter::Peekable<std::slice::Iter<'a, Batch>>,
    observer: &'a mut Observer<'o>,
    sockets: Sockets,
    events: mpsc::Receiver<(Instant, String)>,
    /// Packets from the node that are held back: the time of arrival, the source, the destination
    /// as the scenario names it, and the bytes.
    arrivals: VecDeque<(Duration, Endpoint, Endpoint, Vec<u8>)>,
    start: Instant,
    interrupted: &'a AtomicBool,
}

struct Sockets {
    ip: IpAddr,
    epoll: OwnedFd,
    /// Each socket, with the scenario's address that it replaces.
    all: Vec<(Endpoint, UdpSocket)>,
    indexes: HashMap<Endpoint, usize>,
}

pub fn play(
    client: &Client,
    feed: PacketFeed,
    scenario: &Scenario,
    observer: &mut Observer<'_>,
) -> anyhow::Result<Vec<(u64, String)>> {
    let removals = claim(client, scenario)?;
    let (sender, events) = mpsc::channel();
    let mut stream = client.events()?;
    std::thread::spawn(move || stream.try_for_each(|event| sender.send((Instant::now(), event))));
    let sockets = Sockets {
        ip: client.local_ip()?,
        epoll: epoll::create(epoll::CreateFlags::CLOEXEC)?,
        all: Vec::new(),
        indexes: HashMap::new(),
    };
    let (interrupted, batches) = (&*interrupt::watch()?, scenario.batches.iter().peekable());
    let mut player = LivePlayer {
        client,
        scenario,
        batches,
        observer,
        sockets,
        events,
        arrivals: VecDeque::new(),
        start: Instant::now(),
        interrupted,
    };
    let played = player.run(feed);
    let removed =
        client.execute(&removals).context("cannot remove what the scenario put on the node");
    played.and(removed).map(|_| Vec::new())
}

/// Checks that a scenario can be played live, and creates nothing that the node already has.
/// Returns the commands that remove what it creates.
fn claim(client: &Client, scenario: &Scenario) -> anyhow::Result<Vec<Value>> {
    let mut made = BTreeMap::new();
    for batch in &scenario.batches {
        for (index, command) in batch.commands.iter().enumerate() {
            let refuse = |cause: String| Err(scenario.error_at_line(batch, Some(index), cause));
            let fields = serde_json::to_value(command)?;
            if matches!(
                command,
                Command::PutRelay(_) | Command::RemoveRelay(_) | Command::SetFloorKey(_)
            ) || !fields["multicast"].is_null()
            {
                return refuse("relays, keys and multicast cannot be played live".to_owned());
            }
            let Some(Entry { list, id, removal }) = command.entry() else { continue };
            if made.insert((list, id.clone()), json!(removal)).is_none()
                && client.find(&item_path(&format!("/v1/{list}"), id.as_str()))?.is_some()
            {
                return refuse(format!(
                    "the node has {id:?} already, and a replay must not change it"
                ));
            }
        }
    }
    Ok(made.into_values().collect())
}

impl LivePlayer<'_, '_> {
    fn run(&mut self, mut feed: PacketFeed) -> anyhow::Result<()> {
        // The clock starts once the node is set up.
        self.advance(Duration::ZERO)?;
        self.start = Instant::now();
        let mut end = self.scenario.end();
        while let Some(timed) = feed.next()? {
            end = end.max(timed.at);
            if self.observer.should_play(timed) {
                self.advance(timed.at)?;
                self.scenario
                    .matches
                    .sources(timed)
                    .try_for_each(|source| self.send(timed, source))?;
            }
        }
        self.advance(end)?;
        self.wait(end.max(self.start.elapsed()) + DRAIN_TIME)?;
        self.report_to_observer(Duration::MAX)
    }

    fn send(&mut self, timed: TimedPacket<'_>, source: Endpoint) -> anyhow::Result<()> {
        let (payload, mut sent) = (&timed.packet.payload, false);
        let is_floor = RtpHeader::parse(payload, true) == Err(RtpError::Rtcp);
        for ingress in self
            .observer
            .addresses
            .ingress_ports(source)
            .iter()
            .filter(|ingress| ingress.is_floor == is_floor)
        {
            self.sockets
                .of(source)?
                .send_to(payload, ingress.node)
                .with_context(|| format!("cannot send to the node at {}", ingress.node))?;
            sent = true;
        }
        sent.then(|| self.observer.played(timed, source));
        Ok(())
    }

    /// Waits until `to`, and sends the node each batch of commands that falls due on the way.
    fn advance(&mut self, to: Duration) -> anyhow::Result<()> {
        while let Some(batch) = self.batches.next_if(|batch| batch.at <= to) {
            self.wait(batch.at)?;
            let commands = batch
                .commands
                .iter()
                .map(|command| self.with_local_addresses(command, &batch.commands))
                .collect::<anyhow::Result<Vec<_>>>()?;
            let outcomes = self.client.execute(&commands).map_err(|error| {
                match error.downcast_ref::<Refused>() {
                    Some(refused) => self.scenario.error_at_line(batch, refused.index, refused),
                    None => error,
                }
            })?;
            self.observer.commands(&batch.commands, &outcomes);
        }
        self.wait(to)
    }

    fn with_local_addresses(
        &mut self,
        command: &Command,
        batch: &[Command],
    ) -> anyhow::Result<Value> {
        let mut fields = serde_json::to_value(command)?;
        let address =
            |value: &Value| value.as_str()?.parse::<SocketAddr>().ok().map(Endpoint::from);
        // Without a `floor_source`, the node would send floor messages to the port above our media
        // socket's, which this process does not own.
        let groups = batch.iter().filter_map(|command| {
            if let Command::PutGroup(group) = command { Some(group) } else { None }
        });
        let mut groups =
            groups.rev().chain(self.observer.addresses.groups.values().map(|(group, _)| group));
        let of_group = groups
            .find(|group| fields["group"] == group.group.as_str())
            .map(|group| json!(group.floor_control));
        let control = if fields["floor_control"].is_null() && fields["op"] == "affiliate" {
            of_group
        } else {
            fields.get("floor_control").cloned()
        };
        if let Some(source) = address(&fields["source"])
            .filter(|_| fields["floor_source"].is_null() && control == Some("remote".into()))
        {
            fields["floor_source"] = default_floor_address(source).to_string().into();
        }
        for (name, value) in fields.as_object_mut().into_iter().flatten() {
            match (name.as_str(), address(value)) {
                ("media" | "floor" | "source" | "floor_source" | "bearer", Some(address)) => {
                    *value = json!(self.sockets.of(address)?.local_addr()?)
                }
                ("nat" | "rtcp_port" | "port", _) => *value = Value::Null,
                _ => {}
            }
        }
        Ok(fields)
    }

    fn wait(&mut self, until: Duration) -> anyhow::Result<()> {
        loop {
            ensure!(!self.interrupted.load(Ordering::Relaxed), "interrupted");
            let left = until.saturating_sub(self.start.elapsed());
            self.sockets.receive(left.min(EVENT_DELAY), |from, to, bytes| {
                self.arrivals.push_back((self.start.elapsed(), from, to, bytes.to_vec()))
            })?;
            self.report_to_observer(self.start.elapsed().saturating_sub(EVENT_DELAY))?;
            if left.is_zero() {
                return Ok(());
            }
        }
    }

    /// Passes the observer all pending events about this scenario's UEs and calls, and then the
    /// packets that arrived up to `until`.
    fn report_to_observer(&mut self, until: Duration) -> anyhow::Result<()> {
        while let Ok((came, text)) = self.events.try_recv() {
            let mut event: Value = serde_json::from_str(&text)?;
            let addresses = &self.observer.addresses;
            let names = |field: &str, known: &hashbrown::HashSet<_>| {
                event[field].as_str().is_some_and(|id| known.contains(id))
            };
            if event["event"] == "missed" {
                bail!("the node dropped some of its events, so the replay cannot be checked");
            } else if names("ue", &addresses.ever_ues) || names("call", &addresses.ever_calls) {
                event["at_ms"] =
                    json!(came.saturating_duration_since(self.start).as_millis() as u64);
                self.observer.event(event)?;
                self.observer.flush()?;
            }
        }
        while let Some((at, from, to, bytes)) = self.arrivals.pop_front_if(|(at, ..)| *at <= until)
        {
            self.observer.delivered(at, from, to, &bytes)?;
        }
        Ok(())
    }
}

impl Sockets {
    fn of(&mut self, address: Endpoint) -> anyhow::Result<&UdpSocket> {
        if !self.indexes.contains_key(&address) {
            let socket = UdpSocket::bind((self.ip, 0)).with_context(|| {
                format!("cannot open a local socket to replace the scenario's address {address}")
            })?;
            socket.set_nonblocking(true)?;
            epoll::add(
                &self.epoll,
                &socket,
                epoll::EventData::new_u64(self.all.len() as u64),
                epoll::EventFlags::IN,
            )?;
            self.indexes.insert(address, self.all.len());
            self.all.push((address, socket));
        }
        Ok(&self.all[self.indexes[&address]].1)
    }

    fn receive(
        &self,
        timeout: Duration,
        mut take: impl FnMut(Endpoint, Endpoint, &[u8]),
    ) -> anyhow::Result<()> {
        let (mut ready, mut buffer) = (Vec::with_capacity(64), [0; 2 * MAX_PACKET]);
        match epoll::wait(
            &self.epoll,
            rustix::buffer::spare_capacity(&mut ready),
            Some(&timeout.try_into()?),
        ) {
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        for (address, socket) in ready.iter().map(|event| &self.all[event.data.u64() as usize]) {
            while let Ok((length, from)) = socket.recv_from(&mut buffer) {
                take(from.into(), *address, &buffer[..length]);
            }
        }
        Ok(())
    }
}
