//! A UE's dialog: a leg to a controlling server, a join to a group whose media the node has, or a
//! pre-established session.
//!
//! All of a user's dialogs share one UE, at the address that it signalled last.

use serde::{Deserialize, Serialize};

use super::{Role, Tenancy, Turn};
use crate::command::{
    Affiliate, Bounded, Command, Deaffiliate, FloorControl, Id, Outcome, Peer, PutGroup, PutUe,
    RemoveUe, SignIn,
};
use crate::ng::desk::{Desk, Fault};
use crate::ng::dialog::{Dialog, Party, Which};
use crate::sdp::{Format, Sdp};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    /// The id of the UE too.
    pub user: Id,
    pub ue: Which,
    /// Whether the UE was made for a dialog, and so goes with the last.
    made_ue: bool,
    /// `None` for a pre-established session.
    pub tenancy: Option<Tenancy>,
    /// Whether the other party is a controlling server.
    pub has_leg: bool,
    /// The tag of the publisher that it subscribes to.
    pub publisher: Option<String>,
    /// The indexes of its streams.
    pub audio: usize,
    pub floor: Option<usize>,
    /// The highest floor priority that the proxy allows it.
    pub max_priority: Option<u8>,
    /// The header SSRC with which the UE sends.
    pub floor_ssrc: Option<u32>,
    /// What the directory was last told.
    pub held: Option<bool>,
    /// Whether this dialog has made the call anything but normal.
    pub raised: bool,
    /// What came of the UE's wishes for primary and lock.
    pub granted: [bool; 2],
}

impl Member {
    pub fn group(&self) -> Option<&Id> {
        self.tenancy.as_ref().map(|tenancy| &tenancy.group)
    }

    /// Gives a UE the addresses that it has signalled in this dialog.
    fn address(&self, party: &Party, ue: &mut PutUe) {
        let stream = party.stream(self.audio);
        // Its other dialogs may have floor control where this one has none.
        let other = ue.floor.filter(|_| ue.media.0.ip == stream.media.0.ip);
        ue.floor = self.floor.and_then(|floor| party.stream(floor).media.known()).or(other);
        (ue.media, ue.rtcp_port, ue.nat) = (stream.media, stream.rtcp_port(), party.nat_of(stream));
        ue.pre_established = ue.pre_established.filter(|_| ue.floor.is_some());
    }
}

impl Desk<'_, '_> {
    pub(super) fn new_member(
        &self,
        user: &Id,
        group: Option<&Id>,
        ue: Which,
        has_leg: bool,
    ) -> Member {
        let sibling = self.ng.dialogs.of_user(user).find_map(|dialog| dialog.role.member());
        Member {
            user: user.clone(),
            ue,
            made_ue: sibling.map_or(self.ue_settings(user).is_none(), |sibling| sibling.made_ue),
            tenancy: group.map(|group| self.new_tenancy(group)),
            has_leg,
            publisher: None,
            audio: 0,
            floor: None,
            max_priority: None,
            floor_ssrc: None,
            held: None,
            raised: false,
            granted: [false; 2],
        }
    }

    pub(super) fn provide_member(
        &mut self,
        dialog: &mut Dialog,
        member: &mut Member,
        turn: Turn<'_>,
    ) -> Result<Sdp, Fault> {
        let named = [
            ("user", &turn.mcptt.user, Some(&member.user)),
            ("group", &turn.mcptt.group, member.group()),
        ];
        if let Some((name, ..)) =
            named.iter().find(|(_, given, own)| given.is_some() && given.as_ref() != *own)
        {
            return Err(format!("`mcptt-{name}` is not what this dialog's first offer had").into());
        }
        member.audio = dialog.offer().speech().ok_or("The offer has no audio stream")?;
        member.floor = dialog.offer().floor();
        member.max_priority = turn.mcptt.priority.or(member.max_priority);
        self.supersede(dialog, member);
        let formats = self.settle_codec(dialog, member, turn.author)?;
        let node = self.provide_ue(dialog, member, turn, formats.as_ref())?;
        let leg = self.provide_affiliation(dialog, member, formats.as_ref())?;
        for (which, outcome) in [(member.ue, node), (member.ue.other(), leg.unwrap_or(node))] {
            dialog[which].set_local(member.audio, outcome.media);
            member
                .floor
                .into_iter()
                .for_each(|floor| dialog[which].set_local(floor, outcome.floor));
        }
        if member.has_leg {
            self.provide_relays(dialog, &[Some(member.audio), member.floor])?;
        }
        dialog.confirmed |= !member.has_leg && dialog.offerer == member.ue;
        self.follow_hold(dialog, member)?;
        self.follow_wishes(dialog, member, turn)?;
        self.description(dialog, member, turn.author, formats.as_ref())
    }

