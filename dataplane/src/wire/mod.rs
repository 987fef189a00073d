//! Addresses and borrowed views of packets.

mod dscp;
mod endpoint;
pub mod floor;
mod head;
pub(crate) mod keep_alive;
pub(crate) mod rtcp;
mod rtp;
pub mod srtcp;
pub(crate) mod trunk;

pub(crate) use dscp::TrafficClass;
pub use dscp::{Dscp, Marking};
pub use endpoint::Endpoint;
pub use head::Head;
pub use rtp::{RtpError, RtpHeader};

/// The longest UDP payload that the node forwards.
pub const MAX_PACKET: usize = 1500;
