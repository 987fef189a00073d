//! What the directory keeps of UEs, groups and affiliations, and what workers are told of each.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use talkburst_dataplane::requests::Policy;
use talkburst_dataplane::tables::{
    self, Accept, AffiliationList, CallAddress, CallId, CallProfile, FloorMode, FloorRules,
    LockRelease, PayloadTypes, PortId, RxFilter, Subchannel, UeProfile,
};
use talkburst_dataplane::wire::srtcp::SrtcpKey;
use talkburst_dataplane::wire::{Dscp, Endpoint};

use super::Sharing;
use crate::core::api::History;
use crate::core::api::command::{
    Address, Bounded, Command, FloorControl, FloorSettings, HeaderMode, Id, Millis, PayloadType,
    Peer, Port, PutGroup, PutRelay, PutUe, QueueSettings, RelayEnd, SetFloorKey, SetListening,
    SourceCheck, UeAddress,
};
use crate::core::settings::Defaults;

/// A UE, node-wide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct UeKey(u32);

#[derive(Clone, Debug)]
pub struct Ue {
    pub settings: PutUe,
    pub port: PortId,
    /// Who is signed in on it.
    pub user: Option<Id>,
    pub listening: Option<Box<SetListening>>,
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
    pub sharing: Option<Box<Sharing>>,
}

/// A private call or a broadcast: a group that lasts for one call.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AdHoc {
    /// The command that began the call. It is kept to recognise a repeat.
    pub start: Box<Command>,
    /// The caller's MCPTT ID.
    pub caller: Id,
}

#[derive(Debug, Default)]
pub struct GroupLinks {
    pub members: Vec<UeKey>,
    /// The number of members on each worker.
    pub members_on: SmallVec<[u32; 4]>,
    /// The number of members that have their own leg.
    pub own_legs: u32,
}

/// The state of filling empty tables, during which plain affiliations are linked in bulk.
#[derive(Debug, Default)]
pub struct FirstFilling {
    /// By group. `None` for a group whose members must be linked one at a time.
    pub(super) groups: Vec<Option<GroupSummary>>,
    /// By worker: the affiliations that are not linked yet.
    pub(super) lists: Vec<AffiliationList>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct GroupSummary {
    /// The first group that gives its members the same terms.
    pub like: CallId,
    pub last_member: Option<UeKey>,
}

/// The settings of an affiliation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Affiliated {
    pub leg: Option<RxFilter>,
    pub bearer: Option<Address>,
    /// The UE's addresses for this call, with the node's port for them.
    pub address: Option<(UeAddress, PortId)>,
    pub payload_type: Option<u8>,
    pub payload_types: Option<PayloadTypes>,
    pub floor_ssrc: Option<u32>,
    pub uplink_floor_ssrc: Option<u32>,
    pub leg_floor_ssrc: Option<u32>,
    pub max_priority: Option<u8>,
    pub queueing: bool,
    pub receive_only: bool,
    pub authorised: bool,
    /// The floor control on the UE's own leg, if the affiliation sets it.
    pub control: Option<FloorMode>,
    pub leg_payload_type: Option<u8>,
    pub on_demand: bool,
}

#[derive(Clone, Debug)]
pub struct Relay {
    pub settings: PutRelay,
    pub ports: [PortId; 2],
}

/// The floor control that an SRTCP key protects: a UE's, or that with a group's controlling server.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyScope {
    Ue(Id),
    Group(Id),
}

