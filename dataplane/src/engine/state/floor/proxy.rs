//! Follows a floor that a controlling server holds, to know whom its messages are for.
//!
//! On a UE's own leg that is plain. On a shared leg an answer is matched to its request by User ID
//! or by header SSRC if the server echoes either, and else by the order of the requests.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Addressee, Hop, NOT_QUEUED, Named, Participant, Party, TAIL};
use crate::Time;
use crate::wire::Endpoint;
use crate::wire::floor::{Field, Message, MessageType};

/// The most UEs that wait for a server at once.
const MAX_ASKERS: usize = 16;
/// A question this old was lost. Its UE will have repeated it, if it still cares.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Proxy {
    /// Where the server was last heard from.
    pub floor_peer: Option<Endpoint>,
    pub media_peer: Option<Endpoint>,
    #[serde(skip)]
    pub hop: Option<Box<Hop>>,
    holder: Option<Holder>,
    /// Oldest first.
    askers: Vec<Asker>,
    /// The last UE to send anything, which acknowledgements are for.
    last_sender: Option<Party>,
    tail: Option<(Party, Time)>,
    /// The last UE to talk and its audio's SSRC, by which its burst is known when it comes back.
    last_voice: Option<(Party, u32)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Asker {
    party: Party,
    identity: Bytes,
    ssrc: u32,
    /// When it last asked something that has not been answered.
    asked: Option<Time>,
    /// Its position, once the server has queued it.
    position: Option<u8>,
    /// When it gave up. It is remembered for a while, lest another get an answer that was on its way.
    left: Option<Time>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Holder {
    asker: Asker,
    audio_ssrc: Option<u32>,
    /// Whether a Taken has come that named this talker.
    announced: bool,
    revoked: bool,
}

impl Proxy {
    pub fn new(shared: bool) -> Self {
        let askers = Vec::with_capacity(if shared { MAX_ASKERS } else { 1 });
        Self {
            floor_peer: None,
            media_peer: None,
            hop: None,
            holder: None,
            askers,
            last_sender: None,
            tail: None,
            last_voice: None,
        }
    }

    pub fn has_been_used(&self) -> bool {
        self.floor_peer.or(self.media_peer).is_some()
            || self.last_sender.or(self.talker()).is_some()
    }

    /// Goes on from another's state, with its own keys and its own room for askers.
    pub fn resume(&mut self, mut live: Self) {
        live.askers.drain(..).for_each(|asker| self.remember(asker));
        *self = Self { hop: self.hop.take(), askers: std::mem::take(&mut self.askers), ..live };
    }

    pub fn talker(&self) -> Option<Party> {
        self.holder.as_ref().map(|holder| holder.asker.party)
    }

    /// The talker and those who wait, with their names.
    pub fn parties(&self) -> (Option<Named>, Vec<Named>) {
        let named = |asker: &Asker| (asker.party, asker.identity.clone());
        let waiting = self.askers.iter().filter(|asker| asker.position.is_some()).map(named);
        (self.holder.as_ref().map(|holder| named(&holder.asker)), waiting.collect())
    }

    /// Notes a message on its way to the server.
    pub fn note_uplink(&mut self, now: Time, from: Participant, message: Message<'_>) {
        let party = from.party;
        self.last_sender = Some(party);
        match message.kind() {
            MessageType::Request | MessageType::QueuePositionRequest => {
                let position =
                    self.take_asker(|asker| asker.party == party).and_then(|asker| asker.position);
                self.remember(Asker {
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

    /// Lets a UE go. Returns the SSRC to release with, if the server may think that it talks or waits.
    pub fn leave(&mut self, now: Time, party: Party) -> Option<u32> {
        let holder =
            self.holder.take_if(|holder| holder.asker.party == party).map(|holder| holder.asker);
        let asker =
            self.take_asker(|asker| asker.party == party && asker.left.is_none()).or(holder)?;
        let ssrc = asker.ssrc;
        self.remember(Asker { position: None, left: Some(now), ..asker });
        Some(ssrc)
    }

    /// Whether a UE's packet is to go to the server.
    #[inline]
    pub fn voice(&mut self, now: Time, party: Party, ssrc: u32) -> bool {
        let allowed = self.talker() == Some(party)
            || self.tail.is_some_and(|(last, until)| last == party && now < until);
        if allowed {
            self.last_voice = Some((party, ssrc));
        }
        allowed
    }

    /// The UE whose own burst a packet from the server is.
    #[inline]
    pub fn author(&self, ssrc: u32) -> Option<Party> {
        self.last_voice.filter(|&(_, own)| own == ssrc).map(|(party, _)| party)
    }

    /// Takes a message from the server, and says whom it is for. `only` is the UE of an own leg.
    pub fn route(
        &mut self,
        now: Time,
        message: Message<'_>,
        only: Option<Party>,
    ) -> Option<Addressee> {
        self.askers.retain_mut(|asker| {
            asker.asked.take_if(|asked| now - *asked >= PATIENCE);
            let lingers = asker.left.is_some_and(|left| now - left < PATIENCE);
            asker.asked.is_some() || asker.position.is_some() || lingers
        });
        let party = match message.kind() {
            MessageType::Granted => self.granted(message, only)?,
            MessageType::Deny => {
                let party = only.or_else(|| self.answered(message))?;
                self.take_asker(|asker| asker.party == party);
                party
            }
            MessageType::QueuePositionInfo => {
                let party = only.or_else(|| self.answered(message))?;
                if let Some(asker) = self.askers.iter_mut().find(|asker| asker.party == party) {
                    let position = message.pair(Field::QUEUE_INFO).map(|[position, _]| position);
                    (asker.asked, asker.position) = (
                        None,
                        position.filter(|&position| position != NOT_QUEUED && asker.left.is_none()),
                    );
                }
                party
            }
            MessageType::Revoke => {
                self.holder.iter_mut().for_each(|holder| holder.revoked = true);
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
                self.holder = None;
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
            !holder.revoked && (audio_ssrc.is_none() || holder.audio_ssrc == audio_ssrc)
        });
        let repeated = repeat.map(|holder| holder.asker.party);
        // With no SSRC to tell by, an open question makes it an answer and not a repeat.
        let certain = repeated.filter(|_| {
            audio_ssrc.is_some() || self.askers.iter().all(|asker| asker.asked.is_none())
        });
        let party =
            only.or_else(|| self.named(message)).or(certain).or_else(|| self.answered(message))?;
        let asker = self.take_asker(|asker| asker.party == party);
        if repeated != Some(party) {
            // A server may also grant unasked, as it does for a request made in the SIP invitation.
            let unasked = || Asker {
                party,
                identity: Bytes::new(),
                ssrc: message.ssrc(),
                asked: None,
                position: None,
                left: None,
            };
            self.holder = Some(Holder {
                asker: Asker { asked: None, ..asker.unwrap_or_else(unasked) },
                audio_ssrc,
                announced: false,
                revoked: false,
            });
        }
        Some(party)
    }

    /// The UE that a message names by its User ID or its SSRC.
    fn named(&self, message: Message<'_>) -> Option<Party> {
        let known = || self.askers.iter().chain(self.holder.as_ref().map(|holder| &holder.asker));
        let by_identity = message
            .field(Field::USER_ID)
            .and_then(|user| known().find(|asker| asker.identity == user));
        by_identity
            .or_else(|| known().find(|asker| asker.ssrc == message.ssrc()))
            .map(|asker| asker.party)
    }

    /// The UE that an answer is for: the one named, the first to have asked, or the first queued.
    fn answered(&self, message: Message<'_>) -> Option<Party> {
        let first = self
            .askers
            .iter()
            .filter(|asker| asker.asked.is_some() || asker.position.is_some())
            .min_by_key(|asker| (asker.asked.is_none(), asker.asked, asker.position));
        self.named(message).or(first.map(|asker| asker.party))
    }

    /// To make room, the oldest that has left is forgotten, or else the oldest of all.
    fn remember(&mut self, asker: Asker) {
        if self.askers.len() == self.askers.capacity() {
            let gone = self.askers.iter().position(|asker| asker.left.is_some());
            self.askers.remove(gone.unwrap_or(0));
        }
        self.askers.push(asker);
    }

    fn take_asker(&mut self, chosen: impl Fn(&Asker) -> bool) -> Option<Asker> {
        Some(self.askers.remove(self.askers.iter().position(chosen)?))
    }
}

impl Holder {
    /// Whether a Taken tells of this talker, and not of the one who follows it.
    fn is_named_by(&mut self, taken: Message<'_>) -> bool {
        let first = !std::mem::replace(&mut self.announced, true);
        match self.audio_ssrc.zip(taken.audio_ssrc()) {
            _ if taken
                .field(Field::GRANTED_PARTY)
                .is_some_and(|party| self.asker.identity == party) =>
            {
                true
            }
            Some((granted, named)) => granted == named,
            None => first && !self.revoked,
        }
    }
}
