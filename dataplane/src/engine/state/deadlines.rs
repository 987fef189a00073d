//! The engine's timers. They are kept in a binary heap that holds each timer at most once, so the
//! heap's memory can be reserved in advance.

use crate::Time;
use crate::engine::ids::LegId;
use crate::types::{CallId, UeId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timer {
    Leg(LegId),
    Call(CallId),
    Ue(UeId),
}

impl Timer {
    fn index(self) -> usize {
        match self {
            Self::Leg(leg) => 3 * usize::from(leg),
            Self::Call(call) => 3 * usize::from(call) + 1,
            Self::Ue(ue) => 3 * usize::from(ue) + 2,
        }
    }
}

#[derive(Debug, Default)]
pub struct Deadlines {
    heap: Vec<(Time, Timer)>,
    /// Where in the heap each timer is, if it is set.
    positions: Vec<Option<u32>>,
}

impl Deadlines {
    /// Makes room for a timer, so that setting it never allocates.
    pub fn admit(&mut self, timer: Timer) {
        if timer.index() >= self.positions.len() {
            self.positions.resize(timer.index() + 1, None);
            self.heap.reserve(self.positions.len() - self.heap.len());
        }
    }

    #[inline]
    pub fn next(&self) -> Option<Time> {
        self.heap.first().map(|&(at, _)| at)
    }

    pub fn first(&self) -> Option<(Time, Timer)> {
        self.heap.first().copied()
    }

    #[inline]
    pub fn pop_due(&mut self, now: Time) -> Option<Timer> {
        let &(_, timer) = self.heap.first().filter(|&&(at, _)| at <= now)?;
        self.set(timer, None);
        Some(timer)
    }

    /// Sets, moves or cancels an admitted timer.
    pub fn set(&mut self, timer: Timer, at: Option<Time>) {
        let old = self.positions[timer.index()].take().map(|position| position as usize);
        let disturbed = match (old, at) {
            (None, None) => return,
            (None, Some(at)) => {
                self.heap.push((at, timer));
                self.heap.len() - 1
            }
            (Some(position), Some(at)) => {
                self.heap[position].0 = at;
                position
            }
            (Some(position), None) => {
                self.heap.swap_remove(position);
                position
            }
        };
        if disturbed < self.heap.len() {
            self.sift(disturbed);
        }
    }

    /// Moves an entry up or down to where it belongs.
    fn sift(&mut self, mut hole: usize) {
        let entry = self.heap[hole];
        loop {
            let parent = hole.checked_sub(1).map(|before| before / 2);
            let children = 2 * hole + 1..self.heap.len().min(2 * hole + 3);
            let next = parent.filter(|&parent| self.heap[parent].0 > entry.0).or_else(|| {
                let earliest = children.min_by_key(|&child| self.heap[child].0);
                earliest.filter(|&child| self.heap[child].0 < entry.0)
            });
            let Some(next) = next else { return self.put(hole, entry) };
            self.put(hole, self.heap[next]);
            self.heap[next] = entry;
            hole = next;
        }
    }

    fn put(&mut self, position: usize, entry: (Time, Timer)) {
        self.heap[position] = entry;
        self.positions[entry.1.index()] = Some(position as u32);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn agrees_with_a_map(sets in prop::collection::vec((0..40usize, any::<Option<u8>>()), 0..300)) {
            let (mut deadlines, mut model) = (Deadlines::default(), BTreeMap::new());
            for (leg, at) in sets {
                let at = at.map(|at| Time::ZERO + Duration::from_millis(at.into()));
                deadlines.admit(Timer::Leg(leg.into()));
                deadlines.set(Timer::Leg(leg.into()), at);
                model.insert(leg, at);
                prop_assert_eq!(deadlines.next(), model.values().flatten().min().copied());
            }
            while let Some(at) = deadlines.next() {
                prop_assert_eq!(Some(at), model.values().flatten().min().copied());
                let Some(Timer::Leg(leg)) = deadlines.pop_due(at) else { panic!("nothing due") };
                prop_assert_eq!(model.remove(&leg.into()), Some(Some(at)));
            }
            prop_assert_eq!(model.values().flatten().count(), 0);
        }
    }
}
