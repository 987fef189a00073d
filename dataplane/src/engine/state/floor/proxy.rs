//! Follows a floor that a controlling server runs, in order to know which UE each message is for.
//!
//! On a UE's own leg, every message is for that UE. On a shared leg, an answer is matched to its
//! request by User ID or header SSRC if the server echoes either, and otherwise by the order of the
//! requests.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Addressee, GrantState, NOT_QUEUED, Named, Participant, Party, SrtcpContext, TAIL, one_or_many,
};
use crate::Time;
use crate::tables::FloorRules;
use crate::wire::Endpoint;
use crate::wire::floor::{Field, Message, MessageType};

/// The most UEs that wait for a server at once.
const MAX_REQUESTERS: usize = 16;
/// A request that is unanswered for this long counts as lost. A UE that still wants the floor will
/// have repeated it.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Proxy {
    /// Where the server was last heard from.
    pub floor_peer: Option<Endpoint>,
    pub media_peer: Option<Endpoint>,
    #[serde(skip)]
    pub srtcp: Option<Box<SrtcpContext>>,
    /// Oldest first.
    #[serde(rename = "holder", deserialize_with = "one_or_many")]
    holders: Vec<Holder>,
    /// Oldest first.
    #[serde(rename = "askers")]
    requesters: Vec<Requester>,
    /// The last UE to send anything, which acknowledgements are for.
    last_sender: Option<Party>,
    tail: Option<(Party, Time)>,
    /// The last UEs to talk and their audio SSRCs, which identify their bursts when the server sends
    /// them back.
    #[serde(rename = "last_voice", deserialize_with = "one_or_many")]
    voices: Vec<(Party, u32)>,
}

/// A UE that has asked the server for the floor.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Requester {
    party: Party,
    identity: Bytes,
    ssrc: u32,
    /// When it sent its latest unanswered request.
    asked: Option<Time>,
    /// Its position, once the server has queued it.
    position: Option<u8>,
    /// When it withdrew. It is remembered for a while, so that an answer in flight does not go to
    /// another UE.
    left: Option<Time>,
}

/// A UE to which the server has granted the floor.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Holder {
    #[serde(rename = "asker")]
    requester: Requester,
    audio_ssrc: Option<u32>,
    /// Whether a Taken has come that named this talker.
    announced: bool,
    #[serde(flatten)]
    state: GrantState,
}

impl Proxy {
    pub fn new(shared: bool) -> Self {
        let requesters = Vec::with_capacity(if shared { MAX_REQUESTERS } else { 1 });
        let talkers = if shared { FloorRules::MAX_TALKERS.into() } else { 1 };
        Self {
            floor_peer: None,
            media_peer: None,
            srtcp: None,
            holders: Vec::with_capacity(talkers),
            requesters,
            last_sender: None,
            tail: None,
            voices: Vec::with_capacity(talkers),
        }
    }

    pub fn has_been_used(&self) -> bool {
        self.floor_peer.or(self.media_peer).is_some()
            || self.last_sender.or(self.latest_talker()).is_some()
    }

    /// Takes over another proxy's state, but keeps its own keys and its own reserved memory.
    pub fn resume(&mut self, mut snapshot: Self) {
        snapshot.requesters.drain(..).for_each(|requester| self.remember(requester));
        snapshot.holders.drain(..).for_each(|holder| push_within(&mut self.holders, holder));
        snapshot.voices.drain(..).for_each(|voice| push_within(&mut self.voices, voice));
        *self = Self {
            holders: std::mem::take(&mut self.holders),
            voices: std::mem::take(&mut self.voices),
            srtcp: self.srtcp.take(),
            requesters: std::mem::take(&mut self.requesters),
            ..snapshot
        };
    }

    pub fn latest_talker(&self) -> Option<Party> {
        self.holders.last().map(|holder| holder.requester.party)
    }

    #[inline]
    fn is_talker(&self, party: Party) -> bool {
        self.holders.iter().any(|holder| holder.requester.party == party)
    }

    /// The talkers and those who wait, with their names.
    pub fn parties(&self) -> (Vec<Named>, Vec<Named>) {
        let named = |requester: &Requester| (requester.party, requester.identity.clone());
        let waiting =
            self.requesters.iter().filter(|requester| requester.position.is_some()).map(named);
        (self.holders.iter().map(|holder| named(&holder.requester)).collect(), waiting.collect())
    }

