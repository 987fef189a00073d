//! The floor control server of a group whose floor the node controls (TS 24.380, clause 6.3).
//!
//! The server knows only the talkers and the queued requests. Every message to another participant
//! follows from those, so it keeps no state machine for each participant.

mod announcements;
mod arbitration;
mod grant;

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::message::{CANCEL_REQUEST, CancelResult};
use super::{
    Addressee, FloorAction, FloorMessage, NOT_QUEUED, Named, Participant, Party, Source, TAIL,
    one_or_many,
};
use crate::Time;
use crate::requests::Requests;
use crate::tables::{Admission, FloorRules, IdleFloorPolicy, Override};
use crate::types::{Declarers, Kind};
use crate::wire::floor::{DenyCause, Field, Message, MessageType, RevokeCause, Sharing};
use grant::{FloorGrant, Repeats, Request};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Server {
    #[serde(skip)]
    rules: FloorRules,
    /// The talker of the highest priority is first.
    #[serde(rename = "turn", deserialize_with = "one_or_many")]
    grants: Vec<FloorGrant>,
    /// While the floor is idle, these wait for the call to be admitted.
    queue: Requests<Request>,
    /// The last participant to release the floor, and until when its audio is still accepted.
    tail: Option<(Party, Time)>,
    idle_repeats: Option<Repeats>,
    sequence: u16,
    last_audio_ssrc: u32,
}

/// What the server needs to know of its call, and the queue that its actions go to.
pub struct Context<'a> {
    pub now: Time,
    pub kind: Kind,
    pub declarers: &'a Declarers,
    pub when_idle: IdleFloorPolicy,
    pub actions: &'a mut VecDeque<FloorAction>,
}

impl Server {
    /// `seed` picks the talkers' audio SSRCs.
    pub fn new(rules: FloorRules, seed: u32) -> Self {
        let queue = Requests::new(rules.queue);
        Self {
            rules,
            grants: Vec::with_capacity(most_grants(&rules)),
            queue,
            tail: None,
            idle_repeats: None,
            sequence: 0,
            last_audio_ssrc: seed,
        }
    }

    pub fn set_rules(&mut self, rules: FloorRules) {
        self.rules = rules;
        self.grants.reserve_exact(most_grants(&rules).saturating_sub(self.grants.len()));
        self.queue.set_policy(rules.queue);
    }

    pub fn has_been_used(&self) -> bool {
        self.sequence != 0 || !self.is_idle() || self.waiting().next().is_some()
    }

    /// Takes over another server's state, but keeps its own rules.
    pub fn resume(&mut self, snapshot: Self) {
        let rules = std::mem::replace(self, snapshot).rules;
        self.set_rules(rules);
    }

    pub fn is_idle(&self) -> bool {
        self.grants.is_empty()
    }

    pub fn is_talker(&self, party: Party) -> bool {
        self.grant_of(party).is_some()
    }

    /// The talker whom a Taken for all names.
    pub fn announced_talker(&self) -> Option<Party> {
        self.grants.first().map(FloorGrant::party)
    }

    /// Each talker's MCPTT ID and audio SSRC.
    pub fn talkers(&self) -> impl Iterator<Item = (&[u8], u32)> + Clone {
        self.grants.iter().map(|grant| (&grant.request.from.identity[..], grant.audio_ssrc))
    }

    pub fn waiting(&self) -> impl Iterator<Item = Party> {
        self.queue.waiting().map(|(_, request)| request.from.party)
    }

    /// The talkers and those who wait, with their names.
    pub fn parties(&self) -> (Vec<Named>, Vec<Named>) {
        let named = |Request { from, .. }: &Request| (from.party, from.identity.clone());
        let waiting = self.queue.waiting().map(|(_, request)| named(request));
        (self.grants.iter().map(|grant| named(&grant.request)).collect(), waiting.collect())
    }

    /// Takes a participant's message. False if it is not one for a server.
    pub fn receive(
        &mut self,
        cx: &mut Context<'_>,
        from: Participant,
        message: Message<'_>,
    ) -> bool {
        let party = from.party;
        if message.wants_ack() {
            cx.send(party, FloorMessage::Ack(Source::Controlling, message.kind()));
        }
        match message.kind() {
            MessageType::Request => {
                let asked = message.pair(Field::PRIORITY).map(|[priority, _]| priority);
                let priority =
                    asked.zip(from.rights.max_priority).map_or(0, |(asked, max)| asked.min(max));
                let declared = from.declared.max(cx.declarers.kind_of(&from.identity));
                let sdp_ssrc = message.audio_ssrc().filter(|_| from.implicit);
                let from = Participant { declared, ..from };
                self.request(cx, Request { from, priority, sdp_ssrc });
            }
            MessageType::Release if let Some(index) = self.grant_of(party) => {
                self.tail = Some((party, cx.now + TAIL));
                self.end_grant(cx, index);
            }
            MessageType::Release => {
                self.leave(cx, party);
                self.tell_state(cx, party);
            }
            MessageType::QueuePositionRequest => self.send_position(cx, party),
            MessageType::QueuedRequests
                if message.number(Field::PURPOSE) == Some(CANCEL_REQUEST) =>
            {
                let result = self.cancel_listed(cx, &from, message);
                cx.send(party, FloorMessage::CancelResult(result));
            }
            MessageType::RevokeRequest if from.rights.authorised => {
                // A request that comes late must not hit the next talker.
                while let Some(index) = self
                    .grants
                    .iter()
                    .position(|grant| grant.revoked.is_none() && grant.is_named_by(message))
                {
                    self.revoke(cx, index, RevokeCause::ByAnotherUser);
                }
            }
            MessageType::Ack => {
                if let Some(index) = self.grant_of(party) {
                    self.grants[index].grant_repeats = None;
                }
            }
            _ => return false,
        }
        true
    }

