//! The subcommands, one module each.
//!
//! A subcommand imports the crate's other top-level modules, and never another subcommand.

pub mod capture;
pub mod ctl;
pub mod demo;
pub mod doctor;
pub mod generate;
pub mod inspect;
pub mod load;
pub mod replay;
pub mod serve;
pub mod top;
pub mod ue;
