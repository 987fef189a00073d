//! Random scenarios, in which UEs use a lossy network while an operator sends random commands.
//!
//! `SIMULATION_SEEDS=first..last` chooses the seeds. A failure names its seed.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use serde_json::{Value, json};
use talkburst_control::config::Defaults;
use talkburst_dataplane::Time;
use talkburst_dataplane::wire::floor::{Field, Indicator, Message, MessageType};

use crate::net::*;

const UES: [&str; 5] = ["a", "b", "c", "d", "e"];
const GROUPS: [&str; 3] = ["g", "h", "k"];
const STEP_MS: u64 = 100;
const GRACE_MS: u64 = 300;
/// Audio is played for 200 ms after a Release, and a rewritten stream may hold it into the next step.
const TAIL_MS: u64 = 200 + STEP_MS;
const DUAL_FLOOR: u16 = 0x0200;

struct Scenario {
    net: Net,
    random: Rng,
    /// Datagrams on their way: when they arrive, the UE, whether they go to the node, and the bytes.
    in_transit: Vec<(u64, &'static str, bool, Vec<u8>)>,
    members: BTreeSet<(&'static str, &'static str)>,
    /// The group on which each UE believes that it has the floor.
    talking: BTreeMap<&'static str, &'static str>,
    /// Who holds which floor, according to the messages that the node has sent, and whether it
    /// overrides another.
    holders: BTreeMap<(&'static str, &'static str), bool>,
    /// The settings of each group that make its floor more than a plain one, and its most talkers.
    floors: BTreeMap<&'static str, (Value, usize)>,
    /// Who has declared each group's emergency, and since when it has asked for the floor.
    declarers: BTreeMap<&'static str, (&'static str, Option<u64>)>,
    /// When each UE last held each group's floor.
    held_until: BTreeMap<(&'static str, &'static str), u64>,
    /// The requests that have no final answer: when each reached the node, and whether it is
    /// queued.
    unanswered: BTreeMap<(&'static str, &'static str), (u64, bool)>,
    voice_packets: u64,
    /// Whether groups have pools and conditions.
    admits: bool,
    /// The kinds that the operator gives calls.
    kinds: &'static [&'static str],
}

