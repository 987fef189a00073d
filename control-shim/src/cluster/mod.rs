//! Failover and scale-out through Redis.
//!
//! An active process and its standbys share a node name. For each name, Redis holds a hash of the
//! rows, a stream of the recent writes, and a lease. The [`active`] process renews the lease and is
//! the only writer. A [`standby`] follows the stream, and becomes active when the lease expires.
//! `scripts.lua` holds every rule that they must agree on.
//!
//! The active process also follows the [`registry`] of the other nodes, and serves the requests
//! that they send through [`forwarding`].

mod active;
mod connection;
mod forwarding;
mod layout;
mod preflight;
mod registry;
mod standby;

use std::fmt;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex, PoisonError};

use serde::{Deserialize, Serialize};

pub use active::Writer;
#[cfg(test)]
pub use forwarding::ForwardedRequest;
pub use forwarding::Task;
pub use registry::{NodeView, RedisRegistry};

use crate::config::{Config, RedisUrl};
use crate::core::api::command::Id;
use crate::core::api::{Code, Refusal};
use crate::runtime::{ControlHandle, NodeError, RedisWait, StopOnDrop};
use connection::Connection;
use layout::NodeKey;

type ClusterError = Box<dyn std::error::Error>;
pub type LeaseGuard = std::sync::mpsc::Sender<()>;

/// The version of a node's rows: the epoch, and the count of writes in that epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version(u64, u64);

/// This process's identity in the cluster, with its connections to Redis.
pub struct ClusterMember {
    url: RedisUrl,
    pub name: Id,
    ca_certificates: Option<Vec<u8>>,
    /// Idle connections, pooled for the API's requests.
    idle: Mutex<Vec<Connection>>,
    /// The connection that renews the lease. It is opened before this process gets the lease,
    /// because the lease would expire during a search for the master.
    lease_connection: Mutex<Connection>,
    /// The sentinel that answered last, which is asked first.
    sentinel: AtomicUsize,
    lease_state: Mutex<LeaseState>,
    pub redis_wait: RedisWait,
}

/// This process's view of the Redis lease. An upgrade passes it to the new process.
#[derive(Clone, Serialize, Deserialize)]
pub struct LeaseState {
    /// The random value that identifies this process as the lease's holder.
    token: String,
    /// The version of the rows in this process's tables.
    version: Version,
    /// Why the latest renewal failed, if it did. Writes are refused while this is set.
    fault: Option<String>,
}

impl ClusterMember {
    /// Returns `None` if the node is not in a cluster. Fails only for errors that a retry cannot
    /// fix, such as a wrong password.
    pub fn new(config: &Config) -> Result<Option<Arc<Self>>, NodeError> {
        let refuse = |cause: &str| Err(NodeError::Host(cause.to_owned()));
        let is_plain = |name: &str| {
            (1..=64).contains(&name.len())
                && name.bytes().all(|own| own.is_ascii_alphanumeric() || b"-_.".contains(&own))
        };
        let (url, name) = match (&config.cluster, &config.node) {
            (None, None) => return Ok(None),
            (Some(_), Some(_)) if config.state.is_some() => {
                return refuse(
                    "a node in a `cluster` keeps its state in Redis, and takes no `state`",
                );
            }
            (Some(url), Some(name)) if is_plain(name) => {
                (url.clone(), name.parse().map_err(NodeError::Host)?)
            }
            (Some(_), Some(_)) => {
                return refuse("`node` is 1 to 64 letters, digits, dots, dashes and underscores");
            }
            _ => return refuse("`cluster` and `node` need each other"),
        };
        let read = |path| {
            std::fs::read(path)
                .map_err(|error| NodeError::Host(format!("cannot read Redis's `ca`: {error}")))
        };
        let lease_state = LeaseState {
            token: format!("{:032x}", fastrand::u128(..)),
            version: Version::default(),
            fault: None,
        };
        let member = Self {
            ca_certificates: url.ca.as_ref().map(read).transpose()?,
            url,
            name,
            idle: Mutex::default(),
            lease_connection: Mutex::default(),
            sentinel: AtomicUsize::new(0),
            lease_state: lease_state.into(),
            redis_wait: RedisWait::default(),
        };
        let ping = |connection: &mut redis::Connection| redis::cmd("PING").exec(connection);
        match member.with_lease_connection(|connection| connection.with(&member, ping)) {
            Err(error) if is_permanent(&error) => refuse(&member.redis_error(&error)),
            _ => Ok(Some(member.into())),
        }
    }

