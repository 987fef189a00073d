//! The floor control state that an upgrade hands over.

use serde::{Deserialize, Serialize};

use super::ue::UeGrant;
use super::{Floor, Session, SrtcpContext, UeFloorState, Window};
use crate::Time;
use crate::types::CallId;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UeFloorSnapshot {
    #[serde(rename = "stakes")]
    pub call_floors: Vec<CallFloorSnapshot>,
    pub grants: [Option<UeGrant>; 2],
    #[serde(rename = "next_rebuke")]
    pub next_revoke: Time,
    pub session_repeat: Option<Time>,
    pub windows: Vec<Window>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CallFloorSnapshot {
    pub call: CallId,
    pub has_asked: bool,
    pub waits: bool,
    pub session: Session,
    #[serde(default)]
    pub is_taken: bool,
    #[serde(default)]
    pub named_ssrc: Option<u32>,
    #[serde(default)]
    pub sequence_offset: u16,
}

impl UeFloorState {
    pub fn snapshot(&self) -> Option<UeFloorSnapshot> {
        let call_floors = self.call_floors.iter().filter(|own| {
            own.has_asked
                || own.session != Session::Free
                || own.named_ssrc.is_some()
                || own.sequence_offset != 0
        });
        let snapshot = UeFloorSnapshot {
            call_floors: Vec::from_iter(call_floors.map(|own| CallFloorSnapshot {
                call: own.call,
                has_asked: own.has_asked,
                waits: own.waits,
                session: own.session,
                is_taken: own.is_taken,
                named_ssrc: own.named_ssrc,
                sequence_offset: own.sequence_offset,
            })),
            grants: self.grants,
            next_revoke: self.next_revoke,
            session_repeat: self.session_repeat,
            windows: self.srtcp.as_deref().map(SrtcpContext::windows).unwrap_or_default(),
        };
        let has_talked =
            snapshot.grants.iter().any(Option::is_some) || snapshot.next_revoke > Time::ZERO;
        (has_talked || !snapshot.call_floors.is_empty() || !snapshot.windows.is_empty())
            .then_some(snapshot)
    }
}

impl Floor {
    pub fn has_been_used(&self) -> bool {
        match self {
            Self::Local(server) => server.has_been_used(),
            Self::Remote(proxy) => proxy.has_been_used(),
        }
    }

    pub fn windows(&self) -> Vec<Window> {
        let srtcp = if let Self::Remote(proxy) = self { proxy.srtcp.as_deref() } else { None };
        srtcp.map(SrtcpContext::windows).unwrap_or_default()
    }
}
