//! The directory's tables: what they hold, how large they may grow, and how they are edited.
//!
//! A new table gets a field, a limit and an edit here.

use std::collections::BTreeMap;

use hashbrown::HashMap;
use serde::Deserialize;
use talkburst_dataplane::tables::{CallId, RelayId};
use talkburst_dataplane::wire::srtcp::Indexes;

use super::name_table::NameTable;
use super::records::{GroupLinks, UeLinks};
use super::{
    Affiliated, ClusterState, FirstFilling, FloorProtection, Group, KeyScope, PortShards, Ports,
    Relay, Ue, UeKey, WorkerAssignments,
};
use crate::core::api::command::{Command, Id, PutPool, PutUser};
use crate::core::api::{Code, Refusal};
use crate::core::settings::Defaults;

pub struct Directory {
    pub assignments: WorkerAssignments,
    pub defaults: Defaults,
    pub limits: Limits,
    /// Whether the node refuses new UEs and relays.
    pub draining: bool,
    /// What the configuration file declared when it was last read.
    pub declared: Vec<Command>,
    pub ues: NameTable<UeKey, Ue, UeLinks>,
    pub groups: NameTable<CallId, Group, GroupLinks>,
    /// The users by index, each with the UEs that it is signed in on.
    pub users: NameTable<usize, PutUser, Vec<UeKey>>,
    pub pools: BTreeMap<Id, PutPool>,
    /// Only the affiliations with settings of their own. Most have none.
    pub(super) affiliations: HashMap<(UeKey, CallId), Affiliated>,
    pub relays: NameTable<RelayId, Relay, ()>,
    pub keys: BTreeMap<KeyScope, FloorProtection>,
    pub indexes: Indexes,
    pub ports: Ports,
    pub cluster: ClusterState,
    pub first_filling: Option<FirstFilling>,
}

/// The largest size of each table, and what else the node does not allow.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub struct Limits {
    pub ues: usize,
    pub groups: usize,
    pub users: usize,
    pub relays: usize,
    pub pools: usize,
    pub keys: usize,
    /// The most affiliations of one UE.
    pub affiliations: u16,
    /// Whether the node allows ambient listening.
    pub ambient_listening: bool,
}

impl Default for Limits {
    fn default() -> Self {
        const MANY: usize = 2_000_000;
        Self {
            ues: MANY,
            groups: MANY / 2,
            users: MANY,
            relays: MANY / 2,
            pools: 10_000,
            keys: MANY,
            affiliations: 4096,
            ambient_listening: true,
        }
    }
}

/// The changes to the directory that are stored and can be undone. `None` removes.
pub enum Edit {
    Ue(UeKey, Option<Ue>),
    Group(CallId, Option<Box<Group>>),
    User(usize, Option<PutUser>),
    Pool(Id, Option<PutPool>),
    Affiliation(UeKey, CallId, Option<Affiliated>),
    Relay(RelayId, Option<Box<Relay>>),
    Key(KeyScope, Option<FloorProtection>),
    Declared(Vec<Command>),
}

/// How full a table is.
#[derive(Clone, Copy)]
pub(super) struct Size {
    /// Its key under `[limits]`.
    name: &'static str,
    records: usize,
    limit: usize,
}

type Sizes = [Size; 6];

impl Directory {
    pub fn new(workers: usize, defaults: Defaults, mut ports: Ports) -> Self {
        ports.shards = PortShards::new(workers);
        let (ues, groups, users, pools, affiliations, relays, keys, indexes) = Default::default();
        let (assignments, limits, draining, declared) =
            (WorkerAssignments::new(workers), Limits::default(), false, Vec::new());
        Self {
            assignments,
            defaults,
            limits,
            draining,
            declared,
            ues,
            groups,
            users,
            pools,
            affiliations,
            relays,
            keys,
            indexes,
            ports,
            cluster: ClusterState::default(),
            first_filling: None,
        }
    }

    /// Frees the ids of what the last batch removed. They are kept until now so that the batch's
    /// events can be named.
    pub fn release(&mut self) {
        self.ues.release();
        self.groups.release();
        self.users.release();
        self.relays.release();
    }

    pub(super) fn sizes(&self) -> Sizes {
        // Every field is named, so that a new table cannot be left without a limit.
        let Self {
            ues,
            relays,
            groups,
            users,
            pools,
            keys,
            limits,
            // Their limit is for each UE, and `affiliate` checks it.
            affiliations: _,
            assignments: _,
            defaults: _,
            draining: _,
            declared: _,
            indexes: _,
            ports: _,
            cluster: _,
            first_filling: _,
        } = self;
        [
            ("ues", ues.len(), limits.ues),
            ("relays", relays.len(), limits.relays),
            ("groups", groups.len(), limits.groups),
            ("users", users.len(), limits.users),
            ("pools", pools.len(), limits.pools),
            ("keys", keys.len(), limits.keys),
        ]
        .map(|(name, records, limit)| Size { name, records, limit })
    }

