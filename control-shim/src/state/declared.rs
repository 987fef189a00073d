//! Applies what has changed among a configuration file's declarations.
//!
//! What stands in the file as it did is left alone, so a restart or a reload does not undo the
//! commands since.

use hashbrown::HashSet;

use crate::command::{
    Choice, Command, Deaffiliate, RemoveGroup, RemovePool, RemoveUe, RemoveUser, SignOut,
};
use crate::controller::Controller;
use crate::directory::{Edit, Transaction};
use crate::plane::Plane;
use crate::{Code, Refusal};

impl<P: Plane> Controller<P> {
    /// All or nothing. A refusal's index is one in `wanted`.
    pub fn declare(&mut self, wanted: Vec<Command>) -> Result<(), Refusal> {
        if self.keeper.follows {
            self.keeper.deferred = Some(wanted);
            return Ok(());
        } else if wanted == self.directory.declared {
            self.keeper.deferred = None;
            return Ok(());
        }
        self.consult_on(wanted.iter())?;
        let (declared, _) = self.transact(|transaction, _| {
            transaction.attempt(|transaction| declare(transaction, wanted))
        })?;
        declared.inspect(|()| self.keeper.deferred = None)
    }

    /// Does what a standby has put off. Calls must go on, so a refusal is only logged.
    pub fn declare_deferred(&mut self) {
        let Some(wanted) = self.keeper.deferred.take_if(|_| !self.keeper.follows) else { return };
        match self.declare(wanted.clone()) {
            Err(refusal) if refusal.code == Code::Unavailable => {
                self.keeper.deferred = Some(wanted)
            }
            Err(refusal) => {
                tracing::error!("what the configuration file declares is refused: {refusal}")
            }
            Ok(()) => {}
        }
    }

    /// Says whether that would be refused, and changes nothing.
    pub fn try_declaring(&mut self, wanted: Vec<Command>) -> Result<(), Refusal> {
        let mut transaction = Transaction::new(&mut self.directory);
        let declared = declare(&mut transaction, wanted);
        transaction.roll_back();
        self.directory.release();
        declared
    }
}

fn declare(transaction: &mut Transaction<'_>, wanted: Vec<Command>) -> Result<(), Refusal> {
    let text = |command: &Command| serde_json::to_string(command).expect("a command is JSON");
    let old = &transaction.directory.declared;
    let unchanged = HashSet::<String>::from_iter(old.iter().map(text));
    let kept =
        HashSet::<String>::from_iter(wanted.iter().filter_map(undoing).map(|undo| text(&undo)));
    let mut undoings = Vec::from_iter(
        old.iter().rev().filter_map(undoing).filter(|undo| !kept.contains(&text(undo))),
    );
    // It may be gone already. A pool can go only once the groups have let go of it.
    undoings.retain(|undo| {
        transaction.run_batch(std::slice::from_ref(undo)).is_err()
            && matches!(undo, Command::RemovePool(_))
    });
    for (index, command) in
        wanted.iter().enumerate().filter(|(_, own)| !unchanged.contains(&text(own)))
    {
        transaction.run(index, command).map_err(|refusal| refusal.at(index))?;
    }
    undoings.iter().try_for_each(|undo| transaction.run(0, undo).map(drop))?;
    transaction.edit(Edit::Declared(wanted));
    Ok(())
}

fn undoing(command: &Command) -> Option<Command> {
    let clearing = |choice: &Choice| {
        Some(Choice { ue: choice.ue.clone(), call: None, only: Some(choice.call.clone()?) })
    };
    Some(match command {
        Command::PutPool(own) => Command::RemovePool(RemovePool { pool: own.pool.clone() }),
        Command::PutGroup(own) => Command::RemoveGroup(RemoveGroup { group: own.group.clone() }),
        Command::PutUe(own) => Command::RemoveUe(RemoveUe { ue: own.ue.clone() }),
        Command::PutUser(own) => Command::RemoveUser(RemoveUser { user: own.user.clone() }),
        Command::SignIn(own) => {
            Command::SignOut(SignOut { user: own.user.clone(), ue: Some(own.ue.clone()) })
        }
        Command::Affiliate(own) => {
            Command::Deaffiliate(Deaffiliate { ue: own.ue.clone(), group: own.group.clone() })
        }
        Command::SetPrimary(choice) => Command::SetPrimary(clearing(choice)?),
        Command::SetLock(choice) => Command::SetLock(clearing(choice)?),
        _ => return None,
    })
}
