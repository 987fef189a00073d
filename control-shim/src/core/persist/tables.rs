//! The stored tables, and for each how its rows are named, listed, written, restored and exported.
//!
//! No match here has a wildcard arm. A new kind of edit to the directory therefore needs a [`Key`],
//! that key needs a [`Table`], and neither compiles until it is in every match.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use talkburst_dataplane::tables::{CallId, RelayId};

use super::restore::{fill_group, fill_relay, fill_shards, fill_ue};
use super::rows::GroupRow;
use super::save::{RowMaker, registry_row};
use super::{Export, Row, Sources, StateWriter};
use crate::core::api::command::{Command, Id};
use crate::core::api::{Name, Refusal};
use crate::core::directory::{Directory, Edit, KeyScope, Transaction, UeKey};
use crate::core::engines::EngineSet;
use crate::core::engines::journal::ChangedRecord;
use crate::core::ng::{Ng, Serial};

/// The highest index that a row may have. It is far more than a node can hold, and bounds the
/// memory that a damaged row can claim, since a table is as long as its highest index.
const MAX_INDEX: usize = 1 << 25;

/// The key of a row. Keys sort in the order in which rows depend on each other, and so do their texts.
///
/// UEs and groups keep their numbers for life, since floor SSRCs are made from them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Key {
    /// The worker of each port shard.
    PortShards,
    /// The commands that the configuration file declared.
    Declared,
    Pool(Id),
    Protection(KeyScope),
    /// The limit of an SRTCP counter.
    Counter(u16),
    User(Id),
    Group(CallId),
    Relay(RelayId),
    Ue(UeKey),
    Call(CallId),
    Dialog(Serial),
    /// A row of the cluster registry, for other nodes. It is derived from the rows above.
    Registry(Name),
}

/// What a key's text begins with. These are stored, so they never change.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString, strum::VariantArray,
)]
pub enum Table {
    #[strum(serialize = "05-lanes")]
    PortShards,
    #[strum(serialize = "10-declared")]
    Declared,
    #[strum(serialize = "20-pool")]
    Pool,
    #[strum(serialize = "30-ue-key")]
    UeKey,
    #[strum(serialize = "31-group-key")]
    GroupKey,
    #[strum(serialize = "35-counter")]
    Counter,
    #[strum(serialize = "40-user")]
    User,
    #[strum(serialize = "50-group")]
    Group,
    #[strum(serialize = "60-relay")]
    Relay,
    #[strum(serialize = "70-ue")]
    Ue,
    #[strum(serialize = "80-call")]
    Call,
    #[strum(serialize = "90-dialog")]
    Dialog,
    #[strum(serialize = "95-ue")]
    RegistryUe,
    #[strum(serialize = "96-user")]
    RegistryUser,
    #[strum(serialize = "97-group")]
    RegistryGroup,
    #[strum(serialize = "98-visit")]
    RegistrySubscription,
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named =
            |f: &mut fmt::Formatter<'_>, table, id: &Id| write!(f, "{table}/{}", id.as_str());
        let numbered =
            |f: &mut fmt::Formatter<'_>, table, index: usize| write!(f, "{table}/{index:010}");
        match self {
            Self::PortShards => write!(f, "{}/", Table::PortShards),
            Self::Declared => write!(f, "{}/", Table::Declared),
            Self::Pool(id) => named(f, Table::Pool, id),
            Self::Protection(KeyScope::Ue(id)) => named(f, Table::UeKey, id),
            Self::Protection(KeyScope::Group(id)) => named(f, Table::GroupKey, id),
            Self::Counter(counter) => write!(f, "{}/{counter:05}", Table::Counter),
            Self::User(id) => named(f, Table::User, id),
            Self::Group(call) => numbered(f, Table::Group, (*call).into()),
            Self::Relay(relay) => numbered(f, Table::Relay, (*relay).into()),
            Self::Ue(ue) => numbered(f, Table::Ue, (*ue).into()),
            Self::Call(call) => numbered(f, Table::Call, (*call).into()),
            Self::Dialog(serial) => write!(f, "{}/{serial:020}", Table::Dialog),
            Self::Registry(Name::Ue(id)) => named(f, Table::RegistryUe, id),
            Self::Registry(Name::User(id)) => named(f, Table::RegistryUser, id),
            Self::Registry(Name::Group(id)) => named(f, Table::RegistryGroup, id),
            Self::Registry(Name::Subscription(id)) => named(f, Table::RegistrySubscription, id),
        }
    }
}

impl Key {
    /// The row that an edit changes.
    pub(super) fn of_edit(directory: &Directory, edit: &Edit) -> Self {
        match edit {
            Edit::Ue(ue, _) | Edit::Affiliation(ue, ..) => Self::Ue(*ue),
            Edit::Group(call, _) => Self::Group(*call),
            Edit::User(user, _) => Self::User(directory.users.name(*user).clone()),
            Edit::Pool(id, _) => Self::Pool(id.clone()),
            Edit::Relay(relay, _) => Self::Relay(*relay),
            Edit::Key(scope, _) => Self::Protection(scope.clone()),
            Edit::Declared(_) => Self::Declared,
        }
    }

