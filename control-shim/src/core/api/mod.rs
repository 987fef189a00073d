//! The types that clients of a node see.

pub mod command;
mod event;
mod refusal;
mod subject;

pub use event::{Happening, History, Notice, PastSwitch};
pub use refusal::{Code, Refusal};
pub use subject::Name;
