//! Implements a scenario's `match`, which selects a group's packets by more than their source.
//!
//! A node identifies a leg by its source address alone. So each `match` gets an alias: a source
//! address that no real packet has. The packets that it selects are played from that alias.

use std::net::Ipv4Addr;

use hashbrown::HashMap;
use serde::{Deserialize, Deserializer, de};
use talkburst_dataplane::wire::Endpoint;

use super::feed::TimedPacket;

/// Selects the packets that satisfy all of the given fields.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Match {
    pub source: Option<std::net::SocketAddr>,
    destination: Option<std::net::SocketAddr>,
    #[serde(default, deserialize_with = "ssrc")]
    ssrc: Option<u32>,
    /// The capture's position on the command line, counted from 1.
    capture: Option<std::num::NonZeroUsize>,
}

/// All of a scenario's matches with their aliases, indexed by the SSRC that each requires, if any.
#[derive(Default)]
pub struct Matches {
    by_ssrc: HashMap<Option<u32>, Vec<(Match, Endpoint)>>,
    count: u32,
}

impl Matches {
    /// Adds a match, and returns its alias.
    pub fn add(&mut self, wanted: Match) -> Result<Endpoint, &'static str> {
        if wanted == Match::default() {
            return Err("it needs a `source`, `destination`, `ssrc` or `capture`");
        }
        let alike = self.by_ssrc.entry(wanted.ssrc).or_default();
        if let Some(&(_, alias)) = alike.iter().find(|(other, _)| *other == wanted) {
            return Ok(alias);
        }
        self.count += 1;
        let alias =
            Endpoint { ip: Ipv4Addr::from_bits(0xf000_0000 + self.count).into(), port: 5000 };
        alike.push((wanted, alias));
        Ok(alias)
    }

    /// Returns the sources that a packet is played from: its real one, and then each matching
    /// alias.
    pub fn sources(
        &self,
        TimedPacket { capture, packet, .. }: TimedPacket<'_>,
    ) -> impl Iterator<Item = Endpoint> {
        let keys = packet.rtp().into_iter().flat_map(|header| [Some(header.ssrc()), None]);
        let picks =
            keys.filter_map(|key| self.by_ssrc.get(&key)).flatten().filter(move |(wanted, _)| {
                wanted.source.is_none_or(|source| Endpoint::from(source) == packet.source)
                    && wanted
                        .destination
                        .is_none_or(|destination| Endpoint::from(destination) == packet.destination)
                    && wanted.capture.is_none_or(|number| number.get() == capture + 1)
            });
        [packet.source].into_iter().chain(picks.map(|&(_, alias)| alias))
    }
}

fn ssrc<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u32>, D::Error> {
    let value = serde_json::Value::deserialize(deserializer)?;
    let hex =
        value.as_str().and_then(|text| u32::from_str_radix(text.strip_prefix("0x")?, 16).ok());
    let ssrc = hex.or_else(|| value.as_u64()?.try_into().ok());
    ssrc.map(Some).ok_or_else(|| {
        de::Error::custom("expected an `ssrc` of 32 bits, as a number or like \"0x1a2b3c4d\"")
    })
}
