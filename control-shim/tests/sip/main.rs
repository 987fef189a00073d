//! The node behind a SIP core, in virtual time: dialogs, NAT, protection and multicast.

#![allow(clippy::unwrap_used)]

mod cleanup;
mod cluster;
mod codecs;
mod crashes;
mod dialogs;
mod flags;
mod floor;
mod forks;
mod hosted;
mod keep_alives;
mod multicast;
mod nat;
#[allow(dead_code, reason = "the floor tests use the rest")]
#[path = "../floor/net.rs"]
mod net;
mod own_ports;
mod protection;
mod protocol;
mod proxy;
mod relays;
mod rollback;
mod sdp;
mod simulation;
mod sources;
mod state;
