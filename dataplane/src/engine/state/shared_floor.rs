//! What a leg knows while its floor may have several talkers.

use serde::{Deserialize, Serialize};

use super::talker::PRESENCE;
use crate::Time;
use crate::engine::egress::Run;
use crate::types::UeId;

/// A rewritten stream carries the *lead* talker, which has the highest priority. The lead's own
/// stream carries the *next* talker.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SharedFloor {
    pub lead_ssrc: u32,
    /// The lead, if it is a UE of this worker.
    pub lead_ue: Option<UeId>,
    /// When a packet last had the lead's SSRC. A talker may send under another than was announced.
    pub lead_heard: Option<Time>,
    pub next: Option<(u32, Run)>,
}

impl SharedFloor {
    /// Notes a packet, and returns whether it is another talker's than the lead's.
    #[inline]
    pub fn is_beside_lead(&mut self, ssrc: u32, now: Time) -> bool {
        if ssrc == self.lead_ssrc {
            self.lead_heard = Some(now);
            return false;
        }
        self.lead_heard.is_some_and(|heard| now - heard < PRESENCE)
            || self.next.is_some_and(|(next, _)| next == ssrc)
    }
}
