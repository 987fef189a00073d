//! Carries out the commands about groups and pools.

use talkburst_dataplane::monitor::EndCause;
use talkburst_dataplane::tables::{CallId, Override, Update};

use super::{check_noise_types, check_versions};
use crate::core::api::command::{FloorControl, Id, Outcome, Peer, PutGroup, PutPool, Side};
use crate::core::api::{Code, Name, Refusal};
use crate::core::directory::ports::PortRequest;
use crate::core::directory::records::{AdHoc, Group};
use crate::core::directory::transaction::Transaction;
use crate::core::directory::{Edit, Sharing};

impl Transaction<'_> {
    pub(super) fn put_group(&mut self, settings: &PutGroup) -> Result<Outcome, Refusal> {
        check_floor_control(settings)?;
        check_addresses(settings)?;
        check_noise_types(&settings.payload_types, &settings.noise_payload_types)?;
        if settings.mode_set.as_ref().is_some_and(Vec::is_empty) {
            return Err(Refusal::field(
                Code::InvalidCommand,
                "mode_set",
                "it needs at least one mode",
            ));
        }
        let old = self.directory.groups.find(settings.group.as_str());
        if old.is_some_and(|old| self.directory.groups[old].ad_hoc.is_some()) {
            return Err(Refusal::field(
                Code::Conflict,
                "group",
                "a private call or broadcast has this id",
            ));
        }
        if !self.is_for_dialog {
            self.directory.check_unclaimed("group", &Name::Group(settings.group.clone()))?;
        }
        let call = self.replace_group(settings, None, None)?;
        Ok(self.directory.ports.outcome(self.directory.groups[call].port))
    }

    /// Adds or replaces a group. With `as_copy`, the group is a copy of another node's.
    pub(super) fn replace_group(
        &mut self,
        settings: &PutGroup,
        ad_hoc: Option<AdHoc>,
        as_copy: Option<Sharing>,
    ) -> Result<CallId, Refusal> {
        settings.pool.as_ref().map(|pool| self.directory.find_pool("pool", pool)).transpose()?;
        let call = self.directory.groups.intern(&settings.group);
        let present = self.directory.groups.get(call).map(Group::rx_filter);
        let old_worker = present.map(|rx_filter| self.directory.ports.worker(rx_filter.port));
        let settings =
            PutGroup { group: self.directory.groups.name(call).clone(), ..settings.clone() };
        let sharing = as_copy.or_else(|| self.sharing_for(call)).map(Box::new);
        let mut group = Group { settings, port: 0.into(), ad_hoc, sharing };
        let worker = old_worker.unwrap_or((usize::from(call) % self.directory.workers()).into());
        let mut request = PortRequest::new("source", Side::Core, worker, |_| group.rx_filter());
        let owner_node = group.owner_node().and(group.peers().pop()).map(|(_, address)| address.0);
        request.peer = request
            .peer
            .or(group.settings.multicast.map(|multicast| multicast.media.0))
            .or(owner_node);
        request.number = group.settings.port.map(|number| number.get() as u16);
        [group.port] = self.directory.ports.rechoose([request], [present])?;
        self.install_group(call, group)?;
        self.publish_trunks(call);
        Ok(call)
    }

    pub(super) fn install_group(&mut self, call: CallId, group: Group) -> Result<(), Refusal> {
        let (old, mode) = (self.directory.groups.get(call).cloned(), group.floor_mode());
        let old_worker = old.as_ref().map(|old| self.directory.ports.worker(old.port));

        let directory = &*self.directory;
        let owner_worker = directory.ports.worker(group.port);
        self.planner.involve(directory, call, owner_worker);
        let members = &directory.groups.links(call).members;
        if let Some(old) = &old
            && (old.floor_mode() != mode
                || old.has_local_floor() && old_worker != Some(owner_worker))
        {
            if directory.groups.links(call).own_legs > 0
                || old.subscriptions().any(|(_, subscription)| subscription.has_own_legs)
            {
                return Err(Refusal::field(
                    Code::Conflict,
                    "floor_control",
                    "it cannot change while members have legs of their own",
                ));
            }
            // End the call, because its talker was granted the floor by a server that is being
            // replaced.
            self.planner.update_followers(
                directory,
                call,
                Update::EndCall(call, EndCause::Command),
            );
        }
        self.planner.update_followers(
            directory,
            call,
            Update::PutCall(call, directory.call_profile(&group).into()),
        );
        if let Some(old_worker) = old_worker.filter(|&old_worker| old_worker != owner_worker) {
            self.planner.update_shared_leg(call, old_worker, Update::Listen(call, None));
        }
        self.planner.update_shared_leg(
            call,
            owner_worker,
            Update::Listen(call, Some(group.rx_filter())),
        );

        let concerns_members =
            old.is_some_and(|old| terms(&old.settings) != terms(&group.settings));
        let members = if concerns_members { members.clone() } else { Vec::new() };
        let is_copy = group.owner_node().is_some();
        self.edit(Edit::Group(call, Some(group.into())));
        members.into_iter().try_for_each(|member| match self.publish_affiliation(member, call) {
            // The owner node has accepted the settings, so one member's conflict must not block
            // them for the rest.
            Err(refusal) if is_copy => {
                tracing::error!(
                    "{refusal}; it is de-affiliated, since the group's host has changed that"
                );
                self.deaffiliate(member, call);
                Ok(())
            }
            published => published,
        })
    }

    pub fn remove_group(&mut self, call: CallId) {
        self.planner.update_followers(self.directory, call, Update::RemoveCall(call));
        while let Some(&ue) = self.directory.groups.links(call).members.last() {
            self.unlink(ue, call);
        }
        self.edit(Edit::Group(call, None));
    }

    pub(super) fn put_pool(&mut self, settings: &PutPool) -> Result<(), Refusal> {
        if settings.threshold.is_some_and(|threshold| threshold > settings.capacity) {
            return Err(Refusal::field(
                Code::Conflict,
                "threshold",
                "it cannot be above `capacity`",
            ));
        }
        self.effects.pools.push(settings.pool.clone());
        self.edit(Edit::Pool(settings.pool.clone(), Some(settings.clone())));
        Ok(())
    }

    pub(super) fn remove_pool(&mut self, id: &Id) -> Result<(), Refusal> {
        let groups = &self.directory.groups;
        if let Some(user) =
            groups.keys_from(0).find(|&call| groups[call].settings.pool.as_ref() == Some(id))
        {
            return Err(Refusal::field(
                Code::Conflict,
                "pool",
                format!("group {:?} names it", groups.name(user)),
            ));
        }
        self.effects.pools.push(id.clone());
        self.edit(Edit::Pool(id.clone(), None));
        Ok(())
    }
}

