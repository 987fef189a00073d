//! Turns what a worker's tap sees into packets and commands that replay to the same decisions.
//!
//! A capture describes a simpler setup than the node has: one UE, with its own leg to a made-up
//! server for each of its calls. The commands are derived from the updates that the UE's worker was
//! sent. They therefore cover every effect of a batch on the UE, however indirect, and carry that
//! worker's own times.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use talkburst_dataplane::Time;
use talkburst_dataplane::engine::{LegSnapshot, Tap, Tapped, UeState};
use talkburst_dataplane::tables::{
    Admission, CallId, Channel, FloorMode, LockRelease, UeId, Update, WorkerId,
};
use talkburst_dataplane::wire::Endpoint;
use talkburst_dataplane::worker::Change;
use utoipa::ToSchema;

use crate::core::api::command::{Address, Bounded, Id, without_nulls};
use crate::core::api::{Code, Name, Refusal};
use crate::core::directory::{Directory, UeKey};
use crate::core::engines::EngineSet;

/// The address of the made-up UE that represents the members in a group's capture.
const LISTENER: Endpoint =
    Endpoint { ip: std::net::IpAddr::V4(Ipv4Addr::new(192, 0, 2, 10)), port: 4000 };
const NODE: Endpoint =
    Endpoint { ip: std::net::IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), port: 20_000 };

const NODE_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);

/// What to capture, and for how long.
#[derive(Clone, Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Capture {
    /// The UE to capture, with all its calls.
    ue: Option<Id>,
    /// The group to capture, if `ue` is not given.
    group: Option<Id>,
    /// The longest time to capture for. 30 by default.
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 3600)]
    seconds: Option<Bounded<1, 3600>>,
    /// The most packets to capture. 100000 by default.
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 10000000)]
    max_packets: Option<Bounded<1, 10_000_000>>,
}

impl Capture {
    pub fn subject(&self) -> Option<&Id> {
        self.ue.as_ref().or(self.group.as_ref())
    }

    /// Lists the UE or group that must be on this node, with the field that names it.
    pub fn names(&self) -> impl Iterator<Item = (&'static str, Name)> {
        let ue = self.ue.clone().map(|id| ("ue", Name::Ue(id)));
        ue.into_iter().chain(self.group.clone().map(|id| ("group", Name::Group(id))))
    }

    /// The UE whose packets are recorded, and the call if that is the only one wanted.
    pub fn find(&self, directory: &Directory) -> Result<(Option<UeKey>, Option<CallId>), Refusal> {
        match (&self.ue, &self.group) {
            (Some(ue), None) => Ok((Some(directory.find_ue("ue", ue)?), None)),
            (None, Some(group)) => {
                let call = directory.find_group("group", group)?;
                // If the media arrives on the members' own legs, one member's leg represents them
                // all.
                let has_leg = |&ue: &UeKey| {
                    directory.affiliation(ue, call).is_some_and(|own| own.leg.is_some())
                };
                Ok((directory.groups.links(call).members.iter().copied().find(has_leg), Some(call)))
            }
            _ => Err(Refusal::new(Code::InvalidRequest, "expected either `ue` or `group`")),
        }
    }
}

/// One line of a capture.
#[derive(Debug, Serialize, ToSchema)]
#[serde(untagged)]
#[schema(as = Recorded)]
pub enum CaptureLine {
    /// The first line, with the time at which the capture began, in Unix milliseconds.
    Start { start_ms: u64 },
    /// A UDP datagram, with its payload in hex.
    Packet { at_ns: u64, from: Address, to: Address, payload: String },
    /// The commands of one instant.
    Commands { at_ns: u64, commands: Vec<Value> },
    /// Something that the replay will not reproduce.
    Warning { warning: String },
    /// The last line, with the reason why the capture ended.
    End { at_ns: u64, end: &'static str },
}

/// Takes the lines of a capture. It returns false once their reader is gone or too far behind.
pub type Sink = Box<dyn FnMut(CaptureLine) -> bool>;

pub struct CaptureSession {
    tap: Tap,
    worker: WorkerId,
    /// The UE whose choices are captured. A group's capture has none.
    ue: Option<(UeKey, UeId)>,
    name: Id,
    /// The calls that the capture has described so far. `addresses` holds the UE's addresses in it.
    calls: BTreeSet<CallId>,
    addresses: [Endpoint; 2],
    /// The id of every call that the capture has had, since a call may be removed before the tap is
    /// read.
    names: BTreeMap<CallId, Id>,
    /// For each batch whose time is not known yet: its commands, and the calls that it adds.
    batches: VecDeque<(Vec<Value>, Vec<CallId>)>,
    start: Option<Time>,
    last_ns: u64,
    pub until: Time,
    packets_left: u32,
    end: Option<&'static str>,
    sink: Sink,
}

impl CaptureSession {
    /// Writes the current state of the UE or group, and has its worker start to copy packets.
    pub fn start(
        capture: &Capture,
        directory: &Directory,
        engines: &mut impl EngineSet,
        now: Time,
        sink: Sink,
    ) -> Result<Self, Refusal> {
        let (key, call) = capture.find(directory)?;
        let place = key.map(|key| directory.locate(key));
        let owner_worker = call.map(|call| directory.ports.worker(directory.groups[call].port));
        let mut capture_session = Self {
            tap: Tap::new(place.map(|(_, ue)| ue), call),
            worker: place
                .map(|(worker, _)| worker)
                .or(owner_worker)
                .expect("there is a UE or a group"),
            ue: key.zip(place).filter(|_| call.is_none()).map(|(key, (_, ue))| (key, ue)),
            name: capture.ue.clone().unwrap_or_else(|| "listener".parse().expect("it is an id")),
            calls: BTreeSet::new(),
            addresses: [LISTENER, floor_of(LISTENER)],
            names: BTreeMap::new(),
            batches: VecDeque::new(),
            start: None,
            last_ns: 0,
            until: now + Duration::from_secs(capture.seconds.map_or(30, Bounded::get).into()),
            packets_left: capture.max_packets.map_or(100_000, Bounded::get),
            end: None,
            sink,
        };
        let followed = Vec::from_iter(capture_session.ue.map(|(key, _)| key));
        capture_session.open(
            directory,
            call,
            engines.ue_states(directory, &followed)?.pop().flatten(),
        );
        capture_session.set_tap(engines, Some(capture_session.tap.clone()))?;
        Ok(capture_session)
    }

