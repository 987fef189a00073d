//! What a UE and its proxy choose during a dialog: primary, lock, hold and kind.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::own_ports::OwnPorts;
use super::{DialogRole, MemberDialog, SdpExchange};
use crate::core::api::command::{
    Bounded, Choice, Command, Id, Kind, SelectGroup, SetHold, SetKind,
};
use crate::core::ng::context::{NgError, RequestContext};
use crate::core::ng::dialog::Dialog;
use crate::core::ng::flags::Mcptt;
use crate::core::ng::negotiation::name;
use crate::core::ng::wire::{Reply, Request};
use crate::core::sdp::Media;

/// OMA's parameters for primary and lock. MCPTT has none of its own.
pub const SELECTION_PARAMS: [&str; 2] = ["poc_sess_priority", "poc_lock"];

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct SelectionParams {
    /// The requested state of primary and of lock.
    picks: [Option<bool>; 2],
    select: Option<bool>,
}

/// What an offer can change in a UE's dialog, apart from the SDP.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct OfferedChoices {
    selection: SelectionParams,
    max_priority: Option<u8>,
    own_ports: Option<OwnPorts>,
    raised: Kind,
    /// The kind of the call, if the offer names one.
    kind: Option<Kind>,
}

impl RequestContext<'_, '_> {
    pub fn offered_choices(&self, member: &MemberDialog) -> OfferedChoices {
        let &MemberDialog { selection, max_priority, own_ports, raised, .. } = member;
        let kind = member.group().and_then(|group| self.readings.call(group)).map(|call| call.kind);
        OfferedChoices { selection, max_priority, own_ports, raised, kind }
    }

    /// Restores the choices from before an offer. The kind is restored only if the server has
    /// refused the UE, since the server's own word holds whatever one UE replies.
    pub fn restore_choices(
        &mut self,
        member: &mut MemberDialog,
        before: OfferedChoices,
        has_server_refused: bool,
    ) -> Result<(), NgError> {
        (member.selection, member.max_priority) = (before.selection, before.max_priority);
        member.own_ports = before.own_ports;
        let has_asked = has_server_refused && member.raised != before.raised;
        if let Some((call, kind)) = member.group().cloned().zip(before.kind).filter(|_| has_asked) {
            let asked = std::mem::replace(&mut member.raised, before.raised);
            let initiator = (kind == before.raised).then(|| member.user.clone());
            self.run(Command::SetKind(SetKind {
                call,
                kind,
                initiator,
                up_to: Some(asked.max(kind)),
            }))?;
        }
        Ok(())
    }

    /// Applies the MCPTT flags of a query. Returns false if they choose nothing.
    pub fn choose(&mut self, request: &Request) -> Result<bool, NgError> {
        let mcptt = Mcptt::read(request)?;
        if !mcptt.chooses() {
            return Ok(false);
        }
        let (user, group) = self.subject(request, &mcptt)?;
        let selection =
            SelectionParams { picks: [mcptt.primary, mcptt.lock], select: mcptt.select };
        for command in selection.commands(&user, &group).into_iter().flatten() {
            self.run(command)?;
        }
        self.note_grants(&user, &group, selection.picks);
        if let Some(kind) = mcptt.kind {
            self.run(Command::SetKind(SetKind {
                call: group.clone(),
                kind,
                initiator: Some(user.clone()),
                up_to: None,
            }))?;
            if let Some(mut dialog) = self.dialog_of(&user, Some(&group)).cloned()
                && let DialogRole::Member(member) = &mut dialog.role
            {
                member.raised = kind;
                self.ng.dialogs.put(dialog);
            }
        }
        Ok(true)
    }

    /// Blocks or unblocks a dialog's media. For a UE this holds the call, and for a plain relay it
    /// drops the RTP.
    pub fn block(&mut self, request: &Request, blocked: bool) -> Result<Reply, NgError> {
        let mcptt = Mcptt::read(request)?;
        let (call_id, selected) = (name(request, "call-id")?, self.selected_tag(request)?);
        let tag = selected.as_deref();
        let dialogs: Vec<_> = if mcptt.group.is_some() || mcptt.user.is_some() {
            let (user, group) = self.subject(request, &mcptt)?;
            let Some(dialog) = self.dialog_of(&user, Some(&group)).cloned() else {
                self.run(Command::SetHold(SetHold { ue: user, call: group, hold: blocked }))?;
                return Ok(Reply::ok(Value::Null));
            };
            vec![dialog]
        } else {
            let follows = |dialog: &Dialog| {
                dialog.role.member().is_some_and(|member| member.publisher.as_deref() == tag)
            };
            let is_meant =
                |dialog: &&Dialog| tag.is_none_or(|tag| dialog.has_tag(tag) || follows(dialog));
            self.ng.dialogs.of_call(call_id).filter(is_meant).cloned().collect()
        };
        if dialogs.is_empty() {
            return Err(self.unknown(call_id));
        }
        for mut dialog in dialogs {
            match dialog.role.clone() {
                DialogRole::Member(mut member) => {
                    dialog[member.ue.other()].blocked = blocked;
                    member.held = None;
                    self.follow_hold(&dialog, &mut member)?;
                    dialog.role = DialogRole::Member(member);
                }
                DialogRole::Relay => {
                    let meant = dialog
                        .parties
                        .iter_mut()
                        .filter(|party| tag.is_none_or(|tag| party.tag == tag));
                    meant.for_each(|party| party.blocked = blocked);
                    self.provide_relays(&mut dialog, &[])?;
                }
                DialogRole::Publisher(_) => {}
            }
            self.ng.dialogs.put(dialog);
        }
        Ok(Reply::ok(Value::Null))
    }

