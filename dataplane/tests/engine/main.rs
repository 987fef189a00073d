//! The engine in virtual time.

#![allow(clippy::unwrap_used)]

mod allocation;
mod bad_input;
mod floor;
mod keep_alives;
mod model;
mod overload;
mod property;
mod rewriting;
mod rig;
mod selection;