    /// Writes what the tap has seen. Returns true if the capture is over and its last line is
    /// written.
    pub fn poll(&mut self, now: Time) -> bool {
        self.drain();
        let overflowed = "the packets came faster than the node could record them";
        let overflowed = self.tap.has_overflowed().then_some(overflowed);
        let Some(end) = self.end.or(overflowed).or((now >= self.until).then_some("its time is up"))
        else {
            return false;
        };
        let at_ns = self.stamp(now, true);
        (self.sink)(CaptureLine::End { at_ns, end });
        true
    }

    pub fn stop(self, engines: &mut impl EngineSet) -> Result<(), Refusal> {
        self.set_tap(engines, None)
    }

    fn set_tap(&self, engines: &mut impl EngineSet, tap: Option<Tap>) -> Result<(), Refusal> {
        let mut changes = Vec::from_iter(engines.monitors().map(|_| Change::default()));
        changes[usize::from(self.worker)].updates.push(Update::Tap(tap));
        Ok(engines.apply(changes)?)
    }

    /// Notes a batch on its way to the workers.
    pub fn note(&mut self, directory: &Directory, changes: &[Change]) {
        let change = &changes[usize::from(self.worker)];
        if !change.is_empty() {
            // Drain first, because the packets so far belong to the addresses and calls before this
            // batch.
            self.drain();
            self.batches.push_back(Default::default());
            change.updates.iter().for_each(|update| self.translate(directory, update));
        }
    }

    fn open(&mut self, directory: &Directory, call: Option<CallId>, state: Option<UeState>) {
        self.batches.push_back(Default::default());
        self.describe_ue(directory);
        call.into_iter().for_each(|call| self.describe_call(directory, call));
        let Some((state, (_, ue))) = state.zip(self.ue) else { return };
        for selection in &state.calls {
            self.describe_call(directory, selection.call);
            selection
                .held
                .then(|| self.translate(directory, &Update::SetHold(ue, selection.call, true)));
        }
        let talks = state.talks_on.map(|call| Update::AssumeGrant(ue, call, None));
        let choices = [Update::SetPrimary(ue, state.primary), Update::SetLock(ue, state.lock)];
        choices.into_iter().chain(talks).for_each(|update| self.translate(directory, &update));
    }

