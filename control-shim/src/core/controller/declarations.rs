//! Applies the changes in a configuration file's declarations.
//!
//! A declaration that has not changed is not applied again, so a restart or a reload does not undo
//! the commands that have run since.

use std::collections::BTreeSet;

use hashbrown::HashSet;

use super::Controller;
use crate::core::api::command::{Command, Id};
use crate::core::api::{Code, Name, Refusal};
use crate::core::directory::{Edit, Transaction};
use crate::core::engines::EngineSet;

/// What the configuration file declares, and is not in force yet.
#[derive(Default)]
pub struct DeferredDeclarations {
    /// The declarations. They wait until the node is active and all their groups exist.
    commands: Option<Vec<Command>>,
    /// The groups that the declarations name, and that no node has yet.
    awaited: BTreeSet<Id>,
    /// Why some declarations are not in force.
    pub fault: Option<String>,
}

impl<P: EngineSet> Controller<P> {
    /// Applies all declarations or none, except that those which depend on other nodes are
    /// deferred. A refusal's index refers to `wanted`.
    pub fn declare(&mut self, wanted: Vec<Command>) -> Result<(), Refusal> {
        if self.state_writer.follows {
            self.deferred.commands = Some(wanted);
            return Ok(());
        }
        let mut awaited = BTreeSet::new();
        if wanted != self.directory.declared {
            self.load_registry_rows_for(wanted.iter())?;
            let (declared, _) = self.transact(|transaction, _| {
                transaction.attempt(|transaction| declare(transaction, &wanted))
            })?;
            awaited = declared?;
        }
        let fault = awaited.first().map(|group| {
            format!(
                "affiliations wait for {} groups that no node has, such as {group:?}",
                awaited.len()
            )
        });
        fault.iter().for_each(|fault| tracing::warn!("{fault}"));
        self.deferred =
            DeferredDeclarations { commands: fault.as_ref().map(|_| wanted), awaited, fault };
        Ok(())
    }

    /// Applies the deferred declarations, if that is possible now. A refusal is only recorded,
    /// because calls must go on.
    pub fn declare_deferred(&mut self) {
        let awaited = Vec::from_iter(self.deferred.awaited.iter().cloned());
        if self.state_writer.follows
            || !awaited.is_empty() && !self.has_awaited_group_appeared(&awaited)
        {
            return;
        }
        let Some(wanted) = self.deferred.commands.take() else { return };
        match self.declare(wanted.clone()) {
            Err(refusal) if refusal.code == Code::Unavailable => {
                self.deferred.commands = Some(wanted)
            }
            Err(refusal) => {
                let fault = format!("what the configuration file declares is refused: {refusal}");
                tracing::error!("{fault}");
                (self.deferred.awaited, self.deferred.fault) = (BTreeSet::new(), Some(fault));
            }
            Ok(()) => {}
        }
    }

    /// Checks whether [`Self::declare`] would be refused, and changes nothing.
    pub fn try_declaring(&mut self, wanted: Vec<Command>) -> Result<(), Refusal> {
        let mut transaction = Transaction::new(&mut self.directory);
        let declared = declare(&mut transaction, &wanted);
        transaction.roll_back();
        self.directory.release();
        declared.map(drop)
    }

    fn has_awaited_group_appeared(&mut self, groups: &[Id]) -> bool {
        let is_answered =
            self.load_registry_rows(groups.iter().cloned().map(Name::Group).collect()).is_ok();
        let elsewhere = std::mem::take(&mut self.directory.cluster.elsewhere);
        let is_here = |id: &Id| self.directory.groups.find(id.as_str()).is_some();
        is_answered && (!elsewhere.is_empty() || groups.iter().any(is_here))
    }
}

/// Applies the declarations, and returns the groups that affiliations wait for. The nodes of a
/// cluster start in any order and may share a file, so whatever another node owns is skipped, and
/// an affiliation waits until its group exists.
fn declare(transaction: &mut Transaction<'_>, wanted: &[Command]) -> Result<BTreeSet<Id>, Refusal> {
    let text = |command: &Command| serde_json::to_string(command).expect("a command is JSON");
    let old = &transaction.directory.declared;
    let unchanged = HashSet::<String>::from_iter(old.iter().map(text));
    let kept = HashSet::<String>::from_iter(
        wanted.iter().filter_map(Command::inverse).map(|undo| text(&undo)),
    );
    let mut undo_edits = Vec::from_iter(
        old.iter().rev().filter_map(Command::inverse).filter(|undo| !kept.contains(&text(undo))),
    );
    // An item that is gone already needs no undoing. An item that another still names, as a group
    // names a pool, is removed after the new declarations.
    undo_edits.retain(|undo| {
        let undone = transaction.run_batch(std::slice::from_ref(undo));
        undone.is_err_and(|refusal| refusal.code == Code::Conflict && undo.entry().is_some())
    });
    let (mut declared, mut awaited) = (Vec::new(), BTreeSet::new());
    for (index, command) in wanted.iter().enumerate() {
        let run = |transaction: &mut Transaction<'_>| transaction.run(index, command).map(drop);
        let done =
            if unchanged.contains(&text(command)) { Ok(()) } else { transaction.attempt(run) };
        let group = match command {
            Command::Affiliate(own) => {
                transaction.directory.ues.find(own.ue.as_str()).map(|_| &own.group)
            }
            Command::SetPrimary(own) | Command::SetLock(own) => {
                own.call.as_ref().filter(|&call| awaited.contains(call))
            }
            _ => None,
        };
        let directory = &*transaction.directory;
        let is_absent = |group: &&Id| {
            directory.cluster.name.is_some() && directory.groups.find(group.as_str()).is_none()
        };
        match (done, group.filter(is_absent)) {
            (Ok(()), _) => declared.push(command.clone()),
            (Err(refusal), _) if refusal.code == Code::WrongNode => {
                tracing::warn!("a declaration is left to another node: {refusal}")
            }
            (Err(Refusal { code: Code::NotFound, .. }), Some(group)) => {
                _ = awaited.insert(group.clone())
            }
            (Err(refusal), _) => return Err(refusal.at(index)),
        }
    }
    undo_edits.iter().try_for_each(|undo| transaction.run(0, undo).map(drop))?;
    transaction.edit(Edit::Declared(declared));
    Ok(awaited)
}
