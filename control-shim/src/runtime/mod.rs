//! What the threads of a live node share: the handle to the control thread, health, and access
//! control.

mod access;
mod error;
mod handle;
mod health;

pub use access::Access;
pub use error::NodeError;
pub use handle::{BatchReply, ControlHandle, Job, StopCause, StopOnDrop};
pub use health::RedisWait;
