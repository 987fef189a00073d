//! What the control shim publishes to a worker: ids, profiles, and the updates that carry them.
//!
//! The shim has validated everything here. Names are gone; ids are small and dense, so that a
//! worker finds a row by indexing.

mod floor;
mod ids;
mod profiles;
mod update;

pub use floor::{
    Admission, FloorKey, FloorMode, FloorRights, FloorRules, Gate, Routing, TerminalProfile,
};
pub(crate) use ids::id;
pub use ids::{CallId, Channel, PortId, SocketId, UeId, WorkerId, WorkerSet};
pub use profiles::{
    Accept, Affiliation, CallProfile, HeaderMode, Inlet, Kind, LockRelease, LockYieldsTo, UeProfile,
};
pub use update::Update;
