//! Pre-established sessions (TS 24.380, clause 9). A UE with such a session has no SIP dialog for
//! each call. It learns of a call's start by Connect, and of its end by Disconnect.

use std::time::Duration;

use super::downlink::own_ssrc;
use crate::engine::Engine;
use crate::engine::state::floor::Session;
use crate::monitor::{DropReason, Event};
use crate::types::{CallId, FloorMode, Rule, UeId};
use crate::wire::floor::{Field, Message, MessageBuilder, MessageType};

/// The time between repeats (T55 and T56), and how many times a message is sent (C55 and C56).
const REPEAT: Duration = Duration::from_secs(2);
const SENDS: u8 = 3;
const ACCEPTED: u16 = 0;
const PRIVATE: u8 = 1;
const PREARRANGED: u8 = 3;

impl Engine {
    pub(in crate::engine) fn connect(&mut self, ue: UeId, call: CallId) {
        let pre_established = self.ues[ue].floor_state.as_ref().is_some_and(|floor_state| {
            floor_state.profile.pre_established
                && floor_state
                    .call_floor(call)
                    .is_some_and(|call_floor| !call_floor.rights.on_demand)
        });
        if pre_established
            && matches!(self.session(ue, call), Some(Session::Free | Session::Disconnecting(_)))
        {
            self.enter_session(ue, call, Session::Connecting(1));
        }
    }

    pub(in crate::engine) fn disconnect(&mut self, ue: UeId, call: CallId) {
        if matches!(self.session(ue, call), Some(Session::Connecting(_) | Session::Connected)) {
            self.enter_session(ue, call, Session::Disconnecting(1));
        }
    }

    pub(super) fn acknowledge_session(
        &mut self,
        ue: UeId,
        call: CallId,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let reason = message.number(Field::REASON_CODE).ok_or(DropReason::MalformedFloor)?;
        match self.session(ue, call) {
            Some(Session::Connecting(_)) if reason == ACCEPTED => {
                self.enter_session(ue, call, Session::Connected)
            }
            Some(Session::Connecting(_)) => self.decline(ue, call),
            Some(Session::Disconnecting(_)) => self.enter_session(ue, call, Session::Free),
            _ => return Err(DropReason::UnexpectedFloor),
        }
        Ok(())
    }

    /// One timer serves all of a UE's sessions, so a first repeat may come early.
    pub(super) fn repeat_sessions(&mut self, ue: UeId) {
        let now = self.now;
        if self.floor_state(ue).session_repeat.take_if(|due| *due <= now).is_none() {
            return;
        }
        for index in 0..self.floor_state(ue).call_floors.len() {
            let call_floor = self.floor_state(ue).call_floors[index];
            match call_floor.session {
                Session::Connecting(SENDS) => self.decline(ue, call_floor.call),
                Session::Connecting(sent) => {
                    self.enter_session(ue, call_floor.call, Session::Connecting(sent + 1))
                }
                Session::Disconnecting(SENDS) => {
                    self.enter_session(ue, call_floor.call, Session::Free)
                }
                Session::Disconnecting(sent) => {
                    self.enter_session(ue, call_floor.call, Session::Disconnecting(sent + 1))
                }
                Session::Free | Session::Connected => {}
            }
        }
    }

    /// The UE refused the call or never answered, and is left out of the rest of it.
    fn decline(&mut self, ue: UeId, call: CallId) {
        self.disconnect(ue, call);
        self.exclude(ue, call, Some(Rule::Declined));
        self.reporter.report(self.now, Event::Declined(ue, call));
    }

    fn session(&self, ue: UeId, call: CallId) -> Option<Session> {
        Some(self.ues[ue].floor_state.as_ref()?.call_floor(call)?.session)
    }

    fn enter_session(&mut self, ue: UeId, call: CallId, session: Session) {
        let now = self.now;
        let floor_state = self.floor_state(ue);
        floor_state
            .call_floor_mut(call)
            .into_iter()
            .for_each(|call_floor| call_floor.session = session);
        let kind = match session {
            Session::Connecting(_) => MessageType::Connect,
            Session::Disconnecting(_) => MessageType::Disconnect,
            Session::Free | Session::Connected => return,
        };
        floor_state.session_repeat.get_or_insert(now + REPEAT);
        self.arm_ue(ue);

        let profile = &self.calls[call].profile;
        let bytes = self.tx_buffers.write(|buffer| {
            let session_type = if profile.caller.is_some() { PRIVATE } else { PREARRANGED };
            let message = MessageBuilder::new(buffer, kind, own_ssrc(call)).wanting_ack();
            let message = message.parts(Field::SESSION_IDENTITY, &[&[session_type], &profile.name]);
            if kind == MessageType::Disconnect {
                return message.finish();
            }
            let control_line =
                if matches!(profile.floor, FloorMode::Local | FloorMode::Remote) { 2 } else { 0 };
            let (field, identity) =
                profile.caller.as_ref().map_or((Field::GROUP_IDENTITY, &profile.name), |caller| {
                    (Field::INVITING_USER, caller)
                });
            message.field(field, identity).field(Field::MEDIA_STREAMS, &[1, control_line]).finish()
        });
        self.deliver_written(ue, call, bytes);
    }
}
