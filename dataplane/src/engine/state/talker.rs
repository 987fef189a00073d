//! Follows who talks on a leg, so that a rewritten stream carries one talker at a time.
//!
//! The first packet of a second stream may be a change of talker, where none may be lost, or an
//! intruder, where none may be played. Only what comes next tells them apart, so it waits: for
//! the talker to fall quiet, or to go on. Passthrough UEs get every packet at once regardless.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Time;
use crate::engine::egress::{Run, ticks};
use crate::wire::RtpHeader;

/// A talker this quiet has finished. It spans one packet of 60 ms and some jitter.
const HANDOVER: Duration = Duration::from_millis(70);
/// A rival with this many packets waiting takes over with its next.
const MAX_WAITING: u8 = 3;
/// The talker's last packet may be overtaken by its successor's first. More than this many means
/// that both are talking.
const MAX_OVERLAP: u8 = 1;
/// Sequence steps that still count as the same stream (RFC 3550, appendix A.1).
const SAME_STREAM: std::ops::Range<i16> = -100..3000;
/// How far a timestamp may run ahead of the clock, and how much more for each packet missed.
const MAX_LEAD: Duration = Duration::from_secs(1);
const MAX_PACKET_TIME: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Talker {
    /// Names the stretch of packets that share one numbering.
    pub run: Run,
    current: Option<Stream>,
    rival: Option<Rival>,
}

/// What a packet means for the leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Judgement {
    /// The talker goes on.
    Continues,
    /// The talker goes on, and what the rival has waiting will not be played.
    Outlasts,
    /// A new run begins with this packet.
    Restarts,
    /// A new run begins with the rival's waiting packets, and this one follows them.
    TakesOver,
    /// It is a rival's, and waits.
    Waits,
    /// It is a rival's, and will not be played.
    Ignored,
    /// It is the talker's, late, and from before a jump in its timestamps.
    Stray,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Stream {
    /// The packet with the highest sequence number.
    newest: RtpHeader,
    /// The packet with the highest timestamp, and when it came.
    furthest: (RtpHeader, Time),
    heard: Time,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Rival {
    stream: Stream,
    waiting: u8,
    /// The talker's packets since the rival's first.
    overlap: u8,
}

impl Talker {
    #[inline]
    pub fn judge(&mut self, header: RtpHeader, now: Time, rate: u32, may_wait: bool) -> Judgement {
        let Some(current) = self.current.as_mut().filter(|stream| stream.owns(header)) else {
            return self.judge_newcomer(header, now, rate, may_wait);
        };
        match current.follow(header, now, rate) {
            Judgement::Continues => {}
            Judgement::Restarts => {
                self.rival = None;
                return Judgement::Restarts;
            }
            other => return other,
        }
        let Some(rival) = &mut self.rival else { return Judgement::Continues };
        rival.overlap = rival.overlap.saturating_add(1);
        if rival.overlap > MAX_OVERLAP && std::mem::take(&mut rival.waiting) > 0 {
            Judgement::Outlasts
        } else {
            Judgement::Continues
        }
    }

    fn judge_newcomer(&mut self, header: RtpHeader, now: Time, rate: u32, wait: bool) -> Judgement {
        let stream = Stream::new(header, now);
        let known = self.rival.filter(|rival| {
            rival.waiting > 0 || rival.stream.owns(header) && now - rival.stream.heard < HANDOVER
        });
        let mut rival = known.unwrap_or(Rival { stream, waiting: 0, overlap: 0 });
        if !rival.stream.owns(header)
            || rival.stream.follow(header, now, rate) != Judgement::Continues
        {
            return Judgement::Ignored;
        }
        self.rival = Some(rival);

        let talker_is_quiet = self.current.is_none_or(|current| now - current.heard >= HANDOVER);
        if rival.overlap > MAX_OVERLAP && !talker_is_quiet && wait {
            Judgement::Ignored
        } else if talker_is_quiet || !wait || rival.waiting == MAX_WAITING {
            self.current = self.rival.take().map(|rival| rival.stream);
            Judgement::TakesOver
        } else {
            self.rival = Some(Rival { waiting: rival.waiting + 1, ..rival });
            Judgement::Waits
        }
    }

    /// Whether a packet is the talker's.
    pub fn owns(&self, header: RtpHeader) -> bool {
        self.current.is_some_and(|stream| stream.owns(header))
    }

    /// When a waiting rival takes over, unless the talker is heard again.
    pub fn handover_deadline(&self) -> Option<Time> {
        self.rival.filter(|rival| rival.waiting > 0)?;
        self.current.map(|current| current.heard + HANDOVER)
    }

    /// Makes a waiting rival the talker. False if there is none.
    pub fn hand_over(&mut self) -> bool {
        let Some(rival) = self.rival.take_if(|rival| rival.waiting > 0) else { return false };
        self.current = Some(rival.stream);
        true
    }

    /// Forgets the streams of a burst that has ended.
    pub fn reset(&mut self) {
        (self.current, self.rival) = (None, None);
    }
}

impl Stream {
    fn new(header: RtpHeader, now: Time) -> Self {
        Self { newest: header, furthest: (header, now), heard: now }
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
    fn follow(&mut self, header: RtpHeader, now: Time, rate: u32) -> Judgement {
        self.heard = now;
        let (furthest, came) = self.furthest;
        let step = self.step(header);
        let lead = header.timestamp().wrapping_sub(furthest.timestamp()) as i32;
        let near = lead.unsigned_abs() <= rate || {
            let slack = MAX_LEAD + MAX_PACKET_TIME * step.unsigned_abs().into();
            lead.unsigned_abs() <= ticks(now - came + slack, rate)
        };
        if step <= 0 {
            return if near { Judgement::Continues } else { Judgement::Stray };
        }
        // A telephone event keeps the timestamp of its start while audio runs on (RFC 4733).
        let fits = if lead < 0 { header.payload_type() != furthest.payload_type() } else { near };
        self.newest = header;
        if lead > 0 || !fits {
            self.furthest = (header, now);
        }
        if fits { Judgement::Continues } else { Judgement::Restarts }
    }
}
