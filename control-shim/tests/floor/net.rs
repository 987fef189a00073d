//! A simulated node or cluster, and named peers that exchange datagrams with it. A test reads what
//! each peer has received as one-line summaries.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytes::BytesMut;
use serde_json::{Value, json};
use talkburst_control::command::{Command, Outcome};
use talkburst_control::config::Defaults;
use talkburst_control::{Emitted, Refusal, SimulatedRegistry, Simulation};
use talkburst_dataplane::Time;
use talkburst_dataplane::monitor::DropReason;
use talkburst_dataplane::wire::floor::{Field, Message, MessageBuilder, MessageType};
use talkburst_dataplane::wire::{Endpoint, RtpHeader};

pub const NOTHING: [&str; 0] = [];

pub struct Net {
    pub node: Simulation,
    /// In a cluster `node` is "n0", and these are "n1" and on.
    pub others: Vec<Simulation>,
    /// The node that commands are sent to.
    pub at: usize,
    /// Says which of the frames between nodes are lost.
    pub is_frame_lost: fn(&[u8]) -> bool,
    /// How many frames have been delivered between nodes.
    pub frames: usize,
    /// While this is set, no node reads what the others have written to the registry.
    pub ignores_registry: bool,
    pub now_ms: u64,
    /// For each peer, the last byte of its IP address, and the node's addresses that it sends to.
    peers: BTreeMap<String, (u8, Option<Outcome>)>,
    floor_ssrcs: BTreeMap<(String, String), u32>,
    unread: Vec<Emitted>,
    /// Every datagram that the node has sent.
    pub sent: Vec<Emitted>,
}

pub fn merged(mut base: Value, extra: &Value) -> Value {
    base.as_object_mut().unwrap().extend(extra.as_object().cloned().unwrap_or_default());
    base
}

