//! The stored format: keys that sort in the order in which rows depend on each other, and JSON.
//!
//! A field that is added must be optional. Any other change needs a new [`FORMAT`] and a migration.

use std::fmt;
use std::str::FromStr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use talkburst_dataplane::tables::{CallId, RelayId};

use crate::core::api::Name;
use crate::core::api::command::{
    Address, Affiliate, Id, Kind, PutGroup, PutRelay, PutUe, SetListening, without_nulls,
};
use crate::core::directory::{AdHoc, Berth, Hop, Reach, UeKey};
use crate::core::engines::journal::Changed;
use crate::core::ng::Serial;

pub const FORMAT: u32 = 1;

/// UEs and groups keep their numbers for life, since floor SSRCs are made from them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Key {
    /// Which worker the ports of each lane are on.
    Lanes,
    /// The commands that the configuration file declared.
    Declared,
    Pool(Id),
    Hop(Hop),
    /// The limit of an SRTCP counter.
    Counter(u16),
    User(Id),
    Group(CallId),
    Relay(RelayId),
    Ue(UeKey),
    Call(CallId),
    Dialog(Serial),
    /// What other nodes read. It follows from the rows above.
    Roster(Name),
}

/// `None` removes it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Row(pub Key, pub Option<Box<RawValue>>);

#[derive(Serialize, Deserialize)]
pub struct GroupRow {
    pub settings: PutGroup,
    pub port: Berth,
    pub ad_hoc: Option<AdHoc>,
    pub reach: Option<Box<Reach>>,
}

#[derive(Serialize, Deserialize)]
pub struct RelayRow {
    pub settings: PutRelay,
    pub ports: [Berth; 2],
    pub learned: Option<[Learned; 2]>,
}

/// It names groups by their numbers.
#[derive(Serialize, Deserialize)]
pub struct UeRow {
    pub settings: PutUe,
    pub port: Berth,
    pub user: Option<Id>,
    pub listening: Option<Box<SetListening>>,
    pub groups: Vec<usize>,
    /// Those of its affiliations that have settings, each with the port of its leg.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub special: Vec<(usize, Affiliate, Option<Berth>)>,
    pub primary: Option<usize>,
    pub lock: Option<usize>,
    pub selected: Option<usize>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub holds: Vec<usize>,
    pub learned: Option<Learned>,
}

/// A call that runs, or that a command has asked for.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CallRow {
    pub running: bool,
    /// Whether it runs unheard, for want of bearers or members.
    pub suspended: bool,
    /// If it is not the group's.
    pub kind: Option<Kind>,
    pub initiator: Option<Id>,
}

/// The media address and the floor address.
pub type Learned = [Option<Address>; 2];

impl UeRow {
    pub fn is_volatile(&self) -> bool {
        self.lock.is_some() || self.settings.nat.is_some() || self.settings.floor.is_some()
    }
}

impl Row {
    pub fn new(key: Key, value: Option<impl Serialize>) -> Self {
        let encode = |value| to_raw_value(&without_nulls(serde_json::to_value(value)?));
        Self(key, value.map(|value| encode(value).expect("a row has only text for keys")))
    }

    pub fn read<T: DeserializeOwned>(&self) -> Result<Option<T>, String> {
        let value = self.1.as_ref().map(|value| serde_json::from_str(value.get()));
        value.transpose().map_err(|error| self.blame(error))
    }

    pub fn blame(&self, cause: impl fmt::Display) -> String {
        format!("row {:?}: {cause}", self.0.to_string())
    }

    /// From a store's text.
    pub fn parse(key: &str, value: Option<String>) -> Result<Self, String> {
        let value = value.map(RawValue::from_string).transpose();
        Ok(Self(key.parse()?, value.map_err(|error| format!("row {key:?}: {error}"))?))
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lanes => write!(f, "05-lanes/"),
            Self::Declared => write!(f, "10-declared/"),
            Self::Pool(id) => write!(f, "20-pool/{}", id.as_str()),
            Self::Hop(Hop::Ue(id)) => write!(f, "30-ue-key/{}", id.as_str()),
            Self::Hop(Hop::Group(id)) => write!(f, "31-group-key/{}", id.as_str()),
            Self::Counter(counter) => write!(f, "35-counter/{counter:05}"),
            Self::User(id) => write!(f, "40-user/{}", id.as_str()),
            Self::Group(call) => write!(f, "50-group/{:010}", usize::from(*call)),
            Self::Relay(relay) => write!(f, "60-relay/{:010}", usize::from(*relay)),
            Self::Ue(ue) => write!(f, "70-ue/{:010}", usize::from(*ue)),
            Self::Call(call) => write!(f, "80-call/{:010}", usize::from(*call)),
            Self::Dialog(serial) => write!(f, "90-dialog/{serial:020}"),
            Self::Roster(Name::Ue(id)) => write!(f, "95-ue/{}", id.as_str()),
            Self::Roster(Name::User(id)) => write!(f, "96-user/{}", id.as_str()),
            Self::Roster(Name::Group(id)) => write!(f, "97-group/{}", id.as_str()),
            Self::Roster(Name::Visit(id)) => write!(f, "98-visit/{}", id.as_str()),
        }
    }
}

impl FromStr for Key {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        /// Far more than a node can hold. Tables are as long as their highest number.
        const MAX_INDEX: usize = 1 << 25;
        let key = text.split_once('/').and_then(|(table, name)| {
            let (id, index) = (
                || name.parse().ok(),
                || name.parse::<usize>().ok().filter(|&index| index < MAX_INDEX),
            );
            Some(match table {
                "05-lanes" => Self::Lanes,
                "10-declared" => Self::Declared,
                "20-pool" => Self::Pool(id()?),
                "30-ue-key" => Self::Hop(Hop::Ue(id()?)),
                "31-group-key" => Self::Hop(Hop::Group(id()?)),
                "35-counter" => Self::Counter(name.parse().ok()?),
                "40-user" => Self::User(id()?),
                "50-group" => Self::Group(index()?.into()),
                "60-relay" => Self::Relay(index()?.into()),
                "70-ue" => Self::Ue(index()?.into()),
                "80-call" => Self::Call(index()?.into()),
                "90-dialog" => Self::Dialog(name.parse().ok()?),
                "95-ue" => Self::Roster(Name::Ue(id()?)),
                "96-user" => Self::Roster(Name::User(id()?)),
                "97-group" => Self::Roster(Name::Group(id()?)),
                "98-visit" => Self::Roster(Name::Visit(id()?)),
                _ => return None,
            })
        });
        key.ok_or_else(|| format!("{text:?} is not the key of a row"))
    }
}

impl From<Changed> for Key {
    fn from(changed: Changed) -> Self {
        match changed {
            Changed::Ue(ue) => Self::Ue(ue),
            Changed::Relay(relay) => Self::Relay(relay),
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
