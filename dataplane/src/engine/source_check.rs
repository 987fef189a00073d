//! Checks where a UE's packets come from, and learns its address behind a NAT after signalling.

use bytes::Bytes;

use super::Engine;
use super::state::UeAddressing;
use crate::monitor::{DropReason, Event};
use crate::types::{Channel, UeId};
use crate::wire::{Endpoint, RtpError, RtpHeader, floor};

impl Engine {
    pub(super) fn restore_addresses(&mut self, id: UeId, learned: [Option<Endpoint>; 2]) {
        let ue = &mut self.ues[id];
        let Some(UeAddressing { latches, .. }) = ue.addressing.as_deref_mut() else { return };
        let before = latches.address(Channel::Media);
        latches.restore_addresses(learned);
        if let Some((before, after)) = before.zip(latches.address(Channel::Media)) {
            ue.slots.iter().for_each(|&slot| self.egress.redirect(slot, before, after));
        }
    }

    /// Whether a datagram that is routed to a UE is from that UE's address for the channel. The
    /// check may learn the address, and then redirects the UE's streams to it.
    #[inline]
    pub(super) fn check_source(
        &mut self,
        id: UeId,
        channel: Channel,
        source: Endpoint,
        bytes: &Bytes,
    ) -> Result<(), DropReason> {
        let ue = &mut self.ues[id];
        // Without this state, only packets from the UE's signalled addresses are routed to it.
        let Some(UeAddressing { latches, .. }) = ue.addressing.as_deref_mut() else {
            return Ok(());
        };
        let before = latches.address(channel);
        if before != Some(source) && !is_valid(channel, bytes) {
            return Err(DropReason::UnknownSource);
        }
        if latches.admit(channel, source, self.now)? {
            if let Some(before) = before.filter(|_| channel == Channel::Media) {
                ue.slots.iter().for_each(|&slot| self.egress.redirect(slot, before, source));
            }
            self.reporter.report(self.now, Event::Learned(id, channel));
        }
        Ok(())
    }
}

/// Whether an address may be learned from a datagram. A listener's only audio is a keep-alive,
/// which is RTP without a payload or has no bytes at all (RFC 6263).
fn is_valid(channel: Channel, bytes: &[u8]) -> bool {
    match channel {
        Channel::Media => {
            bytes.is_empty()
                || matches!(RtpHeader::parse(bytes, true), Ok(_) | Err(RtpError::Empty))
        }
        Channel::Floor => bytes.is_empty() || floor::messages(bytes).any(|message| message.is_ok()),
    }
}
