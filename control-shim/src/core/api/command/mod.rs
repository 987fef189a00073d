//! The commands that change a node's state. HTTP, scenarios and the configuration file all use
//! them.
//!
//! This file lists the commands, and says what the rest of the node has to know about each. No
//! match here has a wildcard arm, so a new command does not compile until every match handles it.

mod addresses;
mod affiliations;
mod calls;
mod encode;
mod groups;
mod keys;
mod outcome;
mod parse;
mod relays;
mod ues;
mod values;

use serde::Serialize;
pub use talkburst_dataplane::tables::{HeaderMode, Kind, LockYieldsTo, SourceCheck};
use utoipa::ToSchema;

pub use addresses::{Address, MulticastAddress, Peer, Side, Tmgi};
pub use affiliations::{Affiliate, Choice, Deaffiliate, SelectGroup, SetHold, UeAddress};
pub use calls::{
    Ambient, CancelRequest, EndCall, RequestFloor, ResumeLeg, SetKind, SetPriority, StartBroadcast,
    StartCall, StartPrivateCall,
};
pub(crate) use encode::without_nulls;
pub use groups::{
    FloorControl, FloorSettings, Multicast, PutGroup, PutPool, QueueSettings, RemoveGroup,
    RemovePool,
};
pub use keys::{Secret, SetFloorKey};
pub use outcome::{Outcome, RequestState, Shortfall};
pub use parse::MAX_BATCH;
pub use relays::{PutRelay, RelayEnd, RemoveRelay};
pub use ues::{PutUe, PutUser, RemoveUe, RemoveUser, SetListening, SignIn, SignOut};
pub(crate) use values::from_text;
pub use values::{Bounded, Codec, Id, Millis, PayloadType, Port};

#[doc(hidden)]
pub use super::subject::{Entry, List};
use super::{Name, Refusal};
use parse::Fields;

/// One change to the node's state. Every command is safe to repeat.
#[derive(
    Clone, Debug, PartialEq, Eq, Serialize, ToSchema, strum::VariantNames, strum::EnumDiscriminants,
)]
#[serde(tag = "op", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[strum_discriminants(
    name(Op),
    vis(pub(crate)),
    derive(strum::EnumString, strum::VariantArray),
    strum(serialize_all = "snake_case")
)]
#[non_exhaustive]
pub enum Command {
    /// Adds a UE, or replaces its settings.
    PutUe(PutUe),
    /// Adds a group, or replaces its settings.
    PutGroup(Box<PutGroup>),
    /// Affiliates a UE to a group, or replaces the settings of the affiliation.
    Affiliate(Affiliate),
    /// Ends an affiliation.
    Deaffiliate(Deaffiliate),
    /// Sets or clears a UE's primary call.
    SetPrimary(Choice),
    /// Sets or clears a UE's lock.
    SetLock(Choice),
    /// Holds or resumes one of a UE's calls.
    SetHold(SetHold),
    /// Changes the kind of a call, and starts the call if need be.
    SetKind(SetKind),
    /// Ends a call.
    EndCall(EndCall),
    /// Removes a UE.
    RemoveUe(RemoveUe),
    /// Removes a group.
    RemoveGroup(RemoveGroup),
    /// Sets or clears a UE's selected group.
    SelectGroup(SelectGroup),
    /// Adds a user, or replaces its profile.
    PutUser(PutUser),
    /// Signs a user in on a UE.
    SignIn(SignIn),
    /// Signs a user out, which ends the affiliations and calls of its UE.
    SignOut(SignOut),
    /// Signs a user out and removes it.
    RemoveUser(RemoveUser),
    /// Asks for a call on a group.
    StartCall(StartCall),
    /// Asks for a private call.
    StartPrivateCall(StartPrivateCall),
    /// Asks for a broadcast.
    StartBroadcast(StartBroadcast),
    /// Cancels a request that waits.
    CancelRequest(CancelRequest),
    /// Adds a pool of bearers, or replaces its settings.
    PutPool(PutPool),
    /// Removes a pool that no group names.
    RemovePool(RemovePool),
    /// Asks for the floor in a UE's name, or says that its server has granted it.
    RequestFloor(RequestFloor),
    /// Restores a UE's own leg to the state that it had when a capture began.
    ResumeLeg(ResumeLeg),
    /// Sets or clears the SRTCP key that protects floor control with a UE or a controlling server.
    SetFloorKey(SetFloorKey),
    /// Says which multicast bearers a UE receives.
    SetListening(SetListening),
    /// Adds a plain relay, or replaces its settings.
    PutRelay(Box<PutRelay>),
    /// Removes a plain relay.
    RemoveRelay(RemoveRelay),
    /// Changes the priority of a private call or a broadcast.
    SetPriority(SetPriority),
}

