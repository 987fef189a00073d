//! A UE's dialog: a leg to a controlling server, a join to a group whose media the node has, or a
//! pre-established session.
//!
//! All of a user's dialogs share one UE. Those without [ports of their own](super::own_ports) use
//! the address that it signalled last.

use serde::{Deserialize, Serialize};

use super::choices::SelectionParams;
use super::handset::Provisioned;
use super::own_ports::OwnPorts;
use super::{DialogRole, GroupBinding, SdpExchange};
use crate::core::api::command::{
    Affiliate, Bounded, Command, FloorControl, Id, Kind, Outcome, Port, PutGroup,
};
use crate::core::ng::context::{NgError, RequestContext};
use crate::core::ng::dialog::{Dialog, PartyIndex};
use crate::core::sdp::{Format, Media, Sdp};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberDialog {
    /// The user's id, which is also the UE's id.
    pub user: Id,
    pub ue: PartyIndex,
    /// `None` if the UE was made for a dialog, and so is removed with the last one.
    pub provisioned: Option<Box<Provisioned>>,
    /// The dialog's group. `None` for a pre-established session.
    #[serde(rename = "tenancy")]
    pub binding: Option<GroupBinding>,
    /// Whether the other party is a controlling server.
    pub has_leg: bool,
    /// The tag of the publisher that it subscribes to.
    pub publisher: Option<String>,
    /// The index of the audio stream. `floor` is that of the floor control stream.
    pub audio: usize,
    pub floor: Option<usize>,
    #[serde(default)]
    pub own_ports: Option<OwnPorts>,
    /// The highest floor priority that the proxy allows it.
    pub max_priority: Option<u8>,
    /// The header SSRC with which the UE sends.
    pub floor_ssrc: Option<u32>,
    /// The audio SSRC for an implicit request that the node has accepted in the latest offer.
    #[serde(default)]
    pub implicit_ssrc: Option<u32>,
    /// The version and the digest of the node's own latest answer.
    #[serde(default)]
    pub own_answer: Option<(u64, u64)>,
    /// The hold state that this dialog last set.
    pub held: Option<bool>,
    /// The kind that this dialog has asked for, and so may end.
    pub raised: Kind,
    /// The choices that wait for the first answer.
    #[serde(rename = "wishes")]
    pub selection: SelectionParams,
    /// Whether the UE's requests for primary and for lock were granted.
    pub granted: [bool; 2],
}

impl MemberDialog {
    pub fn group(&self) -> Option<&Id> {
        self.binding.as_ref().map(|binding| &binding.group)
    }

    /// The port that a party's reports come from.
    pub(super) fn rtcp_port(&self, dialog: &Dialog, of: PartyIndex) -> Option<Port> {
        let stream = dialog[of].stream(self.audio);
        match dialog.is_muxed(of, self.audio) {
            true => Port::new(stream.media.0.port),
            false => stream.rtcp_port(),
        }
    }
}

impl RequestContext<'_, '_> {
    pub(super) fn new_member(
        &self,
        user: &Id,
        group: Option<&Id>,
        ue: PartyIndex,
        has_leg: bool,
    ) -> MemberDialog {
        MemberDialog {
            user: user.clone(),
            ue,
            provisioned: self.provisioned(user),
            binding: group.map(|group| self.new_binding(group)),
            has_leg,
            publisher: None,
            audio: 0,
            floor: None,
            own_ports: None,
            max_priority: None,
            floor_ssrc: None,
            implicit_ssrc: None,
            own_answer: None,
            held: None,
            raised: Kind::Normal,
            selection: SelectionParams::default(),
            granted: [false; 2],
        }
    }

