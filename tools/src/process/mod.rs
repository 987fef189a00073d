//! Sets up what belongs to the whole process: its log, and its response to Ctrl-C.

pub mod interrupt;
pub mod logging;
