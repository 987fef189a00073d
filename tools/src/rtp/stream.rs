//! Decides whether a flow of datagrams is an RTP stream, and identifies its codec.

use std::rc::Rc;
use std::time::Duration;

use talkburst_control::{Announced, Payload};
use talkburst_dataplane::wire::{Endpoint, RtpHeader};

use super::Quality;
use super::amr::Amr;
use crate::pcap::Packet;

/// The evidence score at which a flow counts as RTP. One regular step in the sequence number and
/// timestamp reaches it at once. A step that is only plausible adds one point.
const CERTAIN: u8 = 4;
const CLOCK_RATES: [u32; 6] = [8000, 16_000, 32_000, 44_100, 48_000, VIDEO_CLOCK];
const VIDEO_CLOCK: u32 = 90_000;
/// How many packets of an unknown payload type are examined to guess the codec.
const SAMPLES: u64 = 50;
const EVENT_LEN: usize = 4;
const EVENTS: &str = "TELEPHONE-EVENT";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StreamKey {
    pub source: Endpoint,
    pub destination: Endpoint,
    pub ssrc: u32,
}

/// The packets of one SSRC from one address to another.
pub struct Stream {
    pub key: StreamKey,
    pub first: Duration,
    pub last: Duration,
    /// The number of packets, including duplicates.
    pub packets: u64,
    pub quality: Quality,
    /// The payload types, in the order in which they appear.
    pub payload_types: Vec<PayloadStats>,
    /// The SDP of the stream's receiver, or else that of its sender.
    sdp: Option<Rc<Announced>>,
    previous: Option<(RtpHeader, Duration)>,
    evidence: u8,
    /// The sum of the timestamp steps, and the seconds that they took. Their ratio is the clock
    /// rate.
    ticks: (i64, f64),
}

/// What is known about one payload type of a stream.
pub struct PayloadStats {
    pub payload_type: u8,
    packets: u64,
    /// The format according to SDP or RFC 3551, or else a guess from the payloads.
    pub payload: Option<Payload>,
    pub is_guess: bool,
    /// How many of the examined payloads fit each framing in [`Amr::ALL`].
    amr: [u64; 4],
    /// How many of the examined payloads have the length of a telephone event.
    events: u64,
}

impl StreamKey {
    pub fn of(packet: &Packet, header: RtpHeader) -> Self {
        Self { source: packet.source, destination: packet.destination, ssrc: header.ssrc() }
    }
}

impl Stream {
    pub(super) fn new(key: StreamKey, at: Duration) -> Self {
        let (quality, payload_types, ticks) = Default::default();
        Self {
            key,
            first: at,
            last: at,
            packets: 0,
            quality,
            payload_types,
            sdp: None,
            previous: None,
            evidence: 0,
            ticks,
        }
    }

    pub(super) fn describe(&mut self, announced: impl Fn(Endpoint) -> Option<Rc<Announced>>) {
        if self.sdp.is_none() {
            self.sdp = announced(self.key.destination).or_else(|| announced(self.key.source));
            self.payload_types.iter_mut().for_each(|stats| stats.look_up(self.sdp.as_deref()));
        }
    }

    pub(super) fn add(&mut self, packet: &Packet, header: RtpHeader) {
        (self.packets, self.last) = (self.packets + 1, self.last.max(packet.at));
        if let Some((previous, before)) = self.previous.replace((header, packet.at)) {
            self.add_evidence(
                previous,
                header,
                packet.at.as_secs_f64() - before.as_secs_f64(),
                packet.length,
            );
        }
        let known =
            self.payload_types.iter().position(|stats| stats.payload_type == header.payload_type());
        let index = known.unwrap_or_else(|| {
            self.payload_types.push(PayloadStats::new(header.payload_type(), self.sdp.as_deref()));
            self.payload_types.len() - 1
        });
        self.payload_types[index]
            .add(header.payload(&packet.payload).filter(|_| packet.is_whole()));
        let clock_rate = match &self.payload_types[index].payload {
            Some(payload) => (payload.name != EVENTS).then_some(payload.clock_rate),
            None => self.measured_rate().filter(|_| self.ticks.1 > 1.0),
        };
        self.quality.add(header, packet.at, clock_rate);
    }

    /// Whether the flow is known to be RTP. Other traffic can begin like an RTP header, but its
    /// sequence numbers and timestamps rarely advance like those of a stream.
    pub(super) fn is_certain(&self) -> bool {
        self.evidence >= CERTAIN
    }

    /// Returns the payload type with the most packets, preferring voice to telephone events and
    /// comfort noise.
    pub fn main_payload(&self) -> &PayloadStats {
        let is_voice = |stats: &PayloadStats| {
            stats
                .payload
                .as_ref()
                .is_none_or(|payload| ![EVENTS, "CN"].contains(&payload.name.as_str()))
        };
        self.payload_types
            .iter()
            .max_by_key(|stats| (is_voice(stats), stats.packets))
            .expect("a stream has a packet")
    }

