//! Works out what each UE should hear, by first playing the plan through a simulated node.

use std::ops::Range;
use std::time::Duration;

use serde_json::Value;
use talkburst_control::command::Command;
use talkburst_control::config::Defaults;
use talkburst_control::{EventKind, Simulation};
use talkburst_dataplane::Time;

use super::participants::Participants;
use super::plan::{Burst, Plan, RACE_MARGIN};
use super::talk::{Packet, TalkerAction};

/// Apart from a burst's first and last, only one packet in this many is simulated. That keeps the
/// burst going, which is all that selection needs.
const SPARSE: u32 = 15;

/// For each UE, the intervals of time in which it hears one call, or none.
pub struct Expected(Vec<Vec<Interval>>);

#[derive(Clone, Copy)]
struct Interval {
    from: Duration,
    group: Option<u32>,
    /// Whether the interval begins with the first packet of a burst.
    with_burst: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Requirement {
    /// The packet must arrive, and is the one that switches the UE to its call.
    Switch,
    /// The packet must arrive.
    Due,
    /// The packet races with a switch, so it may or may not arrive.
    Optional,
    /// The packet must not arrive.
    Wrong,
}

impl Expected {
    pub fn new(plan: &Plan, participants: &Participants) -> anyhow::Result<Self> {
        let mut node = Simulation::new(1, Defaults::default());
        let execute = |node: &mut Simulation, batch: Vec<Value>| {
            anyhow::Ok(node.execute(&Command::parse_batch(&serde_json::to_vec(&batch)?)?)?)
        };
        let routes = participants.provision(plan, false, |batch| execute(&mut node, batch))?;

        let mut steps: Vec<_> = plan.changes.keys().map(|&at| (at, None)).collect();
        for group in 0..plan.groups.len() as u32 {
            let actions =
                (0..).zip(TalkerAction::schedule(plan, group)).filter(|(index, (_, action))| {
                    index % SPARSE == 0
                        || !matches!(action, TalkerAction::Voice(Packet { edge: false, .. }))
                });
            steps.extend(actions.map(|(_, (at, action))| (at, Some((group, action)))));
        }
        steps.sort_by_key(|&(at, _)| at);

        let silence = Interval { from: Duration::ZERO, group: None, with_burst: false };
        let mut expected = Self(vec![vec![silence]; plan.listeners() as usize]);
        for (at, step) in steps {
            node.advance(Time::ZERO + at);
            expected.note(&node, participants, None);
            match step {
                Some((group, action)) => {
                    let (to, bytes) = action.datagram(routes[group as usize], at);
                    node.receive_at(
                        to.into(),
                        participants.talker(group).local_addr()?.into(),
                        &bytes,
                    );
                }
                None => {
                    _ = execute(
                        &mut node,
                        plan.changes[&at]
                            .iter()
                            .map(|&change| participants.command(change))
                            .collect(),
                    )?
                }
            }
            expected.note(
                &node,
                participants,
                matches!(step, Some((_, TalkerAction::Voice(_)))).then_some(at),
            );
            node.emitted().for_each(drop);
        }
        node.advance(Time::ZERO + plan.length);
        expected.note(&node, participants, None);
        Ok(expected)
    }

    pub fn classify(&self, ue: usize, packet: Packet) -> Requirement {
        let Some(intervals) = self.0.get(ue) else { return Requirement::Wrong };
        let at = |time: Duration| intervals.partition_point(|interval| interval.from <= time) - 1;
        let (index, heard) = (at(packet.due), Some(packet.group));
        if intervals[index].group == heard && certain(intervals, index).contains(&packet.due) {
            if intervals[index].from == packet.due { Requirement::Switch } else { Requirement::Due }
        } else if intervals
            [at(packet.due.saturating_sub(RACE_MARGIN))..=at(packet.due + RACE_MARGIN)]
            .iter()
            .any(|near| near.group == heard)
        {
            Requirement::Optional
        } else {
            Requirement::Wrong
        }
    }

    /// Every part of a burst that must reach a UE: the UE, the group, the burst, and the frames.
    pub fn due<'a>(
        &'a self,
        plan: &'a Plan,
    ) -> impl Iterator<Item = (usize, u32, Burst, Range<u32>)> {
        let intervals = self.0.iter().enumerate().flat_map(|(ue, intervals)| {
            (0..intervals.len()).filter_map(move |index| {
                Some((ue, intervals[index].group?, certain(intervals, index)))
            })
        });
        let parts = intervals.flat_map(|(ue, group, span)| {
            plan.groups[group as usize]
                .bursts
                .iter()
                .map(move |&burst| (ue, group, burst, burst.frames_in(&span)))
        });
        parts.filter(|(.., frames)| !frames.is_empty())
    }

    /// Records the switches that the node has reported since this last ran. `packet` is the time of
    /// the packet that was just played, if any, which is then what caused them.
    fn note(&mut self, node: &Simulation, participants: &Participants, packet: Option<Duration>) {
        for notice in node.notices() {
            if let EventKind::Switch { ue, to, .. } = notice.happening
                && let Some(ue) = participants.number(ue.as_str())
            {
                let from = packet.unwrap_or(Duration::from_millis(notice.at_ms));
                let group = to.and_then(|to| participants.number(to.as_str()));
                self.0[ue as usize].push(Interval { from, group, with_burst: packet.is_some() });
            }
        }
    }
}

/// Returns the part of an interval in which no packet races with a switch. A burst's first packet
/// cannot lose that race, because it causes the switch.
fn certain(intervals: &[Interval], index: usize) -> Range<Duration> {
    let Interval { from, with_burst, .. } = intervals[index];
    let end = intervals
        .get(index + 1)
        .map_or(Duration::MAX, |next| next.from.saturating_sub(RACE_MARGIN));
    if with_burst { from..end } else { from + RACE_MARGIN..end }
}
