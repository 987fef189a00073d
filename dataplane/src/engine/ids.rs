//! The ids that an engine gives out itself. They mean nothing outside that engine.

use crate::types::id;

id!(pub LegId);
id!(pub SlotId);
id!(pub FlowId);
