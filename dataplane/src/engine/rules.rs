//! The selection rules themselves: rank, eligibility, and who displaces whom.

use super::state::{Call, Member, Strength, Ue};
use super::table::Table;
use crate::tables::LockYieldsTo;
use crate::types::{CallId, Kind, Rank, Rule};

/// The properties of a call that the rules need, looked up once for all its members.
#[derive(Clone, Copy, Debug)]
pub struct CandidateCall {
    pub call: CallId,
    kind: Kind,
    priority: u8,
    pub may_preempt: bool,
    suspended: bool,
}

impl CandidateCall {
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
    /// The rule by which a talking call of this strength displaces `current`, if there is one.
    #[inline]
    pub fn displaces(self, current: Self, may_preempt: bool) -> Option<Rule> {
        if self.rank > current.rank {
            Some(Rule::Outranked)
        } else {
            (may_preempt && self > current).then_some(Rule::Preempted)
        }
    }
}
