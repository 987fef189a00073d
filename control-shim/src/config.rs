//! The settings of a node, and the TOML file that holds them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use serde::{Deserialize, Deserializer};
use toml::Spanned;

use crate::command::{
    self, Affiliate, Bounded, Choice, Command, LockYieldsTo, Millis, PutGroup, PutPool, PutUe,
    PutUser, QueueSettings, SignIn,
};
use crate::{Refusal, text};

/// Where the API listens unless told otherwise.
pub const DEFAULT_CONTROL: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 7450);

/// The settings of a node. `None` stands for the default.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The address of the HTTP API.
    pub control: Option<SocketAddr>,
    /// The bearer token that the API asks for.
    pub token: Option<Token>,
    /// The addresses for media: one, or one of each IP version.
    #[serde(deserialize_with = "one_or_many")]
    pub media_ip: Vec<IpAddr>,
    /// The addresses that peers are told in place of `media_ip`.
    #[serde(deserialize_with = "one_or_many")]
    pub advertised_ip: Vec<IpAddr>,
    /// The addresses for media to and from controlling servers, if not `media_ip`.
    #[serde(deserialize_with = "one_or_many")]
    pub core_ip: Vec<IpAddr>,
    /// The addresses that controlling servers are told.
    #[serde(deserialize_with = "one_or_many")]
    pub core_advertised_ip: Vec<IpAddr>,
    /// The UDP address that takes rtpengine's ng protocol.
    pub ng: Option<SocketAddr>,
    /// The hosts and networks that may send to it.
    pub ng_allow: Vec<Network>,
    /// How it treats dialogs.
    pub dialogs: Dialogs,
    /// The UDP ports to choose from.
    pub ports: Option<PortRange>,
    /// The number of workers.
    pub workers: Option<Bounded<1, 64>>,
    /// The CPUs that workers are pinned to, in turn.
    pub cpus: Vec<usize>,
    /// The I/O driver.
    pub io: Option<Io>,
    /// The interfaces that the `xdp` driver sends on.
    pub xdp_interfaces: Vec<String>,
    /// Whether the `xdp` driver keeps to copy mode.
    pub xdp_copy: bool,
    /// How many microseconds a busy worker lets packets gather.
    pub batch_us: Option<Bounded<0, 5000>>,
    /// The code point that media is marked with.
    pub dscp: Option<Bounded<0, 63>>,
    /// What UEs and groups get for the settings that they leave out.
    pub defaults: Defaults,

    pools: Vec<Spanned<PutPool>>,
    groups: Vec<Spanned<Box<PutGroup>>>,
    ues: Vec<Spanned<PutUe>>,
    users: Vec<Spanned<PutUser>>,
    sign_ins: Vec<Spanned<SignIn>>,
    affiliations: Vec<Spanned<Affiliate>>,
    primaries: Vec<Spanned<Choice>>,
    locks: Vec<Spanned<Choice>>,
    #[serde(skip)]
    file: (PathBuf, String),
}

/// Node-wide values for settings of UEs and groups.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Defaults {
    /// The silence that ends a burst.
    pub burst_gap_ms: Option<Millis>,
    /// The silence that ends a conversation.
    pub conversation_ms: Option<Millis>,
    /// The silence that ends a call.
    pub hang_ms: Option<Millis>,
    /// The lowest kind of call that passes a lock or a hold.
    pub lock_yields_to: Option<LockYieldsTo>,
    /// Whether a lock ends with the conversation.
    pub lock_ends_with_conversation: Option<bool>,
    /// How requests for calls wait for members.
    pub call_queue: Option<QueueSettings>,
}

/// How the ng port treats SIP dialogs.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Dialogs {
    /// The most at once.
    pub max: Option<u32>,
    /// How long an offer waits for its first answer.
    pub offer_timeout_ms: Option<Millis>,
    /// How long a dialog lasts without signalling.
    pub session_timeout_ms: Option<Millis>,
    /// Whether the addresses of peers on the access side are learned from their packets.
    pub learn: Option<bool>,
}

