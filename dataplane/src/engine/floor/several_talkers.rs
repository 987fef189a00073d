//! Gives a UE with rewritten headers one talker of a floor that has several, and tells it which.
//!
//! The node does not mix, and a rewritten stream has one SSRC. So the UE gets the talker of the highest
//! priority other than itself. A UE without rewritten headers gets every stream, and needs none of this.

use bytes::Bytes;

use crate::engine::Engine;
use crate::engine::egress::{Packet, ReceiverFilter};
use crate::engine::ids::LegId;
use crate::engine::state::SharedFloor;
use crate::engine::state::floor::announcement::{self, NamedTalker};
use crate::engine::state::{Call, Leg, Ue};
use crate::engine::table::Table;
use crate::tables::HeaderMode;
use crate::types::{CallId, UeId};
use crate::wire::floor::Message;

impl Engine {
    /// Reads a leg's talkers from its announcement.
    pub(in crate::engine) fn follow_talkers(&mut self, id: LegId) {
        let leg = &self.legs[id];
        let (before, announcement) = (leg.shared_floor, announcement_of(id, leg, &self.calls));
        let is_shared = announcement::parts(announcement).any(Message::shares_floor);
        if !is_shared && before.is_none() {
            return;
        }
        let [lead, next] = [0, 1].map(|index| announcement::talkers(announcement).nth(index));
        let (first_ssrc, next) = (lead.and_then(|own| own.ssrc), next.and_then(|own| own.ssrc));
        let after = lead.filter(|_| is_shared).and_then(|lead| {
            let (lead_ssrc, mut members) = (lead.ssrc?, leg.members.iter().map(|own| own.ue));
            let kept = before.and_then(|own| own.next).filter(|&(ssrc, _)| Some(ssrc) == next);
            Some(SharedFloor {
                lead_ssrc,
                lead_ue: next
                    .and_then(|_| members.find(|&ue| is_talker(&self.ues[ue], leg.call, lead))),
                lead_heard: before
                    .filter(|own| own.lead_ssrc == lead_ssrc)
                    .and_then(|own| own.lead_heard),
                next: kept.or_else(|| Some((next?, self.egress.new_run()))),
            })
        });
        self.legs[id].shared_floor = after;
        self.note_leg_change(id);
        // The new lead is played from its next packet, without waiting for the old one to fall quiet.
        if first_ssrc.is_some_and(|ssrc| !self.legs[id].talker.has_ssrc(ssrc)) {
            self.drop_waiting(id);
            self.legs[id].talker.reset();
        }
    }

    /// Plays the next talker's packet to the lead, if the lead's headers are rewritten.
    #[cold]
    pub(in crate::engine) fn play_to_lead(&mut self, id: LegId, packet: &Packet) {
        let leg = &self.legs[id];
        if let Some(SharedFloor { lead_ue: Some(ue), next: Some((ssrc, run)), .. }) =
            leg.shared_floor
            && ssrc == packet.header.ssrc()
            && let Some((_, assignment)) =
                self.ues.get(ue).and_then(|ue| self.assignment_of(ue, id))
        {
            let receiver = [leg.receivers[assignment.position as usize]];
            self.egress.fan_out(packet.clone(), run, &receiver, ReceiverFilter::Rewriting);
        }
    }

    /// Writes a Taken like `taken` that names the one talker whom a UE gets, unless the UE gets them
    /// all or has nobody to hear.
    pub(super) fn taken_for_ue(
        &mut self,
        ue: UeId,
        call: CallId,
        taken: Message<'_>,
    ) -> Option<Bytes> {
        let leg =
            self.leg_of_rewriting(ue, call).filter(|&leg| self.legs[leg].shared_floor.is_some())?;
        let talker = first_other_talker(
            announcement_of(leg, &self.legs[leg], &self.calls),
            &self.ues[ue],
            call,
        )?;
        self.tx_buffers.write(|buffer| announcement::taken_for(taken, talker, buffer).finish())
    }

    /// Whether a UE gets one talker alone, and another than itself still talks.
    pub(super) fn hears_one_of_the_rest(&self, ue: UeId, call: CallId) -> bool {
        self.leg_of_rewriting(ue, call).is_some_and(|leg| {
            let announcement = announcement_of(leg, &self.legs[leg], &self.calls);
            first_other_talker(announcement, &self.ues[ue], call).is_some()
        })
    }

    fn leg_of_rewriting(&self, ue: UeId, call: CallId) -> Option<LegId> {
        (self.ues[ue].profile.header == HeaderMode::Rewrite)
            .then(|| self.membership(ue, call))?
            .map(|own| own.leg)
    }
}

pub fn announcement_of<'a>(id: LegId, leg: &'a Leg, calls: &'a Table<CallId, Call>) -> &'a [u8] {
    let call = &calls[leg.call];
    if id == call.shared_leg() { &call.announcement } else { &leg.announcement }
}

/// The talker that a UE's rewritten stream carries.
fn first_other_talker<'a>(
    announcement: &'a [u8],
    ue: &Ue,
    call: CallId,
) -> Option<NamedTalker<'a>> {
    announcement::talkers(announcement).find(|&own| !is_talker(ue, call, own))
}

fn is_talker(ue: &Ue, call: CallId, talker: NamedTalker<'_>) -> bool {
    ue.floor_state.as_deref().is_some_and(|own| {
        let grant = own.grants.iter().flatten().find(|grant| grant.call == call && !grant.over);
        grant.is_some_and(|grant| {
            own.profile.identity == talker.identity
                || talker.ssrc.is_some() && grant.audio_ssrc == talker.ssrc
        })
    })
}
