//! Follows who talks on a leg, so that a rewritten stream carries one talker at a time.
//!
//! The first packet of a second stream may be a change of talker, in which case no packet may be
//! lost. It may also be an intruder, in which case none may be played. Only later packets tell the
//! two apart, so the packet waits until the current talker either falls quiet or goes on.
//! Passthrough UEs get every packet at once regardless.
//!
//! Gateways send telephone events, comfort noise and keep-alives beside their speech, some under
//! another SSRC or in another numbering. None of that is a second talker.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Audio;
use crate::Time;
use crate::engine::egress::{Run, ticks};
use crate::wire::RtpHeader;

/// A talker that is silent for this long has finished. It covers a 60 ms packet and some jitter.
const TALKER_GAP: Duration = Duration::from_millis(70);
/// A second talker with this many packets waiting takes over with its next packet.
const MAX_WAITING: u8 = 3;
/// The talker's last packet may be overtaken by its successor's first. More than this many means
/// that both are talking.
const MAX_OVERLAP: u8 = 1;
/// Sequence steps that still count as the same stream (RFC 3550, appendix A.1).
const SAME_STREAM: std::ops::Range<i16> = -100..3000;
/// How far a timestamp may run ahead of the clock, and how much more for each packet missed.
const MAX_LEAD: Duration = Duration::from_secs(1);
const MAX_PACKET_TIME: Duration = Duration::from_millis(200);
/// The payload of a telephone event. No codec's speech is this short.
const EVENT_SIZE: usize = 4;
/// A talker that is heard this often is still there. AMR sends a frame every 160 ms in silence.
pub const PRESENCE: Duration = Duration::from_millis(200);
/// A packet that is not speech shares the speech's numbering only if it is this close to it.
const SAME_NUMBERING: u16 = 16;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Talker {
    /// Identifies the current run: the packets that share one numbering.
    pub run: Run,
    current: Option<Stream>,
    #[serde(rename = "rival")]
    second: Option<SecondTalker>,
}

/// What a packet means for the leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PacketClass {
    /// The talker goes on.
    Continues,
    /// The talker goes on, and the second talker's waiting packets are dropped.
    ContinuesAlone,
    /// A new run begins with this packet.
    Restarts,
    /// A new run begins with the second talker's waiting packets, and this packet follows them.
    ChangesTalker,
    /// The packet is a second talker's, and waits.
    Waits,
    /// The packet is a second talker's, and is dropped.
    Ignored,
    /// The packet is the talker's, but late: it is from before a jump in the timestamps.
    Late,
    /// The packet is not speech, and has its place in the talker's numbering.
    Accompanies,
    /// The packet is not speech, and has no such place.
    SideStream,
    /// The packet is from a talker who shares the floor with one of higher priority.
    BesideLead,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Stream {
    /// The packet with the highest sequence number.
    newest: RtpHeader,
    /// The packet with the highest timestamp, and when it came.
    furthest: (RtpHeader, Time),
    heard: Time,
    /// Whether all of it so far has been too short to be speech.
    #[serde(default)]
    lacks_speech: bool,
}

/// A stream that arrives on a leg while another talker has it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct SecondTalker {
    stream: Stream,
    waiting: u8,
    /// How many packets the current talker has sent since this one's first.
    overlap: u8,
}

impl Talker {
    #[inline]
    pub fn classify(&mut self, audio: &Audio, now: Time, rate: u32, may_wait: bool) -> PacketClass {
        let header = audio.header;
        match &mut self.current {
            Some(current) if current.is_accompanied_by(audio, now) => {
                return current.follow_beside(header, now, rate);
            }
            None if !audio.is_talk => return PacketClass::SideStream,
            _ => {}
        }
        let Some(current) = self.current.as_mut().filter(|stream| stream.owns(header)) else {
            return self.classify_other_stream(audio, now, rate, may_wait);
        };
        current.lacks_speech = current.lacks_speech && is_short(audio);
        match current.follow(header, now, rate) {
            PacketClass::Continues => {}
            PacketClass::Restarts => {
                self.second = None;
                return PacketClass::Restarts;
            }
            other => return other,
        }
        let Some(second) = &mut self.second else { return PacketClass::Continues };
        second.overlap = second.overlap.saturating_add(1);
        if second.overlap > MAX_OVERLAP && std::mem::take(&mut second.waiting) > 0 {
            PacketClass::ContinuesAlone
        } else {
            PacketClass::Continues
        }
    }

    fn classify_other_stream(
        &mut self,
        audio: &Audio,
        now: Time,
        rate: u32,
        wait: bool,
    ) -> PacketClass {
        let (header, stream) = (audio.header, Stream::new(audio, now));
        let known = self.second.filter(|second| {
            second.waiting > 0
                || second.stream.owns(header) && now - second.stream.heard < TALKER_GAP
        });
        let mut second = known.unwrap_or(SecondTalker { stream, waiting: 0, overlap: 0 });
        if !second.stream.owns(header)
            || second.stream.follow(header, now, rate) != PacketClass::Continues
        {
            return PacketClass::Ignored;
        }
        self.second = Some(second);

        let talker_is_quiet = self.current.is_none_or(|current| {
            now - current.heard >= TALKER_GAP
                || current.lacks_speech && current.payload_type() != header.payload_type()
        });
        if second.overlap > MAX_OVERLAP && !talker_is_quiet && wait {
            PacketClass::Ignored
        } else if talker_is_quiet || !wait || second.waiting == MAX_WAITING {
            self.current = self.second.take().map(|second| second.stream);
            PacketClass::ChangesTalker
        } else {
            self.second = Some(SecondTalker { waiting: second.waiting + 1, ..second });
            PacketClass::Waits
        }
    }

