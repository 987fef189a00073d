//! The types that clients of a node see.

pub mod command;
mod refusal;
mod subject;

pub use refusal::{Code, Refusal};
pub use subject::Name;