impl Command {
    /// Reads the fields of the command that `op` names.
    fn read(op: Op, fields: &Fields<'_>) -> Result<Self, Refusal> {
        match op {
            Op::PutUe => fields.read().map(Self::PutUe),
            Op::PutGroup => fields.read().map(Self::PutGroup),
            Op::Affiliate => fields.read().map(Self::Affiliate),
            Op::Deaffiliate => fields.read().map(Self::Deaffiliate),
            Op::SetPrimary => fields.read().map(Self::SetPrimary),
            Op::SetLock => fields.read().map(Self::SetLock),
            Op::SetHold => fields.read().map(Self::SetHold),
            Op::SetKind => fields.read().map(Self::SetKind),
            Op::SetPriority => fields.read().map(Self::SetPriority),
            Op::EndCall => fields.read().map(Self::EndCall),
            Op::RemoveUe => fields.read().map(Self::RemoveUe),
            Op::RemoveGroup => fields.read().map(Self::RemoveGroup),
            Op::SelectGroup => fields.read().map(Self::SelectGroup),
            Op::PutUser => fields.read().map(Self::PutUser),
            Op::SignIn => fields.read().map(Self::SignIn),
            Op::SignOut => fields.read().map(Self::SignOut),
            Op::RemoveUser => fields.read().map(Self::RemoveUser),
            Op::StartCall => fields.read().map(Self::StartCall),
            Op::StartPrivateCall => fields.read().map(Self::StartPrivateCall),
            Op::StartBroadcast => fields.read().map(Self::StartBroadcast),
            Op::CancelRequest => fields.read().map(Self::CancelRequest),
            Op::PutPool => fields.read().map(Self::PutPool),
            Op::RemovePool => fields.read().map(Self::RemovePool),
            Op::RequestFloor => fields.read().map(Self::RequestFloor),
            Op::ResumeLeg => fields.read().map(Self::ResumeLeg),
            Op::SetFloorKey => fields.read().map(Self::SetFloorKey),
            Op::SetListening => fields.read().map(Self::SetListening),
            Op::PutRelay => fields.read().map(Self::PutRelay),
            Op::RemoveRelay => fields.read().map(Self::RemoveRelay),
        }
    }

    /// Lists what must be on the node that runs the command, each with the field that names it.
    /// Pools, plain relays and group keys are not listed, because every node has its own.
    pub(crate) fn subjects(&self) -> Vec<(&'static str, Name)> {
        let ue = |field, id: &Id| (field, Name::Ue(id.clone()));
        let user = |field, id: &Id| (field, Name::User(id.clone()));
        let group = |field, id: &Id| (field, Name::Group(id.clone()));
        match self {
            Self::PutUe(own) => vec![ue("ue", &own.ue)],
            Self::RemoveUe(own) => vec![ue("ue", &own.ue)],
            Self::Affiliate(own) => vec![ue("ue", &own.ue)],
            Self::Deaffiliate(own) => vec![ue("ue", &own.ue)],
            Self::SetPrimary(own) | Self::SetLock(own) => vec![ue("ue", &own.ue)],
            Self::SetHold(own) => vec![ue("ue", &own.ue)],
            Self::SelectGroup(own) => vec![ue("ue", &own.ue)],
            Self::RequestFloor(own) => vec![ue("ue", &own.ue)],
            Self::ResumeLeg(own) => vec![ue("ue", &own.ue)],
            Self::SetListening(own) => vec![ue("ue", &own.ue)],
            Self::SetFloorKey(own) => own.ue.iter().map(|id| ue("ue", id)).collect(),
            Self::PutUser(own) => vec![user("user", &own.user)],
            Self::RemoveUser(own) => vec![user("user", &own.user)],
            Self::SignOut(own) => vec![user("user", &own.user)],
            Self::SignIn(own) => vec![user("user", &own.user), ue("ue", &own.ue)],
            Self::PutGroup(own) => vec![group("group", &own.group)],
            Self::RemoveGroup(own) => vec![group("group", &own.group)],
            Self::SetKind(own) => vec![group("call", &own.call)],
            Self::StartCall(own) => vec![group("call", &own.call)],
            Self::SetPriority(own) => vec![group("call", &own.call)],
            Self::EndCall(own) => vec![group("call", &own.call)],
            Self::CancelRequest(own) => {
                vec![own.ue.as_ref().map_or_else(|| group("call", &own.call), |id| ue("ue", id))]
            }
            Self::StartPrivateCall(own) => {
                vec![ue("caller", &own.caller), ue("callee", &own.callee), group("call", &own.call)]
            }
            Self::StartBroadcast(own) => [ue("ue", &own.ue), group("call", &own.call)]
                .into_iter()
                .chain(own.users.iter().flatten().map(|id| user("users", id)))
                .collect(),
            Self::PutPool(_) | Self::RemovePool(_) | Self::PutRelay(_) | Self::RemoveRelay(_) => {
                Vec::new()
            }
        }
    }

