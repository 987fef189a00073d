//! The values of rows, which are JSON.
//!
//! A field that is added must be optional. Any other change needs a new [`FORMAT`] and a migration.

use std::fmt;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use talkburst_dataplane::tables::Declarers;

use super::Key;
use crate::core::api::command::{
    Address, Affiliate, Id, Kind, PutGroup, PutRelay, PutUe, SetListening, without_nulls,
};
use crate::core::directory::{AdHoc, Sharing, StoredPort};

pub const FORMAT: u32 = 1;

/// A row's key and value. A value of `None` removes the row.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Row(pub Key, pub Option<Box<RawValue>>);

#[derive(Serialize, Deserialize)]
pub struct GroupRow {
    pub settings: PutGroup,
    pub port: StoredPort,
    pub ad_hoc: Option<AdHoc>,
    #[serde(rename = "reach")]
    pub sharing: Option<Box<Sharing>>,
}

#[derive(Serialize, Deserialize)]
pub struct RelayRow {
    pub settings: PutRelay,
    pub ports: [StoredPort; 2],
    pub learned: Option<[LearnedAddresses; 2]>,
}

/// A UE's row. It refers to groups by their numbers.
#[derive(Serialize, Deserialize)]
pub struct UeRow {
    pub settings: PutUe,
    pub port: StoredPort,
    pub user: Option<Id>,
    pub listening: Option<Box<SetListening>>,
    pub groups: Vec<usize>,
    /// The affiliations that have settings, each with the port of its own leg.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub special: Vec<(usize, Affiliate, Option<StoredPort>)>,
    /// The affiliations with a `ue_address`, each with the port for it and what was learned there.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub addresses: Vec<(usize, StoredPort, LearnedAddresses)>,
    pub primary: Option<usize>,
    pub lock: Option<usize>,
    pub selected: Option<usize>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub holds: Vec<usize>,
    pub learned: Option<LearnedAddresses>,
}

/// A call that runs, or that a command has asked for.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CallRow {
    pub running: bool,
    /// Whether the call is muted because it lacks bearers or members.
    pub suspended: bool,
    /// The call's kind, if it differs from the group's.
    pub kind: Option<Kind>,
    pub initiator: Option<Id>,
    #[serde(default, skip_serializing_if = "Declarers::is_empty")]
    pub declarers: Declarers,
}

/// The media address and the floor address.
pub type LearnedAddresses = [Option<Address>; 2];

impl UeRow {
    pub fn is_volatile(&self) -> bool {
        self.lock.is_some()
            || !self.addresses.is_empty()
            || self.settings.nat.is_some()
            || self.settings.floor.is_some()
    }
}

impl Row {
    pub fn new(key: Key, value: Option<impl Serialize>) -> Self {
        let encode = |value| to_raw_value(&without_nulls(serde_json::to_value(value)?));
        Self(key, value.map(|value| encode(value).expect("a row has only text for keys")))
    }

    pub fn read<T: DeserializeOwned>(&self) -> Result<Option<T>, String> {
        let value = self.1.as_ref().map(|value| serde_json::from_str(value.get()));
        value.transpose().map_err(|error| self.row_error(error))
    }

    pub fn row_error(&self, cause: impl fmt::Display) -> String {
        format!("row {:?}: {cause}", self.0.to_string())
    }

    /// Parses a row as a store holds it.
    pub fn parse(key: &str, value: Option<String>) -> Result<Self, String> {
        let value = value.map(RawValue::from_string).transpose();
        Ok(Self(key.parse()?, value.map_err(|error| format!("row {key:?}: {error}"))?))
    }
}
