//! Pre-established sessions (TS 24.380, clause 9). A UE with such a session has no SIP dialog for
//! each call. It learns of a call's start by Connect, and of its end by Disconnect.
//!
//! A client has one call on its session at a time: it ignores a second Connect, and takes any
//! Disconnect and any Taken to be about its present call. So the session follows the UE's selection.
//! Only a call with a floor SSRC of its own can be connected beside the others.

use std::time::Duration;

use super::downlink::own_ssrc;
use crate::Time;
use crate::engine::Engine;
use crate::engine::state::floor::{CallFloorState, Session, UeFloorState};
use crate::monitor::{DropReason, Event};
use crate::types::{CallId, FloorMode, Rank, Rule, UeId};
use crate::wire::floor::{Field, Message, MessageBuilder, MessageType};

/// The time between repeats (T55 and T56), and how many times a message is sent (C55 and C56).
const REPEAT: Duration = Duration::from_secs(2);
const SENDS: u8 = 3;
const ACCEPTED: u16 = 0;
const PRIVATE: u8 = 1;
const PREARRANGED: u8 = 3;

/// A running call's claim to a UE's session. Fields are compared in the order of declaration. A call
/// is active from its Taken on, so that the session can switch before the audio comes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct SessionClaim {
    talks: bool,
    active_urgent_rank: Option<Rank>,
    waits: bool,
    active_rank: Option<Rank>,
    is_heard: bool,
    urgent_rank: Option<Rank>,
    is_present_and_active: bool,
    is_eligible: bool,
    last_activity: Time,
}

impl Engine {
    pub(in crate::engine) fn connect(&mut self, ue: UeId, call: CallId) {
        let Some(floor_state) = self.pre_established(ue) else { return };
        match floor_state.call_floor(call) {
            Some(own) if own.takes_turns() => self.follow_session(ue),
            Some(own) if !own.rights.on_demand && !own.session.is_open() => {
                self.enter_session(ue, call, Session::Connecting(1))
            }
            _ => {}
        }
    }

    /// Moves a UE's session a step towards the call that should have it.
    pub(in crate::engine) fn follow_session(&mut self, ue: UeId) {
        let Some(floor_state) = self.pre_established(ue) else { return };
        let present = floor_state.session_call().copied();
        let calls = floor_state.call_floors.iter().filter(|own| own.takes_turns());
        let claims = calls.filter_map(|own| Some((self.session_claim(ue, own)?, own.call)));
        match (present, claims.max_by_key(|&(claim, _)| claim)) {
            (Some(present), Some((_, wanted))) if present.call != wanted => {
                self.disconnect(ue, present.call)
            }
            (None, Some((_, wanted))) => {
                self.enter_session(ue, wanted, Session::Connecting(1));
                self.announce_again(ue, wanted);
            }
            _ => {}
        }
    }

    /// Whether another call has the UE's session, so that an announcement would mislead the UE.
    pub(super) fn is_off_session(&self, ue: UeId, own: &CallFloorState) -> bool {
        let present = self.pre_established(ue).and_then(UeFloorState::session_call);
        own.takes_turns() && present.is_some_and(|present| present.call != own.call)
    }

    pub(in crate::engine) fn disconnect(&mut self, ue: UeId, call: CallId) {
        if self.session(ue, call).is_some_and(Session::is_open) {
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
        self.follow_session(ue);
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
                    self.enter_session(ue, call_floor.call, Session::Connecting(sent + 1));
                    self.announce_again(ue, call_floor.call);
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
        self.follow_session(ue);
    }

    fn pre_established(&self, ue: UeId) -> Option<&UeFloorState> {
        self.ues[ue].floor_state.as_deref().filter(|own| own.profile.pre_established)
    }

    /// `None` for a call that cannot have the session.
    fn session_claim(&self, id: UeId, own: &CallFloorState) -> Option<SessionClaim> {
        let (ue, membership) = (&self.ues[id], self.membership(id, own.call)?);
        let (member, candidate) = (self.member(membership), self.candidate(membership.leg));
        let last_activity = self.calls[own.call].last_activity?;
        if member.excluded == Some(Rule::Declined) {
            return None;
        }
        let is_heard = self.assignment_of(ue, membership.leg).is_some();
        let rank = candidate.strength(ue).rank;
        let is_eligible = candidate.barred(ue, member, &self.calls).is_none();
        let is_active = is_heard || is_eligible && own.is_taken;
        let urgent_rank = (is_eligible && self.calls[own.call].kind().is_urgent()).then_some(rank);
        Some(SessionClaim {
            talks: ue.floor_state.as_ref()?.talks_on() == Some(own.call),
            active_urgent_rank: urgent_rank.filter(|_| is_active),
            waits: own.waits,
            active_rank: is_active.then_some(rank),
            is_heard,
            urgent_rank,
            is_present_and_active: is_active && own.session.is_open(),
            is_eligible,
            last_activity,
        })
    }

    /// The UE refused the call or never answered, and is left out of the rest of it.
    fn decline(&mut self, ue: UeId, call: CallId) {
        self.exclude(ue, call, Some(Rule::Declined));
        self.disconnect(ue, call);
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
        let [audio_line, floor_line] = floor_state.profile.media_lines.unwrap_or([1, 2]);
        self.arm_ue(ue);

        let profile = &self.calls[call].profile;
        let bytes = self.tx_buffers.write(|buffer| {
            let session_type = if profile.caller.is_some() { PRIVATE } else { PREARRANGED };
            let message = MessageBuilder::new(buffer, kind, own_ssrc(call)).wanting_ack();
            let message = message.parts(Field::SESSION_IDENTITY, &[&[session_type], &profile.name]);
            if kind == MessageType::Disconnect {
                return message.finish();
            }
            let control_line = if matches!(profile.floor, FloorMode::Local | FloorMode::Remote) {
                floor_line
            } else {
                0
            };
            let (field, identity) =
                profile.caller.as_ref().map_or((Field::GROUP_IDENTITY, &profile.name), |caller| {
                    (Field::INVITING_USER, caller)
                });
            message
                .field(field, identity)
                .field(Field::MEDIA_STREAMS, &[audio_line, control_line])
                .finish()
        });
        self.deliver_written(ue, call, bytes);
    }
}
