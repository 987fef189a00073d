//! Makes a busy worker pause between turns, so that it handles packets in batches.
//!
//! Going to sleep and being woken costs more than forwarding a packet. So once packets are less
//! than half the batch time apart, the worker sleeps for the batch time and then reads them all.
//! While they are further apart, each is forwarded as soon as it arrives.

use std::time::Duration;

use crate::Time;

#[derive(Debug)]
pub struct Pace {
    batch_time: Duration,
    last_arrival: Time,
    next_turn: Time,
}

impl Pace {
    pub fn new(batch_time: Duration) -> Self {
        Self { batch_time, last_arrival: Time::ZERO, next_turn: Time::ZERO }
    }

    /// Records how many packets a turn has received.
    pub fn note(&mut self, now: Time, packets: usize) {
        if packets == 0 {
            return;
        }
        // A pause saves work only if two or more packets are likely to arrive during it.
        let gap = (now - std::mem::replace(&mut self.last_arrival, now)) / packets as u32;
        if gap < self.batch_time / 2 {
            self.next_turn = now + self.batch_time;
        }
    }

    /// How long to sleep before the next turn.
    pub fn pause(&self, now: Time) -> Duration {
        self.next_turn - now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_pauses_only_while_packets_are_dense() {
        let at = |micros| Time::ZERO + Duration::from_micros(micros);
        let mut pace = Pace::new(Duration::from_micros(200));
        for (now, packets, pause) in [
            (1000, 1, 0),
            (1150, 1, 0),
            (1170, 1, 190),
            (1370, 10, 190),
            (1570, 1, 0),
            (1580, 0, 0),
        ] {
            pace.note(at(now), packets);
            assert_eq!(pace.pause(at(now + 10)), Duration::from_micros(pause), "at {now}");
        }
    }
}
