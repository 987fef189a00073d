//! A queue for requests that must wait: for the floor, for a call to start, or for bearers (TS
//! 22.179, clause 4.4). It owns no clock, and allocates only to record a retry.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Time;

/// Where a new request goes in the queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "api", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// Behind all of its own priority or higher.
    #[default]
    Priority,
    /// At the end.
    Fifo,
}

/// Which request is served when a resource becomes free.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "api", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Service {
    /// Only the first, so that a large request is not starved by small ones.
    #[default]
    HeadOfLine,
    /// The first that can be satisfied.
    FirstFit,
}

/// How a queue treats its requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Policy {
    /// The most requests that can wait. With zero, each request is granted or denied at once.
    pub size: u8,
    /// Where a new request goes in the queue.
    pub order: Order,
    /// Which request is served next.
    pub service: Service,
    /// How many times a denied request is retried.
    pub retries: u8,
    /// The least time between two tries.
    pub retry_interval: Duration,
}

/// How much a request matters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Priority {
    /// A pre-emptive request goes ahead of the others in either [`Order`].
    pub preemptive: bool,
    /// Higher wins.
    pub level: u16,
}

/// What becomes of a request the moment it is made.
#[derive(Debug, PartialEq, Eq)]
pub enum Answer<T> {
    /// It is served.
    Granted(T),
    /// It waits at this position, counted from 1. If it pushed another request out of the queue,
    /// that one is returned and counts as denied.
    Queued(u8, Option<T>),
    /// There is no room for it to wait.
    Denied(T),
}

/// Requests that wait, and denied ones that will be made again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Requests<T> {
    policy: Policy,
    queue: Vec<(T, Priority)>,
    retries: Vec<Retry<T>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Retry<T> {
    request: T,
    made: u8,
    due: Option<Time>,
}

impl<T> Requests<T> {
    /// An empty queue.
    pub fn new(policy: Policy) -> Self {
        Self {
            policy,
            queue: Vec::with_capacity(usize::from(policy.size) + 1),
            retries: Vec::new(),
        }
    }

    /// Changes the policy for new requests. Waiting requests keep their positions.
    pub fn set_policy(&mut self, policy: Policy) {
        self.queue.reserve((usize::from(policy.size) + 1).saturating_sub(self.queue.len()));
        self.policy = policy;
    }

    /// Makes a request. `fits` says whether it could be satisfied now.
    pub fn submit(&mut self, request: T, priority: Priority, fits: bool) -> Answer<T> {
        let ahead = |other: Priority| match self.policy.order {
            Order::Fifo if !priority.preemptive => true,
            _ => other >= priority,
        };
        let index =
            self.queue.iter().rposition(|&(_, other)| ahead(other)).map_or(0, |last| last + 1);
        if fits && (index == 0 || self.policy.service == Service::FirstFit) {
            return Answer::Granted(request);
        }
        if index >= self.policy.size.into() {
            return Answer::Denied(request);
        }
        self.queue.insert(index, (request, priority));
        let pushed_out =
            (self.queue.len() > self.policy.size.into()).then(|| self.queue.pop()).flatten();
        Answer::Queued(index as u8 + 1, pushed_out.map(|(request, _)| request))
    }

    /// Takes the request that is to be served now, if any.
    pub fn serve(&mut self, mut fits: impl FnMut(&T) -> bool) -> Option<T> {
        let considered = if self.policy.service == Service::FirstFit { usize::MAX } else { 1 };
        let index = self.queue.iter().take(considered).position(|(request, _)| fits(request))?;
        Some(self.queue.remove(index).0)
    }

    /// The waiting requests, each with its position.
    pub fn waiting(&self) -> impl Iterator<Item = (u8, &T)> {
        (1..=u8::MAX).zip(self.queue.iter().map(|(request, _)| request))
    }

    /// Takes the first waiting request that is `chosen` out of the queue.
    pub fn cancel(&mut self, mut chosen: impl FnMut(&T) -> bool) -> Option<T> {
        let index = self.queue.iter().position(|(request, _)| chosen(request))?;
        Some(self.queue.remove(index).0)
    }
}

