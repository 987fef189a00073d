//! Links millions of affiliations at once.
//!
//! One at a time, each would wait for the rows of its call and its leg, which are scattered over
//! far more memory than a cache holds. So the lists of members are filled in a compact table.

use super::Engine;
use super::egress::PayloadType;
use super::state::{Member, Membership};
use crate::tables::AffiliationList;

impl Engine {
    pub(super) fn affiliate_all(&mut self, list: &AffiliationList) {
        let (mut shared_legs, mut any_runs) = (vec![None; self.calls.span()], false);
        for (id, count) in list.counts() {
            let call = &self.calls[id];
            any_runs |= call.is_running();
            let mut members = std::mem::take(&mut self.legs[call.shared_leg()].members);
            members.reserve_exact(count);
            shared_legs[usize::from(id)] = Some((call.shared_leg(), members));
        }
        for (ue, calls, affiliation) in list.iter() {
            let member = Member {
                payload_type: affiliation.payload_type.map(PayloadType::new),
                multicast: affiliation.multicast,
                ..Member::new(ue)
            };
            let memberships = &mut self.ues[ue].memberships;
            memberships.reserve_exact(calls.len());
            for &call in calls {
                let (leg, members) =
                    shared_legs[usize::from(call)].as_mut().expect("the call exists");
                memberships.push(Membership { leg: *leg, position: members.len() as u32 });
                members.push(member);
            }
        }
        for (id, members) in shared_legs.into_iter().flatten() {
            self.note_leg_change(id);
            let leg = &mut self.legs[id];
            leg.receivers.reserve_exact(members.len() - leg.receivers.len());
            leg.members = members;
        }

        for (ue, calls, affiliation) in list.iter() {
            if affiliation.floor.is_some() {
                calls.iter().for_each(|&call| self.set_floor_rights(ue, call, affiliation.floor));
            }
            if any_runs {
                self.reconsider(ue);
            }
        }
    }
}
