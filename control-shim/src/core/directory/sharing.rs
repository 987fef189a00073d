//! The directory's part in a cluster: which node owns what, and which nodes share each group.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use talkburst_dataplane::tables::{CallId, FloorKey, NodeId, TrunkKey, Trunks};

use super::{Directory, Group, UeKey};
use crate::core::api::command::{Address, Id, PutGroup};
use crate::core::api::{Code, Name, Refusal};
use crate::core::directory::registry::{GroupOwnerRow, GroupSubscription};

#[derive(Default)]
pub struct ClusterState {
    /// This node's name, or `None` if it is not in a cluster.
    pub name: Option<Id>,
    /// Numbers the groups that are put on this node. It starts at a value that an earlier process
    /// is unlikely to have used.
    pub serial: u32,
    /// How many of the node's groups are copies.
    pub copies: usize,
    /// How many trunks there are to each node.
    pub peers: BTreeMap<Id, usize>,
    /// The owner nodes that were looked up for the current transaction, with the owner's row for a
    /// group.
    pub elsewhere: HashMap<Name, (Id, Option<Box<GroupOwnerRow>>)>,
}

/// How a group is shared between nodes. A group that a dialog made is not shared.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sharing {
    pub key: TrunkKey,
    pub role: SharingRole,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SharingRole {
    #[serde(rename = "host")]
    Owner {
        #[serde(rename = "guests")]
        member_nodes: BTreeMap<Id, GroupSubscription>,
    },
    #[serde(rename = "guest")]
    MemberNode {
        #[serde(rename = "host")]
        owner_node: Id,
        address: Address,
    },
}

impl ClusterState {
    /// Updates the counts of copies and trunks when one group record replaces another.
    pub(super) fn exchange(&mut self, old: Option<&Group>, new: Option<&Group>) {
        for (group, step) in
            [(new, 1), (old, -1)].into_iter().filter_map(|(group, step)| Some((group?, step)))
        {
            self.copies = self.copies.wrapping_add_signed(group.owner_node().map_or(0, |_| step));
            for (node, _) in group.peers() {
                let count = self.peers.entry(node.clone()).or_default();
                *count = count.wrapping_add_signed(step);
            }
        }
        self.peers.retain(|_, count| *count > 0);
    }

    pub fn trunks(&self) -> usize {
        self.peers.values().sum()
    }
}

impl Group {
    /// Returns the group's owner node, if this node has only a copy.
    pub fn owner_node(&self) -> Option<&Id> {
        if let SharingRole::MemberNode { owner_node, .. } = &self.sharing.as_ref()?.role {
            Some(owner_node)
        } else {
            None
        }
    }

    pub fn subscriptions(&self) -> impl Iterator<Item = (&Id, &GroupSubscription)> {
        let role = self.sharing.as_ref().map(|sharing| &sharing.role);
        let member_nodes = if let Some(SharingRole::Owner { member_nodes }) = role {
            Some(member_nodes)
        } else {
            None
        };
        member_nodes.into_iter().flatten()
    }

    /// The nodes that it has trunks to, with their addresses.
    pub fn peers(&self) -> Vec<(&Id, Address)> {
        match self.sharing.as_ref().map(|sharing| &sharing.role) {
            Some(SharingRole::MemberNode { owner_node, address }) => vec![(owner_node, *address)],
            _ => self
                .subscriptions()
                .map(|(node, subscription)| (node, subscription.address))
                .collect(),
        }
    }

    pub fn trunks(&self) -> Option<Trunks> {
        let peers =
            self.peers().into_iter().map(|(node, address)| (NodeId::from(number(node)), address.0));
        Some(Trunks::new(self.sharing.as_ref()?.key, peers.collect()))
    }
}

impl Directory {
    pub fn sharing_of(&self, group: &Id) -> Option<(CallId, &Sharing)> {
        let call = self.groups.find(group.as_str())?;
        Some((call, self.groups[call].sharing.as_deref()?))
    }

    pub fn is_home_of(&self, name: &Name) -> bool {
        match name {
            Name::Ue(id) => self.ues.find(id.as_str()).is_some(),
            Name::User(id) => self.users.find(id.as_str()).is_some(),
            Name::Group(id) | Name::Subscription(id) => self
                .sharing_of(id)
                .is_some_and(|(_, sharing)| matches!(sharing.role, SharingRole::Owner { .. })),
        }
    }

