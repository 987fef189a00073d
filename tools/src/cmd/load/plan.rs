//! Generates a run's plan from a seed: who talks when, and when primaries and locks change.
//!
//! UEs come in blocks, and all UEs of a block are affiliated to the same groups. Within a block,
//! the events that can switch a UE have separate times in each period. First a burst may start,
//! then a burst may end, then a conversation may end, and then primaries and locks change. No two
//! are close enough to race, so there is exactly one right answer to what each UE hears.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use fastrand::Rng;

use crate::handset::FRAME;

pub const MAX_UES: u32 = 1_000_000;
/// A delay of more than this could change the order of two events.
pub const RACE_MARGIN: Duration = Duration::from_millis(60);

const PERIOD: Duration = Duration::from_millis(400);
const FRAMES_PER_PERIOD: u32 = 20;
/// A burst lasts whole periods plus these frames, so its last packet is 100 ms into a period. With
/// the two timers below, the burst then ends 100 ms into a period, whether by Floor Release or by
/// timer. Its conversation ends 200 ms into a period.
const EXTRA_FRAMES: u32 = 6;
pub const BURST_GAP_MS: u32 = 400;
pub const CONVERSATION_MS: u32 = 2100;
const CHANGE_WINDOW_MS: Range<u64> = 280..320;
/// Changes this close together go in one batch.
const CHANGE_TICK_MS: u64 = 2;
/// A late joiner joins a burst that has at least this long to run, and stays this long.
const LATE_JOINER_STAY: Duration = Duration::from_millis(300);
/// Bursts last from 0.9 to 5.7 seconds.
const BURST_PERIODS: RangeInclusive<u32> = 2..=14;

#[derive(Clone, clap::Args)]
pub struct Parameters {
    /// The number of UEs
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_UES)))]
    pub ues: u32,
    /// The members of each group: a number, or a range from which sizes are chosen at random
    #[arg(long, default_value = "20-200", value_name = "N|MIN-MAX", value_parser = sizes)]
    group_size: RangeInclusive<u32>,
    /// The number of groups that each UE is affiliated to
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    affiliations: u32,
    /// The share of the time that each group talks, from 0 to 1
    #[arg(long, default_value_t = 0.3, value_name = "SHARE", value_parser = share)]
    talking: f64,
    /// The share of the groups whose calls are emergencies, from 0 to 1
    #[arg(long, default_value_t = 0.02, value_name = "SHARE", value_parser = share)]
    emergencies: f64,
    /// How many times a second some UE changes its primary or its lock
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u32).range(..=100_000))]
    churn: u32,
    /// How many extra UEs a second join a call in mid-burst, and leave soon after
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(..=1000))]
    late_entries: u32,
    /// Send voice as the groups' controlling servers would, without floor control
    #[arg(long)]
    no_floor: bool,
    /// Have the node rewrite the RTP headers that it sends to the UEs
    #[arg(long)]
    pub rewrite: bool,
    /// How many seconds to play for
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=3000))]
    seconds: u16,
    /// The random seed. The same seed gives the same bursts and changes
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub struct Plan {
    pub length: Duration,
    /// Whether the node controls the groups' floors. Each group then has a UE that requests the
    /// floor.
    pub floor: bool,
    pub blocks: Vec<UeBlock>,
    /// The burst that each late joiner enters. Late joiners are numbered after the other UEs.
    pub late_joiners: Vec<Burst>,
    pub groups: Vec<Group>,
    /// Each UE's primary at the start.
    pub primaries: Vec<u32>,
    pub changes: BTreeMap<Duration, Vec<Change>>,
}

/// Consecutive UEs that are all affiliated to the same groups.
pub struct UeBlock {
    pub ues: Range<u32>,
    pub groups: Range<u32>,
    phase: Duration,
}

pub struct Group {
    pub emergency: bool,
    pub priority: u8,
    pub bursts: Vec<Burst>,
}

#[derive(Clone, Copy)]
pub struct Burst {
    pub start: Duration,
    pub frames: u32,
}

#[derive(Clone, Copy)]
pub enum Change {
    Primary { ue: u32, group: u32 },
    Lock { ue: u32, group: Option<u32> },
    Join { ue: u32, group: u32 },
    Leave { ue: u32, group: u32 },
}

impl Burst {
    pub fn time_of(self, frame: u32) -> Duration {
        self.start + FRAME * frame
    }

    /// Returns the burst's frames that fall within a span of time.
    pub fn frames_in(self, span: &Range<Duration>) -> Range<u32> {
        let first_from = |time: Duration| {
            time.saturating_sub(self.start)
                .as_nanos()
                .div_ceil(FRAME.as_nanos())
                .min(self.frames.into()) as u32
        };
        first_from(span.start)..first_from(span.end)
    }
}

