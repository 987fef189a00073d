//! The types of single settings.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Deserializer};

use crate::core::api::command;

/// An IP address, or a network such as `10.0.0.0/24`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(ipnet::IpNet);

/// UDP ports, written `first-last`. The node uses them in pairs that start on an even port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortRange {
    first_even: u16,
    pairs: u16,
}

/// A secret that is never shown.
#[derive(Clone)]
pub struct Token(String);

impl PortRange {
    /// From the first port to the last.
    pub fn numbers(self) -> std::ops::RangeInclusive<u16> {
        self.first_even..=self.even_port(usize::from(self.pairs) - 1) + 1
    }

    pub(crate) fn pairs(self) -> u16 {
        self.pairs
    }

    /// The even port of a pair, counting round and round the range.
    pub(crate) fn even_port(self, pair: usize) -> u16 {
        self.first_even + 2 * (pair % usize::from(self.pairs)) as u16
    }
}

impl Default for PortRange {
    /// Up to where Linux starts to hand out ephemeral ports.
    fn default() -> Self {
        Self { first_even: 20_000, pairs: (32_768 - 20_000) / 2 }
    }
}

impl FromStr for PortRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let port =
            |text: &str| text.trim().parse::<u16>().ok().filter(|&port| port > 0).map(u32::from);
        let bounds = text.split_once('-').and_then(|(first, last)| port(first).zip(port(last)));
        let (first, last) =
            bounds.ok_or_else(|| format!("{text:?} is not a range like \"20000-32767\""))?;
        let first_even = first.next_multiple_of(2);
        match (last + 1).saturating_sub(first_even) / 2 {
            0 => Err(format!("{text:?} holds no even port with the odd one above it")),
            pairs => Ok(Self { first_even: first_even as u16, pairs: pairs as u16 }),
        }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.numbers().start(), self.numbers().end())
    }
}

impl<'de> Deserialize<'de> for PortRange {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        command::from_text(deserializer)
    }
}

impl Network {
    pub(crate) fn contains(self, ip: IpAddr) -> bool {
        self.0.contains(&ip.to_canonical())
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network =
            text.parse().ok().or_else(|| Some(IpAddr::from_str(text).ok()?.to_canonical().into()));
        network.map(Self).ok_or_else(|| {
            format!("{text:?} is neither an IP address nor a network like \"10.0.0.0/24\"")
        })
    }
}

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        command::from_text(deserializer)
    }
}

impl Token {
    /// The secret itself.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl FromStr for Token {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let valid = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
        valid
            .then(|| Self(text.to_owned()))
            .ok_or("a token is printable ASCII without spaces, and not empty")
    }
}

impl<'de> Deserialize<'de> for Token {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        command::from_text(deserializer)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

pub(super) fn one_or_many<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<IpAddr>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected an IP address, or a list of them")]
    enum Ips {
        One(IpAddr),
        Many(Vec<IpAddr>),
    }
    Ok(match Ips::deserialize(deserializer)? {
        Ips::One(ip) => vec![ip],
        Ips::Many(ips) => ips,
    })
}
