//! The ids and value types that several layers share. This module imports no other.
//!
//! It is private. Each public type here is exported by `tables`, `monitor` or `engine`.

mod call;
mod floor;
mod ids;
mod selection;
mod trunk_key;

pub use call::{Activity, EndCause, Kind, Phase};
pub use floor::{Declarers, FloorMode, FloorRights};
pub(crate) use ids::id;
pub use ids::{CallId, Channel, NodeId, PortId, RelayId, SocketId, UeId, WorkerId, WorkerSet};
pub use selection::{Rank, Rule};
pub use trunk_key::TrunkKey;
