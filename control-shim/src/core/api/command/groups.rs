//! Commands about groups and the pools that their bearers come from.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use talkburst_dataplane::requests::{Order, Service};
use talkburst_dataplane::tables::Override;
use utoipa::ToSchema;

use super::values::numbers_up_to;
use super::{
    Address, Bounded, Codec, Id, Kind, Millis, MulticastAddress, PayloadType, Port, SourceCheck,
    Tmgi,
};

/// The settings of a group. A field left out takes its default.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PutGroup {
    /// The group's id, which is also the id of its call.
    pub group: Id,
    /// The only address that the group's RTP is accepted from. Any address by default.
    pub source: Option<Address>,
    /// How closely its RTP must match `source`. `symmetric` by default, which is exactly.
    pub source_check: Option<SourceCheck>,
    /// The even port to take its RTP on. The node's choice by default.
    #[schema(value_type = Option<u16>, minimum = 2, maximum = 65534)]
    pub port: Option<Bounded<2, 65_534>>,
    /// Who controls its floor. `none` by default.
    pub floor_control: Option<FloorControl>,
    /// The kind that its calls start with. `normal` by default.
    pub kind: Option<Kind>,
    /// The group's priority. Among calls of one rank, the higher wins. 0 by default.
    pub priority: Option<u8>,
    /// Whether it interrupts a call of the same rank and lower priority. False by default.
    pub preempt: Option<bool>,
    /// The codec's RTP clock rate, in hertz. 16000 by default.
    #[schema(value_type = Option<u32>, minimum = 1000, maximum = 192000)]
    pub clock_rate: Option<Bounded<1000, 192_000>>,
    /// The payload type under which its codec arrives.
    #[schema(value_type = Option<u8>, maximum = 127)]
    pub payload_type: Option<PayloadType>,
    /// The further payload types that are talk, such as telephone events. With this list, the node
    /// drops any type that the group has not negotiated.
    #[schema(schema_with = numbers_up_to::<127>)]
    pub payload_types: Option<Box<[PayloadType]>>,
    /// The payload types of comfort noise, which the node passes on only inside a burst.
    #[schema(schema_with = numbers_up_to::<127>)]
    pub noise_payload_types: Option<Box<[PayloadType]>>,
    /// Whether its media is end-to-end SRTP. False by default.
    pub srtp: Option<bool>,
    /// The silence that ends a burst. The node's setting by default.
    #[schema(value_type = Option<u32>, minimum = 1)]
    pub burst_gap_ms: Option<Millis>,
    /// The silence that ends a conversation. The node's setting by default.
    #[schema(value_type = Option<u32>, minimum = 1)]
    pub conversation_ms: Option<Millis>,
    /// The silence that ends a call. The node's setting by default.
    #[schema(value_type = Option<u32>, minimum = 1)]
    pub hang_ms: Option<Millis>,
    /// With `remote` floor control, the server's floor address. Floor messages go there, and are
    /// accepted only from there.
    pub floor_source: Option<Address>,
    /// With `local` floor control, the floor's timers and queue.
    pub floor: Option<FloorSettings>,
    /// Its codec, which a UE must have to affiliate.
    pub codec: Option<Codec>,
    /// The AMR modes that members who join through the ng port may use. By default, those of the
    /// first to join.
    #[schema(schema_with = numbers_up_to::<8>)]
    pub mode_set: Option<Vec<Bounded<0, 8>>>,
    /// The users, or UEs without one, who may talk. All members by default.
    pub talkers: Option<BTreeSet<Id>>,
    /// Further groups that a UE is affiliated to along with this one.
    pub chained: Option<Box<[Id]>>,
    /// The groups that a broadcast to this one also reaches.
    pub subordinates: Option<Box<[Id]>>,
    /// With `local` floor control, the users or UEs who must be affiliated for a call to start and
    /// to go on.
    pub required_members: Option<BTreeSet<Id>>,
    /// With `local` floor control, the fewest members with which a call starts.
    pub min_members: Option<u32>,
    /// With `local` floor control, the fewest members with which a call goes on. 2 by default.
    pub min_members_to_continue: Option<u32>,
    /// The pool that its members' bearers are counted in.
    pub pool: Option<Id>,
    /// False if its media comes only on its members' own legs, so that it needs no port of its own.
    pub shared_leg: Option<bool>,
    /// The port on `source` that RTCP reports come from. If it is set, the node answers them.
    #[schema(value_type = Option<u16>, minimum = 1)]
    pub rtcp_port: Option<Port>,
    /// The multicast bearer that its calls also go out on.
    pub multicast: Option<Multicast>,
}