    pub(super) fn withdraw_member(&mut self, dialog: &Dialog, member: &Member) {
        let Some(before) = self.ue_settings(&member.user) else { return };
        if member.made_ue && self.ng.dialogs.of_user(&member.user).next().is_none() {
            self.try_run(Command::RemoveUe(RemoveUe { ue: member.user.clone() }));
            return;
        }
        let mut ue = before.clone();
        match member.group() {
            Some(group) => {
                _ = self.try_run(Command::Deaffiliate(Deaffiliate {
                    ue: ue.ue.clone(),
                    group: group.clone(),
                }))
            }
            None => (ue.pre_established, ue.payload_type, ue.codecs) = (None, None, None),
        }
        // If the UE's address was this dialog's alone, it goes back to that of the latest other.
        let others = self
            .ng
            .dialogs
            .of_user(&member.user)
            .filter_map(|other| Some((other, other.role.member()?)));
        let others =
            others.filter(|(other, own)| other[own.ue].stream(own.audio).media.known().is_some());
        let latest = others.max_by_key(|(other, own)| {
            (other[own.ue].stream(own.audio).media == ue.media, other.signalled_ms)
        });
        if let Some((other, own)) =
            latest.filter(|_| dialog[member.ue].stream(member.audio).media == ue.media)
        {
            own.address(&other[own.ue], &mut ue);
        }
        if ue != before {
            self.try_run(Command::PutUe(ue));
        }
    }

    pub(super) fn ue_settings(&self, user: &Id) -> Option<PutUe> {
        let ues = &self.directory().ues;
        ues.find(user.as_str()).map(|key| ues[key].settings.clone())
    }

    /// A user who joins a group again has lost the dialog before, whose BYE may never come.
    fn supersede(&mut self, dialog: &Dialog, member: &Member) {
        if let Some(stale) = self
            .dialog_of(&member.user, member.group())
            .filter(|other| other.serial != dialog.serial)
            .cloned()
        {
            self.ng.dialogs.remove(stale.serial);
            self.warnings.push(format!("this dialog replaces that of call {:?}", stale.call_id));
            self.withdraw_relays(&stale);
        }
    }

    fn provide_ue(
        &mut self,
        dialog: &Dialog,
        member: &Member,
        turn: Turn<'_>,
        formats: Option<&[Format; 2]>,
    ) -> Result<Outcome, Fault> {
        let (party, before) = (&dialog[member.ue], self.ue_settings(&member.user));
        let mut ue = before
            .clone()
            .unwrap_or_else(|| PutUe::named(member.user.clone(), Peer::pending(party.ipv4)));
        let has_spoken = (turn.author == member.ue || before.is_none())
            && party.stream(member.audio).media.known().is_some();
        if has_spoken {
            member.address(party, &mut ue);
        }
        (ue.header, ue.max_streams) =
            (turn.mcptt.header.or(ue.header), turn.mcptt.max_streams.or(ue.max_streams));
        if let (None, Some([own, _]), true) = (&member.tenancy, formats, has_spoken) {
            if member.floor.is_none() {
                return Err("Without `mcptt-group` this is a pre-established session, which needs an MCPTT floor control stream".into());
            }
            (ue.pre_established, ue.payload_type) =
                (Some(true), Bounded::new(own.payload_type.into()));
            ue.codecs = own.codec().map(|codec| [codec].into());
        }
        let has_others =
            self.ng.dialogs.of_user(&member.user).any(|other| other.serial != dialog.serial);
        if has_others
            && before
                .as_ref()
                .is_some_and(|before| before.media.known().is_some() && before.media != ue.media)
        {
            self.warnings.push(format!("all of this user's calls now go to {}", ue.media));
        }
        // Even the same settings, when the UE has sent them, make the node learn its address anew.
        if has_spoken || before.as_ref() != Some(&ue) {
            self.run(Command::PutUe(ue))?;
        }
        if self.directory().users.find(member.user.as_str()).is_some() {
            self.run(Command::SignIn(SignIn {
                user: member.user.clone(),
                ue: member.user.clone(),
            }))?;
        }
        let directory = self.directory();
        Ok(directory
            .ports
            .outcome(directory.ues[directory.find_ue("mcptt-user", &member.user)?].port))
    }

