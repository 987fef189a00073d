//! Where a cluster's Redis is, and how it is used.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer};

use crate::core::api::command;

const FORMS: &str = "expected redis://[USER:PASSWORD@]HOST[:PORT][/DB], or redis+sentinel://[USER:PASSWORD@]HOST:PORT,.../SERVICE[/DB], either also as rediss";

/// A URL of Redis or its sentinels. Neither `Debug` nor an error shows its passwords.
#[derive(Clone)]
pub struct RedisUrl {
    /// The start of the URL of one server, with the credentials.
    prefix: String,
    /// The start of a sentinel's URL, with the credentials.
    sentinel_prefix: String,
    hosts: Vec<String>,
    database: u8,
    pub(crate) service: Option<String>,
    pub(crate) ca: Option<PathBuf>,
    /// How many replicas must have a write before it is acknowledged.
    pub(crate) replicas: u8,
    pub(crate) lease: Duration,
    /// How long changes stay in the stream.
    pub(crate) keep: Duration,
}

impl RedisUrl {
    /// The addresses of the sentinels, or of the one server.
    pub(crate) fn hosts(&self) -> &[String] {
        &self.hosts
    }

    pub(crate) fn of_server(&self, host: &str) -> String {
        format!("{}{host}/{}", self.prefix, self.database)
    }

    pub(crate) fn of_sentinel(&self, host: &str) -> String {
        format!("{}{host}", self.sentinel_prefix)
    }
}

impl FromStr for RedisUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").ok_or(FORMS)?;
        let (scheme, has_sentinels) =
            scheme.strip_suffix("+sentinel").map_or((scheme, false), |own| (own, true));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (credentials, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        let mut path = rest.trim_end_matches('/').split('/');
        let hosts = Vec::from_iter(path.next().unwrap_or_default().split(',').map(str::to_owned));
        let service =
            has_sentinels.then(|| path.next().map(str::to_owned).ok_or(FORMS)).transpose()?;
        let database = path.next().map_or(Ok(0), str::parse).map_err(|_| FORMS)?;
        let has_hosts =
            hosts.iter().all(|host| !host.is_empty()) && (has_sentinels || hosts.len() == 1);
        if !["redis", "rediss"].contains(&scheme) || !has_hosts || path.next().is_some() {
            return Err(FORMS.to_owned());
        }
        let mut url = Self {
            prefix: format!("{scheme}://{credentials}"),
            sentinel_prefix: format!("{scheme}://"),
            hosts,
            database,
            service,
            ca: None,
            replicas: 0,
            lease: Duration::from_millis(500),
            keep: Duration::from_secs(60),
        };
        for (name, value) in
            query.split_terminator('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")))
        {
            let number = |range: std::ops::RangeInclusive<u64>| {
                let valid = value.parse().ok().filter(|own| range.contains(own));
                valid.ok_or_else(|| {
                    format!("`{name}` is a number from {} to {}", range.start(), range.end())
                })
            };
            match name {
                "ca" => url.ca = Some(value.into()),
                "sentinel_password" => url.sentinel_prefix = format!("{scheme}://:{value}@"),
                "replicas" => url.replicas = number(0..=9)? as u8,
                "lease_ms" => url.lease = Duration::from_millis(number(200..=60_000)?),
                "keep_s" => url.keep = Duration::from_secs(number(1..=86_400)?),
                _ => {
                    return Err(
                        "the options are ca, sentinel_password, replicas, lease_ms and keep_s"
                            .to_owned(),
                    );
                }
            }
        }
        Ok(url)
    }
}

impl fmt::Debug for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.hosts.join(","))
    }
}

impl<'de> Deserialize<'de> for RedisUrl {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        command::from_text(deserializer)
    }
}
