//! Commands, batches and configuration, in virtual time.

#![allow(clippy::unwrap_used)]

mod batches;
mod commands;
mod config;
mod node;
mod ports;