    /// Builds the row with its current value.
    pub(super) fn row(&self, maker: &mut RowMaker<'_>) -> Row {
        let (key, directory) = (self.clone(), maker.directory);
        match self {
            Self::PortShards => Row::new(key, Some(&directory.ports.shards)),
            Self::Declared => Row::new(key, Some(&directory.declared)),
            Self::Pool(id) => Row::new(key, directory.pools.get(id)),
            Self::Protection(scope) => {
                Row::new(key, directory.keys.get(scope).map(|own| &own.settings))
            }
            Self::Counter(counter) => Row::new(key, (maker.limit)(*counter)),
            Self::User(id) => {
                Row::new(key, directory.users.find(id.as_str()).map(|user| &directory.users[user]))
            }
            Self::Group(call) => Row::new(key, maker.group(*call)),
            Self::Relay(id) => Row::new(key, maker.relay(*id)),
            Self::Ue(ue) => Row::new(key, maker.ue(*ue)),
            Self::Call(call) => Row::new(key, maker.call(*call)),
            Self::Dialog(serial) => Row::new(key, maker.ng.dialogs.get(*serial)),
            Self::Registry(name) => registry_row(directory, name),
        }
    }
}

impl Row {
    /// Frees the names and addresses of the record that this row is about to replace or remove.
    pub fn make_room(&self, transaction: &mut Transaction<'_>) -> Result<(), String> {
        match self.0 {
            Key::Ue(ue) => transaction.clear_ue(ue),
            Key::Relay(relay) => transaction.clear_relay(relay),
            Key::Group(call) => {
                if transaction.directory.groups.get(call).is_some() {
                    let name = self.read::<GroupRow>()?.map(|row| row.settings.group);
                    transaction.clear_group(call, name.as_ref());
                }
            }
            // These hold nothing that another row could need.
            Key::PortShards
            | Key::Declared
            | Key::Pool(_)
            | Key::Protection(_)
            | Key::Counter(_)
            | Key::User(_)
            | Key::Call(_)
            | Key::Dialog(_)
            | Key::Registry(_) => {}
        }
        Ok(())
    }

    /// Puts what this row says into the node's tables.
    pub fn restore(
        &self,
        transaction: &mut Transaction<'_>,
        state_writer: &mut StateWriter,
        ng: &mut Ng,
    ) -> Result<(), String> {
        let row_error = |done: Option<Result<(), Refusal>>| {
            done.transpose().map(drop).map_err(|refusal| self.row_error(refusal))
        };
        match self.0 {
            Key::PortShards => fill_shards(transaction.directory, self)?,
            Key::Declared => transaction.edit(Edit::Declared(self.read()?.unwrap_or_default())),
            Key::Pool(ref id) => transaction.edit(Edit::Pool(id.clone(), self.read()?)),
            Key::Protection(ref scope) => {
                row_error(Some(transaction.restore_key(scope.clone(), self.read()?)))?
            }
            Key::Counter(counter) => {
                if let Some(limit) = self.read()? {
                    state_writer.reservations.inherit(
                        &transaction.directory.indexes,
                        counter,
                        limit,
                    );
                }
            }
            Key::User(ref id) => {
                let user = transaction.directory.users.intern(id);
                transaction.edit(Edit::User(user, self.read()?));
            }
            Key::Group(call) => {
                row_error(self.read()?.map(|row| fill_group(transaction, call, row)))?
            }
            Key::Relay(id) => row_error(self.read()?.map(|row| fill_relay(transaction, id, row)))?,
            Key::Ue(ue) => {
                let row = self.read()?;
                state_writer.note_ue(ue, row.as_ref());
                row_error(row.map(|row| fill_ue(transaction, ue, row)))?;
            }
            Key::Call(call) => state_writer.note_call(call, self.read()?),
            Key::Dialog(serial) => ng.dialogs.restore(serial, self.read()?),
            // Registry rows are derived from the other rows.
            Key::Registry(_) => {}
        }
        Ok(())
    }
}

