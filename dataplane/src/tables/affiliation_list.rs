//! Holds millions of affiliations compactly, for filling a worker's tables.

use super::Affiliation;
use crate::types::{CallId, UeId};

/// New affiliations that have neither a leg nor a bearer of their own.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AffiliationList {
    calls: Vec<CallId>,
    runs: Vec<Run>,
    /// The different settings, of which there are few.
    settings: Vec<Affiliation>,
}

/// Neighbouring calls of one UE that share their settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Run {
    ue: UeId,
    settings: u32,
    calls: u32,
}

impl AffiliationList {
    /// Adds a UE to calls that it is not affiliated to yet.
    ///
    /// # Panics
    ///
    /// If `affiliation` has a leg or a bearer.
    pub fn push(
        &mut self,
        ue: UeId,
        calls: impl Iterator<Item = CallId>,
        affiliation: Affiliation,
    ) {
        assert!(affiliation.leg.is_none() && affiliation.bearer.is_none());
        let settings =
            self.settings.iter().position(|&own| own == affiliation).unwrap_or_else(|| {
                self.settings.push(affiliation);
                self.settings.len() - 1
            });
        let before = self.calls.len();
        self.calls.extend(calls);
        let calls = (self.calls.len() - before) as u32;
        self.runs.push(Run { ue, settings: settings as u32, calls });
    }

    /// The number of affiliations.
    pub fn len(&self) -> usize {
        self.calls.len()
    }

    /// Whether it has no affiliation.
    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    /// Lists the calls in order, each with its number of new members.
    pub fn counts(&self) -> impl Iterator<Item = (CallId, usize)> + use<> {
        let mut counts =
            vec![0u32; self.calls.iter().max().map_or(0, |&last| usize::from(last) + 1)];
        self.calls.iter().for_each(|&call| counts[usize::from(call)] += 1);
        let counts = counts.into_iter().enumerate().filter(|&(_, count)| count > 0);
        counts.map(|(call, count)| (call.into(), count as usize))
    }

    /// Lists what was pushed, in order.
    pub fn iter(&self) -> impl Iterator<Item = (UeId, &[CallId], &Affiliation)> {
        let mut rest = &self.calls[..];
        self.runs.iter().map(move |run| {
            let calls;
            (calls, rest) = rest.split_at(run.calls as usize);
            (run.ue, calls, &self.settings[run.settings as usize])
        })
    }
}
