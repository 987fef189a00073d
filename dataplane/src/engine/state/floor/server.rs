//! The floor control server of a group whose floor the node controls (TS 24.380, clause 6.3).
//!
//! The server knows only the talker and the queued requests. Every message to another participant
//! follows from those, so it keeps no state machine for each participant.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::message::{CANCEL_REQUEST, CancelResult};
use super::{
    Addressee, FloorAction, FloorMessage, NOT_QUEUED, Named, Participant, Party, Source, TAIL,
};
use crate::Time;
use crate::requests::{Answer, Priority, Requests};
use crate::tables::{Admission, FloorRules, IdleFloorPolicy};
use crate::types::{Declarers, Kind};
use crate::wire::floor::{DenyCause, Field, Message, MessageType, RevokeCause};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Server {
    #[serde(skip)]
    rules: FloorRules,
    #[serde(rename = "turn")]
    grant: Option<FloorGrant>,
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

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Request {
    from: Participant,
    priority: u8,
    /// The audio SSRC that the participant has been told in SDP, if it asked there.
    #[serde(default)]
    sdp_ssrc: Option<u32>,
}

/// One participant's permission to talk.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct FloorGrant {
    request: Request,
    audio_ssrc: u32,
    /// T1 runs from `heard`, which is the grant or the latest packet. T2 runs from `began`, which
    /// is the first packet.
    heard: Time,
    began: Option<Time>,
    grant_repeats: Option<Repeats>,
    revoked: Option<Revoked>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Revoked {
    cause: RevokeCause,
    ends: Time,
    repeat: Time,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Repeats {
    next: Time,
    left: u8,
}

impl Server {
    /// `seed` picks the talkers' audio SSRCs.
    pub fn new(rules: FloorRules, seed: u32) -> Self {
        let queue = Requests::new(rules.queue);
        Self {
            rules,
            grant: None,
            queue,
            tail: None,
            idle_repeats: None,
            sequence: 0,
            last_audio_ssrc: seed,
        }
    }

    pub fn set_rules(&mut self, rules: FloorRules) {
        self.rules = rules;
        self.queue.set_policy(rules.queue);
    }

    pub fn has_been_used(&self) -> bool {
        self.sequence != 0 || self.grant.is_some() || self.waiting().next().is_some()
    }

    /// Takes over another server's state, but keeps its own rules.
    pub fn resume(&mut self, snapshot: Self) {
        let rules = std::mem::replace(self, snapshot).rules;
        self.set_rules(rules);
    }

    pub fn talker(&self) -> Option<Party> {
        self.grant.as_ref().map(|grant| grant.request.from.party)
    }

    pub fn waiting(&self) -> impl Iterator<Item = Party> {
        self.queue.waiting().map(|(_, request)| request.from.party)
    }

    /// The talker and those who wait, with their names.
    pub fn parties(&self) -> (Option<Named>, Vec<Named>) {
        let named = |Request { from, .. }: &Request| (from.party, from.identity.clone());
        let waiting = self.queue.waiting().map(|(_, request)| named(request));
        (self.grant.as_ref().map(|grant| named(&grant.request)), waiting.collect())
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
            MessageType::Release if self.talker() == Some(party) => {
                self.tail = Some((party, cx.now + TAIL));
                self.pass_floor(cx);
            }
            MessageType::Release => {
                self.leave(cx, party);
                self.announce(cx, Addressee::One(party));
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
                if self.grant.as_ref().is_some_and(|grant| grant.is_named_by(message)) {
                    self.revoke(cx, RevokeCause::ByAnotherUser);
                }
            }
            MessageType::Ack => {
                if let Some(grant) =
                    self.grant.as_mut().filter(|grant| grant.request.from.party == party)
                {
                    grant.grant_repeats = None;
                }
            }
            _ => return false,
        }
        true
    }

    /// Whether a participant's packet is to be played.
    #[inline]
    pub fn voice(&mut self, cx: &mut Context<'_>, party: Party, ssrc: u32) -> bool {
        let Some(grant) = self.grant.as_mut().filter(|grant| grant.request.from.party == party)
        else {
            return self.tail.is_some_and(|(last, until)| last == party && cx.now < until);
        };
        (grant.heard, grant.grant_repeats) = (cx.now, None);
        if grant.began.is_none() {
            grant.began = Some(cx.now);
            // Clients before Release 18 keep their own SSRC, and listeners must know which it is.
            if std::mem::replace(&mut grant.audio_ssrc, ssrc) != ssrc {
                self.announce_to_all(cx);
            }
        }
        true
    }

    /// Forgets a participant, and frees the floor if it held it.
    pub fn leave(&mut self, cx: &mut Context<'_>, party: Party) {
        let has_waited = self.queue.cancel(|request| request.from.party == party).is_some();
        if self.talker() == Some(party) {
            self.pass_floor(cx);
        } else if has_waited {
            self.note_if_none_wait(cx);
        }
    }

    /// Cancels a participant's request at the operator's command.
    pub fn cancel(&mut self, cx: &mut Context<'_>, party: Party) {
        self.cancel_where(cx, |request| request.from.party == party);
    }

    pub fn admit(&mut self, cx: &mut Context<'_>, admission: Admission) {
        match admission {
            Admission::Granted if self.grant.is_none() => {
                self.pass_floor(cx);
            }
            Admission::Granted => {}
            Admission::Queued if self.grant.is_none() => {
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

    /// Ends the current grant at once, and denies every queued request.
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
        if let Some(talker) = self.talker() {
            cx.send(talker, FloorMessage::Revoke(cause));
            self.pass_floor(cx);
        }
    }

    /// Sends Taken or Idle to everyone but the talker.
    pub fn announce_to_all(&mut self, cx: &mut Context<'_>) {
        self.announce(cx, Addressee::AllBut(self.talker()));
    }

    pub fn deadline(&self) -> Option<Time> {
        let Some(grant) = &self.grant else { return self.idle_repeats.map(|repeats| repeats.next) };
        let revocation = match grant.revoked {
            Some(revoked) => Some(revoked.ends.min(revoked.repeat)),
            None => grant.began.map(|began| began + self.rules.max_talk),
        };
        let repeat = grant.grant_repeats.map(|repeats| repeats.next);
        [Some(grant.heard + self.rules.silence), revocation, repeat].into_iter().flatten().min()
    }

    /// Acts on the timers that are due.
    pub fn tick(&mut self, cx: &mut Context<'_>) {
        let (now, rules) = (cx.now, self.rules);
        let Some(grant) = &mut self.grant else {
            if Repeats::fire(&mut self.idle_repeats, now, &rules) {
                self.announce_to_all(cx);
            }
            return;
        };
        if grant.heard + rules.silence <= now
            || grant.revoked.is_some_and(|revoked| revoked.ends <= now)
        {
            self.pass_floor(cx);
        } else if let Some(revoked) = &mut grant.revoked {
            if revoked.repeat <= now {
                revoked.repeat = now + rules.repeat;
                self.send_grant_or_revoke(cx);
            }
        } else if grant.began.is_some_and(|began| began + rules.max_talk <= now) {
            self.revoke(cx, RevokeCause::TalkedTooLong);
        } else if Repeats::fire(&mut grant.grant_repeats, now, &rules) {
            self.send_grant_or_revoke(cx);
        }
    }

    fn request(&mut self, cx: &mut Context<'_>, request: Request) {
        let (party, queueing) = (request.from.party, request.from.rights.queueing);
        let urgency = request.urgency();
        let preemptive = match (&self.grant, cx.when_idle) {
            (Some(grant), _) if grant.request.from.party == party => {
                // A talker that has declared since its revocation has to wait for a new grant.
                if grant.revoked.is_none() || urgency <= grant.request.urgency() {
                    return self.send_grant_or_revoke(cx);
                }
                true
            }
            (Some(_), _) if cx.kind == Kind::Broadcast => {
                return cx.deny(party, DenyCause::ReceiveOnly);
            }
            (Some(grant), _) => match grant.urgency(cx) {
                None if urgency.is_none() => {
                    // Joining a call is no reason to interrupt it.
                    request.sdp_ssrc.is_none()
                        && request.priority > grant.request.priority
                        && u16::from(request.priority) >= self.rules.preempt_from
                }
                of_talker => urgency > of_talker,
            },
            (None, _) if cx.is_anothers_broadcast(&request.from) => {
                return cx.deny(party, DenyCause::ReceiveOnly);
            }
            (None, IdleFloorPolicy::Alone) if !request.from.has_other_members => {
                return cx.deny(party, DenyCause::OnlyOneParticipant);
            }
            (None, _) => false,
        };
        // A repeated request keeps its position, unless it now ranks differently.
        self.queue.cancel(|other| other.from.party == party && other.level() != request.level());
        if !self.waiting().any(|other| other == party) {
            if self.grant.is_some() && !preemptive && !queueing {
                return cx.deny(party, DenyCause::FloorTaken);
            }
            let priority =
                Priority { preemptive: preemptive || urgency.is_some(), level: request.level() };
            match self.queue.submit(
                request,
                priority,
                self.grant.is_none() && cx.when_idle == IdleFloorPolicy::Open,
            ) {
                Answer::Granted(request) => {
                    let sends = if request.from.implicit { self.rules.grant_sends } else { 1 };
                    return self.grant(cx, request, sends);
                }
                Answer::Denied(_) => return cx.deny(party, DenyCause::QueueFull),
                Answer::Queued(_, Some(last)) => cx.deny(last.from.party, DenyCause::QueueFull),
                Answer::Queued(_, None) => {}
            }
        }
        if self.grant.is_none() {
            return cx.actions.push_back(FloorAction::WantAdmission(true));
        }
        if preemptive {
            self.revoke(cx, RevokeCause::Preempted);
        }
        if queueing {
            self.send_position(cx, party);
        }
    }

    fn grant(&mut self, cx: &mut Context<'_>, request: Request, sends: u8) {
        // This generator has a full period, so no SSRC is used twice under one end-to-end key.
        self.last_audio_ssrc =
            self.last_audio_ssrc.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        self.idle_repeats = None;
        self.grant = Some(FloorGrant {
            audio_ssrc: request.sdp_ssrc.unwrap_or(self.last_audio_ssrc),
            request,
            heard: cx.now,
            began: None,
            grant_repeats: Repeats::after_first(sends, cx.now, &self.rules),
            revoked: None,
        });
        self.send_grant_or_revoke(cx);
        self.announce_to_all(cx);
    }

    /// A queued participant no longer repeats its request, so the server repeats the Granted in
    /// case it is lost.
    fn grant_from_queue(&mut self, cx: &mut Context<'_>, request: Request) {
        self.grant(cx, request, self.rules.grant_sends);
        // Participants that did not negotiate queueing were only waiting to be next, so deny them
        // now.
        let broadcast = cx.kind == Kind::Broadcast;
        self.deny_where(cx, DenyCause::FloorTaken, |request| {
            broadcast || !request.from.rights.queueing
        });
    }

    fn pass_floor(&mut self, cx: &mut Context<'_>) {
        if self.grant.take().is_some() && cx.kind == Kind::Broadcast {
            self.deny_where(cx, DenyCause::ReceiveOnly, |_| true);
        }
        match self.queue.serve(|_| true) {
            Some(request) => self.grant_from_queue(cx, request),
            None => {
                self.idle_repeats =
                    Repeats::after_first(self.rules.idle_sends, cx.now, &self.rules);
                self.announce_to_all(cx);
            }
        }
    }

    fn revoke(&mut self, cx: &mut Context<'_>, cause: RevokeCause) {
        if let Some(grant) = self.grant.as_mut().filter(|grant| grant.revoked.is_none()) {
            grant.revoked = Some(Revoked {
                cause,
                ends: cx.now + self.rules.grace,
                repeat: cx.now + self.rules.repeat,
            });
            grant.grant_repeats = None;
            self.send_grant_or_revoke(cx);
        }
    }

    /// Sends the talker a Granted, or a Revoke if its grant has been revoked.
    fn send_grant_or_revoke(&self, cx: &mut Context<'_>) {
        let Some(grant) = &self.grant else { return };
        let duration = grant.began.unwrap_or(cx.now) + self.rules.max_talk - cx.now;
        let granted = FloorMessage::Granted {
            duration,
            audio_ssrc: grant.audio_ssrc,
            priority: grant.request.priority,
        };
        cx.send(
            grant.request.from.party,
            grant.revoked.map_or(granted, |revoked| FloorMessage::Revoke(revoked.cause)),
        );
    }

    fn announce(&mut self, cx: &mut Context<'_>, to: Addressee) {
        self.sequence = self.sequence.wrapping_add(1);
        let sequence = self.sequence;
        let message = self.grant.as_ref().map_or(FloorMessage::Idle { sequence }, |grant| {
            FloorMessage::Taken {
                talker: grant.request.from.identity.clone(),
                may_request: cx.kind != Kind::Broadcast,
                sequence,
                audio_ssrc: grant.audio_ssrc,
            }
        });
        cx.actions.push_back(FloorAction::Send(to, message));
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
        if self.grant.is_none() && self.waiting().next().is_none() {
            cx.actions.push_back(FloorAction::WantAdmission(false));
        }
    }
}

impl Request {
    /// The urgent kind that its sender has declared, if any.
    fn urgency(&self) -> Option<Kind> {
        Some(self.from.declared).filter(|kind| kind.is_urgent())
    }

    /// Its rank in the queue. Any declaration counts for more than any priority.
    fn level(&self) -> u16 {
        u16::from_be_bytes([self.urgency().map_or(0, |kind| kind as u8), self.priority])
    }
}

impl FloorGrant {
    /// The urgent kind that protects the talker now. It may have declared that while it talked.
    fn urgency(&self, cx: &Context<'_>) -> Option<Kind> {
        let from = &self.request.from;
        let declared = cx.declarers.kind_of(&from.identity).max(from.declared.min(cx.kind));
        declared.is_urgent().then_some(declared)
    }

    /// Whether a Revoke Request is about this talker. One that names nobody is about any talker.
    fn is_named_by(&self, message: Message<'_>) -> bool {
        match message.field(Field::REVOKED_USER) {
            Some(user) => user == self.request.from.identity,
            None => message.audio_ssrc().is_none_or(|ssrc| ssrc == self.audio_ssrc),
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

impl Repeats {
    fn after_first(sends: u8, now: Time, rules: &FloorRules) -> Option<Self> {
        (sends > 1).then(|| Self { next: now + rules.repeat, left: sends - 1 })
    }

    /// Returns whether a repeat is due now, and if so schedules the next.
    fn fire(repeats: &mut Option<Self>, now: Time, rules: &FloorRules) -> bool {
        let Some(due) = repeats.filter(|repeats| repeats.next <= now) else { return false };
        *repeats = Self::after_first(due.left, now, rules);
        true
    }
}