    pub(super) fn provide_member(
        &mut self,
        dialog: &mut Dialog,
        member: &mut MemberDialog,
        exchange: SdpExchange<'_>,
    ) -> Result<Sdp, NgError> {
        let named = [
            ("user", &exchange.mcptt.user, Some(&member.user)),
            ("group", &exchange.mcptt.group, member.group()),
        ];
        if let Some((name, ..)) =
            named.iter().find(|(_, given, own)| given.is_some() && given.as_ref() != *own)
        {
            return Err(format!("`mcptt-{name}` is not what this dialog's first offer had").into());
        }
        // A later offer may turn the stream off, which holds the call.
        let off = Some(member.audio)
            .filter(|&audio| dialog.confirmed && audio < dialog.offer().media.len());
        member.audio = dialog.offer().speech().or(off).ok_or("The offer has no audio stream")?;
        member.floor = dialog.offer().floor();
        member.max_priority = exchange.mcptt.priority.or(member.max_priority);
        let is_join = !dialog.confirmed;
        member.choose_floor_ssrc(dialog)?;
        dialog.confirmed |= !member.has_leg && dialog.offerer == member.ue;
        let (earlier_ports, replaced) = self.supersede(dialog, member);
        let formats = self.settle_codec(dialog, member, exchange.author)?;
        let ports = match earlier_ports {
            Some(ports) => ports,
            None => {
                let has_new_address = exchange.author == member.ue || replaced.is_some();
                if member.own_ports.is_none() && (has_new_address || !dialog.confirmed) {
                    let before = replaced.as_ref().or(self.ng.dialogs.get(dialog.serial));
                    member.own_ports = self.own_ports_for((dialog, member), before);
                }
                let flags = exchange.mcptt;
                let node =
                    self.provide_ue(dialog, member, has_new_address, flags, formats.as_ref())?;
                let own = self.provide_affiliation(dialog, member, formats.as_ref())?;
                self.follow_hold(dialog, member)?;
                ports_in(own, node)
            }
        };
        for (which, outcome) in [member.ue, member.ue.other()].into_iter().zip(ports) {
            dialog[which].set_local(member.audio, outcome.media);
            member
                .floor
                .into_iter()
                .for_each(|floor| dialog[which].set_local(floor, outcome.floor));
        }
        if member.has_leg {
            self.provide_relays(dialog, &[Some(member.audio), member.floor])?;
        }
        // A declarer that dials again has lost its dialog, and perhaps the floor with it.
        let redeclares = is_join && exchange.mcptt.kind.is_some_and(Kind::is_urgent);
        let has_declared = self.follow_kind(member, exchange)? || redeclares;
        self.follow_floor(dialog, member, exchange, is_join && dialog.confirmed, has_declared)?;
        self.follow_selection(dialog, member, exchange)?;
        self.description(dialog, member, exchange.author, formats.as_ref())
    }

    pub(super) fn withdraw_member(&mut self, dialog: &Dialog, member: &MemberDialog) {
        let Some(mut other) = self.dialog_of(&member.user, member.group()).cloned() else {
            return self.withdraw_ue(dialog, member);
        };
        // Another dialog was waiting to replace this one, and now takes over the affiliation.
        if !other.confirmed {
            let exchange = SdpExchange::repeat_of(other.offerer);
            self.try_to(|context| {
                context.provide(&mut other, exchange).map(|_| context.ng.dialogs.put(other))
            });
        }
    }

    /// Replaces a user's earlier dialog in the same group. The user has lost that dialog, and its
    /// BYE may never come. It is kept until the new dialog is answered, and until then this returns
    /// its ports. After that, this returns the dialog that it has ended.
    fn supersede(
        &mut self,
        dialog: &Dialog,
        member: &mut MemberDialog,
    ) -> (Option<[Outcome; 2]>, Option<Dialog>) {
        let is_same_group = |other: &&Dialog| {
            other.serial != dialog.serial
                && other.role.member().is_some_and(|own| own.group() == member.group())
        };
        let (mut ports, mut replaced) = (None, None);
        for earlier in
            Vec::from_iter(self.ng.dialogs.of_user(&member.user).filter(is_same_group).cloned())
        {
            let Some(own) = earlier.role.member() else { continue };
            member.own_ports = member.own_ports.or(own.own_ports);
            if let Some(earlier_ports) =
                self.ports_of(own).filter(|_| earlier.confirmed && !dialog.confirmed)
            {
                ports = Some(earlier_ports);
            } else if earlier.confirmed || earlier.serial < dialog.serial {
                member.raised = member.raised.max(own.raised);
                self.ng.dialogs.remove(earlier.serial);
                self.warnings
                    .push(format!("this dialog replaces that of call {:?}", earlier.call_id));
                self.withdraw_relays(&earlier);
                replaced = Some(earlier);
            }
        }
        (ports, replaced)
    }

    /// The node's addresses for the UE and for the other party.
    fn ports_of(&self, member: &MemberDialog) -> Option<[Outcome; 2]> {
        let (directory, node) = (self.directory(), self.node_for(&member.user).ok()?);
        let Some(group) = member.group() else { return Some([node; 2]) };
        let key = directory.ues.find(member.user.as_str())?;
        let own = directory.affiliation(key, directory.groups.find(group.as_str())?)?;
        let for_ue = own.address.map_or(node, |(_, port)| directory.ports.outcome(port));
        let leg = if member.has_leg { directory.ports.outcome(own.leg?.port) } else { for_ue };
        Some([for_ue, leg])
    }

