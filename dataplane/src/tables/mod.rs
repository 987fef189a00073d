//! What the control shim publishes to a worker: ids, profiles, and the updates that carry them.
//!
//! The shim has validated everything here. Names are gone; ids are small and dense, so that a
//! worker finds a row by indexing.

mod ids;
mod profiles;
mod update;

pub(crate) use ids::id;
pub use ids::{CallId, Channel, PortId, SocketId, UeId, WorkerId, WorkerSet};
pub use profiles::{
    Affiliation, CallProfile, HeaderMode, Inlet, Kind, LockRelease, LockYieldsTo, UeProfile,
};
pub use update::Update;
