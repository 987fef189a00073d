//! The error of a live node.

use std::io;

use talkburst_dataplane::worker::WorkerError;

use crate::config::ConfigError;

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
    /// The store cannot be used.
    #[error("{0}")]
    State(String),
    /// The running node was not replaced, and goes on.
    #[error("cannot take over: {0}")]
    Takeover(io::Error),
    /// A worker failed.
    #[error(transparent)]
    Worker(#[from] WorkerError),
    /// A thread other than a worker failed, or could not be started.
    #[error("the control shim failed: {0}")]
    Shim(#[from] io::Error),
}
