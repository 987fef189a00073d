//! What the control shim publishes to a worker: ids, profiles, and the updates that carry them.
//!
//! The shim has validated everything here, and has replaced names with ids. The ids are small and
//! dense, so that a worker finds a row by indexing.

mod affiliation_list;
mod floor;
mod payload_types;
mod profiles;
mod rx_filters;
mod trunks;
mod update;

pub use affiliation_list::AffiliationList;
pub use floor::{
    Admission, FloorKey, FloorRules, IdleFloorPolicy, Override, Routing, UeFloorProfile,
};
pub(crate) use payload_types::Content;
pub use payload_types::PayloadTypes;
pub use profiles::{
    Affiliation, CallProfile, HeaderMode, LockRelease, LockYieldsTo, Subchannel, UeProfile,
};
pub use rx_filters::{Accept, CallAddress, End, RelayEnd, RxFilter, SourceCheck};
pub use trunks::Trunks;
pub use update::Update;

#[allow(deprecated)]
pub use crate::deprecated::{Gate, Inlet, TerminalProfile};
pub use crate::types::{
    CallId, Channel, Declarers, FloorMode, FloorRights, Kind, NodeId, PortId, RelayId, SocketId,
    TrunkKey, UeId, WorkerId, WorkerSet,
};
