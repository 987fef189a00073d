//! The media state of one SIP dialog.

use std::net::IpAddr;
use std::ops::{Index, IndexMut};
use std::rc::Rc;

use serde::{Deserialize, Serialize};
use talkburst_dataplane::wire::Endpoint;

use super::flags::{OfferEdits, SentSession};
use super::roles::{DialogRole, OfferedChoices};
use crate::core::api::command::{Address, Peer, Port, Side, SourceCheck};
use crate::core::directory::Ports;
use crate::core::sdp::{Media, Sdp};

/// The most early answers that are remembered beside the latest.
pub const MAX_FORKS: usize = 8;

/// A dialog's number, which no other on this node has had.
pub type Serial = u64;

/// One SIP dialog. Its times are in milliseconds, on the same scale as those of API events.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dialog {
    pub serial: Serial,
    pub call_id: String,
    pub created_ms: u64,
    pub signalled_ms: u64,
    pub expires_ms: Option<u64>,
    /// Whether the dialog has been answered, or needs no answer.
    pub confirmed: bool,
    pub parties: [Party; 2],
    /// Who made the latest offer.
    pub offerer: PartyIndex,
    #[serde(default)]
    pub edits: OfferEdits,
    /// Earlier forks that answered the first party and have no dialog of their own, oldest first.
    pub forks: Vec<Party>,
    /// The Via branches that it was offered on. One that the proxy has not named is empty.
    pub branches: Vec<String>,
    /// The tags and branches of the call's forks that have failed.
    #[serde(default)]
    pub failed: Vec<String>,
    /// Whether a fork in another dialog has answered since this one did.
    #[serde(default)]
    pub is_standby: bool,
    /// Whether it may have ended without the node being told.
    #[serde(default)]
    pub is_doubtful: bool,
    /// How long it lasts without media.
    #[serde(default)]
    pub media_timeout_ms: Option<u32>,
    /// The later offers that have had no answer yet. There are several when they cross or overlap.
    #[serde(default)]
    pub pending: Vec<PendingOffer>,
    pub role: DialogRole,
}

