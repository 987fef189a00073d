//! The part of floor control that is [handed over](crate::engine::Live) in an upgrade.

use serde::{Deserialize, Serialize};

use super::session::Session;
use super::terminal::Grant;
use super::{Floor, Hop, Terminal, Window};
use crate::Time;
use crate::engine::Engine;
use crate::engine::state::LegId;
use crate::monitor::Event;
use crate::types::{CallId, UeId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LiveTerminal {
    stakes: Vec<LiveStake>,
    grants: [Option<Grant>; 2],
    next_rebuke: Time,
    session_repeat: Option<Time>,
    windows: Vec<Window>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct LiveStake {
    call: CallId,
    has_asked: bool,
    waits: bool,
    session: Session,
}

impl Terminal {
    pub fn live(&self) -> Option<LiveTerminal> {
        let stakes = self.stakes.iter().filter(|own| own.has_asked || own.session != Session::Free);
        let live = LiveTerminal {
            stakes: Vec::from_iter(stakes.map(|own| LiveStake {
                call: own.call,
                has_asked: own.has_asked,
                waits: own.waits,
                session: own.session,
            })),
            grants: self.grants,
            next_rebuke: self.next_rebuke,
            session_repeat: self.session_repeat,
            windows: self.hop.as_deref().map(Hop::windows).unwrap_or_default(),
        };
        let has_talked = live.grants.iter().any(Option::is_some) || live.next_rebuke > Time::ZERO;
        (has_talked || !live.stakes.is_empty() || !live.windows.is_empty()).then_some(live)
    }
}

impl Floor {
    pub fn has_been_used(&self) -> bool {
        match self {
            Self::Hosted(server) => server.has_been_used(),
            Self::Remote(proxy) => proxy.has_been_used(),
        }
    }

    pub fn windows(&self) -> Vec<Window> {
        let hop = if let Self::Remote(proxy) = self { proxy.hop.as_deref() } else { None };
        hop.map(Hop::windows).unwrap_or_default()
    }
}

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
