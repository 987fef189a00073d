//! Learns where a peer behind a NAT really is, from the first packet that it sends.
//!
//! Only packets from the peer's own IP addresses reach this code, and no other peer on the port has
//! those addresses. A learned address is kept until there is new signalling, or a packet from the
//! signalled address.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Time;
use crate::monitor::DropReason;
use crate::tables::RxFilter;
use crate::types::Channel;
use crate::wire::Endpoint;

/// For this long after signalling, a packet from the previous address may have been in flight.
const IN_FLIGHT_TIME: Duration = Duration::from_secs(2);

/// A peer's media and floor addresses, which are learned independently.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Latches([Latch; 2]);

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
}

impl Latches {
    /// Takes a peer's signalled addresses, and starts to learn again if it is behind a NAT.
    pub fn set_signalled(&mut self, rx_filter: RxFilter, now: Time) {
        for channel in [Channel::Media, Channel::Floor] {
            self.0[channel as usize].set_signalled(
                rx_filter.accepts(channel).known(),
                rx_filter.nat,
                now,
            );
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

    /// Restores the addresses that an earlier process had learned, as if this one had learned them.
    pub fn restore_addresses(&mut self, learned: [Option<Endpoint>; 2]) {
        for (latch, learned) in self.0.iter_mut().zip(learned).filter(|(_, own)| own.is_some()) {
            (latch.learned, latch.open) = (learned, None);
        }
    }

    /// Whether the peer had a learned address before the latest signalling, and a new one may still
    /// be learned.
    pub fn is_moving(&self) -> bool {
        self.0.iter().any(|latch| latch.open.is_some() && latch.former.is_some())
    }

    /// Checks the source of a packet that is valid for the channel. Returns true if the peer's
    /// address changed as a result.
    #[inline]
    pub fn admit(
        &mut self,
        channel: Channel,
        source: Endpoint,
        now: Time,
    ) -> Result<bool, DropReason> {
        let latch = &mut self.0[channel as usize];
        if latch.learned == Some(source) && latch.open.is_none() {
            Ok(false)
        } else {
            latch.learn(source, now)
        }
    }
}

impl Latch {
    fn set_signalled(&mut self, signalled: Option<Endpoint>, nat: Option<IpAddr>, now: Time) {
        let hosts = nat.map(|nat| [Some(nat), signalled.map(|own| own.ip)]).unwrap_or_default();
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
        *self = Self {
            signalled,
            learned: former.filter(|former| still_fits && hosts.contains(&Some(former.ip))),
            former,
            former_port,
            open: nat.and(signalled).map(|_| now + IN_FLIGHT_TIME),
        };
    }

    fn learn(&mut self, source: Endpoint, now: Time) -> Result<bool, DropReason> {
        match self.open {
            Some(until) if self.former == Some(source) && now < until => return Ok(false),
            Some(_) if source.is_known() => {}
            // The signalled address itself is always accepted.
            _ if self.signalled == Some(source) => {}
            _ => return Err(DropReason::UnknownSource),
        }
        self.open = None;
        Ok(self.learned.replace(source).or(self.signalled) != Some(source))
    }
}
