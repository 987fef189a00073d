//! Floor control (TS 24.380).
//!
//! A UE's own worker is its participating function. There, [`uplink`] works out which call a packet
//! from the UE belongs to, and [`downlink`] delivers the messages of all its calls. Each floor runs
//! on the worker that receives its leg, in [`owner`]. The floor is either a server in the node or a
//! proxy for a controlling server elsewhere. Both produce encoded messages, so one downlink path
//! serves both. Their state machines are in `state::floor`.

mod downlink;
mod implicit;
mod owner;
mod rewritten;
mod session;
mod several_talkers;
mod snapshot;
mod uplink;

pub use downlink::own_ssrc;