/// Returns a message's group. Each UE affiliates with the group's index as its floor SSRC.
fn group_of(message: Message<'_>) -> &'static str {
    GROUPS[message.ssrc() as usize]
}

impl Scenario {
    fn new(seed: u64, admits: bool, nodes: usize) -> Self {
        let mut random = Rng::with_seed(seed);
        let workers = random.usize(1..=3);
        let mut net = match nodes {
            1 => Net::with(workers, Defaults::default()),
            _ => Net::cluster(&vec![workers; nodes]),
        };
        let queue = json!({"size": random.u8(0..3), "retries": random.u8(0..2), "retry_ms": 300, "service": random.choice(["first_fit", "head_of_line"])});
        net.run(
            json!({"op": "put_pool", "pool": "cell", "capacity": random.u8(3..9), "queue": queue}),
        );
        for (index, ue) in UES.into_iter().enumerate() {
            let header = random.bool().then_some("rewrite");
            let settings = json!({"max_streams": random.u8(1..=2), "half_duplex": random.bool(), "header": header});
            net.on(index % nodes).ue(ue, settings);
        }
        net.on(0);
        let kinds = [
            (json!({}), 1),
            (json!({"cut_in": true}), 1),
            (json!({"override": "dual"}), 2),
            (json!({"max_talkers": 2}), 2),
            (json!({"max_talkers": 2, "cut_in": true}), 2),
        ];
        let floors = GROUPS.map(|group| (group, kinds[random.usize(..kinds.len())].clone())).into();
        let (in_transit, members, talking, holders, held_until, unanswered, voice_packets) =
            Default::default();
        let mut scenario = Self {
            net,
            random,
            in_transit,
            members,
            talking,
            holders,
            floors,
            declarers: BTreeMap::new(),
            held_until,
            unanswered,
            voice_packets,
            admits,
            kinds: &["normal", "broadcast", "emergency"],
        };
        GROUPS.into_iter().for_each(|group| scenario.put_group(group));
        (0..12).for_each(|_| scenario.affiliate());
        scenario
    }

    fn put_group(&mut self, group: &str) {
        let random = &mut self.random;
        let floor = json!({"silence_ms": 800, "max_talk_ms": 1500, "grace_ms": GRACE_MS, "repeat_ms": 200, "idle_sends": 2, "queue_size": random.u8(1..4)});
        let floor = merged(floor, &self.floors[group].0);
        let settings = json!({
            "floor": floor, "hang_ms": 1500, "conversation_ms": 500, "priority": random.u8(0..3), "preempt": random.bool(),
            "pool": (self.admits && random.bool()).then_some("cell"), "min_members": (self.admits && random.u8(..4) == 0).then_some(4),
        });
        self.net.group(group, settings);
    }

    fn pick(&mut self) -> (&'static str, &'static str) {
        (UES[self.random.usize(..UES.len())], GROUPS[self.random.usize(..GROUPS.len())])
    }

    fn affiliate(&mut self) {
        let (ue, group) = self.pick();
        let floor_ssrc = GROUPS.iter().position(|&other| other == group);
        self.net.affiliate(
            ue,
            group,
            json!({"floor_ssrc": floor_ssrc, "queueing": self.random.bool(), "max_priority": 2}),
        );
        self.members.insert((ue, group));
    }

    fn run_random_command(&mut self) {
        let (ue, group) = self.pick();
        let command = match self.random.u8(..9) {
            0 | 1 => return self.affiliate(),
            2 => return self.put_group(group),
            3 => {
                self.members.remove(&(ue, group));
                self.unanswered.remove(&(ue, group));
                self.stop_holding(ue, group);
                json!({"op": "deaffiliate", "ue": ue, "group": group})
            }
            4 => {
                let kind = self.random.choice(self.kinds).copied();
                // An emergency has one declarer here, who therefore never waits for another.
                let declarer = match kind {
                    Some("emergency") => Some(self.declarers.entry(group).or_insert((ue, None)).0),
                    _ => self.declarers.remove(group).and(None),
                };
                json!({"op": "set_kind", "call": group, "kind": kind, "initiator": declarer})
            }
            5 => {
                self.declarers.remove(group);
                json!({"op": "end_call", "call": group})
            }
            6 => json!({"op": "start_call", "call": group}),
            7 => {
                json!({"op": "cancel_request", "call": group, "ue": self.random.bool().then_some(ue)})
            }
            _ => {
                json!({"op": "set_lock", "ue": ue, "call": self.members.contains(&(ue, group)).then_some(group)})
            }
        };
        self.net.run(command);
    }

    /// Puts a datagram in transit for up to 150 ms. One in ten is lost, and one in ten is doubled.
    fn transmit(&mut self, ue: &'static str, uplink: bool, bytes: &[u8]) {
        for _ in 0..[0, 2].get(self.random.usize(..10)).copied().unwrap_or(1) {
            self.in_transit.push((
                self.net.now_ms + self.random.u64(..150),
                ue,
                uplink,
                bytes.to_vec(),
            ));
        }
    }

    fn send_random_datagram(&mut self, ue: &'static str) {
        let (_, group) = self.pick();
        let (kind, group) = match (self.talking.get(ue).copied(), self.random.u8(..20)) {
            (Some(own), 0..=2) => (MessageType::Release, own),
            (Some(_), _) | (None, 0) => {
                let voice = self.net.voice(ue);
                return self.transmit(ue, true, &voice);
            }
            (None, 1..=3) => (MessageType::Request, group),
            (None, 4) => (MessageType::Release, group),
            _ => return,
        };
        self.talking.remove(ue);
        let priority = self.random.u8(..4);
        let bytes = message(kind, self.net.floor_ssrc(ue, group), |message| {
            message.field(Field::PRIORITY, &[priority, 0])
        });
        self.transmit(ue, true, &bytes);
    }

    fn deliver(&mut self, ue: &'static str, uplink: bool, bytes: &[u8]) {
        let message = Message::first(bytes);
        if !uplink {
            match message.map(Message::kind) {
                Some(MessageType::Granted) => {
                    _ = self.talking.insert(ue, group_of(message.unwrap()))
                }
                // Some users ignore a revoke.
                Some(MessageType::Revoke | MessageType::Idle) if self.random.bool() => {
                    _ = self.talking.remove(ue)
                }
                _ => {}
            }
            return;
        }
        let is_its = |group: &&str| {
            self.members.contains(&(ue, group))
                && Some(self.net.floor_ssrc(ue, group)) == message.map(Message::ssrc)
        };
        match (message.map(Message::kind), GROUPS.into_iter().find(is_its)) {
            (Some(MessageType::Request), Some(group)) => {
                self.unanswered.entry((ue, group)).or_insert((self.net.now_ms, false));
                if let Some((_, asked)) = self.declarers.get_mut(group).filter(|own| own.0 == ue) {
                    asked.get_or_insert(self.net.now_ms);
                }
            }
            (Some(MessageType::Release), Some(group)) => {
                self.unanswered.remove(&(ue, group));
                self.stop_holding(ue, group);
            }
            _ => {}
        }
        self.net.send(ue, message.is_some(), bytes);
    }

    fn stop_holding(&mut self, ue: &'static str, group: &'static str) {
        if self.holders.remove(&(ue, group)).is_some() {
            self.held_until.insert((ue, group), self.net.now_ms);
        }
    }

    /// Checks what the node has just sent against the invariants, and transmits it to the UEs.
    fn check_sent(&mut self) {
        let sent: Vec<_> = UES
            .into_iter()
            .flat_map(|ue| self.net.datagrams(ue).into_iter().map(move |bytes| (ue, bytes)))
            .collect();
        for (ue, bytes) in &sent {
            let Some(message) = Message::first(bytes) else { continue };
            let key @ (ue, group) = (*ue, group_of(message));
            let indicator = message.indicator().unwrap_or(Indicator(0));
            let is_override = indicator.0 & DUAL_FLOOR != 0;
            match message.kind() {
                MessageType::Granted => _ = self.holders.insert(key, is_override),
                MessageType::Taken | MessageType::Idle | MessageType::ReleaseMultiTalker => {
                    let ends = match message.kind() {
                        MessageType::Taken => !indicator.shares_floor(),
                        MessageType::Idle => !is_override || self.holders.get(&key) == Some(&true),
                        _ => message.field(Field::USER_ID) == Some(ue.as_bytes()),
                    };
                    if ends && self.holders.contains_key(&key) {
                        self.stop_holding(ue, group);
                    }
                    if message.kind() == MessageType::Taken && is_override {
                        self.holders.entry(key).and_modify(|overrides| *overrides = false);
                    }
                    continue;
                }
                MessageType::QueuePositionInfo => {
                    self.unanswered.entry(key).and_modify(|(_, queued)| *queued = true);
                    continue;
                }
                MessageType::Revoke if message.number(Field::REJECT_CAUSE) == Some(3) => continue,
                _ => {}
            }
            self.unanswered.remove(&key);
        }
        for group in GROUPS {
            let talkers = Vec::from_iter(self.holders.keys().filter(|key| key.1 == group));
            assert!(talkers.len() <= self.floors[group].1, "{talkers:?} have the floor at once");
        }
        // Admission may end an emergency, or keep it from starting.
        for (group, (ue, asked)) in self.declarers.iter_mut().filter(|_| !self.admits) {
            asked.take_if(|_| !self.unanswered.contains_key(&(ue, group)));
            let is_late = asked.is_some_and(|asked| self.net.now_ms > asked + GRACE_MS + STEP_MS);
            assert!(!is_late, "{ue} has declared an emergency on {group}, and still waits");
        }
        for (ue, bytes) in sent {
            if Message::first(&bytes).is_none() {
                self.check_voice(ue, &summary(&bytes)["voice ".len()..]);
            }
            self.transmit(ue, false, &bytes);
        }
        // A request that is not queued may go unanswered only during the grace time of a revoke.
        let overdue = self
            .unanswered
            .iter()
            .find(|&(_, &(since, queued))| !queued && self.net.now_ms > since + GRACE_MS + STEP_MS);
        assert!(overdue.is_none(), "{overdue:?} has no answer");
    }

    fn check_voice(&mut self, listener: &str, talker: &str) {
        self.voice_packets += 1;
        let may_talk = |group: &&str| {
            let only_just = self
                .held_until
                .iter()
                .any(|(&key, until)| key == (talker, group) && self.net.now_ms < until + TAIL_MS);
            self.holders.keys().any(|&key| key == (talker, group)) || only_just
        };
        let mut groups = GROUPS.into_iter().filter(may_talk);
        assert!(
            listener != talker && groups.any(|group| self.members.contains(&(listener, group))),
            "{listener} heard {talker}"
        );
    }

    fn step(&mut self, busy: bool) {
        self.net.wait(STEP_MS);
        self.check_sent();
        self.in_transit.sort_by_key(|&(at, ..)| at);
        let due = self.in_transit.partition_point(|&(at, ..)| at <= self.net.now_ms);
        for (_, ue, uplink, bytes) in self.in_transit.drain(..due).collect::<Vec<_>>() {
            self.deliver(ue, uplink, &bytes);
            if uplink {
                self.check_sent();
            }
        }
        if busy {
            UES.into_iter().for_each(|ue| self.send_random_datagram(ue));
            if self.random.u8(..4) == 0 {
                self.run_random_command();
                self.check_sent();
            }
        }
    }

    /// Stops all UEs, and checks that floors are freed and calls end by themselves. Only
    /// emergencies, and requests that wait for members or bearers, need a command to end them.
    fn finish(&mut self) {
        (0..40).for_each(|_| self.step(false));
        self.net.wait(60_000);
        self.check_sent();
        for group in GROUPS {
            let call = self.net.show(&format!("calls/{group}"));
            assert!(
                call.is_null() || call["kind"] == "emergency" && call["talker"].is_null(),
                "{call} is stuck"
            );
        }
        for _ in 0..2 {
            self.net.run(GROUPS.map(|group| json!({"op": "end_call", "call": group})).into());
            self.check_sent();
        }
        assert_eq!(self.unanswered, BTreeMap::new(), "requests were never answered");
        assert_eq!(self.holders, BTreeMap::new(), "talkers were never told");

        let pool = self.net.show("pools/cell");
        assert_eq!(
            json!([pool["used"], pool["calls"], pool["waiting"]]),
            json!([0, [], []]),
            "bearers leaked"
        );
        let notices = self.net.node.notices().map(|notice| serde_json::to_value(notice).unwrap());
        let reserved: BTreeMap<_, _> = notices
            .filter(|notice| notice["event"] == "bearers")
            .map(|notice| (notice["ue"].to_string(), notice["bearers"].clone()))
            .collect();
        assert!(
            reserved.values().all(|bearers| *bearers == 0),
            "the operator was never told to free {reserved:?}"
        );
    }
}

#[test]
fn no_talker_too_many_no_stuck_floor_every_request_answered_no_leak_and_no_stray_audio() {
    check_seeds("0..2000", 1);
}

#[test]
fn the_same_holds_where_the_members_are_on_three_nodes() {
    check_seeds("0..200", 3);
}

fn check_seeds(seeds: &str, nodes: usize) {
    let seeds = std::env::var("SIMULATION_SEEDS").unwrap_or(seeds.to_owned());
    let (first, last) = seeds
        .split_once("..")
        .map(|(first, last)| (first.parse::<u64>().unwrap(), last.parse().unwrap()))
        .unwrap();
    let mut voice_packets = 0;
    for seed in first..last {
        let run = std::panic::catch_unwind(|| {
            let mut scenario = Scenario::new(seed, seed % 4 != 0, nodes);
            (0..60).for_each(|_| scenario.step(true));
            scenario.finish();
            scenario.voice_packets
        });
        voice_packets += run.unwrap_or_else(|_| panic!("seed {seed} failed"));
    }
    assert!(
        voice_packets > 20 * (last - first),
        "hardly anyone was heard: {voice_packets} packets"
    );
}

/// Runs a seed with an upgrade every `period` steps, and returns all that the node sent to UEs.
fn run_with_upgrades(seed: u64, admits: bool, period: u64, nodes: usize) -> Vec<String> {
    let mut scenario = Scenario::new(seed, admits, nodes);
    if nodes > 1 {
        // An upgrade moves the trunks' heartbeats. One that crosses the end of a broadcast repeats its Idle.
        scenario.kinds = &["normal", "emergency"];
    }
    for step in 1..=60 {
        scenario.step(true);
        if (step + seed) % period == period - 1 {
            scenario.net.nodes().nth(step as usize / period as usize % nodes).unwrap().upgrade();
            scenario.net.sync_nodes();
        }
    }
    scenario.finish();
    let lines = scenario.net.sent.iter().map(|sent| {
        format!("{:>8} {} {}", (sent.at - Time::ZERO).as_millis(), sent.to, summary(&sent.bytes))
    });
    let mut lines = Vec::from_iter(lines);
    lines.sort();
    lines
}

#[test]
fn no_ue_can_tell_that_the_node_was_upgraded() {
    for (seed, nodes) in (0..40).map(|seed| (seed, 1)).chain((0..15).map(|seed| (seed, 3))) {
        let [with, without] =
            [9, u64::MAX].map(|period| run_with_upgrades(seed, false, period, nodes));
        let same = with.iter().zip(&without).take_while(|(one, other)| one == other).count();
        let [with, without] =
            [&with, &without].map(|lines| Vec::from_iter(lines[same..].iter().take(8)));
        assert_eq!(with, without, "seed {seed} on {nodes} nodes");
    }
}

#[test]
fn upgrades_leave_no_request_unanswered_and_no_bearer_taken() {
    (0..40).for_each(|seed| {
        drop(
            std::panic::catch_unwind(|| run_with_upgrades(seed, true, 11, 1))
                .unwrap_or_else(|_| panic!("seed {seed} failed")),
        )
    });
}