    /// Affiliates the UE, and returns the result of that command.
    fn provide_affiliation(
        &mut self,
        dialog: &Dialog,
        member: &mut MemberDialog,
        formats: Option<&[Format; 2]>,
    ) -> Result<Outcome, NgError> {
        let Some(binding) = &member.binding else { return Ok(Outcome::default()) };
        let (ue, server) = (&dialog[member.ue], &dialog[member.ue.other()]);
        let srtp = dialog.offer().media[member.audio].is_srtp();
        self.provide_group(binding, &member.user, srtp, formats.map(|[own, _]| own))?;
        let floor = member.floor.and_then(|floor| ue.media(floor));
        let parameters = floor.map(|floor| floor.parameters()).unwrap_or_default();
        let sends = ue
            .sdp
            .as_ref()
            .zip(ue.media(member.audio))
            .is_some_and(|(sdp, audio)| sdp.direction(audio).sends);
        let mut affiliation = Affiliate::named(member.user.clone(), binding.group.clone());
        affiliation.on_demand = Some(true);
        affiliation.ue_address = member.own_ports.map(|_| member.signalled(dialog).into());
        affiliation.floor_ssrc = parameters.get("mc_floor_ssrc")?;
        affiliation.uplink_floor_ssrc = member.floor_ssrc;
        affiliation.max_priority = member.allowed_priority(&parameters)?;
        affiliation.queueing = Some(parameters.has("mc_queueing"));
        affiliation.receive_only = Some(!sends || !member.has_leg && floor.is_none());
        if member.has_leg {
            // The server's media is not accepted until the UE has answered.
            let unanswered = server.unanswered();
            let server = if ue.sdp.is_some() { server } else { &unanswered };
            let stream = server.stream(member.audio);
            let has_floor = member.floor.is_some_and(|floor| {
                [ue, server].iter().all(|party| party.sdp.is_none() || party.media(floor).is_some())
            }) && !member.has_agreed_on_no_floor(dialog);
            affiliation.source_floor_ssrc = member.parameters_of(server).get("mc_floor_ssrc")?;
            (affiliation.source, affiliation.source_check) =
                (Some(stream.media), server.source_check_of(stream));
            affiliation.rtcp_port = stream.rtcp.and(member.rtcp_port(dialog, member.ue.other()));
            affiliation.floor_control =
                Some(if has_floor { FloorControl::Remote } else { FloorControl::None });
            affiliation.floor_source = member
                .floor
                .filter(|_| has_floor)
                .and_then(|floor| server.stream(floor).media.known());
        }
        [affiliation.payload_type, affiliation.source_payload_type] =
            self.payload_types(dialog, member, formats)?;
        // A peer should send with the receiver's payload types, but some send with their own.
        let described = dialog.parties.iter().filter_map(|party| party.media(member.audio));
        let passes = |format: &Format| {
            member.has_leg
                || formats.is_none_or(|chosen| {
                    chosen.iter().any(|own| {
                        own.payload_type == format.payload_type && own.name == format.name
                    })
                })
        };
        let (noise, talk): (Vec<_>, Vec<_>) =
            described.flat_map(Media::all_formats).filter(passes).partition(Format::is_noise);
        [affiliation.payload_types, affiliation.noise_payload_types] = [talk, noise].map(|list| {
            Some(list.iter().filter_map(|own| Bounded::new(own.payload_type.into())).collect())
        });
        Ok(self.run(Command::Affiliate(affiliation))?)
    }

    /// Makes the group if it does not exist. Such a group follows what its dialogs negotiate.
    fn provide_group(
        &mut self,
        binding: &GroupBinding,
        user: &Id,
        srtp: bool,
        format: Option<&Format>,
    ) -> Result<(), NgError> {
        let clock_rate = format.and_then(|format| Bounded::new(format.clock_rate));
        let settings = match self.group_settings(&binding.group) {
            None if binding.made => PutGroup {
                floor_control: Some(FloorControl::Remote),
                shared_leg: Some(false),
                srtp: Some(srtp),
                clock_rate,
                ..PutGroup::named(binding.group.clone())
            },
            Some(old) if binding.made && old.shared_leg == Some(false) => {
                // The first answer fixes the clock rate and the use of SRTP.
                let (is_settled, differs) = (old.clock_rate.is_some(), old.srtp != Some(srtp));
                if differs && is_settled && self.members_of(&binding.group).any(|own| own != user) {
                    let profile = if srtp { "plain RTP" } else { "SRTP" };
                    return Err(format!("The group's other members use {profile}").into());
                } else if !differs && (is_settled || clock_rate.is_none()) {
                    return Ok(());
                }
                PutGroup { srtp: Some(srtp), clock_rate: old.clock_rate.or(clock_rate), ..old }
            }
            _ => return Ok(()),
        };
        Ok(self.run(Command::PutGroup(settings.into())).map(drop)?)
    }

    pub(super) fn group_settings(&self, group: &Id) -> Option<PutGroup> {
        let groups = &self.directory().groups;
        groups.find(group.as_str()).map(|call| groups[call].settings.clone())
    }

    /// The dialog of a user in a group, or of its pre-established session.
    pub(super) fn dialog_of(&self, user: &Id, group: Option<&Id>) -> Option<&Dialog> {
        let is_it = |dialog: &&Dialog| matches!(&dialog.role, DialogRole::Member(member) if member.group() == group);
        self.ng.dialogs.of_user(user).filter(is_it).max_by_key(|dialog| dialog.confirmed)
    }
}

/// The node's addresses for the UE and for the other party, from the results of `affiliate` and of
/// `put_ue`.
fn ports_in(affiliation: Outcome, ue: Outcome) -> [Outcome; 2] {
    let own = Outcome { media: affiliation.ue_media, floor: affiliation.ue_floor, ..ue };
    let for_ue = if own.media.is_some() { own } else { ue };
    [for_ue, if affiliation.media.is_some() { affiliation } else { for_ue }]
}