    /// Whether this is the newest packet of the only talker, and is speech. A packet that directly
    /// follows it, with a timestamp at most a second later, then always [continues](PacketClass::Continues).
    pub fn is_steady_at(&self, header: RtpHeader) -> bool {
        let is_header = |own: RtpHeader| own.marked() == header.marked();
        let is_at =
            |own: Stream| is_header(own.newest) && is_header(own.furthest.0) && !own.lacks_speech;
        self.second.is_none() && self.current.is_some_and(is_at)
    }

    /// Takes in such a packet.
    pub fn follow_steady(&mut self, header: RtpHeader, now: Time, rate: u32) {
        if let Some(current) = self.current.as_mut().filter(|current| current.owns(header)) {
            current.follow(header, now, rate);
        }
    }

    /// Whether a packet is the talker's.
    pub fn owns(&self, header: RtpHeader) -> bool {
        self.current.is_some_and(|stream| stream.owns(header))
    }

    pub fn has_ssrc(&self, ssrc: u32) -> bool {
        self.current.is_some_and(|stream| stream.newest.ssrc() == ssrc)
    }

    /// When a waiting second talker takes over, unless the current one is heard again.
    pub fn change_deadline(&self) -> Option<Time> {
        self.second.filter(|second| second.waiting > 0)?;
        self.current.map(|current| current.heard + TALKER_GAP)
    }

    /// Makes a waiting second talker the current one. Returns false if there is none.
    pub fn change_talker(&mut self) -> bool {
        let Some(second) = self.second.take_if(|second| second.waiting > 0) else { return false };
        self.current = Some(second.stream);
        true
    }

    /// Forgets the streams of a burst that has ended.
    pub fn reset(&mut self) {
        (self.current, self.second) = (None, None);
    }
}

impl Stream {
    fn new(audio: &Audio, now: Time) -> Self {
        let (header, lacks_speech) = (audio.header, is_short(audio));
        Self { newest: header, furthest: (header, now), heard: now, lacks_speech }
    }

    #[inline]
    fn payload_type(&self) -> u8 {
        self.furthest.0.payload_type()
    }

    /// Whether a packet is something that goes beside this stream's speech.
    #[inline]
    fn is_accompanied_by(&self, audio: &Audio, now: Time) -> bool {
        if !audio.is_talk {
            return true;
        } else if audio.header.payload_type() == self.payload_type() || audio.is_codec() {
            return false;
        }
        let is_other_stream = audio.codec.is_some() && !self.owns(audio.header);
        is_short(audio) || is_other_stream && !self.lacks_speech && now - self.heard < PRESENCE
    }

    /// Takes in a packet that is not speech. It says nothing of whether the talker goes on, and a
    /// telephone event keeps the timestamp of its start (RFC 4733).
    fn follow_beside(&mut self, header: RtpHeader, now: Time, rate: u32) -> PacketClass {
        let step = self.step(header);
        let (lead, is_near) = self.lead(header, now, rate);
        if !self.owns(header) || step.unsigned_abs() > SAME_NUMBERING || lead > 0 && !is_near {
            return PacketClass::SideStream;
        } else if step > 0 {
            self.newest = header;
        }
        PacketClass::Accompanies
    }

    /// How far a packet's timestamp is ahead of the stream's, and whether the clock explains that.
    #[inline]
    fn lead(&self, header: RtpHeader, now: Time, rate: u32) -> (i32, bool) {
        let (furthest, came) = self.furthest;
        let lead = header.timestamp().wrapping_sub(furthest.timestamp()) as i32;
        let is_near = lead.unsigned_abs() <= rate || {
            let slack = MAX_LEAD + MAX_PACKET_TIME * self.step(header).unsigned_abs().into();
            lead.unsigned_abs() <= ticks(now - came + slack, rate)
        };
        (lead, is_near)
    }

    #[inline]
    fn step(&self, header: RtpHeader) -> i16 {
        header.sequence().wrapping_sub(self.newest.sequence()) as i16
    }

    #[inline]
    fn owns(&self, header: RtpHeader) -> bool {
        header.ssrc() == self.newest.ssrc() && SAME_STREAM.contains(&self.step(header))
    }

    /// Takes in one of the stream's packets, and judges whether its timestamp fits the others.
    #[inline]
    fn follow(&mut self, header: RtpHeader, now: Time, rate: u32) -> PacketClass {
        self.heard = now;
        let (step, (lead, near)) = (self.step(header), self.lead(header, now, rate));
        if step <= 0 {
            return if near { PacketClass::Continues } else { PacketClass::Late };
        }
        // A telephone event keeps the timestamp of its start while audio runs on (RFC 4733).
        let fits = if lead < 0 { header.payload_type() != self.payload_type() } else { near };
        self.newest = header;
        if lead > 0 || !fits {
            self.furthest = (header, now);
        }
        if fits { PacketClass::Continues } else { PacketClass::Restarts }
    }
}

fn is_short(audio: &Audio) -> bool {
    audio.header.payload(&audio.bytes).is_some_and(|payload| payload.len() <= EVENT_SIZE)
}