    pub fn payload(&self, payload_type: u8) -> Option<&Payload> {
        self.payload_types.iter().find(|stats| stats.payload_type == payload_type)?.payload.as_ref()
    }

    pub fn clock_rate(&self) -> Option<u32> {
        self.main_payload()
            .payload
            .as_ref()
            .map(|payload| payload.clock_rate)
            .or_else(|| self.measured_rate())
    }

    pub fn is_audio(&self) -> bool {
        const STATIC_VIDEO: std::ops::RangeInclusive<u8> = 24..=34;
        let looks_like_audio = || {
            self.clock_rate() != Some(VIDEO_CLOCK)
                && !STATIC_VIDEO.contains(&self.main_payload().payload_type)
        };
        self.sdp.as_ref().map_or_else(looks_like_audio, |sdp| sdp.is_audio)
    }

    pub fn is_srtp(&self) -> bool {
        self.sdp.as_ref().is_some_and(|sdp| sdp.is_srtp)
    }

    fn measured_rate(&self) -> Option<u32> {
        let measured = self.ticks.0 as f64 / self.ticks.1;
        let error = |rate: &u32| (measured / f64::from(*rate) - 1.0).abs();
        CLOCK_RATES
            .into_iter()
            .min_by(|a, b| error(a).total_cmp(&error(b)))
            .filter(|rate| error(rate) < 0.25)
    }

    fn add_evidence(
        &mut self,
        previous: RtpHeader,
        header: RtpHeader,
        seconds: f64,
        length: usize,
    ) {
        let step = header.sequence().wrapping_sub(previous.sequence()) as i16;
        let ticks = header.timestamp().wrapping_sub(previous.timestamp()) as i32;
        let is_near = step.unsigned_abs() <= 100 && ticks.unsigned_abs() < 1 << 22;
        if is_near {
            self.ticks = (self.ticks.0 + i64::from(ticks), self.ticks.1 + seconds);
        }
        if self.is_certain() {
            return;
        }
        let is_regular = step == 1
            && (40..=1 << 14).contains(&ticks)
            && header.payload_type() == previous.payload_type();
        self.evidence = match step {
            // A DNS message has two small counts where RTP has its SSRC, so such an SSRC needs a
            // second step as evidence.
            _ if is_regular && (header.ssrc() & 0xff00_ff00 != 0 || self.evidence > 0) => CERTAIN,
            1.. if is_near && self.sdp.is_some() => CERTAIN,
            1.. if is_near && (ticks > 0 || length == RtpHeader::LEN + EVENT_LEN) => {
                self.evidence + 1
            }
            _ if is_near => self.evidence,
            _ => 0,
        };
    }
}

impl PayloadStats {
    fn new(payload_type: u8, sdp: Option<&Announced>) -> Self {
        let mut stats = Self {
            payload_type,
            packets: 0,
            payload: None,
            is_guess: true,
            amr: [0; 4],
            events: 0,
        };
        stats.look_up(sdp);
        stats
    }

    fn look_up(&mut self, sdp: Option<&Announced>) {
        let announced = sdp.and_then(|sdp| {
            sdp.payloads.iter().find(|payload| payload.payload_type == self.payload_type)
        });
        if let Some(payload) = announced.cloned().or_else(|| Payload::fixed(self.payload_type)) {
            (self.payload, self.is_guess) = (Some(payload), false);
        }
    }

    fn add(&mut self, payload: Option<&[u8]>) {
        self.packets += 1;
        let Some(payload) = payload.filter(|_| self.is_guess && self.packets <= SAMPLES) else {
            return;
        };
        self.events += u64::from(payload.len() == EVENT_LEN);
        self.amr
            .iter_mut()
            .zip(Amr::ALL)
            .for_each(|(fits, amr)| *fits += u64::from(amr.frames(payload).is_some()));
        let nearly_all = |count: u64| self.packets > 1 && 10 * count >= 9 * self.packets;
        let best = Amr::ALL
            .into_iter()
            .zip(self.amr)
            .max_by_key(|&(_, fits)| fits)
            .filter(|&(_, fits)| nearly_all(fits));
        self.payload = match best {
            _ if self.events == self.packets => {
                Some(Payload::new(self.payload_type, EVENTS, 8000, false))
            }
            best => best.map(|(amr, _)| {
                Payload::new(self.payload_type, amr.name(), amr.clock_rate(), amr.octet_aligned)
            }),
        };
    }
}

/// Returns a payload's codec as the `codec` field of a command spells it.
pub fn codec_name(payload: &Payload) -> String {
    format!("{}{}", payload.name, if payload.octet_aligned { ";octet-align=1" } else { "" })
}
