//! A connection to Redis's master, which is found again after every failure.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::{Client, ErrorKind, RedisError, RedisResult, Script, TlsCertificates};
use strum::VariantArray;
use talkburst_dataplane::{Clock, Time};

use super::layout::{NodeKey, SharedKey, script};
use super::{Seat, Version};

/// For a connection, and for the answer to a small request.
pub const REDIS_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a thread waits for something to do before it looks whether the node has stopped.
pub const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Redis takes at least this much in a second.
const BYTES_A_SECOND: f64 = 4e6;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| script(include_str!("scripts.lua")));

/// What the script says, beside the version that Redis has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
pub enum Word {
    Ok,
    /// Another has the lease.
    Held,
    /// The asker has yet to read some writes.
    Behind,
    /// The asker has the lease, and writes that Redis lacks.
    Lacking,
    /// Another has been in charge since the asker was.
    Deposed,
    /// A later write has overtaken this one.
    Late,
    /// Another node has a UE, user or group that the write would give this one.
    Taken,
}

#[derive(Default)]
pub struct Connection(Option<redis::Connection>);

impl Connection {
    pub fn with<T>(
        &mut self,
        seat: &Seat,
        work: impl FnOnce(&mut redis::Connection) -> RedisResult<T>,
    ) -> RedisResult<T> {
        let mut connection = self.0.take().map_or_else(|| connect(seat), Ok)?;
        let outcome = work(&mut connection)?;
        self.0 = Some(connection);
        Ok(outcome)
    }

    /// For one that has been idle, and so may have ended. `work` must be safe to repeat.
    pub fn with_retry<T>(&mut self, work: impl Fn(&mut Self) -> RedisResult<T>) -> RedisResult<T> {
        work(self).or_else(|error| if error.is_timeout() { Err(error) } else { work(self) })
    }

    /// The same for one that is not to wait for a Redis that is known to be away.
    pub fn promptly<T>(
        &mut self,
        seat: &Seat,
        work: impl Fn(&mut redis::Connection) -> RedisResult<T>,
    ) -> Result<T, String> {
        seat.fault().map_or(Ok(()), Err)?;
        self.with_retry(|own| own.with(seat, &work)).map_err(|error| seat.blame(&error))
    }

    /// Takes one step of the script.
    pub fn step(&mut self, seat: &Seat, step: &str, args: &[&str]) -> RedisResult<(Word, Version)> {
        let (mut call, tenure) = (SCRIPT.prepare_invoke(), seat.tenure());
        call.key(Vec::from_iter(NodeKey::VARIANTS.iter().map(|&key| seat.key(key))));
        call.key(SharedKey::all())
            .arg(step)
            .arg(seat.name.as_str())
            .arg(&tenure.token)
            .arg(tenure.version.0)
            .arg(tenure.version.1);
        let sent_at = (Clock.now() - Time::ZERO).as_micros() as u64;
        call.arg(seat.url.lease.as_millis() as u64).arg(sent_at).arg(args);
        let bytes: usize = args.iter().map(|arg| arg.len()).sum();
        self.with(seat, |connection| {
            connection.set_read_timeout(Some(
                REDIS_TIMEOUT + Duration::from_secs_f64(bytes as f64 / BYTES_A_SECOND),
            ))?;
            let (word, epoch, count): (String, _, _) = call.invoke(connection)?;
            let word = word.parse().map_err(|_| {
                RedisError::from((ErrorKind::Parse, "the script's answer is unknown"))
            })?;
            Ok((word, Version(epoch, count)))
        })
    }
}

fn connect(seat: &Seat) -> RedisResult<redis::Connection> {
    let url = &seat.url;
    let Some(service) = &url.service else { return open(seat, url.of_server(&url.hosts()[0])) };
    let through = |index: usize| {
        let mut sentinel = open(seat, url.of_sentinel(&url.hosts()[index]))?;
        let master = redis::cmd("SENTINEL")
            .arg("get-master-addr-by-name")
            .arg(service)
            .query(&mut sentinel)?;
        let Some::<(String, u16)>((host, port)) = master else {
            return Err((ErrorKind::Client, "the sentinel does not know the service").into());
        };
        let mut connection = open(
            seat,
            url.of_server(&if host.contains(':') {
                format!("[{host}]:{port}")
            } else {
                format!("{host}:{port}")
            }),
        )?;
        // A sentinel that is cut off names the master before.
        match redis::cmd("ROLE").query(&mut connection)? {
            redis::Role::Primary { .. } => {
                seat.sentinel.store(index, Relaxed);
                Ok(connection)
            }
            _ => Err(RedisError::from((
                ErrorKind::Client,
                "the sentinel names a server that is no master",
            ))),
        }
    };
    // One that is silent takes as long to give up on as a lease lasts.
    let (first, count) = (seat.sentinel.load(Relaxed), url.hosts().len());
    (1..count)
        .fold(through(first), |found, step| found.or_else(|_| through((first + step) % count)))
}

fn open(seat: &Seat, url: String) -> RedisResult<redis::Connection> {
    let client = match &seat.authorities {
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
