//! Makes rows of the directory, the dialogs and the engines.

use std::collections::{BTreeMap, BTreeSet};

use talkburst_dataplane::Time;
use talkburst_dataplane::engine::UeState;
use talkburst_dataplane::tables::{CallId, RelayId, Update};
use talkburst_dataplane::wire::Endpoint;

use super::reservations::IndexReservations;
use super::rows::{CallRow, GroupRow, LearnedAddresses, RelayRow, UeRow};
use super::{Key, RETRY, Row, StateWriter};
use crate::core::admission::Admission;
use crate::core::api::command::{Address, Kind};
use crate::core::api::{Code, Name, Refusal};
use crate::core::directory::{
    AdmissionRequest, Affiliated, Directory, Edit, Group, Transaction, UeKey,
};
use crate::core::engines::EngineSet;
use crate::core::engines::journal::Journal;
use crate::core::ng::Ng;

/// The most rows that one write takes from the backlog of changes made by traffic.
const BACKLOG_STEP: usize = 5000;

/// All that rows are made from.
pub struct Sources<'a, P> {
    pub directory: &'a Directory,
    /// A transaction that is applied to the directory, but not yet to the engines.
    pub pending: Option<&'a Transaction<'a>>,
    pub ng: &'a Ng,
    pub engines: &'a mut P,
    pub journal: &'a Journal,
    pub admission: &'a Admission,
}

/// The part of a UE's state in its engine that is stored.
#[derive(Default)]
struct Choices {
    /// Its calls, in the order of affiliation.
    order: Vec<CallId>,
    primary: Option<CallId>,
    lock: Option<CallId>,
    selected: Option<CallId>,
    holds: Vec<CallId>,
    learned: [Option<Endpoint>; 2],
    learned_in_calls: BTreeMap<CallId, [Option<Endpoint>; 2]>,
}

/// Makes the rows of some keys, with what the engines have said about those keys.
pub(super) struct RowMaker<'a> {
    pub directory: &'a Directory,
    pub ng: &'a Ng,
    /// The limit to store for an SRTCP counter.
    pub limit: &'a dyn Fn(u16) -> Option<u32>,
    state_writer: &'a mut StateWriter,
    choices: BTreeMap<UeKey, Choices>,
    calls: BTreeMap<CallId, CallRow>,
    learned: BTreeMap<RelayId, [LearnedAddresses; 2]>,
}

impl RowMaker<'_> {
    pub fn group(&self, call: CallId) -> Option<GroupRow> {
        let Group { settings, port, ad_hoc, sharing } = self.directory.groups.get(call)?.clone();
        Some(GroupRow { settings, port: self.directory.ports.stored_port(port), ad_hoc, sharing })
    }

    pub fn relay(&mut self, id: RelayId) -> Option<RelayRow> {
        let relay = self.directory.relays.get(id)?;
        let ports = relay.ports.map(|port| self.directory.ports.stored_port(port));
        Some(RelayRow {
            settings: relay.settings.clone(),
            ports,
            learned: self.learned.remove(&id),
        })
    }

    pub fn ue(&mut self, ue: UeKey) -> Option<UeRow> {
        let row = ue_row(self.directory, ue, self.choices.remove(&ue).unwrap_or_default());
        self.state_writer.note_ue(ue, row.as_ref());
        row
    }

    pub fn call(&mut self, call: CallId) -> Option<CallRow> {
        let row = self.calls.remove(&call).filter(|_| self.directory.groups.get(call).is_some());
        self.state_writer.note_call(call, row.clone());
        row
    }
}

impl StateWriter {
    /// Marks the rows that a transaction changes. Returns false if there are none.
    pub fn note(&mut self, transaction: &Transaction<'_>, ng: &Ng, now: Time) -> bool {
        if !self.is_wanted() {
            return false;
        }
        let directory = &*transaction.directory;
        let edited = transaction.undo_edits().map(|edit| Key::of_edit(directory, edit));
        let told = transaction.updates().filter_map(|(ue, update)| match *update {
            Update::SetKind(call, _)
            | Update::SetKindUpTo(call, ..)
            | Update::Declare(call, ..)
            | Update::EndCall(call, _)
            | Update::Admit(call, _)
            | Update::RemoveCall(call) => Some(Key::Call(call)),
            _ => ue.map(Key::Ue),
        });
        let asked = transaction.effects.asks.iter().map(|&(call, _)| Key::Call(call));
        let mut keys = Vec::from_iter(
            edited.chain(told).chain(asked).chain(ng.dialogs.changed().map(Key::Dialog)),
        );
        keys.extend(transaction.registry_changes().map(Key::Registry));
        keys.dedup();
        for key in &keys {
            if let Key::Protection(scope) = key
                && let Some(counter) = directory.key(scope).map(|key| key.counter())
                && self.reservations.is_low(&directory.indexes, counter)
            {
                self.mark(Key::Counter(counter), now);
            }
        }
        keys.into_iter().map(|key| self.mark(key, now)).count() > 0
    }

