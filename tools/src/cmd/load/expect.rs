//! What each UE should hear: the plan, played beforehand through the engine in virtual time.

use std::ops::Range;
use std::time::Duration;

use serde_json::Value;
use talkburst_control::command::Command;
use talkburst_control::config::Defaults;
use talkburst_control::{Happening, Simulation};
use talkburst_dataplane::Time;

use super::fleet::Cast;
use super::plan::{Burst, GUARD, Plan};
use super::talk::{Cue, Packet};

/// One packet in this many keeps a burst going, which is all that the selection needs.
const SPARSE: u32 = 15;

/// For each UE, the stretches of time for which it hears one call or none.
pub struct Expected(Vec<Vec<Stretch>>);

#[derive(Clone, Copy)]
struct Stretch {
    from: Duration,
    group: Option<u32>,
    /// Whether it begins with the first packet of a burst.
    with_burst: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    /// The packet must arrive, and is the one that switches the UE to its call.
    Switch,
    /// It must arrive.
    Due,
    /// It races with a switch, and may go either way.
    Free,
    /// It must not arrive.
    Wrong,
}

impl Expected {
    pub fn new(plan: &Plan, cast: &Cast) -> anyhow::Result<Self> {
        let mut node = Simulation::new(1, Defaults::default());
        let execute = |node: &mut Simulation, batch: Vec<Value>| {
            anyhow::Ok(node.execute(&Command::parse_batch(&serde_json::to_vec(&batch)?)?)?)
        };
        let routes = cast.provision(plan, false, |batch| execute(&mut node, batch))?;

        let mut steps: Vec<_> = plan.changes.keys().map(|&at| (at, None)).collect();
        for group in 0..plan.groups.len() as u32 {
            let cues = (0..).zip(Cue::script(plan, group)).filter(|(index, (_, cue))| {
                index % SPARSE == 0 || !matches!(cue, Cue::Voice(Packet { edge: false, .. }))
            });
            steps.extend(cues.map(|(_, (at, cue))| (at, Some((group, cue)))));
        }
        steps.sort_by_key(|&(at, _)| at);

        let silence = Stretch { from: Duration::ZERO, group: None, with_burst: false };
        let mut expected = Self(vec![vec![silence]; plan.listeners() as usize]);
        for (at, step) in steps {
            node.advance(Time::ZERO + at);
            expected.note(&node, cast, None);
            match step {
                Some((group, cue)) => {
                    let (to, bytes) = cue.datagram(routes[group as usize], at);
                    node.receive_at(to.into(), cast.talker(group).local_addr()?.into(), &bytes);
                }
                None => {
                    _ = execute(
                        &mut node,
                        plan.changes[&at].iter().map(|&change| cast.command(change)).collect(),
                    )?
                }
            }
            expected.note(&node, cast, matches!(step, Some((_, Cue::Voice(_)))).then_some(at));
            node.emitted().for_each(drop);
        }
        node.advance(Time::ZERO + plan.length);
        expected.note(&node, cast, None);
        Ok(expected)
    }

    pub fn judge(&self, ue: usize, packet: Packet) -> Verdict {
        let Some(stretches) = self.0.get(ue) else { return Verdict::Wrong };
        let at = |time: Duration| stretches.partition_point(|stretch| stretch.from <= time) - 1;
        let (index, heard) = (at(packet.due), Some(packet.group));
        if stretches[index].group == heard && certain(stretches, index).contains(&packet.due) {
            if stretches[index].from == packet.due { Verdict::Switch } else { Verdict::Due }
        } else if stretches[at(packet.due.saturating_sub(GUARD))..=at(packet.due + GUARD)]
            .iter()
            .any(|near| near.group == heard)
        {
            Verdict::Free
        } else {
            Verdict::Wrong
        }
    }

    /// Every part of a burst that must reach a UE: the UE, the group, the burst, and the frames.
    pub fn due<'a>(
        &'a self,
        plan: &'a Plan,
    ) -> impl Iterator<Item = (usize, u32, Burst, Range<u32>)> {
        let stretches = self.0.iter().enumerate().flat_map(|(ue, stretches)| {
            (0..stretches.len()).filter_map(move |index| {
                Some((ue, stretches[index].group?, certain(stretches, index)))
            })
        });
        let parts = stretches.flat_map(|(ue, group, span)| {
            plan.groups[group as usize]
                .bursts
                .iter()
                .map(move |&burst| (ue, group, burst, burst.frames_in(&span)))
        });
        parts.filter(|(.., frames)| !frames.is_empty())
    }

    /// Takes in the switches since the last look, which a packet of that time may have caused.
    fn note(&mut self, node: &Simulation, cast: &Cast, packet: Option<Duration>) {
        for notice in node.notices() {
            if let Happening::Switch { ue, to, .. } = notice.happening
                && let Some(ue) = cast.number(ue.as_str())
            {
                let from = packet.unwrap_or(Duration::from_millis(notice.at_ms));
                let group = to.and_then(|to| cast.number(to.as_str()));
                self.0[ue as usize].push(Stretch { from, group, with_burst: packet.is_some() });
            }
        }
    }
}

/// The part of a stretch in which no packet races with a switch. A burst's own first packet
/// cannot lose that race.
fn certain(stretches: &[Stretch], index: usize) -> Range<Duration> {
    let Stretch { from, with_burst, .. } = stretches[index];
    let end =
        stretches.get(index + 1).map_or(Duration::MAX, |next| next.from.saturating_sub(GUARD));
    if with_burst { from..end } else { from + GUARD..end }
}
