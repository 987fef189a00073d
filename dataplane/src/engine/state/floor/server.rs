//! The floor control server of a group whose floor the node controls (TS 24.380, clause 6.3).
//!
//! The server knows only the talkers and the queued requests. Every message to another participant
//! follows from those, so it keeps no state machine for each participant. A multi-talker floor, a
//! dual floor and audio cut-in differ from the plain floor only in when a request [fits](Server::fits)
//! and whom it [pre-empts](Server::preempts).

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::message::{CANCEL_REQUEST, CancelResult};
use super::{
    Addressee, FloorAction, FloorMessage, NOT_QUEUED, Named, Participant, Party, Source, TAIL,
    one_or_many,
};
use crate::Time;
use crate::requests::{Answer, Priority, Requests};
use crate::tables::{Admission, FloorRules, IdleFloorPolicy, Override};
use crate::types::{Declarers, Kind};
use crate::wire::floor::{DenyCause, Field, Message, MessageType, RevokeCause, Sharing};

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
    /// Whether it is the second grant of a dual floor.
    #[serde(default)]
    overrides: bool,
    /// Whether its last Taken is out of date. A new one would silence the talker who overrides it.
    #[serde(default)]
    needs_taken: bool,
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

    fn request(&mut self, cx: &mut Context<'_>, request: Request) {
        let (party, queueing) = (request.from.party, request.from.rights.queueing);
        let (urgency, own_grant) = (request.urgency(), self.grant_of(party));
        match own_grant.map(|index| (index, &self.grants[index])) {
            // A talker that has declared since its revocation has to wait for a new grant.
            Some((_, grant)) if grant.revoked.is_some() && urgency > grant.request.urgency() => {}
            Some((index, _)) => return self.send_grant_or_revoke(cx, index),
            None if cx.kind == Kind::Broadcast && !self.is_idle()
                || cx.is_anothers_broadcast(&request.from) =>
            {
                return cx.deny(party, DenyCause::ReceiveOnly);
            }
            None if self.is_idle()
                && cx.when_idle == IdleFloorPolicy::Alone
                && !request.from.has_other_members =>
            {
                return cx.deny(party, DenyCause::OnlyOneParticipant);
            }
            None => {}
        }
        let fits = if self.is_idle() {
            cx.when_idle == IdleFloorPolicy::Open
        } else {
            self.fits(cx, &request)
        };
        let preemptive = own_grant.is_some()
            || self.rivals().any(|(_, grant)| self.preempts(cx, &request, grant));

        // A repeated request keeps its position, unless it now ranks differently.
        self.queue.cancel(|other| other.from.party == party && other.level() != request.level());
        if self.position_of(party).is_none() {
            if !self.is_idle() && !fits && !preemptive && !queueing {
                return cx.deny(party, DenyCause::FloorTaken);
            }
            let priority =
                Priority { preemptive: preemptive || urgency.is_some(), level: request.level() };
            match self.queue.submit(request, priority, fits) {
                Answer::Granted(request) => {
                    let sends = if request.from.implicit { self.rules.grant_sends } else { 1 };
                    return self.grant(cx, request, sends);
                }
                Answer::Denied(_) => return cx.deny(party, DenyCause::QueueFull),
                Answer::Queued(_, Some(last)) => cx.deny(last.from.party, DenyCause::QueueFull),
                Answer::Queued(_, None) => {}
            }
        }
        if self.is_idle() {
            return cx.actions.push_back(FloorAction::WantAdmission(true));
        }
        self.serve_queue(cx, false);
        if preemptive {
            self.make_room(cx);
        }
        if queueing && self.position_of(party).is_some() {
            self.send_position(cx, party);
        }
    }

    /// Revokes the weakest talker for the first request that no place is being freed for, if that
    /// request pre-empts it.
    fn make_room(&mut self, cx: &mut Context<'_>) {
        loop {
            let rivals = self.rivals().filter(|(_, grant)| grant.revoked.is_none());
            let weakest = rivals.min_by_key(|(_, grant)| grant.level(cx));
            let next = self.queue.waiting().nth(self.being_freed());
            match weakest.zip(next) {
                Some(((index, grant), (_, request))) if self.preempts(cx, request, grant) => {
                    self.revoke(cx, index, RevokeCause::Preempted)
                }
                _ => break,
            }
        }
        let first = self.next_in_line().filter(|_| self.rules.cut_in);
        let is_cut = |own: &FloorGrant| {
            own.revoked.is_some() && first.is_some_and(|first| self.preempts(cx, first, own))
        };
        if let Some(index) = self.grants.iter().position(is_cut) {
            self.end_grant(cx, index);
        }
    }

    /// Whether a request can be granted beside the present talkers.
    fn fits(&self, cx: &Context<'_>, request: &Request) -> bool {
        match &self.grants[..] {
            [] => true,
            _ if cx.kind == Kind::Broadcast || self.is_talker(request.from.party) => false,
            [only] if self.rules.overriding == Override::Dual => self.preempts(cx, request, only),
            all => all.len() < self.rules.max_talkers.into() && !all[0].overrides,
        }
    }

    /// Whether a request may take a talker's place.
    fn preempts(&self, cx: &Context<'_>, request: &Request, grant: &FloorGrant) -> bool {
        // Joining a call is no reason to interrupt it.
        let is_joining = request.sdp_ssrc.is_some();
        match (request.urgency(), grant.urgency(cx)) {
            (own, of_talker) if own != of_talker => own > of_talker,
            _ if self.rules.cut_in => !is_joining,
            (Some(_), _) => false,
            (None, _) => {
                !is_joining
                    && request.priority > grant.request.priority
                    && u16::from(request.priority) >= self.rules.preempt_from
            }
        }
    }

    /// The grants that a request competes with. On a dual floor it must beat the one that overrides.
    fn rivals(&self) -> impl Iterator<Item = (usize, &FloorGrant)> {
        let is_dual = self.grants.first().is_some_and(|first| first.overrides);
        self.grants.iter().enumerate().take(if is_dual { 1 } else { usize::MAX })
    }

    fn grant(&mut self, cx: &mut Context<'_>, request: Request, sends: u8) {
        // This generator has a full period, so no SSRC is used twice under one end-to-end key.
        self.last_audio_ssrc =
            self.last_audio_ssrc.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        self.idle_repeats = None;
        let party = request.from.party;
        self.grants.push(FloorGrant {
            audio_ssrc: request.sdp_ssrc.unwrap_or(self.last_audio_ssrc),
            request,
            heard: cx.now,
            began: None,
            grant_repeats: Repeats::after_first(sends, cx.now, &self.rules),
            revoked: None,
            overrides: self.rules.overriding == Override::Dual && !self.is_idle(),
            needs_taken: false,
        });
        self.sort_grants(cx);
        if let Some(index) = self.grant_of(party) {
            self.send_grant_or_revoke(cx, index);
            self.announce_talker(cx, index);
        }
    }

    fn sort_grants(&mut self, cx: &Context<'_>) {
        self.grants.sort_by_key(|grant| Reverse((grant.overrides, grant.level(cx))));
    }

    fn end_grant(&mut self, cx: &mut Context<'_>, index: usize) {
        let ended = self.grants.remove(index);
        if cx.kind == Kind::Broadcast {
            self.deny_where(cx, DenyCause::ReceiveOnly, |_| true);
        }
        let Some(first) = self.grants.first_mut() else { return self.pass_floor(cx) };
        if ended.overrides {
            let needs_taken = first.needs_taken;
            self.send_idle(cx, Addressee::AllBut(None), Sharing::Overrides);
            needs_taken.then(|| self.announce_talker(cx, 0));
        } else if std::mem::take(&mut first.overrides) {
            let goes_on = first.party();
            self.send_idle(cx, Addressee::AllBut(Some(goes_on)), Sharing::Alone);
            self.announce_talker(cx, 0);
        } else {
            let (talker, audio_ssrc) = (ended.request.from.identity, ended.audio_ssrc);
            let release = FloorMessage::ReleaseMultiTalker { talker, audio_ssrc };
            cx.actions.push_back(FloorAction::Send(
                Addressee::AllBut(None),
                release,
                Sharing::MultiTalker,
            ));
        }
        self.serve_queue(cx, true);
    }

    /// Gives a floor that nobody holds to the queue, or says that it is idle.
    fn pass_floor(&mut self, cx: &mut Context<'_>) {
        self.serve_queue(cx, true);
        if self.is_idle() {
            self.idle_repeats = Repeats::after_first(self.rules.idle_sends, cx.now, &self.rules);
            self.announce_to_all(cx);
        }
    }

    /// Grants the queued requests that fit. On an idle floor they need to have been `admitted`.
    fn serve_queue(&mut self, cx: &mut Context<'_>, admitted: bool) {
        if self.is_idle() && !admitted {
            return;
        }
        let mut has_granted = false;
        // A talker that waits for its own revocation to end does not hold up those behind it.
        while let Some(party) =
            self.next_in_line().filter(|own| self.fits(cx, own)).map(|own| own.from.party)
            && let Some(request) = self.queue.cancel(|request| request.from.party == party)
        {
            // A queued participant no longer repeats its request, so the Granted is repeated.
            self.grant(cx, request, self.rules.grant_sends);
            has_granted = true;
        }
        if has_granted || admitted && !self.is_idle() {
            self.deny_those_who_cannot_wait(cx);
        }
    }

    /// A participant that did not negotiate queueing waits only for a place that is being freed.
    fn deny_those_who_cannot_wait(&mut self, cx: &mut Context<'_>) {
        let (being_freed, is_broadcast) = (self.being_freed(), cx.kind == Kind::Broadcast);
        let cannot_wait = |(_, own): &(u8, &Request)| is_broadcast || !own.from.rights.queueing;
        loop {
            let found = self.queue.waiting().skip(being_freed).find(cannot_wait);
            let Some(party) = found.map(|(_, request)| request.from.party) else { return };
            self.deny_where(cx, DenyCause::FloorTaken, |request| request.from.party == party);
        }
    }

    fn being_freed(&self) -> usize {
        self.rivals().filter(|(_, grant)| grant.revoked.is_some()).count()
    }

    fn next_in_line(&self) -> Option<&Request> {
        self.queue.waiting().map(|(_, request)| request).find(|own| !self.is_talker(own.from.party))
    }

    fn revoke(&mut self, cx: &mut Context<'_>, index: usize, cause: RevokeCause) {
        let grant = &mut self.grants[index];
        grant.revoked = Some(Revoked {
            cause,
            ends: cx.now + self.rules.grace,
            repeat: cx.now + self.rules.repeat,
        });
        grant.grant_repeats = None;
        self.send_grant_or_revoke(cx, index);
    }

    /// Sends a talker a Granted, or a Revoke if its grant has been revoked.
    fn send_grant_or_revoke(&self, cx: &mut Context<'_>, index: usize) {
        let grant = &self.grants[index];
        let duration = match grant.talk_ends(&self.rules) {
            Some(end) => end - cx.now,
            None if self.rules.ambient => Duration::from_secs(u16::MAX.into()),
            None => self.rules.max_talk,
        };
        let (audio_ssrc, priority) = (grant.audio_ssrc, grant.request.priority);
        let granted = FloorMessage::Granted { duration, audio_ssrc, priority };
        let message = grant.revoked.map_or(granted, |revoked| FloorMessage::Revoke(revoked.cause));
        self.send_to_talker(cx, grant, message);
    }

    fn send_to_talker(&self, cx: &mut Context<'_>, grant: &FloorGrant, message: FloorMessage) {
        cx.actions.push_back(FloorAction::Send(
            Addressee::One(grant.party()),
            message,
            self.sharing_of(grant),
        ));
    }

    fn sharing_of(&self, grant: &FloorGrant) -> Sharing {
        // The limit may have been lowered while several talk.
        let has_several = self.grants.len() > 1 && !self.grants[0].overrides;
        match grant.overrides {
            true => Sharing::Overrides,
            false if self.rules.max_talkers > 1 || has_several => Sharing::MultiTalker,
            false => Sharing::Alone,
        }
    }

    fn announce_talker(&mut self, cx: &mut Context<'_>, index: usize) {
        let is_overridden = index > 0 && self.grants[0].overrides;
        self.grants[index].needs_taken = is_overridden;
        if !is_overridden {
            self.send_taken(cx, Addressee::AllBut(Some(self.grants[index].party())), index);
        }
    }

    /// Tells a participant that does not talk who does.
    fn tell_state(&mut self, cx: &mut Context<'_>, party: Party) {
        let to = Addressee::One(party);
        match self.grants.first().map(|first| first.overrides) {
            None => self.send_idle(cx, to, Sharing::Alone),
            Some(false) => self.send_taken(cx, to, 0),
            Some(true) => [1, 0].into_iter().for_each(|index| self.send_taken(cx, to, index)),
        }
    }

    fn send_taken(&mut self, cx: &mut Context<'_>, to: Addressee, index: usize) {
        self.sequence = self.sequence.wrapping_add(1);
        let grant = &self.grants[index];
        let taken = FloorMessage::Taken {
            talker: grant.request.from.identity.clone(),
            may_request: cx.kind != Kind::Broadcast && !self.rules.ambient,
            sequence: self.sequence,
            audio_ssrc: grant.audio_ssrc,
        };
        cx.actions.push_back(FloorAction::Send(to, taken, self.sharing_of(grant)));
    }

    fn send_idle(&mut self, cx: &mut Context<'_>, to: Addressee, sharing: Sharing) {
        self.sequence = self.sequence.wrapping_add(1);
        cx.actions.push_back(FloorAction::Send(
            to,
            FloorMessage::Idle { sequence: self.sequence },
            sharing,
        ));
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
    #[inline]
    fn party(&self) -> Party {
        self.request.from.party
    }

    fn level(&self, cx: &Context<'_>) -> (Option<Kind>, u8) {
        (self.urgency(cx), self.request.priority)
    }

    fn silence_ends(&self, rules: &FloorRules) -> Option<Time> {
        (!rules.ambient).then(|| self.heard + rules.silence)
    }

    fn talk_ends(&self, rules: &FloorRules) -> Option<Time> {
        self.began.filter(|_| !rules.ambient).map(|began| began + rules.max_talk)
    }

    fn deadline(&self, rules: &FloorRules) -> Option<Time> {
        let revocation = self.revoked.map(|own| own.ends.min(own.repeat)).or(self.talk_ends(rules));
        let repeat = self.grant_repeats.map(|repeats| repeats.next);
        [self.silence_ends(rules), revocation, repeat].into_iter().flatten().min()
    }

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

fn most_grants(rules: &FloorRules) -> usize {
    usize::from(rules.max_talkers).max(1 + usize::from(rules.overriding == Override::Dual))
}
