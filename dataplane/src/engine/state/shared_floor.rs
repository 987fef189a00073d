//! What a leg knows while its floor may have several talkers.

use serde::{Deserialize, Serialize};

use crate::engine::egress::Run;
use crate::types::UeId;

/// A rewritten stream carries the *lead* talker, which has the highest priority. The lead's own
/// stream carries the *next* talker.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SharedFloor {
    pub lead_ssrc: u32,
    /// The lead, if it is a UE of this worker.
    pub lead_ue: Option<UeId>,
    /// Whether a packet has had the lead's SSRC. A server may announce one that its media lacks.
    pub is_lead_heard: bool,
    pub next: Option<(u32, Run)>,
}

impl SharedFloor {
    /// Notes a packet, and returns whether it is another talker's than the lead's.
    #[inline]
    pub fn is_beside_lead(&mut self, ssrc: u32) -> bool {
        self.is_lead_heard |= ssrc == self.lead_ssrc;
        ssrc != self.lead_ssrc
            && (self.is_lead_heard || self.next.is_some_and(|(next, _)| next == ssrc))
    }
}
