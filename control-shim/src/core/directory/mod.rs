//! Who exists, who is affiliated to what, and on which ports. Free of I/O and clocks.
//!
//! The directory is the authority on what has been provisioned. What calls are doing, and each
//! UE's primary, lock and holds, belong to the engines, since traffic and timers change them.

mod assignments;
mod commands;
mod name_table;
mod plan;
mod ports;
mod records;
pub mod registry;
mod sharing;
mod tables;
mod transaction;

use talkburst_dataplane::tables::{
    CallId, CallProfile, IdleFloorPolicy, RelayId, Routing, UeId, Update, WorkerId, WorkerSet,
};
use talkburst_dataplane::wire::srtcp::SrtcpKey;

pub use assignments::WorkerAssignments;
pub use plan::{Plan, STEP};
pub use ports::{Binder, Interface, Interfaces, PortShards, Ports, StoredPort};
pub use records::{
    AdHoc, Affiliated, FirstFilling, FloorProtection, Group, KeyScope, Relay, Ue, UeKey,
};
pub use sharing::{ClusterState, Sharing, SharingRole};
pub use tables::{Directory, Edit, Limits};
pub use transaction::{AdmissionRequest, Effects, Transaction};

use crate::core::api::command::{Id, PutPool};
use crate::core::api::{Code, Refusal};

/// An action that admission asks of the workers or the directory.
#[derive(Debug)]
pub enum Order {
    Call(CallId, Update),
    SetBearerless(UeKey, CallId, bool),
    /// Removes a private call or broadcast that is over.
    Remove(CallId),
}

impl Directory {
    pub fn workers(&self) -> usize {
        self.assignments.workers()
    }

    pub fn locate(&self, ue: UeKey) -> (WorkerId, UeId) {
        self.assignments.locate(ue)
    }

    pub fn ue_key(&self, worker: WorkerId, ue: UeId) -> UeKey {
        self.assignments.key(worker, ue)
    }

    pub fn relay_worker(&self, relay: RelayId) -> WorkerId {
        self.ports.worker(self.relays[relay].ports[0])
    }

    pub fn key(&self, scope: &KeyScope) -> Option<SrtcpKey> {
        self.keys.get(scope).map(|protection| protection.session.clone())
    }

    /// Builds a group's settings as the workers need them.
    pub fn call_profile(&self, group: &Group) -> CallProfile {
        let mut profile = group.profile(&self.defaults);
        profile.hop_key = self.key(&KeyScope::Group(group.settings.group.clone()));
        profile
    }

    /// The workers that follow a call: the one with its port, and those with its members.
    pub fn followers(&self, call: CallId) -> WorkerSet {
        let Some(group) = self.groups.get(call) else { return WorkerSet::default() };
        let counts = self.groups.links(call).members_on.iter().enumerate();
        let with_members = counts.filter(|&(_, &count)| count > 0).map(|(worker, _)| worker.into());
        with_members.chain([self.ports.worker(group.port)]).collect()
    }

    fn routing(&self, call: CallId) -> Option<Routing> {
        let group = self.groups.get(call)?;
        let gate = match group.has_local_floor() {
            true if self.member_count(call) < 2 => IdleFloorPolicy::Alone,
            true if group.is_conditional() => IdleFloorPolicy::Ask,
            _ => IdleFloorPolicy::Open,
        };
        let (home, has_own_legs) =
            (self.ports.worker(group.port), self.groups.links(call).own_legs > 0);
        Some(Routing { home, followers: self.followers(call), gate, has_own_legs })
    }

    pub fn affiliation(&self, ue: UeKey, call: CallId) -> Option<Affiliated> {
        self.ues.links(ue).position_in(call)?;
        Some(self.affiliations.get(&(ue, call)).copied().unwrap_or_default())
    }

    pub fn find_ue(&self, field: &str, id: &Id) -> Result<UeKey, Refusal> {
        self.ues.find(id.as_str()).ok_or_else(|| not_found(field, "UE", id))
    }

    pub fn find_user(&self, field: &str, id: &Id) -> Result<usize, Refusal> {
        self.users.find(id.as_str()).ok_or_else(|| not_found(field, "user", id))
    }

    pub fn find_pool(&self, field: &str, id: &Id) -> Result<&PutPool, Refusal> {
        self.pools.get(id).ok_or_else(|| not_found(field, "pool", id))
    }

    pub fn find_relay(&self, field: &str, id: &Id) -> Result<RelayId, Refusal> {
        self.relays.find(id.as_str()).ok_or_else(|| not_found(field, "relay", id))
    }

    pub fn find_group(&self, field: &str, id: &Id) -> Result<CallId, Refusal> {
        self.groups.find(id.as_str()).ok_or_else(|| not_found(field, "group", id))
    }
}

fn not_found(field: &str, what: &str, id: &Id) -> Refusal {
    Refusal::field(Code::NotFound, field, format!("there is no {what} {id:?}"))
}
