//! A live node: workers, the control thread that owns the directory, and a thread for each of the
//! HTTP API and the ng port.

mod control;
mod host;
mod ng;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use talkburst_dataplane::io::DriverKind;
use talkburst_dataplane::worker::WorkerError;

pub(crate) use control::Handle;

use crate::config::{Config, ConfigError, DEFAULT_CONTROL};
use crate::http;

/// A running node. Dropping it stops it.
#[derive(Debug)]
pub struct Node {
    address: SocketAddr,
    handle: Handle,
    control: Option<JoinHandle<Result<(), NodeError>>>,
    ng_address: Option<SocketAddr>,
    servers: Vec<JoinHandle<io::Result<()>>>,
}

/// Stops a [`Node`] from another thread.
#[derive(Clone, Debug)]
pub struct Stopper(Handle);

/// Why a node did not start, or did not stop well.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// The configuration file declares something that was refused.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The settings cannot work on this host.
    #[error("{0}")]
    Host(String),
    /// A worker failed.
    #[error(transparent)]
    Worker(#[from] WorkerError),
    /// The control thread or the HTTP thread failed.
    #[error("the control shim failed: {0}")]
    Shim(#[from] io::Error),
}

impl Node {
    /// Starts a node, and returns once it forwards and its API answers.
    pub fn start(config: Config) -> Result<Self, NodeError> {
        let address = config.control.unwrap_or(DEFAULT_CONTROL);
        let token = config.token.clone();
        if token.is_none() && !address.ip().to_canonical().is_loopback() {
            return Err(NodeError::Host(format!(
                "the control address {address} is not loopback, so it needs a token: \
                 set TALKBURST_TOKEN, or `token` in the configuration file"
            )));
        }
        let listener = TcpListener::bind(address).map_err(|error| {
            NodeError::Host(format!("cannot listen on the control address {address}: {error}"))
        })?;
        let address = listener.local_addr()?;

        let ng = ng::Port::open(&config)?;
        let ng_address = ng.as_ref().map(ng::Port::address).transpose()?;
        let (started, handle) = mpsc::channel();
        let control = thread::Builder::new()
            .name("control".to_owned())
            .spawn(move || control::run(&config, &started))?;
        let Ok(handle) = handle.recv() else {
            return Err(joined(control)?
                .err()
                .unwrap_or_else(|| io::Error::other("it stopped at once").into()));
        };
        let mut node =
            Self { address, ng_address, handle, control: Some(control), servers: Vec::new() };
        node.spawn("api", |handle| http::serve(listener, handle.clone(), token))?;
        if let Some(ng) = ng {
            node.spawn("ng", |handle| ng.serve(handle))?;
        }
        Ok(node)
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
        &self.handle.driver
    }

    /// The number of workers.
    pub fn workers(&self) -> usize {
        self.handle.monitors.len()
    }

    /// A way to end [`wait`](Self::wait).
    pub fn stopper(&self) -> Stopper {
        Stopper(self.handle.clone())
    }

    /// Runs until the node is stopped or fails. Success means that every buffer is accounted for.
    pub fn wait(mut self) -> Result<(), NodeError> {
        self.join()
    }

    /// Stops the node, and [waits](Self::wait) for it.
    pub fn stop(self) -> Result<(), NodeError> {
        self.handle.stop();
        self.wait()
    }

    /// Starts a thread that the node cannot go on without.
    fn spawn(
        &mut self,
        name: &str,
        serve: impl FnOnce(&Handle) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let handle = self.handle.clone();
        self.servers.push(thread::Builder::new().name(name.to_owned()).spawn(move || {
            host::keep_to(&handle.shim_cpus);
            let served = serve(&handle);
            handle.stop();
            served
        })?);
        Ok(())
    }

    fn join(&mut self) -> Result<(), NodeError> {
        let control = self.control.take().map_or(Ok(Ok(())), joined);
        let servers: Vec<_> = self.servers.drain(..).map(joined).collect();
        control??;
        Ok(servers.into_iter().try_for_each(Result::flatten)?)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.handle.stop();
        let _ = self.join();
    }
}

impl Stopper {
    /// Asks the node to stop.
    pub fn stop(&self) {
        self.0.stop();
    }
}

fn joined<T>(thread: JoinHandle<T>) -> io::Result<T> {
    thread.join().map_err(|_| io::Error::other("a thread panicked"))
}