    /// Whether a participant's packet is to be played.
    #[inline]
    pub fn voice(&mut self, cx: &mut Context<'_>, party: Party, ssrc: u32) -> bool {
        let Some(index) = self.grant_of(party) else {
            return self.tail.is_some_and(|(last, until)| last == party && cx.now < until);
        };
        let grant = &mut self.grants[index];
        (grant.heard, grant.grant_repeats) = (cx.now, None);
        if grant.began.is_none() {
            grant.began = Some(cx.now);
            // Clients before Release 18 keep their own SSRC, and listeners must know which it is.
            if std::mem::replace(&mut grant.audio_ssrc, ssrc) != ssrc {
                self.announce_talker(cx, index);
            }
        }
        true
    }

    /// Forgets a participant, and frees the floor if it held it.
    pub fn leave(&mut self, cx: &mut Context<'_>, party: Party) {
        let has_waited = self.queue.cancel(|request| request.from.party == party).is_some();
        if let Some(index) = self.grant_of(party) {
            self.end_grant(cx, index);
        } else if has_waited {
            self.note_if_none_wait(cx);
            self.serve_queue(cx, false);
        }
    }

    /// Cancels a participant's request at the operator's command.
    pub fn cancel(&mut self, cx: &mut Context<'_>, party: Party) {
        self.cancel_where(cx, |request| request.from.party == party);
    }

    pub fn admit(&mut self, cx: &mut Context<'_>, admission: Admission) {
        match admission {
            Admission::Granted if self.is_idle() => self.pass_floor(cx),
            Admission::Granted => {}
            // The user who is listened to has not asked, and is told nothing.
            Admission::Queued if self.is_idle() && self.rules.ambient => {}
            Admission::Queued if self.is_idle() => {
                if self
                    .deny_where(cx, DenyCause::NoResources, |request| !request.from.rights.queueing)
                {
                    self.note_if_none_wait(cx);
                }
                for (position, &Request { ref from, priority, .. }) in self.queue.waiting() {
                    cx.send(from.party, FloorMessage::QueuePosition { position, priority });
                }
            }
            Admission::Queued | Admission::NoResources => self.close(cx, RevokeCause::NoResources),
            Admission::Refused => self.close(cx, RevokeCause::Other),
        }
    }

    /// Ends every grant at once, and denies every queued request.
    pub fn close(&mut self, cx: &mut Context<'_>, cause: RevokeCause) {
        let denial = match cause {
            RevokeCause::NoResources => DenyCause::NoResources,
            RevokeCause::OnlyOneParticipant => DenyCause::OnlyOneParticipant,
            _ => DenyCause::Other,
        };
        self.tail = None;
        if self.deny_where(cx, denial, |_| true) {
            self.note_if_none_wait(cx);
        }
        if !self.is_idle() {
            for grant in &self.grants {
                self.send_to_talker(cx, grant, FloorMessage::Revoke(cause));
            }
            self.grants.clear();
            self.pass_floor(cx);
        }
    }

    /// Sends Taken or Idle to everyone but the talker that it names.
    pub fn announce_to_all(&mut self, cx: &mut Context<'_>) {
        if self.is_idle() {
            return self.send_idle(cx, Addressee::AllBut(None), Sharing::Alone);
        }
        self.grants.iter_mut().for_each(|grant| grant.needs_taken = true);
        self.announce_talker(cx, 0);
    }

    /// Puts a talker first that has declared an emergency or imminent peril while it talked.
    pub fn follow_declarations(&mut self, cx: &mut Context<'_>) {
        let before = self.announced_talker();
        self.sort_grants(cx);
        if self.announced_talker() != before {
            self.announce_talker(cx, 0);
        }
    }

    /// Grants what new rules have made room for.
    pub fn follow_rules(&mut self, cx: &mut Context<'_>) {
        self.serve_queue(cx, false);
    }

