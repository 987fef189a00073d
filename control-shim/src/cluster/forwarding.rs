//! Requests that one node forwards to another, through a list in Redis.
//!
//! Going through Redis means that no node needs another's control address or token, and that a
//! request survives a failover.

use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use redis::RedisResult;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::{RawValue, to_raw_value};
use tokio::runtime::Runtime;

use super::connection::{Connection, POLL_INTERVAL};
use super::layout::{NodeKey, temporary_key};
use super::{ClusterError, ClusterMember};
use crate::core::api::command::{Command, Id, without_nulls};
use crate::core::api::{Code, Refusal};
use crate::core::controller::views::Item;
use crate::runtime::ControlHandle;

/// How long the other node has to pick a request up. This is longer than a failover takes.
const PICK_UP_TIMEOUT: Duration = Duration::from_secs(3);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);

const MAX_QUEUED_COMMANDS: isize = 10_000;

type TaskResult = Result<Box<RawValue>, Refusal>;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Task {
    Batch(Vec<Command>),
    Show(Item, Id),
}

/// A [`RequestEnvelope`] as JSON.
pub struct ForwardedRequest(String);

#[derive(Serialize, Deserialize)]
struct RequestEnvelope<T> {
    from: Id,
    /// The Redis key that the answer is pushed to, if the sender waits for one.
    reply: Option<String>,
    task: T,
}

impl ForwardedRequest {
    pub fn new(from: &Id, task: Task, reply: Option<String>) -> Self {
        Self(without_nulls(json!(RequestEnvelope { from: from.clone(), reply, task })).to_string())
    }

    /// Encodes a batch and decodes it again, as the receiving node would.
    #[cfg(test)]
    pub fn round_trip(batch: Vec<Command>) -> serde_json::Result<Vec<Command>> {
        let Self(text) = Self::new(&"one".parse().unwrap(), Task::Batch(batch), None);
        let Task::Batch(batch) = serde_json::from_str::<RequestEnvelope<Task>>(&text)?.task else {
            unreachable!("it was a batch");
        };
        Ok(batch)
    }

    fn post(&self, node: &Id, connection: &mut redis::Connection) -> RedisResult<()> {
        push(connection, &NodeKey::Requests.of(node.as_str()), &self.0)
    }

    /// Queues a request that nobody waits for. It does not expire, because the sender has already
    /// reported success and will not repeat it.
    pub fn post_without_reply(
        &self,
        node: &Id,
        connection: &mut redis::Connection,
    ) -> RedisResult<()> {
        let commands = NodeKey::Commands.of(node.as_str());
        redis::pipe()
            .rpush(&commands, &self.0)
            .ltrim(&commands, -MAX_QUEUED_COMMANDS, -1)
            .exec(connection)
    }
}

impl ClusterMember {
    /// Forwards a task to another node, and blocks until that node answers.
    pub fn send(&self, node: &Id, task: Task) -> TaskResult {
        let reply = temporary_key(self.name.as_str(), "reply");
        let forwarded = ForwardedRequest::new(&self.name, task, Some(reply.clone()));
        let unanswered = |what| Refusal::new(Code::Unavailable, format!("node {node:?} {what}"));
        self.with_pooled_connection(|connection| forwarded.post(node, connection))?;
        let (began, mut is_taken) = (Instant::now(), false);
        while began.elapsed() < ANSWER_TIMEOUT {
            if let Some((_, answer)) =
                self.with_pooled_connection(|connection| pop(connection, &[&reply]))?
            {
                return serde_json::from_str(&answer).map_err(|error| {
                    unanswered(format!("gave an answer that cannot be read: {error}"))
                })?;
            } else if !is_taken && began.elapsed() > PICK_UP_TIMEOUT {
                let withdraw = redis::cmd("LREM")
                    .arg(NodeKey::Requests.of(node.as_str()))
                    .arg(0)
                    .arg(&forwarded.0)
                    .clone();
                if self.with_pooled_connection(|connection| withdraw.query::<u32>(connection))? > 0
                {
                    return Err(unanswered("does not answer; nothing was changed".to_owned()));
                }
                is_taken = true;
            }
        }
        Err(unanswered("took the request and gave no answer; it is safe to repeat".to_owned()))
    }
}

