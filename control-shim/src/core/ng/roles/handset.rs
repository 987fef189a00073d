//! Sets up the UE that all of a user's dialogs share, and restores or removes it when they end.

use serde::{Deserialize, Serialize};

use super::{DialogRole, MemberDialog};
use crate::core::api::command::{
    Affiliate, Bounded, Command, Deaffiliate, Id, Outcome, Peer, PutUe, RemoveUe, SetHold, SignIn,
};
use crate::core::ng::context::{NgError, RequestContext};
use crate::core::ng::dialog::Dialog;
use crate::core::ng::flags::Mcptt;
use crate::core::sdp::{Format, Media};

/// A UE as the operator provisioned it, without the changes that dialogs made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Provisioned {
    settings: PutUe,
    signed_in: bool,
    affiliations: Vec<Affiliate>,
}

impl Provisioned {
    pub fn commands(&self) -> impl Iterator<Item = Command> {
        let ue = &self.settings.ue;
        let sign_in =
            self.signed_in.then(|| Command::SignIn(SignIn { user: ue.clone(), ue: ue.clone() }));
        let affiliations = self.affiliations.iter().cloned().map(Command::Affiliate);
        [Command::PutUe(self.settings.clone())].into_iter().chain(sign_in).chain(affiliations)
    }
}

impl MemberDialog {
    /// Gives a UE the addresses that it has signalled in this dialog.
    fn address(&self, dialog: &Dialog, ue: &mut PutUe) {
        let own = self.signalled(dialog);
        // Its other dialogs may have floor control where this one has none.
        ue.floor = own.floor.or(ue.floor.filter(|_| ue.media.0.ip == own.media.0.ip));
        (ue.media, ue.rtcp_port) = (own.media, own.rtcp_port);
        (ue.nat, ue.source_check) = (own.nat, own.source_check);
        ue.pre_established = ue.pre_established.filter(|_| ue.floor.is_some());
    }
}

impl RequestContext<'_, '_> {
    /// Updates the dialogs after an operator's commands have run.
    pub fn follow_operator(&mut self, batch: &[Command]) {
        for command in batch {
            match command {
                Command::PutUe(settings) => self.reprovision(&settings.ue, |provisioned| {
                    let (signed_in, affiliations) = provisioned
                        .map(|old| (old.signed_in, old.affiliations))
                        .unwrap_or_default();
                    Some(Provisioned { settings: settings.clone(), signed_in, affiliations })
                }),
                Command::Deaffiliate(Deaffiliate { ue, group }) => self.reprovision(ue, |old| {
                    let mut provisioned = old?;
                    provisioned.affiliations.retain(|own| own.group != *group);
                    Some(provisioned)
                }),
                Command::Affiliate(Affiliate { ue, group, .. }) => {
                    let session = self.dialog_of(ue, None).and_then(|dialog| dialog.role.member());
                    if session.is_some_and(|session| session.held == Some(true)) {
                        let (ue, call) = (ue.clone(), group.clone());
                        self.try_run(Command::SetHold(SetHold { ue, call, hold: true }));
                    }
                }
                _ => {}
            }
        }
    }

    pub(super) fn ue_settings(&self, user: &Id) -> Option<PutUe> {
        let ues = &self.directory().ues;
        ues.find(user.as_str()).map(|key| ues[key].settings.clone())
    }

    /// Returns the UE as the operator provisioned it, or `None` if it exists only for its dialogs.
    pub(super) fn provisioned(&self, user: &Id) -> Option<Box<Provisioned>> {
        if let Some(sibling) = self.ng.dialogs.of_user(user).find_map(|other| other.role.member()) {
            return sibling.provisioned.clone();
        }
        let directory = self.directory();
        let key = directory.ues.find(user.as_str())?;
        let calls = directory.ues.links(key).groups.iter();
        Some(Box::new(Provisioned {
            settings: directory.ues[key].settings.clone(),
            signed_in: directory.ues[key].user.is_some(),
            affiliations: calls
                .filter_map(|&(call, _)| directory.affiliate_command(key, call))
                .collect(),
        }))
    }