    pub fn deadline(&self) -> Option<Time> {
        let repeat = self.idle_repeats.map(|repeats| repeats.next);
        self.grants.iter().filter_map(|grant| grant.deadline(&self.rules)).chain(repeat).min()
    }

    /// Acts on the timers that are due.
    pub fn tick(&mut self, cx: &mut Context<'_>) {
        let (now, rules) = (cx.now, self.rules);
        if Repeats::fire(&mut self.idle_repeats, now, &rules) {
            self.announce_to_all(cx);
        }
        let is_due = |time: Option<Time>| time.is_some_and(|time| time <= now);
        // What is still due afterwards keeps the deadline in the past, and so gets the next tick.
        let Some(index) = self.grants.iter().position(|own| is_due(own.deadline(&rules))) else {
            return;
        };
        let grant = &mut self.grants[index];
        if is_due(grant.silence_ends(&rules)) || is_due(grant.revoked.map(|own| own.ends)) {
            self.end_grant(cx, index);
        } else if let Some(revoked) = &mut grant.revoked {
            revoked.repeat = now + rules.repeat;
            self.send_grant_or_revoke(cx, index);
        } else if is_due(grant.talk_ends(&rules)) {
            let overrides = grant.overrides;
            self.revoke(cx, index, RevokeCause::TalkedTooLong);
            overrides.then(|| self.end_grant(cx, index));
        } else if Repeats::fire(&mut grant.grant_repeats, now, &rules) {
            self.send_grant_or_revoke(cx, index);
        }
    }

    #[inline]
    fn grant_of(&self, party: Party) -> Option<usize> {
        self.grants.iter().position(|grant| grant.party() == party)
    }

    fn position_of(&self, party: Party) -> Option<u8> {
        self.queue.waiting().find(|(_, own)| own.from.party == party).map(|(position, _)| position)
    }

    fn send_position(&self, cx: &mut Context<'_>, party: Party) {
        let found = self.queue.waiting().find(|(_, request)| request.from.party == party);
        let (position, priority) =
            found.map_or((NOT_QUEUED, 0), |(position, request)| (position, request.priority));
        cx.send(party, FloorMessage::QueuePosition { position, priority });
    }

    /// Cancels the requests that a message lists, or all requests if it has no list. A participant
    /// needs no authority to list only itself.
    fn cancel_listed(
        &mut self,
        cx: &mut Context<'_>,
        by: &Participant,
        message: Message<'_>,
    ) -> CancelResult {
        let listed = message.users(Field::QUEUED_USERS);
        if !by.rights.authorised
            && !listed.clone().is_some_and(|mut users| users.all(|user| user == by.identity))
        {
            return CancelResult::NotAuthorised;
        }
        if self.waiting().next().is_none() {
            return CancelResult::QueueEmpty;
        }
        let is_listed = |request: &Request| {
            listed.clone().is_none_or(|mut users| users.any(|user| user == request.from.identity))
        };
        if self.cancel_where(cx, is_listed) {
            CancelResult::Done
        } else {
            CancelResult::NoneListedIsQueued
        }
    }

    fn cancel_where(&mut self, cx: &mut Context<'_>, chosen: impl Fn(&Request) -> bool) -> bool {
        let any = self.remove_where(cx, &FloorMessage::Cancelled, chosen);
        if any {
            self.note_if_none_wait(cx);
        }
        any
    }

    fn deny_where(
        &mut self,
        cx: &mut Context<'_>,
        cause: DenyCause,
        chosen: impl Fn(&Request) -> bool,
    ) -> bool {
        self.remove_where(cx, &FloorMessage::Deny(cause), chosen)
    }

    fn remove_where(
        &mut self,
        cx: &mut Context<'_>,
        message: &FloorMessage,
        chosen: impl Fn(&Request) -> bool,
    ) -> bool {
        let requests = std::iter::from_fn(|| self.queue.cancel(&chosen));
        requests.map(|request| cx.send(request.from.party, message.clone())).count() > 0
    }

    fn note_if_none_wait(&self, cx: &mut Context<'_>) {
        if self.is_idle() && self.waiting().next().is_none() {
            cx.actions.push_back(FloorAction::WantAdmission(false));
        }
    }
}

impl Context<'_> {
    /// A broadcast whose initiator is not known belongs to whoever asks first.
    fn is_anothers_broadcast(&self, from: &Participant) -> bool {
        self.kind == Kind::Broadcast && from.declared == Kind::Normal && !self.declarers.is_empty()
    }

    fn send(&mut self, party: Party, message: FloorMessage) {
        self.actions.push_back(message.to(party));
    }

    fn deny(&mut self, party: Party, cause: DenyCause) {
        self.send(party, FloorMessage::Deny(cause));
    }
}

fn most_grants(rules: &FloorRules) -> usize {
    usize::from(rules.max_talkers).max(1 + usize::from(rules.overriding == Override::Dual))
}
