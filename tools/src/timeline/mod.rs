//! Records who talked, who heard what and why, and draws that as text or as HTML.

mod event;
mod html;
mod terminal;

use std::ops::Range;
use std::time::Duration;

use hashbrown::HashMap;
use talkburst_control::command::Id;
use talkburst_dataplane::wire::RtpHeader;

pub use event::Event;
pub use html::Check;

use crate::rtp::Quality;

/// Packets closer together than this are drawn as one bar.
const GAP: Duration = Duration::from_millis(200);
const FRAME: Duration = crate::handset::FRAME;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(250);
/// The most samples of loss and jitter that are kept for one call.
const MAX_SAMPLES: usize = 512;

/// One lane, or row, for each call and each UE. Its memory grows with the number of bursts and
/// events, and not with the number of packets.
#[derive(Default)]
pub struct Timeline {
    calls: Lanes<CallLane>,
    ues: Lanes<UeLane>,
    end: Duration,
}

/// Lanes by id, in the order in which the ids first appeared.
struct Lanes<Lane> {
    lanes: Vec<(Id, Lane)>,
    indexes: HashMap<Id, usize>,
}

#[derive(Default)]
struct CallLane {
    bursts: Vec<Range<Duration>>,
    events: Vec<Event>,
    packets: u64,
    /// The call's most recent streams, by SSRC and leg.
    streams: Vec<((u32, Option<Id>), Quality)>,
    lost: u64,
    max_jitter: f64,
    /// For each interval: its start, the packets lost in it, and its highest jitter in seconds.
    samples: Vec<(Duration, u64, f64)>,
    /// How often the number of samples has been halved, which doubles their interval each time.
    halvings: u32,
}

#[derive(Default)]
struct UeLane {
    /// The spans that the UE heard, each with the index of its call.
    heard: Vec<(usize, Range<Duration>)>,
    events: Vec<Event>,
    packets: u64,
}

impl Timeline {
    pub fn name_call(&mut self, call: &Id) {
        self.calls.index(call);
    }

    pub fn name_ue(&mut self, ue: &Id) {
        self.ues.index(ue);
    }

    /// Records a packet that the node received for a call. `leg` names the UE if the packet came on
    /// that UE's own leg, and is `None` for the shared leg.
    pub fn talked(
        &mut self,
        call: &Id,
        leg: Option<&Id>,
        at: Duration,
        header: RtpHeader,
        clock_rate: Option<u32>,
    ) {
        self.end = self.end.max(at + FRAME);
        let lane = self.calls.lane(call);
        match lane.bursts.last_mut() {
            Some(burst) if at < burst.end + GAP => burst.end = burst.end.max(at + FRAME),
            _ => lane.bursts.push(at..at + FRAME),
        }
        lane.measure((header.ssrc(), leg.cloned()), at, header, clock_rate);
    }

    /// Records a packet that a UE received.
    pub fn heard(&mut self, ue: &Id, call: &Id, at: Duration) {
        self.end = self.end.max(at + FRAME);
        let (call, lane) = (self.calls.index(call), self.ues.lane(ue));
        lane.packets += 1;
        // A UE hears at most 128 calls at once, so the search can stop there.
        match lane.heard.iter_mut().rev().take(128).find(|(own, _)| *own == call) {
            Some((_, span)) if at < span.end + GAP => span.end = span.end.max(at + FRAME),
            _ => lane.heard.push((call, at..at + FRAME)),
        }
    }

    pub fn note(&mut self, event: &Event) {
        if let Some(call) = event.call.as_ref().filter(|_| event.is_of_call()) {
            self.calls.lane(call).events.push(event.clone());
        } else if let Some(ue) = event.ue.as_ref().filter(|_| event.is_of_ue()) {
            self.ues.lane(ue).events.push(event.clone());
        }
    }

    /// Whether the switch events so far say that a UE was receiving a call at this time.
    pub fn was_selected(&self, ue: &Id, call: &Id, at: Duration) -> bool {
        let events =
            self.ues.indexes.get(ue).map_or(&[][..], |&index| &self.ues.lanes[index].1.events);
        let is_about = |event: &&Event| {
            event.at() <= at
                && [&event.from, &event.to].iter().any(|own| own.as_ref() == Some(call))
        };
        events
            .iter()
            .rev()
            .take(256)
            .find(is_about)
            .is_some_and(|switch| switch.to.as_ref() == Some(call))
    }
}

impl CallLane {
    fn measure(
        &mut self,
        key: (u32, Option<Id>),
        at: Duration,
        header: RtpHeader,
        clock_rate: Option<u32>,
    ) {
        let index = self.streams.iter().rposition(|(own, _)| *own == key).unwrap_or_else(|| {
            self.streams.drain(..self.streams.len().saturating_sub(63));
            self.streams.push((key, Quality::default()));
            self.streams.len() - 1
        });
        let quality = &mut self.streams[index].1;
        let before = quality.lost;
        quality.add(header, at, clock_rate);
        (self.packets, self.lost) = (self.packets + 1, self.lost + quality.lost - before);
        let (missing, jitter) = (quality.lost.saturating_sub(before), quality.jitter);
        self.max_jitter = self.max_jitter.max(jitter);
        match self.samples.last_mut() {
            Some((from, lost, highest)) if at < *from + SAMPLE_INTERVAL * (1 << self.halvings) => {
                (*lost, *highest) = (*lost + missing, highest.max(jitter))
            }
            _ => self.samples.push((at, missing, jitter)),
        }
        if self.samples.len() > MAX_SAMPLES {
            let merge = |pair: &[(Duration, u64, f64)]| {
                pair.iter()
                    .fold((pair[0].0, 0, 0.0), |sum, one| (sum.0, sum.1 + one.1, one.2.max(sum.2)))
            };
            (self.samples, self.halvings) =
                (self.samples.chunks(2).map(merge).collect(), (self.halvings + 1).min(24));
        }
    }
}

impl<Lane> Default for Lanes<Lane> {
    fn default() -> Self {
        Self { lanes: Vec::new(), indexes: HashMap::new() }
    }
}

impl<Lane: Default> Lanes<Lane> {
    fn index(&mut self, id: &Id) -> usize {
        self.indexes.get(id).copied().unwrap_or_else(|| {
            self.indexes.insert(id.clone(), self.lanes.len());
            self.lanes.push((id.clone(), Lane::default()));
            self.lanes.len() - 1
        })
    }

    fn lane(&mut self, id: &Id) -> &mut Lane {
        let index = self.index(id);
        &mut self.lanes[index].1
    }
}

/// Returns the smallest round step that is at least `least`. A round step is 10, 20, 25 or 50 ms
/// times a power of ten.
fn round_step(least: Duration) -> Duration {
    let steps = (0..12).flat_map(|power| {
        [10, 20, 25, 50].map(|step| Duration::from_millis(step * 10u64.pow(power)))
    });
    steps.into_iter().find(|&step| step >= least).unwrap_or(least)
}
