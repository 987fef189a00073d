//! Answers the RTCP reports of UEs and servers, so that neither times the session out.
//!
//! The stream that a UE hears differs from what any one server sends, so their reports would mean
//! nothing to each other. Reports are forwarded only under end-to-end SRTP, where the node has no
//! key to answer with.

use bytes::Bytes;

use super::Engine;
use super::ids::LegId;
use crate::monitor::DropReason;
use crate::tables::UeProfile;
use crate::types::{Channel, UeId};
use crate::wire::Endpoint;

impl Engine {
    #[cold]
    pub(super) fn report_from_ue(
        &mut self,
        id: UeId,
        path: (Channel, Endpoint),
        bytes: &Bytes,
    ) -> Result<(), DropReason> {
        // With rtcp-mux, a listener's reports are its keep-alives. One from elsewhere is still answered.
        let UeProfile { media, rtcp_port, .. } = self.ues[id].profile;
        if path.0 == Channel::Media && rtcp_port == Some(media.port) {
            let _ = self.check_source(id, Channel::Media, path.1, bytes);
        }
        let ue = &mut self.ues[id];
        let reports = &mut ue.addressing.as_mut().ok_or(DropReason::Rtcp)?.reports;
        reports.path = Some(path);
        let mut relayed = false;
        for id in ue.memberships.iter().map(|membership| membership.leg) {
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
        if !relayed {
            self.egress.queue_last(
                reports.answer(ue.profile.rx_filter(), self.now).ok_or(DropReason::Rtcp)?,
            );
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
                ue.addressing.as_ref().and_then(|addressing| {
                    addressing.reports.address(ue.profile.rx_filter(), bytes.clone())
                })
            }
            _ => leg.reports.answer(rx_filter, self.now),
        };
        self.egress.queue_last(datagram.ok_or(DropReason::Rtcp)?);
        Ok(())
    }
}
