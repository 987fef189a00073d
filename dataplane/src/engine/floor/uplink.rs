//! What a UE sends: its voice and its floor messages.

use std::time::Duration;

use bytes::Bytes;

use crate::engine::Engine;
use crate::engine::egress::PayloadType;
use crate::engine::ids::LegId;
use crate::engine::state::floor::{Participant, Party, Session, Source, Stake, Terminal, Words};
use crate::engine::state::{Audio, Body, Timer};
use crate::monitor::{DropReason, Event, FloorChange};
use crate::tables::LockRelease;
use crate::types::{CallId, Channel, FloorMode, FloorRights, Rule, UeId};
use crate::wire::floor::{DenyCause, Field, Message, MessageType, RevokeCause};
use crate::wire::{Endpoint, RtpHeader};

/// T8, for a UE that talks without the floor.
const REBUKE_INTERVAL: Duration = Duration::from_secs(1);
const RESUME: u16 = 0x8000;

impl Engine {
    /// Sends a UE's RTP to the call where it may talk.
    #[inline]
    pub(in crate::engine) fn voice_from(
        &mut self,
        ue: UeId,
        source: Endpoint,
        bytes: Bytes,
    ) -> Result<(), DropReason> {
        self.check_source(ue, Channel::Media, source, &bytes)?;
        // Whether its padding can be read depends on the call, which depends on its SSRC.
        let header = RtpHeader::parse(&bytes, true)?;
        let terminal = self.ues[ue].terminal.as_mut().ok_or(DropReason::NoFloor)?;
        terminal.policer.admit(Channel::Media, self.now)?;
        let Some(call) = terminal.voice(header.ssrc(), self.now).or_else(|| self.open_call(ue))
        else {
            self.rebuke(ue);
            return Err(DropReason::NoFloor);
        };
        let profile = &self.calls[call].profile;
        RtpHeader::parse(&bytes, profile.srtp)?;
        let own =
            self.membership(ue, call).and_then(|membership| self.member(membership).payload_type);
        let (talker, codec) =
            (Some(self.party(ue)), own.map(PayloadType::get).or(profile.payload_type));
        self.tap_up(ue, call, Channel::Media, &bytes);
        let audio = Audio { source, header, bytes, talker, codec, multicast: false };
        match self.leg_to_server(ue, call) {
            Some(leg) => _ = self.take_voice(leg, audio),
            None => self.tell_home(call, Body::Voice(audio)),
        }
        Ok(())
    }

    /// Acts on a UE's floor message, or sends it on to the floor. `bytes` is that message alone.
    pub(in crate::engine) fn message_from(
        &mut self,
        ue: UeId,
        message: Message<'_>,
        bytes: Bytes,
    ) -> Result<(), DropReason> {
        let terminal = self.ues[ue].terminal.as_mut().ok_or(DropReason::UnknownCall)?;
        terminal.policer.admit(Channel::Floor, self.now)?;
        let terminal = self.ues[ue].terminal.as_deref().ok_or(DropReason::UnknownCall)?;
        let stake = *self.stake_for(terminal, Some(message)).ok_or(DropReason::UnknownCall)?;
        self.act_on(ue, stake, message, bytes, false)
    }

    pub(super) fn act_on(
        &mut self,
        ue: UeId,
        stake @ Stake { call, rights, .. }: Stake,
        message: Message<'_>,
        bytes: Bytes,
        implicit: bool,
    ) -> Result<(), DropReason> {
        self.tap_up(ue, call, Channel::Floor, &bytes);
        let identity = self.terminal(ue).profile.identity.clone();
        let from =
            Participant { party: self.party(ue), identity, rights, implicit, has_company: false };
        match message.kind() {
            MessageType::Acknowledge => return self.acknowledge_session(ue, call, message),
            _ if !self.is_managed(&stake) => return Err(DropReason::NoFloorControl),
            // Not passed on: on a shared leg, that would stop the call for every member.
            MessageType::MediaFlowControl => {
                let flow = message.number(Field::MEDIA_FLOW).ok_or(DropReason::MalformedFloor)?;
                self.set_hold(ue, call, flow & RESUME == 0);
                self.reporter.report(self.now, Event::FlowControl(ue));
                if message.wants_ack() {
                    self.tell_ue(ue, call, &Words::Ack(Source::Participating, message.kind()));
                }
                return Ok(());
            }
            MessageType::Request if rights.receive_only => {
                self.tell_ue(ue, call, &Words::Deny(DenyCause::ReceiveOnly));
                return Ok(());
            }
            MessageType::Request if self.lacks_bearer(ue, call) => {
                self.tell_ue(ue, call, &Words::Deny(DenyCause::NoResources));
                return Ok(());
            }
            MessageType::Request => {
                self.terminal(ue).set_waiting(call, true);
                if let Some(locked) = self.ues[ue].lock.filter(|&locked| locked != call) {
                    self.release_lock(ue, locked, LockRelease::CallEnd);
                }
            }
            MessageType::Release => {
                self.terminal(ue).set_waiting(call, false);
                self.end_grant(ue, call);
            }
            MessageType::QueuePositionRequest
            | MessageType::QueuedRequests
            | MessageType::RevokeRequest
            | MessageType::Ack => {}
            _ => return Err(DropReason::UnexpectedFloor),
        }
        match self.leg_to_server(ue, call) {
            Some(leg) => self.take_uplink(leg, from, bytes),
            None => self.tell_home(call, Body::Uplink(from, bytes)),
        }
        Ok(())
    }