    fn translate(&mut self, directory: &Directory, update: &Update) {
        let (key, own) = self.ue.unzip();
        let is_ours = |ue| Some(ue) == own;
        let name = |call| directory.groups.name(call);
        let has_fixed_lock = key
            .and_then(|key| directory.ues.get(key))
            .is_some_and(|ue| ue.settings.fixed_lock.is_some());
        let (command, about) = match *update {
            Update::PutUe(ue, _) if is_ours(ue) => return self.describe_ue(directory),
            Update::Affiliate(ue, call, _) if is_ours(ue) => {
                return self.describe_call(directory, call);
            }
            Update::PutCall(call, _) if self.calls.contains(&call) => {
                return self.describe_call(directory, call);
            }
            Update::RemoveUe(ue) if is_ours(ue) => return self.end = Some("the UE was removed"),
            Update::Deaffiliate(ue, call) if is_ours(ue) && self.calls.remove(&call) => {
                return self
                    .push(json!({"op": "deaffiliate", "ue": self.name, "group": name(call)}));
            }
            Update::RemoveCall(call) if self.calls.remove(&call) => {
                self.end = self.end.or(own.is_none().then_some("the group was removed"));
                return self.push(json!({"op": "remove_group", "group": name(call)}));
            }
            Update::SetLock(..) if has_fixed_lock => return,
            Update::SetPrimary(ue, call) if is_ours(ue) => {
                (json!({"op": "set_primary", "ue": self.name, "call": call.map(name)}), call)
            }
            Update::SetLock(ue, call) if is_ours(ue) => {
                (json!({"op": "set_lock", "ue": self.name, "call": call.map(name)}), call)
            }
            Update::DropPrimary(ue, call) if is_ours(ue) => (
                json!({"op": "set_primary", "ue": self.name, "call": null, "only": name(call)}),
                Some(call),
            ),
            Update::DropLock(ue, call) if is_ours(ue) => (
                json!({"op": "set_lock", "ue": self.name, "call": null, "only": name(call)}),
                Some(call),
            ),
            Update::SetHold(ue, call, hold) if is_ours(ue) => (
                json!({"op": "set_hold", "ue": self.name, "call": name(call), "hold": hold}),
                Some(call),
            ),
            Update::AssumeGrant(ue, call, None) if is_ours(ue) => (
                json!({"op": "request_floor", "ue": self.name, "call": name(call), "granted": true}),
                Some(call),
            ),
            Update::SetKind(call, kind) => {
                (json!({"op": "set_kind", "call": name(call), "kind": kind}), Some(call))
            }
            Update::SetKindUpTo(call, kind, ceiling) => (
                json!({"op": "set_kind", "call": name(call), "kind": kind, "up_to": ceiling}),
                Some(call),
            ),
            Update::EndCall(call, _) => (json!({"op": "end_call", "call": name(call)}), Some(call)),
            Update::Admit(call, Admission::Granted) => {
                (json!({"op": "start_call", "call": name(call)}), Some(call))
            }
            Update::SetBearerless(ue, _, true) if !is_ours(ue) => return,
            Update::Admit(call, _) | Update::SetBearerless(_, call, true)
                if self.calls.contains(&call) =>
            {
                return self.send(CaptureLine::Warning {
                    warning: format!(
                        "call {:?} lacked bearers or members, which a replay does not know",
                        name(call)
                    ),
                });
            }
            _ => return,
        };
        if about.is_none_or(|call| self.calls.contains(&call)) {
            self.push(command);
        }
    }

    fn describe_ue(&mut self, directory: &Directory) {
        let mut command = json!({"op": "put_ue", "ue": self.name, "media": Address(LISTENER)});
        if let Some(ue) = self.ue.and_then(|(key, _)| directory.ues.get(key)) {
            let (settings, profile) = (&ue.settings, ue.profile(&directory.defaults));
            self.addresses = [profile.media, profile.floor.unwrap_or(floor_of(profile.media))];
            command = json!({
                "op": "put_ue", "ue": self.name, "media": settings.media, "floor": settings.floor, "header": profile.header,
                "max_streams": profile.max_streams, "lock_yields_to": profile.lock_yields_to, "fixed_lock": settings.fixed_lock,
                "lock_ends_with_conversation": profile.lock_release == LockRelease::ConversationEnd, "half_duplex": settings.half_duplex,
            });
        }
        self.push(command);
    }

    fn describe_call(&mut self, directory: &Directory, call: CallId) {
        let Some(group) = directory.groups.get(call) else { return };
        let (name, profile) = (&group.settings.group, directory.call_profile(group));
        let own = self.ue.and_then(|(key, _)| directory.affiliation(key, call)).unwrap_or_default();
        let millis = |span: Duration| span.as_millis() as u64;
        // Each member of a hosted group may talk under a payload type of its own.
        let has_server = !group.has_local_floor();
        let payload_type = own.leg_payload_type.or(profile.payload_type).filter(|_| has_server);
        let types = own.payload_types.or(profile.payload_types).filter(|_| has_server);
        let [talk, noise] = [
            types.map(|own| Vec::from_iter(own.talk())),
            types.map(|own| Vec::from_iter(own.noise())),
        ];
        self.push(json!({
            "op": "put_group", "group": name, "floor_control": "remote", "shared_leg": false, "kind": profile.kind,
            "priority": profile.priority, "preempt": profile.preempt, "clock_rate": profile.clock_rate, "srtp": profile.srtp,
            "payload_type": payload_type, "payload_types": talk, "noise_payload_types": noise, "codec": group.settings.codec,
            "burst_gap_ms": millis(profile.burst_gap), "conversation_ms": millis(profile.conversation), "hang_ms": millis(profile.hang),
        }));
        let apart = (profile.floor == FloorMode::Open && self.ue.is_some())
            .then_some(Address(self.addresses[0]));
        self.push(json!({
            "op": "affiliate", "ue": self.name, "group": name, "source": Address(server(call)), "floor_source": Address(floor_of(server(call))),
            "bearer": own.bearer.or(apart), "receive_only": own.receive_only,
        }));
        if self.calls.insert(call) {
            self.batches.back_mut().into_iter().for_each(|(_, added)| added.push(call));
            self.names.insert(call, name.clone());
        }
    }

