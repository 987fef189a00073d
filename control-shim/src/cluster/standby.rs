//! The work of a standby: it keeps its tables up to date, and tries for the lease.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use redis::RedisResult;
use talkburst_dataplane::Clock;
use tokio::runtime::Runtime;

use super::connection::{Connection, ScriptStatus};
use super::layout::NodeKey;
use super::{ClusterError, ClusterMember, Version, Writer};
use crate::core::persist::{Key, Row};
use crate::runtime::ControlHandle;

const POLL: Duration = Duration::from_millis(20);
/// How long a standby waits for the active process to renew its lease after an outage of Redis or a
/// jump of its clock. Either can make a live process's lease expire.
const RENEWAL_GRACE: Duration = Duration::from_millis(1500);
/// The largest difference that counts as drift between this host's clock and Redis's, from one poll
/// to the next.
const CLOCK_SLACK: Duration = Duration::from_millis(50);
const PAGE: usize = 1000;

struct Standby<'a> {
    member: &'a Arc<ClusterMember>,
    node: &'a ControlHandle,
    runtime: &'a Runtime,
    connection: Connection,
    /// The last entry of the stream that was read. `None` means that all rows must be loaded.
    cursor: Option<String>,
    /// Whether the active process continued from a version other than the one this process has.
    has_diverged: bool,
    /// Since when Redis has answered without fail.
    reachable_since: Option<Instant>,
    /// When Redis was last asked the time, and what it said.
    redis_clock: Option<(Instant, Duration)>,
}

/// One write, as the stream records it.
struct StreamEntry {
    after: String,
    version: Version,
    rows: Vec<Row>,
}

/// Follows the active process. Returns true once this process is active, or false if it stops
/// first.
pub fn follow(member: &Arc<ClusterMember>, node: &ControlHandle, runtime: &Runtime) -> bool {
    let mut standby = Standby {
        member,
        node,
        runtime,
        connection: Connection::default(),
        cursor: None,
        has_diverged: false,
        reachable_since: None,
        redis_clock: None,
    };
    while !node.has_stopped() {
        match standby.turn() {
            Ok(true) => return true,
            Ok(false) => {}
            Err(_) if node.has_stopped() => {}
            Err(cause) => {
                tracing::warn!("{}", member.redis_error(&cause));
                standby.reachable_since = None;
                sleep(10 * POLL);
            }
        }
    }
    false
}

