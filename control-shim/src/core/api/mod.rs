//! The types that clients of a node see.

pub mod command;
mod event;
mod refusal;
mod subject;

pub use event::{ApiEvent, EventKind, History, PastSwitch};
pub use refusal::{Code, Refusal};
pub use subject::Name;
