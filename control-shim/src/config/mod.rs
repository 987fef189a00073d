//! The settings of a node, and the TOML file that holds them.

mod redis_url;
mod values;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use strum::VariantArray;
use toml::Spanned;

use crate::core::api::Refusal;
use crate::core::api::command::{
    Affiliate, Bounded, Choice, Command, Op, PutGroup, PutPool, PutUe, PutUser, SignIn,
};
use crate::text;
pub use redis_url::RedisUrl;
use values::one_or_many;
pub use values::{Network, Token};

pub use crate::core::directory::Limits;
pub use crate::core::settings::{Defaults, Dialogs, PortRange};

/// Where the API listens unless told otherwise.
pub const DEFAULT_CONTROL: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 7450);

/// The settings of a node. `None` stands for the default.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The address of the HTTP API.
    pub control: Option<SocketAddr>,
    /// A bearer token that may do anything.
    pub token: Option<Token>,
    /// A bearer token that may only read.
    pub read_token: Option<Token>,
    /// Further tokens, each with a name for the audit log.
    pub tokens: Vec<NamedToken>,
    /// The API's certificate chain, in PEM.
    pub tls_cert: Option<PathBuf>,
    /// The private key of `tls_cert`.
    pub tls_key: Option<PathBuf>,
    /// The authorities of the certificates that clients must show.
    pub tls_client_ca: Option<PathBuf>,
    /// The file that commands are recorded in.
    pub audit_log: Option<PathBuf>,
    /// The folder that state is kept in.
    pub state: Option<PathBuf>,
    /// The Redis that state is kept in, for standbys to follow.
    pub cluster: Option<RedisUrl>,
    /// The name that an active process and its standbys share.
    pub node: Option<String>,
    /// How large the tables may grow.
    pub limits: Limits,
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
    /// The hosts and networks that may send to the ng port.
    pub ng_allow: Vec<Network>,
    /// How the ng port treats SIP dialogs.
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
    /// Whether the `xdp` driver forwards steady streams in the kernel. True by default.
    pub kernel_path: Option<bool>,
    /// How many microseconds a busy worker lets packets gather.
    pub batch_us: Option<Bounded<0, 5000>>,
    /// The code point that media is marked with.
    pub dscp: Option<Bounded<0, 63>>,
    /// The code point for the voice of urgent calls, if it differs.
    pub dscp_emergency: Option<Bounded<0, 63>>,
    /// The code point for floor control, if it differs.
    pub dscp_floor: Option<Bounded<0, 63>>,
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

/// A bearer token, and what its holder may do.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NamedToken {
    /// The holder's name, for the audit log.
    pub name: String,
    /// The secret.
    pub token: Token,
    /// What the token allows.
    pub role: Role,
}

/// What a token allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// Reading state, events and metrics.
    Read,
    /// Every request, including commands.
    Control,
}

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
        let mut config = Self { file: (path.to_owned(), text), ..config };
        let Self { tls_cert, tls_key, tls_client_ca, audit_log, state, .. } = &mut config;
        for own in [tls_cert, tls_key, tls_client_ca, audit_log, state].into_iter().flatten() {
            *own = path.parent().unwrap_or(path).join(&own);
        }
        Ok(config)
    }

    /// Lists the keys that differ between two configurations and that a reload cannot change.
    pub(crate) fn fixed_keys_that_differ(&self, other: &Self) -> Vec<&'static str> {
        macro_rules! differing {
            ($($key:ident),*) => {
                [$((format!("{:?}", self.$key) != format!("{:?}", other.$key)).then_some(stringify!($key))),*]
            };
        }
        let keys = differing!(
            control,
            state,
            cluster,
            node,
            media_ip,
            advertised_ip,
            core_ip,
            core_advertised_ip,
            ng,
            ports,
            workers,
            cpus,
            io,
            xdp_interfaces,
            xdp_copy,
            kernel_path,
            batch_us,
            dscp,
            dscp_emergency,
            dscp_floor,
            defaults
        );
        keys.into_iter().flatten().collect()
    }

    /// The code point of voice, which is Expedited Forwarding unless the file sets another.
    pub(crate) fn voice_dscp(&self) -> u8 {
        self.dscp.map_or(46, Bounded::byte)
    }

    /// The commands that the file declares, each with its offset in the file, in the order in which they run.
    fn declarations(&self) -> impl Iterator<Item = (usize, Command)> {
        let mut tables = Vec::from_iter(Op::VARIANTS.iter().filter_map(|&op| self.declared(op)));
        tables.sort_by_key(|&(step, _)| step);
        tables.into_iter().flat_map(|(_, commands)| commands)
    }

    /// Returns the step at which one kind of command runs, and the file's entries of that kind. An
    /// entry refers only to things of an earlier step.
    pub(crate) fn declared(&self, op: Op) -> Option<(u8, Vec<(usize, Command)>)> {
        fn each<T: Clone>(
            items: &[Spanned<T>],
            command: fn(T) -> Command,
        ) -> Vec<(usize, Command)> {
            items.iter().map(|item| (item.span().start, command(item.get_ref().clone()))).collect()
        }
        Some(match op {
            Op::PutPool => (10, each(&self.pools, Command::PutPool)),
            Op::PutGroup => {
                // Groups that name their port come first, so that the node cannot give that port to
                // another.
                let mut groups = each(&self.groups, Command::PutGroup);
                groups.sort_by_key(
                    |(_, own)| matches!(own, Command::PutGroup(group) if group.port.is_none()),
                );
                (20, groups)
            }
            Op::PutUe => (30, each(&self.ues, Command::PutUe)),
            Op::PutUser => (40, each(&self.users, Command::PutUser)),
            Op::SignIn => (50, each(&self.sign_ins, Command::SignIn)),
            Op::Affiliate => (60, each(&self.affiliations, Command::Affiliate)),
            Op::SetPrimary => (70, each(&self.primaries, Command::SetPrimary)),
            Op::SetLock => (80, each(&self.locks, Command::SetLock)),
            Op::Deaffiliate
            | Op::SetHold
            | Op::SetKind
            | Op::SetPriority
            | Op::EndCall
            | Op::RemoveUe
            | Op::RemoveGroup
            | Op::SelectGroup
            | Op::SignOut
            | Op::RemoveUser
            | Op::StartCall
            | Op::StartPrivateCall
            | Op::StartBroadcast
            | Op::CancelRequest
            | Op::RemovePool
            | Op::RequestFloor
            | Op::ResumeLeg
            | Op::SetFloorKey
            | Op::SetListening
            | Op::PutRelay
            | Op::RemoveRelay => return None,
        })
    }

    pub(crate) fn commands(&self) -> Vec<Command> {
        self.declarations().map(|(_, command)| command).collect()
    }

    /// Traces the refusal of [`commands`](Self::commands) to its place in the file.
    pub(crate) fn locate_refusal(&self, refusal: Refusal) -> ConfigError {
        let (file, text) = &self.file;
        let declaration = refusal.index.and_then(|index| self.declarations().nth(index));
        let line = declaration.map(|(offset, _)| text::line_of(text, offset));
        ConfigError { file: file.clone(), line, cause: refusal.message }
    }
}
