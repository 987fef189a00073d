//! Plain relays. A relay has two ends, and each gets whatever the other sends.

use bytes::Bytes;

use super::Engine;
use super::egress::DirectDatagram;
use super::report::EndState;
use super::state::{Latches, PlainRelay, Proof, RelayEndState, Route, Standby};
use crate::monitor::call_state::Traffic;
use crate::monitor::{DropReason, Event};
use crate::tables::{End, RelayEnd};
use crate::types::{Channel, RelayId, SocketId};
use crate::wire::{Endpoint, TrafficClass, rtcp};

impl Engine {
    pub(super) fn put_relay(&mut self, id: RelayId, profiles: [RelayEnd; 2]) {
        self.route_relay(id, false);
        let fresh = |profile| RelayEndState {
            profile,
            latches: Latches::default(),
            rtp: Traffic::default(),
            rtcp: Traffic::default(),
            standby: None,
            flow: None,
        };
        let PlainRelay(ends) = self.relays.entry(id).get_or_insert(PlainRelay(profiles.map(fresh)));
        for (end, profile) in ends.iter_mut().zip(profiles) {
            (end.profile, end.standby) = (profile, profile.standby.then(|| Standby::new(self.now)));
            end.latches.set_signalled(profile.inlet, self.now);
        }
        self.route_relay(id, true);
    }

    pub(super) fn restore_relay_addresses(
        &mut self,
        id: RelayId,
        learned: [[Option<Endpoint>; 2]; 2],
    ) {
        for (end, learned) in self.relays[id].0.iter_mut().zip(learned) {
            end.latches.restore_addresses(learned);
            self.flows.note_change(end.flow);
        }
    }

    pub(super) fn remove_relay(&mut self, id: RelayId) {
        self.route_relay(id, false);
        self.relays.remove(id);
    }

    #[inline]
    pub(super) fn pass_through(
        &mut self,
        (id, end): (RelayId, End),
        channel: Channel,
        source: Endpoint,
        bytes: Bytes,
    ) -> Result<(), DropReason> {
        let [a, b] = &mut self.relays[id].0;
        let (from, to) = if end == End::A { (a, b) } else { (b, a) };
        if from.latches.admit(channel, (source, &bytes), Proof::None, self.now)? {
            self.reporter.report(self.now, Event::RelayLearned(id));
            self.flows.note_change(to.flow);
        }
        if let Some(standby) = to.standby {
            to.standby = standby.chosen(self.now);
        }
        let is_rtcp = channel == Channel::Floor || rtcp::is_rtcp(&bytes);
        if is_rtcp {
            from.rtcp.add(bytes.len());
        } else {
            from.rtp.add(bytes.len());
            if from.profile.blocked || from.standby.is_some_and(|own| !own.passes(self.now)) {
                return Err(DropReason::Blocked);
            }
        }
        let channel = match (from.profile.rtcp_mux, to.profile.rtcp_mux) {
            (true, false) if is_rtcp => Channel::Floor,
            (false, true) => Channel::Media,
            _ => channel,
        };
        let address = to.latches.address(channel).ok_or(DropReason::NoAddress)?;
        self.egress.queue_last(DirectDatagram::new(
            SocketId::new(to.profile.inlet.port, channel),
            address,
            to.profile.dscp.map_or(TrafficClass::Voice, TrafficClass::Own),
            bytes,
        ));
        Ok(())
    }

    /// Each end of a relay, if the engine has it.
    pub fn relay_state(&self, id: RelayId) -> Option<[EndState; 2]> {
        Some(self.relays.get(id)?.0.each_ref().map(|end| EndState {
            learned: [Channel::Media, Channel::Floor].map(|channel| end.latches.learned(channel)),
            rtp: end.rtp,
            rtcp: end.rtcp,
            last_seen: end.latches.last_seen(),
        }))
    }

    fn route_relay(&mut self, id: RelayId, open: bool) {
        let Some(PlainRelay(ends)) = self.relays.get(id) else { return };
        for (end, name) in ends.iter().zip([End::A, End::B]) {
            self.flows.note_change(end.flow);
            self.routes.set(end.profile.inlet, open.then_some(Route::Relay(id, name)));
        }
    }
}
