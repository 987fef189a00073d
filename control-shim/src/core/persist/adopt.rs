//! Fills the tables from rows, and takes charge of them.
//!
//! Rows were checked when they were made, so they are not held to limits or memberships again. They
//! are checked for all that would otherwise stop a worker.

use std::collections::BTreeMap;

use serde_json::value::RawValue;
use talkburst_dataplane::engine::Live;
use talkburst_dataplane::tables::{Admission, CallId, Kind, Update};
use talkburst_dataplane::wire::Endpoint;

use super::rows::{GroupRow, Learned, RelayRow, UeRow};
use super::{Keeper, Key, Row};
use crate::core::admission::News;
use crate::core::api::Refusal;
use crate::core::controller::Controller;
use crate::core::directory::{Ask, Edit, Effects, Group, Lanes, Transaction, Ue, UeKey};
use crate::core::engines::Plane;
use crate::core::ng::Ng;

/// How many rows of a first filling are adopted at a time.
pub const CHUNK: usize = 2000;

impl<P: Plane> Controller<P> {
    /// Empties a follower's tables.
    pub fn forget_all(&mut self) -> Result<(), String> {
        self.adopt(&Vec::from_iter(self.all_keys().into_iter().map(|key| Row(key, None))))
    }

    /// Fills empty tables with the latest value of every row.
    pub fn adopt_all(
        &mut self,
        latest: BTreeMap<Key, Option<Box<RawValue>>>,
    ) -> Result<(), String> {
        let mut rows = latest
            .into_iter()
            .filter(|(_, value)| value.is_some())
            .map(|(key, value)| Row(key, value))
            .peekable();
        while rows.peek().is_some() {
            self.adopt(&Vec::from_iter(rows.by_ref().take(CHUNK)))?;
        }
        Ok(())
    }

    /// Takes rows in the order of their keys: the changes of one moment, or a part of a first filling.
    /// No port is bound and no call starts until [`take_charge`](Self::take_charge).
    pub fn adopt(&mut self, rows: &[Row]) -> Result<(), String> {
        self.keeper.follows = true;
        // All that changes makes room first, since two rows may have swapped names or addresses.
        for step in [Self::make_room, Self::fill] {
            let plan = {
                let Self { directory, keeper, ng, .. } = self;
                let mut transaction = Transaction::new(directory);
                rows.iter().try_for_each(|row| step(&mut transaction, keeper, ng, row))?;
                transaction.commit().0
            };
            self.ng.dialogs.commit();
            let changes = self.changes_for(plan).map_err(|refusal| refusal.message)?;
            self.plane.post(changes).map_err(|error| error.to_string())?;
            self.directory.release();
        }
        Ok(())
    }

    /// Binds the ports, and goes on with the calls: from where each of `lives` was, or else afresh.
    pub fn take_charge(&mut self, lives: Option<Vec<Live>>) -> Result<(), Refusal> {
        self.keeper.follows = false;
        let workers = self.directory.workers();
        self.directory.ports.lanes.complete(workers);
        self.keeper.mark(Key::Lanes, self.now);
        self.ng.dialogs.restart_timeouts(self.journal.steady_millis(self.now));
        let mut transaction = Transaction::new(&mut self.directory);
        transaction.directory.ports.bind_missing();
        let directory = &*transaction.directory;
        self.keeper.calls.retain(|&call, _| directory.groups.get(call).is_some());
        for (&call, row) in &self.keeper.calls {
            transaction.effects.initiators.push((call, row.initiator.clone()));
            match row.kind.map(|kind| Update::SetKind(call, kind)) {
                _ if !row.running => transaction.effects.asks.push((call, Ask::Start(0))),
                _ if lives.is_some() => {}
                update => {
                    let update = update.unwrap_or(Update::Admit(call, Admission::Granted));
                    transaction.planner.tell_followers(directory, call, update);
                }
            }
        }
        let (plan, mut effects) = transaction.commit();
        let groups = &self.directory.groups;
        effects.pools.extend(self.directory.pools.keys().cloned());
        self.admission.note_effects(
            &self.directory,
            &Effects { pools: effects.pools.clone(), ..Effects::default() },
        );
        for call in groups.keys_from(0).filter(|&call| groups[call].is_conditional()) {
            let (row, own) = (self.keeper.calls.get(&call), groups[call].settings.kind);
            let admitted = row.filter(|row| row.running && !row.suspended);
            let kind = admitted.map(|row| row.kind.or(own).unwrap_or_default());
            if kind.is_some() || row.is_none() && own == Some(Kind::Emergency) {
                self.admission.inherit(&self.directory, call, kind, self.now);
            }
        }
        // A private call or broadcast that was over, and not yet removed.
        let ad_hoc = groups.keys_from(0).filter(|&call| groups[call].ad_hoc.is_some());
        let over = Vec::from_iter(ad_hoc.filter(|call| !self.keeper.calls.contains_key(call)));
        self.journal.note_initiators(&effects.initiators);
        let mut changes = self.changes_for(plan)?;
        let mut lives = lives.into_iter().flatten();
        // No worker reads a socket until all can take what the others pass on.
        changes
            .iter_mut()
            .for_each(|change| (change.live, change.frozen) = (lives.next(), Some(true)));
        self.plane.apply(changes)?;
        self.open_trunks()?;
        self.set_frozen(false)?;
        over.into_iter()
            .for_each(|call| self.admission.note_news(&self.directory, call, News::Ended));
        self.follow_up(&effects).map(drop)
    }