    fn push(&mut self, command: Value) {
        if let Some((commands, _)) = self.batches.back_mut() {
            commands.push(without_nulls(command));
        }
    }

    fn drain(&mut self) {
        while let Some((at, tapped)) = self.tap.take().filter(|_| self.packets_left > 0) {
            match tapped {
                Tapped::Applied(snapshots) => {
                    let is_first = self.start.is_none();
                    let (mut commands, added) = self.batches.pop_front().unwrap_or_default();
                    let resume = |call| {
                        let &(_, snapshot) = snapshots.iter().find(|&&(own, _)| own == call)?;
                        resumption(&self.name, self.names.get(&call)?, snapshot, is_first)
                    };
                    commands.extend(added.into_iter().filter_map(resume));
                    self.send_commands(at, commands);
                }
                Tapped::Status(call, kind) => {
                    let command = self.names.get(&call).map(|call| match kind {
                        Some(kind) => json!({"op": "set_kind", "call": call, "kind": kind}),
                        None => json!({"op": "end_call", "call": call}),
                    });
                    self.send_commands(at, command.into_iter().collect());
                }
                Tapped::Down(call, channel, bytes) => {
                    self.send_packet(
                        at,
                        [server(call), floor_of(server(call))][channel as usize],
                        &bytes,
                    );
                }
                Tapped::Up(call, channel, bytes) => {
                    if channel == Channel::Floor {
                        // The floor SSRC is valid only on this node, so the selection is written as
                        // a command.
                        self.send_commands(at, vec![json!({"op": "select_group", "ue": self.name, "group": self.names.get(&call)})]);
                    }
                    self.send_packet(at, self.addresses[channel as usize], &bytes);
                }
            }
        }
    }

    fn send_commands(&mut self, at: Time, commands: Vec<Value>) {
        if !commands.is_empty() {
            let at_ns = self.stamp(at, true);
            self.send(CaptureLine::Commands { at_ns, commands });
        }
    }

    fn send_packet(&mut self, at: Time, from: Endpoint, bytes: &[u8]) {
        let to = if from.ip.is_ipv4() { NODE } else { Endpoint { ip: NODE_V6.into(), ..NODE } };
        let at_ns = self.stamp(at, false);
        self.send(CaptureLine::Packet {
            at_ns,
            from: Address(from),
            to: Address(to),
            payload: hex::encode(bytes),
        });
        self.packets_left -= 1;
        self.end = self.end.or((self.packets_left == 0).then_some("it has its most packets"));
    }

    fn send(&mut self, recorded: CaptureLine) {
        if !(self.sink)(recorded) {
            (self.end, self.packets_left) = (Some("its reader fell behind"), 0);
        }
    }

    /// Returns a line's timestamp. A replay runs a command before a packet of the same instant, so
    /// a command that came after the packet needs a later time.
    fn stamp(&mut self, at: Time, is_command: bool) -> u64 {
        let earliest = self.start.map_or(0, |_| self.last_ns + u64::from(is_command));
        self.last_ns = earliest.max((at - *self.start.get_or_insert(at)).as_nanos() as u64);
        self.last_ns
    }
}

/// Makes the `resume_leg` command for a running call. A call that the UE joins after the capture
/// began is not marked as heard, since it has yet to win a stream slot.
fn resumption(ue: &Id, call: &Id, snapshot: LegSnapshot, is_first: bool) -> Option<Value> {
    let ((kind, idle), micros) = (snapshot.running?, |span: Duration| span.as_micros() as u64);
    Some(json!({
        "op": "resume_leg", "ue": ue, "call": call, "kind": kind, "idle_us": micros(idle), "silent_us": snapshot.silent.map(micros),
        "burst_us": snapshot.burst.map(micros), "heard": snapshot.heard && is_first,
    }))
}

/// Makes up a server's address for a call, in the range that is reserved for benchmarks.
fn server(call: CallId) -> Endpoint {
    let index = usize::from(call) as u32;
    Endpoint {
        ip: Ipv4Addr::from_bits(0xc612_0001 + index % 0x1_0000).into(),
        port: 5000 + 2 * (index >> 16) as u16,
    }
}

fn floor_of(media: Endpoint) -> Endpoint {
    Endpoint { port: media.port.wrapping_add(1), ..media }
}