    /// Notes a message on its way to the server.
    pub fn note_uplink(&mut self, now: Time, from: Participant, message: Message<'_>) {
        let party = from.party;
        self.last_sender = Some(party);
        match message.kind() {
            MessageType::Request | MessageType::QueuePositionRequest => {
                let position = self
                    .take_requester(|requester| requester.party == party)
                    .and_then(|requester| requester.position);
                self.remember(Requester {
                    party,
                    identity: from.identity,
                    ssrc: message.ssrc(),
                    asked: Some(now),
                    position,
                    left: None,
                });
            }
            MessageType::Release => {
                if self.is_talker(party) {
                    self.tail = Some((party, now + TAIL));
                }
                self.leave(now, party);
            }
            _ => {}
        }
    }

    /// Removes a UE. If the server may think that the UE talks or waits, returns the SSRC with
    /// which to send a Release.
    pub fn leave(&mut self, now: Time, party: Party) -> Option<u32> {
        let holder = self
            .holders
            .extract_if(.., |own| own.requester.party == party)
            .next()
            .map(|own| own.requester);
        let requester = self
            .take_requester(|requester| requester.party == party && requester.left.is_none())
            .or(holder)?;
        let ssrc = requester.ssrc;
        self.remember(Requester { position: None, left: Some(now), ..requester });
        Some(ssrc)
    }

    /// Whether a UE's packet is to go to the server. `ssrc` is given if the packet is talk.
    #[inline]
    pub fn voice(&mut self, now: Time, party: Party, ssrc: Option<u32>) -> bool {
        let allowed = self.is_talker(party)
            || self.tail.is_some_and(|(last, until)| last == party && now < until);
        if let Some(ssrc) = ssrc.filter(|&ssrc| allowed && !self.voices.contains(&(party, ssrc))) {
            let holds = |other| self.holders.iter().any(|own| own.requester.party == other);
            self.voices.retain(|&(other, _)| other != party && holds(other));
            push_within(&mut self.voices, (party, ssrc));
        }
        allowed
    }

    /// The UE whose own burst a packet from the server is.
    #[inline]
    pub fn talker_of_ssrc(&self, ssrc: u32) -> Option<Party> {
        self.voices.iter().rfind(|&&(_, own)| own == ssrc).map(|&(party, _)| party)
    }

    /// Handles a message from the server, and returns whom it is for. On a UE's own leg, `only` is
    /// that UE.
    pub fn route(
        &mut self,
        now: Time,
        message: Message<'_>,
        only: Option<Party>,
    ) -> Option<Addressee> {
        self.requesters.retain_mut(|requester| {
            requester.asked.take_if(|asked| now - *asked >= ANSWER_TIMEOUT);
            let lingers = requester.left.is_some_and(|left| now - left < ANSWER_TIMEOUT);
            requester.asked.is_some() || requester.position.is_some() || lingers
        });
        let party = match message.kind() {
            MessageType::Granted => self.granted(message, only)?,
            MessageType::Deny => {
                let party = only.or_else(|| self.answered(message))?;
                self.take_requester(|requester| requester.party == party);
                party
            }
            MessageType::QueuePositionInfo => {
                let party = only.or_else(|| self.answered(message))?;
                if let Some(requester) =
                    self.requesters.iter_mut().find(|requester| requester.party == party)
                {
                    let position = message.pair(Field::QUEUE_INFO).map(|[position, _]| position);
                    (requester.asked, requester.position) = (
                        None,
                        position
                            .filter(|&position| position != NOT_QUEUED && requester.left.is_none()),
                    );
                }
                party
            }
            MessageType::Revoke => {
                let holder = self.revoked_by(message).map(|index| &mut self.holders[index]);
                let talker = holder.map(|holder| {
                    holder.state.revoked = true;
                    holder.requester.party
                });
                only.or(talker).or(self.voices.last().map(|&(party, _)| party))?
            }
            MessageType::Ack | MessageType::QueuedRequests => {
                only.or_else(|| self.named(message)).or(self.last_sender)?
            }
            MessageType::Taken => {
                let mut holders = self.holders.iter_mut().rev().filter(|_| only.is_none());
                let named =
                    holders.find_map(|own| own.is_named_by(message).then_some(own.requester.party));
                if !message.shares_floor() {
                    self.holders.retain(|holder| Some(holder.requester.party) == named);
                    self.holders.iter_mut().for_each(|holder| holder.state.overrides = false);
                }
                return Some(Addressee::AllBut(named));
            }
            MessageType::Idle => {
                self.holders.retain(|holder| !holder.state.is_ended_by(message));
                return Some(Addressee::AllBut(None));
            }
            MessageType::ReleaseMultiTalker => {
                self.holders
                    .retain(|own| !message.releases(&own.requester.identity, own.audio_ssrc));
                return Some(Addressee::AllBut(None));
            }
            _ => return None,
        };
        Some(Addressee::One(party))
    }