    /// Notes an engine's report that a call runs with this kind. Most reports are only about
    /// activity, and change no row.
    pub fn note_running(&mut self, directory: &Directory, call: CallId, kind: Kind, now: Time) {
        let of_group = directory.groups.get(call).and_then(|group| group.settings.kind);
        let stored = self.calls.get(&call).filter(|row| row.running);
        if stored.is_none_or(|row| row.kind.or(of_group).unwrap_or_default() != kind) {
            self.mark(Key::Call(call), now);
        }
    }

    /// Writes what is due of the rows that traffic and timers have changed.
    pub fn save_when_due<P: EngineSet>(&mut self, sources: Sources<'_, P>, now: Time) {
        for counter in self.reservations.running_low(&sources.directory.indexes, now) {
            self.mark(Key::Counter(counter), now);
        }
        if self.due.is_none_or(|due| now < due) {
            return;
        }
        // Only rows with UEs' choices are independent of each other, and can be written in parts.
        let is_whole = self.fault.is_some()
            || self.unsaved.first().is_some_and(|key| !matches!(key, Key::Ue(_)));
        let cut = self.unsaved.iter().nth(BACKLOG_STEP).filter(|_| !is_whole).cloned();
        let rest = cut.map(|cut| self.unsaved.split_off(&cut)).unwrap_or_default();
        // A failure has been noted, and the write is tried again.
        let _ = self.save(sources, now);
        rest.into_iter().for_each(|key| self.mark(key, now));
    }

    /// Writes every row that has changed.
    pub fn save<P: EngineSet>(
        &mut self,
        mut sources: Sources<'_, P>,
        now: Time,
    ) -> Result<(), Refusal> {
        if self.store.is_none() || self.unsaved.is_empty() {
            self.due = None;
            return Ok(());
        }
        let indexes = &sources.directory.indexes;
        let keys = std::mem::take(&mut self.unsaved);
        let renewed = Vec::from_iter(keys.iter().filter_map(|key| match *key {
            Key::Counter(counter) => {
                Some((counter, IndexReservations::next_limit(indexes, counter)))
            }
            _ => None,
        }));
        let rows = self.rows(&mut sources, &keys, |counter| {
            renewed.binary_search_by_key(&counter, |&(own, _)| own).ok().map(|at| renewed[at].1)
        })?;
        let written = self.store.as_mut().map_or(Ok(()), |store| store.write(&rows));
        self.writes += 1;
        let Err(cause) = written else {
            self.fault.take().inspect(|_| tracing::info!("the store takes changes again"));
            self.due = None;
            renewed
                .into_iter()
                .for_each(|(counter, limit)| self.reservations.grant(indexes, counter, limit));
            return Ok(());
        };
        // The rows are written again later, with their values then, in case this write did reach
        // the store.
        (self.unsaved, self.due, self.failures) = (keys, Some(now + RETRY), self.failures + 1);
        if self.fault.replace(cause.clone()).is_none() {
            tracing::error!("{cause}; calls go on, and commands are refused");
        }
        Err(Refusal::new(Code::Unavailable, format!("{cause}; nothing was changed")))
    }

    /// The rows of these keys, as they will be once the engines have had any pending transaction.
    pub(super) fn rows<P: EngineSet>(
        &mut self,
        sources: &mut Sources<'_, P>,
        keys: &BTreeSet<Key>,
        limit: impl Fn(u16) -> Option<u32>,
    ) -> Result<Vec<Row>, Refusal> {
        let mut maker = RowMaker {
            choices: sources.choices(keys)?,
            calls: sources.calls(keys)?,
            learned: sources.learned_by_relays(keys)?,
            directory: sources.directory,
            ng: sources.ng,
            limit: &limit,
            state_writer: self,
        };
        Ok(keys.iter().map(|key| key.row(&mut maker)).collect())
    }

    pub(super) fn note_ue(&mut self, ue: UeKey, row: Option<&UeRow>) {
        if row.is_some_and(UeRow::is_volatile) {
            self.volatile.insert(ue)
        } else {
            self.volatile.remove(&ue)
        };
    }

    pub(super) fn note_call(&mut self, call: CallId, row: Option<CallRow>) {
        match row {
            Some(row) => self.calls.insert(call, row),
            None => self.calls.remove(&call),
        };
    }
}