    /// Stores new limits for the SRTCP counters, without which nothing protected is sent.
    pub fn renew_leases(&mut self) -> Result<(), Refusal> {
        let follows = std::mem::replace(&mut self.keeper.follows, false);
        if self.keeper.store.is_some() {
            self.mark_counters();
        } else {
            self.keeper.leases.end(&self.directory.indexes);
        }
        self.keeper.follows = follows;
        self.save()
    }

    /// Only once the calls stand as they did, since the other nodes are told at once how they stand.
    fn open_trunks(&mut self) -> Result<(), Refusal> {
        let groups = &self.directory.groups;
        let trunked =
            Vec::from_iter(groups.keys_from(0).filter(|&call| !groups[call].peers().is_empty()));
        let mut transaction = Transaction::new(&mut self.directory);
        trunked.into_iter().for_each(|call| transaction.publish_trunks(call));
        let (plan, _) = transaction.commit();
        self.apply(plan)
    }

    fn make_room(
        transaction: &mut Transaction<'_>,
        _: &mut Keeper,
        _: &mut Ng,
        row: &Row,
    ) -> Result<(), String> {
        match row.0 {
            Key::Ue(ue) => transaction.clear_ue(ue),
            Key::Relay(relay) => transaction.clear_relay(relay),
            Key::Group(call) if transaction.directory.groups.get(call).is_some() => {
                let name = row.read::<GroupRow>()?.map(|row| row.settings.group);
                transaction.clear_group(call, name.as_ref());
            }
            _ => {}
        }
        Ok(())
    }

    fn fill(
        transaction: &mut Transaction<'_>,
        keeper: &mut Keeper,
        ng: &mut Ng,
        row: &Row,
    ) -> Result<(), String> {
        let blame = |refusal: Refusal| row.blame(refusal);
        match row.0 {
            Key::Lanes => {
                let (directory, Some(lanes)) = (&mut *transaction.directory, row.read::<Lanes>()?)
                else {
                    return Ok(());
                };
                let lanes = lanes.folded(directory.workers());
                if directory.ports.len() > 0 && !lanes.extends(&directory.ports.lanes) {
                    return Err(row.blame("ports have moved between workers"));
                }
                directory.ports.lanes = lanes;
            }
            Key::Declared => transaction.edit(Edit::Declared(row.read()?.unwrap_or_default())),
            Key::Pool(ref id) => transaction.edit(Edit::Pool(id.clone(), row.read()?)),
            Key::Hop(ref hop) => {
                transaction.restore_key(hop.clone(), row.read()?).map_err(blame)?
            }
            Key::Counter(counter) => {
                let indexes = &transaction.directory.indexes;
                row.read()?
                    .into_iter()
                    .for_each(|limit| keeper.leases.inherit(indexes, counter, limit));
            }
            Key::User(ref id) => {
                let user = transaction.directory.users.intern(id);
                transaction.edit(Edit::User(user, row.read()?));
            }
            Key::Group(call) => {
                let Some(GroupRow { settings, port, ad_hoc, reach }) = row.read()? else {
                    return Ok(());
                };
                let group = Group { settings, port: 0.into(), ad_hoc, reach };
                transaction.restore_group(call, group, port).map_err(blame)?;
            }
            Key::Relay(id) => {
                let Some(RelayRow { settings, ports, learned }) = row.read()? else {
                    return Ok(());
                };
                let worker = transaction.restore_relay(id, settings, ports).map_err(blame)?;
                if let Some(ends) = learned {
                    transaction
                        .planner
                        .tell(worker, Update::RecallRelay(id, ends.map(endpoints).into()));
                }
            }
            Key::Ue(ue) => {
                let row = row.read()?;
                keeper.note_ue(ue, row.as_ref());
                row.into_iter().try_for_each(|row| fill_ue(transaction, ue, row)).map_err(blame)?;
            }
            Key::Call(call) => keeper.note_call(call, row.read()?),
            Key::Dialog(serial) => ng.dialogs.restore(serial, row.read()?),
            Key::Roster(_) => {}
        }
        Ok(())
    }
}

fn fill_ue(transaction: &mut Transaction<'_>, key: UeKey, row: UeRow) -> Result<(), Refusal> {
    let UeRow {
        settings,
        port,
        user,
        listening,
        groups,
        special,
        primary,
        lock,
        selected,
        holds,
        learned,
    } = row;
    transaction.restore_ue(key, Ue { settings, port: 0.into(), user, listening }, port)?;
    transaction.prepare_for(key, &groups);
    for &group in &groups {
        let own = special.iter().find(|(own, ..)| *own == group);
        transaction.restore_affiliation(
            key,
            group.into(),
            own.map(|(_, settings, port)| (settings, *port)),
        )?;
    }
    let call = |group: usize| groups.contains(&group).then(|| CallId::from(group));
    let (worker, ue) = transaction.directory.locate(key);
    let choices = [
        primary.map(|group| Update::SetPrimary(ue, call(group))),
        lock.map(|group| Update::SetLock(ue, call(group))),
        selected.map(|group| Update::Select(ue, call(group))),
        learned.map(|learned| Update::Recall(ue, endpoints(learned).into())),
    ];
    let holds = holds.into_iter().filter_map(call).map(|call| Update::SetHold(ue, call, true));
    choices
        .into_iter()
        .flatten()
        .chain(holds)
        .for_each(|update| transaction.planner.tell(worker, update));
    Ok(())
}

fn endpoints(learned: Learned) -> [Option<Endpoint>; 2] {
    learned.map(|address| Some(address?.0))
}
