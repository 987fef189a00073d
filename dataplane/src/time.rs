//! Instants, and the clock that a live node reads them from.

use std::ops::{Add, Sub};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// An instant on the node's monotonic time line, which is real or virtual. An instant can be
/// negative, because a node may take over state that is older than the node itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(i64);

impl Time {
    /// Where the time line begins.
    pub const ZERO: Self = Self(0);
}

impl Add<Duration> for Time {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_nanos().try_into().unwrap_or(i64::MAX)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(span.as_nanos().try_into().unwrap_or(i64::MAX)))
    }
}

impl Sub for Time {
    type Output = Duration;

    /// Returns zero if `earlier` is in fact later.
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0).max(0).cast_unsigned())
    }
}

/// The source of [`Time`] for a live node: the host's monotonic clock. A step of the wall clock
/// does not move it, and the new process of an upgrade reads the same time as the old one.
#[derive(Clone, Copy, Debug)]
pub struct Clock;

impl Clock {
    /// The present instant.
    pub fn now(self) -> Time {
        let since_boot = clock_gettime(ClockId::Monotonic);
        Time(since_boot.tv_sec * 1_000_000_000 + since_boot.tv_nsec)
    }
}
