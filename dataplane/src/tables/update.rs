use super::{Affiliation, CallId, CallProfile, Inlet, Kind, UeId, UeProfile, WorkerSet};
use crate::engine::CallState;

/// One change to a worker's tables. Every id but that of a `Put` must be known to the worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Update {
    /// Adds a UE, or changes its settings and keeps the rest.
    PutUe(UeId, UeProfile),
    /// Forgets a UE and its affiliations.
    RemoveUe(UeId),
    /// Adds a group, or changes its settings and keeps the rest.
    PutCall(CallId, CallProfile),
    /// Forgets a group and its affiliations, and ends its call.
    RemoveCall(CallId),
    /// Forgets a group whose members here have all left. Its call goes on elsewhere.
    LeaveCall(CallId),
    /// Catches up with a call that other workers already follow.
    AdoptCall(CallId, CallState),
    /// Makes this worker the one that receives the group's shared leg, or ends that.
    Listen(CallId, Option<Inlet>),
    /// Names the other workers that need the packets of the shared leg.
    Relay(CallId, WorkerSet),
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
    /// Changes the kind of a call, and starts it if need be.
    SetKind(CallId, Kind),
    /// Ends a call, if it runs.
    EndCall(CallId),
}