/// Carries out the requests that other nodes forward, until this node stops.
pub fn serve(member: &ClusterMember, node: &ControlHandle, runtime: &Runtime) {
    let mut connection = Connection::default();
    while !node.has_stopped() {
        // Nothing is logged here, because the thread that renews the lease logs Redis's outages.
        if serve_one(member, node, runtime, &mut connection).is_err() {
            sleep(POLL_INTERVAL);
        }
    }
}

fn serve_one(
    member: &ClusterMember,
    node: &ControlHandle,
    runtime: &Runtime,
    connection: &mut Connection,
) -> Result<(), ClusterError> {
    let (lists, began) =
        ([member.key(NodeKey::Commands), member.key(NodeKey::Requests)], Instant::now());
    let Some((list, text)) =
        connection.with(member, |connection| pop(connection, &[&lists[0], &lists[1]]))?
    else {
        return Ok(());
    };
    let RequestEnvelope::<&RawValue> { from, reply, task } = serde_json::from_str(&text)?;
    let answer = runtime.block_on(async {
        let _serving = node.enter().await?;
        Some(match serde_json::from_str(task.get()) {
            // This process has stalled since it began to wait. The sender may have given up and
            // sent later commands, which this one must not override.
            _ if reply.is_some() && began.elapsed() > ANSWER_TIMEOUT / 2 => {
                Err(Refusal::new(Code::Unavailable, "the request came too late"))
            }
            Ok(Task::Show(item, id)) => {
                node.ask(move |controller| controller.show(item, &id)).await
            }
            Ok(Task::Batch(batch)) => execute(node, &from, batch.into()).await,
            Err(error) => {
                Err(Refusal::new(Code::InvalidRequest, format!("node {:?}: {error}", member.name)))
            }
        })
    });
    match (answer, reply) {
        // Put the request back, for a later try or for the process that replaces this one.
        (None, _) | (Some(Err(Refusal { code: Code::Unavailable, .. })), None) => {
            connection.with(member, |connection| {
                redis::cmd("LPUSH").arg(&list).arg(&text).exec(connection)
            })?;
            sleep(POLL_INTERVAL);
        }
        (Some(answer), Some(reply)) => {
            let answer = serde_json::to_string(&answer)?;
            connection.with(member, |connection| push(connection, &reply, &answer))?;
        }
        (Some(Err(refusal)), None) => {
            tracing::warn!("refused a command from node {from:?}: {refusal}")
        }
        (Some(Ok(_)), None) => {}
    }
    Ok(())
}

async fn execute(node: &ControlHandle, from: &Id, batch: Arc<[Command]>) -> TaskResult {
    let outcomes = node.execute(batch.clone()).await;
    node.access.load().audit(|| {
        let result = outcomes.as_ref().map_or_else(|refusal| json!(refusal), |_| json!("ok"));
        let commands = Vec::from_iter(batch.iter().map(Command::redacted));
        json!({"via": "cluster", "node": from, "result": result, "commands": commands})
    });
    Ok(to_raw_value(&outcomes?).expect("they are JSON"))
}

/// Appends to a list, and makes the list expire soon, so that a stale command never runs.
fn push(connection: &mut redis::Connection, list: &str, text: &str) -> RedisResult<()> {
    let mut request = redis::pipe();
    request.atomic().rpush(list, text).pexpire(list, 2 * PICK_UP_TIMEOUT.as_millis() as i64);
    request.exec(connection)
}

/// Pops the first entry of the first list that has one, and returns it with that list's key.
fn pop(
    connection: &mut redis::Connection,
    lists: &[&str],
) -> RedisResult<Option<(String, String)>> {
    redis::cmd("BLPOP").arg(lists).arg(POLL_INTERVAL.as_secs_f64()).query(connection)
}
