//! Saves and restores the state that an engine has built up from traffic, so that an upgrade can
//! hand it to the new process.
//!
//! The new engine must have the same tables under the same ids, and the same clock. Idle calls and
//! UEs are left out, so a snapshot's size depends on the traffic and not on the tables.

use serde::{Deserialize, Serialize};

use super::Engine;
use super::egress::{Rewriter, Run};
use super::ids::LegId;
use super::state::floor::{Floor, UeFloorSnapshot, Window};
use super::state::{Call, Latches, SharedFloor, Talker, Ue};
use crate::Time;
use crate::types::{CallId, Declarers, Kind, Phase, Rule, UeId};

/// The state of one engine's bursts, floors, stream slots and rewritten streams.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EngineSnapshot {
    calls: Vec<CallSnapshot>,
    ues: Vec<UeSnapshot>,
    latest_run: Run,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct CallSnapshot {
    id: CallId,
    kind_override: Option<Kind>,
    #[serde(default)]
    declarers: Declarers,
    last_activity: Option<Time>,
    suspended: bool,
    announcement: Vec<u8>,
    /// The members that declined the call. Those that only lack a bearer are left out, because the
    /// new process decides admission again.
    declined: Vec<UeId>,
    legs: Vec<FullLegSnapshot>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct FullLegSnapshot {
    /// `None` for the shared leg.
    owner: Option<UeId>,
    phase: Phase,
    burst_began: Time,
    last_packet: Time,
    talker: Talker,
    own_talker: Option<UeId>,
    floor: Option<Floor>,
    #[serde(default)]
    shared_floor: Option<SharedFloor>,
    /// That of a UE's own leg.
    #[serde(default)]
    announcement: Vec<u8>,
    windows: Vec<Window>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct UeSnapshot {
    id: UeId,
    #[serde(rename = "terminal")]
    floor_state: Option<UeFloorSnapshot>,
    /// Present only if an address may still be learned. Otherwise the learned addresses are enough,
    /// and they are restored by an update.
    latches: Option<Latches>,
    #[serde(rename = "places")]
    slots: Vec<SlotSnapshot>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct SlotSnapshot {
    of: SlotPurpose,
    #[serde(rename = "seat")]
    assignment: Option<(CallId, Rule)>,
    stream: Option<(Run, Rewriter)>,
}

/// Identifies a UE's slot without its id, which differs between engines.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum SlotPurpose {
    Session(u8),
    Bearer(CallId),
}

impl Engine {
    /// Plays the packets that are held for a possible change of talker, because a snapshot cannot
    /// carry them.
    pub fn stop_waiting(&mut self) {
        while let Some(leg) = self.second_talkers.first_leg() {
            self.change_talker(leg);
            self.drop_waiting(leg);
        }
    }

    /// Takes the snapshot from which another engine can [resume](Self::resume).
    pub fn live(&self) -> EngineSnapshot {
        EngineSnapshot {
            calls: self
                .calls
                .iter()
                .filter_map(|(id, call)| self.snapshot_call(id, call))
                .collect(),
            ues: self.ues.iter().filter_map(|(id, ue)| self.snapshot_ue(id, ue)).collect(),
            latest_run: self.egress.latest_run,
        }
    }

    /// Resumes from another engine's snapshot. Calls and UEs that this engine lacks are skipped.
    pub fn resume(&mut self, snapshot: EngineSnapshot) {
        self.egress.latest_run = snapshot.latest_run;
        snapshot.calls.into_iter().for_each(|call| _ = self.resume_call(call));
        snapshot.ues.into_iter().for_each(|ue| _ = self.resume_ue(ue));
    }

    fn snapshot_call(&self, id: CallId, call: &Call) -> Option<CallSnapshot> {
        let legs = Vec::from_iter(call.legs.iter().filter_map(|&leg| self.snapshot_leg(leg)));
        let members = call.legs.iter().flat_map(|&leg| &self.legs[leg].members);
        (call.is_running() || !legs.is_empty()).then(|| CallSnapshot {
            id,
            kind_override: call.kind_override,
            declarers: call.declarers.clone(),
            last_activity: call.last_activity,
            suspended: call.suspended,
            announcement: call.announcement.clone(),
            declined: members
                .filter(|own| own.excluded == Some(Rule::Declined))
                .map(|own| own.ue)
                .collect(),
            legs,
        })
    }

    fn snapshot_leg(&self, id: LegId) -> Option<FullLegSnapshot> {
        let leg = &self.legs[id];
        let floor = leg.floor.as_deref().filter(|floor| floor.has_been_used());
        let owner = leg.members.first().filter(|_| id != self.calls[leg.call].shared_leg());
        (leg.phase != Phase::Silent || floor.is_some() || leg.shared_floor.is_some()).then(|| {
            FullLegSnapshot {
                owner: owner.map(|member| member.ue),
                phase: leg.phase,
                burst_began: leg.burst_began,
                last_packet: leg.last_packet,
                talker: leg.talker.clone(),
                own_talker: leg.own_talker,
                floor: floor.cloned(),
                shared_floor: leg.shared_floor,
                announcement: leg.announcement.clone(),
                windows: floor.map(Floor::windows).unwrap_or_default(),
            }
        })
    }

    fn snapshot_ue(&self, id: UeId, ue: &Ue) -> Option<UeSnapshot> {
        let slots = ue.slots.iter().enumerate().filter_map(|(index, &slot)| {
            let assignment = self.slots[slot]
                .assignment()
                .map(|assignment| (self.legs[assignment.leg].call, assignment.rule));
            let stream = self.egress.stream(slot);
            if assignment.is_none() && stream.is_none() {
                return None;
            }
            let of = if index < ue.session_slots().len() {
                SlotPurpose::Session(index as u8)
            } else {
                let mut memberships = ue.memberships.iter();
                let own = memberships.find(|&&own| self.member(own).bearer == Some(slot))?;
                SlotPurpose::Bearer(self.legs[own.leg].call)
            };
            Some(SlotSnapshot { of, assignment, stream })
        });
        let slots = Vec::from_iter(slots);
        let floor_state = ue.floor_state.as_ref().and_then(|floor_state| floor_state.snapshot());
        let latches =
            ue.addressing.as_ref().map(|own| own.session.latches).filter(Latches::is_moving);
        (!slots.is_empty() || floor_state.is_some() || latches.is_some()).then_some(UeSnapshot {
            id,
            floor_state,
            latches,
            slots,
        })
    }

    fn resume_call(&mut self, snapshot: CallSnapshot) -> Option<()> {
        let (id, call) = (snapshot.id, self.calls.get_mut(snapshot.id)?);
        (call.kind_override, call.last_activity, call.suspended) =
            (snapshot.kind_override, snapshot.last_activity, snapshot.suspended);
        call.announcement.extend(snapshot.announcement);
        call.declarers = snapshot.declarers;
        snapshot.legs.into_iter().for_each(|leg| _ = self.resume_leg_of(id, leg));
        for ue in snapshot.declined {
            if self.ues.get(ue).is_some() && self.membership(ue, id).is_some() {
                self.exclude(ue, id, Some(Rule::Declined));
            }
        }
        if snapshot.last_activity.is_some() {
            self.map_call(id);
        }
        self.arm_call(id);
        self.report_running(id);
        Some(())
    }

    fn resume_leg_of(&mut self, call: CallId, snapshot: FullLegSnapshot) -> Option<()> {
        let id = match snapshot.owner {
            Some(ue) => self.ues.get(ue).and_then(|_| self.membership(ue, call))?.leg,
            None => self.calls[call].shared_leg(),
        };
        self.set_phase(id, snapshot.phase);
        self.latest_burst = self.latest_burst.max(snapshot.burst_began);
        let leg = &mut self.legs[id];
        (leg.burst_began, leg.last_packet) = (snapshot.burst_began, snapshot.last_packet);
        (leg.talker, leg.own_talker) = (snapshot.talker, snapshot.own_talker);
        leg.shared_floor = snapshot.shared_floor;
        leg.announcement.extend(snapshot.announcement);
        if let Some(floor) = snapshot.floor {
            self.resume_floor(id, floor, &snapshot.windows);
        }
        self.arm_leg(id);
        Some(())
    }

    fn resume_ue(
        &mut self,
        UeSnapshot { id, floor_state, latches, slots }: UeSnapshot,
    ) -> Option<()> {
        if let Some((addressing, latches)) = self.ues.get_mut(id)?.addressing.as_mut().zip(latches)
        {
            addressing.session.latches.resume(latches);
        }
        floor_state.into_iter().for_each(|floor_state| self.resume_ue_floor(id, floor_state));
        for SlotSnapshot { of, assignment, stream } in slots {
            let slot = match of {
                SlotPurpose::Session(index) => {
                    *self.ues[id].session_slots().get(usize::from(index))?
                }
                SlotPurpose::Bearer(call) => {
                    self.member(self.membership_if_known(id, call)?).bearer?
                }
            };
            if let Some((call, rule)) = assignment {
                self.restore_assignment(self.membership_if_known(id, call)?, slot, rule);
            }
            stream.into_iter().for_each(|stream| self.egress.resume_stream(slot, stream));
        }
        Some(())
    }

    fn membership_if_known(&self, ue: UeId, call: CallId) -> Option<super::state::Membership> {
        self.calls.get(call).and_then(|_| self.membership(ue, call))
    }
}
