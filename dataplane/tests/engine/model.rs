//! The selection rules as naively as they can be put: no timers, lists of receivers or shortcuts.
//!
//! Every 10 ms, and after every packet and batch, it works everything out again for every UE.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use talkburst_dataplane::tables::*;
use talkburst_dataplane::wire::Endpoint;

/// Every time in a test of the model is a multiple of this.
pub const TICK_MS: u64 = 10;

/// A call, and the UE whose own leg it is.
pub type LegKey = (CallId, Option<UeId>);

#[derive(Default)]
pub struct Model {
    now: u64,
    bursts: u64,
    pub groups: BTreeMap<CallId, Group>,
    pub ues: BTreeMap<UeId, Ue>,
    legs: BTreeMap<LegKey, Conversation>,
}

pub struct Group {
    profile: CallProfile,
    set_kind: Option<Kind>,
    pub active_at: Option<u64>,
}

pub struct Ue {
    profile: UeProfile,
    pub primary: Option<CallId>,
    pub lock: Option<CallId>,
    pub affiliations: BTreeMap<CallId, Affiliation>,
    holds: Vec<CallId>,
    current: Vec<CallId>,
    on_bearers: Vec<CallId>,
}

struct Conversation {
    last_packet: u64,
    talking: bool,
    burst_number: u64,
}

impl Group {
    pub fn kind(&self) -> Kind {
        self.set_kind.unwrap_or(self.profile.kind)
    }
}

impl Ue {
    fn drop_call(&mut self, call: CallId) {
        self.current.retain(|&other| other != call);
        self.on_bearers.retain(|&other| other != call);
    }

    pub fn hearing(&self) -> Vec<CallId> {
        let mut calls = [&self.current[..], &self.on_bearers].concat();
        calls.sort();
        calls
    }
}

impl Model {
    pub fn wait(&mut self, millis: u64) {
        for _ in 0..millis / TICK_MS {
            self.now += TICK_MS;
            self.settle();
        }
    }

    /// The addresses that a packet on a leg goes to.
    pub fn packet(&mut self, leg: LegKey) -> Vec<Endpoint> {
        if !self.talking(leg) {
            self.bursts += 1;
            self.legs.insert(
                leg,
                Conversation { last_packet: 0, talking: true, burst_number: self.bursts },
            );
        }
        self.legs.get_mut(&leg).unwrap().last_packet = self.now;
        self.groups.get_mut(&leg.0).unwrap().active_at = Some(self.now);
        self.settle();
        let receivers = self
            .ues
            .iter()
            .filter(|&(&id, ue)| ue.hearing().contains(&leg.0) && self.leg(id, leg.0) == leg);
        receivers
            .map(|(_, ue)| ue.affiliations[&leg.0].bearer.unwrap_or(ue.profile.media))
            .collect()
    }

    pub fn update(&mut self, update: Update) {
        match update {
            Update::PutUe(id, profile) => {
                self.ues.entry(id).or_insert(Ue {
                    profile,
                    primary: None,
                    lock: None,
                    affiliations: BTreeMap::new(),
                    holds: Vec::new(),
                    current: Vec::new(),
                    on_bearers: Vec::new(),
                });
                self.ue(id).profile = profile;
                while self.ues[&id].current.len() > usize::from(profile.max_streams) {
                    let weakest = self.weakest(id);
                    self.ue(id).drop_call(weakest);
                }
            }
            Update::RemoveUe(id) => {
                self.ues.remove(&id);
                self.legs.retain(|leg, _| leg.1 != Some(id));
            }
            Update::PutCall(call, profile) => {
                let new = Group { profile: (*profile).clone(), set_kind: None, active_at: None };
                self.groups.entry(call).or_insert(new).profile = *profile;
            }
            Update::RemoveCall(call) => {
                self.end_call(call);
                self.ue_ids().into_iter().for_each(|id| self.update(Update::Deaffiliate(id, call)));
                self.groups.remove(&call);
            }
            Update::Affiliate(id, call, new) => {
                let old = self.ue(id).affiliations.insert(call, new).unwrap_or(new);
                if old.leg.is_some() != new.leg.is_some() {
                    self.legs.remove(&(call, Some(id)));
                    self.ue(id).drop_call(call);
                }
                if old.bearer.is_some() != new.bearer.is_some() {
                    self.ue(id).drop_call(call);
                }
            }
            Update::Deaffiliate(id, call) => {
                self.legs.remove(&(call, Some(id)));
                let ue = self.ue(id);
                ue.affiliations.remove(&call);
                ue.drop_call(call);
                ue.holds.retain(|&held| held != call);
                ue.primary = ue.primary.filter(|&primary| primary != call);
                ue.lock = ue.lock.filter(|&lock| lock != call);
            }
            Update::SetPrimary(id, call) => self.ue(id).primary = call,
            Update::SetLock(id, call) => self.ue(id).lock = call,
            Update::SetHold(id, call, true) => self.ue(id).holds.push(call),
            Update::SetHold(id, call, false) => self.ue(id).holds.retain(|&held| held != call),
            Update::SetKind(call, kind) => {
                let group = self.groups.get_mut(&call).unwrap();
                (group.set_kind, group.active_at) = (Some(kind), Some(self.now));
            }
            Update::EndCall(call, _) => self.end_call(call),
            Update::Listen(..) => {}
            other => panic!("the model has no {other:?}"),
        }
    }

