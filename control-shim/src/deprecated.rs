//! The earlier names of public types, kept so that code written against them still compiles.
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
