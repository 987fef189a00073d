//! Counts the bearers that the calls in one pool need.
//!
//! A UE hears a limited number of ordinary calls at once, so it needs no more bearers than that,
//! however many calls it is in. Each urgent call needs a dedicated bearer in addition.

use std::collections::{BTreeMap, BTreeSet};

use talkburst_dataplane::tables::CallId;

use crate::core::directory::UeKey;

#[derive(Clone, Debug, Default)]
pub struct Ledger {
    used: u32,
    shares: BTreeMap<UeKey, UeBearers>,
    holdings: BTreeMap<CallId, HeldBearers>,
    /// Each UE's number of bearers at the last call of `take_changes`.
    before: BTreeMap<UeKey, u32>,
}

/// The bearers that a call needs: one for each member. Each member is listed with its
/// `max_streams`.
pub struct Demand {
    pub call: CallId,
    pub dedicated: bool,
    pub members: BTreeMap<UeKey, u32>,
}

#[derive(Clone, Copy, Debug, Default)]
struct UeBearers {
    ordinary: u32,
    dedicated: u32,
    streams: u32,
}

#[derive(Clone, Debug)]
struct HeldBearers {
    dedicated: bool,
    ues: BTreeSet<UeKey>,
}

impl UeBearers {
    fn bearers(self) -> u32 {
        self.ordinary.min(self.streams) + self.dedicated
    }

    fn calls(&mut self, dedicated: bool) -> &mut u32 {
        if dedicated { &mut self.dedicated } else { &mut self.ordinary }
    }
}

impl Ledger {
    pub fn used(&self) -> u32 {
        self.used
    }

    pub fn calls(&self) -> impl Iterator<Item = CallId> {
        self.holdings.keys().copied()
    }

    /// The members who have no bearer for the call.
    pub fn missing<'a>(&'a self, demand: &'a Demand) -> impl Iterator<Item = UeKey> {
        let holding = self.holdings.get(&demand.call);
        demand
            .members
            .keys()
            .copied()
            .filter(move |ue| holding.is_none_or(|holding| !holding.ues.contains(ue)))
    }

    /// Whether the missing members can be served without passing `limit`.
    pub fn fits(&self, demand: &Demand, limit: u32) -> bool {
        let needs_one = |ue: &UeKey| {
            demand.dedicated
                || self.shares.get(ue).map_or(0, |share| share.ordinary) < demand.members[ue]
        };
        let need = self.missing(demand).filter(needs_one).count() as u32;
        need == 0 || self.used + need <= limit
    }

    /// Gives every member its bearer.
    pub fn allocate(&mut self, demand: &Demand) {
        let ues = demand.members.keys().copied().collect();
        self.hold(demand, ues);
    }

    /// Frees the bearers of members who have left, and recounts those of the others.
    pub fn trim(&mut self, demand: &Demand) {
        if let Some(holding) = self.holdings.get(&demand.call) {
            self.hold(
                demand,
                holding.ues.iter().copied().filter(|ue| demand.members.contains_key(ue)).collect(),
            );
        }
    }

    pub fn release(&mut self, call: CallId) {
        let Some(HeldBearers { dedicated, ues }) = self.holdings.remove(&call) else { return };
        ues.into_iter().for_each(|ue| self.change(ue, |share| *share.calls(dedicated) -= 1));
    }

    /// The UEs whose number of bearers has changed, with that number.
    pub fn take_changes(&mut self) -> impl Iterator<Item = (UeKey, u32)> {
        std::mem::take(&mut self.before).into_iter().filter_map(|(ue, before)| {
            let now = self.shares.get(&ue).map_or(0, |share| share.bearers());
            (now != before).then_some((ue, now))
        })
    }

    fn hold(&mut self, demand: &Demand, ues: BTreeSet<UeKey>) {
        self.release(demand.call);
        for &ue in &ues {
            self.change(ue, |share| {
                *share.calls(demand.dedicated) += 1;
                share.streams = demand.members[&ue];
            });
        }
        self.holdings.insert(demand.call, HeldBearers { dedicated: demand.dedicated, ues });
    }

    fn change(&mut self, ue: UeKey, change: impl FnOnce(&mut UeBearers)) {
        let share = self.shares.entry(ue).or_default();
        let before = share.bearers();
        self.before.entry(ue).or_insert(before);
        change(share);
        self.used = self.used + share.bearers() - before;
        if share.bearers() == 0 {
            self.shares.remove(&ue);
        }
    }
}
