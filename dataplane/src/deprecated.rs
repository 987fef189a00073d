//! The earlier names of public types, kept so that code written against them still compiles.
//!
//! Each is exported at its old path. Nothing else in the crate uses this module.

/// The earlier name of [`EngineSnapshot`](crate::engine::EngineSnapshot).
#[deprecated = "renamed to `EngineSnapshot`"]
pub type Live = crate::engine::EngineSnapshot;

/// The earlier name of [`WorkerMessage`](crate::engine::WorkerMessage).
#[deprecated = "renamed to `WorkerMessage`"]
pub type Relayed = crate::engine::WorkerMessage;

/// The earlier name of [`LegSnapshot`](crate::engine::LegSnapshot).
#[deprecated = "renamed to `LegSnapshot`"]
pub type Standing = crate::engine::LegSnapshot;

/// The earlier name of [`UeFloorProfile`](crate::tables::UeFloorProfile).
#[deprecated = "renamed to `UeFloorProfile`"]
pub type TerminalProfile = crate::tables::UeFloorProfile;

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
