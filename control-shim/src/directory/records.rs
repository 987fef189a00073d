//! What the directory keeps of UEs, groups and affiliations, and what workers are told of each.

use std::time::Duration;

use talkburst_dataplane::requests::Policy;
use talkburst_dataplane::tables::{
    Accept, CallId, CallProfile, FloorMode, FloorRules, Inlet, LockRelease, PortId, UeProfile,
};

use crate::command::{
    Address, Bounded, Command, FloorControl, FloorSettings, HeaderMode, Id, Millis, PutGroup,
    PutUe, QueueSettings,
};
use crate::config::Defaults;
use crate::journal::History;

/// A UE, node-wide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct UeKey(u32);

#[derive(Clone, Debug)]
pub struct Ue {
    pub settings: PutUe,
    pub port: PortId,
    /// Who is signed in on it.
    pub user: Option<Id>,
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
    pub ad_hoc: Option<AdHoc>,
}

/// A private call or a broadcast: a group that lasts for one call.
#[derive(Clone, Debug)]
pub struct AdHoc {
    /// The command that began it, by which a repeat is known.
    pub start: Box<Command>,
    /// The MCPTT ID of the one who began it.
    pub caller: Id,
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
    pub receive_only: bool,
    pub authorised: bool,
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
        self.profile(&Defaults::default()).inlet()
    }

    /// Its MCPTT ID: that of its user, or else its own.
    pub fn identity(&self) -> &Id {
        self.user.as_ref().unwrap_or(&self.settings.ue)
    }

    pub fn max_streams(&self) -> u8 {
        self.settings.max_streams.map_or(1, Bounded::byte)
    }

    pub fn profile(&self, defaults: &Defaults) -> UeProfile {
        let settings = &self.settings;
        let mut profile = UeProfile::new(self.port, settings.media.0);
        profile.floor = settings.floor.map(|floor| floor.0);
        profile.header = settings.header.unwrap_or_default();
        profile.max_streams = self.max_streams();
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

impl AdHoc {
    fn is_private(&self) -> bool {
        matches!(*self.start, Command::StartPrivateCall(_))
    }
}

impl Group {
    pub fn inlet(&self) -> Inlet {
        let (media, floor) =
            accepts(self.floor_mode(), self.settings.source, self.settings.floor_source);
        Inlet { port: self.port, media, floor }
    }

    pub fn floor_mode(&self) -> FloorMode {
        floor_mode(&self.settings, self.ad_hoc.as_ref())
    }

    /// Whether the node is its controlling function, and so knows all its members.
    pub fn is_hosted(&self) -> bool {
        matches!(self.floor_mode(), FloorMode::Local | FloorMode::Open)
    }

    pub fn is_private(&self) -> bool {
        self.ad_hoc.as_ref().is_some_and(AdHoc::is_private)
    }

    /// Whether its calls have conditions to meet before they start.
    pub fn is_conditional(&self) -> bool {
        let settings = &self.settings;
        // A private call or broadcast that is over must not be started again by its floor.
        self.ad_hoc.is_some()
            || settings.pool.is_some()
            || settings.min_members.is_some()
            || settings.required_members.is_some()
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
        profile.floor = self.floor_mode();
        profile.floor_rules = floor_rules(settings.floor.unwrap_or_default());
        profile.name = settings.group.to_bytes();
        profile.caller = self
            .ad_hoc
            .as_ref()
            .filter(|ad_hoc| ad_hoc.is_private())
            .map(|ad_hoc| ad_hoc.caller.to_bytes());
        profile
    }
}

pub fn floor_mode(settings: &PutGroup, ad_hoc: Option<&AdHoc>) -> FloorMode {
    match settings.floor_control.unwrap_or_default() {
        FloorControl::None if ad_hoc.is_some() => FloorMode::Open,
        FloorControl::None => FloorMode::Unmanaged,
        FloorControl::Remote => FloorMode::Remote,
        FloorControl::Local => FloorMode::Local,
    }
}

/// Whose RTP and whose floor messages a leg takes.
pub fn accepts(
    mode: FloorMode,
    source: Option<Address>,
    floor_source: Option<Address>,
) -> (Accept, Accept) {
    let named = |address: Option<Address>| {
        address.map_or(Accept::Anyone, |address| Accept::Only(address.0))
    };
    match mode {
        FloorMode::Remote => (named(source), named(floor_source)),
        FloorMode::Unmanaged => (named(source), Accept::Nobody),
        _ => (Accept::Nobody, Accept::Nobody),
    }
}

fn floor_rules(settings: FloorSettings) -> FloorRules {
    let mut rules = FloorRules::default();
    rules.silence = settings
        .silence_ms
        .map_or(rules.silence, |millis| Duration::from_millis(millis.get().into()));
    rules.max_talk = settings.max_talk_ms.map_or(rules.max_talk, Duration::from);
    rules.grace =
        settings.grace_ms.map_or(rules.grace, |millis| Duration::from_millis(millis.into()));
    rules.repeat = settings.repeat_ms.map_or(rules.repeat, Duration::from);
    rules.idle_sends = settings.idle_sends.map_or(rules.idle_sends, Bounded::byte);
    rules.grant_sends = settings.grant_sends.map_or(rules.grant_sends, Bounded::byte);
    rules.preempt_from =
        settings.preempt_from.map_or(rules.preempt_from, |priority| priority.get() as u16);
    rules.queue.size = settings.queue_size.map_or(rules.queue.size, Bounded::byte);
    rules.queue.order = settings.queue_order.unwrap_or_default();
    rules
}

impl From<QueueSettings> for Policy {
    fn from(settings: QueueSettings) -> Self {
        let mut policy = Self::default();
        policy.size = settings.size.unwrap_or(64);
        policy.order = settings.order.unwrap_or_default();
        policy.service = settings.service.unwrap_or_default();
        policy.retries = settings.retries.unwrap_or(0);
        policy.retry_interval = settings.retry_ms.map_or(Duration::from_secs(1), Duration::from);
        policy
    }
}
