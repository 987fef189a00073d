//! The control shim of Talkburst: it checks commands and pushes their effect to the workers.
//!
//! A [`Node`] runs on real sockets, and serves the HTTP API. A [`Simulation`] runs the same
//! commands and engines in virtual time, with no socket or thread.

#![forbid(unsafe_code)]

mod cluster;
pub mod config;
mod core;
mod deprecated;
mod http;
mod node;
#[cfg(test)]
mod round_trips;
mod runtime;
mod simulation;
mod store;
pub mod text;

#[allow(deprecated)]
pub use deprecated::{Happening, Notice, Remote, SimulatedRoster};
pub use node::{Exit, Node, NodeHandle};
pub use runtime::NodeError;
pub use simulation::{Emitted, SimulatedRegistry, Simulation};

pub use crate::core::api::{ApiEvent, Code, EventKind, Refusal, command};
pub use crate::core::sdp::{Announced, Payload};
