//! The floor control state that an upgrade hands over.

use serde::{Deserialize, Serialize};

use super::terminal::Grant;
use super::{Floor, Hop, Session, Terminal, Window};
use crate::Time;
use crate::types::CallId;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LiveTerminal {
    pub stakes: Vec<LiveStake>,
    pub grants: [Option<Grant>; 2],
    pub next_rebuke: Time,
    pub session_repeat: Option<Time>,
    pub windows: Vec<Window>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LiveStake {
    pub call: CallId,
    pub has_asked: bool,
    pub waits: bool,
    pub session: Session,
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
