//! The packet path of Talkburst.
//!
//! The modules are listed from the bottom up, and each imports only those before it. Below them
//! all are the private modules `time` and `types`, which hold instants, ids and shared value types.
//!
//! - [`wire`] reads packets in place.
//! - [`requests`] queues requests: for floors here, and for calls and bearers in the shim.
//! - [`monitor`] holds what an engine reports, such as counters and events.
//! - [`tables`] holds the settings and updates that the control shim sends to a worker.
//! - [`engine`] decides who hears what. It owns no socket, thread or clock.
//! - [`io`] moves datagrams, and holds all the `unsafe` code.
//! - [`worker`] joins an engine to a driver on a pinned thread.

mod deprecated;
pub mod engine;
pub mod io;
pub mod monitor;
pub mod requests;
pub mod tables;
mod time;
mod types;
pub mod wire;
pub mod worker;

pub use time::{Clock, Time};
