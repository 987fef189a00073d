//! One entry of a fan-out: who gets a copy, and in what form.

use std::num::NonZeroU8;

use crate::engine::ids::SlotId;
use crate::types::Rank;

/// The payload type that a UE negotiated. The unused top bit is set, so that an `Option` of it fits
/// in one byte.
#[derive(Clone, Copy, Debug)]
pub struct PayloadType(NonZeroU8);

impl PayloadType {
    pub fn new(payload_type: u8) -> Self {
        Self(const { NonZeroU8::new(0x80).expect("it is not zero") } | payload_type)
    }

    #[inline]
    pub fn get(self) -> u8 {
        self.0.get() & 0x7f
    }
}

/// A stream slot that hears a leg, with everything that the fan-out needs to know about it.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Receiver {
    pub slot: SlotId,
    pub delivery: Delivery,
    pub rank: Rank,
    pub payload_type: Option<PayloadType>,
}

/// How a receiver gets its packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Passthrough,
    Rewrite,
    /// Like passthrough, except that packets which went out by multicast are skipped.
    Multicast,
}

impl Receiver {
    #[inline]
    pub fn rewrites(&self) -> bool {
        self.delivery == Delivery::Rewrite
    }

    /// Equal for receivers whose copies can be queued together. It is one number, so that comparing
    /// it takes one instruction.
    #[inline]
    pub fn class(&self) -> u16 {
        u16::from_ne_bytes([self.delivery as u8, self.rank as u8])
    }
}