    /// Refuses if a table has grown beyond its limit. A table that was already over its limit may
    /// stay so.
    pub(super) fn check_growth(&self, before: Sizes) -> Result<(), Refusal> {
        for (Size { name, records, limit }, before) in self.sizes().into_iter().zip(before) {
            if records > before.records && records > limit {
                let cause = format!("the node has its limit of {limit} {name} (`limits.{name}`)");
                return Err(Refusal::new(Code::LimitReached, cause));
            }
        }
        Ok(())
    }

    /// Makes an edit, updates every index, and returns the edit that undoes it.
    pub(super) fn edit(&mut self, edit: Edit) -> Edit {
        match edit {
            Edit::Declared(new) => Edit::Declared(std::mem::replace(&mut self.declared, new)),
            Edit::Ue(key, new) => {
                self.ports.exchange(
                    self.ues.get(key).map(Ue::rx_filter),
                    new.as_ref().map(Ue::rx_filter),
                );
                let users = [self.ues.get(key), new.as_ref()].map(|ue| ue?.user.clone());
                let [old_user, new_user] = users.map(|user| Some(self.users.intern(&user?)));
                old_user
                    .into_iter()
                    .for_each(|user| self.users.links_mut(user).retain(|&other| other != key));
                new_user.into_iter().for_each(|user| self.users.links_mut(user).push(key));
                Edit::Ue(key, self.ues.replace(key, new))
            }
            Edit::Group(key, new) => {
                self.ports.exchange(
                    self.groups.get(key).map(Group::rx_filter),
                    new.as_deref().map(Group::rx_filter),
                );
                self.cluster.exchange(self.groups.get(key), new.as_deref());
                Edit::Group(key, self.groups.replace(key, new.map(|group| *group)).map(Box::new))
            }
            Edit::Relay(id, new) => {
                let (old, next) = (
                    self.relays.get(id).map(Relay::rx_filters),
                    new.as_deref().map(Relay::rx_filters),
                );
                // Free both old receive filters first, since the two ends may have swapped addresses.
                old.into_iter()
                    .flatten()
                    .for_each(|rx_filter| self.ports.exchange(Some(rx_filter), None));
                next.into_iter()
                    .flatten()
                    .for_each(|rx_filter| self.ports.exchange(None, Some(rx_filter)));
                Edit::Relay(id, self.relays.replace(id, new.map(|relay| *relay)).map(Box::new))
            }
            Edit::Key(scope, Some(new)) => Edit::Key(scope.clone(), self.keys.insert(scope, new)),
            Edit::Key(scope, None) => Edit::Key(scope.clone(), self.keys.remove(&scope)),
            Edit::User(key, new) => Edit::User(key, self.users.replace(key, new)),
            Edit::Pool(id, Some(new)) => Edit::Pool(id.clone(), self.pools.insert(id, new)),
            Edit::Pool(id, None) => Edit::Pool(id.clone(), self.pools.remove(&id)),
            Edit::Affiliation(ue, call, new) => {
                let old = self.affiliation(ue, call);
                self.ports.exchange(old.and_then(|old| old.leg), new.and_then(|new| new.leg));
                self.ports
                    .exchange(old.and_then(|old| old.claim()), new.and_then(|new| new.claim()));
                let [had, has] =
                    [old, new].map(|own| u32::from(own.is_some_and(|own| own.leg.is_some())));
                let legs = &mut self.groups.links_mut(call).own_legs;
                *legs = *legs + has - had;
                match new.filter(|&new| new != Affiliated::default()) {
                    Some(special) => self.affiliations.insert((ue, call), special),
                    None => self.affiliations.remove(&(ue, call)),
                };
                match (old, new) {
                    (None, Some(_)) => self.link(ue, call),
                    (Some(_), None) => self.unlink(ue, call),
                    _ => {}
                }
                Edit::Affiliation(ue, call, old)
            }
        }
    }

    pub(super) fn link(&mut self, ue: UeKey, call: CallId) {
        let ((worker, _), workers) = (self.locate(ue), self.workers());
        let group = self.groups.links_mut(call);
        self.ues.links_mut(ue).groups.push((call, group.members.len() as u32));
        group.members.push(ue);
        group.members_on.resize(workers, 0);
        group.members_on[usize::from(worker)] += 1;
    }

    fn unlink(&mut self, ue: UeKey, call: CallId) {
        let (worker, _) = self.locate(ue);
        let links = self.ues.links_mut(ue);
        let (_, position) =
            links.groups.swap_remove(links.position_in(call).expect("it is a member"));
        let group = self.groups.links_mut(call);
        group.members_on[usize::from(worker)] -= 1;
        group.members.swap_remove(position as usize);
        if let Some(&moved) = group.members.get(position as usize) {
            let links = self.ues.links_mut(moved);
            let index = links.position_in(call).expect("it is a member");
            links.groups[index].1 = position;
        }
    }
}
