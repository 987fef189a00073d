//! The changes that the control shim makes to a worker's tables.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    Admission, Affiliation, AffiliationList, CallAddress, CallProfile, PayloadTypes, RelayEnd,
    Routing, RxFilter, Trunks, UeFloorProfile, UeProfile,
};
use crate::monitor::call_state::CallState;
use crate::monitor::tap::{LegSnapshot, Tap};
use crate::types::{CallId, EndCause, Kind, RelayId, UeId, WorkerId};
use crate::wire::Endpoint;

/// One change to a worker's tables. The worker must already know every id in it, except the id that
/// a `Put` adds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Update {
    /// Adds a UE, or changes its settings and keeps the rest.
    PutUe(UeId, UeProfile),
    /// Sets or changes a UE's floor control settings.
    PutTerminal(UeId, UeFloorProfile),
    /// Forgets a UE and its affiliations.
    RemoveUe(UeId),
    /// Adds a group, or changes its settings and keeps the rest.
    PutCall(CallId, Box<CallProfile>),
    /// Forgets a group and its affiliations, and ends its call.
    RemoveCall(CallId),
    /// Forgets a group whose members here have all left. Its call goes on elsewhere.
    LeaveCall(CallId),
    /// Catches up with a call that other workers already follow.
    AdoptCall(CallId, Box<CallState>),
    /// Makes this worker the one that receives the group's shared leg, or ends that.
    Listen(CallId, Option<RxFilter>),
    /// Replaces the group's trunks to other nodes, on the worker that receives its shared leg.
    Trunks(CallId, Box<Trunks>),
    /// Says which workers follow the call.
    Route(CallId, Routing),
    /// Affiliates a UE, or changes its affiliation and keeps the rest.
    Affiliate(UeId, CallId, Affiliation),
    /// Ends an affiliation, with the UE's primary, lock and hold on that group.
    Deaffiliate(UeId, CallId),
    /// Sets or clears the UE's primary call.
    SetPrimary(UeId, Option<CallId>),
    /// Sets or clears the UE's lock.
    SetLock(UeId, Option<CallId>),
    /// Holds or resumes one of the UE's calls.
    SetHold(UeId, CallId, bool),
    /// Sets or clears the group that the UE's floor messages are for when they name none.
    Select(UeId, Option<CallId>),
    /// Says whether a member has the bearer that it needs to hear the running call.
    SetBearerless(UeId, CallId, bool),
    /// Says whether a call may run.
    Admit(CallId, Admission),
    /// Removes a UE's request from the queue of a local floor. The worker id is that of the UE.
    CancelRequest(CallId, WorkerId, UeId),
    /// Requests a floor on a UE's behalf at this priority, for an implicit request in a SIP INVITE.
    RequestFloor(UeId, CallId, Option<u8>),
    /// Says that a UE's controlling server has granted it the floor in SDP, with this audio SSRC.
    AssumeGrant(UeId, CallId, Option<u32>),
    /// Clears the UE's primary call, if it is this one.
    DropPrimary(UeId, CallId),
    /// Clears the UE's lock, if it is on this call.
    DropLock(UeId, CallId),
    /// Restores the state that a UE's own leg had in another engine.
    ResumeLeg(UeId, CallId, Box<LegSnapshot>),
    /// Gives a UE the media and floor addresses that an earlier process had learned.
    Recall(UeId, Box<[Option<Endpoint>; 2]>),
    /// Gives the ends of a plain relay the addresses that an earlier process had learned.
    RecallRelay(RelayId, Box<[[Option<Endpoint>; 2]; 2]>),
    /// Sets or removes the worker's one tap.
    Tap(Option<Tap>),
    /// Adds a plain relay, or changes its ends and keeps its counts.
    PutRelay(RelayId, Box<[RelayEnd; 2]>),
    /// Forgets a plain relay.
    RemoveRelay(RelayId),
    /// Changes the kind of a call, and starts it if need be.
    SetKind(CallId, Kind),
    /// Changes the kind of a call to the first kind, unless the call is more urgent than the
    /// second.
    SetKindUpTo(CallId, Kind, Kind),
    /// Ends a call, if it runs.
    EndCall(CallId, EndCause),
    /// Says which kind the user with this MCPTT ID has declared in a call.
    Declare(CallId, Bytes, Kind),
    /// Like [`Self::RequestFloor`], for a UE that has been told this audio SSRC in SDP. The request
    /// pre-empts only if the UE is a declarer.
    RequestFloorInSdp(UeId, CallId, Option<u8>, u32),
    /// Has a local floor tell a UE that has just joined that it is idle.
    AskFloorStatus(UeId, CallId),
    /// Says which payload types an affiliated UE, and any server on its own leg, have negotiated.
    SetPayloadTypes(UeId, CallId, Option<Box<PayloadTypes>>),
    /// Gives an affiliated UE addresses for this call alone, or takes them away.
    SetCallAddress(UeId, CallId, Option<Box<CallAddress>>),
    /// Like [`Self::Recall`], for those addresses.
    RecallCall(UeId, CallId, Box<[Option<Endpoint>; 2]>),
    /// Like [`Self::Affiliate`] for each entry, but several times as fast when there are millions.
    /// None of the calls may be a private call without floor control.
    AffiliateAll(Arc<AffiliationList>),
}

impl Update {
    /// The UE whose settings or choices it changes.
    pub fn ue(&self) -> Option<UeId> {
        match *self {
            Self::PutUe(ue, _)
            | Self::RemoveUe(ue)
            | Self::Affiliate(ue, ..)
            | Self::Deaffiliate(ue, _)
            | Self::SetPrimary(ue, _)
            | Self::SetLock(ue, _)
            | Self::SetHold(ue, ..)
            | Self::Select(ue, _)
            | Self::DropPrimary(ue, _)
            | Self::DropLock(ue, _) => Some(ue),
            _ => None,
        }
    }
}
