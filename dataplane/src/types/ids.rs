//! The small, dense ids by which the engine and the drivers index their tables.

use serde::{Deserialize, Serialize};

macro_rules! id {
    ($(#[$doc:meta])* $visibility:vis $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[derive(serde::Serialize, serde::Deserialize)]
        $visibility struct $name(std::num::NonZeroU32);

        impl From<usize> for $name {
            /// The id of a table's row. The id holds the index plus one, so that an `Option` of it
            /// is no larger.
            #[inline]
            fn from(index: usize) -> Self {
                Self(std::num::NonZeroU32::MIN.saturating_add(index as u32))
            }
        }

        impl From<$name> for usize {
            #[inline]
            fn from(id: $name) -> Self {
                id.0.get() as usize - 1
            }
        }
    };
}
pub(crate) use id;

id! {
    /// Identifies a UE within its worker.
    pub UeId
}
id! {
    /// Identifies a group, and the call on it, within the node.
    pub CallId
}
id! {
    /// One of the node's port pairs, node-wide. Each belongs to one worker.
    pub PortId
}
id! {
    /// A plain relay, node-wide.
    pub RelayId
}
id! {
    /// A node of a cluster.
    pub NodeId
}
id! {
    /// A worker.
    pub WorkerId
}

/// One port of a pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "api", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Channel {
    /// The even port: RTP.
    Media,
    /// The odd port above it: floor control, which is RTCP.
    Floor,
}

/// One UDP socket of the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SocketId(u32);

impl SocketId {
    /// The socket behind one port of a pair.
    #[inline]
    pub fn new(port: PortId, channel: Channel) -> Self {
        Self(usize::from(port) as u32 * 2 + channel as u32)
    }

    /// The pair it belongs to.
    #[inline]
    pub fn port(self) -> PortId {
        PortId::from(self.0 as usize / 2)
    }

    /// Which of the pair it is.
    #[inline]
    pub fn channel(self) -> Channel {
        if self.0.is_multiple_of(2) { Channel::Media } else { Channel::Floor }
    }

    /// Its row in a driver's table of sockets.
    #[inline]
    pub(crate) fn row(self) -> u32 {
        self.0
    }

    #[inline]
    pub(crate) fn from_row(row: u32) -> Self {
        Self(row)
    }
}

/// A set of workers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WorkerSet(u64);

impl WorkerSet {
    /// The most workers that a node can have.
    pub const CAPACITY: usize = u64::BITS as usize;

    /// This set and `worker`.
    #[must_use]
    pub fn with(self, worker: WorkerId) -> Self {
        Self(self.0 | 1 << usize::from(worker))
    }

    /// This set without `worker`.
    #[must_use]
    pub fn without(self, worker: WorkerId) -> Self {
        Self(self.0 & !(1 << usize::from(worker)))
    }

    /// Whether `worker` is in it.
    pub fn contains(self, worker: WorkerId) -> bool {
        self.with(worker) == self
    }

    /// Whether no worker is in it.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Its workers, lowest first.
    pub fn iter(mut self) -> impl Iterator<Item = WorkerId> {
        std::iter::from_fn(move || {
            let lowest = (!self.is_empty()).then(|| (self.0.trailing_zeros() as usize).into())?;
            self = self.without(lowest);
            Some(lowest)
        })
    }
}

impl FromIterator<WorkerId> for WorkerSet {
    fn from_iter<I: IntoIterator<Item = WorkerId>>(workers: I) -> Self {
        workers.into_iter().fold(Self::default(), Self::with)
    }
}