impl<P: EngineSet> Sources<'_, P> {
    fn choices(&mut self, keys: &BTreeSet<Key>) -> Result<BTreeMap<UeKey, Choices>, Refusal> {
        let directory = self.directory;
        let ues =
            keys.iter().filter_map(|key| if let &Key::Ue(ue) = key { Some(ue) } else { None });
        let ues = Vec::from_iter(ues.filter(|&ue| directory.ues.get(ue).is_some()));
        let states = self.engines.ue_states(directory, &ues)?;
        let states = states.into_iter().map(|state| state.map(Choices::from).unwrap_or_default());
        let mut all = BTreeMap::from_iter(ues.into_iter().zip(states));
        for (ue, update) in self.pending.iter().flat_map(|pending| pending.updates()) {
            match (ue.and_then(|ue| all.get_mut(&ue)), update) {
                (Some(choices), _) => choices.apply_pending(update),
                // If the batch puts the group again, its members' choices of the old call are
                // dropped here. If it does not, their rows leave the call out anyway.
                (None, &Update::RemoveCall(call)) if directory.groups.get(call).is_some() => {
                    all.values_mut().for_each(|choices| choices.forget(call));
                }
                _ => {}
            }
        }
        for edit in self.pending.iter().flat_map(|pending| pending.undo_edits()) {
            if let Edit::Affiliation(ue, call, old) = *edit
                && let Some(choices) = all.get_mut(&ue)
                && old.and_then(|own| own.address)
                    != directory.affiliation(ue, call).and_then(|own| own.address)
            {
                choices.learned_in_calls.remove(&call);
            } else if let Edit::Ue(ue, Some(old)) = edit
                && let Some(choices) = all.get_mut(ue)
                && old.rx_filter() != directory.ues[*ue].rx_filter()
            {
                choices.learned = [None; 2];
            }
        }
        Ok(all)
    }

    fn calls(&mut self, keys: &BTreeSet<Key>) -> Result<BTreeMap<CallId, CallRow>, Refusal> {
        let everyone = (0..self.directory.workers()).map(Into::into).collect();
        let calls = keys.iter().filter_map(|key| {
            if let &Key::Call(call) = key { Some((call, everyone)) } else { None }
        });
        let calls = Vec::from_iter(calls);
        let mut rows = BTreeMap::new();
        for (&(call, _), state) in calls.iter().zip(self.engines.call_states(&calls)?) {
            let declarers = state.as_ref().map(|own| own.declarers.clone()).unwrap_or_default();
            let state = state.filter(|state| state.last_activity.is_some());
            if state.is_some() || self.admission.is_asked_for(call) {
                let (running, initiator) = (state.is_some(), self.journal.initiator(call));
                let (kind, suspended) =
                    state.map(|own| (own.kind_override, own.suspended)).unwrap_or_default();
                rows.insert(call, CallRow { running, suspended, kind, initiator, declarers });
            }
        }
        let Some(pending) = self.pending else { return Ok(rows) };
        for (_, update) in pending.updates() {
            let (call, kind, ceiling) = match *update {
                Update::SetKind(call, kind) => (call, kind, None),
                Update::SetKindUpTo(call, kind, ceiling) => (call, kind, Some(ceiling)),
                Update::EndCall(call, _) | Update::RemoveCall(call) => {
                    rows.remove(&call);
                    continue;
                }
                Update::Declare(call, ref identity, kind) => {
                    rows.entry(call).and_modify(|row| row.declarers.declare(identity, kind));
                    continue;
                }
                _ => continue,
            };
            let row = rows.entry(call).or_default();
            let present =
                row.kind.or(self.directory.groups.get(call).and_then(|group| group.settings.kind));
            let stays = present.filter(|&present| ceiling.is_some_and(|ceiling| present > ceiling));
            (row.running, row.kind) = (true, stays.or(Some(kind)));
            row.declarers.limit_to(stays.unwrap_or(kind));
        }
        for &(call, ask) in &pending.effects.asks {
            match ask {
                AdmissionRequest::Start(_) => _ = rows.entry(call).or_default(),
                AdmissionRequest::Cancel if rows.get(&call).is_some_and(|row| !row.running) => {
                    _ = rows.remove(&call)
                }
                AdmissionRequest::Cancel => {}
            }
        }
        for (call, initiator) in &pending.effects.initiators {
            rows.entry(*call).and_modify(|row| row.initiator.clone_from(initiator));
        }
        Ok(rows)
    }

    fn learned_by_relays(
        &mut self,
        keys: &BTreeSet<Key>,
    ) -> Result<BTreeMap<RelayId, [LearnedAddresses; 2]>, Refusal> {
        let directory = self.directory;
        let relays =
            keys.iter().filter_map(|key| if let &Key::Relay(id) = key { Some(id) } else { None });
        let relays = Vec::from_iter(relays.filter(|&id| directory.relays.get(id).is_some()));
        let states = relays.iter().zip(self.engines.relay_states(directory, &relays)?);
        let learned = states.filter_map(|(&id, ends)| {
            Some((id, ends?.map(|end| end.learned.map(|own| own.map(Address)))))
        });
        let mut all = BTreeMap::from_iter(learned);
        for edit in self.pending.iter().flat_map(|pending| pending.undo_edits()) {
            if let Edit::Relay(id, old) = edit
                && let Some(ends) = all.get_mut(id)
            {
                let (old, new) =
                    (old.as_ref().map(|old| old.rx_filters()), directory.relays[*id].rx_filters());
                (0..2)
                    .filter(|&end| old.is_none_or(|old| old[end] != new[end]))
                    .for_each(|end| ends[end] = [None; 2]);
            }
        }
        Ok(all)
    }
}