impl<T: Copy + PartialEq> Requests<T> {
    /// Notes that a request was denied. True if it will be [due](Self::due) for another try.
    pub fn retry_later(&mut self, request: T, now: Time) -> bool {
        let made = self.forget_retries(request).unwrap_or(0);
        let again = made < self.policy.retries;
        if again {
            self.retries.push(Retry {
                request,
                made: made + 1,
                due: Some(now + self.policy.retry_interval),
            });
        }
        again
    }

    /// Whether a request waits, in the queue or for another try.
    pub fn holds(&self, request: T) -> bool {
        self.queue.iter().any(|&(other, _)| other == request)
            || self.retries.iter().any(|retry| retry.request == request && retry.due.is_some())
    }

    /// Takes a denied request that is to be made again now.
    pub fn due(&mut self, now: Time) -> Option<T> {
        let retry =
            self.retries.iter_mut().find(|retry| retry.due.is_some_and(|due| due <= now))?;
        retry.due = None;
        Some(retry.request)
    }

    /// When the next one is [due](Self::due).
    pub fn deadline(&self) -> Option<Time> {
        self.retries.iter().filter_map(|retry| retry.due).min()
    }

    /// Forgets a request, granted or no longer wanted. True if it was still [held](Self::holds).
    pub fn withdraw(&mut self, request: T) -> bool {
        let held = self.holds(request);
        self.cancel(|&other| other == request);
        self.forget_retries(request);
        held
    }

    fn forget_retries(&mut self, request: T) -> Option<u8> {
        let index = self.retries.iter().position(|retry| retry.request == request)?;
        Some(self.retries.remove(index).made)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn level(level: u16) -> Priority {
        Priority { preemptive: false, level }
    }

    fn queue(size: u8, order: Order, service: Service) -> Requests<u32> {
        Requests::new(Policy { size, order, service, ..Policy::default() })
    }

    #[test]
    fn the_order_is_by_priority_or_arrival_and_preemption_passes_both() {
        for (order, expected) in [(Order::Priority, [4, 2, 1, 3]), (Order::Fifo, [4, 1, 2, 3])] {
            let mut requests = queue(9, order, Service::HeadOfLine);
            for (request, priority) in
                (1..).zip([level(1), level(5), level(1), Priority { preemptive: true, level: 0 }])
            {
                requests.submit(request, priority, false);
            }
            assert!(std::iter::from_fn(|| requests.serve(|_| true)).eq(expected));
        }
    }

    #[test]
    fn overflow_denies_the_last_in_line() {
        let mut requests = queue(1, Order::Priority, Service::HeadOfLine);
        assert_eq!(requests.submit(1, level(1), false), Answer::Queued(1, None));
        assert_eq!(requests.submit(2, level(1), false), Answer::Denied(2));
        assert_eq!(requests.submit(3, level(2), false), Answer::Queued(1, Some(1)));
    }

    #[test]
    fn a_newcomer_that_fits_passes_the_queue_only_under_first_fit() {
        for (service, expected) in [
            (Service::HeadOfLine, Answer::Queued(2, None)),
            (Service::FirstFit, Answer::Granted(7)),
        ] {
            let mut requests = queue(9, Order::Fifo, service);
            requests.submit(10, level(0), false);
            assert_eq!(requests.submit(7, level(0), true), expected);
        }
    }

    #[test]
    fn retries_are_counted_and_spaced() {
        let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
        let mut requests = Requests::new(Policy {
            retries: 2,
            retry_interval: Duration::from_secs(5),
            ..Policy::default()
        });
        for start in [0, 5] {
            assert!(requests.retry_later(1, at(start)));
            assert_eq!([requests.due(at(start + 4)), requests.due(at(start + 5))], [None, Some(1)]);
        }
        assert!(!requests.retry_later(1, at(10)));
        assert_eq!(requests.deadline(), None);
    }
}
