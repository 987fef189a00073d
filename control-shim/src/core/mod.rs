//! The rules of the control shim. Nothing here has a socket, a file, a thread or a clock, so a live
//! node, a replay and the tests all drive the same code.
//!
//! Each module imports only those that are listed before it:
//!
//! - [`api`] has the types that clients see: commands, refusals and events.
//! - [`settings`] has the node-wide defaults.
//! - [`sdp`] reads and edits session descriptions.
//! - [`directory`] holds what is provisioned, and changes it in transactions.
//! - [`admission`] decides which calls may run.
//! - [`engines`] updates the workers' engines, and reads their events.
//! - [`capture`] records one UE or group for a replay.
//! - [`ng`] turns SIP dialogs into commands.
//! - [`persist`] turns the state into rows, and rows into state.
//! - [`controller`] puts these parts in order, and is all that an adapter talks to.

pub mod admission;
pub mod api;
pub mod capture;
pub mod controller;
pub mod directory;
pub mod engines;
pub mod ng;
pub mod persist;
pub mod sdp;
pub mod settings;
