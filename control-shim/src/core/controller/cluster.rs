//! Looks names up in the cluster registry before a change, and follows other nodes' changes.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashSet;
use serde::de::DeserializeOwned;
use talkburst_dataplane::tables::CallId;

use super::Controller;
use crate::core::api::command::{Command, Id};
use crate::core::api::{Code, Name, Refusal};
use crate::core::directory::registry::{GroupOwnerRow, GroupSubscription, RegistryAnswer};
use crate::core::directory::{Directory, Sharing, SharingRole};
use crate::core::engines::EngineSet;
use crate::core::persist::{Key, registry_row};

/// The registry's rows for some names, by node.
struct RegistryRows {
    rows: BTreeMap<Name, BTreeMap<Id, String>>,
    whole: BTreeSet<Id>,
    is_refilling: bool,
}

/// A change that makes a group agree with the registry.
enum RegistryUpdate {
    MemberNodes(BTreeMap<Id, GroupSubscription>),
    Copy(Id, Box<GroupOwnerRow>),
    Removal,
}

impl<P: EngineSet> Controller<P> {
    /// Looks up the owner node of everything that the commands may need, for the transaction that
    /// follows.
    pub(super) fn load_registry_rows_for<'a>(
        &mut self,
        commands: impl Iterator<Item = &'a Command>,
    ) -> Result<(), Refusal> {
        if self.registry.is_none() {
            return Ok(());
        }
        let (mut names, users) = (Vec::new(), &self.directory.users);
        for command in commands {
            names.extend(command.subjects().into_iter().map(|(_, name)| name));
            names.extend(command.other_groups().iter().cloned().map(Name::Group));
            // Signing in affiliates to groups that only the user's profile names.
            if let Command::SignIn(own) = command
                && let Some(user) = users.find(own.user.as_str())
            {
                names
                    .extend(users[user].implicit_groups.iter().flatten().cloned().map(Name::Group));
            }
        }
        self.load_registry_rows(names)
    }

    /// Looks up the owner node of each name, and of the groups that are chained or subordinate to a
    /// named group.
    pub(super) fn load_registry_rows(&mut self, mut names: Vec<Name>) -> Result<(), Refusal> {
        let (mut seen, mut elsewhere) = (HashSet::new(), hashbrown::HashMap::new());
        while self.registry.is_some() && !names.is_empty() {
            names.retain(|name| seen.insert(name.clone()));
            let asked = Vec::from_iter(
                names.iter().filter(|name| !self.directory.is_home_of(name)).cloned(),
            );
            let answer = self.look_up(&asked)?;
            let is_open = |name: &&Name| match name {
                Name::Group(id) if self.directory.groups.find(id.as_str()).is_some() => false,
                _ => !answer.rows.contains_key(name),
            };
            if let Some(name) = asked.iter().filter(|_| answer.is_refilling).find(is_open) {
                let cause = format!(
                    "Redis has lost rows, so whether another node has {name} is not known yet"
                );
                return Err(Refusal::new(Code::Unavailable, cause));
            }
            // Update the copies first, so that no affiliation goes to a stale copy of a group that
            // was put again.
            self.apply_registry_rows(&asked, &answer)?;
            for (name, rows) in answer.rows {
                let other = rows
                    .into_iter()
                    .find(|(node, _)| Some(node) != self.directory.cluster.name.as_ref());
                let Some((node, row)) = other else { continue };
                let owner_row = matches!(name, Name::Group(_))
                    .then(|| read::<Box<GroupOwnerRow>>(&node, &name, &row));
                elsewhere.insert(name, (node, owner_row.transpose()?));
            }
            let linked = names.iter().filter_map(|name| {
                let Name::Group(id) = name else { return None };
                let own = self
                    .directory
                    .groups
                    .find(id.as_str())
                    .map(|call| &self.directory.groups[call].settings);
                let settings = own.or_else(|| Some(&elsewhere.get(name)?.1.as_ref()?.settings))?;
                Some(settings.chained.iter().chain(&settings.subordinates).flatten().cloned())
            });
            names = linked.flatten().map(Name::Group).collect();
        }
        self.directory.cluster.elsewhere = elsewhere;
        Ok(())
    }

    /// Refuses with `wrong_node` if only another node has the name.
    pub(super) fn check_presence(&mut self, field: &str, name: &Name) -> Result<(), Refusal> {
        if matches!(name, Name::Group(id) if self.directory.groups.find(id.as_str()).is_some()) {
            return Ok(());
        }
        self.load_registry_rows(vec![name.clone()])?;
        let checked = self.directory.check_home(field, name);
        self.directory.cluster.elsewhere.clear();
        checked
    }

    /// Opens, changes and closes the trunks of some groups, to match the registry.
    pub fn follow_registry(&mut self, groups: impl IntoIterator<Item = Id>) -> Result<(), Refusal> {
        let shared = groups.into_iter().filter(|id| self.directory.sharing_of(id).is_some());
        let names =
            Vec::from_iter(shared.flat_map(|id| [Name::Group(id.clone()), Name::Subscription(id)]));
        let answer = self.look_up(&names)?;
        // The node's own rows hold its address, which a restart may have changed.
        for name in &names {
            let stored = self.directory.cluster.name.as_ref().and_then(|own| answer.row(name, own));
            if stored != registry_row(&self.directory, name).1.as_ref().map(|row| row.get()) {
                self.state_writer.mark(Key::Registry(name.clone()), self.now);
            }
            if let (Name::Group(_), Some(rows)) = (name, answer.rows.get(name))
                && rows.len() > 1
            {
                tracing::error!(
                    "{name} is on each of {:?}; remove it from all but one",
                    Vec::from_iter(rows.keys())
                );
            }
        }
        self.apply_registry_rows(&names, &answer)
    }

    /// Does [`Self::follow_registry`] for up to `most` groups from index `start`. Returns the index
    /// to go on from.
    pub fn sweep_registry(&mut self, start: usize, most: usize) -> Result<Option<usize>, Refusal> {
        let groups = &self.directory.groups;
        let mut calls = groups.keys_from(start);
        let names = Vec::from_iter(calls.by_ref().take(most).map(|call| groups.name(call).clone()));
        let next = calls.next().map(usize::from);
        drop(calls);
        self.follow_registry(names).map(|()| next)
    }

    fn look_up(&mut self, names: &[Name]) -> Result<RegistryRows, Refusal> {
        let found = self
            .registry
            .as_mut()
            .filter(|_| !names.is_empty())
            .map(|registry| registry.look_up(names));
        let found = found.transpose().map_err(|cause| Refusal::new(Code::Unavailable, cause))?;
        let RegistryAnswer { rows, whole, is_refilling } = found.unwrap_or_default();
        let mut answer = RegistryRows { rows: BTreeMap::new(), whole, is_refilling };
        for (index, node, row) in rows {
            answer.rows.entry(names[index].clone()).or_default().insert(node, row);
        }
        Ok(answer)
    }

    fn apply_registry_rows(
        &mut self,
        names: &[Name],
        answer: &RegistryRows,
    ) -> Result<(), Refusal> {
        let updates = names.iter().filter_map(|name| {
            // Skip a row that cannot be read, so that the trunks of the other groups are still
            // updated.
            answer
                .needed_update(&self.directory, name)
                .inspect_err(|refusal| tracing::error!("{refusal}"))
                .ok()?
        });
        let updates = Vec::from_iter(updates);
        if updates.is_empty() || self.state_writer.follows {
            return Ok(());
        }
        let amended = self.transact(|transaction, _| {
            for (call, needed_update) in updates {
                match needed_update {
                    RegistryUpdate::MemberNodes(member_nodes) => {
                        transaction.set_member_nodes(call, member_nodes)
                    }
                    RegistryUpdate::Removal => transaction.remove_group(call),
                    RegistryUpdate::Copy(owner_node, owner_row) => {
                        if let Err(refusal) =
                            transaction.attempt(|own| own.copy_group(owner_node, &owner_row))
                        {
                            let group = &owner_row.settings.group;
                            tracing::error!(
                                "group {group:?} keeps its former settings here: {refusal}"
                            );
                        }
                    }
                }
            }
        });
        amended.map(drop)
    }
}