    pub fn settle(&mut self) {
        for leg in self.legs.keys().copied().collect::<Vec<_>>() {
            let Some(conversation) = self.legs.get_mut(&leg) else { continue };
            let group = &self.groups[&leg.0];
            let silence = u128::from(self.now - conversation.last_packet);
            let burst_ends = conversation.talking && silence >= group.profile.burst_gap.as_millis();
            conversation.talking &= !burst_ends;
            if burst_ends && group.kind() == Kind::Broadcast {
                self.end_conversation(leg);
                if !self.legs.iter().any(|(other, state)| other.0 == leg.0 && state.talking) {
                    self.end_call(leg.0);
                }
            } else if !conversation.talking && silence >= group.profile.conversation.as_millis() {
                self.end_conversation(leg);
            }
        }
        for call in self.groups.keys().copied().collect::<Vec<_>>() {
            let group = &self.groups[&call];
            let hung = group
                .active_at
                .is_some_and(|at| u128::from(self.now - at) >= group.profile.hang.as_millis());
            if hung && group.kind() != Kind::Emergency && group.kind() != Kind::ImminentPeril {
                self.end_call(call);
            }
        }
        self.ue_ids().into_iter().for_each(|id| self.decide(id));
    }

    fn decide(&mut self, id: UeId) {
        for call in self.ues[&id].hearing() {
            if !self.eligible(id, call) {
                self.ue(id).drop_call(call);
            }
        }
        'again: loop {
            let ue = &self.ues[&id];
            let mut candidates: Vec<_> = (ue.affiliations.keys().copied())
                .filter(|&call| self.talking(self.leg(id, call)) && self.eligible(id, call))
                .filter(|call| !ue.hearing().contains(call))
                .collect();
            candidates.sort_by_key(|&call| Reverse(self.merit(id, call)));
            for call in candidates {
                if ue.affiliations[&call].bearer.is_some() {
                    self.ue(id).on_bearers.push(call);
                    continue 'again;
                }
                if ue.current.len() == usize::from(ue.profile.max_streams) {
                    let weakest = self.weakest(id);
                    let (new, old) = (self.merit(id, call), self.merit(id, weakest));
                    let preempts =
                        new.0 == old.0 && self.groups[&call].profile.preempt && new.1 > old.1;
                    if new.0 <= old.0 && !preempts {
                        continue;
                    }
                    self.ue(id).drop_call(weakest);
                }
                self.ue(id).current.push(call);
                continue 'again;
            }
            return;
        }
    }

    fn eligible(&self, id: UeId, call: CallId) -> bool {
        let ue = &self.ues[&id];
        let passing: &[Kind] = match ue.profile.lock_yields_to {
            LockYieldsTo::ImminentPeril => &[Kind::System, Kind::Emergency, Kind::ImminentPeril],
            LockYieldsTo::Emergency => &[Kind::System, Kind::Emergency],
            LockYieldsTo::System => &[Kind::System],
            LockYieldsTo::Nothing => &[],
        };
        let locked_out = ue.affiliations[&call].bearer.is_none()
            && ue.lock.is_some_and(|lock| lock != call && self.groups[&lock].active_at.is_some());
        passing.contains(&self.groups[&call].kind()) || !(locked_out || ue.holds.contains(&call))
    }

    /// Rank, priority, whether it talks, and how early its burst began.
    fn merit(&self, id: UeId, call: CallId) -> (usize, u8, bool, Reverse<u64>) {
        let (ue, group) = (&self.ues[&id], &self.groups[&call]);
        let lowest_first = [
            true,
            ue.primary == Some(call),
            group.kind() == Kind::Broadcast,
            ue.lock == Some(call),
            group.kind() == Kind::ImminentPeril,
            group.kind() == Kind::Emergency,
            group.kind() == Kind::System,
        ];
        let rank = lowest_first.iter().rposition(|&applies| applies).unwrap();
        let conversation = &self.legs[&self.leg(id, call)];
        (rank, group.profile.priority, conversation.talking, Reverse(conversation.burst_number))
    }

    fn weakest(&self, id: UeId) -> CallId {
        *self.ues[&id].current.iter().min_by_key(|&&call| self.merit(id, call)).unwrap()
    }

    fn end_conversation(&mut self, leg: LegKey) {
        self.legs.remove(&leg);
        for id in
            self.ue_ids().into_iter().filter(|&id| self.leg(id, leg.0) == leg).collect::<Vec<_>>()
        {
            let ue = self.ue(id);
            ue.drop_call(leg.0);
            if ue.lock == Some(leg.0) && ue.profile.lock_release == LockRelease::ConversationEnd {
                ue.lock = None;
            }
        }
    }

    fn end_call(&mut self, call: CallId) {
        let group = self.groups.get_mut(&call).unwrap();
        if group.active_at.take().is_some() {
            group.set_kind = None;
            self.legs.retain(|leg, _| leg.0 != call);
            for ue in self.ues.values_mut() {
                ue.drop_call(call);
                if ue.lock == Some(call) && ue.profile.lock_release != LockRelease::Never {
                    ue.lock = None;
                }
            }
        }
    }

    fn leg(&self, id: UeId, call: CallId) -> LegKey {
        (call, self.ues[&id].affiliations.get(&call).and_then(|own| own.leg).map(|_| id))
    }

    fn talking(&self, leg: LegKey) -> bool {
        self.legs.get(&leg).is_some_and(|conversation| conversation.talking)
    }

    fn ue(&mut self, id: UeId) -> &mut Ue {
        self.ues.get_mut(&id).unwrap()
    }

    fn ue_ids(&self) -> Vec<UeId> {
        self.ues.keys().copied().collect()
    }
}