    /// The tag of the party that a request selects by its tag, its label or its address.
    fn selected_tag(&self, request: &Request) -> Result<Option<String>, NgError> {
        if let Some(key) = ["to-label", "to-address"].into_iter().find(|key| request.has(key)) {
            return Err(
                format!("`{key}` selects a receiver, and the node blocks only senders").into()
            );
        }
        let label = request.text("label")?.or(request.text("from-label")?);
        let address = request.parsed::<IpAddr>("address")?;
        if label.is_none() && address.is_none() {
            return Ok(request.text("from-tag")?.map(str::to_owned));
        }
        let mut parties =
            self.ng.dialogs.of_call(name(request, "call-id")?).flat_map(|own| &own.parties);
        let party = parties.find(|party| match label {
            Some(_) => party.label.as_deref() == label,
            None => party.sdp.as_ref().and_then(|sdp| sdp.first_host()) == address,
        });
        Ok(Some(party.ok_or("No party has that label or address")?.tag.clone()))
    }

    /// Holds the call while the UE's SDP does not receive on it or the proxy blocks it, and resumes
    /// it otherwise.
    pub(super) fn follow_hold(
        &mut self,
        dialog: &Dialog,
        member: &mut MemberDialog,
    ) -> Result<(), NgError> {
        let ue = &dialog[member.ue];
        let receives = ue
            .sdp
            .as_ref()
            .zip(ue.media(member.audio))
            .is_some_and(|(sdp, audio)| sdp.direction(audio).receives);
        let hold = !receives || dialog[member.ue.other()].blocked;
        // Act only on a change, so that a hold that was set in another way is kept.
        if member.held.replace(hold) == Some(hold) {
            return Ok(());
        }
        let directory = self.directory();
        let key = directory.find_ue("mcptt-user", &member.user)?;
        let calls = directory.ues.links(key).groups.iter().map(|&(call, _)| call);
        let is_of_session =
            |call| directory.affiliation(key, call).is_some_and(|own| !own.on_demand);
        let calls = calls.filter(|&call| {
            member.group().map_or(is_of_session(call), |group| directory.groups.name(call) == group)
        });
        let calls: Vec<_> = calls.map(|call| directory.groups.name(call).clone()).collect();
        calls.into_iter().try_for_each(|call| {
            Ok(self
                .run(Command::SetHold(SetHold { ue: member.user.clone(), call, hold }))
                .map(drop)?)
        })
    }

    /// Applies the kind that an offer or answer asks for. Returns true if the user has thereby
    /// declared an emergency or imminent peril, and not only repeated that.
    pub(super) fn follow_kind(
        &mut self,
        member: &mut MemberDialog,
        exchange: SdpExchange<'_>,
    ) -> Result<bool, NgError> {
        let kind = exchange.mcptt.kind.filter(|&kind| kind.max(member.raised) != Kind::Normal);
        let Some((kind, call)) = kind.zip(member.group().cloned()) else { return Ok(false) };
        let before = std::mem::replace(&mut member.raised, kind);
        // Someone else may have ended the emergency that this dialog had declared.
        let declarers = self.readings.call(&call).map(|state| &state.declarers);
        let stands = declarers.map_or(before, |own| own.kind_of(member.user.as_str().as_bytes()));
        // A UE that joins an emergency call as a normal one must not end the emergency.
        let (initiator, up_to) = (Some(member.user.clone()), Some(kind.max(before)));
        self.run(Command::SetKind(SetKind { call, kind, initiator, up_to }))?;
        Ok(kind.is_urgent() && kind > before.min(stands))
    }

