//! Serves a UE that has ports of its own for a call, as a handset with one RTP session for each
//! dialog has. The call still competes for the UE's stream slots, and a slot sends to the ports of
//! the call that has it.

use super::Engine;
use super::ids::SlotId;
use super::state::{Route, UeAddress, UeAddressing, Via};
use crate::tables::CallAddress;
use crate::types::{CallId, Channel, UeId};

impl Engine {
    pub(super) fn set_call_address(&mut self, id: UeId, call: CallId, new: Option<&CallAddress>) {
        let ue = &mut self.ues[id];
        if ue.addressing.is_none() && new.is_none() {
            return;
        }
        let addressing = ue.addressing.get_or_insert_with(|| {
            let mut addressing = UeAddressing::new(ue.profile.rx_filter());
            addressing.session.latches.set_signalled(ue.profile.rx_filter(), self.now);
            addressing.into()
        });
        let position = addressing.calls.iter().position(|&(own, _)| own == call);
        let old = position.map(|position| addressing.calls.remove(position).1);
        if let Some(old) = old.as_ref().filter(|old| old.has_routes) {
            self.routes.set(old.rx_filter, None);
        }
        if let Some(&CallAddress { rx_filter, has_routes }) = new {
            let mut own =
                UeAddress { rx_filter, has_routes, ..old.unwrap_or(UeAddress::new(rx_filter)) };
            own.latches.set_signalled(rx_filter, self.now);
            addressing.calls.push((call, own));
            has_routes.then(|| self.routes.set(rx_filter, Some(Route::Ue(id))));
        }
        if position.is_some() || new.is_some() {
            self.point_slots(id);
            self.reconsider(id);
        }
    }

    /// Points each of a UE's session slots at the address of the call that has it.
    pub(super) fn point_slots(&mut self, ue: UeId) {
        for index in 0..self.ues[ue].session_slots().len() {
            self.point_slot(self.ues[ue].slots[index]);
        }
    }

    /// Returns true if the slot's destination has changed.
    pub(super) fn point_slot(&mut self, id: SlotId) -> bool {
        let slot = self.slots[id];
        let ue = &self.ues[slot.ue];
        let via = slot.assignment().map_or(Via::Session, |own| ue.via_for(self.legs[own.leg].call));
        let path = ue.destination(via, Channel::Media).filter(|_| ue.session_slots().contains(&id));
        path.is_some_and(|(from, to)| self.egress.set_path(id, from, to))
    }
}
