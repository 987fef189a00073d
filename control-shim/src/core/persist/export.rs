//! The commands that give an empty node what this one has been provisioned with.
//!
//! What SIP dialogs have made is left out, and so are private calls, broadcasts and other nodes' groups.

use hashbrown::HashSet;
use serde_json::json;
use strum::VariantArray;
use talkburst_dataplane::tables::CallId;

use super::{Sources, Table};
use crate::core::api::Refusal;
use crate::core::api::command::{
    Bounded, Choice, Command, Id, PutGroup, PutUser, SelectGroup, SetHold, SetKind, SignIn,
    without_nulls,
};
use crate::core::directory::UeKey;
use crate::core::engines::EngineSet;

/// How many UEs are exported at a time, so that commands are not held up.
const PAGE: usize = 500;

/// The position of an export in progress. An export is not one snapshot: groups and users appear as
/// they were at its start, and each UE as it was when the export reached it.
#[derive(Default)]
pub struct Export {
    groups: HashSet<Id>,
    users: HashSet<Id>,
    /// The commands that end the export. They set chained and implicit groups, which would
    /// otherwise recreate affiliations that had been ended.
    last: Vec<Command>,
    next_ue: usize,
}

impl<P: EngineSet> Sources<'_, P> {
    /// Returns the next part as JSON Lines, and the position to continue from.
    pub fn export(&mut self, so_far: Option<Export>) -> Result<(String, Option<Export>), Refusal> {
        let mut lines = String::new();
        let say = &mut |command: Command| {
            lines.extend([without_nulls(json!(command)).to_string().as_str(), "\n"])
        };
        let mut export = so_far.map_or_else(|| self.begin_export(say), Ok)?;
        let page = Vec::from_iter(self.directory.ues.keys_from(export.next_ue).take(PAGE));
        let Some(&last) = page.last() else {
            export.last.into_iter().for_each(say);
            return Ok((lines, None));
        };
        self.export_ues(&export, &page, say)?;
        export.next_ue = usize::from(last) + 1;
        Ok((lines, Some(export)))
    }

    fn begin_export(&mut self, say: &mut impl FnMut(Command)) -> Result<Export, Refusal> {
        let (mut tables, mut export) = (Table::VARIANTS.to_vec(), Export::default());
        // Groups go before users, because the users' profiles name groups.
        tables.swap(Table::User as usize, Table::Group as usize);
        tables.into_iter().try_for_each(|table| table.export(self, &mut export, say))?;
        Ok(export)
    }

    pub(super) fn export_groups(
        &mut self,
        export: &mut Export,
        say: &mut impl FnMut(Command),
    ) -> Result<(), Refusal> {
        let directory = self.directory;
        let calls = directory.groups.keys_from(0).filter(|&call| self.is_provisioned(call));
        let calls = Vec::from_iter(calls.map(|call| (call, directory.followers(call))));
        for (&(call, _), state) in calls.iter().zip(self.engines.call_states(&calls)?) {
            let group = &directory.groups[call];
            let port = Bounded::new(directory.ports.stored_port(group.port).number.into());
            let settings = PutGroup { port, ..group.settings.clone() };
            export.groups.insert(settings.group.clone());
            if group.owner_node().is_some() {
                continue;
            }
            say(Command::PutGroup(PutGroup { chained: None, ..settings.clone() }.into()));
            let (initiator, call) = (self.journal.initiator(call), settings.group.clone());
            export
                .last
                .extend(settings.chained.is_some().then(|| Command::PutGroup(settings.into())));
            let kind = state.and_then(|state| state.kind_override);
            export.last.extend(
                kind.map(|kind| Command::SetKind(SetKind { call, kind, initiator, up_to: None })),
            );
        }
        Ok(())
    }

    pub(super) fn export_users(&self, export: &mut Export, say: &mut impl FnMut(Command)) {
        let directory = self.directory;
        for user in directory.users.keys_from(0).map(|user| &directory.users[user]) {
            say(Command::PutUser(PutUser { implicit_groups: None, ..user.clone() }));
            export.users.insert(user.user.clone());
            export
                .last
                .extend(user.implicit_groups.is_some().then(|| Command::PutUser(user.clone())));
        }
    }

    fn export_ues(
        &mut self,
        export: &Export,
        keys: &[UeKey],
        say: &mut impl FnMut(Command),
    ) -> Result<(), Refusal> {
        for (&key, state) in keys.iter().zip(self.engines.ue_states(self.directory, keys)?) {
            let (directory, Some(state)) = (self.directory, state) else { continue };
            let (own, ue) = (&directory.ues[key], directory.ues.name(key));
            if let Some(commands) = self.ng.provisioning_of(ue) {
                commands.into_iter().for_each(&mut *say);
                continue;
            }
            say(Command::PutUe(own.settings.clone()));
            own.user
                .clone()
                .filter(|user| export.users.contains(user))
                .map(|user| Command::SignIn(SignIn { user, ue: ue.clone() }))
                .into_iter()
                .for_each(&mut *say);
            own.listening
                .clone()
                .map(|listening| Command::SetListening(*listening))
                .into_iter()
                .for_each(&mut *say);
            let name = |call: CallId| export.groups.get(directory.groups.name(call)).cloned();
            for (selection, call) in
                state.calls.iter().filter_map(|own| Some((own, name(own.call)?)))
            {
                directory
                    .affiliate_command(key, selection.call)
                    .map(Command::Affiliate)
                    .into_iter()
                    .for_each(&mut *say);
                selection
                    .held
                    .then(|| say(Command::SetHold(SetHold { ue: ue.clone(), call, hold: true })));
            }
            let choice = |call: Option<CallId>| {
                Some(Choice { ue: ue.clone(), call: Some(name(call?)?), only: None })
            };
            let selection = state
                .selected
                .and_then(name)
                .map(|group| SelectGroup { ue: ue.clone(), group: Some(group) });
            let choices = [
                choice(state.primary).map(Command::SetPrimary),
                choice(state.lock).map(Command::SetLock),
                selection.map(Command::SelectGroup),
            ];
            choices.into_iter().flatten().for_each(&mut *say);
        }
        Ok(())
    }

    fn is_provisioned(&self, call: CallId) -> bool {
        let group = &self.directory.groups[call];
        group.ad_hoc.is_none() && !self.ng.has_made(&group.settings.group)
    }
}
