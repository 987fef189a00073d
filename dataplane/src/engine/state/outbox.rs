//! The messages that an engine sends to other workers, and the queue that they wait in.

use std::collections::VecDeque;

use bytes::Bytes;

use super::Audio;
use super::floor::{Addressee, Participant, Party};
use crate::types::{CallId, WorkerSet};
use crate::wire::trunk::Status;

/// The worker empties the outbox in every turn of its loop, so it only holds one turn's messages.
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
    /// From the owner worker: a packet for the call's members.
    Media(Audio),
    /// From the owner worker: a floor message for some of the members.
    Downlink(Addressee, Bytes),
    /// From the owner worker: the call's status, as the owner node reported it.
    Status(Status),
    /// To the owner worker: a packet from a UE that believes it may talk.
    Voice(Audio),
    /// To the owner worker: a floor message from a UE.
    Uplink(Participant, Bytes),
    /// To the owner worker: a UE has left the call, or may no longer talk.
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
