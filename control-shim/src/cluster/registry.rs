//! The cluster registry in Redis, and the thread that follows other nodes' changes to it.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, LazyLock};
use std::thread::sleep;
use std::time::{Duration, Instant};

use redis::{FromRedisValue, RedisResult, Script, ToRedisArgs};
use serde::{Deserialize, Serialize};
use tokio::runtime::Runtime;
use utoipa::ToSchema;

use super::connection::{Connection, POLL_INTERVAL};
use super::forwarding::{ForwardedRequest, Task};
use super::layout::{SharedKey, script};
use super::{ClusterError, ClusterMember};
use crate::core::api::command::{Command, Id};
use crate::core::api::{Code, Name, Refusal};
use crate::core::directory::Directory;
use crate::core::directory::registry::{ClusterRegistry, RegistryAnswer};
use crate::core::persist::Key;
use crate::runtime::ControlHandle;

/// How many names are looked up at a time. A longer script would block Redis, and delay the renewal
/// of leases.
const PAGE: usize = 500;
const SUMMARY_INTERVAL: Duration = Duration::from_secs(1);

static SCRIPT: LazyLock<Script> = LazyLock::new(|| script(include_str!("registry.lua")));

pub struct RedisRegistry {
    member: Arc<ClusterMember>,
    connection: Connection,
}

/// One node of the cluster.
#[derive(Serialize, ToSchema)]
pub struct NodeView {
    node: Id,
    /// Whether the node has an active process and Redis has all its rows.
    up: bool,
    standbys: u32,
    #[serde(flatten)]
    summary: Summary,
}

/// What the node last reported of itself. It reports once a second while it can reach Redis.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
struct Summary {
    version: String,
    ues: usize,
    /// The number of groups that the node owns.
    groups: usize,
    trunks: usize,
    /// The nodes that it has trunks to.
    peers: Vec<Id>,
    dialogs: usize,
    draining: bool,
}

struct Follower<'a> {
    member: &'a ClusterMember,
    node: &'a ControlHandle,
    runtime: &'a Runtime,
    connection: Connection,
    /// The last entry of the change stream that has been applied.
    cursor: Option<String>,
    /// The index of the next group to check, while all the node's groups are being checked.
    sweep: Option<usize>,
    next_summary: Instant,
}

type GroupChanges = Vec<(String, HashMap<String, String>)>;

impl RedisRegistry {
    pub fn new(member: Arc<ClusterMember>) -> Self {
        Self { member, connection: Connection::default() }
    }

    fn ask<T>(
        &mut self,
        work: impl Fn(&mut redis::Connection) -> RedisResult<T>,
    ) -> Result<T, String> {
        self.member.redis_wait.during(|| self.connection.unless_unreachable(&self.member, work))
    }
}

impl ClusterRegistry for RedisRegistry {
    fn look_up(&mut self, names: &[Name]) -> Result<RegistryAnswer, String> {
        let mut found: Option<RegistryAnswer> = None;
        for (start, page) in (0..).step_by(PAGE).zip(names.chunks(PAGE)) {
            let keys =
                Vec::from_iter(page.iter().map(|name| Key::Registry(name.clone()).to_string()));
            let (rows, whole, is_refilling): (Vec<(usize, String, String)>, Vec<String>, bool) =
                self.ask(|own| invoke(own, "look_up", &keys))?;
            let whole = BTreeSet::from_iter(whole.iter().filter_map(|node| node.parse().ok()));
            let all = found.get_or_insert_with(|| RegistryAnswer {
                whole: whole.clone(),
                ..RegistryAnswer::default()
            });
            all.is_refilling |= is_refilling;
            all.whole.retain(|node| whole.contains(node));
            all.rows.extend(
                rows.into_iter().filter_map(|(index, node, row)| {
                    Some((start + index, node.parse().ok()?, row))
                }),
            );
        }
        Ok(found.unwrap_or_default())
    }

    fn pass_on(&mut self, node: &Id, command: Command) -> Result<(), String> {
        let forwarded =
            ForwardedRequest::new(&self.member.name, Task::Batch([command].into()), None);
        self.ask(|connection| forwarded.post_without_reply(node, connection))
    }
}

impl ClusterMember {
    /// Lists the nodes of the cluster. This blocks on Redis.
    pub fn list_nodes(&self) -> Result<Vec<NodeView>, Refusal> {
        let mut nodes: Vec<(String, bool, u32, String)> =
            self.with_pooled_connection(|connection| invoke(connection, "survey", &[""]))?;
        nodes.sort();
        let views = nodes.into_iter().filter_map(|(node, up, standbys, summary)| {
            let summary = serde_json::from_str(&summary).unwrap_or_default();
            Some(NodeView { node: node.parse().ok()?, up, standbys, summary })
        });
        Ok(views.collect())
    }

