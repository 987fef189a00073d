//! The packet path of Talkburst.
//!
//! - [`wire`] reads packets in place.
//! - [`tables`] is what the control shim tells a worker.
//! - [`engine`] decides who hears what. It owns no socket, thread or clock.
//! - [`requests`] queues requests, for floors here and for calls and bearers in the shim.
//! - [`monitor`] is what an engine tells the outside: counters and events.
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
