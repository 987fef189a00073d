//! Finds bearers for calls: from the pool, from calls of lower priority, or by waiting.

use std::collections::BTreeSet;

use talkburst_dataplane::monitor::EndCause;
use talkburst_dataplane::tables::{CallId, Update};

use super::ledger::Demand;
use super::{AdmissionPass, Call, Pool};
use crate::core::api::EventKind;
use crate::core::api::command::{Id, Shortfall};
use crate::core::directory::Order;

impl AdmissionPass<'_> {
    /// Admits a call whose other conditions are met, or a running call's late entrants.
    pub(super) fn find_bearers(&mut self, id: CallId) {
        let settings = &self.directory.groups[id].settings;
        let Some(name) = &settings.pool else { return self.grant(id) };
        self.state.pooled.insert(id, name.clone());
        let (demand, limit, priority) = (self.demand(id), self.limit(name, id), self.priority(id));
        let Some(pool) = self.pool_of(id) else { return };
        pool.ledger.trim(&demand);
        // A call that needs no further bearers delays no other request, so it skips the queue.
        if pool.ledger.fits(&demand, 0) && !demand.dedicated {
            return self.allocate(id);
        }
        let may_preempt = demand.dedicated || settings.preempt == Some(true);
        let made_room = may_preempt && self.preempt(&demand, limit);
        // An urgent call is never refused, even if that overcommits the pool.
        if made_room || demand.dedicated {
            return self.allocate(id);
        }
        let Some(pool) = self.pool_of(id) else { return };
        if pool.queue.holds(id) {
            return self.repeat_refusal(id, Shortfall::Bearers);
        }
        let answer = pool.queue.submit(id, priority, pool.ledger.fits(&demand, limit));
        self.take_answer(id, answer, Shortfall::Bearers);
    }

    /// Grants one waiting request that now fits in its pool. Returns false if none does.
    pub(super) fn serve_one(&mut self) -> bool {
        let waiting = self.state.pools.iter().flat_map(|(name, pool)| {
            pool.queue.waiting().map(move |(_, &call)| (name, pool, call))
        });
        let fitting = waiting.filter(|&(name, pool, call)| {
            pool.ledger.fits(&self.demand(call), self.limit(name, call))
        });
        let fitting: BTreeSet<_> = fitting.map(|(.., call)| call).collect();
        let served = self
            .state
            .pools
            .values_mut()
            .find_map(|pool| pool.queue.serve(|call| fitting.contains(call)));
        served.map(|call| self.allocate(call)).is_some()
    }

    pub(super) fn allocate(&mut self, id: CallId) {
        let demand = self.demand(id);
        if let Some(pool) = self.pool_of(id) {
            pool.queue.withdraw(id);
            pool.ledger.allocate(&demand);
        }
        self.grant(id);
    }

    pub(super) fn leave_pool(&mut self, id: CallId) {
        if let Some(pool) = self.pool_of(id) {
            pool.queue.withdraw(id);
            pool.ledger.release(id);
        }
        self.state.pooled.remove(&id);
    }

    /// Mutes an admitted call for the members who have no bearer, and unmutes it for the others.
    pub(super) fn update_bearerless(&mut self, id: CallId) {
        let demand = self.state.pooled.contains_key(&id).then(|| self.demand(id));
        let missing = demand
            .as_ref()
            .zip(self.pool_of(id))
            .map(|(demand, pool)| pool.ledger.missing(demand).collect());
        let missing: BTreeSet<_> = missing.unwrap_or_default();
        let Some(call) = self.state.calls.get_mut(&id) else { return };
        // Every member without a bearer is sent again, since one may have left and rejoined.
        let changes = call
            .bearerless
            .union(&missing)
            .map(|&ue| Order::SetBearerless(ue, id, missing.contains(&ue)));
        self.state.decisions.orders.extend(changes);
        call.bearerless = missing;
    }

    /// Publishes each UE's new number of bearers, for the operator's policy function.
    pub(super) fn report_bearers(&mut self) {
        for (name, pool) in &mut self.state.pools {
            let used = pool.ledger.used();
            self.state.decisions.event_kinds.extend(pool.ledger.take_changes().map(
                |(ue, bearers)| EventKind::Bearers {
                    pool: name.clone(),
                    ue: self.directory.ues.name(ue).clone(),
                    bearers,
                    used,
                },
            ));
        }
    }

    pub(super) fn pool_of(&mut self, id: CallId) -> Option<&mut Pool> {
        self.state.pools.get_mut(self.state.pooled.get(&id)?)
    }

    /// Makes room by taking bearers from calls of lower priority, the lowest first. An ordinary
    /// call takes none unless that frees enough. Returns true if it took some and now has room.
    fn preempt(&mut self, demand: &Demand, limit: u32) -> bool {
        let Some(pool) = self.pool_of(demand.call).filter(|pool| !pool.ledger.fits(demand, limit))
        else {
            return false;
        };
        let mut trial = pool.ledger.clone();
        let exists = |call: &CallId| self.directory.groups.get(*call).is_some();
        let is_weaker = |&call: &CallId| {
            !self.kind(call).is_urgent() && self.priority(call) < self.priority(demand.call)
        };
        let mut weaker: Vec<_> = trial.calls().filter(exists).filter(is_weaker).collect();
        weaker.sort_by_key(|&call| self.priority(call));

        // Calls can share bearers, so ending one may free nothing. Such a call is not pre-empted.
        weaker.iter().for_each(|&call| trial.release(call));
        let enough = trial.fits(demand, limit);
        if !enough && !demand.dedicated {
            return false;
        }
        let mut victims = Vec::new();
        for call in weaker.into_iter().rev() {
            let mut spared = trial.clone();
            spared.allocate(&self.demand(call));
            if spared.fits(demand, limit) || spared.used() == trial.used() {
                trial = spared;
            } else {
                victims.push(call);
            }
        }
        victims.into_iter().rev().for_each(|victim| self.evict(victim, demand.call));
        enough
    }

    /// Takes a call's bearers. A call with a local floor ends. A call that a server controls would
    /// only start again, so it is muted and waits.
    fn evict(&mut self, id: CallId, by: CallId) {
        self.leave_pool(id);
        let [call, by] = [id, by].map(|call| self.directory.groups.name(call).clone());
        self.state.decisions.event_kinds.push(EventKind::Preempted { call, by });
        if self.directory.groups[id].has_local_floor() {
            self.order(id, Update::EndCall(id, EndCause::Preempted));
            self.state.calls.insert(id, Call::default());
        } else if let Some(call) = self.state.calls.get_mut(&id) {
            call.admitted = false;
        }
        self.state.changed.insert(id);
    }

    fn demand(&self, call: CallId) -> Demand {
        let members = self.directory.groups.links(call).members.iter();
        let members =
            members.map(|&ue| (ue, self.directory.ues[ue].max_streams().into())).collect();
        Demand { call, dedicated: self.kind(call).is_urgent(), members }
    }

    fn limit(&self, pool: &Id, call: CallId) -> u32 {
        let pool = &self.directory.pools[pool];
        pool.threshold.filter(|_| !self.kind(call).is_urgent()).unwrap_or(pool.capacity)
    }
}
