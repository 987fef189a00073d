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

    /// The call of each affiliation.
    pub fn calls(&self) -> &[CallId] {
        &self.calls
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
