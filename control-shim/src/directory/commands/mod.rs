//! What each command checks, and what it does.

mod affiliations;
mod calls;
mod groups;
mod ues;
mod users;

use talkburst_dataplane::tables::{UeId, Update};

use super::Order;
use super::records::UeKey;
use super::transaction::Transaction;
use crate::Refusal;
use crate::command::{Command, Outcome};
use affiliations::Pick;

impl Transaction<'_> {
    /// `index` is the command's position in its batch.
    pub fn run(&mut self, index: usize, command: &Command) -> Result<Outcome, Refusal> {
        match command {
            Command::PutUe(settings) => return self.put_ue(settings),
            Command::PutGroup(settings) => return self.put_group(settings),
            Command::Affiliate(settings) => return self.affiliate(settings),
            Command::StartPrivateCall(call) => return self.start_private_call(index, call),
            Command::StartBroadcast(call) => return self.start_broadcast(index, call),
            Command::Deaffiliate(names) => {
                let ue = self.directory.find_ue("ue", &names.ue)?;
                self.deaffiliate(ue, self.directory.find_group("group", &names.group)?);
            }
            Command::SetPrimary(choice) => self.choose(Pick::Primary, choice)?,
            Command::SetLock(choice) => self.choose(Pick::Lock, choice)?,
            Command::SetHold(hold) => self.set_hold(hold)?,
            Command::SelectGroup(selection) => self.select_group(selection)?,
            Command::SetKind(set) => self.set_kind(set)?,
            Command::StartCall(call) => self.start_call(index, call)?,
            Command::CancelRequest(request) => self.cancel_request(request)?,
            Command::EndCall(end) => self.end_call(end)?,
            Command::RemoveUe(remove) => self.remove_ue(&remove.ue),
            Command::RemoveGroup(remove) => {
                self.directory
                    .groups
                    .find(remove.group.as_str())
                    .into_iter()
                    .for_each(|call| self.remove_group(call));
            }
            Command::PutUser(profile) => self.put_user(profile)?,
            Command::SignIn(names) => self.sign_in(names)?,
            Command::SignOut(names) => self.sign_out(names)?,
            Command::RemoveUser(remove) => self.remove_user(&remove.user),
            Command::PutPool(settings) => self.put_pool(settings)?,
            Command::RemovePool(remove) => self.remove_pool(&remove.pool)?,
        }
        Ok(Outcome::default())
    }

    /// An order may come after one that removed its call.
    pub fn obey(&mut self, order: Order) {
        match order {
            Order::Call(call, _) | Order::Remove(call)
                if self.directory.groups.get(call).is_none() => {}
            Order::Call(call, update) => self.planner.tell_followers(self.directory, call, update),
            Order::Remove(call) => self.remove_group(call),
            Order::SetBearerless(ue, call, bearerless) => {
                if self.directory.affiliation(ue, call).is_some() {
                    self.tell_ue(ue, |ue| Update::SetBearerless(ue, call, bearerless));
                }
            }
        }
    }

    fn tell_ue(&mut self, ue: UeKey, update: impl FnOnce(UeId) -> Update) {
        let (worker, ue) = self.directory.locate(ue);
        self.planner.tell(worker, update(ue));
    }
}