    /// Adds or updates the dialog's UE, and returns the node's addresses for it.
    pub(super) fn provide_ue(
        &mut self,
        dialog: &Dialog,
        member: &MemberDialog,
        has_new_address: bool,
        flags: &Mcptt,
        formats: Option<&[Format; 2]>,
    ) -> Result<Outcome, NgError> {
        let (party, before) = (&dialog[member.ue], self.ue_settings(&member.user));
        let mut ue = before
            .clone()
            .unwrap_or_else(|| PutUe::named(member.user.clone(), Peer::pending(party.ipv4)));
        let has_sent_sdp = (has_new_address && member.own_ports.is_none() || before.is_none())
            && party.stream(member.audio).media.known().is_some();
        if has_sent_sdp {
            member.address(dialog, &mut ue);
        }
        // Whether its reports share the audio's port can depend on the other party's answer.
        if member.own_ports.is_none() && ue.media == party.stream(member.audio).media {
            ue.rtcp_port = member.rtcp_port(dialog, member.ue);
        }
        (ue.header, ue.max_streams) =
            (flags.header.or(ue.header), flags.max_streams.or(ue.max_streams));
        if let (None, Some([own, _]), true) = (&member.binding, formats, has_sent_sdp) {
            let Some(floor) = member.floor else {
                return Err("Without `mcptt-group` this is a pre-established session, which needs an MCPTT floor control stream".into());
            };
            let parameters = party.media(floor).map(Media::parameters).unwrap_or_default();
            ue.floor_ssrc = parameters.get("mc_floor_ssrc")?;
            [ue.audio_line, ue.floor_line] =
                [member.audio, floor].map(|index| Some(index as u8 + 1));
            (ue.pre_established, ue.payload_type) =
                (Some(true), Bounded::new(own.payload_type.into()));
            ue.codecs = own.codec().map(|codec| [codec].into());
        }
        let shares_address =
            |other: &Dialog| other.role.member().is_some_and(|own| own.own_ports.is_none());
        let has_others = self
            .ng
            .dialogs
            .of_user(&member.user)
            .any(|other| other.serial != dialog.serial && shares_address(other));
        let was_at = before.as_ref().and_then(|before| before.media.known()).filter(|_| has_others);
        if was_at.is_some_and(|media| Some(media) != ue.media.known()) {
            self.warnings.push(format!("all of this user's calls now go to {}", ue.media));
        }
        let told = self.node_for(&member.user).ok().filter(|_| has_others);
        // After a new SDP from the UE, put it even with equal settings, so that its address is
        // learned again.
        if has_sent_sdp || before.as_ref() != Some(&ue) {
            self.run(Command::PutUe(ue))?;
        }
        let node = self.node_for(&member.user)?;
        if let Some(moved) = node.media.filter(|_| told.is_some_and(|told| told != node)) {
            let cause = "the UE cannot talk in its other dialogs until they have a new offer";
            self.warnings.push(format!("{cause}, since its port on the node is now {moved}"));
        }
        if let Some(before) = before.filter(|_| member.binding.is_none() && has_others) {
            self.make_way_for_session(member, &before);
        }
        self.sign_in(member)?;
        Ok(node)
    }

    pub(super) fn node_for(&self, user: &Id) -> Result<Outcome, NgError> {
        let directory = self.directory();
        Ok(directory.ports.outcome(directory.ues[directory.find_ue("mcptt-user", user)?].port))
    }

