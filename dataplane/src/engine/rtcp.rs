//! Answers the RTCP reports of UEs and servers, so that neither gives the other up for dead.
//!
//! A UE hears a different stream from what any one server sends, so their reports would mean
//! nothing to each other. Only under end-to-end SRTP are they relayed, since the node has no key
//! to answer with.

use std::time::Duration;

use bytes::Bytes;

use super::Engine;
use super::egress::Signal;
use super::state::LegId;
use crate::Time;
use crate::monitor::DropReason;
use crate::tables::Inlet;
use crate::types::{Channel, SocketId, UeId};
use crate::wire::Endpoint;
use crate::wire::rtcp::EMPTY_REPORT;

/// The least time between two answers. It also ends an exchange with a peer that answers answers.
const ANSWER_INTERVAL: Duration = Duration::from_secs(1);

/// One peer's reports.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reports {
    /// Where the last came to, and from.
    path: Option<(Channel, Endpoint)>,
    next_answer: Time,
}

impl Reports {
    /// A datagram for the peer, which goes back the way that its own reports come.
    fn address(&self, inlet: Inlet, bytes: Bytes) -> Option<Signal> {
        let signalled = inlet.reports()?;
        let channel =
            if inlet.media.known() == Some(signalled) { Channel::Media } else { Channel::Floor };
        let is_current = |&(channel, source): &(Channel, Endpoint)| {
            inlet.sources().any(|claim| {
                claim == (channel, source) || claim == (channel, Endpoint::host(source.ip))
            })
        };
        let (channel, to) = self.path.filter(is_current).unwrap_or((channel, signalled));
        Some(Signal::new(SocketId::new(inlet.port, channel), to, bytes))
    }

    fn answer(&mut self, inlet: Inlet, now: Time) -> Option<Signal> {
        (self.next_answer <= now).then(|| self.next_answer = now + ANSWER_INTERVAL)?;
        self.address(inlet, Bytes::from_static(EMPTY_REPORT))
    }
}

impl Engine {
    #[cold]
    pub(super) fn report_from_ue(
        &mut self,
        id: UeId,
        path: (Channel, Endpoint),
        bytes: &Bytes,
    ) -> Result<(), DropReason> {
        let ue = &mut self.ues[id];
        let reports = &mut ue.edge.as_mut().ok_or(DropReason::Rtcp)?.reports;
        reports.path = Some(path);
        let mut relayed = false;
        for id in ue.memberships.iter().map(|membership| membership.leg) {
            let leg = &self.legs[id];
            let call = &self.calls[leg.call];
            let inlet = leg.inlet.filter(|_| call.profile.srtp && id != call.shared_leg());
            if let Some(signal) = inlet.and_then(|inlet| leg.reports.address(inlet, bytes.clone()))
            {
                self.egress.trail(signal);
                relayed = true;
            }
        }
        if !relayed {
            self.egress
                .trail(reports.answer(ue.profile.inlet(), self.now).ok_or(DropReason::Rtcp)?);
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
        let inlet = leg.inlet.filter(|inlet| inlet.rtcp_port.is_some()).ok_or(DropReason::Rtcp)?;
        let call = &self.calls[leg.call];
        let signal = match leg.members.first() {
            Some(member) if call.profile.srtp && id != call.shared_leg() => {
                let ue = &self.ues[member.ue];
                ue.edge
                    .as_ref()
                    .and_then(|edge| edge.reports.address(ue.profile.inlet(), bytes.clone()))
            }
            _ => leg.reports.answer(inlet, self.now),
        };
        self.egress.trail(signal.ok_or(DropReason::Rtcp)?);
        Ok(())
    }
}