pub fn message(
    kind: MessageType,
    ssrc: u32,
    fields: impl FnOnce(MessageBuilder<'_>) -> MessageBuilder<'_>,
) -> Vec<u8> {
    fields(MessageBuilder::new(&mut BytesMut::new(), kind, ssrc)).finish().to_vec()
}

impl Net {
    /// Makes a node with three workers, so that most UEs are not on their floor's worker.
    pub fn new() -> Self {
        Self::with(3, Defaults::default())
    }

    pub fn with(workers: usize, defaults: Defaults) -> Self {
        let (peers, floor_ssrcs, unread, sent) = Default::default();
        Self {
            node: Simulation::new(workers, defaults),
            others: Vec::new(),
            at: 0,
            is_frame_lost: |_| false,
            frames: 0,
            ignores_registry: false,
            now_ms: 0,
            peers,
            floor_ssrcs,
            unread,
            sent,
        }
    }

    /// Makes a cluster with one node for each of these numbers of workers.
    pub fn cluster(workers: &[usize]) -> Self {
        let registry = SimulatedRegistry::default();
        let mut nodes = workers.iter().enumerate().map(|(index, &workers)| {
            let ports = format!("ports = '{0}0000-{0}0999'", index + 1);
            let mut node = Simulation::configured(workers, &toml::from_str(&ports).unwrap());
            node.join(format!("n{index}").parse().unwrap(), &registry);
            node
        });
        Self { node: nodes.next().unwrap(), others: nodes.collect(), ..Self::new() }
    }

    pub fn nodes(&mut self) -> impl Iterator<Item = &mut Simulation> {
        [&mut self.node].into_iter().chain(&mut self.others)
    }

    /// Chooses the node that later commands and queries go to.
    pub fn on(&mut self, node: usize) -> &mut Self {
        self.at = node;
        self
    }

    pub fn current_node(&mut self) -> &mut Simulation {
        let at = self.at;
        self.nodes().nth(at).unwrap()
    }

    /// Has the nodes of a cluster read each other's rows, and delivers their frames at once.
    pub fn sync_nodes(&mut self) {
        for _ in 0..if self.others.is_empty() { 0 } else { 2 } {
            self.deliver_frames();
            if !self.ignores_registry {
                self.nodes().for_each(Simulation::follow_registry);
            }
        }
        self.deliver_frames();
    }

    fn deliver_frames(&mut self) {
        while !self.others.is_empty()
            && let fresh @ [_, ..] = &Vec::from_iter(self.nodes().flat_map(Simulation::emitted))[..]
        {
            for sent @ Emitted { from, to, bytes, .. } in fresh {
                if from.ip != to.ip {
                    self.sent.push(sent.clone());
                    self.unread.push(sent.clone());
                } else if !(self.is_frame_lost)(bytes) {
                    self.frames += 1;
                    self.nodes().for_each(|node| _ = node.receive_at(*to, *from, bytes));
                }
            }
        }
    }

    /// Makes a node with the hosted group `g`, and affiliates each member with its own settings.
    pub fn hosted(settings: Value, members: &[(&str, Value)]) -> Self {
        let mut net = Self::new();
        net.group("g", settings);
        for (ue, own) in members {
            net.ue(ue, json!({}));
            net.affiliate(ue, "g", own.clone());
        }
        net
    }

    pub fn try_run(&mut self, batch: Value) -> Result<Vec<Outcome>, Refusal> {
        let batch = if batch.is_array() { batch } else { json!([batch]) };
        let batch = Command::parse_batch(batch.to_string().as_bytes())?;
        let outcomes = self.current_node().execute(&batch).or_else(|refusal| {
            let home = refusal.node.clone().ok_or(refusal)?.as_str()[1..].parse().unwrap();
            self.nodes().nth(home).unwrap().execute(&batch)
        });
        self.sync_nodes();
        outcomes
    }

    /// Runs a command or an array of them, and returns the first result.
    #[track_caller]
    pub fn run(&mut self, batch: Value) -> Outcome {
        self.try_run(batch).unwrap()[0]
    }

    /// A peer's RTP address. Its floor address is two ports up.
    pub fn address(&mut self, peer: &str, floor: bool) -> SocketAddr {
        let next = self.peers.len() as u8 + 1;
        let &mut (index, _) = self.peers.entry(peer.to_owned()).or_insert((next, None));
        (Ipv4Addr::new(10, 0, 0, index), if floor { 4002 } else { 4000 }).into()
    }

    /// Makes a peer send to the addresses in a command's result.
    pub fn set_destination(&mut self, peer: &str, outcome: Outcome) {
        self.address(peer, false);
        self.peers.get_mut(peer).unwrap().1 = Some(outcome);
    }

    /// Puts a group. Unless `settings` say otherwise, it is hosted and sends each Idle only once.
    pub fn group(&mut self, name: &str, settings: Value) -> Outcome {
        let mut command =
            merged(json!({"op": "put_group", "group": name, "floor_control": "local"}), &settings);
        if command["floor_control"] == "local" {
            command["floor"] = merged(json!({"idle_sends": 1}), &settings["floor"]);
        }
        self.run(command)
    }

    /// Puts a group whose controlling server is the peer of the same name.
    pub fn served_group(&mut self, name: &str, floor_control: &str, settings: Value) {
        let (source, floor_source) = (self.address(name, false), self.address(name, true));
        let served = json!({"floor_control": floor_control, "source": source, "floor_source": (floor_control == "remote").then_some(floor_source)});
        let outcome = self.group(name, merged(served, &settings));
        self.set_destination(name, outcome);
    }

    pub fn ue(&mut self, name: &str, settings: Value) {
        let put = json!({"op": "put_ue", "ue": name, "media": self.address(name, false), "floor": self.address(name, true)});
        let outcome = self.run(merged(put, &settings));
        self.set_destination(name, outcome);
    }

    pub fn try_affiliate(
        &mut self,
        ue: &str,
        group: &str,
        settings: Value,
    ) -> Result<Outcome, Refusal> {
        let outcome = self
            .try_run(merged(json!({"op": "affiliate", "ue": ue, "group": group}), &settings))?[0];
        self.floor_ssrcs.insert((ue.to_owned(), group.to_owned()), outcome.floor_ssrc.unwrap());
        Ok(outcome)
    }

    #[track_caller]
    pub fn affiliate(&mut self, ue: &str, group: &str, settings: Value) -> Outcome {
        self.try_affiliate(ue, group, settings).unwrap()
    }

    /// The floor SSRC that the node gave a UE for a call, or a fixed one if it gave none.
    pub fn floor_ssrc(&self, ue: &str, call: &str) -> u32 {
        self.floor_ssrcs.get(&(ue.to_owned(), call.to_owned())).copied().unwrap_or(0x0bad_cafe)
    }

    pub fn wait(&mut self, millis: u64) -> &mut Self {
        let (until, step) =
            (self.now_ms + millis, if self.others.is_empty() { millis } else { 100 });
        while self.now_ms < until {
            self.now_ms = until.min(self.now_ms + step);
            let now = Time::ZERO + Duration::from_millis(self.now_ms);
            self.nodes().for_each(|node| node.advance(now));
            self.deliver_frames();
        }
        self
    }

    pub fn send(&mut self, peer: &str, floor: bool, bytes: &[u8]) {
        let (from, node) = (self.address(peer, floor), self.peers[peer].1.unwrap());
        let to = SocketAddr::from(if floor { node.floor } else { node.media }.unwrap());
        self.nodes().for_each(|node| _ = node.receive_at(to.into(), from.into(), bytes));
        self.deliver_frames();
    }

    /// Sends a floor message from a peer, under its SSRC for `call`.
    pub fn send_floor(
        &mut self,
        peer: &str,
        call: &str,
        kind: MessageType,
        fields: impl FnOnce(MessageBuilder<'_>) -> MessageBuilder<'_>,
    ) {
        self.send(peer, true, &message(kind, self.floor_ssrc(peer, call), fields));
    }

    pub fn request(&mut self, ue: &str, call: &str, priority: u8) {
        self.send_floor(ue, call, MessageType::Request, |message| {
            message.field(Field::PRIORITY, &[priority, 0])
        });
    }

    pub fn release(&mut self, ue: &str, call: &str) {
        self.send_floor(ue, call, MessageType::Release, |message| message);
    }

    /// An RTP packet whose payload is a name. Each name has an SSRC of its own.
    pub fn voice(&mut self, name: &str) -> Vec<u8> {
        let ssrc = name.bytes().map(u32::from).sum();
        let header = RtpHeader::new(96, (self.now_ms / 20) as u16, self.now_ms as u32 * 16, ssrc);
        [&header.to_bytes(), name.as_bytes()].concat()
    }

    pub fn talk(&mut self, peer: &str) {
        let packet = self.voice(peer);
        self.send(peer, false, &packet);
    }

    /// Keeps a peer talking for a time.
    pub fn talk_for(&mut self, peer: &str, millis: u64) {
        (0..millis / 100).for_each(|_| self.wait(100).talk(peer));
    }

    pub fn datagrams(&mut self, peer: &str) -> Vec<Vec<u8>> {
        let ip = Endpoint::from(self.address(peer, false)).ip;
        let fresh: Vec<_> = self.node.emitted().collect();
        self.sent.extend(fresh.iter().cloned());
        self.unread.extend(fresh);
        self.unread.extract_if(.., |sent| sent.to.ip == ip).map(|sent| sent.bytes).collect()
    }

    /// Summarises what a peer has received since the last call, and merges repeated lines.
    pub fn got(&mut self, peer: &str) -> Vec<String> {
        let mut lines = self.got_each(peer);
        lines.dedup();
        lines
    }

    /// Summarises each datagram that a peer has received since the last call.
    pub fn got_each(&mut self, peer: &str) -> Vec<String> {
        self.datagrams(peer).iter().map(|bytes| summary(bytes)).collect()
    }

    /// Discards all unread datagrams and events.
    pub fn clear(&mut self) {
        self.peers
            .keys()
            .cloned()
            .collect::<Vec<_>>()
            .iter()
            .for_each(|peer| drop(self.datagrams(peer)));
        self.node.notices().for_each(drop);
    }

    /// Takes the unread events, and returns those of these types. Each is one line: its type, and
    /// then its values in the order of their keys.
    pub fn events(&self, types: &[&str]) -> Vec<String> {
        let notices = self.node.notices().map(|notice| serde_json::to_value(notice).unwrap());
        let lines = notices.filter(|notice| types.iter().any(|kind| notice["event"] == *kind)).map(
            |notice| {
                let fields = notice.as_object().unwrap().iter().filter(|(key, value)| {
                    !["at_ms", "event"].contains(&&key[..]) && !value.is_null()
                });
                let values: Vec<_> = [&notice["event"]]
                    .into_iter()
                    .chain(fields.map(|(_, value)| value))
                    .map(Value::to_string)
                    .collect();
                values.join(" ").replace('"', "")
            },
        );
        lines.collect()
    }

    /// Returns the API's view of one item on the current node, or `null` if there is no such item.
    pub fn show(&mut self, path: &str) -> Value {
        self.current_node().show(&format!("/v1/{path}")).unwrap_or_default()
    }

    pub fn drops(&self, reason: DropReason) -> u64 {
        self.node.monitors().map(|monitor| monitor.drops(reason).get()).sum()
    }
}

/// Summarises a floor message as its type and main field, and a voice packet as its payload.
pub fn summary(bytes: &[u8]) -> String {
    use MessageType::*;

    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let Some(message) = Message::first(bytes) else {
        return format!("voice {}", text(&bytes[RtpHeader::LEN..]));
    };
    let detail = match message.kind() {
        Taken => message.field(Field::GRANTED_PARTY).map(text),
        Deny | Revoke => message.number(Field::REJECT_CAUSE).map(|cause| cause.to_string()),
        QueuePositionInfo => {
            message.pair(Field::QUEUE_INFO).map(|[position, _]| position.to_string())
        }
        Ack => message.pair(Field::MESSAGE_TYPE).map(|[subtype, _]| subtype.to_string()),
        QueuedRequests => Some(
            message
                .number(Field::RESPONSE_STATE)
                .map_or("cancelled".to_owned(), |state| format!("result {state}")),
        ),
        Connect | Disconnect => {
            message.field(Field::SESSION_IDENTITY).map(|identity| text(&identity[1..]))
        }
        _ => None,
    };
    format!("{} {}", message.kind(), detail.unwrap_or_default()).trim_end().to_owned()
}