impl Plan {
    pub fn new(parameters: &Parameters) -> Self {
        let random = &mut Rng::with_seed(parameters.seed);
        let length = Duration::from_secs(parameters.seconds.into());
        let mut plan = Self {
            length,
            floor: !parameters.no_floor,
            blocks: Vec::new(),
            late_joiners: Vec::new(),
            groups: Vec::new(),
            primaries: Vec::new(),
            changes: BTreeMap::new(),
        };
        while let first = plan.ues()
            && first < parameters.ues
        {
            let groups =
                plan.groups.len() as u32..plan.groups.len() as u32 + parameters.affiliations;
            let ues = first..parameters.ues.min(first + random.u32(parameters.group_size.clone()));
            let phase = PERIOD.mul_f64(random.f64());
            let mut starts = HashSet::new();
            for _ in groups.clone() {
                let bursts = bursts(
                    parameters.talking,
                    phase + FRAME.mul_f64(random.f64())..length,
                    &mut starts,
                    random,
                );
                plan.groups.push(Group {
                    emergency: random.f64() < parameters.emergencies,
                    priority: random.u8(..4),
                    bursts,
                });
            }
            plan.primaries.extend(ues.clone().map(|_| random.u32(groups.clone())));
            plan.blocks.push(UeBlock { ues, groups, phase });
        }
        plan.random_changes(u64::from(parameters.churn) * u64::from(parameters.seconds), random);
        plan.random_late_joins(parameters.late_entries * u32::from(parameters.seconds), random);
        plan
    }

    /// Returns the number of UEs, including the late joiners.
    pub fn listeners(&self) -> u32 {
        self.ues() + self.late_joiners.len() as u32
    }

    pub fn ues(&self) -> u32 {
        self.primaries.len() as u32
    }

    /// Adds the late joiners. Each has only one group, so it can join at any time without a race.
    fn random_late_joins(&mut self, count: u32, random: &mut Rng) {
        let length = |burst: Burst| FRAME * burst.frames;
        let bursts: Vec<_> = (0..)
            .zip(&self.groups)
            .flat_map(|(group, Group { bursts, .. })| {
                bursts.iter().map(move |&burst| (group, burst))
            })
            .filter(|&(_, burst)| length(burst) > RACE_MARGIN + LATE_JOINER_STAY)
            .collect();
        for _ in 0..count {
            let Some(&(group, burst)) = random.choice(&bursts) else { return };
            let at = burst.start
                + RACE_MARGIN
                + (length(burst) - RACE_MARGIN - LATE_JOINER_STAY).mul_f64(random.f64());
            let ue = self.listeners();
            self.changes.entry(at).or_default().push(Change::Join { ue, group });
            self.changes
                .entry(at + LATE_JOINER_STAY)
                .or_default()
                .push(Change::Leave { ue, group });
            self.late_joiners.push(burst);
        }
    }

    /// Adds the changes. Most set a UE's primary, and the rest set a lock or clear the oldest lock.
    fn random_changes(&mut self, count: u64, random: &mut Rng) {
        let periods = self.length.div_duration_f64(PERIOD) as u32;
        let mut locked = VecDeque::new();
        for index in 0..count {
            let unlock = locked.pop_front_if(|_| index % 10 == 9);
            let ue = unlock.unwrap_or_else(|| random.u32(..self.ues()));
            let block = &self.blocks[self.blocks.partition_point(|block| block.ues.end <= ue)];
            let group = random.u32(block.groups.clone());
            let change = match unlock {
                Some(_) => Change::Lock { ue, group: None },
                None if index % 10 < 2 => {
                    locked.push_back(ue);
                    Change::Lock { ue, group: Some(group) }
                }
                None => Change::Primary { ue, group },
            };
            let in_period = (block.phase.as_millis() as u64 + random.u64(CHANGE_WINDOW_MS))
                % PERIOD.as_millis() as u64;
            let at = PERIOD * (index * u64::from(periods) / count) as u32
                + Duration::from_millis(in_period / CHANGE_TICK_MS * CHANGE_TICK_MS);
            self.changes.entry(at).or_default().push(change);
        }
    }
}

/// Generates one group's bursts within `time`. `starts` holds the periods in which a burst of the
/// same block already starts.
fn bursts(
    talking: f64,
    time: Range<Duration>,
    starts: &mut HashSet<u32>,
    random: &mut Rng,
) -> Vec<Burst> {
    let mean_burst = f64::from(BURST_PERIODS.start() + BURST_PERIODS.end()) / 2.0;
    let pause = |random: &mut Rng| {
        (-(1.0 - random.f64()).ln() * mean_burst * (1.0 - talking) / talking) as u32
    };
    let mut period = if random.f64() < talking { 0 } else { pause(random) };
    let mut bursts = Vec::new();
    while time.start + PERIOD * period < time.end && talking > 0.0 {
        if !starts.insert(period) {
            period += 1;
            continue;
        }
        let periods = if talking == 1.0 { u16::MAX.into() } else { random.u32(BURST_PERIODS) };
        let burst = Burst {
            start: time.start + PERIOD * period,
            frames: periods * FRAMES_PER_PERIOD + EXTRA_FRAMES,
        };
        bursts.push(Burst { frames: burst.frames_in(&time).end, ..burst });
        // The pause is at least two periods, by which time the burst has certainly ended.
        period = (period + periods).saturating_add(pause(random).max(2));
    }
    bursts
}

fn sizes(text: &str) -> Result<RangeInclusive<u32>, String> {
    let (min, max) = text.split_once('-').unwrap_or((text, text));
    match (min.parse(), max.parse()) {
        (Ok(min @ 1..), Ok(max @ ..=MAX_UES)) if min <= max => Ok(min..=max),
        _ => Err("expected a size like 100, or a range like 20-200".to_owned()),
    }
}

fn share(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("expected a number from 0 to 1".to_owned())
}
