//! The `talkburst` binary, as its users run it.

#![allow(clippy::unwrap_used)]

mod api;
mod ctl;
mod demo;
mod floor;
mod forwarding;
mod hosts;
mod load;
mod outside;
mod replay;
mod rig;
mod ue;
mod xdp;
