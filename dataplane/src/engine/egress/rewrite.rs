//! Splices the runs that a slot hears into one continuous RTP stream.
//!
//! Within a run, sequence numbers and timestamps are shifted by a fixed offset and never
//! renumbered, so that the UE still sees the source's loss, reordering and silences.
//!
//! A splice advances the timestamp by the time between two arrivals, which has the jitter of both.
//! Those errors would add up, so each splice also pulls the stream back towards the node's clock.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Packet;
use crate::Time;
use crate::monitor::DropReason;
use crate::wire::RtpHeader;

/// How far from the clock a splice may leave the timestamp. The rest of the 100 ms that a stream
/// stays within is for the jitter of its source.
const MAX_DRIFT: Duration = Duration::from_millis(40);
/// A step of half the range or more would read as a step back.
const MAX_STEP: u32 = 1 << 30;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rewriter {
    ssrc: u32,
    /// The highest sequence number sent.
    sequence: u16,
    sequence_offset: u16,
    /// How far `sequence` is past the last splice, up to the most that a packet can be late.
    since_splice: u16,
    /// The highest timestamp sent.
    timestamp: u32,
    timestamp_offset: u32,
    /// When the packet with that timestamp arrived.
    timestamp_at: Time,
    /// The first packet with this serial number or a later one starts a splice, whatever its run.
    splice_from: u64,
    /// The timestamp that goes with [`Time::ZERO`].
    #[serde(default)]
    clock_offset: u32,
    /// The low bits of the clock rate that this holds for. They tell the rates of codecs apart, and
    /// keep the stream small.
    #[serde(default)]
    clock_rate: u16,
}

/// What a rewritten stream does to each packet of one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Renumbering {
    pub ssrc: u32,
    pub sequence_offset: u16,
    pub timestamp_offset: u32,
}

impl Rewriter {
    /// A stream whose SSRC and first numbers are taken from `random`.
    pub fn new(random: u64) -> Self {
        Self {
            ssrc: random as u32,
            // Start far from the wrap on both sides, because loss near it would confuse an SRTP
            // receiver.
            sequence: 0x1000 + (random >> 32) as u16 % 0x4000,
            sequence_offset: 0,
            since_splice: 0,
            timestamp: (random >> 40) as u32,
            timestamp_offset: 0,
            timestamp_at: Time::ZERO,
            splice_from: 0,
            clock_offset: 0,
            clock_rate: 0,
        }
    }

    /// Adapts the state for another engine, whose serial numbers start from zero again.
    pub fn with_new_serials(self) -> Self {
        Self { splice_from: if self.splice_from == u64::MAX { u64::MAX } else { 0 }, ..self }
    }

    pub fn ssrc(&self) -> u32 {
        self.ssrc
    }

    #[inline]
    pub fn splice_from(&mut self, serial: u64) {
        self.splice_from = serial;
    }

    #[inline(always)]
    pub fn rewrite(
        &mut self,
        packet: &Packet,
        serial: u64,
        new_run: bool,
    ) -> Result<RtpHeader, DropReason> {
        let header = packet.header;
        if new_run || serial >= self.splice_from {
            if !packet.is_speech {
                self.splice_from = self.splice_from.min(serial + 1);
                return Err(DropReason::SideStream);
            }
            return Ok(self.splice(packet, serial));
        }
        self.follow(header, packet.arrived)
    }

    /// How the present run is renumbered, unless the next packet starts a splice.
    pub fn renumbering(&self) -> Option<Renumbering> {
        let Self { ssrc, sequence_offset, timestamp_offset, .. } = *self;
        (self.splice_from == u64::MAX).then_some(Renumbering {
            ssrc,
            sequence_offset,
            timestamp_offset,
        })
    }

    /// Renumbers a packet of the present run.
    #[inline(always)]
    pub fn follow(&mut self, header: RtpHeader, arrived: Time) -> Result<RtpHeader, DropReason> {
        let sequence = header.sequence().wrapping_add(self.sequence_offset);
        let timestamp = header.timestamp().wrapping_add(self.timestamp_offset);
        let step = sequence.wrapping_sub(self.sequence) as i16;
        if step > 0 {
            self.sequence = sequence;
            self.since_splice = self.since_splice.saturating_add(step.unsigned_abs());
            if timestamp.wrapping_sub(self.timestamp) as i32 > 0 {
                (self.timestamp, self.timestamp_at) = (timestamp, arrived);
            }
        } else if step.unsigned_abs() > self.since_splice {
            return Err(DropReason::Straggler);
        }
        Ok(header.renumbered(sequence, timestamp, self.ssrc))
    }

    #[cold]
    fn splice(&mut self, packet: &Packet, serial: u64) -> RtpHeader {
        if serial >= self.splice_from {
            self.splice_from = u64::MAX;
        }
        self.advance_timestamp(packet.arrived, packet.clock_rate);
        self.timestamp_at = self.timestamp_at.max(packet.arrived);
        self.timestamp_offset = self.timestamp.wrapping_sub(packet.header.timestamp());
        self.sequence = self.sequence.wrapping_add(1);
        self.sequence_offset = self.sequence.wrapping_sub(packet.header.sequence());
        self.since_splice = 0;
        packet.header.renumbered(self.sequence, self.timestamp, self.ssrc).marked()
    }

    fn advance_timestamp(&mut self, now: Time, rate: u32) {
        let passed = ticks(now - self.timestamp_at, rate).clamp(1, MAX_STEP);
        let clock = ((now - Time::ZERO).as_nanos() * u128::from(rate) / 1_000_000_000) as u32;
        let reading = self.timestamp.wrapping_add(passed).wrapping_sub(clock);
        if passed == MAX_STEP || self.clock_rate != rate as u16 {
            (self.clock_offset, self.clock_rate) = (reading, rate as u16);
        }
        let (drift, most) =
            (reading.wrapping_sub(self.clock_offset) as i32, ticks(MAX_DRIFT, rate) as i32);
        let step = passed.saturating_add_signed(drift.clamp(-most, most).saturating_sub(drift));
        self.timestamp = self.timestamp.wrapping_add(step.clamp(1, MAX_STEP));
    }
}

/// A span of time in ticks of an RTP clock, to the nearest.
pub fn ticks(span: Duration, clock_rate: u32) -> u32 {
    let rate = u64::from(clock_rate);
    let fraction = (u64::from(span.subsec_nanos()) * rate + 500_000_000) / 1_000_000_000;
    span.as_secs().saturating_mul(rate).saturating_add(fraction).try_into().unwrap_or(u32::MAX)
}
