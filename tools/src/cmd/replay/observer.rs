//! Watches a node's input and output, and matches each delivered packet to the packet that it is a
//! copy of. The report therefore rests on the packets, and not on what the node says that it did.

use std::collections::{BTreeMap, VecDeque};
use std::hash::BuildHasher;
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use hashbrown::{DefaultHashBuilder, HashMap};
use serde_json::Value;
use talkburst_control::Payload;
use talkburst_control::command::{Command, Id, Outcome};
use talkburst_dataplane::wire::{Endpoint, RtpHeader};

use super::address_map::AddressMap;
use super::expect::Expectation;
use super::feed::TimedPacket;
use super::scenario::Scenario;
use crate::audio::tracks::{Encoding, Recordings};
use crate::output::file::OutputFile;
use crate::rtp::{StreamAnalysis, StreamKey};
use crate::timeline::{Check, Event, Timeline};

/// An original is forgotten after this time, which is longer than any copy takes to arrive.
const MAX_COPY_DELAY: Duration = Duration::from_secs(2);

pub struct Observer<'a> {
    pub addresses: AddressMap,
    analyses: &'a [StreamAnalysis],
    timeline: Timeline,
    expectations: Vec<Expectation>,
    printed: &'a mut dyn Write,
    log: Option<OutputFile>,
    recordings: Option<Recordings>,
    /// The calls' recent packets, by a digest of their bodies.
    originals: HashMap<u64, VecDeque<Original<'a>>>,
    /// The same digests, oldest first, so that they can be expired.
    digests: VecDeque<(Duration, u64)>,
    hasher: DefaultHashBuilder,
    taken: u64,
    repeats: u64,
    cut_short: u64,
    sent: BTreeMap<Endpoint, u64>,
}

/// A packet that the node received for a call.
struct Original<'a> {
    at: Duration,
    call: Id,
    /// The UE on whose own leg the packet came, or `None` for the shared leg.
    leg: Option<Id>,
    header: RtpHeader,
    /// The payload's format, or `None` if it is unknown or encrypted.
    payload: Option<&'a Payload>,
}

impl<'a> Observer<'a> {
    pub fn new(
        scenario: &Scenario,
        analyses: &'a [StreamAnalysis],
        printed: &'a mut dyn Write,
        log: Option<OutputFile>,
        audio: Option<&Path>,
    ) -> anyhow::Result<Self> {
        let (addresses, timeline, originals, digests, hasher, sent) = Default::default();
        let (expectations, recordings) =
            (scenario.expectations.clone(), audio.map(Recordings::new).transpose()?);
        Ok(Self {
            addresses,
            analyses,
            timeline,
            expectations,
            printed,
            log,
            recordings,
            originals,
            digests,
            hasher,
            taken: 0,
            repeats: 0,
            cut_short: 0,
            sent,
        })
    }

    pub fn commands(&mut self, commands: &[Command], outcomes: &[Outcome]) {
        self.addresses.note(commands, outcomes);
        for command in commands {
            match command {
                Command::PutUe(ue) => self.timeline.name_ue(&ue.ue),
                Command::PutGroup(group) => self.timeline.name_call(&group.group),
                _ => {}
            }
        }
    }

    /// Whether a captured packet should be played. Repeated and truncated ones are only counted.
    pub fn should_play(&mut self, TimedPacket { packet, .. }: TimedPacket<'_>) -> bool {
        self.repeats += u64::from(packet.repeat);
        self.cut_short += u64::from(!packet.repeat && !packet.is_whole());
        !packet.repeat && packet.is_whole()
    }

    /// Records a packet that was played to the node from `source`.
    pub fn played(
        &mut self,
        TimedPacket { at, capture, packet }: TimedPacket<'_>,
        source: Endpoint,
    ) {
        self.taken += 1;
        while let Some((_, digest)) =
            self.digests.pop_front_if(|(since, _)| *since + MAX_COPY_DELAY < at)
        {
            if self
                .originals
                .get_mut(&digest)
                .is_some_and(|alike| alike.pop_front().is_some() && alike.is_empty())
            {
                self.originals.remove(&digest);
            }
        }
        let Ok(header) = RtpHeader::parse(&packet.payload, true) else { return };
        let stream = self.analyses[capture].stream(&StreamKey::of(packet, header));
        let payload = stream.and_then(|stream| stream.payload(header.payload_type()));
        let clock_rate = stream
            .filter(|stream| stream.main_payload().payload_type == header.payload_type())
            .and_then(|stream| stream.clock_rate());
        let payload = payload.filter(|_| !stream.is_some_and(|stream| stream.is_srtp()));
        let digest = self.hasher.hash_one(&packet.payload[RtpHeader::LEN..]);
        for ingress in
            self.addresses.ingress_ports(source).iter().filter(|ingress| !ingress.is_floor)
        {
            let (leg, talker) = if ingress.call.is_some() {
                (ingress.ue.as_ref(), None)
            } else {
                (None, ingress.ue.as_ref())
            };
            let own = talker
                .and_then(|ue| self.addresses.talks_on.get(ue))
                .filter(|call| self.addresses.has_local_floor(call));
            let Some(call) = ingress.call.as_ref().or(own) else { continue };
            self.timeline.talked(call, leg, at, header, clock_rate);
            let is_for = |ue: &Id| {
                talker != Some(ue)
                    && leg.map_or(!self.addresses.has_own_leg(ue, call), |leg| leg == ue)
            };
            let watching = self
                .expectations
                .iter_mut()
                .filter(|expected| expected.call.as_ref() == Some(call) && is_for(&expected.ue));
            watching.for_each(|expected| expected.sent(at));
            self.originals.entry(digest).or_default().push_back(Original {
                at,
                call: call.clone(),
                leg: leg.cloned(),
                header,
                payload,
            });
            self.digests.push_back((at, digest));
        }
    }

