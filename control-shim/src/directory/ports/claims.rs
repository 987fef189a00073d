//! The sources that each port takes packets from. No packet may have two takers.

use std::collections::BTreeSet;
use std::net::IpAddr;

use talkburst_dataplane::tables::{Channel, Inlet, PortId};
use talkburst_dataplane::wire::Endpoint;

/// The last part is the source's port, or 0 for every port of its host.
#[derive(Default)]
pub struct Claims(BTreeSet<(IpAddr, PortId, Channel, u16)>);

impl Claims {
    pub fn insert(&mut self, inlet: Inlet) {
        self.0.extend(
            inlet.sources().map(|(channel, source)| (source.ip, inlet.port, channel, source.port)),
        );
    }

    pub fn remove(&mut self, inlet: Inlet) {
        for (channel, source) in inlet.sources() {
            self.0.remove(&(source.ip, inlet.port, channel, source.port));
        }
    }

    /// Whether none of an inlet's sources is another's. Two peers that are pending could turn out
    /// to be the same, so they count as that.
    pub fn are_free(&self, inlet: Inlet) -> bool {
        inlet.sources().all(|(channel, source)| self.is_free(inlet.port, channel, source))
    }

    pub fn is_free(&self, port: PortId, channel: Channel, source: Endpoint) -> bool {
        let claim = |number| (source.ip, port, channel, number);
        match source.port {
            0 => self.0.range(claim(0)..=claim(u16::MAX)).next().is_none(),
            number => !self.0.contains(&claim(0)) && !self.0.contains(&claim(number)),
        }
    }

    /// Whether a peer has this very address.
    pub fn is_claimed(&self, source: Endpoint) -> bool {
        let mut takers = [Channel::Media, Channel::Floor]
            .into_iter()
            .flat_map(|channel| self.takers(source, channel).map(move |port| (port, channel)));
        takers.any(|(port, channel)| self.0.contains(&(source.ip, port, channel, source.port)))
    }

    /// The ports that take packets from `source`.
    pub fn takers(&self, source: Endpoint, channel: Channel) -> impl Iterator<Item = PortId> {
        let first_from = move |index: usize| {
            let &(ip, port, ..) =
                self.0.range((source.ip, index.into(), Channel::Media, 0)..).next()?;
            (ip == source.ip).then_some(port)
        };
        let of_host =
            std::iter::successors(first_from(0), move |&port| first_from(usize::from(port) + 1));
        of_host.filter(move |&port| !self.is_free(port, channel, source))
    }
}