    fn granted(&mut self, message: Message<'_>, only: Option<Party>) -> Option<Party> {
        let audio_ssrc = message.audio_ssrc();
        let repeat = self.holders.iter().rfind(|holder| {
            !holder.state.revoked && (audio_ssrc.is_none() || holder.audio_ssrc == audio_ssrc)
        });
        let repeated = repeat.map(|holder| holder.requester.party);
        // Without an audio SSRC, a Granted counts as a repeat only if no request is unanswered.
        let certain = repeated.filter(|_| {
            audio_ssrc.is_some()
                || self.requesters.iter().all(|requester| requester.asked.is_none())
        });
        let party =
            only.or_else(|| self.named(message)).or(certain).or_else(|| self.answered(message))?;
        let requester = self.take_requester(|requester| requester.party == party);
        if repeated != Some(party) {
            // A server may also grant unasked, as it does for a request made in the SIP invitation.
            let unasked = || Requester {
                party,
                identity: Bytes::new(),
                ssrc: message.ssrc(),
                asked: None,
                position: None,
                left: None,
            };
            self.holders.retain(|own| {
                own.requester.party != party && (message.shares_floor() || own.state.overrides)
            });
            push_within(
                &mut self.holders,
                Holder {
                    requester: Requester { asked: None, ..requester.unwrap_or_else(unasked) },
                    audio_ssrc,
                    announced: false,
                    state: GrantState::new(message),
                },
            );
        }
        Some(party)
    }

    /// The holder that a Revoke is for: the one named, the one that it repeats a Revoke for, or else
    /// the oldest of its sort.
    fn revoked_by(&self, message: Message<'_>) -> Option<usize> {
        let named = self.named(message);
        let fit = |holder: &Holder| {
            let has_ssrc = message.audio_ssrc().is_some_and(|own| holder.audio_ssrc == Some(own));
            let is_named = named == Some(holder.requester.party) || has_ssrc;
            (is_named, holder.state.overrides == message.is_about_override(), holder.state.revoked)
        };
        (0..self.holders.len()).rev().max_by_key(|&index| fit(&self.holders[index]))
    }

    /// The UE that a message names by its User ID or its SSRC.
    fn named(&self, message: Message<'_>) -> Option<Party> {
        let known =
            || self.requesters.iter().chain(self.holders.iter().map(|holder| &holder.requester));
        let by_identity = message
            .field(Field::USER_ID)
            .and_then(|user| known().find(|requester| requester.identity == user));
        by_identity
            .or_else(|| known().find(|requester| requester.ssrc == message.ssrc()))
            .map(|requester| requester.party)
    }

    /// The UE that an answer is for: the one named, the first to have asked, or the first queued.
    fn answered(&self, message: Message<'_>) -> Option<Party> {
        let first = self
            .requesters
            .iter()
            .filter(|requester| requester.asked.is_some() || requester.position.is_some())
            .min_by_key(|requester| {
                (requester.asked.is_none(), requester.asked, requester.position)
            });
        self.named(message).or(first.map(|requester| requester.party))
    }

    /// To make room, the oldest that has left is forgotten, or else the oldest of all.
    fn remember(&mut self, requester: Requester) {
        if self.requesters.len() == self.requesters.capacity() {
            let gone = self.requesters.iter().position(|requester| requester.left.is_some());
            self.requesters.remove(gone.unwrap_or(0));
        }
        self.requesters.push(requester);
    }

    fn take_requester(&mut self, chosen: impl Fn(&Requester) -> bool) -> Option<Requester> {
        Some(self.requesters.remove(self.requesters.iter().position(chosen)?))
    }
}

impl Holder {
    /// Whether a Taken announces this talker, and not the next one.
    fn is_named_by(&mut self, taken: Message<'_>) -> bool {
        let first = !std::mem::replace(&mut self.announced, true);
        match self.audio_ssrc.zip(taken.audio_ssrc()) {
            _ if taken
                .field(Field::GRANTED_PARTY)
                .is_some_and(|party| self.requester.identity == party) =>
            {
                true
            }
            Some((granted, named)) => granted == named,
            None => first && !self.state.revoked,
        }
    }
}

/// Adds to a list without making it grow. If it is full, the oldest entry goes.
fn push_within<T>(list: &mut Vec<T>, entry: T) {
    if list.len() == list.capacity() {
        list.remove(0);
    }
    list.push(entry);
}