impl From<UeState> for Choices {
    fn from(UeState { primary, lock, selected, learned, calls, .. }: UeState) -> Self {
        let holds = calls.iter().filter(|own| own.held).map(|own| own.call).collect();
        Self {
            order: calls.iter().map(|own| own.call).collect(),
            primary,
            lock,
            selected,
            holds,
            learned,
            learned_in_calls: calls
                .iter()
                .filter(|own| own.learned != [None; 2])
                .map(|own| (own.call, own.learned))
                .collect(),
        }
    }
}

impl Choices {
    /// Applies a pending update, as the engine is about to.
    fn apply_pending(&mut self, update: &Update) {
        match *update {
            Update::RemoveUe(_) => *self = Self::default(),
            Update::Deaffiliate(_, call) => self.forget(call),
            Update::SetPrimary(_, call) => self.primary = call,
            Update::SetLock(_, call) => self.lock = call,
            Update::Select(_, call) => self.selected = call,
            Update::DropPrimary(_, call) => _ = self.primary.take_if(|own| *own == call),
            Update::DropLock(_, call) => _ = self.lock.take_if(|own| *own == call),
            Update::SetHold(_, call, held) => {
                self.holds.retain(|&own| own != call);
                self.holds.extend(held.then_some(call));
            }
            _ => {}
        }
    }

    fn forget(&mut self, call: CallId) {
        for choice in [&mut self.primary, &mut self.lock, &mut self.selected] {
            choice.take_if(|own| *own == call);
        }
        [&mut self.holds, &mut self.order]
            .into_iter()
            .for_each(|calls| calls.retain(|&own| own != call));
    }
}

fn ue_row(directory: &Directory, key: UeKey, choices: Choices) -> Option<UeRow> {
    let ue = directory.ues.get(key)?;
    let mut calls = Vec::from_iter(directory.ues.links(key).groups.iter().map(|&(call, _)| call));
    calls.sort_by_cached_key(|call| {
        choices.order.iter().position(|own| own == call).unwrap_or(usize::MAX)
    });
    let number = |call: CallId| calls.contains(&call).then_some(call.into());
    let special = calls.iter().filter_map(|&call| {
        let own = directory.affiliation(key, call).filter(|&own| own != Affiliated::default())?;
        let port = own.leg.map(|leg| directory.ports.stored_port(leg.port));
        Some((call.into(), directory.affiliate_command(key, call)?, port))
    });
    let addresses = calls.iter().filter_map(|&call| {
        let (_, port) = directory.affiliation(key, call)?.address?;
        let learned = choices.learned_in_calls.get(&call).copied().unwrap_or_default();
        Some((call.into(), directory.ports.stored_port(port), learned.map(|own| own.map(Address))))
    });
    let is_learned = ue.settings.nat.is_some() || ue.settings.source_check.is_some();
    Some(UeRow {
        settings: ue.settings.clone(),
        port: directory.ports.stored_port(ue.port),
        user: ue.user.clone(),
        listening: ue.listening.clone(),
        groups: calls.iter().map(|&call| call.into()).collect(),
        special: special.collect(),
        addresses: addresses.collect(),
        primary: choices.primary.and_then(number),
        lock: choices.lock.and_then(number),
        selected: choices.selected.and_then(number),
        holds: choices.holds.into_iter().filter_map(number).collect(),
        learned: is_learned.then(|| choices.learned.map(|own| own.map(Address))),
    })
}

/// Builds the registry row that other nodes read about one of this node's UEs, users or groups.
pub fn registry_row(directory: &Directory, name: &Name) -> Row {
    let key = Key::Registry(name.clone());
    match name {
        Name::Ue(_) | Name::User(_) => Row::new(key, directory.is_home_of(name).then_some(true)),
        Name::Group(id) => Row::new(key, directory.owner_row(id)),
        Name::Subscription(id) => Row::new(key, directory.subscription(id)),
    }
}
