//! The `talkburst` binary, as its users run it.

#![allow(clippy::unwrap_used)]

mod access;
mod api;
mod captures;
mod cluster;
mod crashes;
mod ctl;
mod demo;
mod far_host;
mod floating;
mod floor;
mod forwarding;
mod gstreamer;
mod guests;
mod harness;
mod hosts;
mod insight;
mod inspect;
mod kamailio;
mod kernel_path;
mod load;
mod main_job;
mod memory;
mod networks;
mod ng;
mod ng_flags;
mod operations;
mod outside;
mod redis_acl;
mod registry;
mod releases;
mod replay;
mod rig;
mod scale_out;
mod soak;
mod store;
mod ue;
mod upgrades;
mod xdp;