/// The settings that an affiliation depends on.
fn terms(settings: &PutGroup) -> impl PartialEq {
    (
        settings.srtp,
        settings.payload_type,
        &settings.codec,
        &settings.talkers,
        settings.floor_control,
        settings.multicast.map(|multicast| multicast.tmgi),
    )
}

/// A setting that the group's floor control would ignore is refused, so that nobody relies on it.
fn check_floor_control(settings: &PutGroup) -> Result<(), Refusal> {
    let only_under = [
        ("floor_source", settings.floor_source.is_some(), FloorControl::Remote),
        ("floor", settings.floor.is_some(), FloorControl::Local),
        ("required_members", settings.required_members.is_some(), FloorControl::Local),
        ("min_members", settings.min_members.is_some(), FloorControl::Local),
        (
            "min_members_to_continue",
            settings.min_members_to_continue.is_some(),
            FloorControl::Local,
        ),
    ];
    if let Some(&(field, _, needed)) = only_under
        .iter()
        .find(|&&(_, given, needed)| given && settings.floor_control != Some(needed))
    {
        let needed = if needed == FloorControl::Local { "local" } else { "remote" };
        return Err(Refusal::field(
            Code::Conflict,
            field,
            format!("it applies only where `floor_control` is `{needed}`"),
        ));
    }
    let floor = settings.floor.unwrap_or_default();
    let has_other_rule =
        floor.max_talkers.is_some_and(|most| most.get() > 1) || floor.cut_in == Some(true);
    if floor.overriding == Some(Override::Dual) && has_other_rule {
        let cause = "a dual floor cannot have `cut_in`, or more than one for `max_talkers`";
        return Err(Refusal::field(Code::Conflict, "floor.override", cause));
    }
    Ok(())
}

fn check_addresses(settings: &PutGroup) -> Result<(), Refusal> {
    let refuse = |field, cause| Err(Refusal::field(Code::Conflict, field, cause));
    let multicast = settings.multicast.map(|multicast| multicast.media.0);
    if let Some(multicast) = settings.multicast {
        check_versions(
            Peer(multicast.media.0),
            "media",
            [("control", Some(multicast.control.0.ip))],
        )?;
    }
    match settings.source {
        Some(_) if settings.shared_leg == Some(false) => {
            refuse("source", "the group has no shared leg")
        }
        Some(source) => {
            let floor = settings.floor_source.map(|floor| floor.0.ip);
            check_versions(
                source.into(),
                "source",
                [("floor_source", floor), ("multicast", multicast.map(|media| media.ip))],
            )
        }
        None if settings.floor_source.is_some() => {
            refuse("floor_source", "it needs a `source` too")
        }
        None if settings.source_check.is_some() => {
            refuse("source_check", "it needs a `source` too")
        }
        None if settings.rtcp_port.is_some() => refuse("rtcp_port", "it needs a `source` too"),
        None => Ok(()),
    }
}
