//! What has a home, and which of that a command is about.

use std::fmt;

use crate::core::api::command::{Command, Id};

/// The subject of a row in the roster.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Name {
    Ue(Id),
    User(Id),
    /// The row is a `Listing`.
    Group(Id),
    /// The row is a `Visit` to the group.
    Visit(Id),
}

impl Command {
    /// What must all be on the node that runs it, each with its field. A node has its own pools, plain
    /// relays and keys of groups.
    pub(crate) fn subjects(&self) -> Vec<(&'static str, Name)> {
        let ue = |field, id: &Id| (field, Name::Ue(id.clone()));
        let user = |field, id: &Id| (field, Name::User(id.clone()));
        let group = |field, id: &Id| (field, Name::Group(id.clone()));
        match self {
            Self::PutUe(own) => vec![ue("ue", &own.ue)],
            Self::RemoveUe(own) => vec![ue("ue", &own.ue)],
            Self::Affiliate(own) => vec![ue("ue", &own.ue)],
            Self::Deaffiliate(own) => vec![ue("ue", &own.ue)],
            Self::SetPrimary(own) | Self::SetLock(own) => vec![ue("ue", &own.ue)],
            Self::SetHold(own) => vec![ue("ue", &own.ue)],
            Self::SelectGroup(own) => vec![ue("ue", &own.ue)],
            Self::RequestFloor(own) => vec![ue("ue", &own.ue)],
            Self::ResumeLeg(own) => vec![ue("ue", &own.ue)],
            Self::SetListening(own) => vec![ue("ue", &own.ue)],
            Self::SetFloorKey(own) => own.ue.iter().map(|id| ue("ue", id)).collect(),
            Self::PutUser(own) => vec![user("user", &own.user)],
            Self::RemoveUser(own) => vec![user("user", &own.user)],
            Self::SignOut(own) => vec![user("user", &own.user)],
            Self::SignIn(own) => vec![user("user", &own.user), ue("ue", &own.ue)],
            Self::PutGroup(own) => vec![group("group", &own.group)],
            Self::RemoveGroup(own) => vec![group("group", &own.group)],
            Self::SetKind(own) => vec![group("call", &own.call)],
            Self::StartCall(own) => vec![group("call", &own.call)],
            Self::EndCall(own) => vec![group("call", &own.call)],
            Self::CancelRequest(own) => {
                vec![own.ue.as_ref().map_or_else(|| group("call", &own.call), |id| ue("ue", id))]
            }
            Self::StartPrivateCall(own) => {
                vec![ue("caller", &own.caller), ue("callee", &own.callee), group("call", &own.call)]
            }
            Self::StartBroadcast(own) => [ue("ue", &own.ue), group("call", &own.call)]
                .into_iter()
                .chain(own.users.iter().flatten().map(|id| user("users", id)))
                .collect(),
            Self::PutPool(_) | Self::RemovePool(_) | Self::PutRelay(_) | Self::RemoveRelay(_) => {
                Vec::new()
            }
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ue(id) => write!(f, "UE {id:?}"),
            Self::User(id) => write!(f, "user {id:?}"),
            Self::Group(id) | Self::Visit(id) => write!(f, "group {id:?}"),
        }
    }
}