impl Standby<'_> {
    fn turn(&mut self) -> Result<bool, ClusterError> {
        if self.cursor.is_none() {
            self.load()?;
        }
        let entries = self.read()?;
        let is_idle = entries.is_empty();
        // The cursor is cleared while the entries are applied. A failure could leave a write half
        // applied, and all rows are then loaded again.
        let cursor = self.cursor.take();
        for StreamEntry { after, version, rows } in entries {
            if after != self.member.lease_state().version.to_string() {
                self.has_diverged = true;
                return Ok(false);
            }
            self.reset_version();
            self.runtime
                .block_on(self.node.ask(move |controller| Ok(controller.adopt(&rows))))??;
            self.member.with_lease_state(|lease_state| lease_state.version = version);
        }
        self.cursor = cursor;
        let latest_ms =
            (self.watch_redis_clock()? + self.member.url.lease / 2).as_millis().to_string();
        if self.reachable_since.get_or_insert_with(Instant::now).elapsed() >= RENEWAL_GRACE {
            match self.member.with_lease_connection(|connection| {
                connection.step(self.member, "seek", &[&latest_ms])
            })? {
                (ScriptStatus::Ok, version) => return self.take_charge(version),
                (ScriptStatus::Lacking, _) => {
                    return self.take_charge(Version(self.member.lease_state().version.0 + 1, 0));
                }
                // Redis has newer writes but the stream has no more entries, so they have been
                // trimmed from it. Load all rows again.
                (ScriptStatus::Behind, _) if is_idle && self.range()?.is_empty() => {
                    self.cursor = None
                }
                _ => {}
            }
        }
        if is_idle {
            sleep(POLL);
        }
        Ok(false)
    }

    /// Returns Redis's time, and treats a jump in it as an outage. A lease expires by Redis's wall
    /// clock, so setting that clock forward ends a lease that is still being renewed.
    fn watch_redis_clock(&mut self) -> RedisResult<Duration> {
        let asked = Instant::now();
        let (seconds, micros): (u64, u64) =
            self.connection.with(self.member, |connection| redis::cmd("TIME").query(connection))?;
        let time = Duration::from_secs(seconds) + Duration::from_micros(micros);
        let before = self.redis_clock.replace((asked, time));
        if before.is_some_and(|(then, was)| time > was + then.elapsed() + CLOCK_SLACK) {
            self.reachable_since = None;
        }
        Ok(time)
    }

    /// Loads all rows. The hash changes during the scan, so the writes since its start are applied
    /// too, which gives one consistent version.
    fn load(&mut self) -> Result<(), ClusterError> {
        let (member, mut latest) = (self.member, BTreeMap::new());
        let mut start = redis::pipe();
        start.atomic().cmd("HMGET").arg(member.key(NodeKey::Version)).arg(&["epoch", "count"]);
        start.cmd("XREVRANGE").arg(member.key(NodeKey::Changes)).arg(&["+", "-", "COUNT", "1"]);
        let ((epoch, count), last): ((Option<u64>, Option<u64>), Vec<RawStreamEntry>) =
            self.connection.with(member, |connection| start.query(connection))?;
        let mut version = Version(epoch.unwrap_or(0), count.unwrap_or(0));
        self.cursor = Some(last.into_iter().next().map_or("0".to_owned(), |(id, _)| id));
        // Keep this process's rows if Redis has lost writes that they include, or has nothing
        // newer.
        let own = member.lease_state().version;
        if version.0 < own.0 || own != Version::default() && version <= own && !self.has_diverged {
            return Ok(());
        }
        let mut loaded = || -> Result<(), ClusterError> {
            let mut next = 0;
            loop {
                let scan = redis::cmd("HSCAN")
                    .arg(member.key(NodeKey::Rows))
                    .arg(next)
                    .arg("COUNT")
                    .arg(PAGE)
                    .clone();
                let page: Vec<(String, String)>;
                (next, page) = self
                    .connection
                    .with(member, |connection| scan.query::<(u64, _)>(connection))?;
                for (key, value) in page {
                    let Row(key, value) = Row::parse(&key, Some(value))?;
                    latest.extend((!matches!(key, Key::Registry(_))).then_some((key, value)));
                }
                if next == 0 {
                    break;
                }
            }
            let mut is_more = true;
            while is_more {
                let entries = self.read()?;
                is_more = entries.len() == PAGE;
                for entry in entries {
                    if entry.after != std::mem::replace(&mut version, entry.version).to_string() {
                        return Err("its rows were replaced while they were read".into());
                    }
                    latest.extend(entry.rows.into_iter().map(|Row(key, value)| (key, value)));
                }
            }
            Ok(())
        };
        let loaded = loaded();
        let cursor = self.cursor.take();
        loaded?;
        self.reset_version();
        let adopted = self.node.ask(|controller| {
            Ok(controller.forget_all().and_then(|()| controller.adopt_all(latest)))
        });
        self.runtime.block_on(adopted)??;
        member.with_lease_state(|lease_state| lease_state.version = version);
        (self.cursor, self.has_diverged) = (cursor, false);
        tracing::info!("this standby has the rows of version {version}");
        Ok(())
    }

    /// Resets the version before the tables change, so that half-changed tables are never taken for
    /// a complete version.
    fn reset_version(&self) {
        self.member.with_lease_state(|lease_state| lease_state.version = Version::default());
    }

    fn read(&mut self) -> Result<Vec<StreamEntry>, ClusterError> {
        let raw = self.range()?;
        self.cursor = raw.last().map(|(id, _)| id.clone()).or(self.cursor.take());
        raw.iter()
            .map(|(_, fields)| entry(fields).ok_or("an entry of the stream is not sound")?)
            .collect()
    }

    fn range(&mut self) -> RedisResult<Vec<RawStreamEntry>> {
        let after = format!("({}", self.cursor.as_deref().unwrap_or("0"));
        let range = redis::cmd("XRANGE")
            .arg(self.member.key(NodeKey::Changes))
            .arg(after)
            .arg("+")
            .arg("COUNT")
            .arg(PAGE)
            .clone();
        self.connection.with(self.member, |connection| range.query(connection))
    }

    /// Makes this process active. It does not wait for the control thread, because the lease must
    /// be renewed meanwhile.
    fn take_charge(&self, version: Version) -> Result<bool, ClusterError> {
        self.member.with_lease_state(|lease_state| lease_state.version = version);
        let (writer, node) = (Writer::new(self.member.clone()), self.node.clone());
        self.node.post(move |controller| {
            controller.set_now(Clock.now());
            controller.replace_store(Some(Box::new(writer)));
            // If this fails, calls go on and the state writer tries again.
            let _ = controller.reserve_indexes();
            match controller.take_charge(None) {
                Ok(()) => tracing::info!("this process is active now"),
                Err(refusal) => node.fail(refusal.message),
            }
            controller.declare_deferred();
        });
        Ok(true)
    }
}

type RawStreamEntry = (String, HashMap<String, String>);

fn entry(fields: &HashMap<String, String>) -> Option<Result<StreamEntry, ClusterError>> {
    let (epoch, count) = fields.get("version")?.split_once('-')?;
    let (after, version) =
        (fields.get("after")?.clone(), Version(epoch.parse().ok()?, count.parse().ok()?));
    let rows: Vec<(String, Option<String>)> = serde_json::from_str(fields.get("rows")?).ok()?;
    let rows =
        rows.into_iter().map(|(key, value)| Row::parse(&key, value)).collect::<Result<_, _>>();
    Some(rows.map(|rows| StreamEntry { after, version, rows }).map_err(ClusterError::from))
}
