//! The data that an engine holds.
//!
//! Nothing here knows of `Engine`. Each type keeps its own invariants, and the modules beside this
//! one make the changes that span several tables. Start reading at [`rows`].

mod addressing;
mod audio;
mod deadlines;
pub mod floor;
mod flows;
mod latch;
mod loop_guard;
mod mapping;
mod outbox;
mod plain_relay;
mod reports;
mod routes;
mod rows;
mod second_talkers;
mod shared_floor;
mod talker;
mod trunks;

pub use addressing::{UeAddress, UeAddressing, Via};
pub use audio::Audio;
pub use deadlines::{Deadlines, Timer};
pub use flows::{Flow, FlowCache, FlowCopy, FlowPlan, FlowRecord, Flows, Installed, Unsuitable};
pub use latch::{Latches, Proof};
pub use loop_guard::LoopGuard;
pub use outbox::{Body, OUTBOX_CAPACITY, Outbox, WorkerMessage};
pub use plain_relay::{PlainRelay, RelayEndState, Standby};
pub use routes::{Route, Routes};
pub use rows::{
    Call, Leg, Member, Membership, Occupancy, SlotAssignment, StreamSlot, Strength, Ue,
};
pub use second_talkers::SecondTalkerBuffer;
pub use shared_floor::SharedFloor;
pub use talker::{PacketClass, Talker};
pub use trunks::{NAME_SIZE, TrunkTable, Trunking};