    /// Gives a UE its rights in a call, or takes them away. It must be a member.
    pub(in crate::engine) fn set_stake(
        &mut self,
        ue: UeId,
        call: CallId,
        rights: Option<FloorRights>,
    ) {
        let old = self.ues[ue].terminal.as_ref().and_then(|terminal| terminal.stake(call)).copied();
        let may_talk =
            |rights: Option<FloorRights>| rights.is_some_and(|rights| !rights.receive_only);
        if let Some(old) = old.filter(|old| may_talk(Some(old.rights)) && !may_talk(rights)) {
            self.withdraw(ue, old);
        }
        match (old, rights) {
            (None, None) => {}
            (Some(_), Some(rights)) => self
                .terminal(ue)
                .stake_mut(call)
                .into_iter()
                .for_each(|stake| stake.rights = rights),
            (Some(_), None) => {
                self.disconnect(ue, call);
                self.terminal(ue).stakes.retain(|stake| stake.call != call);
            }
            (None, Some(rights)) => {
                self.terminal(ue).stakes.push(Stake {
                    call,
                    rights,
                    has_asked: false,
                    waits: false,
                    session: Session::Free,
                });
                self.welcome(ue, call);
            }
        }
    }

    /// A UE's terminal, which is made when first needed.
    pub(in crate::engine) fn terminal(&mut self, ue: UeId) -> &mut Terminal {
        if self.ues[ue].terminal.is_none() {
            self.deadlines.admit(Timer::Terminal(ue));
            self.tx_buffers.allocate();
        }
        self.ues[ue].terminal.get_or_insert_default()
    }

    pub(in crate::engine) fn check_terminal(&mut self, ue: UeId) {
        while let Some((_, call)) = self.terminal(ue).next_lapse().filter(|&(at, _)| at <= self.now)
        {
            self.end_grant(ue, call);
        }
        self.repeat_sessions(ue);
        self.arm_terminal(ue);
    }

    pub(super) fn arm_terminal(&mut self, ue: UeId) {
        let terminal = self.terminal(ue);
        let deadlines = [terminal.next_lapse().map(|(at, _)| at), terminal.session_repeat];
        self.deadlines.set(Timer::Terminal(ue), deadlines.into_iter().flatten().min());
    }

    pub(super) fn end_grant(&mut self, ue: UeId, call: CallId) {
        let now = self.now;
        if self.terminal(ue).end_grant(call, now) {
            self.reporter.report(now, Event::Floor(ue, call, FloorChange::Released));
            self.note_talking(ue);
        }
    }

    /// Brings the selection into line with whether a half-duplex UE talks.
    pub(in crate::engine) fn note_talking(&mut self, ue: UeId) {
        let terminal = self.terminal(ue);
        let deaf_but_for = terminal.talks_on().filter(|_| terminal.profile.half_duplex);
        if std::mem::replace(&mut self.ues[ue].half_duplex_on, deaf_but_for) != deaf_but_for {
            self.reconsider(ue);
        }
    }

    pub(in crate::engine) fn party(&self, ue: UeId) -> Party {
        Party { node: None, worker: self.id, ue }
    }

    /// The UE that a party is, if this worker has it.
    #[inline]
    pub(in crate::engine) fn own_ue(&self, party: Party) -> Option<UeId> {
        (party == self.party(party.ue)).then_some(party.ue)
    }

