//! The two ends of a plain relay.

use std::time::Duration;

use super::Latches;
use crate::Time;
use crate::engine::ids::FlowId;
use crate::monitor::call_state::Traffic;
use crate::tables::RelayEnd;

#[derive(Debug)]
pub struct PlainRelay(pub [RelayEndState; 2]);

#[derive(Debug)]
pub struct RelayEndState {
    pub profile: RelayEnd,
    pub latches: Latches,
    pub rtp: Traffic,
    pub rtcp: Traffic,
    pub standby: Option<Standby>,
    pub flow: Option<FlowId>,
}

/// An end whose RTP passes only if the other end has chosen it, as a caller chooses a fork.
#[derive(Clone, Copy, Debug)]
pub struct Standby {
    since: Time,
    passes_until: Time,
}

impl Standby {
    /// For this long, the other end may not know yet that it is to send elsewhere.
    const IN_FLIGHT_TIME: Duration = Duration::from_secs(2);
    /// How long one of its packets counts during that time.
    const PACKET_TIME: Duration = Duration::from_millis(500);

    pub fn new(now: Time) -> Self {
        Self { since: now, passes_until: now }
    }

    /// Notes a packet from the other end. Returns `None` if that settles its choice.
    pub fn chosen(self, now: Time) -> Option<Self> {
        let passes_until = now + Self::PACKET_TIME;
        (now < self.since + Self::IN_FLIGHT_TIME).then_some(Self { passes_until, ..self })
    }

    pub fn passes(self, now: Time) -> bool {
        now < self.passes_until
    }
}
