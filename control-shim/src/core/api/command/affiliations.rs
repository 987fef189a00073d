//! Commands about a UE's part in its groups.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::values::numbers_up_to;
use super::{Address, FloorControl, Id, PayloadType, Peer, Port, SourceCheck};

/// The settings of one UE in one group. A field left out takes its default.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Affiliate {
    /// The UE.
    pub ue: Id,
    /// The group.
    pub group: Id,
    /// The source address of the group's RTP for this UE. Setting it gives the UE its own leg to
    /// the controlling server.
    pub source: Option<Peer>,
    /// Where the server on that leg may send from. `symmetric` by default.
    pub source_check: Option<SourceCheck>,
    /// An address of the UE that receives this call separately from its simultaneous session.
    pub bearer: Option<Address>,
    /// The UE's addresses for this call alone, if it has other ports for each call. Unlike a call
    /// with a `bearer`, this one still takes part in selection.
    pub ue_address: Option<Box<UeAddress>>,
    /// The payload type that the UE negotiated for the group's codec.
    #[schema(value_type = Option<u8>, maximum = 127)]
    pub payload_type: Option<PayloadType>,
    /// The further payload types that are talk, such as telephone events. With this list, the node
    /// drops any type that the UE and the server on its own leg have not negotiated.
    #[schema(schema_with = numbers_up_to::<127>)]
    pub payload_types: Option<Box<[PayloadType]>>,
    /// The payload types of comfort noise, which the node passes on only inside a burst.
    #[schema(schema_with = numbers_up_to::<127>)]
    pub noise_payload_types: Option<Box<[PayloadType]>>,
    /// The header SSRC that the UE wants on this call's floor messages.
    pub floor_ssrc: Option<u32>,
    /// The header SSRC with which the UE sends this call's floor messages. The node's choice by
    /// default, which is the same each time. Under SRTCP, give a new one for each dialog.
    pub uplink_floor_ssrc: Option<u32>,
    /// The header SSRC that the server on the UE's own leg wants on floor messages.
    pub source_floor_ssrc: Option<u32>,
    /// The highest floor priority that the UE may ask for.
    pub max_priority: Option<u8>,
    /// Whether the UE's floor requests may be queued. False by default.
    pub queueing: Option<bool>,
    /// Whether the UE may not talk. False by default.
    pub receive_only: Option<bool>,
    /// Whether the UE may cancel the requests of others, and have the floor revoked.
    pub authorised: Option<bool>,
    /// The server's floor control address on the UE's own leg. Floor messages go there, and are
    /// accepted only from there.
    pub floor_source: Option<Address>,
    /// The floor control on the UE's own leg: `remote`, or `none` to let the UE talk at any time.
    /// The group's setting by default.
    pub floor_control: Option<FloorControl>,
    /// The port that RTCP reports come from on the UE's own leg. If it is set, the node answers
    /// them.
    #[schema(value_type = Option<u16>, minimum = 1)]
    pub rtcp_port: Option<Port>,
    /// The codec's payload type on the UE's own leg. The group's by default.
    #[schema(value_type = Option<u8>, maximum = 127)]
    pub source_payload_type: Option<PayloadType>,
    /// Whether the UE has a SIP dialog for this call, in addition to any pre-established session.
    pub on_demand: Option<bool>,
}

/// A UE's addresses for one call. The fields mean what those of `put_ue` do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct UeAddress {
    /// The RTP address.
    pub media: Peer,
    /// The floor control address.
    pub floor: Option<Address>,
    /// The port that RTCP reports come from.
    #[schema(value_type = Option<u16>, minimum = 1)]
    pub rtcp_port: Option<Port>,
    /// The public IP address, behind a NAT.
    #[schema(value_type = Option<String>)]
    pub nat: Option<IpAddr>,
    /// Where the UE may send from.
    pub source_check: Option<SourceCheck>,
    /// Whether the node must use the ports that it has for the UE's other calls, because the UE has
    /// been told those already. False by default.
    pub shares_port: Option<bool>,
}

impl Affiliate {
    /// An affiliation with every default.
    pub(crate) fn named(ue: Id, group: Id) -> Self {
        Self {
            ue,
            group,
            source: None,
            source_check: None,
            bearer: None,
            ue_address: None,
            payload_type: None,
            payload_types: None,
            noise_payload_types: None,
            floor_ssrc: None,
            uplink_floor_ssrc: None,
            source_floor_ssrc: None,
            max_priority: None,
            queueing: None,
            receive_only: None,
            authorised: None,
            floor_source: None,
            floor_control: None,
            rtcp_port: None,
            source_payload_type: None,
            on_demand: None,
        }
    }
}

/// Names an affiliation to end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Deaffiliate {
    /// The UE.
    pub ue: Id,
    /// The group.
    pub group: Id,
}

/// A UE's choice of one of its calls, or of none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Choice {
    /// The UE.
    pub ue: Id,
    /// The call, or `null` to clear the choice.
    // The field is required, so that leaving it out is an error and does not clear a lock.
    #[serde(deserialize_with = "Option::deserialize")]
    #[schema(required)]
    pub call: Option<Id>,
    /// When `call` is `null`, the choice is cleared only if it is currently this call.
    pub only: Option<Id>,
}

/// Whether a UE holds a call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SetHold {
    /// The UE.
    pub ue: Id,
    /// The call.
    pub call: Id,
    /// True to hold, false to resume.
    pub hold: bool,
}

/// A UE's selected group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SelectGroup {
    /// The UE.
    pub ue: Id,
    /// The group, or `null` for none.
    #[serde(deserialize_with = "Option::deserialize")]
    #[schema(required)]
    pub group: Option<Id>,
}
