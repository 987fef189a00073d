//! Measures the loss, duplicates and jitter of one RTP stream (RFC 3550, section 6.4.1).

use std::time::Duration;

use talkburst_dataplane::wire::RtpHeader;

/// A larger step in the sequence number means that the source restarted, and is not counted as
/// loss.
const MAX_STEP: u16 = 3000;

#[derive(Clone, Debug, Default)]
pub struct Quality {
    highest: Option<u16>,
    /// A bitmap of the sequence numbers received. Bit 0 is the highest number.
    seen: u128,
    /// The packets that never arrived. A packet that arrives late is subtracted again.
    pub lost: u64,
    pub duplicates: u64,
    last: Option<(Duration, u32)>,
    /// The current interarrival jitter, in seconds.
    pub jitter: f64,
    pub max_jitter: f64,
}

impl Quality {
    /// Counts a packet. Jitter is not measured if `clock_rate` is `None`, as for an unknown codec
    /// or a telephone event.
    pub fn add(&mut self, header: RtpHeader, at: Duration, clock_rate: Option<u32>) {
        let step = self.highest.map_or(1, |highest| header.sequence().wrapping_sub(highest) as i16);
        if step > 0 || step.unsigned_abs() > MAX_STEP {
            let continues = self.highest.is_some() && step.unsigned_abs() <= MAX_STEP;
            // Numbers before the start are marked as seen, because they were never counted as lost.
            self.seen =
                if continues { self.seen.unbounded_shl(step as u32) | 1 } else { u128::MAX };
            self.lost += if continues { step as u64 - 1 } else { 0 };
            self.highest = Some(header.sequence());
        } else {
            let bit = 1u128.unbounded_shl(step.unsigned_abs().into());
            if self.seen & bit != 0 {
                return self.duplicates += 1;
            }
            self.seen |= bit;
            self.lost = self.lost.saturating_sub(1);
        }
        let Some(rate) = clock_rate else { return };
        if let Some((before, timestamp)) = self.last.replace((at, header.timestamp())) {
            let sent_apart =
                f64::from(header.timestamp().wrapping_sub(timestamp) as i32) / f64::from(rate);
            let difference = (at.as_secs_f64() - before.as_secs_f64() - sent_apart).abs();
            // A difference of ten seconds or more is a jump in the timestamps, and not jitter.
            if difference < 10.0 {
                self.jitter += (difference - self.jitter) / 16.0;
                self.max_jitter = self.max_jitter.max(self.jitter);
            }
        }
    }
}
