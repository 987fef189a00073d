//! Keeps copies of other nodes' groups, and the trunks of the groups that span nodes.

use std::collections::BTreeMap;

use talkburst_dataplane::tables::{CallId, TrunkKey, Update};

use crate::core::api::command::{Command, Id, Outcome};
use crate::core::api::{Name, Refusal};
use crate::core::directory::registry::{GroupOwnerRow, GroupSubscription};
use crate::core::directory::transaction::Transaction;
use crate::core::directory::{Edit, Group, Sharing, SharingRole};

impl Transaction<'_> {
    /// Runs a command for the ng port. Any dialog may change its call's kind, so that command is
    /// forwarded to the group's owner node.
    pub fn run_for_dialog(&mut self, command: &Command) -> Result<Outcome, Refusal> {
        self.is_for_dialog = true;
        let result = self.run(0, command);
        self.is_for_dialog = false;
        let (Command::SetKind(set), Err(Refusal { node: Some(owner_node), .. })) =
            (command, &result)
        else {
            return result;
        };
        self.effects.forwarded_commands.push((owner_node.clone(), command.clone()));
        // The members' own legs work without the owner node, so their emergency must not wait for
        // it. Nor must the declarer's floor request, which takes a faster way there.
        match self.directory.groups.find(set.call.as_str()) {
            Some(call) if self.directory.groups.links(call).own_legs > 0 => self.set_kind(set)?,
            Some(call) => self.declare(call, set.initiator.as_ref(), set.kind),
            None => {}
        }
        Ok(Outcome::default())
    }

    /// Copies a group that is about to be joined, if the registry shows that another node owns it.
    pub fn fetch_group(&mut self, id: &Id) -> Result<(), Refusal> {
        let directory = &*self.directory;
        if directory.cluster.elsewhere.is_empty() || directory.groups.find(id.as_str()).is_some() {
            return Ok(());
        }
        match directory.cluster.elsewhere.get(&Name::Group(id.clone())).cloned() {
            Some((owner_node, Some(owner_row))) if !owner_row.is_closed => {
                self.copy_group(owner_node, &owner_row)
            }
            _ => Ok(()),
        }
    }

    pub fn copy_group(&mut self, owner_node: Id, owner_row: &GroupOwnerRow) -> Result<(), Refusal> {
        let sharing = Sharing {
            key: owner_row.key,
            role: SharingRole::MemberNode { owner_node, address: owner_row.address },
        };
        self.replace_group(&self.directory.as_copied(&owner_row.settings), None, Some(sharing))
            .map(drop)
    }

    /// Removes the copies that have no members left.
    pub fn drop_unused_copies(&mut self) {
        let groups = &self.directory.groups;
        let is_unused = |&call: &CallId| {
            groups.get(call).and_then(Group::owner_node).is_some()
                && groups.links(call).members.is_empty()
        };
        Vec::from_iter(self.planner.touched().filter(is_unused))
            .into_iter()
            .for_each(|call| self.remove_group(call));
    }

    pub fn set_member_nodes(
        &mut self,
        call: CallId,
        member_nodes: BTreeMap<Id, GroupSubscription>,
    ) {
        let mut group = self.directory.groups[call].clone();
        let has_shrunk = |(node, old): (&Id, &GroupSubscription)| {
            member_nodes.get(node).is_none_or(|new| {
                new.members < old.members || !old.required.is_subset(&new.required)
            })
        };
        self.effects.shrunk.extend(group.subscriptions().any(has_shrunk).then_some(call));
        if let Some(sharing) = &mut group.sharing {
            sharing.role = SharingRole::Owner { member_nodes };
        }
        self.planner.involve(self.directory, call, self.directory.ports.worker(group.port));
        self.edit(Edit::Group(call, Some(group.into())));
        self.publish_trunks(call);
    }

    /// Sends a group's trunks to the workers. Restoring rows does not call this, because only an
    /// active process may send to other nodes.
    pub fn publish_trunks(&mut self, call: CallId) {
        let group = &self.directory.groups[call];
        if let Some(trunks) = group.trunks() {
            self.planner.update_shared_leg(
                call,
                self.directory.ports.worker(group.port),
                Update::Trunks(call, trunks.into()),
            );
        }
    }

    /// Lists this node's registry rows that the transaction may have changed so far.
    pub fn registry_changes(&self) -> impl Iterator<Item = Name> {
        let directory = &*self.directory;
        let of_group = |call, group: Option<&Group>| {
            group
                .filter(|group| group.sharing.is_some())
                .map(|group| directory.registry_name(call, group))
        };
        let edited = self.undo_edits().filter_map(move |edit| match *edit {
            Edit::Ue(ue, ref old) if old.is_none() || directory.ues.get(ue).is_none() => {
                Some(Name::Ue(directory.ues.name(ue).clone()))
            }
            Edit::User(user, _) => Some(Name::User(directory.users.name(user).clone())),
            Edit::Group(call, ref old) => {
                of_group(call, directory.groups.get(call).or(old.as_deref()))
            }
            _ => None,
        });
        let copies = self.planner.touched().filter_map(move |call| {
            of_group(call, directory.groups.get(call).filter(|group| group.owner_node().is_some()))
        });
        directory.cluster.name.is_some().then(|| edited.chain(copies)).into_iter().flatten()
    }

    /// Returns how a group that is put on this node is shared with the cluster.
    pub(super) fn sharing_for(&mut self, call: CallId) -> Option<Sharing> {
        let before = self.directory.groups.get(call).and_then(|group| group.sharing.as_deref());
        let cluster = &mut self.directory.cluster;
        if before.is_some() || self.is_for_dialog || cluster.name.is_none() {
            return before.cloned();
        }
        cluster.serial = cluster.serial.wrapping_add(1);
        Some(Sharing {
            key: TrunkKey::new(call, cluster.serial),
            role: SharingRole::Owner { member_nodes: BTreeMap::new() },
        })
    }
}
