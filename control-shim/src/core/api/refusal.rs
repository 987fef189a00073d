//! The error that a client gets when a request is refused.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::core::api::command::Id;

/// Why a request was refused. Nothing of a refused batch is applied.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct Refusal {
    /// The class of the cause, for programs.
    pub code: Code,
    /// The field and the cause, for people.
    pub message: String,
    /// The position in its batch of the command at fault, from 0.
    pub index: Option<usize>,
    /// With the code `wrong_node`, the node that owns the command's UE, user or group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<Id>,
}

/// The class of a [`Refusal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Code {
    /// The request is not JSON of the right shape, or has a bad parameter.
    InvalidRequest,
    /// A command has an unknown `op`, or a field that is unknown, missing or out of range.
    InvalidCommand,
    /// The request passes a limit on size.
    TooLarge,
    /// The token is missing or wrong.
    Unauthorized,
    /// The token may only read, or the request is from a web page.
    Forbidden,
    /// The node is draining, and accepts no new UE.
    Draining,
    /// There is no such UE, group, call or route.
    NotFound,
    /// The UE is not affiliated to the group.
    NotAffiliated,
    /// The UE's profile fixes its primary or its lock.
    PolicyForbids,
    /// The node would have to change a header that end-to-end SRTP protects.
    BreaksSrtp,
    /// The command contradicts other settings.
    Conflict,
    /// The user is not a member of the group.
    NotAMember,
    /// The UE does not support the group's codec.
    CodecMismatch,
    /// A user or UE would exceed one of the limits N2, N6 and N10, or the node would exceed a
    /// configured limit.
    LimitReached,
    /// A UE is in as many calls as it can be.
    Busy,
    /// The UEs, users or groups that the batch names are on more than one node.
    WrongNode,
    /// No port could be opened.
    NoPorts,
    /// The node is stopping or a standby, its store takes no changes, or a worker has failed.
    Unavailable,
}

impl Refusal {
    pub(crate) fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), index: None, node: None }
    }

    /// Makes a refusal whose message names the field at fault.
    pub(crate) fn field(code: Code, field: &str, cause: impl std::fmt::Display) -> Self {
        Self::new(code, format!("`{field}`: {cause}"))
    }

    pub(crate) fn at(self, index: usize) -> Self {
        Self { index: Some(index), ..self }
    }
}
