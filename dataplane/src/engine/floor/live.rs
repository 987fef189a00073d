//! The part of floor control that is [handed over](crate::engine::Live) in an upgrade.

use crate::engine::Engine;
use crate::engine::ids::LegId;
use crate::engine::state::floor::{Floor, LiveStake, LiveTerminal, Window};
use crate::monitor::Event;
use crate::types::UeId;

impl Engine {
    pub(in crate::engine) fn resume_terminal(&mut self, ue: UeId, live: LiveTerminal) {
        let terminal = self.terminal(ue);
        for LiveStake { call, has_asked, waits, session } in live.stakes {
            if let Some(own) = terminal.stake_mut(call) {
                (own.has_asked, own.waits, own.session) = (has_asked, waits, session);
            }
        }
        terminal.grants =
            live.grants.map(|grant| grant.filter(|own| terminal.stake(own.call).is_some()));
        (terminal.next_rebuke, terminal.session_repeat) = (live.next_rebuke, live.session_repeat);
        terminal.hop.iter_mut().for_each(|hop| hop.resume(&live.windows));
        self.note_talking(ue);
        self.arm_terminal(ue);
    }

    pub(in crate::engine) fn resume_floor(&mut self, id: LegId, live: Floor, windows: &[Window]) {
        let leg = &mut self.legs[id];
        match (leg.floor.as_deref_mut(), live) {
            (Some(Floor::Hosted(server)), Floor::Hosted(live)) => {
                server.resume(live);
                if server.talker().is_none() && server.waiting().next().is_some() {
                    self.reporter.report(self.now, Event::AdmissionWanted(leg.call, true));
                }
            }
            (Some(Floor::Remote(proxy)), Floor::Remote(live)) => {
                proxy.resume(live);
                proxy.hop.iter_mut().for_each(|hop| hop.resume(windows));
            }
            _ => {}
        }
    }
}
