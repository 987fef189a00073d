//! A connection to Redis's master, which is found again after every failure.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::{Client, ErrorKind, RedisError, RedisResult, Script, TlsCertificates};
use strum::VariantArray;
use talkburst_dataplane::{Clock, Time};

use super::layout::{NodeKey, SharedKey, script};
use super::{ClusterMember, Version};

/// The time allowed for connecting, and for the answer to a small request.
pub const REDIS_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a thread waits for work before it checks whether the node has stopped.
pub const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The slowest rate at which Redis is expected to take data. It extends a large request's timeout.
const BYTES_A_SECOND: f64 = 4e6;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| script(include_str!("scripts.lua")));

/// The status that `scripts.lua` returns, along with the version that Redis has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
pub enum ScriptStatus {
    Ok,
    /// Another process holds the lease, or may still do so because Redis's clock has jumped.
    Held,
    /// The caller has not read all writes yet.
    Behind,
    /// The caller holds the lease, but Redis lacks some of the caller's writes.
    Lacking,
    /// Another process has been active since the caller was.
    Superseded,
    /// Redis has already received a later write of the caller, so this one is ignored.
    Late,
    /// Another node has a UE, user or group that the write would give this one.
    Taken,
}

#[derive(Default)]
pub struct Connection(Option<redis::Connection>);

impl Connection {
    pub fn with<T>(
        &mut self,
        member: &ClusterMember,
        work: impl FnOnce(&mut redis::Connection) -> RedisResult<T>,
    ) -> RedisResult<T> {
        let mut connection = self.0.take().map_or_else(|| connect(member), Ok)?;
        let outcome = work(&mut connection)?;
        self.0 = Some(connection);
        Ok(outcome)
    }

    /// Runs `work`, and once more if it fails without a timeout, since Redis may have closed an
    /// idle connection. `work` must be safe to repeat.
    pub fn with_retry<T>(&mut self, work: impl Fn(&mut Self) -> RedisResult<T>) -> RedisResult<T> {
        work(self).or_else(|error| if error.is_timeout() { Err(error) } else { work(self) })
    }

    /// Like [`Self::with_retry`], but fails at once if the latest lease renewal failed.
    pub fn unless_unreachable<T>(
        &mut self,
        member: &ClusterMember,
        work: impl Fn(&mut redis::Connection) -> RedisResult<T>,
    ) -> Result<T, String> {
        member.fault().map_or(Ok(()), Err)?;
        self.with_retry(|own| own.with(member, &work)).map_err(|error| member.redis_error(&error))
    }

    /// Runs one step of `scripts.lua`.
    pub fn step(
        &mut self,
        member: &ClusterMember,
        step: &str,
        args: &[&str],
    ) -> RedisResult<(ScriptStatus, Version)> {
        let (mut call, lease_state) = (SCRIPT.prepare_invoke(), member.lease_state());
        call.key(Vec::from_iter(NodeKey::VARIANTS.iter().map(|&key| member.key(key))));
        call.key(SharedKey::all())
            .arg(step)
            .arg(member.name.as_str())
            .arg(&lease_state.token)
            .arg(lease_state.version.0)
            .arg(lease_state.version.1);
        let sent_at = (Clock.now() - Time::ZERO).as_micros() as u64;
        call.arg(member.url.lease.as_millis() as u64).arg(sent_at).arg(args);
        let bytes: usize = args.iter().map(|arg| arg.len()).sum();
        self.with(member, |connection| {
            connection.set_read_timeout(Some(
                REDIS_TIMEOUT + Duration::from_secs_f64(bytes as f64 / BYTES_A_SECOND),
            ))?;
            let (status, epoch, count): (String, _, _) = call.invoke(connection)?;
            let status = status.parse().map_err(|_| {
                RedisError::from((ErrorKind::Parse, "the script's answer is unknown"))
            })?;
            Ok((status, Version(epoch, count)))
        })
    }
}

fn connect(member: &ClusterMember) -> RedisResult<redis::Connection> {
    let url = &member.url;
    let Some(service) = &url.service else { return open(member, url.of_server(&url.hosts()[0])) };
    let through = |index: usize| {
        let mut sentinel = open(member, url.of_sentinel(&url.hosts()[index]))?;
        let master = redis::cmd("SENTINEL")
            .arg("get-master-addr-by-name")
            .arg(service)
            .query(&mut sentinel)?;
        let Some::<(String, u16)>((host, port)) = master else {
            return Err((ErrorKind::Client, "the sentinel does not know the service").into());
        };
        let mut connection = open(
            member,
            url.of_server(&if host.contains(':') {
                format!("[{host}]:{port}")
            } else {
                format!("{host}:{port}")
            }),
        )?;
        // A sentinel that is cut off from the others still names the previous master.
        match redis::cmd("ROLE").query(&mut connection)? {
            redis::Role::Primary { .. } => {
                member.sentinel.store(index, Relaxed);
                Ok(connection)
            }
            _ => Err(RedisError::from((
                ErrorKind::Client,
                "the sentinel names a server that is no master",
            ))),
        }
    };
    // Start with the sentinel that answered last, because the lease could expire while a silent one
    // times out.
    let (first, count) = (member.sentinel.load(Relaxed), url.hosts().len());
    (1..count)
        .fold(through(first), |found, step| found.or_else(|_| through((first + step) % count)))
}

fn open(member: &ClusterMember, url: String) -> RedisResult<redis::Connection> {
    let client = match &member.ca_certificates {
        Some(pem) => Client::build_with_tls(
            url,
            TlsCertificates { client_tls: None, root_cert: Some(pem.clone()) },
        )?,
        None => Client::open(url)?,
    };
    let connection = client.get_connection_with_timeout(REDIS_TIMEOUT)?;
    connection.set_read_timeout(Some(REDIS_TIMEOUT))?;
    connection.set_write_timeout(Some(REDIS_TIMEOUT))?;
    Ok(connection)
}
