//! What a call needs of its members to start, and to go on.

use talkburst_dataplane::monitor::EndCause;
use talkburst_dataplane::tables::CallId;

use crate::core::api::command::Shortfall;
use crate::core::directory::Directory;

/// Returns the condition that keeps a call from starting. Only the group's owner node checks this.
pub fn to_start(directory: &Directory, call: CallId) -> Option<Shortfall> {
    let minimum = directory.groups[call].settings.min_members.unwrap_or(0);
    if directory.groups[call].owner_node().is_some() {
        None
    } else if lacks_required_member(directory, call) {
        Some(Shortfall::RequiredMembers)
    } else {
        (directory.member_count(call) < minimum as usize).then_some(Shortfall::MinMembers)
    }
}

/// Returns why a call that has lost a member must end, if it must. Only the owner node of a group
/// with a local floor knows all the members. An urgent group call goes on with whoever is left,
/// because others may still join.
pub fn to_end(directory: &Directory, call: CallId, urgent: bool) -> Option<EndCause> {
    let group = &directory.groups[call];
    let members = directory.member_count(call);
    let too_few = members < group.settings.min_members_to_continue.unwrap_or(2) as usize;
    if !group.has_local_floor() || group.owner_node().is_some() || urgent && group.ad_hoc.is_none()
    {
        None
    } else if too_few && members < 2 {
        Some(EndCause::LastMember)
    } else {
        (too_few || lacks_required_member(directory, call)).then_some(EndCause::ConditionsNotMet)
    }
}

fn lacks_required_member(directory: &Directory, call: CallId) -> bool {
    let (group, here) = (&directory.groups[call], directory.required_here(call));
    let is_present =
        |id| here.contains(id) || group.subscriptions().any(|(_, own)| own.required.contains(id));
    !group.settings.required_members.iter().flatten().all(is_present)
}
