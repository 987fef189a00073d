//! The `talkburst` binary, as its users run it.

#![allow(clippy::unwrap_used)]

mod api;
mod captures;
mod ctl;
mod demo;
mod floor;
mod forwarding;
mod gstreamer;
mod harness;
mod hosts;
mod insight;
mod inspect;
mod kamailio;
mod load;
mod ng;
mod outside;
mod replay;
mod rig;
mod ue;
mod xdp;
