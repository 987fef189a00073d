//! Makes Floor Taken name the SSRC that a UE with rewritten headers really gets. A strict client
//! plays no other.
//!
//! Taken comes before the burst, so the engine names the slot that the call would get now. If the
//! call later gets another slot, the UE is sent the Taken again.

use crate::engine::Engine;
use crate::engine::ids::{LegId, SlotId};
use crate::engine::selector::CandidateSlot;
use crate::tables::HeaderMode;
use crate::types::{CallId, UeId};

impl Engine {
    /// The SSRC under which a UE gets a call's audio, unless it gets the talker's own.
    pub(super) fn rewritten_ssrc(&self, id: UeId, call: CallId) -> Option<u32> {
        let ue = self.ues.get(id).filter(|ue| ue.profile.header == HeaderMode::Rewrite)?;
        if let [only] = ue.slots[..] {
            return self.egress.ssrc(only);
        }
        let membership = self.membership(id, call)?;
        let (CandidateSlot::Free(next) | CandidateSlot::Weakest(next, _)) = self.candidate_slot(ue);
        let present = self.assignment_of(ue, membership.leg).map(|(slot, _)| slot);
        self.egress.ssrc(present.or(self.member(membership).bearer).unwrap_or(next))
    }

    /// Sends Taken again if a leg has got another slot than the last Taken named.
    pub(in crate::engine) fn correct_taken(&mut self, ue: UeId, slot: SlotId, leg: LegId) {
        let (call, ssrc) = (self.legs[leg].call, self.egress.ssrc(slot));
        let floor_state = self.ues[ue].floor_state.as_deref();
        let named = floor_state.and_then(|own| own.call_floor(call)?.named_ssrc);
        if named.is_some() && named != ssrc {
            self.announce_again(ue, call);
        }
    }
}
