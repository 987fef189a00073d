//! What each command checks, and what it does.

mod affiliations;
mod ambient;
mod calls;
mod first_filling;
mod groups;
mod keys;
mod relays;
mod restore;
mod trunks;
mod ues;
mod users;

use std::net::IpAddr;

use talkburst_dataplane::tables::{Admission, UeId, Update};

use super::Order;
use super::records::UeKey;
use super::transaction::Transaction;
use crate::core::api::command::{Command, Outcome, Peer};
use crate::core::api::{Code, Refusal};
use affiliations::ChoiceKind;

impl Transaction<'_> {
    /// Runs all of a batch or none.
    pub fn run_batch(&mut self, batch: &[Command]) -> Result<Vec<Outcome>, Refusal> {
        self.attempt(|transaction| {
            let run = |(index, command)| {
                transaction.run(index, command).map_err(|refusal| refusal.at(index))
            };
            batch.iter().enumerate().map(run).collect()
        })
    }

    /// Runs the command at position `index` of its batch. After an error, the caller must roll the
    /// attempt back.
    pub fn run(&mut self, index: usize, command: &Command) -> Result<Outcome, Refusal> {
        if self.directory.cluster.name.is_some() {
            let mut subjects = command.subjects().into_iter();
            subjects.try_for_each(|(field, name)| self.directory.check_home(field, &name))?;
        }
        let (sizes, ues) = (self.directory.sizes(), self.directory.ues.len());
        let outcome = self.carry_out(index, command)?;
        self.directory.check_growth(sizes)?;
        if self.directory.draining && self.directory.ues.len() > ues {
            return Err(Refusal::new(Code::Draining, "the node is draining, and takes no new UE"));
        }
        Ok(outcome)
    }

    fn carry_out(&mut self, index: usize, command: &Command) -> Result<Outcome, Refusal> {
        match command {
            Command::PutUe(settings) => return self.put_ue(settings),
            Command::PutGroup(settings) => return self.put_group(settings),
            Command::Affiliate(settings) => return self.affiliate(settings),
            Command::StartPrivateCall(call) => return self.start_private_call(index, call),
            Command::StartBroadcast(call) => return self.start_broadcast(index, call),
            Command::PutRelay(settings) => return self.put_relay(settings),
            Command::Deaffiliate(names) => {
                let ue = self.directory.find_ue("ue", &names.ue)?;
                self.fetch_group(&names.group)?;
                self.deaffiliate(ue, self.directory.find_group("group", &names.group)?);
            }
            Command::SetPrimary(choice) => self.choose(ChoiceKind::Primary, choice)?,
            Command::SetLock(choice) => self.choose(ChoiceKind::Lock, choice)?,
            Command::SetHold(hold) => self.set_hold(hold)?,
            Command::SelectGroup(selection) => self.select_group(selection)?,
            Command::SetKind(set) => self.set_kind(set)?,
            Command::StartCall(call) => self.start_call(index, call)?,
            Command::CancelRequest(request) => self.cancel_request(request)?,
            Command::SetPriority(set) => self.set_priority(set)?,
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
            Command::RequestFloor(request) => self.request_floor(request)?,
            Command::ResumeLeg(leg) => self.resume_leg(leg)?,
            Command::SetFloorKey(key) => self.set_floor_key(key)?,
            Command::SetListening(listening) => self.set_listening(listening)?,
            Command::RemoveRelay(remove) => self.remove_relay(&remove.relay),
        }
        Ok(Outcome::default())
    }

    /// Applies an order from admission. An earlier order may have removed its call.
    pub fn apply_order(&mut self, order: Order) {
        match order {
            Order::Call(call, _) | Order::Remove(call)
                if self.directory.groups.get(call).is_none() => {}
            Order::Call(call, update) => {
                let is_admitted = update == Update::Admit(call, Admission::Granted);
                self.planner.update_followers(self.directory, call, update);
                if is_admitted {
                    self.grant_to_listened_to(call);
                }
            }
            Order::Remove(call) => self.remove_group(call),
            Order::SetBearerless(ue, call, bearerless) => {
                if self.directory.affiliation(ue, call).is_some() {
                    self.update_ue(ue, |ue| Update::SetBearerless(ue, call, bearerless));
                }
            }
        }
    }

    fn update_ue(&mut self, key: UeKey, update: impl FnOnce(UeId) -> Update) {
        let (worker, ue) = self.directory.locate(key);
        self.planner.update_ue(key, worker, update(ue));
    }
}

/// A list of noise alone would leave no payload type as talk.
fn check_noise_types<T>(talk: &Option<T>, noise: &Option<T>) -> Result<(), Refusal> {
    match (talk, noise) {
        (None, Some(_)) => Err(Refusal::field(
            Code::Conflict,
            "noise_payload_types",
            "it needs `payload_types` too",
        )),
        _ => Ok(()),
    }
}

/// Checks that a peer's other addresses have the IP version of its `media`, since they share one
/// port pair.
fn check_versions<const N: usize>(
    media: Peer,
    name: &str,
    others: [(&str, Option<IpAddr>); N],
) -> Result<(), Refusal> {
    let differs = |ip: IpAddr| ip.to_canonical().is_ipv4() != media.0.ip.is_ipv4();
    match others.into_iter().find(|(_, ip)| ip.is_some_and(differs)) {
        Some((field, _)) => Err(Refusal::field(
            Code::Conflict,
            field,
            format!("it must have the IP version of `{name}`"),
        )),
        None => Ok(()),
    }
}
