//! Push-to-talk in virtual time, seen from outside: commands and datagrams in, datagrams and
//! events out.

#![allow(clippy::unwrap_used)]

mod ambient;
mod bearers;
mod calls;
mod declarers;
mod hosted;
mod net;
mod private;
mod races;
mod remote;
mod rewritten;
mod sessions;
mod several_talkers;
mod simulation;
mod trunks;
mod users;
mod wire;