impl RegistryRows {
    fn row(&self, name: &Name, node: &Id) -> Option<&str> {
        Some(self.rows.get(name)?.get(node)?)
    }

    /// Returns the change that a group needs. A member node follows the owner's row, and an owner
    /// node follows the subscriptions.
    fn needed_update(
        &self,
        directory: &Directory,
        name: &Name,
    ) -> Result<Option<(CallId, RegistryUpdate)>, Refusal> {
        let (Name::Group(id) | Name::Subscription(id)) = name else { return Ok(None) };
        let Some((call, &Sharing { key, ref role })) = directory.sharing_of(id) else {
            return Ok(None);
        };
        let needed_update = match (name, role) {
            (Name::Group(_), SharingRole::MemberNode { owner_node, address })
                if self.whole.contains(owner_node) =>
            {
                let owner_row = self
                    .row(name, owner_node)
                    .map(|row| read::<Box<GroupOwnerRow>>(owner_node, name, row));
                match owner_row.transpose()?.filter(|owner_row| owner_row.key == key) {
                    None => Some(RegistryUpdate::Removal),
                    Some(owner_row) => {
                        let is_same = owner_row.address == *address
                            && directory.as_copied(&owner_row.settings)
                                == directory.groups[call].settings;
                        (!is_same).then(|| RegistryUpdate::Copy(owner_node.clone(), owner_row))
                    }
                }
            }
            (Name::Subscription(_), SharingRole::Owner { member_nodes: before }) => {
                let mut member_nodes = before.clone();
                member_nodes.retain(|node, _| !self.whole.contains(node));
                for (node, row) in self.rows.get(name).into_iter().flatten() {
                    let subscription: GroupSubscription = read(node, name, row)?;
                    if subscription.key == key
                        && Some(&subscription.owner_node) == directory.cluster.name.as_ref()
                    {
                        member_nodes.entry(node.clone()).or_insert(subscription);
                    }
                }
                (member_nodes != *before).then_some(RegistryUpdate::MemberNodes(member_nodes))
            }
            _ => None,
        };
        Ok(needed_update.map(|needed_update| (call, needed_update)))
    }
}

fn read<T: DeserializeOwned>(node: &Id, name: &Name, row: &str) -> Result<T, Refusal> {
    serde_json::from_str(row).map_err(|error| {
        Refusal::new(
            Code::Unavailable,
            format!("cannot read what node {node:?} has of {name}: {error}"),
        )
    })
}
