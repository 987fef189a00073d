//! The messages that an engine sends to other workers, and the queue that they wait in.

use std::collections::VecDeque;

use bytes::Bytes;

use super::Audio;
use super::floor::{Addressee, Participant, Party};
use crate::types::{CallId, WorkerSet};
use crate::wire::trunk::Status;

/// A worker empties it every turn, so this only has to hold what one turn makes.
pub const OUTBOX_CAPACITY: usize = 8192;

/// A message to another worker's engine. Any packet in it shares its buffer.
#[derive(Clone, Debug)]
pub struct WorkerMessage {
    pub(in crate::engine) call: CallId,
    pub(in crate::engine) urgent: bool,
    pub(in crate::engine) body: Body,
}

#[derive(Clone, Debug)]
pub enum Body {
    /// From the home: a packet for the call's members.
    Media(Audio),
    /// From the home: a floor message for some of them.
    Downlink(Addressee, Bytes),
    /// From the home: what the node that hosts the call says of it.
    Status(Status),
    /// To the home: a packet from a UE that believes it may talk.
    Voice(Audio),
    /// To the home: a floor message from a UE.
    Uplink(Participant, Bytes),
    /// To the home: a UE has left the call, or may no longer talk.
    Left(Party),
}

#[derive(Debug)]
pub struct Outbox(pub VecDeque<(WorkerSet, WorkerMessage)>);

impl Outbox {
    pub fn new() -> Self {
        Self(VecDeque::with_capacity(OUTBOX_CAPACITY))
    }
}

impl WorkerMessage {
    /// Whether it is floor control, a talker's voice or an urgent call's.
    pub(crate) fn is_urgent(&self) -> bool {
        self.urgent
    }
}
