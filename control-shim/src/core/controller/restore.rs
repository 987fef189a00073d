//! Fills the tables from rows, and takes charge of them: after a restart, a failover or an upgrade.

use std::collections::BTreeMap;

use serde_json::value::RawValue;
use talkburst_dataplane::engine::EngineSnapshot;
use talkburst_dataplane::tables::{Admission, Kind, Update};

use super::Controller;
use crate::core::admission::CallUpdate;
use crate::core::api::Refusal;
use crate::core::directory::{AdmissionRequest, Effects, FirstFilling, Transaction};
use crate::core::engines::EngineSet;
use crate::core::ng::Ng;
use crate::core::persist::{CHUNK, Key, LoadedRow, Row, StateWriter};

impl<P: EngineSet> Controller<P> {
    /// Empties the tables of a standby or a successor.
    pub fn forget_all(&mut self) -> Result<(), String> {
        let removals = Vec::from_iter(self.all_keys().into_iter().map(|key| Row(key, None)));
        self.adopt(&removals)
    }

    /// Fills empty tables with the latest value of every row.
    pub fn adopt_all(
        &mut self,
        latest: BTreeMap<Key, Option<Box<RawValue>>>,
    ) -> Result<(), String> {
        let mut rows = latest
            .into_iter()
            .filter(|(_, value)| value.is_some())
            .map(|(key, value)| LoadedRow::Other(Row(key, value)))
            .peekable();
        self.fill(|adopt| {
            while rows.peek().is_some() {
                adopt(Vec::from_iter(rows.by_ref().take(CHUNK)))?;
            }
            Ok(())
        })
    }

    /// Fills empty tables with the rows that `read` gives to its argument, in the order of their keys.
    pub fn fill<T>(
        &mut self,
        read: impl FnOnce(&mut dyn FnMut(Vec<LoadedRow>) -> Result<(), String>) -> Result<T, String>,
    ) -> Result<T, String> {
        self.state_writer.follows = true;
        self.directory.first_filling = Some(FirstFilling::default());
        let outcome = read(&mut |rows| {
            self.adopt_step(|transaction, state_writer, ng| {
                rows.into_iter().try_for_each(|row| row.restore(transaction, state_writer, ng))
            })?;
            if self.directory.has_many_unlinked() { self.link_plain_affiliations() } else { Ok(()) }
        });
        let linked = self.link_plain_affiliations();
        self.directory.first_filling = None;
        outcome.and_then(|value| linked.map(|()| value))
    }

    fn link_plain_affiliations(&mut self) -> Result<(), String> {
        let lists =
            self.adopt_step(|transaction, _, _| Ok(transaction.publish_plain_affiliations()))?;
        for (worker, list) in lists.iter().enumerate() {
            self.directory.link_members(worker.into(), list);
        }
        Ok(())
    }

    /// Takes rows in the order of their keys: the changes of one moment, or a part of a first filling.
    /// No port is bound and no call starts until [`take_charge`](Self::take_charge).
    pub fn adopt(&mut self, rows: &[Row]) -> Result<(), String> {
        self.state_writer.follows = true;
        // Every changed row frees its old record first, since two rows may have swapped names or
        // addresses.
        self.adopt_step(|transaction, _, _| {
            rows.iter().try_for_each(|row| row.make_room(transaction))
        })?;
        self.adopt_step(|transaction, state_writer, ng| {
            rows.iter().try_for_each(|row| row.restore(transaction, state_writer, ng))
        })
    }