    /// Deletes a node and all its rows, unless it has an active process. This blocks on Redis.
    pub fn forget(&self, node: &Id) -> Result<(), Refusal> {
        let status: String =
            self.with_pooled_connection(|connection| invoke(connection, "forget", node.as_str()))?;
        match status.as_str() {
            "ok" => Ok(()),
            "held" => Err(Refusal::new(
                Code::Conflict,
                format!("node {node:?} is running; stop it first"),
            )),
            _ => Err(Refusal::new(Code::NotFound, format!("there is no node {node:?}"))),
        }
    }
}

/// Updates the trunks whenever the registry changes, until the node stops.
pub fn follow(member: &ClusterMember, node: &ControlHandle, runtime: &Runtime) {
    let (connection, next_summary) = (Connection::default(), Instant::now());
    let mut follower =
        Follower { member, node, runtime, connection, cursor: None, sweep: None, next_summary };
    while !node.has_stopped() {
        // Nothing is logged here, because the thread that renews the lease logs Redis's outages.
        if follower.turn().is_err() {
            follower.cursor = None;
            sleep(POLL_INTERVAL);
        }
    }
}

impl Follower<'_> {
    fn turn(&mut self) -> Result<(), ClusterError> {
        let (mut groups, own) = (BTreeSet::new(), self.member.name.as_str());
        for (_, fields) in self
            .read()?
            .iter()
            .filter(|(_, fields)| fields.get("node").is_none_or(|node| node != own))
        {
            match fields.get("group") {
                Some(group) => groups.extend(group.parse::<Id>()),
                // A node has come up or has been deleted, which may affect any group.
                None => self.sweep = Some(0),
            }
        }
        let (sweep, is_due) = (self.sweep, self.next_summary <= Instant::now());
        if groups.is_empty() && sweep.is_none() && !is_due {
            return Ok(());
        }
        let serving = self.runtime.block_on(self.node.enter()).ok_or("the node is stopping")?;
        let summary;
        (self.sweep, summary) = self.runtime.block_on(self.node.ask(move |controller| {
            controller.follow_registry(groups)?;
            let rest = sweep.map(|start| controller.sweep_registry(start, PAGE / 2)).transpose()?;
            let summary = || Summary::of(controller.directory(), controller.status().dialogs);
            Ok((rest.flatten(), is_due.then(summary)))
        }))?;
        drop(serving);
        if let Some(summary) = summary {
            self.next_summary = Instant::now() + SUMMARY_INTERVAL;
            self.connection.step(self.member, "describe", &[&serde_json::to_string(&summary)?])?;
        }
        Ok(())
    }

    /// Reads the new entries of the change stream. If the entry that was read last is gone, changes
    /// may have been missed, so a check of all groups starts.
    fn read(&mut self) -> RedisResult<GroupChanges> {
        let (mut request, stream) = (redis::pipe(), &*SharedKey::GroupChanges.name());
        match (&self.cursor, self.sweep) {
            (None, _) => request.cmd("XREVRANGE").arg(&[stream, "+", "-", "COUNT", "1"]),
            (Some(cursor), sweep) => {
                if sweep.is_none() {
                    request.cmd("XREAD").arg("BLOCK").arg(POLL_INTERVAL.as_millis() as u64);
                    request.arg(&["COUNT", "1", "STREAMS", stream, cursor]).ignore();
                }
                request.cmd("XRANGE").arg(&[stream, cursor, "+", "COUNT"]).arg(PAGE)
            }
        };
        let (mut changes,): (GroupChanges,) =
            self.connection.with(self.member, |connection| request.query(connection))?;
        let before = std::mem::replace(&mut self.cursor, changes.last().map(|(id, _)| id.clone()));
        if changes.is_empty() {
            return Err((redis::ErrorKind::Client, "no node has come yet").into());
        } else if Some(changes.remove(0).0) != before {
            self.sweep = Some(0);
        }
        Ok(changes)
    }
}

impl Summary {
    fn of(directory: &Directory, dialogs: usize) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            ues: directory.ues.len(),
            groups: directory.groups.len().saturating_sub(directory.cluster.copies),
            trunks: directory.cluster.trunks(),
            peers: directory.cluster.peers.keys().cloned().collect(),
            dialogs,
            draining: directory.draining,
        }
    }
}

fn invoke<T: FromRedisValue>(
    connection: &mut redis::Connection,
    step: &str,
    args: impl ToRedisArgs,
) -> RedisResult<T> {
    SCRIPT.key(SharedKey::all()).arg(step).arg(args).invoke(connection)
}
