//! The selection rules themselves: rank, eligibility, and who displaces whom.

use serde::{Deserialize, Serialize};

use super::state::{Call, Member, Ue};
use super::table::Table;
use crate::tables::{CallId, Kind, LockYieldsTo};

/// Where a call stands for one UE, lowest first.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    strum::EnumCount,
    strum::IntoStaticStr,
    Serialize,
    Deserialize,
)]
#[strum(serialize_all = "snake_case")]
#[cfg_attr(feature = "api", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Rank {
    /// None of the others.
    Secondary,
    /// The UE's primary call.
    Primary,
    /// A broadcast.
    Broadcast,
    /// The call that the UE is locked to.
    Locked,
    /// A call of imminent peril.
    ImminentPeril,
    /// An emergency call.
    Emergency,
    /// A system call.
    System,
}

/// Why a UE hears a call, or does not.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::EnumCount, strum::VariantArray, strum::IntoStaticStr,
)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "api", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Rule {
    /// A UE stays with its call while the conversation lasts.
    Conversation,
    /// A talking call of higher rank takes over.
    Outranked,
    /// A talking call that may pre-empt takes over from one of its rank and lower priority.
    Preempted,
    /// A free place goes to the best talking call.
    BestTalking,
    /// With none talking, a free place goes to the next call that sends a packet.
    FirstHeard,
    /// A call on a bearer of its own competes with none.
    SeparateBearer,
    /// The UE has put the call on hold.
    Held,
    /// The UE is locked to another call, which is running.
    LockedOut,
    /// The UE is half-duplex, and talks on another call.
    HalfDuplex,
    /// The call, or this UE's part in it, has not been given its bearers or members.
    NotAdmitted,
    /// The UE refused the call on its pre-established session, or never answered.
    Declined,
    /// The UE's address is not known yet.
    Unreachable,
    /// The burst is the UE's own.
    OwnBurst,
    /// The call has nothing to be heard.
    Silent,
    /// The call's conversation is over.
    ConversationEnded,
    /// The call is over.
    CallEnded,
    /// The UE has left the group.
    Deaffiliated,
    /// A change of settings took the place away.
    Reconfigured,
}

/// How firmly a call claims a place. The order of the fields is the order of comparison.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Strength {
    pub rank: Rank,
    pub priority: u8,
}

/// What the rules ask about a call, looked up once for all its members.
#[derive(Clone, Copy, Debug)]
pub struct Contender {
    pub call: CallId,
    kind: Kind,
    priority: u8,
    pub may_preempt: bool,
    suspended: bool,
}

impl Contender {
    #[inline]
    pub fn new(id: CallId, call: &Call) -> Self {
        Self {
            call: id,
            kind: call.kind(),
            priority: call.profile.priority,
            may_preempt: call.profile.preempt,
            suspended: call.suspended,
        }
    }

    #[inline]
    pub fn strength(self, ue: &Ue) -> Strength {
        let rank = match self.kind {
            Kind::System => Rank::System,
            Kind::Emergency => Rank::Emergency,
            Kind::ImminentPeril => Rank::ImminentPeril,
            _ if ue.lock == Some(self.call) => Rank::Locked,
            Kind::Broadcast => Rank::Broadcast,
            Kind::Normal if ue.primary == Some(self.call) => Rank::Primary,
            Kind::Normal => Rank::Secondary,
        };
        Strength { rank, priority: self.priority }
    }

    /// The rule that makes the call ineligible for a UE, if any.
    #[inline]
    pub fn barred(self, ue: &Ue, member: Member, calls: &Table<CallId, Call>) -> Option<Rule> {
        let locks_out = |locked: CallId| {
            locked != self.call && calls[locked].is_running() && !calls[locked].suspended
        };
        let rule = if self.suspended || member.excluded.is_some() {
            return member.excluded.or(Some(Rule::NotAdmitted));
        } else if !ue.profile.media.is_known() {
            return Some(Rule::Unreachable);
        } else if !self.kind.is_urgent() && ue.half_duplex_on.is_some_and(|own| own != self.call) {
            return Some(Rule::HalfDuplex);
        } else if member.held {
            Rule::Held
        } else if ue.lock.is_some_and(locks_out) && member.bearer.is_none() {
            Rule::LockedOut
        } else {
            return None;
        };
        let passes = match ue.profile.lock_yields_to {
            LockYieldsTo::ImminentPeril => self.kind.is_urgent(),
            LockYieldsTo::Emergency => self.kind >= Kind::Emergency,
            LockYieldsTo::System => self.kind >= Kind::System,
            LockYieldsTo::Nothing => false,
        };
        (!passes).then_some(rule)
    }
}

impl Strength {
    /// The rule by which a talking call of this strength takes the place of `current`, if any.
    #[inline]
    pub fn displaces(self, current: Self, may_preempt: bool) -> Option<Rule> {
        if self.rank > current.rank {
            Some(Rule::Outranked)
        } else {
            (may_preempt && self > current).then_some(Rule::Preempted)
        }
    }
}
