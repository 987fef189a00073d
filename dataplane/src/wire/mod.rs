//! Addresses and borrowed views of packets.

mod endpoint;
mod rtp;

pub use endpoint::Endpoint;
pub use rtp::{RtpError, RtpHeader};

/// The longest UDP payload that the node forwards.
pub const MAX_PACKET: usize = 1500;