    fn adopt_step<T>(
        &mut self,
        step: impl FnOnce(&mut Transaction<'_>, &mut StateWriter, &mut Ng) -> Result<T, String>,
    ) -> Result<T, String> {
        let mut transaction = Transaction::new(&mut self.directory);
        let value = step(&mut transaction, &mut self.state_writer, &mut self.ng)?;
        let (plan, _) = transaction.commit();
        self.ng.dialogs.commit();
        let changes = self.changes_for(plan).map_err(|refusal| refusal.message)?;
        self.engines.post(changes).map_err(|error| error.to_string())?;
        self.directory.release();
        Ok(value)
    }

    /// Binds the ports and resumes the calls: from the engines' `snapshots` if there are any, or
    /// else from the rows.
    pub fn take_charge(&mut self, snapshots: Option<Vec<EngineSnapshot>>) -> Result<(), Refusal> {
        self.state_writer.follows = false;
        let workers = self.directory.workers();
        self.directory.ports.shards.complete(workers);
        self.state_writer.mark(Key::PortShards, self.now);
        self.ng.dialogs.restart_timeouts(self.journal.steady_millis(self.now));
        let mut transaction = Transaction::new(&mut self.directory);
        transaction.directory.ports.bind_missing();
        let directory = &*transaction.directory;
        self.state_writer.calls.retain(|&call, _| directory.groups.get(call).is_some());
        for (&call, row) in &self.state_writer.calls {
            transaction.effects.initiators.push((call, row.initiator.clone()));
            match row.kind.map(|kind| Update::SetKind(call, kind)) {
                _ if !row.running => {
                    transaction.effects.asks.push((call, AdmissionRequest::Start(0)))
                }
                _ if snapshots.is_some() => {}
                update => {
                    let update = update.unwrap_or(Update::Admit(call, Admission::Granted));
                    transaction.planner.update_followers(directory, call, update);
                }
            }
            for (identity, kind) in row.declarers.iter() {
                let update = Update::Declare(call, identity.to_vec().into(), kind);
                transaction.planner.update_followers(directory, call, update);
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
            let (row, own) = (self.state_writer.calls.get(&call), groups[call].settings.kind);
            let admitted = row.filter(|row| row.running && !row.suspended);
            let kind = admitted.map(|row| row.kind.or(own).unwrap_or_default());
            if kind.is_some() || row.is_none() && own == Some(Kind::Emergency) {
                self.admission.inherit(&self.directory, call, kind, self.now);
            }
        }
        // Remove any private call or broadcast that had ended but was still stored.
        let ad_hoc = groups.keys_from(0).filter(|&call| groups[call].ad_hoc.is_some());
        let over =
            Vec::from_iter(ad_hoc.filter(|call| !self.state_writer.calls.contains_key(call)));
        self.journal.note_initiators(&effects.initiators);
        let mut changes = self.changes_for(plan)?;
        let has_lost_floors = snapshots.is_none();
        let mut snapshots = snapshots.into_iter().flatten();
        // No worker reads a socket until every worker is ready for the packets that the others pass
        // on.
        changes
            .iter_mut()
            .for_each(|change| (change.live, change.frozen) = (snapshots.next(), Some(true)));
        self.engines.apply(changes)?;
        self.open_trunks()?;
        self.set_frozen(false)?;
        if has_lost_floors {
            self.resume_ambient_listening()?;
        }
        over.into_iter().for_each(|call| {
            self.admission.note_call_update(&self.directory, call, CallUpdate::Ended)
        });
        self.follow_up(&effects).map(drop)
    }

    fn resume_ambient_listening(&mut self) -> Result<(), Refusal> {
        let mut transaction = Transaction::new(&mut self.directory);
        self.state_writer.calls.keys().for_each(|&call| transaction.grant_to_listened_to(call));
        let (plan, _) = transaction.commit();
        self.apply([plan])
    }

    /// Opens the trunks. The calls must be restored first, because a new trunk at once tells the
    /// other node their state.
    fn open_trunks(&mut self) -> Result<(), Refusal> {
        let groups = &self.directory.groups;
        let trunked =
            Vec::from_iter(groups.keys_from(0).filter(|&call| !groups[call].peers().is_empty()));
        let mut transaction = Transaction::new(&mut self.directory);
        trunked.into_iter().for_each(|call| transaction.publish_trunks(call));
        let (plan, _) = transaction.commit();
        self.apply([plan])
    }
}
