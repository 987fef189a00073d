//! Restores floor control from the [snapshot](crate::engine::EngineSnapshot) of an upgrade.

use crate::engine::Engine;
use crate::engine::ids::LegId;
use crate::engine::state::floor::{Floor, UeFloorSnapshot, Window};
use crate::monitor::Event;
use crate::types::UeId;

impl Engine {
    pub(in crate::engine) fn resume_ue_floor(&mut self, ue: UeId, snapshot: UeFloorSnapshot) {
        let floor_state = self.floor_state(ue);
        for saved in snapshot.call_floors {
            if let Some(own) = floor_state.call_floor_mut(saved.call) {
                (own.has_asked, own.waits, own.session) =
                    (saved.has_asked, saved.waits, saved.session);
                own.is_taken = saved.is_taken;
                (own.named_ssrc, own.sequence_offset) = (saved.named_ssrc, saved.sequence_offset);
            }
        }
        floor_state.grants = snapshot
            .grants
            .map(|grant| grant.filter(|own| floor_state.call_floor(own.call).is_some()));
        (floor_state.next_revoke, floor_state.session_repeat) =
            (snapshot.next_revoke, snapshot.session_repeat);
        floor_state.srtcp.iter_mut().for_each(|srtcp| srtcp.resume(&snapshot.windows));
        self.note_talking(ue);
        self.arm_ue(ue);
    }

    pub(in crate::engine) fn resume_floor(
        &mut self,
        id: LegId,
        snapshot: Floor,
        windows: &[Window],
    ) {
        let leg = &mut self.legs[id];
        match (leg.floor.as_deref_mut(), snapshot) {
            (Some(Floor::Local(server)), Floor::Local(snapshot)) => {
                server.resume(snapshot);
                if server.is_idle() && server.waiting().next().is_some() {
                    self.reporter.report(self.now, Event::AdmissionWanted(leg.call, true));
                }
            }
            (Some(Floor::Remote(proxy)), Floor::Remote(snapshot)) => {
                proxy.resume(snapshot);
                proxy.srtcp.iter_mut().for_each(|srtcp| srtcp.resume(windows));
            }
            _ => {}
        }
    }
}
