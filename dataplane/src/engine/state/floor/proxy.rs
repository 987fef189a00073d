//! Follows a floor that a controlling server runs, in order to know which UE each message is for.
//!
//! On a UE's own leg, every message is for that UE. On a shared leg, an answer is matched to its
//! request by User ID or header SSRC if the server echoes either, and otherwise by the order of the
//! requests.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Addressee, GrantState, NOT_QUEUED, Named, Participant, Party, SrtcpContext, TAIL};
use crate::Time;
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
    holder: Option<Holder>,
    /// Oldest first.
    #[serde(rename = "askers")]
    requesters: Vec<Requester>,
    /// The last UE to send anything, which acknowledgements are for.
    last_sender: Option<Party>,
    tail: Option<(Party, Time)>,
    /// The last UE to talk and its audio SSRC, which identify its burst when the server sends it
    /// back.
    last_voice: Option<(Party, u32)>,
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

/// The UE to which the server has granted the floor.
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
        Self {
            floor_peer: None,
            media_peer: None,
            srtcp: None,
            holder: None,
            requesters,
            last_sender: None,
            tail: None,
            last_voice: None,
        }
    }

    pub fn has_been_used(&self) -> bool {
        self.floor_peer.or(self.media_peer).is_some()
            || self.last_sender.or(self.talker()).is_some()
    }

    /// Takes over another proxy's state, but keeps its own keys and its own reserved memory.
    pub fn resume(&mut self, mut snapshot: Self) {
        snapshot.requesters.drain(..).for_each(|requester| self.remember(requester));
        *self = Self {
            srtcp: self.srtcp.take(),
            requesters: std::mem::take(&mut self.requesters),
            ..snapshot
        };
    }

    pub fn talker(&self) -> Option<Party> {
        self.holder.as_ref().map(|holder| holder.requester.party)
    }

    /// The talker and those who wait, with their names.
    pub fn parties(&self) -> (Option<Named>, Vec<Named>) {
        let named = |requester: &Requester| (requester.party, requester.identity.clone());
        let waiting =
            self.requesters.iter().filter(|requester| requester.position.is_some()).map(named);
        (self.holder.as_ref().map(|holder| named(&holder.requester)), waiting.collect())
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
                if self.talker() == Some(party) {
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
            .holder
            .take_if(|holder| holder.requester.party == party)
            .map(|holder| holder.requester);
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
        let allowed = self.talker() == Some(party)
            || self.tail.is_some_and(|(last, until)| last == party && now < until);
        if let Some(ssrc) = ssrc.filter(|_| allowed) {
            self.last_voice = Some((party, ssrc));
        }
        allowed
    }

    /// The UE whose own burst a packet from the server is.
    #[inline]
    pub fn talker_of_ssrc(&self, ssrc: u32) -> Option<Party> {
        self.last_voice.filter(|&(_, own)| own == ssrc).map(|(party, _)| party)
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
                self.holder.iter_mut().for_each(|holder| holder.state.revoked = true);
                only.or(self.talker()).or(self.last_voice.map(|(party, _)| party))?
            }
            MessageType::Ack | MessageType::QueuedRequests => {
                only.or_else(|| self.named(message)).or(self.last_sender)?
            }
            MessageType::Taken => {
                let shared_floor =
                    message.indicator().is_some_and(|indicator| indicator.shares_floor());
                if only.is_none()
                    && self.holder.as_mut().is_some_and(|holder| holder.is_named_by(message))
                {
                    return Some(Addressee::AllBut(self.talker()));
                }
                self.holder.take_if(|_| !shared_floor);
                return Some(Addressee::AllBut(None));
            }
            MessageType::Idle => {
                self.holder.take_if(|holder| holder.state.is_ended_by(message));
                return Some(Addressee::AllBut(None));
            }
            MessageType::ReleaseMultiTalker => return Some(Addressee::AllBut(None)),
            _ => return None,
        };
        Some(Addressee::One(party))
    }

    fn granted(&mut self, message: Message<'_>, only: Option<Party>) -> Option<Party> {
        let audio_ssrc = message.audio_ssrc();
        let repeat = self.holder.as_ref().filter(|holder| {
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
            self.holder = Some(Holder {
                requester: Requester { asked: None, ..requester.unwrap_or_else(unasked) },
                audio_ssrc,
                announced: false,
                state: GrantState::new(message),
            });
        }
        Some(party)
    }

    /// The UE that a message names by its User ID or its SSRC.
    fn named(&self, message: Message<'_>) -> Option<Party> {
        let known =
            || self.requesters.iter().chain(self.holder.as_ref().map(|holder| &holder.requester));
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