    /// Refuses a name that another node is known to own. A group that a dialog made here hides
    /// another node's group of the same name.
    pub fn check_home(&self, field: &str, name: &Name) -> Result<(), Refusal> {
        let own = if let Name::Group(id) = name { self.groups.find(id.as_str()) } else { None };
        match own {
            Some(call) => self.groups[call]
                .owner_node()
                .map_or(Ok(()), |owner_node| Err(wrong_node(field, name, owner_node))),
            None => self.check_unclaimed(field, name),
        }
    }

    pub fn check_unclaimed(&self, field: &str, name: &Name) -> Result<(), Refusal> {
        self.cluster
            .elsewhere
            .get(name)
            .map_or(Ok(()), |(node, _)| Err(wrong_node(field, name, node)))
    }

    /// Returns the key that a UE's floor SSRC is made from. It includes the node, because a
    /// controlling server tells all UEs on a shared leg apart by SSRC.
    pub fn floor_key(&self, ue: UeKey) -> FloorKey {
        FloorKey::new(self.cluster.name.as_ref().map_or(0, number).wrapping_add(ue.into()))
    }

    /// Counts a group's members on all nodes. Other nodes' counts are capped at what the group's
    /// conditions need.
    pub fn member_count(&self, call: CallId) -> usize {
        let member_nodes = self.groups[call]
            .subscriptions()
            .map(|(_, subscription)| subscription.members as usize);
        self.groups.links(call).members_on.iter().sum::<u32>() as usize
            + member_nodes.sum::<usize>()
    }

    /// Those of a group's required members that this node has.
    pub fn required_here(&self, call: CallId) -> BTreeSet<Id> {
        let Some(required) = &self.groups[call].settings.required_members else {
            return BTreeSet::new();
        };
        let members = self.groups.links(call).members.iter().map(|&ue| self.ues[ue].identity());
        members.filter(|member| required.contains(*member)).cloned().collect()
    }

    /// Turns the owner node's settings into those of a copy. Each node has its own ports, multicast
    /// bearers and pools.
    pub fn as_copied(&self, settings: &PutGroup) -> PutGroup {
        let pool = settings.pool.clone().filter(|pool| self.pools.contains_key(pool));
        PutGroup { port: None, multicast: None, pool, ..settings.clone() }
    }

    /// Lists everything that this node has a registry row for.
    pub fn registry_names(&self) -> impl Iterator<Item = Name> {
        let groups = self.groups.keys_from(0).filter(|&call| self.groups[call].sharing.is_some());
        let groups = groups.map(|call| self.registry_name(call, &self.groups[call]));
        let ues = self.ues.keys_from(0).map(|ue| Name::Ue(self.ues.name(ue).clone()));
        let users = self.users.keys_from(0).map(|user| Name::User(self.users.name(user).clone()));
        ues.chain(users).chain(groups).filter(|_| self.cluster.name.is_some())
    }

    pub fn registry_name(&self, call: CallId, group: &Group) -> Name {
        let id = self.groups.name(call).clone();
        if group.owner_node().is_some() { Name::Subscription(id) } else { Name::Group(id) }
    }

    pub fn owner_row(&self, id: &Id) -> Option<GroupOwnerRow> {
        let (call, &Sharing { key, role: SharingRole::Owner { .. } }) = self.sharing_of(id)? else {
            return None;
        };
        let Group { settings, port, ad_hoc, .. } = &self.groups[call];
        let address = self.ports.trunk_address(*port);
        Some(GroupOwnerRow {
            settings: settings.clone(),
            is_closed: ad_hoc.is_some(),
            key,
            address,
        })
    }

    pub fn subscription(&self, id: &Id) -> Option<GroupSubscription> {
        let (call, &Sharing { key, .. }) = self.sharing_of(id)?;
        let group = &self.groups[call];
        let enough = group.settings.min_members.max(group.settings.min_members_to_continue);
        Some(GroupSubscription {
            owner_node: group.owner_node()?.clone(),
            key,
            address: self.ports.trunk_address(group.port),
            members: (self.groups.links(call).members.len() as u32).min(enough.unwrap_or(0).max(2)),
            required: self.required_here(call),
            has_own_legs: self.groups.links(call).own_legs > 0,
        })
    }
}

fn wrong_node(field: &str, name: &Name, node: &Id) -> Refusal {
    let refusal = Refusal::field(Code::WrongNode, field, format!("{name} is on node {node:?}"));
    Refusal { node: Some(node.clone()), ..refusal }
}

/// FNV-1a of a node's name, which every process and release must agree on.
fn number(node: &Id) -> usize {
    let step = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    node.as_str().bytes().fold(0x811c_9dc5, step) as usize
}
