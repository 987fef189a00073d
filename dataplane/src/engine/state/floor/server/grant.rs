//! A request for the floor, and the grant that it becomes.

use serde::{Deserialize, Serialize};

use super::Context;
use crate::Time;
use crate::engine::state::floor::{Participant, Party};
use crate::tables::FloorRules;
use crate::types::Kind;
use crate::wire::floor::{Field, Message, RevokeCause};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub from: Participant,
    pub priority: u8,
    /// The audio SSRC that the participant has been told in SDP, if it asked there.
    #[serde(default)]
    pub sdp_ssrc: Option<u32>,
}

/// One participant's permission to talk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FloorGrant {
    pub request: Request,
    pub audio_ssrc: u32,
    /// T1 runs from `heard`, which is the grant or the latest packet. T2 runs from `began`, which
    /// is the first packet.
    pub heard: Time,
    pub began: Option<Time>,
    pub grant_repeats: Option<Repeats>,
    pub revoked: Option<Revoked>,
    /// Whether it is the second grant of a dual floor.
    #[serde(default)]
    pub overrides: bool,
    /// Whether its last Taken is out of date. A new one would silence the talker who overrides it.
    #[serde(default)]
    pub needs_taken: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Revoked {
    pub cause: RevokeCause,
    pub ends: Time,
    pub repeat: Time,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Repeats {
    pub next: Time,
    pub left: u8,
}

impl Request {
    /// The urgent kind that its sender has declared, if any.
    pub fn urgency(&self) -> Option<Kind> {
        Some(self.from.declared).filter(|kind| kind.is_urgent())
    }

    /// Its rank in the queue. Any declaration counts for more than any priority.
    pub fn level(&self) -> u16 {
        u16::from_be_bytes([self.urgency().map_or(0, |kind| kind as u8), self.priority])
    }
}

impl FloorGrant {
    #[inline]
    pub fn party(&self) -> Party {
        self.request.from.party
    }

    pub fn level(&self, cx: &Context<'_>) -> (Option<Kind>, u8) {
        (self.urgency(cx), self.request.priority)
    }

    pub fn silence_ends(&self, rules: &FloorRules) -> Option<Time> {
        (!rules.ambient).then(|| self.heard + rules.silence)
    }

    pub fn talk_ends(&self, rules: &FloorRules) -> Option<Time> {
        self.began.filter(|_| !rules.ambient).map(|began| began + rules.max_talk)
    }

    pub fn deadline(&self, rules: &FloorRules) -> Option<Time> {
        let revocation = self.revoked.map(|own| own.ends.min(own.repeat)).or(self.talk_ends(rules));
        let repeat = self.grant_repeats.map(|repeats| repeats.next);
        [self.silence_ends(rules), revocation, repeat].into_iter().flatten().min()
    }

    /// The urgent kind that protects the talker now. It may have declared that while it talked.
    pub fn urgency(&self, cx: &Context<'_>) -> Option<Kind> {
        let from = &self.request.from;
        let declared = cx.declarers.kind_of(&from.identity).max(from.declared.min(cx.kind));
        declared.is_urgent().then_some(declared)
    }

    /// Whether a Revoke Request is about this talker. One that names nobody is about any talker.
    pub fn is_named_by(&self, message: Message<'_>) -> bool {
        match message.field(Field::REVOKED_USER) {
            Some(user) => user == self.request.from.identity,
            None => message.audio_ssrc().is_none_or(|ssrc| ssrc == self.audio_ssrc),
        }
    }
}

impl Repeats {
    pub fn after_first(sends: u8, now: Time, rules: &FloorRules) -> Option<Self> {
        (sends > 1).then(|| Self { next: now + rules.repeat, left: sends - 1 })
    }

    /// Returns whether a repeat is due now, and if so schedules the next.
    pub fn fire(repeats: &mut Option<Self>, now: Time, rules: &FloorRules) -> bool {
        let Some(due) = repeats.filter(|repeats| repeats.next <= now) else { return false };
        *repeats = Self::after_first(due.left, now, rules);
        true
    }
}