    /// Records a datagram that the node sent. The events up to its time must be recorded first.
    pub fn delivered(
        &mut self,
        at: Duration,
        from: Endpoint,
        to: Endpoint,
        bytes: &[u8],
    ) -> anyhow::Result<()> {
        *self.sent.entry(to).or_default() += 1;
        let Some((ue, header)) =
            self.addresses.listener_at(from, to).zip(RtpHeader::parse(bytes, true).ok())
        else {
            return Ok(());
        };
        let alike = self
            .originals
            .get(&self.hasher.hash_one(&bytes[RtpHeader::LEN..]))
            .into_iter()
            .flatten();
        // Several originals can have the same body, as silence does in every call. An unchanged
        // header then decides between them, or else the call that the UE was switched to.
        let alike = alike.rev().filter(|original| {
            original.at <= at && original.leg.as_ref().is_none_or(|leg| leg == ue)
        });
        let mut best = None;
        for original in alike.take(256) {
            let fit = (
                original.header.with_payload_type(0) == header.with_payload_type(0),
                self.timeline.was_selected(ue, &original.call, at),
            );
            if best.is_none_or(|(best, _)| fit > best) {
                best = Some((fit, original));
            }
            if fit == (true, true) {
                break;
            }
        }
        let original = best.map(|(_, original)| original);
        let (call, at) =
            (original.map(|original| &original.call), original.map_or(at, |original| original.at));
        self.expectations
            .iter_mut()
            .filter(|expected| expected.ue == *ue)
            .for_each(|expected| expected.heard(call, at));
        let Some(original) = original else { return Ok(()) };
        self.timeline.heard(ue, &original.call, at);
        if let Some(recordings) = &mut self.recordings {
            let group = self.addresses.groups.get(&original.call).map(|(group, _)| &**group);
            let mixes = self
                .addresses
                .ues
                .get(ue)
                .is_some_and(|(ue, _)| ue.max_streams.is_some_and(|streams| streams.get() > 1));
            let encoding = Encoding::of(original.payload, group, original.header.payload_type());
            recordings.add(
                (ue, mixes.then_some(&original.call)),
                encoding,
                at,
                original.header,
                header.payload(bytes).unwrap_or_default(),
            )?;
        }
        Ok(())
    }

    pub fn event(&mut self, json: Value) -> anyhow::Result<()> {
        self.log.iter_mut().try_for_each(|log| writeln!(log, "{json}"))?;
        let event: Event = serde_json::from_value(json)?;
        if let Some((ue, call)) =
            event.ue.clone().zip(event.call.clone()).filter(|_| event.event == "floor_granted")
        {
            self.addresses.talks_on.insert(ue, call);
        } else if event.event == "floor_released" {
            event.ue.iter().for_each(|ue| _ = self.addresses.talks_on.remove(ue));
        }
        self.timeline.note(&event);
        if !event.is_routine() {
            writeln!(
                self.printed,
                "{:>5}.{:03} s  {event}",
                event.at_ms / 1000,
                event.at_ms % 1000
            )?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> std::io::Result<()> {
        self.printed.flush()
    }

    /// Prints the timeline, the totals with the node's `drops`, and the expectations.
    pub fn finish(mut self, drops: Vec<(u64, String)>) -> anyhow::Result<(Timeline, Vec<Check>)> {
        if self.taken == 0 {
            self.suggest_sources();
        }
        self.log.map(OutputFile::finish).transpose()?;
        let files = self.recordings.map(Recordings::finish).transpose()?;
        self.timeline.print(&mut self.printed)?;
        let frames: u64 = self.analyses.iter().map(|analysis| analysis.frames).sum();
        writeln!(
            self.printed,
            "\n{frames:>9}  frames read\n{:>9}  packets from groups and UEs",
            self.taken
        )?;
        let skipped = [
            (self.repeats, "skipped: captured twice"),
            (self.cut_short, "skipped: cut short by the snap length"),
        ];
        let sent = self.sent.iter().map(|(to, &count)| (count, format!("sent to {to}")));
        let totals = skipped
            .into_iter()
            .map(|(count, why)| (count, why.to_owned()))
            .chain(drops)
            .chain(sent)
            .chain(files.into_iter().flatten());
        totals
            .filter(|&(count, _)| count > 0)
            .try_for_each(|(count, what)| writeln!(self.printed, "{count:>9}  {what}"))?;
        let checks = Vec::from_iter(self.expectations.iter().map(Expectation::check));
        checks.first().map(|_| writeln!(self.printed)).transpose()?;
        for Check { name, failure } in &checks {
            match failure {
                Some(failure) => writeln!(self.printed, "FAILED  {name}: {failure}")?,
                None => writeln!(self.printed, "ok      {name}")?,
            }
        }
        Ok((self.timeline, checks))
    }

    /// When no packet matched the scenario, lists the streams that it could have matched.
    fn suggest_sources(&self) {
        let streams = self.analyses.iter().flat_map(|analysis| &analysis.streams).take(10);
        let known = Vec::from_iter(streams.map(|stream| {
            let remark = if stream.is_audio() { "" } else { ", not audio" };
            format!(
                "{} to {} ({} packets{remark})",
                stream.key.source, stream.key.destination, stream.packets
            )
        }));
        let known = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
        tracing::warn!(
            "no complete packet in the capture matches a group of the scenario; RTP streams in the capture: {known}"
        );
    }
}
