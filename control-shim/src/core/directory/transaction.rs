//! Changes the directory in steps that can be rolled back.

use talkburst_dataplane::tables::{CallId, Update};

use super::plan::{Plan, Planner};
use super::{Directory, Edit, UeKey};
use crate::core::api::command::{Command, Id};

pub struct Transaction<'a> {
    pub directory: &'a mut Directory,
    pub planner: Planner,
    pub effects: Effects,
    /// Whether the current command comes from the ng port and not from an operator.
    pub(super) is_for_dialog: bool,
    /// The edits that would undo those made so far, oldest first.
    undo: Vec<Edit>,
}

/// What a batch means for admission and for other nodes.
#[derive(Debug, Default)]
pub struct Effects {
    /// The calls whose settings or members changed.
    pub touched: Vec<CallId>,
    /// The calls that lost a member.
    pub shrunk: Vec<CallId>,
    pub pools: Vec<Id>,
    pub asks: Vec<(CallId, AdmissionRequest)>,
    /// Who began a call or changed its kind.
    pub initiators: Vec<(CallId, Option<Id>)>,
    /// Commands for other nodes.
    pub forwarded_commands: Vec<(Id, Command)>,
}

#[derive(Clone, Copy, Debug)]
pub enum AdmissionRequest {
    /// The command with this index in the batch asks for the call to start.
    Start(usize),
    Cancel,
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

    /// Lists the edits that would undo the transaction.
    pub fn undo_edits(&self) -> impl Iterator<Item = &Edit> {
        self.undo.iter()
    }

    /// What the workers are to be told so far, each with the UE that it is about.
    pub fn updates(&self) -> impl Iterator<Item = (Option<UeKey>, &Update)> {
        self.planner.updates()
    }

    /// Runs `work`, and rolls back all its changes if it fails.
    pub fn attempt<T, E>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, E>) -> Result<T, E> {
        let Effects { shrunk, pools, asks, initiators, forwarded_commands, .. } = &self.effects;
        let lengths = [
            self.undo.len(),
            self.planner.len(),
            shrunk.len(),
            pools.len(),
            asks.len(),
            initiators.len(),
            forwarded_commands.len(),
        ];
        work(self).inspect_err(|_| {
            let [undo, updates, shrunk, pools, asks, initiators, forwarded_commands] = lengths;
            self.undo.drain(undo..).rev().for_each(|edit| _ = self.directory.edit(edit));
            self.planner.truncate(updates);
            self.effects.shrunk.truncate(shrunk);
            self.effects.pools.truncate(pools);
            self.effects.asks.truncate(asks);
            self.effects.initiators.truncate(initiators);
            self.effects.forwarded_commands.truncate(forwarded_commands);
        })
    }

    /// Says what the workers have to do. Call [`Directory::release`] once they have done it.
    pub fn commit(self) -> (Plan, Effects) {
        let effects = Effects { touched: self.planner.touched().collect(), ..self.effects };
        (self.planner.finish(self.directory), effects)
    }

    /// Like [`Self::commit`], but divides a long batch into steps of about `size` updates.
    pub fn commit_in_steps(self, size: usize) -> (Vec<Plan>, Effects) {
        let effects = Effects { touched: self.planner.touched().collect(), ..self.effects };
        (self.planner.finish_in_steps(self.directory, &self.undo, size), effects)
    }

    pub fn roll_back(self) {
        for edit in self.undo.into_iter().rev() {
            self.directory.edit(edit);
        }
        // Only ports that this batch opened can be unused, and no worker knows of those.
        Planner::default().finish(self.directory);
    }
}
