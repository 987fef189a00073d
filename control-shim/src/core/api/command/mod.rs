//! The one vocabulary that changes a node's state: over HTTP, in scenarios and in configuration.

mod addresses;
mod affiliations;
mod calls;
mod encode;
mod groups;
mod keys;
mod parse;
mod relays;
mod ues;
mod values;

use serde::{Deserialize, Serialize};
pub use talkburst_dataplane::tables::{HeaderMode, Kind, LockYieldsTo};
use utoipa::ToSchema;

pub use addresses::{Address, MulticastAddress, Peer, Side, Tmgi};
pub use affiliations::{Affiliate, Choice, Deaffiliate, SelectGroup, SetHold};
pub use calls::{
    CancelRequest, EndCall, RequestFloor, ResumeLeg, SetKind, StartBroadcast, StartCall,
    StartPrivateCall,
};
pub(crate) use encode::without_nulls;
pub use groups::{
    FloorControl, FloorSettings, Multicast, PutGroup, PutPool, QueueSettings, RemoveGroup,
    RemovePool,
};
pub use keys::{Secret, SetFloorKey};
pub use parse::MAX_BATCH;
pub use relays::{PutRelay, RelayEnd, RemoveRelay};
pub use ues::{PutUe, PutUser, RemoveUe, RemoveUser, SetListening, SignIn, SignOut};
pub(crate) use values::from_text;
pub use values::{Bounded, Codec, Id, Millis, PayloadType, Port};

/// One change. Every command is safe to repeat.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema, strum::VariantNames)]
#[serde(tag = "op", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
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
    /// Puts a UE's own leg where it stood when a capture began.
    ResumeLeg(ResumeLeg),
    /// Sets or clears the key that protects floor control on a hop.
    SetFloorKey(SetFloorKey),
    /// Says which multicast bearers a UE receives.
    SetListening(SetListening),
    /// Adds a plain relay, or replaces its settings.
    PutRelay(Box<PutRelay>),
    /// Removes a plain relay.
    RemoveRelay(RemoveRelay),
}

/// The result of one command. Most have none, and give `{}`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Outcome {
    /// The node's RTP address for this UE, group or leg.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub media: Option<Address>,
    /// The node's floor control address for this UE, group or leg.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor: Option<Address>,
    /// The header SSRC with which the UE sends this call's floor messages.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor_ssrc: Option<u32>,
    /// The node's RTP address for end `a` of a plain relay. RTCP has the port above.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub a: Option<Address>,
    /// The same for end `b`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub b: Option<Address>,
    /// What became of a request for a call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<RequestState>,
    /// What that request lacks, unless it was granted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lacks: Option<Shortfall>,
}

/// Where a request for a call, or for its bearers, stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RequestState {
    /// The call runs.
    Granted,
    /// It waits in a queue.
    Queued,
    /// It was denied, and will be made again.
    Retrying,
    /// It was denied.
    Denied,
    /// It was withdrawn.
    Cancelled,
}

/// The condition that a call does not meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Shortfall {
    /// One of its `required_members` is not affiliated.
    RequiredMembers,
    /// It has fewer than `min_members`.
    MinMembers,
    /// Its pool has too few bearers left.
    Bearers,
}
