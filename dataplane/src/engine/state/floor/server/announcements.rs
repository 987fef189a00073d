//! Tells the talkers of their grants, and the other participants who talks.

use std::time::Duration;

use super::grant::FloorGrant;
use super::{Context, Server};
use crate::engine::state::floor::{Addressee, FloorAction, FloorMessage, Party};
use crate::types::Kind;
use crate::wire::floor::Sharing;

impl Server {
    /// Sends a talker a Granted, or a Revoke if its grant has been revoked.
    pub(super) fn send_grant_or_revoke(&self, cx: &mut Context<'_>, index: usize) {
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

    pub(super) fn send_to_talker(
        &self,
        cx: &mut Context<'_>,
        grant: &FloorGrant,
        message: FloorMessage,
    ) {
        cx.actions.push_back(FloorAction::Send(
            Addressee::One(grant.party()),
            message,
            self.sharing_of(grant),
        ));
    }

    pub(super) fn sharing_of(&self, grant: &FloorGrant) -> Sharing {
        // The limit may have been lowered while several talk.
        let has_several = self.grants.len() > 1 && !self.grants[0].overrides;
        match grant.overrides {
            true => Sharing::Overrides,
            false if self.rules.max_talkers > 1 || has_several => Sharing::MultiTalker,
            false => Sharing::Alone,
        }
    }

    pub(super) fn announce_talker(&mut self, cx: &mut Context<'_>, index: usize) {
        let is_overridden = index > 0 && self.grants[0].overrides;
        self.grants[index].needs_taken = is_overridden;
        if !is_overridden {
            self.send_taken(cx, Addressee::AllBut(Some(self.grants[index].party())), index);
        }
    }

    /// Tells a participant that does not talk who does.
    pub(super) fn tell_state(&mut self, cx: &mut Context<'_>, party: Party) {
        let to = Addressee::One(party);
        match self.grants.first().map(|first| first.overrides) {
            None => self.send_idle(cx, to, Sharing::Alone),
            Some(false) => self.send_taken(cx, to, 0),
            Some(true) => [1, 0].into_iter().for_each(|index| self.send_taken(cx, to, index)),
        }
    }

    pub(super) fn send_taken(&mut self, cx: &mut Context<'_>, to: Addressee, index: usize) {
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

    pub(super) fn send_idle(&mut self, cx: &mut Context<'_>, to: Addressee, sharing: Sharing) {
        self.sequence = self.sequence.wrapping_add(1);
        cx.actions.push_back(FloorAction::Send(
            to,
            FloorMessage::Idle { sequence: self.sequence },
            sharing,
        ));
    }
}
