//! The earlier names of public items, kept so that code written against them still compiles.
//!
//! Each is exported at its old path. Nothing else in the crate uses this module.

/// The earlier name of [`ApiEvent`](crate::ApiEvent).
#[deprecated = "renamed to `ApiEvent`"]
pub type Notice = crate::ApiEvent;

/// The earlier name of [`NodeHandle`](crate::NodeHandle).
#[deprecated = "renamed to `NodeHandle`"]
pub type Remote = crate::NodeHandle;

#[deprecated = "renamed to `EventKind`"]
pub use crate::core::api::EventKind as Happening;

#[doc(hidden)]
#[deprecated = "renamed to `SimulatedRegistry`"]
pub type SimulatedRoster = crate::SimulatedRegistry;

#[doc(hidden)]
impl crate::Simulation {
    #[deprecated = "renamed to `follow_registry`"]
    pub fn follow_roster(&mut self) {
        self.follow_registry();
    }
}
