//! The work of the active process: it renews the lease and writes rows to Redis.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::sleep;

use talkburst_dataplane::worker::Workers;

use super::connection::{Connection, REDIS_TIMEOUT, ScriptStatus};
use super::{ClusterError, ClusterMember, Version};
use crate::core::api::Name;
use crate::core::controller::Controller;
use crate::core::persist::{CHUNK, Key, Row, Store};
use crate::runtime::{ControlHandle, StopCause};

const LACKING: &str = "it has lost writes, and is being given all rows again";

pub struct Writer {
    member: Arc<ClusterMember>,
    connection: Connection,
}

/// Renews the lease until the node ends. The process stays active while Redis is unreachable,
/// because calls must go on.
pub fn keep_lease(member: &Arc<ClusterMember>, node: &ControlHandle) {
    while !node.has_stopped() {
        let fault = match member.with_lease_connection(|connection| renew(member, connection)) {
            Ok((ScriptStatus::Ok, _)) => None,
            Ok((ScriptStatus::Lacking, _)) => {
                let member = member.clone();
                node.try_post(move |controller| {
                    member.redis_wait.during(|| refill(&member, controller))
                });
                Some(LACKING.to_owned())
            }
            Ok(_) => return node.end(StopCause::LeaseLost),
            Err(error) => Some(error.to_string()),
        };
        let fault = fault.map(|cause| member.redis_error(&cause));
        match (
            member.with_lease_state(|lease_state| {
                std::mem::replace(&mut lease_state.fault, fault.clone())
            }),
            fault,
        ) {
            (None, Some(cause)) => {
                tracing::error!("{cause}; calls go on, and commands are refused")
            }
            (Some(_), None) => tracing::info!("Redis takes changes again"),
            _ => {}
        }
        sleep(member.url.lease.min(REDIS_TIMEOUT) / 8);
    }
    // Releasing the lease saves a standby from waiting for it to expire.
    if !matches!(node.ending.get(), Some(StopCause::Replaced)) {
        let _ = member.with_lease_connection(|connection| connection.step(member, "release", &[]));
    }
}

/// Renews the lease until the result is dropped. A successor uses this until it runs
/// [`keep_lease`].
pub fn renew_during_upgrade(member: Arc<ClusterMember>) -> mpsc::Sender<()> {
    let (lease_guard, dropped) = mpsc::channel();
    std::thread::spawn(move || {
        while dropped.recv_timeout(member.url.lease / 8) == Err(RecvTimeoutError::Timeout) {
            let _ = member.with_lease_connection(|connection| renew(&member, connection));
        }
    });
    lease_guard
}

fn renew(
    member: &ClusterMember,
    connection: &mut Connection,
) -> redis::RedisResult<(ScriptStatus, Version)> {
    connection.step(member, "renew", &[&member.url.keep.as_millis().to_string()])
}

/// Replaces the node's rows in Redis with this process's rows, if Redis still lacks some.
fn refill(member: &ClusterMember, controller: &mut Controller<Workers>) {
    let mut connection = Connection::default();
    let mut refill = || -> Result<(), ClusterError> {
        if renew(member, &mut connection)?.0 != ScriptStatus::Lacking {
            return Ok(());
        }
        let mut count = 0;
        let mut all = controller.all_keys();
        all.extend(controller.directory().registry_names().map(Key::Registry));
        for keys in all.chunks(CHUNK) {
            let mut rows = controller.rows_of(keys)?;
            rows.retain(|Row(_, value)| value.is_some());
            connection.step(
                member,
                "draft",
                &[&encode(&rows), if count == 0 { "first" } else { "more" }],
            )?;
            count += rows.len();
        }
        if let (ScriptStatus::Ok, version) =
            connection.step(member, "replace", &[&count.to_string()])?
        {
            member.with_lease_state(|lease_state| lease_state.version = version);
        }
        Ok(())
    };
    refill().unwrap_or_else(|cause| tracing::warn!("{}", member.redis_error(&cause)));
}

impl Writer {
    pub fn new(member: Arc<ClusterMember>) -> Self {
        Self { member, connection: Connection::default() }
    }

    /// Returns false if another node has just taken an id that the rows use.
    fn try_write(&mut self, rows: &[Row]) -> Result<bool, ClusterError> {
        let (Self { member, connection }, json) = (self, encode(rows));
        let version = match connection.with_retry(|own| own.step(member, "write", &[&json]))? {
            (ScriptStatus::Ok, version) => version,
            (ScriptStatus::Lacking, _) => return Err(LACKING.into()),
            (ScriptStatus::Taken, _) => return Ok(false),
            _ => return Err("another process has taken charge".into()),
        };
        connection.with(member, |connection| member.await_replicas(connection))??;
        member.with_lease_state(|lease_state| lease_state.version = version);
        // Other nodes see a subscription or a changed group only once a renewal has confirmed the
        // write. Renew now, so that they see it before the command is answered.
        if rows
            .iter()
            .any(|Row(key, _)| matches!(key, Key::Registry(Name::Group(_) | Name::Subscription(_))))
        {
            let _ = renew(member, connection);
        }
        Ok(true)
    }
}

impl Store for Writer {
    fn write(&mut self, rows: &[Row]) -> Result<(), String> {
        // The control thread must not wait for a Redis that is known to be unreachable.
        self.member.fault().map_or(Ok(()), Err)?;
        let member = self.member.clone();
        let is_written = member
            .redis_wait
            .during(|| self.try_write(rows))
            .map_err(|cause| member.redis_error(&cause))?;
        is_written
            .then_some(())
            .ok_or_else(|| "another node has just taken one of the ids".to_owned())
    }
}

/// Encodes rows for the script. Each value is a string, so that the script stores it unchanged.
fn encode(rows: &[Row]) -> String {
    let pairs = rows.iter().map(|Row(key, value)| (key, value.as_ref().map(|value| value.get())));
    serde_json::to_string(&Vec::from_iter(pairs)).expect("they are strings")
}
