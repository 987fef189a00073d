//! Carries out the commands that start, change and end calls.

use std::collections::BTreeSet;
use std::time::Duration;

use talkburst_dataplane::engine::LegSnapshot;
use talkburst_dataplane::monitor::EndCause;
use talkburst_dataplane::tables::{CallId, FloorMode, Kind, Update};

use crate::core::api::command::{
    CancelRequest, Command, EndCall, FloorControl, Id, Outcome, PutGroup, RequestFloor, ResumeLeg,
    SetKind, SetPriority, StartBroadcast, StartCall, StartPrivateCall,
};
use crate::core::api::{Code, Name, Refusal};
use crate::core::directory::Directory;
use crate::core::directory::records::{AdHoc, Affiliated, UeKey};
use crate::core::directory::transaction::{AdmissionRequest, Transaction};

impl Transaction<'_> {
    pub(super) fn set_kind(&mut self, set: &SetKind) -> Result<(), Refusal> {
        let call = self.directory.find_group("call", &set.call)?;
        self.effects.initiators.push((call, set.initiator.clone()));
        let update = match set.up_to {
            Some(ceiling) => Update::SetKindUpTo(call, set.kind, ceiling),
            None => Update::SetKind(call, set.kind),
        };
        self.planner.update_followers(self.directory, call, update);
        self.declare(call, set.initiator.as_ref(), set.kind);
        Ok(())
    }

    pub(super) fn set_priority(&mut self, set: &SetPriority) -> Result<(), Refusal> {
        let call = self.directory.find_group("call", &set.call)?;
        let mut group = self.directory.groups[call].clone();
        if group.ad_hoc.is_none() {
            return Err(Refusal::field(
                Code::Conflict,
                "call",
                "it is a group, whose `priority` `put_group` sets",
            ));
        }
        group.settings.priority = Some(set.priority);
        group.settings.preempt = set.preempt.or(group.settings.preempt);
        self.install_group(call, group)
    }

    /// Tells a call's floor who has asked for its kind. `initiator` may name a user or its UE.
    pub(super) fn declare(&mut self, call: CallId, initiator: Option<&Id>, kind: Kind) {
        let Some(initiator) = initiator else { return };
        let ues = &self.directory.ues;
        let is_user = self.directory.users.find(initiator.as_str()).is_some();
        let ue = ues.find(initiator.as_str()).filter(|_| !is_user);
        let identity = ue.map_or(initiator, |ue| ues[ue].identity()).to_bytes();
        self.planner.update_followers(self.directory, call, Update::Declare(call, identity, kind));
    }

    pub(super) fn request_floor(&mut self, request: &RequestFloor) -> Result<(), Refusal> {
        let ue = self.directory.find_ue("ue", &request.ue)?;
        let call = self.call_of(ue, "call", &request.call)?;
        let own = self.directory.affiliation(ue, call).unwrap_or_default();
        let refuse = |field, cause| Err(Refusal::field(Code::Conflict, field, cause));
        match (
            own.control.unwrap_or(self.directory.groups[call].floor_mode()),
            request.granted == Some(true),
        ) {
            _ if self.directory.ues[ue].settings.floor.is_none() && !own.has_floor_address() => {
                return refuse("ue", "it has no `floor` address");
            }
            (FloorMode::Remote, true) if own.leg.is_some() => {
                self.update_ue(ue, |ue| Update::AssumeGrant(ue, call, request.audio_ssrc));
            }
            (_, true) => {
                return refuse("granted", "it applies only to a UE's own leg to a remote floor");
            }
            (FloorMode::Local, false) if let Some(ssrc) = request.audio_ssrc => {
                self.update_ue(ue, |ue| {
                    Update::RequestFloorInSdp(ue, call, request.priority, ssrc)
                });
            }
            (FloorMode::Local | FloorMode::Remote, false) => {
                self.update_ue(ue, |ue| Update::RequestFloor(ue, call, request.priority));
            }
            (_, false) => return refuse("call", "it has no floor control"),
        }
        Ok(())
    }

    /// Has a UE that has just joined a hosted group told that its floor is idle.
    pub fn ask_floor_status(&mut self, ue: &Id, group: &Id) -> Result<(), Refusal> {
        let ue = self.directory.find_ue("ue", ue)?;
        let call = self.call_of(ue, "group", group)?;
        if self.directory.groups[call].floor_mode() == FloorMode::Local {
            self.update_ue(ue, |ue| Update::AskFloorStatus(ue, call));
        }
        Ok(())
    }

    pub(super) fn resume_leg(&mut self, leg: &ResumeLeg) -> Result<(), Refusal> {
        let ue = self.directory.find_ue("ue", &leg.ue)?;
        let call = self.call_of(ue, "call", &leg.call)?;
        if self.directory.affiliation(ue, call).is_none_or(|own| own.leg.is_none()) {
            return Err(Refusal::field(
                Code::Conflict,
                "call",
                "the UE has no leg of its own there",
            ));
        }
        self.planner.update_followers(self.directory, call, Update::SetKind(call, leg.kind));
        let mut snapshot = LegSnapshot::default();
        snapshot.running = Some((leg.kind, Duration::from_micros(leg.idle_us)));
        [snapshot.silent, snapshot.burst] =
            [leg.silent_us, leg.burst_us].map(|micros| micros.map(Duration::from_micros));
        snapshot.heard = leg.heard.unwrap_or_default();
        self.update_ue(ue, |ue| Update::ResumeLeg(ue, call, snapshot.into()));
        Ok(())
    }

    /// Ends a call, and cancels any request for it that is still waiting.
    pub(super) fn end_call(&mut self, end: &EndCall) -> Result<(), Refusal> {
        let call = self.directory.find_group("call", &end.call)?;
        self.effects.asks.push((call, AdmissionRequest::Cancel));
        self.planner.update_followers(
            self.directory,
            call,
            Update::EndCall(call, EndCause::Command),
        );
        Ok(())
    }

    pub(super) fn start_call(&mut self, index: usize, start: &StartCall) -> Result<(), Refusal> {
        let call = self.directory.find_group("call", &start.call)?;
        self.effects
            .initiators
            .extend(start.initiator.clone().map(|initiator| (call, Some(initiator))));
        let kind = self.directory.groups[call].settings.kind;
        if let Some(kind) = kind.filter(|&kind| kind != Kind::Normal) {
            self.declare(call, start.initiator.as_ref(), kind);
        }
        self.effects.asks.push((call, AdmissionRequest::Start(index)));
        Ok(())
    }

    pub(super) fn cancel_request(&mut self, request: &CancelRequest) -> Result<(), Refusal> {
        self.fetch_group(&request.call)?;
        let call = self.directory.find_group("call", &request.call)?;
        let Some(ue) = &request.ue else {
            self.effects.asks.push((call, AdmissionRequest::Cancel));
            return Ok(());
        };
        let (worker, ue) = self.directory.locate(self.directory.find_ue("ue", ue)?);
        if self.directory.groups[call].floor_mode() != FloorMode::Local {
            return Err(Refusal::field(Code::Conflict, "call", "the node does not host its floor"));
        }
        self.planner.update_followers(
            self.directory,
            call,
            Update::CancelRequest(call, worker, ue),
        );
        Ok(())
    }

    pub(super) fn start_private_call(
        &mut self,
        index: usize,
        start: &StartPrivateCall,
    ) -> Result<Outcome, Refusal> {
        let caller = self.directory.find_ue("caller", &start.caller)?;
        let callee = self.directory.find_ue("callee", &start.callee)?;
        let floor_control = start.floor_control.unwrap_or(FloorControl::Local);
        if caller == callee {
            return Err(Refusal::field(Code::InvalidCommand, "callee", "a UE cannot call itself"));
        } else if floor_control == FloorControl::Remote {
            return Err(Refusal::field(
                Code::InvalidCommand,
                "floor_control",
                "it must be `local` or `none`",
            ));
        } else if !matches!(start.kind, None | Some(Kind::Normal | Kind::Emergency)) {
            return Err(Refusal::field(
                Code::InvalidCommand,
                "kind",
                "it must be `normal` or `emergency`",
            ));
        }
        let settings = PutGroup {
            floor_control: Some(floor_control),
            kind: start.kind,
            hang_ms: start.hang_ms,
            priority: start.priority,
            clock_rate: start.clock_rate,
            pool: start.pool.clone(),
            ..PutGroup::named(start.call.clone())
        };
        let command = Command::StartPrivateCall(start.clone());
        let outcome = self.start_ad_hoc(index, &settings, command, caller, [callee].into())?;
        self.start_ambient_listening(start)?;
        for (field, ue) in [("caller", caller), ("callee", callee)] {
            if self.open_calls_of(ue) > 1 {
                let who = self.directory.ues[ue].identity();
                return Err(Refusal::field(
                    Code::Busy,
                    field,
                    format!("{who:?} is in a private call without floor control already"),
                ));
            }
        }
        Ok(outcome)
    }

    /// Starts a broadcast to the UEs that are affiliated or signed in at this moment.
    pub(super) fn start_broadcast(
        &mut self,
        index: usize,
        start: &StartBroadcast,
    ) -> Result<Outcome, Refusal> {
        let directory = &*self.directory;
        let caller = directory.find_ue("ue", &start.ue)?;
        let mut pending = start
            .groups
            .iter()
            .flatten()
            .map(|id| {
                check_within_node(directory, id).and_then(|()| directory.find_group("groups", id))
            })
            .collect::<Result<Vec<_>, _>>()?;
        let (mut groups, mut audience) = (BTreeSet::new(), BTreeSet::new());
        while let Some(call) = pending.pop() {
            if groups.insert(call) {
                audience.extend(&directory.groups.links(call).members);
                let subordinates = directory.groups[call].settings.subordinates.iter().flatten();
                subordinates.clone().try_for_each(|id| check_within_node(directory, id))?;
                pending.extend(subordinates.filter_map(|id| directory.groups.find(id.as_str())));
            }
        }
        for user in start.users.iter().flatten() {
            audience.extend(directory.users.links(directory.find_user("users", user)?));
        }
        audience.remove(&caller);
        if audience.is_empty() {
            return Err(Refusal::new(Code::Conflict, "`groups` and `users` reach nobody"));
        }
        let settings = PutGroup {
            floor_control: Some(FloorControl::Local),
            kind: Some(Kind::Broadcast),
            talkers: Some([directory.ues[caller].identity().clone()].into()),
            priority: start.priority,
            clock_rate: start.clock_rate,
            pool: start.pool.clone(),
            ..PutGroup::named(start.call.clone())
        };
        self.start_ad_hoc(
            index,
            &settings,
            Command::StartBroadcast(start.clone()),
            caller,
            audience,
        )
    }

    fn start_ad_hoc(
        &mut self,
        index: usize,
        settings: &PutGroup,
        start: Command,
        caller: UeKey,
        others: BTreeSet<UeKey>,
    ) -> Result<Outcome, Refusal> {
        let identity = self.directory.ues[caller].identity().clone();
        // Only an identical command counts as a repeat. Any other would be acknowledged without
        // taking effect.
        let is_repeat = |call: CallId| {
            self.directory.groups[call].ad_hoc.as_ref().is_some_and(|ad_hoc| *ad_hoc.start == start)
        };
        let call = match self.directory.groups.find(settings.group.as_str()) {
            Some(call) if is_repeat(call) => call,
            Some(_) => {
                return Err(Refusal::field(
                    Code::Conflict,
                    "call",
                    "a group, or a call that was started with other fields, has this id",
                ));
            }
            None => {
                let call = self.replace_group(
                    settings,
                    Some(AdHoc { start: start.into(), caller: identity.clone() }),
                    None,
                )?;
                [caller]
                    .into_iter()
                    .chain(others)
                    .try_for_each(|ue| self.link(ue, call, Affiliated::default()))?;
                self.declare(call, Some(&identity), settings.kind.unwrap_or_default());
                self.effects.initiators.push((call, Some(identity)));
                call
            }
        };
        self.effects.asks.push((call, AdmissionRequest::Start(index)));
        Ok(Outcome {
            floor_ssrc: Some(self.directory.floor_key(caller).ssrc(call)),
            ..Outcome::default()
        })
    }

    /// Counts the private calls without floor control that a UE is in, or that its user is in on
    /// any UE.
    fn open_calls_of(&self, ue: UeKey) -> usize {
        let ues =
            self.user_of(ue).map_or(vec![ue], |user| self.directory.users.links(user).clone());
        let calls: BTreeSet<_> = ues.into_iter().flat_map(|ue| self.calls_of(ue)).collect();
        calls
            .into_iter()
            .filter(|&call| self.directory.groups[call].floor_mode() == FloorMode::Open)
            .count()
    }
}

/// Refuses a broadcast to a group that spans nodes. It would miss some members, yet appear to have
/// reached them all.
fn check_within_node(directory: &Directory, id: &Id) -> Result<(), Refusal> {
    let has_member_nodes = directory
        .sharing_of(id)
        .is_some_and(|(call, _)| !directory.groups[call].peers().is_empty());
    if has_member_nodes || directory.check_home("groups", &Name::Group(id.clone())).is_err() {
        let cause =
            format!("{id:?} reaches other nodes; call a group of the kind `broadcast` instead");
        return Err(Refusal::field(Code::Conflict, "groups", cause));
    }
    Ok(())
}
