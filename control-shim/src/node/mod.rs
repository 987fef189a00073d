//! A live node: workers, the control thread that owns the directory, and threads for the HTTP API,
//! the ng port, upgrades and the cluster.

mod boot;
mod control;
mod host;
mod ng;
mod upgrade;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use talkburst_dataplane::io::DriverKind;

use crate::cluster::ClusterMember;
use crate::config::Config;
use crate::http;
use crate::runtime::{Access, ControlHandle, NodeError, StopOnDrop};
use boot::Listeners;
use upgrade::predecessor::Predecessor;
use upgrade::successor::Successor;

/// A running node. Dropping it stops it.
#[derive(Debug)]
pub struct Node {
    address: SocketAddr,
    ng_address: Option<SocketAddr>,
    remote: NodeHandle,
    control: Option<JoinHandle<Result<Exit, NodeError>>>,
    servers: Vec<JoinHandle<io::Result<()>>>,
}

/// Acts on a [`Node`] from another thread.
#[derive(Clone, Debug)]
pub struct NodeHandle {
    handle: ControlHandle,
    started_with: Arc<Config>,
}

/// Why a node ended, when it did not fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Exit {
    /// The node was asked to stop.
    Stopped,
    /// An upgrade has replaced the process.
    Replaced,
    /// A standby has become active. This process should be restarted, and will then be a standby.
    Deposed,
}

impl Node {
    /// Starts a node, and returns once it forwards and its API answers.
    pub fn start(config: Config) -> Result<Self, NodeError> {
        Self::launch(config, None)
    }

    /// Starts a node that replaces the one on this host whose control address is `running`. The
    /// running node ends, or goes on if this fails.
    pub fn take_over(config: Config, running: SocketAddr) -> Result<Self, NodeError> {
        Self::launch(config, Some(running))
    }

    /// Checks the settings as far as that is possible without disturbing a node that runs with
    /// them.
    pub fn check(config: &Config) -> Result<(), NodeError> {
        let mut quiet = config.clone();
        quiet.audit_log = None;
        Access::new(&quiet)?;
        ClusterMember::new(config)?;
        host::cpus(config, None)?;
        let interfaces = host::ports(config)?.interfaces;
        Ok(crate::simulation::try_declaring(config, interfaces)
            .map_err(|refusal| config.locate_refusal(refusal))?)
    }

    /// Connects to a cluster's Redis, and tries every command that the node needs, on keys that no
    /// node uses. Returns a warning if something could harm the node later.
    pub fn check_redis(config: &Config) -> Result<Option<String>, NodeError> {
        ClusterMember::new(config)?
            .map_or(Ok(None), |member| member.try_redis().map_err(NodeError::State))
    }

    /// The address of the ng port, if it has one.
    pub fn ng_address(&self) -> Option<SocketAddr> {
        self.ng_address
    }

    /// The address of the HTTP API.
    pub fn control_address(&self) -> SocketAddr {
        self.address
    }

    /// The driver that the workers use.
    pub fn driver(&self) -> &DriverKind {
        &self.remote.handle.driver
    }

    /// The number of workers.
    pub fn workers(&self) -> usize {
        self.remote.handle.monitors.len()
    }

    /// Returns a handle that controls the node from another thread, such as during
    /// [`wait`](Self::wait).
    pub fn remote(&self) -> NodeHandle {
        self.remote.clone()
    }

    /// Runs until the node ends or fails. A leaked receive buffer counts as a failure.
    pub fn wait(mut self) -> Result<Exit, NodeError> {
        self.join()
    }

    /// Stops the node, and [waits](Self::wait) for it.
    pub fn stop(self) -> Result<(), NodeError> {
        self.remote.stop();
        self.wait().map(drop)
    }

