//! Chooses the codec and the AMR modes where the node itself answers. It does not transcode, so all
//! members of a group must have the same.

use super::MemberDialog;
use crate::core::api::command::{Bounded, Codec, FloorControl, Id, PutGroup};
use crate::core::ng::context::{NgError, RequestContext};
use crate::core::ng::dialog::Serial;
use crate::core::sdp::{Format, Media, ModeSet};

/// The clock rate of a group that does not set one.
pub const CLOCK_RATE: u32 = 16_000;

impl RequestContext<'_, '_> {
    /// Returns the format that a member is to use, with the modes that it is held to.
    pub(super) fn choose_for_node(
        &mut self,
        media: &Media,
        (serial, member): (Serial, &mut MemberDialog),
        group: Option<&PutGroup>,
    ) -> Result<Format, NgError> {
        let Some((binding, group)) = member.binding.as_mut().zip(group) else {
            return self.choose_for_session(media, &member.user);
        };
        let (clock_rate, limit) =
            (group.clock_rate.map_or(CLOCK_RATE, Bounded::get), limit_of(group));
        let as_first =
            choose(media, group.codec.as_ref(), limit.unwrap_or(ModeSet::NONE), clock_rate)?;
        let modes = match limit {
            None if binding.codec.is_none() && as_first.is_amr() => {
                self.modes_of_sessions(&group.group, as_first.modes)?
            }
            _ => limit.unwrap_or(as_first.modes),
        };
        let as_first = Format { modes, ..as_first };
        let is_hosted = group.floor_control == Some(FloorControl::Local);
        let has_free_codec = is_hosted && group.codec.is_none() && clock_rate == CLOCK_RATE;
        let Some(codec) =
            group.codec.as_ref().or(binding.codec.as_ref()).filter(|_| binding.codec.is_some())
        else {
            if has_free_codec && !as_first.is_standard() {
                self.warnings.push(format!("{as_first} shuts out standard MCPTT clients; set the group's `codec` if it is meant"));
            }
            (binding.codec, binding.modes) = (as_first.codec(), as_first.modes);
            return Ok(as_first);
        };
        let modes = limit.unwrap_or(binding.modes);
        let format = match choose(
            media,
            Some(codec),
            if is_hosted { modes } else { ModeSet::NONE },
            clock_rate,
        ) {
            Ok(format) if is_hosted => Format { modes, ..format },
            Ok(format) => format,
            Err(cause) => match self.other_members(&group.group, serial)[..] {
                [] if is_hosted => as_first,
                // A member that is alone has nobody to talk to, and must not keep everybody out.
                [only]
                    if has_free_codec
                        && as_first.is_standard()
                        && as_first.codec().as_ref() != Some(codec) =>
                {
                    let call = self
                        .ng
                        .dialogs
                        .get(only)
                        .map(|own| own.call_id.clone())
                        .unwrap_or_default();
                    tracing::warn!(?call, group = %group.group, "ended a dialog whose codec shut out a standard client");
                    self.warnings.push(format!("this ends call {call:?}, which had only {codec}"));
                    self.end(only);
                    as_first
                }
                _ => return Err(cause.into()),
            },
        };
        (binding.codec, binding.modes) = (format.codec(), format.modes);
        Ok(format)
    }

