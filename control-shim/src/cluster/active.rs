//! The process that has the lease: it renews that, and writes.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::sleep;

use talkburst_dataplane::worker::Workers;

use super::connection::{Connection, REDIS_TIMEOUT, Word};
use super::{Fault, Seat, Version};
use crate::core::api::Name;
use crate::core::controller::Controller;
use crate::core::persist::{CHUNK, Key, Row, Store};
use crate::runtime::{ControlHandle, Ending};

const LACKING: &str = "it has lost writes, and is being given all rows again";

pub struct Writer {
    seat: Arc<Seat>,
    connection: Connection,
}

/// Renews the lease until the node ends. While Redis is away it stays in charge: calls must go on.
pub fn hold(seat: &Arc<Seat>, node: &ControlHandle) {
    while !node.has_stopped() {
        let fault = match seat.about_lease(|connection| renew(seat, connection)) {
            Ok((Word::Ok, _)) => None,
            Ok((Word::Lacking, _)) => {
                let seat = seat.clone();
                node.offer(move |controller| seat.redis_wait.during(|| refill(&seat, controller)));
                Some(LACKING.to_owned())
            }
            Ok(_) => return node.end(Ending::Deposed),
            Err(error) => Some(error.to_string()),
        };
        let fault = fault.map(|cause| seat.blame(&cause));
        match (seat.change(|tenure| std::mem::replace(&mut tenure.fault, fault.clone())), fault) {
            (None, Some(cause)) => {
                tracing::error!("{cause}; calls go on, and commands are refused")
            }
            (Some(_), None) => tracing::info!("Redis takes changes again"),
            _ => {}
        }
        sleep(seat.url.lease.min(REDIS_TIMEOUT) / 8);
    }
    // So that a standby need not wait for it to lapse.
    if !matches!(node.ending.get(), Some(Ending::Replaced)) {
        let _ = seat.about_lease(|connection| connection.step(seat, "release", &[]));
    }
}

/// Renews the lease until the result is dropped, for a successor that has yet to [`hold`] it.
pub fn bridge(seat: Arc<Seat>) -> mpsc::Sender<()> {
    let (leash, dropped) = mpsc::channel();
    std::thread::spawn(move || {
        while dropped.recv_timeout(seat.url.lease / 8) == Err(RecvTimeoutError::Timeout) {
            let _ = seat.about_lease(|connection| renew(&seat, connection));
        }
    });
    leash
}

fn renew(seat: &Seat, connection: &mut Connection) -> redis::RedisResult<(Word, Version)> {
    connection.step(seat, "renew", &[&seat.url.keep.as_millis().to_string()])
}

/// Replaces all that Redis has with this process's rows, unless that has been done meanwhile.
fn refill(seat: &Seat, controller: &mut Controller<Workers>) {
    let mut connection = Connection::default();
    let mut refill = || -> Result<(), Fault> {
        if renew(seat, &mut connection)?.0 != Word::Lacking {
            return Ok(());
        }
        let mut count = 0;
        let mut all = controller.all_keys();
        all.extend(controller.directory().roster_names().map(Key::Roster));
        for keys in all.chunks(CHUNK) {
            let mut rows = controller.rows_of(keys)?;
            rows.retain(|Row(_, value)| value.is_some());
            connection.step(
                seat,
                "draft",
                &[&encode(&rows), if count == 0 { "first" } else { "more" }],
            )?;
            count += rows.len();
        }
        if let (Word::Ok, version) = connection.step(seat, "replace", &[&count.to_string()])? {
            seat.change(|tenure| tenure.version = version);
        }
        Ok(())
    };
    refill().unwrap_or_else(|cause| tracing::warn!("{}", seat.blame(&cause)));
}

impl Writer {
    pub fn new(seat: Arc<Seat>) -> Self {
        Self { seat, connection: Connection::default() }
    }

    /// False if another node has just taken one of its ids.
    fn try_write(&mut self, rows: &[Row]) -> Result<bool, Fault> {
        let (Self { seat, connection }, json) = (self, encode(rows));
        let version = match connection.with_retry(|own| own.step(seat, "write", &[&json]))? {
            (Word::Ok, version) => version,
            (Word::Lacking, _) => return Err(LACKING.into()),
            (Word::Taken, _) => return Ok(false),
            _ => return Err("another process has taken charge".into()),
        };
        if let wanted @ 1.. = seat.url.replicas {
            let wait =
                redis::cmd("WAIT").arg(wanted).arg(REDIS_TIMEOUT.as_millis() as u64 / 2).clone();
            let reached = connection.with(seat, |connection| wait.query::<u8>(connection))?;
            if reached < wanted {
                return Err(format!("only {reached} of {wanted} replicas answer").into());
            }
        }
        seat.change(|tenure| tenure.version = version);
        // Other nodes see such rows from the next renewal on, and must before the command is answered.
        if rows
            .iter()
            .any(|Row(key, _)| matches!(key, Key::Roster(Name::Group(_) | Name::Visit(_))))
        {
            let _ = renew(seat, connection);
        }
        Ok(true)
    }
}

impl Store for Writer {
    fn write(&mut self, rows: &[Row]) -> Result<(), String> {
        // The control thread is not to wait for a Redis that is known to be away.
        self.seat.fault().map_or(Ok(()), Err)?;
        let seat = self.seat.clone();
        let is_written =
            seat.redis_wait.during(|| self.try_write(rows)).map_err(|cause| seat.blame(&cause))?;
        is_written
            .then_some(())
            .ok_or_else(|| "another node has just taken one of the ids".to_owned())
    }
}

/// The values are strings, so that the script stores them as they are.
fn encode(rows: &[Row]) -> String {
    let pairs = rows.iter().map(|Row(key, value)| (key, value.as_ref().map(|value| value.get())));
    serde_json::to_string(&Vec::from_iter(pairs)).expect("they are strings")
}
