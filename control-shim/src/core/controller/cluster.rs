//! Asks the roster before a change, and follows what other nodes have changed.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashSet;
use serde::de::DeserializeOwned;
use talkburst_dataplane::tables::CallId;

use super::Controller;
use crate::core::api::command::{Command, Id};
use crate::core::api::{Code, Name, Refusal};
use crate::core::directory::roster::{Found, Listing, Visit};
use crate::core::directory::{Directory, Reach, Role};
use crate::core::engines::Plane;
use crate::core::persist::{Key, roster_row};

/// Each name's rows, by node.
struct Answer {
    rows: BTreeMap<Name, BTreeMap<Id, String>>,
    whole: BTreeSet<Id>,
    is_refilling: bool,
}

/// What a group needs in order to agree with the roster.
enum Amendment {
    Guests(BTreeMap<Id, Visit>),
    Copy(Id, Box<Listing>),
    Removal,
}

impl<P: Plane> Controller<P> {
    /// Finds the homes of all that some commands may need, for the transaction that follows.
    pub(super) fn consult_on<'a>(
        &mut self,
        commands: impl Iterator<Item = &'a Command>,
    ) -> Result<(), Refusal> {
        if self.roster.is_none() {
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
        self.consult(names)
    }

    /// The same for names. Groups bring in those that are chained or subordinate to them.
    pub(super) fn consult(&mut self, mut names: Vec<Name>) -> Result<(), Refusal> {
        let (mut seen, mut elsewhere) = (HashSet::new(), hashbrown::HashMap::new());
        while self.roster.is_some() && !names.is_empty() {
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
            // An affiliation must not go to the copy of a group that has since been put anew.
            self.amend(&asked, &answer)?;
            for (name, rows) in answer.rows {
                let other = rows
                    .into_iter()
                    .find(|(node, _)| Some(node) != self.directory.cluster.name.as_ref());
                let Some((node, row)) = other else { continue };
                let listing = matches!(name, Name::Group(_))
                    .then(|| read::<Box<Listing>>(&node, &name, &row));
                elsewhere.insert(name, (node, listing.transpose()?));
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

    /// Refuses with `wrong_node` what only another node has.
    pub(super) fn check_presence(&mut self, field: &str, name: &Name) -> Result<(), Refusal> {
        if matches!(name, Name::Group(id) if self.directory.groups.find(id.as_str()).is_some()) {
            return Ok(());
        }
        self.consult(vec![name.clone()])?;
        let checked = self.directory.check_home(field, name);
        self.directory.cluster.elsewhere.clear();
        checked
    }

    /// Opens, changes and closes the trunks of some groups, as the roster now has them.
    pub fn follow_roster(&mut self, groups: impl IntoIterator<Item = Id>) -> Result<(), Refusal> {
        let shared = groups.into_iter().filter(|id| self.directory.reach_of(id).is_some());
        let names =
            Vec::from_iter(shared.flat_map(|id| [Name::Group(id.clone()), Name::Visit(id)]));
        let answer = self.look_up(&names)?;
        // The node's own rows have its address, which a restart may have changed.
        for name in &names {
            let stored = self.directory.cluster.name.as_ref().and_then(|own| answer.row(name, own));
            if stored != roster_row(&self.directory, name).1.as_ref().map(|row| row.get()) {
                self.keeper.mark(Key::Roster(name.clone()), self.now);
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
        self.amend(&names, &answer)
    }

    /// The same for some of the node's groups, from an index on. Returns the index to go on from.
    pub fn sweep_roster(&mut self, start: usize, most: usize) -> Result<Option<usize>, Refusal> {
        let groups = &self.directory.groups;
        let mut calls = groups.keys_from(start);
        let names = Vec::from_iter(calls.by_ref().take(most).map(|call| groups.name(call).clone()));
        let next = calls.next().map(usize::from);
        drop(calls);
        self.follow_roster(names).map(|()| next)
    }

    fn look_up(&mut self, names: &[Name]) -> Result<Answer, Refusal> {
        let found =
            self.roster.as_mut().filter(|_| !names.is_empty()).map(|roster| roster.look_up(names));
        let found = found.transpose().map_err(|cause| Refusal::new(Code::Unavailable, cause))?;
        let Found { rows, whole, is_refilling } = found.unwrap_or_default();
        let mut answer = Answer { rows: BTreeMap::new(), whole, is_refilling };
        for (index, node, row) in rows {
            answer.rows.entry(names[index].clone()).or_default().insert(node, row);
        }
        Ok(answer)
    }

    fn amend(&mut self, names: &[Name], answer: &Answer) -> Result<(), Refusal> {
        let amendments = names.iter().filter_map(|name| {
            // One row that cannot be read must not keep the trunks of all other groups as they are.
            answer
                .amendment(&self.directory, name)
                .inspect_err(|refusal| tracing::error!("{refusal}"))
                .ok()?
        });
        let amendments = Vec::from_iter(amendments);
        if amendments.is_empty() || self.keeper.follows {
            return Ok(());
        }
        let amended = self.transact(|transaction, _| {
            for (call, amendment) in amendments {
                match amendment {
                    Amendment::Guests(guests) => transaction.set_guests(call, guests),
                    Amendment::Removal => transaction.remove_group(call),
                    Amendment::Copy(host, listing) => {
                        if let Err(refusal) =
                            transaction.attempt(|own| own.copy_group(host, &listing))
                        {
                            let group = &listing.settings.group;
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

impl Answer {
    fn row(&self, name: &Name, node: &Id) -> Option<&str> {
        Some(self.rows.get(name)?.get(node)?)
    }

    /// A guest follows the group's listing, and a host the visits to it.
    fn amendment(
        &self,
        directory: &Directory,
        name: &Name,
    ) -> Result<Option<(CallId, Amendment)>, Refusal> {
        let (Name::Group(id) | Name::Visit(id)) = name else { return Ok(None) };
        let Some((call, &Reach { key, ref role })) = directory.reach_of(id) else {
            return Ok(None);
        };
        let amendment = match (name, role) {
            (Name::Group(_), Role::Guest { host, address }) if self.whole.contains(host) => {
                let listing = self.row(name, host).map(|row| read::<Box<Listing>>(host, name, row));
                match listing.transpose()?.filter(|listing| listing.key == key) {
                    None => Some(Amendment::Removal),
                    Some(listing) => {
                        let is_same = listing.address == *address
                            && directory.as_copied(&listing.settings)
                                == directory.groups[call].settings;
                        (!is_same).then(|| Amendment::Copy(host.clone(), listing))
                    }
                }
            }
            (Name::Visit(_), Role::Host { guests: before }) => {
                let mut guests = before.clone();
                guests.retain(|node, _| !self.whole.contains(node));
                for (node, row) in self.rows.get(name).into_iter().flatten() {
                    let visit: Visit = read(node, name, row)?;
                    if visit.key == key && Some(&visit.host) == directory.cluster.name.as_ref() {
                        guests.entry(node.clone()).or_insert(visit);
                    }
                }
                (guests != *before).then_some(Amendment::Guests(guests))
            }
            _ => None,
        };
        Ok(amendment.map(|amendment| (call, amendment)))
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