    /// A pre-established session is held to the modes that all of the user's groups allow.
    fn choose_for_session(&mut self, media: &Media, user: &Id) -> Result<Format, NgError> {
        let format = choose(media, None, ModeSet::NONE, CLOCK_RATE)?;
        let directory = self.directory();
        let implicit = directory
            .users
            .find(user.as_str())
            .and_then(|own| directory.users[own].implicit_groups.as_ref());
        let affiliated = directory
            .ues
            .find(user.as_str())
            .into_iter()
            .flat_map(|ue| &directory.ues.links(ue).groups);
        let groups = affiliated
            .map(|&(call, _)| directory.groups.name(call))
            .chain(implicit.into_iter().flatten());
        let groups = groups.filter_map(|group| self.group_settings(group));
        let hosted = groups
            .filter(|group| format.is_amr() && group.floor_control == Some(FloorControl::Local));
        let mut modes = format.modes;
        for group in Vec::from_iter(hosted) {
            let bound = self.ng.dialogs.binding(&group.group).map(|binding| binding.modes);
            let Some(used) = limit_of(&group).or(bound) else {
                if format.modes != ModeSet::ALL {
                    self.warnings.push(format!(
                        "the group {:?} has no `mode_set`, so its members may send other modes",
                        group.group
                    ));
                }
                continue;
            };
            modes = modes.and(used);
            if !format.modes.covers(used) || modes == ModeSet::NONE {
                return Err(format!(
                    "The SDP has the modes {}, and the group {:?} uses {used}; set its `mode_set`",
                    format.modes, group.group
                )
                .into());
            }
        }
        Ok(Format { modes, ..format })
    }

    /// Narrows a first member's modes to what the group's pre-established sessions can receive.
    fn modes_of_sessions(&self, group: &Id, offered: ModeSet) -> Result<ModeSet, String> {
        let formats = self.members_of(group).filter_map(|user| {
            let session = self.dialog_of(user, None)?;
            let member = session.role.member()?;
            choose(session[member.ue].media(member.audio)?, None, ModeSet::NONE, CLOCK_RATE).ok()
        });
        Some(formats.fold(offered, |modes, format| modes.and(format.modes)))
            .filter(|&modes| modes != ModeSet::NONE)
            .ok_or_else(|| {
                format!(
                    "The SDP has the modes {offered}, and the group's members have none of them"
                )
            })
    }

    pub(super) fn members_of(&self, group: &Id) -> impl Iterator<Item = &Id> {
        let directory = self.directory();
        let call = directory.groups.find(group.as_str());
        let members = call.into_iter().flat_map(|call| &directory.groups.links(call).members);
        members.map(|&ue| directory.ues.name(ue))
    }

    /// Up to two of a group's other dialogs.
    fn other_members(&self, group: &Id, own: Serial) -> Vec<Serial> {
        let dialogs = self.members_of(group).filter_map(|user| self.dialog_of(user, Some(group)));
        dialogs.map(|dialog| dialog.serial).filter(|&serial| serial != own).take(2).collect()
    }
}

fn limit_of(group: &PutGroup) -> Option<ModeSet> {
    Some(group.mode_set.as_ref()?.iter().map(|mode| mode.byte()).collect())
}

/// Returns the offered format of `codec` that has all of `modes`, or of any codec if it is `None`.
/// A format with `clock_rate` is preferred, and among those AMR-WB.
pub fn choose(
    media: &Media,
    codec: Option<&Codec>,
    modes: ModeSet,
    clock_rate: u32,
) -> Result<Format, String> {
    let formats: Vec<_> = media.formats().into_iter().filter(Format::is_voice).collect();
    let of_codec = formats
        .iter()
        .filter(|format| format.codec().is_some_and(|own| codec.is_none_or(|codec| *codec == own)));
    let preference = |format: &&Format| {
        let is_wideband = format.clock_rate == clock_rate && format.name == "AMR-WB";
        let order = (format.framing.octet_aligned, format.modes != ModeSet::ALL);
        (format.clock_rate != clock_rate, !is_wideband, is_wideband.then_some(order))
    };
    if let Some(format) =
        of_codec.clone().filter(|own| own.modes.covers(modes)).min_by_key(preference)
    {
        return Ok(format.clone());
    } else if let Some(format) = of_codec.min_by_key(preference) {
        return Err(format!(
            "The SDP has {format} with the modes {}, and the group's members may send {modes}; the group's `mode_set` can limit them",
            format.modes
        ));
    }
    let offered: Vec<_> = formats.iter().map(Format::to_string).collect();
    let offered = if offered.is_empty() { "no voice codec".to_owned() } else { offered.join(", ") };
    let wanted = codec.map_or("a codec".to_owned(), |codec| format!("the group's codec {codec}"));
    Err(format!("The SDP has {offered}, and not {wanted}; the node neither transcodes nor repacks"))
}
