//! Changes the directory in steps that can be taken back.

use talkburst_dataplane::tables::{CallId, RelayId, Update};

use super::Directory;
use super::plan::{Plan, Planner};
use super::records::{Affiliated, Group, Hop, Keying, Relay, Ue, UeKey};
use crate::core::api::command::{Command, Id, PutPool, PutUser};

pub struct Transaction<'a> {
    pub directory: &'a mut Directory,
    pub planner: Planner,
    pub effects: Effects,
    /// Whether the command in hand is the ng port's, and not an operator's.
    pub(super) is_for_dialog: bool,
    /// The edits that would undo those made so far, oldest first.
    undo: Vec<Edit>,
}

/// What a batch means for admission and for other nodes.
#[derive(Debug, Default)]
pub struct Effects {
    /// The calls whose settings or members changed.
    pub touched: Vec<CallId>,
    /// Those of them that lost a member.
    pub shrunk: Vec<CallId>,
    pub pools: Vec<Id>,
    pub asks: Vec<(CallId, Ask)>,
    /// Who began a call or changed its kind.
    pub initiators: Vec<(CallId, Option<Id>)>,
    /// Commands for other nodes.
    pub errands: Vec<(Id, Command)>,
}

#[derive(Clone, Copy, Debug)]
pub enum Ask {
    /// By the command with this index.
    Start(usize),
    Cancel,
}

/// The only ways in which the directory changes. `None` removes.
pub enum Edit {
    Ue(UeKey, Option<Ue>),
    Group(CallId, Option<Box<Group>>),
    User(usize, Option<PutUser>),
    Pool(Id, Option<PutPool>),
    Affiliation(UeKey, CallId, Option<Affiliated>),
    Relay(RelayId, Option<Box<Relay>>),
    Key(Hop, Option<Keying>),
    Declared(Vec<Command>),
}

impl<'a> Transaction<'a> {
    pub fn new(directory: &'a mut Directory) -> Self {
        Self {
            directory,
            planner: Planner::default(),
            effects: Effects::default(),
            is_for_dialog: false,
            undo: Vec::new(),
        }
    }

    pub fn edit(&mut self, edit: Edit) {
        self.undo.push(self.directory.edit(edit));
    }

    /// The edits that would undo it.
    pub fn undoings(&self) -> impl Iterator<Item = &Edit> {
        self.undo.iter()
    }

    /// What the workers are to be told so far, each with the UE that it is about.
    pub fn updates(&self) -> impl Iterator<Item = (Option<UeKey>, &Update)> {
        self.planner.updates().map(|(worker, update)| {
            (worker.zip(update.ue()).map(|(worker, ue)| self.directory.ue_key(worker, ue)), update)
        })
    }

    /// Does `work`, and takes back all that it did if it fails.
    pub fn attempt<T, E>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, E>) -> Result<T, E> {
        let Effects { shrunk, pools, asks, initiators, errands, .. } = &self.effects;
        let lengths = [
            self.undo.len(),
            self.planner.len(),
            shrunk.len(),
            pools.len(),
            asks.len(),
            initiators.len(),
            errands.len(),
        ];
        work(self).inspect_err(|_| {
            let [undo, updates, shrunk, pools, asks, initiators, errands] = lengths;
            self.undo.drain(undo..).rev().for_each(|edit| _ = self.directory.edit(edit));
            self.planner.truncate(updates);
            self.effects.shrunk.truncate(shrunk);
            self.effects.pools.truncate(pools);
            self.effects.asks.truncate(asks);
            self.effects.initiators.truncate(initiators);
            self.effects.errands.truncate(errands);
        })
    }

    /// Says what the workers have to do. Call [`Directory::release`] once they have done it.
    pub fn commit(self) -> (Plan, Effects) {
        let effects = Effects { touched: self.planner.touched().collect(), ..self.effects };
        (self.planner.finish(self.directory), effects)
    }

    pub fn roll_back(self) {
        for edit in self.undo.into_iter().rev() {
            self.directory.edit(edit);
        }
        // Only ports that this batch opened can be unused, and no worker knows of those.
        Planner::default().finish(self.directory);
    }
}

impl Directory {
    /// Makes an edit, keeps every index true to it, and returns its inverse.
    pub(super) fn edit(&mut self, edit: Edit) -> Edit {
        match edit {
            Edit::Declared(new) => Edit::Declared(std::mem::replace(&mut self.declared, new)),
            Edit::Ue(key, new) => {
                self.ports.exchange(self.ues.get(key).map(Ue::inlet), new.as_ref().map(Ue::inlet));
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
                    self.groups.get(key).map(Group::inlet),
                    new.as_deref().map(Group::inlet),
                );
                self.cluster.exchange(self.groups.get(key), new.as_deref());
                Edit::Group(key, self.groups.replace(key, new.map(|group| *group)).map(Box::new))
            }
            Edit::Relay(id, new) => {
                let (old, next) =
                    (self.relays.get(id).map(Relay::inlets), new.as_deref().map(Relay::inlets));
                // Both first, since the ends may have swapped their addresses.
                old.into_iter().flatten().for_each(|inlet| self.ports.exchange(Some(inlet), None));
                next.into_iter().flatten().for_each(|inlet| self.ports.exchange(None, Some(inlet)));
                Edit::Relay(id, self.relays.replace(id, new.map(|relay| *relay)).map(Box::new))
            }
            Edit::Key(hop, Some(new)) => Edit::Key(hop.clone(), self.keys.insert(hop, new)),
            Edit::Key(hop, None) => Edit::Key(hop.clone(), self.keys.remove(&hop)),
            Edit::User(key, new) => Edit::User(key, self.users.replace(key, new)),
            Edit::Pool(id, Some(new)) => Edit::Pool(id.clone(), self.pools.insert(id, new)),
            Edit::Pool(id, None) => Edit::Pool(id.clone(), self.pools.remove(&id)),
            Edit::Affiliation(ue, call, new) => {
                let old = self.affiliation(ue, call);
                self.ports.exchange(old.and_then(|old| old.leg), new.and_then(|new| new.leg));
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
