//! Floor control (TS 24.380).
//!
//! A UE's own worker is its participating function: [`uplink`] works out which call a packet from
//! it belongs to, and [`downlink`] hands it the messages of all its calls. Each floor is on the
//! worker that has the leg, in [`owner`]. It is either a `Server` that the node hosts, or a
//! `Proxy` for a controlling server elsewhere. Both speak to UEs in the bytes of the wire, so
//! there is one way down for both.

mod downlink;
mod implicit;
mod owner;
mod session;
mod snapshot;
mod uplink;

pub use downlink::own_ssrc;
