//! The control shim of Talkburst: it checks commands and pushes their effect to the workers.
//!
//! A [`Node`] is the live thing, with its HTTP API. A [`Simulation`] runs the same commands and
//! engines in virtual time, with no socket or thread.

#![forbid(unsafe_code)]

mod admission;
mod cluster;
pub mod command;
pub mod config;
mod controller;
mod directory;
mod http;
mod journal;
mod ng;
mod node;
mod plane;
mod recorder;
mod refusal;
#[cfg(test)]
mod round_trips;
mod sdp;
mod simulation;
mod state;
pub mod text;
mod views;

pub use journal::{Happening, Notice};
pub use node::{Exit, Node, NodeError, Remote};
pub use refusal::{Code, Refusal};
pub use sdp::{Announced, Payload};
pub use simulation::{Emitted, SimulatedRoster, Simulation};