    fn launch(config: Config, running: Option<SocketAddr>) -> Result<Self, NodeError> {
        let (access, config) = (Access::new(&config)?, Arc::new(config));
        let member = ClusterMember::new(&config)?;
        host::make_room_for_descriptors(&config);
        let meet = |running| {
            Successor::meet(running, &config, member.as_deref()).map_err(|error| {
                NodeError::Takeover(io::Error::other(format!("the node at {running}: {error}")))
            })
        };
        let (successor, inherited) = running.map(meet).transpose()?.unwrap_or_default();
        let is_active = successor.as_ref().is_some_and(|own| !own.replaces_standby());
        let listeners = Listeners::open(&config, inherited)?;
        let predecessor = Predecessor::new(&listeners, &config, member.clone())?;
        let (address, ng) =
            (listeners.control.local_addr()?, listeners.ng.map(ng::NgPort::new).transpose()?);
        let ng_address = ng.as_ref().map(ng::NgPort::address).transpose()?;

        let ((started, handle), own, own_member) =
            (mpsc::channel(), config.clone(), member.clone());
        let control = thread::Builder::new().name("control".to_owned()).spawn(move || {
            let (controller, inbox, handle) =
                boot::start(&own, access, own_member.as_ref(), successor)?;
            let _ = started.send(handle.clone());
            control::run(controller, inbox, &handle)
        })?;
        let Ok(handle) = handle.recv() else {
            return Err(joined(control)?
                .err()
                .unwrap_or_else(|| io::Error::other("it stopped at once").into()));
        };
        let remote = NodeHandle { handle, started_with: config };
        let mut node =
            Self { address, ng_address, remote, control: Some(control), servers: Vec::new() };
        member
            .clone()
            .map(|member| node.spawn("cluster", move |handle| member.serve(handle, is_active)))
            .transpose()?;
        node.spawn("api", |handle| http::serve(listeners.control, handle, member))?;
        ng.map(|ng| node.spawn("ng", |handle| ng.serve(handle))).transpose()?;
        predecessor.map(|own| node.spawn("upgrade", |handle| own.serve(handle))).transpose()?;
        Ok(node)
    }

    /// Starts a thread whose end stops the node.
    fn spawn(
        &mut self,
        name: &str,
        serve: impl FnOnce(&ControlHandle) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let guard = StopOnDrop(self.remote.handle.clone());
        self.servers.push(thread::Builder::new().name(name.to_owned()).spawn(move || {
            host::pin_to(&guard.0.shim_cpus);
            serve(&guard.0)
        })?);
        Ok(())
    }

    fn join(&mut self) -> Result<Exit, NodeError> {
        let control = self.control.take().map_or(Ok(Ok(Exit::Stopped)), joined);
        // Do not wait for the upgrade thread, which may be blocked on a successor that has stalled.
        self.servers
            .retain(|server| server.thread().name() != Some("upgrade") || server.is_finished());
        let servers: Vec<_> = self.servers.drain(..).map(joined).collect();
        let exit = control??;
        servers.into_iter().try_for_each(Result::flatten)?;
        Ok(exit)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.remote.stop();
        let _ = self.join();
    }
}

impl NodeHandle {
    /// Asks the node to stop.
    pub fn stop(&self) {
        self.handle.stop();
    }

    /// Returns once every worker has responded, and the control thread has responded or is waiting
    /// for Redis.
    pub fn probe(&self) -> Result<(), NodeError> {
        block_on(self.handle.alive())?.map_err(|refusal| NodeError::Host(refusal.message))
    }

    /// Applies every setting that can change while the node runs, or none on an error. Returns the
    /// changed keys that need an upgrade or a restart.
    pub fn reload(&self, config: &Config) -> Result<Vec<&'static str>, NodeError> {
        // The sockets stay as they are, so check the new access settings against their current
        // addresses.
        let mut guarded = config.clone();
        (guarded.control, guarded.ng) = (self.started_with.control, self.started_with.ng);
        let (access, commands, dialogs, limits) =
            (Access::new(&guarded)?, config.commands(), config.dialogs, config.limits);
        let declared = block_on(
            self.handle.ask(move |controller| controller.reload(limits, dialogs, commands)),
        )?;
        declared.map_err(|refusal| config.locate_refusal(refusal))?;
        access.audit(|| serde_json::json!({"via": "reload"}));
        self.handle.access.store(access.into());
        Ok(self.started_with.fixed_keys_that_differ(config))
    }
}

fn block_on<T>(work: impl Future<Output = T>) -> io::Result<T> {
    Ok(tokio::runtime::Builder::new_current_thread().enable_time().build()?.block_on(work))
}

fn joined<T>(thread: JoinHandle<T>) -> io::Result<T> {
    thread.join().map_err(|_| io::Error::other("a thread panicked"))
}
