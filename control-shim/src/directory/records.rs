//! What the directory keeps of UEs, groups and affiliations, and what workers are told of each.

use std::time::Duration;

use talkburst_dataplane::tables::{
    Affiliation, CallId, CallProfile, Inlet, LockRelease, PortId, UeProfile,
};

use crate::command::{Address, Bounded, HeaderMode, Millis, PutGroup, PutUe};
use crate::config::Defaults;
use crate::journal::History;

/// A UE, node-wide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UeKey(u32);

#[derive(Clone, Debug)]
pub struct Ue {
    pub settings: PutUe,
    pub port: PortId,
}

#[derive(Debug, Default)]
pub struct UeLinks {
    /// Its groups, each with the UE's index among that group's members.
    pub groups: Vec<(CallId, u32)>,
    pub history: History,
}

#[derive(Clone, Debug)]
pub struct Group {
    pub settings: PutGroup,
    pub port: PortId,
}

#[derive(Debug, Default)]
pub struct GroupLinks {
    pub members: Vec<UeKey>,
    /// How many of them each worker has.
    pub members_on: Vec<u32>,
}

/// The settings of an affiliation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Affiliated {
    pub leg: Option<Inlet>,
    pub bearer: Option<Address>,
    pub payload_type: Option<u8>,
    pub floor_ssrc: Option<u32>,
    pub max_priority: Option<u8>,
    pub queueing: bool,
}

impl From<usize> for UeKey {
    fn from(index: usize) -> Self {
        Self(index as u32)
    }
}

impl From<UeKey> for usize {
    fn from(key: UeKey) -> Self {
        key.0 as usize
    }
}

impl Ue {
    pub fn inlet(&self) -> Inlet {
        Inlet { port: self.port, source: Some(self.settings.media.0) }
    }

    pub fn profile(&self, defaults: &Defaults) -> UeProfile {
        let settings = &self.settings;
        let mut profile = UeProfile::new(self.port, settings.media.0);
        profile.header = settings.header.unwrap_or_default();
        profile.max_streams = settings.max_streams.map_or(profile.max_streams, Bounded::byte);
        profile.lock_yields_to =
            settings.lock_yields_to.or(defaults.lock_yields_to).unwrap_or_default();
        let with_conversation =
            settings.lock_ends_with_conversation.or(defaults.lock_ends_with_conversation);
        profile.lock_release = match (&settings.fixed_lock, with_conversation) {
            (Some(_), _) => LockRelease::Never,
            (None, Some(true)) => LockRelease::ConversationEnd,
            (None, _) => LockRelease::CallEnd,
        };
        profile
    }

    pub fn rewrites(&self) -> bool {
        self.settings.header == Some(HeaderMode::Rewrite)
    }
}

impl UeLinks {
    pub fn position_in(&self, call: CallId) -> Option<usize> {
        self.groups.iter().position(|&(group, _)| group == call)
    }
}

impl Group {
    pub fn inlet(&self) -> Inlet {
        Inlet { port: self.port, source: self.settings.source.map(|source| source.0) }
    }

    pub fn profile(&self, defaults: &Defaults) -> CallProfile {
        let settings = &self.settings;
        let time = |own: Option<Millis>, node: Option<Millis>, standard| {
            own.or(node).map_or(standard, Duration::from)
        };
        let mut profile = CallProfile::default();
        profile.kind = settings.kind.unwrap_or_default();
        profile.priority = settings.priority.unwrap_or_default();
        profile.preempt = settings.preempt.unwrap_or_default();
        profile.clock_rate = settings.clock_rate.map_or(profile.clock_rate, Bounded::get);
        profile.payload_type = settings.payload_type.map(Bounded::byte);
        profile.srtp = settings.srtp.unwrap_or_default();
        profile.burst_gap = time(settings.burst_gap_ms, defaults.burst_gap_ms, profile.burst_gap);
        profile.conversation =
            time(settings.conversation_ms, defaults.conversation_ms, profile.conversation);
        profile.hang = time(settings.hang_ms, defaults.hang_ms, profile.hang);
        profile
    }
}

impl From<Affiliated> for Affiliation {
    fn from(affiliated: Affiliated) -> Self {
        let mut affiliation = Self::default();
        affiliation.leg = affiliated.leg;
        affiliation.bearer = affiliated.bearer.map(|bearer| bearer.0);
        affiliation.payload_type = affiliated.payload_type;
        affiliation
    }
}