/// What an offer in a running call has replaced, and its rejection would bring back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PendingOffer {
    pub author: PartyIndex,
    /// The Via branch of its request.
    pub branch: Option<String>,
    /// The tag of the fork that had the media.
    pub answerer: String,
    pub expires_ms: u64,
    pub party: Party,
    /// The node's addresses for the other party, and its side.
    pub other: (Vec<Option<Address>>, Side),
    pub offerer: PartyIndex,
    pub edits: OfferEdits,
    pub choices: Option<OfferedChoices>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PartyIndex {
    /// The party that made the first offer.
    First,
    Second,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Party {
    /// The party's SIP tag. It is empty until the party has answered.
    pub tag: String,
    /// The Via branch that it answered on.
    #[serde(default)]
    pub branch: Option<String>,
    /// The proxy's name for it.
    #[serde(default)]
    pub label: Option<String>,
    /// Kept only while the proxy asks for the session's lines to stay the same.
    #[serde(default)]
    pub sent: Option<Box<SentSession>>,
    pub side: Side,
    /// Whether the party is offered IPv4, until its own SDP shows its IP version.
    pub ipv4: bool,
    /// The source address of the party's signalling, if its media addresses are to be learned.
    pub nat: Option<IpAddr>,
    /// Where it may send from, if the proxy has said so.
    #[serde(default)]
    pub source_check: Option<SourceCheck>,
    pub blocked: bool,
    /// The party's latest description. It is reference-counted, since a dialog is copied for each
    /// change.
    pub sdp: Option<Rc<Sdp>>,
    /// How many different descriptions it has sent.
    pub version: u64,
    /// The party's addresses for each `m=` line. `local` holds the node's address for each.
    pub streams: Vec<Option<Stream>>,
    pub local: Vec<Option<Address>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stream {
    pub media: Peer,
    pub rtcp: Option<Address>,
    /// Whether these are the node's own ports, because the call passes it twice.
    #[serde(default)]
    pub is_hairpin: bool,
}

impl Dialog {
    /// Finds the party with a tag. If that is an earlier fork, it becomes the second party again.
    pub fn turn_to(&mut self, tag: &str) -> PartyIndex {
        if self[PartyIndex::First].tag == tag {
            return PartyIndex::First;
        }
        self.answered_by(tag);
        PartyIndex::Second
    }

    /// Makes the holder of a tag the second party.
    pub fn answered_by(&mut self, tag: &str) {
        let present = self[PartyIndex::Second].clone();
        if present.tag == tag {
            return;
        }
        // An offer that one fork has left unanswered is not another fork's to undo.
        self.pending.clear();
        let earlier = self.forks.extract_if(.., |fork| fork.tag == tag).next();
        let next = earlier.unwrap_or_else(|| Party { tag: tag.to_owned(), ..present.unanswered() });
        self[PartyIndex::Second] = Party { local: present.local.clone(), ..next };
        self.forks.extend((!present.tag.is_empty()).then_some(present));
        self.forks.drain(..self.forks.len().saturating_sub(MAX_FORKS));
    }

    /// The forks that have answered the first party.
    pub fn answerers(&self) -> impl Iterator<Item = &Party> {
        self.forks.iter().chain([&self[PartyIndex::Second]]).filter(|own| !own.tag.is_empty())
    }

    /// When it, or an offer in it, next times out.
    pub fn deadline_ms(&self) -> Option<u64> {
        self.pending.iter().map(|offer| offer.expires_ms).chain(self.expires_ms).min()
    }

    pub fn has_tag(&self, tag: &str) -> bool {
        self.parties.iter().chain(&self.forks).any(|party| party.tag == tag)
    }

    /// Notes which of a party's streams are on the node's own ports. A port that the dialog has
    /// told the other party would make a loop.
    pub fn find_hairpins(&mut self, author: PartyIndex, ports: &Ports) -> Result<(), String> {
        let told = self[author.other()].local.iter().flatten();
        let told = Vec::from_iter(told.filter_map(|told| ports.own_address(told.0)));
        for stream in self[author].streams.iter_mut().flatten() {
            let Some(address) = ports.own_address(stream.media.0) else { continue };
            if told.contains(&address) {
                return Err(format!(
                    "{address} is one of the node's own ports in this dialog, so packets would go round; a spiral needs `loop-protect`"
                ));
            }
            let rtcp = stream.rtcp.and_then(|rtcp| ports.own_address(rtcp.0)).map(Address);
            *stream = Stream { media: Peer(address), rtcp, is_hairpin: true };
        }
        Ok(())
    }

    /// The latest offer.
    pub fn offer(&self) -> &Sdp {
        self.description(self.offerer)
    }

    pub fn description(&self, author: PartyIndex) -> &Sdp {
        self[author].sdp.as_ref().expect("an author has a description")
    }

    /// Puts the node's addresses into a description that goes to the party `to`. The host that is
    /// `shown` replaces the node's.
    pub fn relocate(
        &self,
        sdp: &mut Sdp,
        to: PartyIndex,
        keeps_zeroes: bool,
        shown: Option<IpAddr>,
    ) {
        let address = |(media, local): (&Media, &Option<Address>)| {
            let Address(local) = (*local)?;
            let ip = shown.unwrap_or(local.ip);
            let on_hold = keeps_zeroes && sdp.host(media).is_ok_and(|host| host.is_unspecified());
            Some(Endpoint {
                ip: if on_hold { Peer::pending(ip.is_ipv4()).0.ip } else { ip },
                ..local
            })
        };
        let addresses: Vec<_> = sdp.media.iter().zip(&self[to].local).map(address).collect();
        sdp.relocate(&addresses);
    }
}

impl Party {
    pub fn new(tag: &str, side: Side, ipv4: bool) -> Self {
        let (streams, local) = Default::default();
        Self {
            tag: tag.to_owned(),
            branch: None,
            label: None,
            sent: None,
            side,
            ipv4,
            nat: None,
            source_check: None,
            blocked: false,
            sdp: None,
            version: 0,
            streams,
            local,
        }
    }

    /// Returns a blank party with the same settings, as it is before anyone has answered.
    pub fn unanswered(&self) -> Self {
        Self {
            local: self.local.clone(),
            blocked: self.blocked,
            ..Self::new("", self.side, self.ipv4)
        }
    }

    /// Stores the party's description, with `host` replacing the hosts in it. Returns false if it
    /// only repeats the previous one.
    pub fn describe(&mut self, sdp: Sdp, host: Option<IpAddr>) -> Result<bool, String> {
        let stream = |(index, media): (usize, &Media)| {
            let stream = media.is_live().then(|| self.read_stream(index, &sdp, host)).transpose();
            stream.map_err(|fault| {
                format!(
                    "Stream {} of the SDP (m={}) {fault}",
                    index + 1,
                    media.kind.escape_default()
                )
            })
        };
        self.streams = sdp.media.iter().enumerate().map(stream).collect::<Result<_, _>>()?;
        let is_new = self.sdp.as_deref() != Some(&sdp);
        (self.sdp, self.version) = (Some(sdp.into()), self.version + u64::from(is_new));
        Ok(is_new)
    }

    /// Returns the party's addresses for a stream. They are pending if it has not accepted the
    /// stream.
    pub fn stream(&self, index: usize) -> Stream {
        self.streams.get(index).copied().flatten().unwrap_or(Stream::pending(self.ipv4))
    }

    pub fn media(&self, index: usize) -> Option<&Media> {
        self.sdp.as_ref()?.media.get(index).filter(|media| media.is_live())
    }

    /// Returns the public IP address at which a stream's ports are learned.
    pub fn nat_of(&self, stream: Stream) -> Option<IpAddr> {
        let (nat, Address(media)) =
            self.nat.zip(stream.media.known()).filter(|_| !stream.is_hairpin)?;
        Some(if nat.is_ipv4() == media.ip.is_ipv4() && !nat.is_unspecified() {
            nat
        } else {
            media.ip
        })
    }

    pub fn source_check_of(&self, stream: Stream) -> Option<SourceCheck> {
        if stream.is_hairpin { Some(SourceCheck::Hairpin) } else { self.source_check }
    }

    pub fn set_local(&mut self, index: usize, address: Option<Address>) {
        self.local.resize(self.local.len().max(index + 1), None);
        self.local[index] = address;
    }

    fn read_stream(&self, index: usize, sdp: &Sdp, host: Option<IpAddr>) -> Result<Stream, String> {
        let media = &sdp.media[index];
        if media.is_layered() {
            return Err(
                "asks for a run of ports, and the node gives each stream one pair".to_owned()
            );
        }
        let own = sdp.host(media)?;
        let ip = match self.stream(index).media.known() {
            // A party on hold still sends from its previous address.
            Some(Address(before)) if own.is_unspecified() => before.ip,
            None if own.is_unspecified() => {
                return Ok(Stream::pending(own.is_ipv4()));
            }
            _ => host.unwrap_or(own),
        };
        let endpoint = Endpoint { ip, port: media.port };
        let address = Address::new(endpoint)
            .map_err(|fault| format!("has the address {endpoint}, which {fault}"))?;
        let (port, other) = media.rtcp().unwrap_or((media.port.wrapping_add(1), None));
        let other = other.filter(|other| {
            host.is_none() && !other.is_unspecified() && other.is_ipv4() == ip.is_ipv4()
        });
        Ok(Stream {
            media: address.into(),
            rtcp: Address::new(Endpoint { ip: other.unwrap_or(ip), port }).ok(),
            is_hairpin: false,
        })
    }
}

impl Stream {
    fn pending(ipv4: bool) -> Self {
        Self { media: Peer::pending(ipv4), rtcp: None, is_hairpin: false }
    }

    pub fn rtcp_port(self) -> Option<Port> {
        Port::new(self.rtcp?.0.port)
    }
}

impl PartyIndex {
    pub fn other(self) -> Self {
        if self == Self::First { Self::Second } else { Self::First }
    }
}

impl Index<PartyIndex> for Dialog {
    type Output = Party;

    fn index(&self, which: PartyIndex) -> &Party {
        &self.parties[which as usize]
    }
}

impl IndexMut<PartyIndex> for Dialog {
    fn index_mut(&mut self, which: PartyIndex) -> &mut Party {
        &mut self.parties[which as usize]
    }
}