    pub fn lease_state(&self) -> LeaseState {
        self.with_lease_state(|lease_state| lease_state.clone())
    }

    /// Takes over a predecessor's lease, and renews it until the guard is dropped.
    pub fn inherit(self: &Arc<Self>, lease_state: LeaseState) -> LeaseGuard {
        self.with_lease_state(|own| *own = lease_state);
        active::renew_during_upgrade(self.clone())
    }

    /// Why the latest renewal of the lease has failed.
    pub fn fault(&self) -> Option<String> {
        self.with_lease_state(|lease_state| lease_state.fault.clone())
    }

    /// Fails unless an active process confirms that Redis has all rows. Without that, a standby may
    /// hold the last copy of them.
    pub fn check_standby_can_go(&self) -> Result<(), String> {
        let ask = |connection: &mut redis::Connection| {
            redis::cmd("EXISTS").arg(self.key(NodeKey::Whole)).query(connection)
        };
        match self.with_pooled_connection(ask).map_err(|refusal| refusal.message)? {
            true => Ok(()),
            false => {
                Err("no process is active, so the standby may have the only copy of the state"
                    .to_owned())
            }
        }
    }

    /// Serves on this thread until the node stops.
    pub fn serve(self: Arc<Self>, node: &ControlHandle, is_active: bool) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().build()?;
        if !is_active && !standby::follow(&self, node, &runtime) {
            return Ok(());
        }
        std::thread::scope(|scope| {
            let threads =
                [("registry", registry::follow as fn(_, _, _)), ("forwarding", forwarding::serve)];
            for (name, run) in threads {
                let (member, runtime, guard) = (&*self, &runtime, StopOnDrop(node.clone()));
                let thread = std::thread::Builder::new().name(name.to_owned());
                thread.spawn_scoped(scope, move || (run(member, node, runtime), drop(guard)))?;
            }
            active::keep_lease(&self, node);
            Ok(())
        })
    }

    fn with_lease_connection<T>(
        &self,
        work: impl Fn(&mut Connection) -> redis::RedisResult<T>,
    ) -> redis::RedisResult<T> {
        self.lease_connection.lock().unwrap_or_else(PoisonError::into_inner).with_retry(work)
    }

    fn with_pooled_connection<T>(
        &self,
        work: impl Fn(&mut redis::Connection) -> redis::RedisResult<T>,
    ) -> Result<T, Refusal> {
        const MAX_IDLE_CONNECTIONS: usize = 16;
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let mut connection = idle().pop().unwrap_or_default();
        let done = connection.unless_unreachable(self, work);
        let mut idle = idle();
        idle.push(connection);
        idle.truncate(MAX_IDLE_CONNECTIONS);
        done.map_err(|cause| Refusal::new(Code::Unavailable, cause))
    }

    fn with_lease_state<T>(&self, work: impl FnOnce(&mut LeaseState) -> T) -> T {
        work(&mut self.lease_state.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn key(&self, key: NodeKey) -> String {
        key.of(self.name.as_str())
    }

    fn redis_error(&self, cause: &dyn fmt::Display) -> String {
        format!("cannot use Redis at {:?}: {cause}", self.url)
    }
}

impl fmt::Debug for ClusterMember {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClusterMember").field("name", &self.name).finish_non_exhaustive()
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0, self.1)
    }
}

fn is_permanent(error: &redis::RedisError) -> bool {
    use redis::ErrorKind::{AuthenticationFailed, InvalidClientConfig};
    matches!(error.kind(), AuthenticationFailed | InvalidClientConfig)
        || error.code() == Some("NOAUTH")
        || error.to_string().contains("certificate")
}
