//! Learns where a peer behind a NAT really is, and follows it when the NAT gives it another port.
//!
//! Only packets from the peer's own IP addresses reach this code, and no other peer on the port has
//! those addresses, unless the peer may [move to any host](SourceCheck::Handover). After signalling,
//! the first packet decides. After that, a new source must resemble the peer, and the old one must
//! have gone quiet. If the old one was not gone after all, its next packet wins the audio back.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Time;
use crate::monitor::DropReason;
use crate::tables::{RxFilter, SourceCheck};
use crate::types::Channel;
use crate::wire::Endpoint;
use crate::wire::keep_alive::{KeepAlive, sender_ssrc};

/// For this long after signalling, a packet from the previous address may have been in flight.
const IN_FLIGHT_TIME: Duration = Duration::from_secs(2);
/// For this long after that, a peer that may move to any host can first be heard from any.
const ANY_HOST_TIME: Duration = Duration::from_secs(28);
/// The old source is gone once it has missed this many keep-alives.
const MISSED_KEEP_ALIVES: u32 = 3;
/// The bounds on that wait for a packet with the peer's SSRC. It may be a call for help.
const QUIET_WITH_SSRC: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(5)];
/// The bounds for a keep-alive, which anyone can imitate.
const QUIET_WITHOUT_SSRC: [Duration; 2] = [Duration::from_secs(8), Duration::from_secs(180)];
/// Keep-alives that come closer together than this are repeats, and show no interval.
const MIN_INTERVAL: Duration = Duration::from_millis(50);

/// A peer's media and floor addresses, which are learned independently.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Latches([Latch; 2]);

/// What the engine knows of a packet's sender, apart from what the latch has seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    None,
    /// The packet has an SSRC that the peer was told to use.
    Ssrc,
    /// The packet is under the peer's SRTCP key, and is no replay.
    Key,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Latch {
    signalled: Option<Endpoint>,
    learned: Option<Endpoint>,
    /// Where the peer was before the latest signalling.
    former: Option<Endpoint>,
    /// The port that it had signalled when it was there.
    former_port: u16,
    /// Set while an address may be learned. Until this time, a packet from `former` does not count
    /// as proof that the peer is still there.
    open: Option<Time>,
    /// The address that the learned one replaced, and from when it can win the audio back.
    #[serde(default)]
    displaced: Option<(Endpoint, Time)>,
    #[serde(default)]
    seen: Seen,
    #[serde(skip)]
    nat: Option<IpAddr>,
    #[serde(skip)]
    check: SourceCheck,
}

/// How the peer has behaved, by which it is recognised at another address.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Seen {
    /// The time of its latest packet, or of the latest signalling.
    at: Time,
    ssrc: Option<u32>,
    /// The form of its keep-alives, and the longest silence that one has ended.
    keep_alives: Option<(KeepAlive, Duration)>,
    /// Whether a source with its SSRC has turned out not to be the peer.
    was_imitated: bool,
}

impl Latches {
    /// Takes a peer's signalled addresses, and starts to learn again if it is behind a NAT.
    pub fn set_signalled(&mut self, rx_filter: RxFilter, now: Time) {
        for channel in [Channel::Media, Channel::Floor] {
            let latch = &mut self.0[channel as usize];
            (latch.nat, latch.check) = (rx_filter.nat, rx_filter.check);
            latch.set_signalled(rx_filter.accepts(channel).known(), now);
        }
    }

    /// Where to send.
    #[inline]
    pub fn address(&self, channel: Channel) -> Option<Endpoint> {
        self.learned(channel).or(self.0[channel as usize].signalled)
    }

    pub fn learned(&self, channel: Channel) -> Option<Endpoint> {
        self.0[channel as usize].learned
    }

    /// Ranks how likely a packet is to be this peer's, against others that it could be from.
    pub fn resemblance(
        &self,
        channel: Channel,
        source: Endpoint,
        bytes: &[u8],
    ) -> impl Ord + use<> {
        let Latch { signalled, learned, seen, .. } = self.0[channel as usize];
        let is_unheard = learned.is_none() && signalled.is_some();
        (
            [learned, signalled].contains(&Some(source)),
            seen.ssrc.is_some() && seen.ssrc == sender_ssrc(bytes),
            // Many NATs keep the port number if they can.
            is_unheard && signalled.is_some_and(|own| own.port == source.port),
            is_unheard,
        )
    }

    /// When the peer was last heard or signalled.
    pub fn last_seen(&self) -> Time {
        self.0[0].seen.at.max(self.0[1].seen.at)
    }

    /// Restores the addresses that an earlier process had learned, as if this one had learned them.
    pub fn restore_addresses(&mut self, learned: [Option<Endpoint>; 2]) {
        for (latch, learned) in self.0.iter_mut().zip(learned).filter(|(_, own)| own.is_some()) {
            (latch.learned, latch.open) = (learned, None);
        }
    }

    /// Takes over another engine's state, but keeps its own settings.
    pub fn resume(&mut self, snapshot: Self) {
        for (latch, saved) in self.0.iter_mut().zip(snapshot.0) {
            *latch = Latch { nat: latch.nat, check: latch.check, ..saved };
        }
    }

    /// Whether the peer had a learned address before the latest signalling, and a new one may still
    /// be learned.
    pub fn is_moving(&self) -> bool {
        self.0.iter().any(|latch| latch.open.is_some() && latch.former.is_some())
    }