    /// Takes a UE off a floor and out of its queue.
    fn withdraw(&mut self, ue: UeId, Stake { call, has_asked, waits, .. }: Stake) {
        let holds = self
            .terminal(ue)
            .grants
            .iter()
            .flatten()
            .any(|grant| grant.call == call && !grant.over);
        if holds {
            self.tell_ue(ue, call, &Words::Revoke(RevokeCause::Other));
            self.end_grant(ue, call);
        } else if waits {
            self.tell_ue(ue, call, &Words::Deny(DenyCause::Other));
        }
        self.terminal(ue)
            .grants
            .iter_mut()
            .for_each(|grant| _ = grant.take_if(|grant| grant.call == call));
        match self.leg_to_server(ue, call) {
            _ if !holds && !has_asked => {}
            Some(leg) => self.take_leave(leg, self.party(ue)),
            None => self.tell_home(call, Body::Left(self.party(ue))),
        }
    }

    fn lacks_bearer(&self, ue: UeId, call: CallId) -> bool {
        let member = self.membership(ue, call).map(|membership| self.member(membership));
        member.is_some_and(|member| member.excluded == Some(Rule::NotAdmitted))
    }

    /// The call that a message belongs to, by its header SSRC. For a UE that does not multiplex, it
    /// is the one that the message continues, or its selected group, or the only one it could mean.
    fn stake_for<'a>(
        &self,
        terminal: &'a Terminal,
        message: Option<Message<'_>>,
    ) -> Option<&'a Stake> {
        let ssrc = message.map(Message::ssrc);
        let by_ssrc = terminal
            .stakes
            .iter()
            .find(|stake| Some(terminal.profile.key.ssrc(stake.call)) == ssrc);
        by_ssrc.or_else(|| {
            let stakes = terminal.stakes.iter();
            let may_ask = |stake: &&Stake| {
                !stake.rights.receive_only && self.control(stake) != FloorMode::Open
            };
            let managed = |stake: &&Stake| self.is_managed(stake);
            let only = sole(stakes.clone().filter(may_ask))
                .or_else(|| sole(stakes.clone().filter(managed)))
                .or(sole(stakes));
            let continued = message.and_then(|message| terminal.business(message.kind()));
            let implied = continued.or_else(|| terminal.stake(terminal.selected?)).or(only);
            implied.filter(|stake| ssrc.is_none() || stake.rights.ssrc.is_none())
        })
    }

    /// A UE's own leg to a controlling server, which is on this worker with any floor that it has.
    pub(super) fn leg_to_server(&self, ue: UeId, call: CallId) -> Option<LegId> {
        let leg = self.membership(ue, call)?.leg;
        (leg != self.calls[call].shared_leg() && self.legs[leg].inlet.is_some()).then_some(leg)
    }

    fn control(&self, stake: &Stake) -> FloorMode {
        stake.rights.control.unwrap_or(self.calls[stake.call].profile.floor)
    }

    fn is_managed(&self, stake: &Stake) -> bool {
        matches!(self.control(stake), FloorMode::Local | FloorMode::Remote)
    }

    /// Where a UE talks without a grant: its private call, or its selected call without floor
    /// control, or the only such call.
    fn open_call(&self, ue: UeId) -> Option<CallId> {
        let terminal = self.ues[ue].terminal.as_ref()?;
        let is_open =
            |stake: &&Stake| self.control(stake) == FloorMode::Open && !stake.rights.receive_only;
        let open = terminal.stakes.iter().filter(is_open).map(|stake| stake.call);
        (open.clone().find(|&call| self.calls[call].profile.floor == FloorMode::Open))
            .or_else(|| open.clone().find(|&call| terminal.selected == Some(call)))
            .or_else(|| sole(open))
    }

    /// Tells a UE to stop talking, if it is plain which of the node's own floors it means.
    #[cold]
    fn rebuke(&mut self, ue: UeId) {
        let Some(terminal) =
            self.ues[ue].terminal.as_deref().filter(|terminal| terminal.next_rebuke <= self.now)
        else {
            return;
        };
        let latest =
            terminal.grants.iter().flatten().max_by_key(|grant| grant.at).map(|grant| grant.call);
        let call = self.stake_for(terminal, None).map(|stake| stake.call).or(latest);
        if let Some(call) = call.filter(|&call| self.calls[call].profile.floor == FloorMode::Local)
        {
            self.terminal(ue).next_rebuke = self.now + REBUKE_INTERVAL;
            self.tell_ue(ue, call, &Words::Revoke(RevokeCause::NoPermission));
        }
    }
}

fn sole<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}
