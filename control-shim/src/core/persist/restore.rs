//! Turns rows into the records of the directory and the dialogs.
//!
//! Rows were checked when they were made, so they are not held to limits or memberships again. They
//! are checked only for what would otherwise stop a worker.

use talkburst_dataplane::tables::{CallId, Update};
use talkburst_dataplane::wire::Endpoint;

use super::rows::{GroupRow, Learned, RelayRow, UeRow};
use super::{Keeper, Key, Row};
use crate::core::api::Refusal;
use crate::core::directory::{Edit, Group, Lanes, Transaction, Ue, UeKey};
use crate::core::ng::Ng;

/// Takes away what a row is about to replace or remove.
pub fn make_room(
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

/// Puts what a row says into the tables.
pub fn fill(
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
        Key::Hop(ref hop) => transaction.restore_key(hop.clone(), row.read()?).map_err(blame)?,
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