    /// Whether a further packet from this source would teach nothing.
    #[inline]
    pub fn is_settled_at(&self, channel: Channel, source: Endpoint) -> bool {
        let latch = &self.0[channel as usize];
        latch.learned == Some(source) && latch.open.is_none()
    }

    /// Checks the source of a packet that is valid for the channel. Returns true if the peer's
    /// address changed as a result.
    #[inline]
    pub fn admit(
        &mut self,
        channel: Channel,
        (source, bytes): (Endpoint, &[u8]),
        proof: Proof,
        now: Time,
    ) -> Result<bool, DropReason> {
        let is_settled = self.is_settled_at(channel, source);
        let latch = &mut self.0[channel as usize];
        let has_moved = !is_settled && latch.learn((source, bytes), proof, now)?;
        latch.seen.note(bytes, now);
        Ok(has_moved)
    }
}

impl Latch {
    fn set_signalled(&mut self, signalled: Option<Endpoint>, now: Time) {
        let port = |signalled: Option<Endpoint>| signalled.map_or(0, |own| own.port);
        let (former, former_port, still_fits) = match self.learned {
            Some(_) => (self.learned, port(self.signalled), self.signalled == signalled),
            // Nothing was learned after the last offer. If this one signals the earlier port again,
            // the peer is back at its former address.
            None => (
                self.former,
                self.former_port,
                self.signalled != signalled && self.former_port == port(signalled),
            ),
        };
        (self.signalled, self.former, self.former_port) = (signalled, former, former_port);
        let may_be_peer =
            |former: &Endpoint| self.check == SourceCheck::Handover || self.is_own_host(former.ip);
        self.learned = former.filter(|_| still_fits && self.learns()).filter(may_be_peer);
        self.open = signalled.filter(|_| self.learns()).map(|_| now + IN_FLIGHT_TIME);
        self.displaced = None;
        self.seen = Seen { at: now, ..self.learned.map(|_| self.seen).unwrap_or_default() };
    }

    fn learns(&self) -> bool {
        match self.check {
            SourceCheck::Symmetric => self.nat.is_some(),
            SourceCheck::Handover => true,
            SourceCheck::Asymmetric | SourceCheck::Hairpin => false,
        }
    }

    fn is_own_host(&self, ip: IpAddr) -> bool {
        self.nat == Some(ip) || self.signalled.is_some_and(|own| own.ip == ip)
    }

    fn learn(
        &mut self,
        (source, bytes): (Endpoint, &[u8]),
        proof: Proof,
        now: Time,
    ) -> Result<bool, DropReason> {
        let is_own_host = self.is_own_host(source.ip);
        match (self.open, self.displaced) {
            _ if self.check == SourceCheck::Asymmetric && is_own_host => return Ok(false),
            _ if !source.is_known() || self.signalled.is_none() => {
                return Err(DropReason::UnknownSource);
            }
            (Some(until), _) if self.former == Some(source) && now < until => return Ok(false),
            (Some(until), _)
                if is_own_host || self.learned.is_none() && now < until + ANY_HOST_TIME =>
            {
                self.displaced = self.learned.filter(|&own| own != source).map(|own| (own, until));
            }
            // The signalled address itself is always accepted.
            _ if self.signalled == Some(source) || self.learned == Some(source) => {}
            (_, Some((displaced, from))) if displaced == source && from <= now => {
                (self.displaced, self.seen.was_imitated) = (None, true);
            }
            _ if self.learns() && self.seen.has_moved(bytes, proof, is_own_host, now) => {
                self.displaced = self.learned.map(|own| (own, now));
            }
            _ => return Err(DropReason::UnknownSource),
        }
        self.open = None;
        Ok(self.learned.replace(source).or(self.signalled) != Some(source))
    }
}

impl Seen {
    #[inline]
    fn note(&mut self, bytes: &[u8], now: Time) {
        let silence = now - std::mem::replace(&mut self.at, now);
        self.ssrc = sender_ssrc(bytes).or(self.ssrc);
        if let Some(form) = KeepAlive::parse(bytes) {
            // The first one shows no interval, since the silence before it began with the signalling.
            let longest = self.keep_alives.map_or(Duration::ZERO, |(_, own)| own.max(silence));
            self.keep_alives = Some((form, longest));
        }
    }

    /// Whether a packet from a new source shows that the peer is now there.
    fn has_moved(&self, bytes: &[u8], proof: Proof, is_own_host: bool, now: Time) -> bool {
        let (form, interval) = self.keep_alives.unzip();
        let interval = interval.unwrap_or_default();
        let has_ssrc =
            proof == Proof::Ssrc || self.ssrc.is_some() && sender_ssrc(bytes) == self.ssrc;
        let is_its_keep_alive =
            is_own_host && interval >= MIN_INTERVAL && KeepAlive::parse(bytes) == form;
        let [least, most] = match proof {
            Proof::Key => return true,
            _ if has_ssrc && !self.was_imitated => QUIET_WITH_SSRC,
            _ if has_ssrc || is_its_keep_alive => QUIET_WITHOUT_SSRC,
            _ => return false,
        };
        now - self.at >= (interval * MISSED_KEEP_ALIVES).clamp(least, most)
    }
}