/// An IP address, or a network such as `10.0.0.0/24`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(ipnet::IpNet);

/// The choice of I/O driver.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, strum::EnumString, strum::VariantNames,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Io {
    /// `uring` where the host allows it, and `portable` elsewhere.
    #[default]
    Auto,
    /// io_uring.
    Uring,
    /// io_uring to receive, and AF_XDP to send.
    Xdp,
    /// `epoll`, `recvmmsg` and `sendmmsg`.
    Portable,
}

/// UDP ports, written `first-last`. The node uses them in pairs that start on an even port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortRange {
    first_even: u16,
    pairs: u16,
}

/// A secret that is never shown.
#[derive(Clone)]
pub struct Token(String);

/// What is wrong with a configuration file, and where.
#[derive(Debug, thiserror::Error)]
#[error("{}{}: {cause}", file.display(), line.map(|line| format!(":{line}")).unwrap_or_default())]
pub struct ConfigError {
    file: PathBuf,
    line: Option<usize>,
    cause: String,
}

impl Config {
    /// Reads a TOML file.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let error = |line, cause| ConfigError { file: path.to_owned(), line, cause };
        let bytes = std::fs::read(path).map_err(|cause| error(None, cause.to_string()))?;
        let text =
            text::decode(&bytes).map_err(|cause| error(Some(cause.line), cause.to_string()))?;
        let locate = |key: String, cause: &toml::de::Error| {
            let line = cause.span().map(|span| text::line_of(&text, span.start));
            error(line, format!("{key}{}", cause.message()))
        };
        let document =
            toml::Deserializer::parse(&text).map_err(|cause| locate(String::new(), &cause))?;
        let config: Self = serde_path_to_error::deserialize(document).map_err(|cause| {
            let key = cause
                .path()
                .iter()
                .rev()
                .map(ToString::to_string)
                .find(|key| !key.starts_with(['$', '[']));
            let key = key.filter(|_| !cause.inner().message().starts_with("unknown field"));
            locate(key.map(|key| format!("`{key}`: ")).unwrap_or_default(), cause.inner())
        })?;
        Ok(Self { file: (path.to_owned(), text), ..config })
    }

    /// The commands that the file declares, each with its offset in the file.
    fn declarations(&self) -> impl Iterator<Item = (usize, Command)> {
        fn each<T: Clone>(
            items: &[Spanned<T>],
            command: fn(T) -> Command,
        ) -> impl Iterator<Item = (usize, Command)> {
            items.iter().map(move |item| (item.span().start, command(item.get_ref().clone())))
        }
        // Groups that name their port come first, before the node can give it to another.
        let mut groups: Vec<_> = each(&self.groups, Command::PutGroup).collect();
        groups.sort_by_key(
            |(_, command)| matches!(command, Command::PutGroup(group) if group.port.is_none()),
        );
        each(&self.pools, Command::PutPool)
            .chain(groups)
            .chain(each(&self.ues, Command::PutUe))
            .chain(each(&self.users, Command::PutUser))
            .chain(each(&self.sign_ins, Command::SignIn))
            .chain(each(&self.affiliations, Command::Affiliate))
            .chain(each(&self.primaries, Command::SetPrimary))
            .chain(each(&self.locks, Command::SetLock))
    }

    pub(crate) fn commands(&self) -> Vec<Command> {
        self.declarations().map(|(_, command)| command).collect()
    }

    /// Traces the refusal of [`commands`](Self::commands) to its place in the file.
    pub(crate) fn blame(&self, refusal: Refusal) -> ConfigError {
        let (file, text) = &self.file;
        let declaration = refusal.index.and_then(|index| self.declarations().nth(index));
        let line = declaration.map(|(offset, _)| text::line_of(text, offset));
        ConfigError { file: file.clone(), line, cause: refusal.message }
    }
}

impl PortRange {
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
        write!(f, "{}-{}", self.first_even, self.even_port(usize::from(self.pairs) - 1) + 1)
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

fn one_or_many<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpAddr>, D::Error> {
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
