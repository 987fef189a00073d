//! Changes the directory in steps that can be taken back.

use talkburst_dataplane::tables::{CallId, Inlet, PortId};

use super::Directory;
use super::plan::{Plan, Planner};
use super::records::{Affiliated, Group, Ue, UeKey};
use crate::Refusal;

pub struct Transaction<'a> {
    pub directory: &'a mut Directory,
    pub planner: Planner,
    /// The edits that would undo those made so far, oldest first.
    undo: Vec<Edit>,
}

/// The only ways in which the directory changes. `None` removes.
pub enum Edit {
    Ue(UeKey, Option<Ue>),
    Group(CallId, Option<Group>),
    Affiliation(UeKey, CallId, Option<Affiliated>),
}

impl<'a> Transaction<'a> {
    pub fn new(directory: &'a mut Directory) -> Self {
        Self { directory, planner: Planner::default(), undo: Vec::new() }
    }

    pub fn edit(&mut self, edit: Edit) {
        self.undo.push(self.directory.edit(edit));
    }

    /// Chooses a port as though the stream's present inlet were free.
    pub fn rechoose(
        &mut self,
        present: Option<Inlet>,
        choose: impl FnOnce(&mut super::Ports) -> Result<PortId, Refusal>,
    ) -> Result<PortId, Refusal> {
        let ports = &mut self.directory.ports;
        ports.exchange(present, None);
        let port = choose(ports);
        ports.exchange(None, present);
        port
    }

    pub fn commit(self) -> Plan {
        self.planner.finish(self.directory)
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
    fn edit(&mut self, edit: Edit) -> Edit {
        match edit {
            Edit::Ue(key, new) => {
                self.ports.exchange(self.ues.get(key).map(Ue::inlet), new.as_ref().map(Ue::inlet));
                Edit::Ue(key, self.ues.replace(key, new))
            }
            Edit::Group(key, new) => {
                self.ports.exchange(
                    self.groups.get(key).map(Group::inlet),
                    new.as_ref().map(Group::inlet),
                );
                Edit::Group(key, self.groups.replace(key, new))
            }
            Edit::Affiliation(ue, call, new) => {
                let old = self.affiliation(ue, call);
                self.ports.exchange(old.and_then(|old| old.leg), new.and_then(|new| new.leg));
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

    fn link(&mut self, ue: UeKey, call: CallId) {
        let (worker, _) = self.locate(ue);
        let group = self.groups.links_mut(call);
        self.ues.links_mut(ue).groups.push((call, group.members.len() as u32));
        group.members.push(ue);
        group.members_on.resize(self.workers, 0);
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