impl Table {
    /// Reads the rest of a key's text.
    fn key(self, name: &str) -> Option<Key> {
        let id = || name.parse().ok();
        let index = || name.parse::<usize>().ok().filter(|&index| index < MAX_INDEX);
        Some(match self {
            Self::PortShards => Key::PortShards,
            Self::Declared => Key::Declared,
            Self::Pool => Key::Pool(id()?),
            Self::UeKey => Key::Protection(KeyScope::Ue(id()?)),
            Self::GroupKey => Key::Protection(KeyScope::Group(id()?)),
            Self::Counter => Key::Counter(name.parse().ok()?),
            Self::User => Key::User(id()?),
            Self::Group => Key::Group(index()?.into()),
            Self::Relay => Key::Relay(index()?.into()),
            Self::Ue => Key::Ue(index()?.into()),
            Self::Call => Key::Call(index()?.into()),
            Self::Dialog => Key::Dialog(name.parse().ok()?),
            Self::RegistryUe => Key::Registry(Name::Ue(id()?)),
            Self::RegistryUser => Key::Registry(Name::User(id()?)),
            Self::RegistryGroup => Key::Registry(Name::Group(id()?)),
            Self::RegistrySubscription => Key::Registry(Name::Subscription(id()?)),
        })
    }

    /// The keys of all its rows, for a successor or for a Redis that has lost them.
    pub(super) fn keys<P>(self, state_writer: &StateWriter, sources: &Sources<'_, P>) -> Vec<Key> {
        let directory @ Directory { users, .. } = sources.directory;
        match self {
            Self::PortShards => vec![Key::PortShards],
            Self::Declared => vec![Key::Declared],
            Self::Pool => directory.pools.keys().cloned().map(Key::Pool).collect(),
            Self::UeKey => directory.keys.keys().cloned().map(Key::Protection).collect(),
            // The directory has the keys of groups in one table with those of UEs.
            Self::GroupKey => Vec::new(),
            Self::Counter => state_writer.counters(directory).collect(),
            Self::User => {
                users.keys_from(0).map(|user| Key::User(users.name(user).clone())).collect()
            }
            Self::Group => directory.groups.keys_from(0).map(Key::Group).collect(),
            Self::Relay => directory.relays.keys_from(0).map(Key::Relay).collect(),
            Self::Ue => directory.ues.keys_from(0).map(Key::Ue).collect(),
            Self::Call => sources
                .admission
                .active_calls()
                .chain(state_writer.calls.keys().copied())
                .map(Key::Call)
                .collect(),
            Self::Dialog => sources.ng.dialogs.serials().map(Key::Dialog).collect(),
            // A successor does not need registry rows, and a refill of Redis adds them itself.
            Self::RegistryUe
            | Self::RegistryUser
            | Self::RegistryGroup
            | Self::RegistrySubscription => Vec::new(),
        }
    }

    /// Calls `say` with each command that would put the table's records on an empty node.
    pub(super) fn export<P: EngineSet>(
        self,
        sources: &mut Sources<'_, P>,
        export: &mut Export,
        say: &mut impl FnMut(Command),
    ) -> Result<(), Refusal> {
        let directory = sources.directory;
        match self {
            Self::Pool => directory.pools.values().cloned().map(Command::PutPool).for_each(say),
            Self::UeKey => directory
                .keys
                .values()
                .for_each(|own| say(Command::SetFloorKey(own.settings.clone()))),
            Self::User => sources.export_users(export, say),
            Self::Group => sources.export_groups(export, say)?,
            Self::Relay => {
                let relays = directory.relays.keys_from(0).map(|id| &directory.relays[id].settings);
                let relays = relays.filter(|relay| !relay.relay.as_str().starts_with("ng:"));
                relays.for_each(|relay| say(Command::PutRelay(relay.clone().into())));
            }
            // Group keys are exported with UE keys, and calls' kinds with the groups. UEs come
            // last, a page at a time.
            Self::GroupKey | Self::Call | Self::Ue => {}
            // No command provisions these.
            Self::PortShards
            | Self::Declared
            | Self::Counter
            | Self::Dialog
            | Self::RegistryUe
            | Self::RegistryUser
            | Self::RegistryGroup
            | Self::RegistrySubscription => {}
        }
        Ok(())
    }
}

impl FromStr for Key {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let key =
            text.split_once('/').and_then(|(table, name)| table.parse::<Table>().ok()?.key(name));
        key.ok_or_else(|| format!("{text:?} is not the key of a row"))
    }
}

impl From<ChangedRecord> for Key {
    fn from(changed: ChangedRecord) -> Self {
        match changed {
            ChangedRecord::Ue(ue) => Self::Ue(ue),
            ChangedRecord::Relay(relay) => Self::Relay(relay),
        }
    }
}

impl From<Key> for String {
    fn from(key: Key) -> Self {
        key.to_string()
    }
}

impl TryFrom<String> for Key {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use strum::VariantArray;

    use super::*;

    /// A store gives rows back in the order of their texts, and a restore needs that of their keys.
    #[test]
    fn keys_and_their_texts_sort_alike_and_read_back() {
        let keys = Vec::from_iter(Table::VARIANTS.iter().map(|table| table.key("7").unwrap()));
        let texts = Vec::from_iter(keys.iter().map(Key::to_string));
        assert!(keys.is_sorted() && texts.is_sorted(), "{texts:?}");
        assert_eq!(Vec::from_iter(texts.iter().map(|text| text.parse::<Key>().unwrap())), keys);
    }
}