    /// Returns the node's addresses on the leg, if there is one.
    fn provide_affiliation(
        &mut self,
        dialog: &Dialog,
        member: &mut Member,
        formats: Option<&[Format; 2]>,
    ) -> Result<Option<Outcome>, Fault> {
        let Some(tenancy) = &member.tenancy else { return Ok(None) };
        let (ue, server) = (&dialog[member.ue], &dialog[member.ue.other()]);
        let srtp = dialog.offer().media[member.audio].is_srtp();
        self.provide_group(tenancy, srtp, formats.map(|[own, _]| own))?;
        let floor = member.floor.and_then(|floor| ue.media(floor));
        let wishes = floor.map(|floor| floor.parameters()).unwrap_or_default();
        let sends = ue
            .sdp
            .as_ref()
            .zip(ue.media(member.audio))
            .is_some_and(|(sdp, audio)| sdp.direction(audio).sends);
        let mut affiliation = Affiliate::named(member.user.clone(), tenancy.group.clone());
        affiliation.on_demand = Some(true);
        affiliation.floor_ssrc = wishes.get("mc_floor_ssrc")?;
        affiliation.max_priority = member.allowed_priority(&wishes)?;
        affiliation.queueing = Some(wishes.has("mc_queueing"));
        affiliation.receive_only = Some(!sends || !member.has_leg && floor.is_none());
        if member.has_leg {
            // The server is not listened to before the UE has taken the call.
            let unanswered = server.unanswered();
            let server = if ue.sdp.is_some() { server } else { &unanswered };
            let stream = server.stream(member.audio);
            let has_floor = member.floor.is_some_and(|floor| {
                [ue, server].iter().all(|party| party.sdp.is_none() || party.media(floor).is_some())
            });
            (affiliation.source, affiliation.rtcp_port) = (Some(stream.media), stream.rtcp_port());
            affiliation.floor_control =
                Some(if has_floor { FloorControl::Remote } else { FloorControl::None });
            affiliation.floor_source = member
                .floor
                .filter(|_| has_floor)
                .and_then(|floor| server.stream(floor).media.known());
        }
        [affiliation.payload_type, affiliation.source_payload_type] =
            self.payload_types(dialog, member, formats)?;
        let outcome = self.run(Command::Affiliate(affiliation))?;
        member.floor_ssrc = outcome.floor_ssrc;
        Ok(member.has_leg.then_some(outcome))
    }

    /// A group that nobody has put is made, and follows what its dialogs negotiate.
    fn provide_group(
        &mut self,
        tenancy: &Tenancy,
        srtp: bool,
        format: Option<&Format>,
    ) -> Result<(), Fault> {
        let clock_rate = format.and_then(|format| Bounded::new(format.clock_rate));
        let settings = match self.group_settings(&tenancy.group) {
            None if tenancy.made => PutGroup {
                floor_control: Some(FloorControl::Remote),
                shared_leg: Some(false),
                srtp: Some(srtp),
                clock_rate,
                ..PutGroup::named(tenancy.group.clone())
            },
            Some(old)
                if tenancy.made
                    && old.shared_leg == Some(false)
                    && old.clock_rate.is_none()
                    && clock_rate.is_some() =>
            {
                PutGroup { clock_rate, ..old }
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
        let is_it = |dialog: &&Dialog| matches!(&dialog.role, Role::Member(member) if member.group() == group);
        self.ng.dialogs.of_user(user).find(is_it)
    }
}
