//! Decides who gets the floor. A multi-talker floor, a dual floor and audio cut-in differ from the
//! plain floor only in when a request fits, and in whom it pre-empts.

use std::cmp::Reverse;

use super::grant::{FloorGrant, Repeats, Request, Revoked};
use super::{Context, Server};
use crate::engine::state::floor::{Addressee, FloorAction, FloorMessage};
use crate::requests::{Answer, Priority};
use crate::tables::{IdleFloorPolicy, Override};
use crate::types::Kind;
use crate::wire::floor::{DenyCause, RevokeCause, Sharing};

impl Server {
    pub(super) fn request(&mut self, cx: &mut Context<'_>, request: Request) {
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

    pub(super) fn sort_grants(&mut self, cx: &Context<'_>) {
        self.grants.sort_by_key(|grant| Reverse((grant.overrides, grant.level(cx))));
    }

    pub(super) fn end_grant(&mut self, cx: &mut Context<'_>, index: usize) {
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
    pub(super) fn pass_floor(&mut self, cx: &mut Context<'_>) {
        self.serve_queue(cx, true);
        if self.is_idle() {
            self.idle_repeats = Repeats::after_first(self.rules.idle_sends, cx.now, &self.rules);
            self.announce_to_all(cx);
        }
    }

    /// Grants the queued requests that fit. On an idle floor they need to have been `admitted`.
    pub(super) fn serve_queue(&mut self, cx: &mut Context<'_>, admitted: bool) {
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

    pub(super) fn revoke(&mut self, cx: &mut Context<'_>, index: usize, cause: RevokeCause) {
        let grant = &mut self.grants[index];
        grant.revoked = Some(Revoked {
            cause,
            ends: cx.now + self.rules.grace,
            repeat: cx.now + self.rules.repeat,
        });
        grant.grant_repeats = None;
        self.send_grant_or_revoke(cx, index);
    }
}