    /// Applies the flags, and the choices in a new description. The flags win where they differ.
    pub(super) fn follow_selection(
        &mut self,
        dialog: &Dialog,
        member: &mut MemberDialog,
        exchange: SdpExchange<'_>,
    ) -> Result<(), NgError> {
        let Some(group) = member.group().cloned() else {
            let stray = exchange.mcptt.chooses();
            return if stray {
                Err("Primary, lock and kind need `mcptt-group`".into())
            } else {
                Ok(())
            };
        };
        // A session refresh is ignored, since it repeats a choice that another dialog may have
        // overruled.
        let sdp = dialog[member.ue]
            .sdp
            .as_ref()
            .filter(|_| exchange.is_new && exchange.author == member.ue);
        let lists: Vec<_> = sdp.iter().flat_map(|sdp| &sdp.media).map(Media::parameters).collect();
        let flags = [exchange.mcptt.primary, exchange.mcptt.lock];
        member.selection.select = exchange.mcptt.select.or(member.selection.select);
        for ((choice, flag), name) in
            member.selection.picks.iter_mut().zip(flags).zip(SELECTION_PARAMS)
        {
            let asked = lists
                .iter()
                .find_map(|list| list.get::<Bounded<0, 1>>(name).transpose())
                .transpose()?;
            *choice = flag.or(asked.map(|asked| asked.get() == 1)).or(*choice);
        }
        // The choices in a later offer wait for its answer, and the earlier ones stand until then.
        if dialog.pending.iter().all(|offer| offer.author != exchange.author) {
            self.grant_selection(member, &group, dialog.confirmed && !dialog.is_doubtful);
        }
        Ok(())
    }

    /// Applies the requested choices once the call is answered. An unanswered call may never be
    /// answered, so it takes no choice from another call, and gives up those that an early answer
    /// granted.
    fn grant_selection(&mut self, member: &mut MemberDialog, group: &Id, is_answered: bool) {
        let selection = if is_answered {
            std::mem::take(&mut member.selection)
        } else {
            let had = member.granted.map(|granted| granted.then_some(true));
            member.selection.picks = [0, 1].map(|pick| member.selection.picks[pick].or(had[pick]));
            SelectionParams { picks: had.map(|had| had.map(|_| false)), select: None }
        };
        // The call goes on even if the UE's profile forbids a choice.
        let done =
            selection.commands(&member.user, group).map(|command| Some(self.try_run(command?)));
        let outcomes = [0, 1].map(|pick| Some(selection.picks[pick]? == done[pick]?));
        member.granted = [0, 1].map(|pick| outcomes[pick].unwrap_or(member.granted[pick]));
        self.note_grants(&member.user, group, outcomes);
    }

    /// Records the outcome of choosing a group, so that the user's dialogs report it in their
    /// answers.
    fn note_grants(&mut self, user: &Id, group: &Id, outcomes: [Option<bool>; 2]) {
        let changed = self.ng.dialogs.of_user(user).filter_map(|dialog| {
            let member = dialog.role.member()?;
            let granted = [0, 1].map(|pick| match outcomes[pick] {
                Some(outcome) if member.group() == Some(group) => outcome,
                outcome => member.granted[pick] && outcome != Some(true),
            });
            let role = || DialogRole::Member(MemberDialog { granted, ..member.clone() });
            (granted != member.granted).then(|| Dialog { role: role(), ..dialog.clone() })
        });
        Vec::from_iter(changed).into_iter().for_each(|dialog| self.ng.dialogs.put(dialog));
    }

    /// The user and group that a request is about: those that it names, or else its dialog's.
    fn subject(&self, request: &Request, mcptt: &Mcptt) -> Result<(Id, Id), NgError> {
        let (call_id, tag) = (name(request, "call-id")?, request.text("from-tag")?);
        let members =
            self.ng.dialogs.of_call(call_id).filter(|dialog| dialog.role.member().is_some());
        let member = members
            .min_by_key(|dialog| !tag.is_some_and(|tag| dialog.has_tag(tag)))
            .and_then(|dialog| dialog.role.member());
        let user = mcptt.user.as_ref().or(member.map(|member| &member.user));
        match user.zip(mcptt.group.as_ref().or(member.and_then(MemberDialog::group))) {
            Some((user, group)) => Ok((user.clone(), group.clone())),
            None if self.ng.dialogs.of_call(call_id).next().is_none() => Err(self.unknown(call_id)),
            None => Err(
                "This dialog is in no group, so the request needs `mcptt-user` and `mcptt-group`"
                    .into(),
            ),
        }
    }
}

impl SelectionParams {
    /// Builds the commands for primary, lock and selected group. Clearing a choice has no effect if
    /// the choice is another call. The primary is also selected, because a UE that does not
    /// multiplex talks on its selected group.
    fn commands(self, user: &Id, group: &Id) -> [Option<Command>; 3] {
        let Self { picks: [primary, lock], select } = self;
        let choice = |chosen: bool| Choice {
            ue: user.clone(),
            call: chosen.then(|| group.clone()),
            only: (!chosen).then(|| group.clone()),
        };
        let selection = SelectGroup { ue: user.clone(), group: Some(group.clone()) };
        [
            primary.map(choice).map(Command::SetPrimary),
            lock.map(choice).map(Command::SetLock),
            (select.or(primary) == Some(true)).then_some(Command::SelectGroup(selection)),
        ]
    }
}
