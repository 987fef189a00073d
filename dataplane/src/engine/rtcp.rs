//! Answers the RTCP reports of UEs and servers, so that neither times the session out.
//!
//! The stream that a UE hears differs from what any one server sends, so their reports would mean
//! nothing to each other. Reports are forwarded only under end-to-end SRTP, where the node has no
//! key to answer with.

use bytes::Bytes;

use super::Engine;
use super::ids::LegId;
use super::state::UeAddress;
use crate::monitor::DropReason;
use crate::types::{Channel, SocketId, UeId};
use crate::wire::Endpoint;

impl Engine {
    #[cold]
    pub(super) fn report_from_ue(
        &mut self,
        id: UeId,
        socket: SocketId,
        source: Endpoint,
        bytes: &Bytes,
    ) -> Result<(), DropReason> {
        let addressing = self.ues[id].addressing.as_deref().ok_or(DropReason::Rtcp)?;
        let via = addressing.via_of(socket, source, bytes);
        let own = addressing[via].rx_filter;
        // With rtcp-mux, a listener's reports are its keep-alives. One from elsewhere is still answered.
        let is_muxed = own.rtcp_port == own.media.known().map(|media| media.port);
        if socket.channel() == Channel::Media && is_muxed {
            let _ = self.check_source(id, socket, source, bytes);
        }
        let ue = &self.ues[id];
        let mut relayed = false;
        let legs = ue.memberships.iter().map(|membership| membership.leg);
        for id in legs.filter(|&leg| ue.carries(via, self.legs[leg].call)) {
            let leg = &self.legs[id];
            let call = &self.calls[leg.call];
            let rx_filter = leg.rx_filter.filter(|_| call.profile.srtp && id != call.shared_leg());
            if let Some(datagram) =
                rx_filter.and_then(|rx_filter| leg.reports.address(rx_filter, bytes.clone()))
            {
                self.egress.queue_last(datagram);
                relayed = true;
            }
        }
        let reports =
            &mut self.ues[id].addressing.as_deref_mut().ok_or(DropReason::Rtcp)?[via].reports;
        reports.path = Some((socket.channel(), source));
        if !relayed {
            self.egress.queue_last(reports.answer(own, self.now).ok_or(DropReason::Rtcp)?);
        }
        Ok(())
    }

    #[cold]
    pub(super) fn report_from_server(
        &mut self,
        id: LegId,
        path: (Channel, Endpoint),
        bytes: &Bytes,
    ) -> Result<(), DropReason> {
        let leg = &mut self.legs[id];
        leg.reports.path = Some(path);
        let rx_filter = leg
            .rx_filter
            .filter(|rx_filter| rx_filter.rtcp_port.is_some())
            .ok_or(DropReason::Rtcp)?;
        let call = &self.calls[leg.call];
        let datagram = match leg.members.first() {
            Some(member) if call.profile.srtp && id != call.shared_leg() => {
                let ue = &self.ues[member.ue];
                ue.addressing.as_deref().and_then(|addressing| {
                    let UeAddress { reports, rx_filter, .. } = &addressing[ue.via_for(leg.call)];
                    reports.address(*rx_filter, bytes.clone())
                })
            }
            _ => leg.reports.answer(rx_filter, self.now),
        };
        self.egress.queue_last(datagram.ok_or(DropReason::Rtcp)?);
        Ok(())
    }
}