/// The multicast bearer and addresses that a group is sent on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Multicast {
    /// The bearer.
    pub tmgi: Tmgi,
    /// Where the group's RTP goes.
    pub media: MulticastAddress,
    /// The bearer's general purpose subchannel, where Map and Unmap Group To Bearer go.
    pub control: MulticastAddress,
}

/// Who controls the floor of a group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum FloorControl {
    /// There is no floor control, and the node only filters media.
    #[default]
    None,
    /// An external controlling server controls the floor.
    Remote,
    /// This node controls the floor.
    Local,
}

/// The timers and queue of a floor that this node controls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct FloorSettings {
    /// The silence after which a talker loses the floor (T1). 4000 by default, and at most 6000.
    #[schema(value_type = Option<u32>, minimum = 1)]
    pub silence_ms: Option<Bounded<1, 6000>>,
    /// The longest time that one talker may hold the floor (T2). 30000 by default.
    #[schema(value_type = Option<u32>, minimum = 1)]
    pub max_talk_ms: Option<Millis>,
    /// How long a talker may go on after a revoke (T3). 3000 by default.
    pub grace_ms: Option<u16>,
    /// The time between repeats of Idle, Revoke and Granted (T7, T8, T20). 1000 by default.
    #[schema(value_type = Option<u32>, minimum = 1)]
    pub repeat_ms: Option<Millis>,
    /// How often Idle is sent in all (C7). 10 by default.
    #[schema(value_type = Option<u16>, minimum = 1, maximum = 255)]
    pub idle_sends: Option<Bounded<1, 255>>,
    /// How many times Granted is sent to a UE whose request was queued (C20). 3 by default.
    #[schema(value_type = Option<u16>, minimum = 1, maximum = 255)]
    pub grant_sends: Option<Bounded<1, 255>>,
    /// The lowest floor priority that pre-empts a lower one. 1 by default; 256 for none.
    #[schema(value_type = Option<u16>, minimum = 1, maximum = 256)]
    pub preempt_from: Option<Bounded<1, 256>>,
    /// The most floor requests that can be queued. 8 by default.
    #[schema(value_type = Option<u16>, minimum = 1, maximum = 253)]
    pub queue_size: Option<Bounded<1, 253>>,
    /// The order of the queued requests. `priority` by default.
    pub queue_order: Option<Order>,
    /// The most members that talk at once. 1 by default.
    #[schema(value_type = Option<u16>, minimum = 1, maximum = 16)]
    pub max_talkers: Option<Bounded<1, 16>>,
    /// What a pre-emptive request does to the only talker. `revoke` by default.
    #[serde(rename = "override")]
    pub overriding: Option<Override>,
    /// Whether every request takes the floor at once. False by default.
    pub cut_in: Option<bool>,
}

/// How requests for calls or for bearers wait.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct QueueSettings {
    /// The most requests that can be queued. 64 by default. With 0, each request is answered at
    /// once.
    pub size: Option<u8>,
    /// The order of the queued requests. `priority` by default.
    pub order: Option<Order>,
    /// How the next request to serve is chosen. `head_of_line` by default.
    pub service: Option<Service>,
    /// How many times a denied request is retried. 0 by default.
    pub retries: Option<u8>,
    /// The least time between two tries. 1000 by default.
    #[schema(value_type = Option<u32>, minimum = 1)]
    pub retry_ms: Option<Millis>,
}

/// Names a group to remove.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RemoveGroup {
    /// The group.
    pub group: Id,
}

/// The settings of a pool of bearers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PutPool {
    /// The pool's id.
    pub pool: Id,
    /// The number of bearers in the pool.
    pub capacity: u32,
    /// The number of bearers that non-urgent calls may use. All by default.
    pub threshold: Option<u32>,
    /// How requests for bearers are queued.
    pub queue: Option<QueueSettings>,
}

/// Names a pool to remove.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RemovePool {
    /// The pool.
    pub pool: Id,
}

impl PutGroup {
    /// A group with every default.
    pub(crate) fn named(group: Id) -> Self {
        Self {
            group,
            source: None,
            source_check: None,
            port: None,
            floor_control: None,
            kind: None,
            priority: None,
            preempt: None,
            clock_rate: None,
            payload_type: None,
            payload_types: None,
            noise_payload_types: None,
            srtp: None,
            burst_gap_ms: None,
            conversation_ms: None,
            hang_ms: None,
            floor_source: None,
            floor: None,
            codec: None,
            mode_set: None,
            talkers: None,
            chained: None,
            subordinates: None,
            required_members: None,
            min_members: None,
            min_members_to_continue: None,
            pool: None,
            shared_leg: None,
            rtcp_port: None,
            multicast: None,
        }
    }
}