#[derive(Clone, Debug)]
pub struct FloorProtection {
    pub settings: SetFloorKey,
    pub session: SrtcpKey,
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
    pub fn rx_filter(&self) -> RxFilter {
        self.profile(&Defaults::default()).rx_filter()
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
        (profile.rtcp_port, profile.nat) =
            (settings.rtcp_port.map(Port::get), settings.nat.map(|nat| nat.to_canonical()));
        profile.source_check = settings.source_check.unwrap_or_default();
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

impl Affiliated {
    pub fn call_address(&self) -> Option<CallAddress> {
        self.address.map(|(settings, port)| call_address(settings, port))
    }

    /// What its addresses take up on their port.
    pub fn claim(&self) -> Option<RxFilter> {
        self.call_address().map(claim_of)
    }

    pub fn has_floor_address(&self) -> bool {
        self.address.is_some_and(|(own, _)| own.floor.is_some())
    }
}

pub fn call_address(settings: UeAddress, port: PortId) -> CallAddress {
    let floor = settings.floor.map_or(Accept::Nobody, |floor| Accept::Only(floor.0));
    let mut rx_filter = RxFilter::new(port, Accept::Only(settings.media.0), floor);
    (rx_filter.rtcp_port, rx_filter.check) =
        (settings.rtcp_port.map(Port::get), settings.source_check.unwrap_or_default());
    rx_filter.nat = settings.nat.map(|nat| nat.to_canonical());
    // The UE has all of such a host on its port already.
    let takes_host = rx_filter.sources().any(|(_, source)| !source.is_known());
    CallAddress::new(rx_filter, !(takes_host && settings.shares_port == Some(true)))
}

pub fn claim_of(CallAddress { rx_filter, has_routes, .. }: CallAddress) -> RxFilter {
    if has_routes {
        rx_filter
    } else {
        RxFilter::new(rx_filter.port, Accept::Nobody, Accept::Nobody)
    }
}

impl UeLinks {
    pub fn position_in(&self, call: CallId) -> Option<usize> {
        self.groups.iter().position(|&(group, _)| group == call)
    }
}

impl AdHoc {
    /// The UE that is listened to, if the call is one of ambient listening.
    pub fn listened_to(&self) -> Option<&Id> {
        let Command::StartPrivateCall(start) = &*self.start else { return None };
        start.ambient_parties().map(|[listened_to, _]| listened_to)
    }

    fn is_private(&self) -> bool {
        matches!(*self.start, Command::StartPrivateCall(_))
    }
}

impl Group {
    pub fn rx_filter(&self) -> RxFilter {
        let PutGroup { source, floor_source, rtcp_port, shared_leg, source_check, .. } =
            self.settings;
        // A group with no shared leg on this node accepts nothing from a server, like one with a
        // local floor.
        let has_none = shared_leg == Some(false) || self.owner_node().is_some();
        let mode = if has_none { FloorMode::Local } else { self.floor_mode() };
        leg_rx_filter(
            self.port,
            mode,
            (source.map(Peer::from), floor_source, rtcp_port),
            source_check,
        )
    }

    pub fn floor_mode(&self) -> FloorMode {
        match self.settings.floor_control.unwrap_or_default() {
            FloorControl::None if self.ad_hoc.is_some() => FloorMode::Open,
            FloorControl::None => FloorMode::Unmanaged,
            FloorControl::Remote => FloorMode::Remote,
            FloorControl::Local => FloorMode::Local,
        }
    }

    /// Whether this node, or another in its cluster, is the group's controlling function.
    pub fn has_local_floor(&self) -> bool {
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
        profile.payload_types = negotiated(&settings.payload_types, &settings.noise_payload_types);
        profile.srtp = settings.srtp.unwrap_or_default();
        profile.burst_gap = time(settings.burst_gap_ms, defaults.burst_gap_ms, profile.burst_gap);
        profile.conversation =
            time(settings.conversation_ms, defaults.conversation_ms, profile.conversation);
        profile.hang = time(settings.hang_ms, defaults.hang_ms, profile.hang);
        profile.floor = self.floor_mode();
        profile.floor_rules = floor_rules(settings.floor.unwrap_or_default());
        profile.floor_rules.ambient = self.ad_hoc.as_ref().and_then(AdHoc::listened_to).is_some();
        profile.multicast = settings.multicast.map(|multicast| Subchannel {
            media: multicast.media.0,
            control: multicast.control.0,
            tmgi: multicast.tmgi.0,
        });
        profile.is_guest = self.owner_node().is_some();
        profile.name = settings.group.to_bytes();
        profile.caller = self
            .ad_hoc
            .as_ref()
            .filter(|ad_hoc| ad_hoc.is_private())
            .map(|ad_hoc| ad_hoc.caller.to_bytes());
        profile
    }
}

impl Relay {
    pub fn rx_filters(&self) -> [RxFilter; 2] {
        self.ends().map(|end| end.inlet)
    }

    pub fn ends(&self) -> [tables::RelayEnd; 2] {
        let [a, b] = self.ports;
        [(&self.settings.a, a), (&self.settings.b, b)].map(|(end, port)| {
            let mut own =
                tables::RelayEnd::new(relay_rx_filter(end, port), end.blocked == Some(true));
            (own.standby, own.rtcp_mux) = (end.standby == Some(true), end.rtcp_mux == Some(true));
            own.dscp = self.settings.dscp.and_then(|dscp| Dscp::new(dscp.byte()));
            own
        })
    }
}

pub fn relay_rx_filter(end: &RelayEnd, port: PortId) -> RxFilter {
    let above = end
        .media
        .known()
        .and_then(|Address(media)| Some(Endpoint { port: media.port.checked_add(1)?, ..media }));
    let rtcp = end.rtcp.map(|rtcp| rtcp.0).or(above);
    let mut rx_filter =
        RxFilter::new(port, Accept::Only(end.media.0), rtcp.map_or(Accept::Nobody, Accept::Only));
    rx_filter.nat = end.nat.map(|nat| nat.to_canonical());
    rx_filter.check = end.source_check.unwrap_or_default();
    rx_filter
}

/// Builds the receive filter of a leg: the sources of its RTP, floor messages and reports.
pub fn leg_rx_filter(
    port: PortId,
    mode: FloorMode,
    (source, floor, rtcp): (Option<Peer>, Option<Address>, Option<Port>),
    check: Option<SourceCheck>,
) -> RxFilter {
    let media = source.map_or(Accept::Anyone, |source| Accept::Only(source.0));
    let unnamed =
        if source.is_some_and(|source| source.known().is_none()) { media } else { Accept::Anyone };
    let mut rx_filter = match mode {
        FloorMode::Remote => {
            RxFilter::new(port, media, floor.map_or(unnamed, |floor| Accept::Only(floor.0)))
        }
        FloorMode::Unmanaged => RxFilter::new(port, media, Accept::Nobody),
        _ => RxFilter::new(port, Accept::Nobody, Accept::Nobody),
    };
    (rx_filter.rtcp_port, rx_filter.check) = (rtcp.map(Port::get), check.unwrap_or_default());
    rx_filter
}

pub fn negotiated(
    talk: &Option<Box<[PayloadType]>>,
    noise: &Option<Box<[PayloadType]>>,
) -> Option<PayloadTypes> {
    let [numbers, noise] = [talk, noise].map(|list| list.iter().flatten().map(|own| own.byte()));
    talk.as_ref().map(|_| PayloadTypes::new(numbers, noise))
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
    rules.max_talkers = settings.max_talkers.map_or(rules.max_talkers, Bounded::byte);
    rules.overriding = settings.overriding.unwrap_or_default();
    rules.cut_in = settings.cut_in.unwrap_or_default();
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
