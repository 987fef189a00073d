//! Turns rows into the records of the directory and the dialogs.
//!
//! Rows were checked when they were made, so they are not held to limits or memberships again. They
//! are checked only for what would otherwise stop a worker.

use talkburst_dataplane::tables::{CallId, RelayId, Update};
use talkburst_dataplane::wire::Endpoint;

use super::Row;
use super::rows::{GroupRow, LearnedAddresses, RelayRow, UeRow};
use crate::core::api::Refusal;
use crate::core::directory::{Directory, Group, PortShards, Transaction, Ue, UeKey};

pub(super) fn fill_shards(directory: &mut Directory, row: &Row) -> Result<(), String> {
    let Some(shards) = row.read::<PortShards>()? else { return Ok(()) };
    let shards = shards.folded(directory.workers());
    if directory.ports.len() > 0 && !shards.extends(&directory.ports.shards) {
        return Err(row.row_error("ports have moved between workers"));
    }
    directory.ports.shards = shards;
    Ok(())
}

pub(super) fn fill_group(
    transaction: &mut Transaction<'_>,
    call: CallId,
    row: GroupRow,
) -> Result<(), Refusal> {
    let GroupRow { settings, port, ad_hoc, sharing } = row;
    transaction.restore_group(call, Group { settings, port: 0.into(), ad_hoc, sharing }, port)
}

pub(super) fn fill_relay(
    transaction: &mut Transaction<'_>,
    id: RelayId,
    row: RelayRow,
) -> Result<(), Refusal> {
    let worker = transaction.restore_relay(id, row.settings, row.ports)?;
    if let Some(ends) = row.learned {
        transaction.planner.update_relay(
            id,
            worker,
            Update::RecallRelay(id, ends.map(endpoints).into()),
        );
    }
    Ok(())
}

pub(super) fn fill_ue(
    transaction: &mut Transaction<'_>,
    key: UeKey,
    row: UeRow,
) -> Result<(), Refusal> {
    let UeRow {
        settings,
        port,
        user,
        listening,
        groups,
        special,
        addresses,
        primary,
        lock,
        selected,
        holds,
        learned,
    } = row;
    transaction.restore_ue(key, Ue { settings, port: 0.into(), user, listening }, port)?;
    let is_plain = special.is_empty() && holds.is_empty();
    let is_linked = is_plain && transaction.directory.note_plain_affiliations(key, &groups);
    let unlinked = if is_linked { &[] } else { &groups[..] };
    transaction.prepare_for(key, unlinked);
    for &group in unlinked {
        let own = special.iter().find(|(own, ..)| *own == group);
        let of_address = addresses.iter().find(|own| own.0 == group).map(|&(_, port, _)| port);
        transaction.restore_affiliation(
            key,
            group.into(),
            own.map(|(_, settings, port)| (settings, [*port, of_address])),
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
    let recalls = addresses.into_iter().filter_map(|(group, _, learned)| {
        Some(Update::RecallCall(ue, call(group)?, endpoints(learned).into()))
    });
    choices
        .into_iter()
        .flatten()
        .chain(holds)
        .chain(recalls)
        .for_each(|update| transaction.planner.update_ue(key, worker, update));
    Ok(())
}

fn endpoints(learned: LearnedAddresses) -> [Option<Endpoint>; 2] {
    learned.map(|address| Some(address?.0))
}
