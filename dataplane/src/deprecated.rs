//! The earlier names of public items, kept so that code written against them still compiles.
//!
//! Each is exported at its old path. Nothing else in the crate uses this module.

use crate::engine::WorkerMessage;
use crate::io::XdpSettings;
use crate::types::WorkerSet;
use crate::worker::WorkerError;

/// The earlier name of [`CallSelection`](crate::engine::CallSelection).
#[deprecated = "renamed to `CallSelection`"]
pub type Verdict = crate::engine::CallSelection;

/// The earlier name of [`EngineSnapshot`](crate::engine::EngineSnapshot).
#[deprecated = "renamed to `EngineSnapshot`"]
pub type Live = crate::engine::EngineSnapshot;

/// The earlier name of [`WorkerMessage`].
#[deprecated = "renamed to `WorkerMessage`"]
pub type Relayed = WorkerMessage;

/// The earlier name of [`LegSnapshot`](crate::engine::LegSnapshot).
#[deprecated = "renamed to `LegSnapshot`"]
pub type Standing = crate::engine::LegSnapshot;

/// The earlier name of [`UeFloorProfile`](crate::tables::UeFloorProfile).
#[deprecated = "renamed to `UeFloorProfile`"]
pub type TerminalProfile = crate::tables::UeFloorProfile;

#[deprecated = "renamed to `FloorParticipant`"]
pub use crate::monitor::call_state::FloorParticipant as Speaker;
#[deprecated = "renamed to `IdleFloorPolicy`"]
pub use crate::tables::IdleFloorPolicy as Gate;
#[deprecated = "renamed to `MessageBuilder`"]
pub use crate::wire::floor::MessageBuilder as Composer;
#[deprecated = "renamed to `SrtcpKey`"]
pub use crate::wire::srtcp::SrtcpKey as HopKey;

/// The earlier name of [`RxFilter`](crate::tables::RxFilter).
#[deprecated = "renamed to `RxFilter`"]
pub type Inlet = crate::tables::RxFilter;

impl crate::tables::UeProfile {
    /// The earlier name of [`rx_filter`](Self::rx_filter).
    #[deprecated = "renamed to `rx_filter`"]
    pub fn inlet(&self) -> crate::tables::RxFilter {
        self.rx_filter()
    }
}

impl crate::engine::Engine {
    /// The earlier name of [`next_worker_message`](Self::next_worker_message).
    #[deprecated = "renamed to `next_worker_message`"]
    pub fn next_relay(&mut self) -> Option<(WorkerSet, WorkerMessage)> {
        self.next_worker_message()
    }

    /// The earlier name of [`receive_worker_message`](Self::receive_worker_message).
    #[deprecated = "renamed to `receive_worker_message`"]
    pub fn receive_relayed(&mut self, message: WorkerMessage) {
        self.receive_worker_message(message);
    }
}

impl crate::worker::Workers {
    /// The earlier name of [`open_xdp_devices`](Self::open_xdp_devices).
    #[deprecated = "renamed to `open_xdp_devices`"]
    pub fn open_uplink(&mut self, settings: &XdpSettings) -> Result<(), WorkerError> {
        self.open_xdp_devices(settings)
    }
}
