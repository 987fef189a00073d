//! What the control shim publishes to a worker: ids, profiles, and the updates that carry them.
//!
//! The shim has validated everything here. Names are gone; ids are small and dense, so that a
//! worker finds a row by indexing.

mod floor;
mod ids;
mod inlets;
mod profiles;
mod trunks;
mod update;

pub use floor::{
    Admission, FloorKey, FloorMode, FloorRights, FloorRules, Gate, Routing, TerminalProfile,
};
pub(crate) use ids::id;
pub use ids::{CallId, Channel, NodeId, PortId, RelayId, SocketId, UeId, WorkerId, WorkerSet};
pub use inlets::{Accept, End, Inlet, RelayEnd};
pub use profiles::{
    Affiliation, CallProfile, HeaderMode, Kind, LockRelease, LockYieldsTo, Subchannel, UeProfile,
};
pub use trunks::{TrunkKey, Trunks};
pub use update::Update;