    /// Lists the groups that the command names apart from its subjects. In a cluster they may be on
    /// other nodes.
    pub(crate) fn other_groups(&self) -> &[Id] {
        match self {
            Self::Affiliate(own) => std::slice::from_ref(&own.group),
            Self::Deaffiliate(own) => std::slice::from_ref(&own.group),
            Self::CancelRequest(own) => std::slice::from_ref(&own.call),
            Self::StartBroadcast(own) => own.groups.as_deref().unwrap_or_default(),
            Self::PutGroup(own) => own.chained.as_deref().unwrap_or_default(),
            Self::PutUser(own) => own.implicit_groups.as_deref().unwrap_or_default(),
            Self::PutUe(_)
            | Self::SetPrimary(_)
            | Self::SetLock(_)
            | Self::SetHold(_)
            | Self::SetKind(_)
            | Self::SetPriority(_)
            | Self::EndCall(_)
            | Self::RemoveUe(_)
            | Self::RemoveGroup(_)
            | Self::SelectGroup(_)
            | Self::SignIn(_)
            | Self::SignOut(_)
            | Self::RemoveUser(_)
            | Self::StartCall(_)
            | Self::StartPrivateCall(_)
            | Self::PutPool(_)
            | Self::RemovePool(_)
            | Self::RequestFloor(_)
            | Self::ResumeLeg(_)
            | Self::SetFloorKey(_)
            | Self::SetListening(_)
            | Self::PutRelay(_)
            | Self::RemoveRelay(_) => &[],
        }
    }

    /// Returns the list item that the command makes, replaces or removes. A replay into a live node
    /// checks that the node does not have the item already, and removes it afterwards.
    #[doc(hidden)]
    pub fn entry(&self) -> Option<Entry> {
        let entry = |list, id: &Id, removal| Some(Entry { list, id: id.clone(), removal });
        let group =
            |id: &Id| entry(List::Groups, id, Self::RemoveGroup(RemoveGroup { group: id.clone() }));
        match self {
            Self::PutUe(PutUe { ue, .. }) | Self::RemoveUe(RemoveUe { ue }) => {
                entry(List::Ues, ue, Self::RemoveUe(RemoveUe { ue: ue.clone() }))
            }
            Self::PutUser(PutUser { user, .. }) | Self::RemoveUser(RemoveUser { user }) => {
                entry(List::Users, user, Self::RemoveUser(RemoveUser { user: user.clone() }))
            }
            Self::PutPool(PutPool { pool, .. }) | Self::RemovePool(RemovePool { pool }) => {
                entry(List::Pools, pool, Self::RemovePool(RemovePool { pool: pool.clone() }))
            }
            Self::PutGroup(own) => group(&own.group),
            Self::RemoveGroup(own) => group(&own.group),
            Self::StartPrivateCall(own) => group(&own.call),
            Self::StartBroadcast(own) => group(&own.call),
            Self::PutRelay(own) => {
                Self::RemoveRelay(RemoveRelay { relay: own.relay.clone() }).entry()
            }
            Self::RemoveRelay(own) => entry(List::Relays, &own.relay, self.clone()),
            Self::Affiliate(_)
            | Self::Deaffiliate(_)
            | Self::SetPrimary(_)
            | Self::SetLock(_)
            | Self::SetHold(_)
            | Self::SetKind(_)
            | Self::SetPriority(_)
            | Self::EndCall(_)
            | Self::SelectGroup(_)
            | Self::SignIn(_)
            | Self::SignOut(_)
            | Self::StartCall(_)
            | Self::CancelRequest(_)
            | Self::RequestFloor(_)
            | Self::ResumeLeg(_)
            | Self::SetFloorKey(_)
            | Self::SetListening(_) => None,
        }
    }

    /// Returns the command that undoes this one when its declaration is removed from the
    /// configuration file.
    pub(crate) fn inverse(&self) -> Option<Self> {
        let clearing = |choice: &Choice| {
            Some(Choice { ue: choice.ue.clone(), call: None, only: Some(choice.call.clone()?) })
        };
        match self {
            Self::PutPool(_) | Self::PutGroup(_) | Self::PutUe(_) | Self::PutUser(_) => {
                self.entry().map(|entry| entry.removal)
            }
            Self::SignIn(own) => {
                Some(Self::SignOut(SignOut { user: own.user.clone(), ue: Some(own.ue.clone()) }))
            }
            Self::Affiliate(own) => Some(Self::Deaffiliate(Deaffiliate {
                ue: own.ue.clone(),
                group: own.group.clone(),
            })),
            Self::SetPrimary(choice) => clearing(choice).map(Self::SetPrimary),
            Self::SetLock(choice) => clearing(choice).map(Self::SetLock),
            // The file cannot declare these.
            Self::Deaffiliate(_)
            | Self::SetHold(_)
            | Self::SetKind(_)
            | Self::SetPriority(_)
            | Self::EndCall(_)
            | Self::RemoveUe(_)
            | Self::RemoveGroup(_)
            | Self::SelectGroup(_)
            | Self::SignOut(_)
            | Self::RemoveUser(_)
            | Self::StartCall(_)
            | Self::StartPrivateCall(_)
            | Self::StartBroadcast(_)
            | Self::CancelRequest(_)
            | Self::RemovePool(_)
            | Self::RequestFloor(_)
            | Self::ResumeLeg(_)
            | Self::SetFloorKey(_)
            | Self::SetListening(_)
            | Self::PutRelay(_)
            | Self::RemoveRelay(_) => None,
        }
    }
}
