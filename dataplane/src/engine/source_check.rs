//! Checks where packets come from, and learns the addresses of peers that are behind a NAT.

use super::Engine;
use super::ids::LegId;
use super::state::{Proof, Route, Via};
use crate::monitor::{DropReason, Event};
use crate::tables::SourceCheck;
use crate::types::{Channel, SocketId, UeId};
use crate::wire::keep_alive::{KeepAlive, sender_ssrc};
use crate::wire::{Endpoint, RtpError, RtpHeader, floor, rtcp};

impl Engine {
    pub(super) fn restore_addresses(&mut self, id: UeId, via: Via, learned: [Option<Endpoint>; 2]) {
        let Some(addressing) = self.ues[id].addressing.as_deref_mut() else { return };
        let before = addressing[via].latches.address(Channel::Media);
        addressing[via].latches.restore_addresses(learned);
        self.redirect_slots(id, via, before);
    }

    /// Checks that a datagram which is routed to a UE is from one of that UE's addresses, and says
    /// from which. The check may learn the address, and then redirects the UE's streams to it.
    #[inline]
    pub(super) fn check_source(
        &mut self,
        id: UeId,
        socket: SocketId,
        source: Endpoint,
        bytes: &[u8],
    ) -> Result<Via, DropReason> {
        // Without this state, only packets from the UE's signalled addresses are routed to it.
        let Some(addressing) = self.ues[id].addressing.as_deref() else { return Ok(Via::Session) };
        let (via, channel) = (addressing.via_of(socket, source, bytes), socket.channel());
        let before = addressing[via].latches.address(channel);
        let proof = match before == Some(source) {
            true => Proof::None,
            false if is_valid(channel, bytes) => self.proof(id, channel, bytes),
            false => return Err(DropReason::UnknownSource),
        };
        let Some(addressing) = self.ues[id].addressing.as_deref_mut() else { return Ok(via) };
        if addressing[via].latches.admit(channel, (source, bytes), proof, self.now)? {
            match channel {
                Channel::Media => self.redirect_slots(id, via, before),
                Channel::Floor if KeepAlive::parse(bytes).is_some() => {
                    self.announce_all_again(id, via)
                }
                Channel::Floor => {}
            }
            self.reporter.report(self.now, Event::Learned(id, channel));
        }
        Ok(via)
    }

    /// Makes a UE's slots follow one of its addresses, which was `before`.
    fn redirect_slots(&mut self, id: UeId, via: Via, before: Option<Endpoint>) {
        let ue = &self.ues[id];
        if let Some((before, after)) = before.filter(|_| via == Via::Session).zip(ue.media()) {
            ue.slots.iter().for_each(|&slot| self.egress.redirect(slot, before, after));
        }
        self.point_slots(id);
        for assignment in
            self.ues[id].slots.iter().filter_map(|&slot| self.slots[slot].assignment())
        {
            self.flows.note_change(self.legs[assignment.leg].flow);
        }
    }

    /// Only a server that may move to any host has its address learned.
    #[inline]
    pub(super) fn check_server(
        &mut self,
        leg: LegId,
        channel: Channel,
        source: Endpoint,
        bytes: &[u8],
    ) -> Result<(), DropReason> {
        let latches = self.legs[leg].latches.as_deref_mut();
        match latches.filter(|own| channel == Channel::Media || own.address(channel).is_some()) {
            None => Ok(()),
            Some(_) if !is_valid(channel, bytes) => Err(DropReason::UnknownSource),
            Some(own) => own.admit(channel, (source, bytes), Proof::None, self.now).map(drop),
        }
    }

    /// Whether a stream on this socket is meant to come from `source`, which is one of the node's
    /// own ports.
    pub(super) fn expects_hairpin(&self, socket: SocketId, source: Endpoint) -> bool {
        let rx_filter = self.routes.find(socket, source).and_then(|route| match route {
            Route::Leg(leg) => self.legs[leg].rx_filter,
            Route::Ue(ue) => Some(self.ues[ue].profile.rx_filter()),
            Route::Relay(relay, end) => Some(self.relays[relay].0[end as usize].profile.inlet),
        });
        rx_filter.is_some_and(|own| {
            own.check == SourceCheck::Hairpin && own.sources().any(|(_, own)| own == source)
        })
    }

    #[cold]
    fn proof(&self, ue: UeId, channel: Channel, bytes: &[u8]) -> Proof {
        let (Some(own), ssrc) = (self.ues[ue].floor_state.as_deref(), sender_ssrc(bytes)) else {
            return Proof::None;
        };
        let was_told = match channel {
            Channel::Floor if own.srtcp.is_some() => return Proof::Key,
            Channel::Floor => own.call_floors.iter().any(|call| call.rights.uplink_ssrc == ssrc),
            Channel::Media => {
                own.grants.iter().flatten().any(|grant| !grant.over && grant.audio_ssrc == ssrc)
            }
        };
        if was_told && ssrc.is_some() { Proof::Ssrc } else { Proof::None }
    }
}

/// Whether an address may be learned from a datagram. A listener's only audio is a keep-alive.
fn is_valid(channel: Channel, bytes: &[u8]) -> bool {
    KeepAlive::parse(bytes).is_some()
        || match channel {
            Channel::Media => {
                matches!(RtpHeader::parse(bytes, true), Ok(_) | Err(RtpError::Empty))
                    || rtcp::is_report(bytes)
            }
            Channel::Floor => floor::messages(bytes).any(|message| message.is_ok()),
        }
}