    /// Removes from the UE what only this dialog gave it.
    pub(super) fn withdraw_ue(&mut self, dialog: &Dialog, member: &MemberDialog) {
        let Some(before) = self.ue_settings(&member.user) else { return };
        let is_last = self.ng.dialogs.of_user(&member.user).next().is_none();
        let provisioned = member.provisioned.as_deref();
        if is_last && provisioned.is_none() {
            self.try_run(Command::RemoveUe(RemoveUe { ue: member.user.clone() }));
            return;
        }
        self.withdraw_affiliations(member);
        let (mut ue, own) = (before.clone(), provisioned.map(|provisioned| &provisioned.settings));
        if member.binding.is_none() {
            (ue.pre_established, ue.payload_type, ue.codecs) = own
                .map(|own| (own.pre_established, own.payload_type, own.codecs.clone()))
                .unwrap_or_default();
            (ue.floor_ssrc, ue.audio_line, ue.floor_line) =
                own.map(|own| (own.floor_ssrc, own.audio_line, own.floor_line)).unwrap_or_default();
        }
        // If only this dialog used the UE's address, the UE returns to the address of its latest
        // other dialog.
        let others = self.ng.dialogs.of_user(&member.user);
        let others = others.filter_map(|other| Some((other, other.role.member()?)));
        let (apart, others): (Vec<_>, Vec<_>) =
            others.partition(|(_, own)| own.own_ports.is_some());
        let latest = others
            .into_iter()
            .map(|(other, own)| (other, own, other[own.ue].stream(own.audio).media))
            .filter(|(.., media)| media.known().is_some())
            .max_by_key(|(other, _, media)| (*media == ue.media, other.signalled_ms));
        if let Some((other, own, _)) = latest {
            if dialog[member.ue].stream(member.audio).media == ue.media {
                own.address(other, &mut ue);
            }
        } else if let Some(own) = own.filter(|_| apart.is_empty()) {
            ue = own.clone();
        }
        if ue != before {
            self.try_run(Command::PutUe(ue));
        }
        if is_last && provisioned.is_some_and(|provisioned| !provisioned.signed_in) {
            self.try_to(|context| {
                Ok(context.transaction.identify(&member.user, None).map(drop)?)
            });
        }
    }

    /// Signs the user in, so that its membership and limits apply in every dialog. Only a
    /// pre-established session affiliates to the implicit groups, since only it has a stream for
    /// them.
    fn sign_in(&mut self, member: &MemberDialog) -> Result<(), NgError> {
        let (user, users) = (&member.user, &self.directory().users);
        let Some(key) = users.find(user.as_str()) else { return Ok(()) };
        let is_new_session = member.binding.is_none() && member.held.is_none();
        let implicit = users[key].implicit_groups.clone().filter(|_| is_new_session);
        self.transaction.identify(user, Some(user))?;
        Ok(self.transaction.affiliate_also(self.directory().find_ue("ue", user)?, implicit)?)
    }

    /// Ends a dialog's affiliations, or restores them as the operator provisioned them. A group's
    /// dialog carries that group, and a pre-established session carries every group that has no
    /// dialog.
    fn withdraw_affiliations(&mut self, member: &MemberDialog) {
        let (directory, user) = (self.directory(), &member.user);
        let Some(key) = directory.ues.find(user.as_str()) else { return };
        let is_last = self.ng.dialogs.of_user(user).next().is_none();
        let is_ours = |group: &Id| match member.group() {
            Some(own) => own == group || is_last && self.is_chained(own, group),
            None => self.dialog_of(user, Some(group)).is_none(),
        };
        let groups = directory.ues.links(key).groups.iter();
        let groups =
            groups.map(|&(call, _)| directory.groups.name(call)).filter(|group| is_ours(group));
        let provisioned = member.provisioned.iter().flat_map(|own| &own.affiliations);
        let undo = |group: &Id| match provisioned.clone().find(|own| own.group == *group) {
            Some(own) => Command::Affiliate(own.clone()),
            None => Command::Deaffiliate(Deaffiliate { ue: user.clone(), group: group.clone() }),
        };
        Vec::from_iter(groups.map(undo)).into_iter().for_each(|command| _ = self.try_run(command));
    }

    fn is_chained(&self, group: &Id, other: &Id) -> bool {
        let chained = self.group_settings(group).and_then(|settings| settings.chained);
        chained.is_some_and(|chained| chained.contains(other))
    }

    fn reprovision(&mut self, ue: &Id, edit: impl Fn(Option<Provisioned>) -> Option<Provisioned>) {
        for mut dialog in Vec::from_iter(self.ng.dialogs.of_user(ue).cloned()) {
            if let DialogRole::Member(member) = &mut dialog.role {
                member.provisioned = edit(member.provisioned.take().map(|old| *old)).map(Box::new);
                self.ng.dialogs.put(dialog);
            }
        }
    }
}
