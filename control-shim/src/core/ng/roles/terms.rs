//! What a UE's dialog settles in SDP: the codec and its payload types.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::MemberDialog;
use super::codec::{CLOCK_RATE, choose};
use crate::core::api::command::{Bounded, HeaderMode, PayloadType};
use crate::core::ng::context::{NgError, RequestContext};
use crate::core::ng::dialog::{Dialog, PartyIndex};
use crate::core::sdp;
use crate::core::sdp::{Direction, Format, ModeSet, Sdp, Termination};

impl RequestContext<'_, '_> {
    /// Finds the call's codec, with the UE's payload type and the other party's, once they are
    /// known.
    pub(super) fn settle_codec(
        &mut self,
        dialog: &Dialog,
        member: &mut MemberDialog,
        author: PartyIndex,
    ) -> Result<Option<[Format; 2]>, NgError> {
        let offer = dialog.offer();
        if offer.has("fingerprint") || offer.media[member.audio].has_layer("TLS") {
            return Err(
                "The offer uses DTLS, which cannot pass a node that selects between calls".into()
            );
        }
        let group = member.group().and_then(|group| self.group_settings(group));
        let fixed = group.as_ref().and_then(|group| group.codec.clone());
        if member.has_leg {
            if let Some((media, codec)) = dialog[author].media(member.audio).zip(fixed) {
                choose(media, Some(&codec), ModeSet::NONE, CLOCK_RATE)?;
            }
            let answer =
                dialog[dialog.offerer.other()].media(member.audio).filter(|_| dialog.confirmed);
            // Until a new offer is answered, the other party's previous description still applies.
            let agreed =
                answer.and_then(|answer| sdp::agree(&offer.media[member.audio], answer).ok()?);
            return Ok(agreed.map(|[offered, answered]| {
                if dialog.offerer == member.ue { [offered, answered] } else { [answered, offered] }
            }));
        }
        check_terminable(offer, member.audio)?;
        let speaker =
            if author == member.ue || dialog.offerer == member.ue { member.ue } else { author };
        let Some(media) = dialog[speaker].media(member.audio) else { return Ok(None) };
        let format = self.choose_for_node(media, (dialog.serial, member), group.as_ref())?;
        let own = dialog[member.ue].media(member.audio);
        let own =
            own.and_then(|own| choose(own, format.codec().as_ref(), format.modes, CLOCK_RATE).ok());
        let own = own.map(|own| Format { modes: format.modes, ..own });
        Ok(Some([own.unwrap_or(format.clone()), format]))
    }

    /// Returns the payload type to send to the UE and the one that arrives on its leg, where they
    /// are needed.
    pub(super) fn payload_types(
        &mut self,
        dialog: &Dialog,
        member: &MemberDialog,
        formats: Option<&[Format; 2]>,
    ) -> Result<[Option<PayloadType>; 2], NgError> {
        let group = member.group().and_then(|group| self.group_settings(group));
        let srtp = dialog.offer().media[member.audio].is_srtp()
            || group.as_ref().is_some_and(|group| group.srtp == Some(true));
        let rewrites =
            self.ue_settings(&member.user).is_some_and(|ue| ue.header == Some(HeaderMode::Rewrite));
        if srtp && rewrites {
            return Err("The UE's headers are rewritten, which would break end-to-end SRTP".into());
        }
        let (Some([own, other]), Some(group)) = (formats, group) else { return Ok([None; 2]) };
        let clock_rate = group.clock_rate.map_or(CLOCK_RATE, Bounded::get);
        if rewrites && clock_rate != own.clock_rate {
            self.warnings.push(format!(
                "the group's `clock_rate` is {clock_rate}, and that of {own} is {}",
                own.clock_rate
            ));
        }
        let numbers = [own, other].map(|format| Bounded::new(format.payload_type.into()));
        let uses = |which: PartyIndex, format: &Format| {
            dialog[which].media(member.audio).is_some_and(|media| {
                media.payload_types().any(|number| number == format.payload_type)
            })
        };
        Ok(match member.has_leg {
            // A peer should send with the receiver's payload type, but some send with their own.
            true if !srtp && !uses(member.ue, other) && !uses(member.ue.other(), own) => numbers,
            false if !srtp => [numbers[0], None],
            false if group.payload_type.is_some_and(|number| Some(number) != numbers[0]) => {
                return Err("The UE's payload type is not the group's, and end-to-end SRTP forbids changing it".into());
            }
            _ => [None; 2],
        })
    }

    /// Builds the description to pass to the other party.
    pub(super) fn description(
        &self,
        dialog: &Dialog,
        member: &mut MemberDialog,
        author: PartyIndex,
        formats: Option<&[Format; 2]>,
    ) -> Result<Sdp, NgError> {
        let ue = &dialog[member.ue];
        let is_own_answer = dialog.role.answers_itself_to(dialog.offerer);
        let chosen = formats.map(|[own, other]| if is_own_answer || author == member.ue { own } else { other }.payload_type);
        let mut sdp = match chosen {
            Some(payload_type) if is_own_answer => {
                let Direction { sends, receives } =
                    dialog.offer().direction(&dialog.offer().media[member.audio]);
                let direction = Direction { sends: receives, receives: sends };
                let (session, version, MemberDialog { audio, floor, .. }) =
                    (dialog.serial, ue.version, member.clone());
                dialog.offer().terminate(&Termination {
                    session,
                    version,
                    audio,
                    floor,
                    payload_type,
                    direction,
                })
            }
            _ => dialog.description(author).clone(),
        };
        if let Some((audio, chosen)) =
            sdp.media.get_mut(member.audio).zip(chosen).filter(|_| !member.has_leg)
        {
            audio.retain_formats(|payload_type| payload_type == chosen);
            formats.into_iter().for_each(|[own, _]| audio.set_modes(chosen, own.modes));
        }
        member.edit_parameters(dialog, &mut sdp, is_own_answer || author != member.ue)?;
        if is_own_answer && chosen.is_some() {
            // The answer can change although the offer has not, and then needs a new version.
            sdp.set_version(0);
            let mut hasher = DefaultHasher::new();
            sdp.to_string().hash(&mut hasher);
            let digest = hasher.finish();
            let least = member.own_answer.map_or(0, |(last, was)| last + u64::from(was != digest));
            let (version, _) = *member.own_answer.insert((least.max(ue.version), digest));
            sdp.set_version(version);
        }
        Ok(sdp)
    }
}

/// Checks that the node can answer an offer itself. It has no SRTP key of its own to answer with.
pub(super) fn check_terminable(offer: &Sdp, audio: usize) -> Result<(), &'static str> {
    if offer.media[audio].is_srtp() && (offer.has("crypto") || offer.has("fingerprint")) {
        return Err(
            "The offer has keys for one hop of SRTP; where the node answers, SRTP must be keyed end to end",
        );
    }
    Ok(())
}
