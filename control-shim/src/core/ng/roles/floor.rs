//! What a UE's dialog settles about floor control in SDP (TS 24.380, clause 14).

use std::hash::{DefaultHasher, Hash, Hasher};

use super::choices::SELECTION_PARAMS;
use super::{MemberDialog, SdpExchange};
use crate::core::api::command::{Command, Id, RequestFloor};
use crate::core::ng::context::{NgError, RequestContext};
use crate::core::ng::dialog::{Dialog, Party};
use crate::core::sdp::{Media, Parameters, Sdp};

impl MemberDialog {
    pub(super) fn parameters_of(&self, party: &Party) -> Parameters {
        self.floor.and_then(|floor| party.media(floor)).map(Media::parameters).unwrap_or_default()
    }

    /// Returns the UE's floor priority: at most what it asked for, and at most what the proxy
    /// allows.
    pub(super) fn allowed_priority(&self, parameters: &Parameters) -> Result<Option<u8>, String> {
        Ok(parameters
            .get::<u8>("mc_priority")?
            .map(|asked| asked.min(self.max_priority.unwrap_or(u8::MAX))))
    }

    pub(super) fn has_agreed_on_no_floor(&self, dialog: &Dialog) -> bool {
        dialog.parties.iter().all(|party| self.parameters_of(party).has("mc_no_floor_ctrl"))
    }

    /// Gives a new dialog the SSRC that its UE is to send with. An SRTCP key outlives the dialog
    /// and the UE counts from zero again, so the SSRC must differ from those of earlier dialogs,
    /// and from the one that the node sends with.
    pub(super) fn choose_floor_ssrc(&mut self, dialog: &Dialog) -> Result<(), String> {
        let offered = self.parameters_of(&dialog[self.ue]).get("mc_floor_ssrc")?;
        let fresh = (0..).map(|salt| fresh_ssrc(dialog, ("floor", salt)));
        let mut candidates = self.floor_ssrc.into_iter().chain(fresh);
        self.floor_ssrc = candidates.find(|&ssrc| Some(ssrc) != offered);
        Ok(())
    }

    /// Sets the floor control parameters in a description for the UE, or for the other party.
    pub(super) fn edit_parameters(
        &self,
        dialog: &Dialog,
        sdp: &mut Sdp,
        to_ue: bool,
    ) -> Result<(), String> {
        let is_own_answer = dialog.role.answers_itself_to(dialog.offerer);
        let receiver = if to_ue { self.ue } else { self.ue.other() };
        for (index, media) in sdp.media.iter_mut().enumerate().filter(|(_, own)| own.is_live()) {
            let offered = dialog[receiver].media(index).filter(|_| dialog.offerer == receiver);
            let offered = offered.map(Media::parameters);
            let mut parameters = match offered.clone().filter(|_| is_own_answer) {
                Some(offered) => self.own_parameters(offered),
                None => media.parameters(),
            };
            parameters.retain(|name| name != "mc_floor_ssrc" && !SELECTION_PARAMS.contains(&name));
            if let Some(priority) = self.allowed_priority(&parameters)? {
                parameters.set("mc_priority", Some(priority));
            }
            // Each leg has ports of its own, so the node offers to multiplex only to the UE.
            let multiplexes = offered.as_ref().map_or(to_ue, |own| own.has("mc_floor_ssrc"));
            if multiplexes && self.floor == Some(index) {
                let ssrc = if to_ue { self.floor_ssrc } else { Some(fresh_ssrc(dialog, "server")) };
                parameters.set("mc_floor_ssrc", ssrc);
            }
            for (name, granted) in SELECTION_PARAMS.into_iter().zip(self.granted) {
                if to_ue && offered.as_ref().is_some_and(|offered| offered.has(name)) {
                    parameters.set(name, Some(u8::from(granted)));
                }
            }
            media.edit_parameters(|own| *own = parameters);
        }
        Ok(())
    }

    /// The offered parameters that the node agrees to, in an answer of its own.
    fn own_parameters(&self, mut offered: Parameters) -> Parameters {
        let is_accepted = offered.has("mc_implicit_request") && self.implicit_ssrc.is_some();
        offered.retain(|name| {
            ["mc_queueing", "mc_priority"].contains(&name)
                || is_accepted && name == "mc_implicit_request"
        });
        if is_accepted {
            offered.set("mc_ssrc", self.implicit_ssrc);
        }
        offered
    }
}

impl RequestContext<'_, '_> {
    /// Acts on an implicit floor request, and tells a UE that joins a hosted group of its floor.
    pub(super) fn follow_floor(
        &mut self,
        dialog: &Dialog,
        member: &mut MemberDialog,
        exchange: SdpExchange<'_>,
        has_joined: bool,
        has_declared: bool,
    ) -> Result<(), NgError> {
        let Some(group) = member.group().cloned().filter(|_| member.floor.is_some()) else {
            return Ok(());
        };
        let offer = member.parameters_of(&dialog[member.ue]);
        let asks = dialog.offerer == member.ue && offer.has("mc_implicit_request");
        let mut request = RequestFloor {
            ue: member.user.clone(),
            call: group.clone(),
            priority: member.allowed_priority(&offer)?,
            granted: Some(member.has_leg),
            audio_ssrc: None,
        };
        if member.has_leg {
            let answer = member.parameters_of(&dialog[member.ue.other()]);
            if asks && exchange.is_new && exchange.author != member.ue && answer.has("mc_granted") {
                request.audio_ssrc = answer.get("mc_ssrc")?;
                self.try_run(Command::RequestFloor(request));
            }
            return Ok(());
        }
        if exchange.author == member.ue && (exchange.is_new || exchange.is_later_offer) {
            member.implicit_ssrc = None;
        }
        // Any other offer may only be repeating the parameter, as a session refresh does.
        let is_taken = self.readings.call(&group).is_some_and(|state| state.talker.is_some());
        if asks && (has_declared || has_joined && !is_taken) {
            request.audio_ssrc = Some(self.audio_ssrc(dialog, member, &group));
            let ssrc = request.audio_ssrc;
            member.implicit_ssrc = ssrc.filter(|_| self.try_run(Command::RequestFloor(request)));
        } else if has_joined {
            self.transaction.ask_floor_status(&member.user, &group)?;
        }
        Ok(())
    }

    /// The SSRC in the UE's offer, unless another member of the group has offered it too.
    fn audio_ssrc(&self, dialog: &Dialog, member: &MemberDialog, group: &Id) -> u32 {
        let offered = |dialog: &Dialog, own: &MemberDialog| dialog[own.ue].media(own.audio)?.ssrc();
        let others = self.members_of(group).filter(|&ue| *ue != member.user);
        let mut taken = others
            .filter_map(|user| self.dialog_of(user, Some(group)))
            .filter_map(|other| offered(other, other.role.member()?));
        let own = offered(dialog, member).filter(|&own| taken.all(|other| other != own));
        own.unwrap_or(fresh_ssrc(dialog, ("audio", dialog[member.ue].version, self.wall_ms)))
    }
}

/// An SSRC that is as good as random, and is never zero.
fn fresh_ssrc(dialog: &Dialog, purpose: impl Hash) -> u32 {
    let mut hasher = DefaultHasher::new();
    (dialog.serial, &dialog.call_id, dialog.created_ms, purpose).hash(&mut hasher);
    (hasher.finish() as u32).max(1)
}
