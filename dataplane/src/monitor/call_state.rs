//! The state of a call, as a worker reports it and as another worker adopts it.

use crate::Time;
use crate::types::{Activity, Declarers, Kind, Phase, UeId, WorkerId};

/// What has been received.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Datagrams.
    pub packets: u64,
    /// Their UDP payload.
    pub bytes: u64,
}

impl Traffic {
    #[inline]
    pub(crate) fn add(&mut self, length: usize) {
        self.packets += 1;
        self.bytes += length as u64;
    }
}

/// A participant that holds a floor, or waits for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FloorParticipant {
    /// A UE of this node.
    Ue(WorkerId, UeId),
    /// A participant known by its MCPTT ID, because the floor or the UE is on another node.
    Named(Vec<u8>),
}

/// A call as one worker sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallState {
    /// Its kind now.
    pub kind: Kind,
    /// Its last packet or change of kind. `None` if it is not running.
    pub last_activity: Option<Time>,
    /// Whether a burst is under way.
    pub talking: bool,
    /// How many UEs hear it.
    pub hearers: usize,
    /// Whether it has a conversation.
    pub activity: Activity,
    /// Whether the shim has withheld admission, so that nobody hears the call.
    pub suspended: bool,
    /// Who holds its floor, if that is known.
    pub talker: Option<FloorParticipant>,
    /// All who hold it, with [`Self::talker`] first.
    pub talkers: Vec<FloorParticipant>,
    /// Those that wait for its floor.
    pub queue: Vec<FloorParticipant>,
    /// The RTP of its shared leg.
    pub traffic: Traffic,
    pub(crate) announcement: Vec<u8>,
    /// The kind that it was given for this call alone.
    pub kind_override: Option<Kind>,
    /// The users who have given it its kind.
    pub declarers: Declarers,
    /// The shared leg's phase, the start of its burst, and its last packet.
    pub(crate) shared_leg: (Phase, Time, Time),
}

impl CallState {
    /// Combines two workers' views of a call. Where they differ, the one with the later activity
    /// wins.
    #[must_use]
    pub fn merge(self, other: Self) -> Self {
        let (fresh, stale) =
            if other.last_activity > self.last_activity { (other, self) } else { (self, other) };
        Self {
            talking: fresh.talking || stale.talking,
            hearers: fresh.hearers + stale.hearers,
            activity: fresh.activity.max(stale.activity),
            talker: fresh.talker.or(stale.talker),
            talkers: fresh
                .talkers
                .iter()
                .chain(stale.talkers.iter().filter(|own| !fresh.talkers.contains(own)))
                .cloned()
                .collect(),
            traffic: std::cmp::max_by_key(fresh.traffic, stale.traffic, |traffic| traffic.packets),
            queue: [fresh.queue, stale.queue].concat(),
            ..fresh
        }
    }
}
