//! What each command checks, and what it does.

use talkburst_dataplane::tables::{CallId, Inlet, UeId, Update};

use super::ports::{Need, Side};
use super::records::{Affiliated, Group, Ue, UeKey};
use super::transaction::{Edit, Transaction};
use crate::command::{
    Affiliate, Bounded, Choice, Command, FloorControl, Id, Outcome, PutGroup, PutUe,
};
use crate::{Code, Refusal};

/// The two things that a UE chooses one call for.
#[derive(Clone, Copy, strum::Display)]
#[strum(serialize_all = "lowercase")]
enum Pick {
    Primary,
    Lock,
}

impl Transaction<'_> {
    pub fn run(&mut self, command: &Command) -> Result<Outcome, Refusal> {
        let directory = &*self.directory;
        match command {
            Command::PutUe(settings) => return self.put_ue(settings),
            Command::PutGroup(settings) => return self.put_group(settings),
            Command::Affiliate(settings) => return self.affiliate(settings),
            Command::Deaffiliate(names) => {
                let ue = directory.find_ue("ue", &names.ue)?;
                self.deaffiliate(ue, directory.find_group("group", &names.group)?);
            }
            Command::SetPrimary(choice) => self.choose(Pick::Primary, choice)?,
            Command::SetLock(choice) => self.choose(Pick::Lock, choice)?,
            Command::SetHold(hold) => {
                let ue = directory.find_ue("ue", &hold.ue)?;
                let call = self.call_of(ue, &hold.call)?;
                self.tell_ue(ue, |ue| Update::SetHold(ue, call, hold.hold));
            }
            Command::SetKind(set) => {
                let call = directory.find_group("call", &set.call)?;
                self.planner.tell_followers(directory, call, Update::SetKind(call, set.kind));
            }
            Command::EndCall(end) => {
                let call = directory.find_group("call", &end.call)?;
                self.planner.tell_followers(directory, call, Update::EndCall(call));
            }
            Command::RemoveUe(remove) => self.remove_ue(&remove.ue),
            Command::RemoveGroup(remove) => self.remove_group(&remove.group),
        }
        Ok(Outcome::default())
    }

    fn put_ue(&mut self, settings: &PutUe) -> Result<Outcome, Refusal> {
        if settings.floor.is_some_and(|floor| floor.0.ip.is_ipv4() != settings.media.0.ip.is_ipv4())
        {
            return Err(Refusal::field(
                Code::Conflict,
                "floor",
                "it must have the IP version of `media`",
            ));
        }
        let key = self.directory.ues.intern(&settings.ue);
        let old = self.directory.ues.get(key).cloned();
        let (worker, _) = self.directory.locate(key);
        let need =
            Need { field: "media", side: Side::Access, source: Some(settings.media.0), worker };
        let present = old.as_ref().map(Ue::inlet);
        let port =
            self.rechoose(present, |ports| ports.choose(need, present.map(|inlet| inlet.port)))?;

        let ue = Ue {
            settings: PutUe { ue: self.directory.ues.name(key).clone(), ..settings.clone() },
            port,
        };
        let profile = ue.profile(&self.directory.defaults);
        self.edit(Edit::Ue(key, Some(ue)));
        self.tell_ue(key, |ue| Update::PutUe(ue, profile));
        for &(call, _) in &self.directory.ues.links(key).groups {
            self.check_affiliation(key, call)?;
        }
        for pick in [Pick::Primary, Pick::Lock] {
            if let Some(fixed) = pick.fixed(settings) {
                let call = self.call_of(key, fixed).ok();
                self.tell_ue(key, |ue| pick.update(ue, call));
            }
        }
        Ok(self.directory.ports.outcome(port))
    }

    fn put_group(&mut self, settings: &PutGroup) -> Result<Outcome, Refusal> {
        if settings.floor_control.unwrap_or_default() != FloorControl::None {
            let cause = "this node filters media only, so it must be `none`";
            return Err(Refusal::field(Code::Unsupported, "floor_control", cause));
        }
        let call = self.directory.groups.intern(&settings.group);
        let present = self.directory.groups.get(call).map(Group::inlet);
        let old_home = present.map(|inlet| self.directory.ports.worker(inlet.port));
        let need = Need {
            field: "source",
            side: Side::Core,
            source: settings.source.map(|source| source.0),
            worker: old_home.unwrap_or((usize::from(call) % self.directory.workers).into()),
        };
        let port = self.rechoose(present, |ports| match settings.port {
            Some(number) => ports.choose_exactly(need, number.get() as u16),
            None => ports.choose(need, present.map(|inlet| inlet.port)),
        })?;

        let directory = &*self.directory;
        let group = Group {
            settings: PutGroup { group: directory.groups.name(call).clone(), ..settings.clone() },
            port,
        };
        let home = directory.ports.worker(port);
        self.planner.involve(directory, call, home);
        self.planner.tell_followers(
            directory,
            call,
            Update::PutCall(call, group.profile(&directory.defaults)),
        );
        if let Some(old_home) = old_home.filter(|&old_home| old_home != home) {
            self.planner.tell(old_home, Update::Listen(call, None));
        }
        self.planner.tell(home, Update::Listen(call, Some(group.inlet())));

        let media = |group: &Group| (group.settings.srtp, group.settings.payload_type);
        let media_changed =
            directory.groups.get(call).is_some_and(|old| media(old) != media(&group));
        self.edit(Edit::Group(call, Some(group)));
        if media_changed {
            for &member in &self.directory.groups.links(call).members {
                self.check_affiliation(member, call)?;
            }
        }
        Ok(self.directory.ports.outcome(port))
    }

    fn affiliate(&mut self, settings: &Affiliate) -> Result<Outcome, Refusal> {
        let ue = self.directory.find_ue("ue", &settings.ue)?;
        let call = self.directory.find_group("group", &settings.group)?;
        let (worker, _) = self.directory.locate(ue);
        let mut leg = None;
        if let Some(source) = settings.source.map(|source| source.0) {
            // On the UE's own worker, so that its packets never cross between cores.
            let need = Need { field: "source", side: Side::Core, source: Some(source), worker };
            let present = self.directory.affiliation(ue, call).and_then(|old| old.leg);
            let port = self
                .rechoose(present, |ports| ports.choose(need, present.map(|inlet| inlet.port)))?;
            leg = Some(Inlet { port, source: Some(source) });
        }
        let affiliated = Affiliated {
            leg,
            bearer: settings.bearer,
            payload_type: settings.payload_type.map(Bounded::byte),
            floor_ssrc: settings.floor_ssrc,
            max_priority: settings.max_priority,
            queueing: settings.queueing.unwrap_or_default(),
        };
        self.planner.involve(self.directory, call, worker);
        self.edit(Edit::Affiliation(ue, call, Some(affiliated)));
        self.check_affiliation(ue, call)?;
        self.tell_ue(ue, |ue| Update::Affiliate(ue, call, affiliated.into()));
        for pick in [Pick::Primary, Pick::Lock] {
            if pick.fixed(&self.directory.ues[ue].settings) == Some(&settings.group) {
                self.tell_ue(ue, |ue| pick.update(ue, Some(call)));
            }
        }
        let addresses = leg.map(|leg| self.directory.ports.outcome(leg.port)).unwrap_or_default();
        Ok(Outcome { floor_ssrc: Some(usize::from(call) as u32 + 1), ..addresses })
    }

    fn deaffiliate(&mut self, ue: UeKey, call: CallId) {
        if self.directory.affiliation(ue, call).is_some() {
            self.unlink(ue, call);
            self.tell_ue(ue, |ue| Update::Deaffiliate(ue, call));
        }
    }

    fn choose(&mut self, pick: Pick, choice: &Choice) -> Result<(), Refusal> {
        let ue = self.directory.find_ue("ue", &choice.ue)?;
        if let Some(fixed) = pick.fixed(&self.directory.ues[ue].settings)
            && choice.call.as_ref() != Some(fixed)
        {
            let cause = format!("the profile of UE {:?} fixes its {pick} to {fixed:?}", choice.ue);
            return Err(Refusal::field(Code::PolicyForbids, "call", cause));
        }
        let call = choice.call.as_ref().map(|call| self.call_of(ue, call)).transpose()?;
        self.tell_ue(ue, |ue| pick.update(ue, call));
        Ok(())
    }

    fn remove_ue(&mut self, id: &Id) {
        let Some(ue) = self.directory.ues.find(id.as_str()) else { return };
        while let Some(&(call, _)) = self.directory.ues.links(ue).groups.last() {
            self.unlink(ue, call);
        }
        self.edit(Edit::Ue(ue, None));
        self.tell_ue(ue, Update::RemoveUe);
    }

    fn remove_group(&mut self, id: &Id) {
        let Some(call) = self.directory.groups.find(id.as_str()) else { return };
        self.planner.tell_followers(self.directory, call, Update::RemoveCall(call));
        while let Some(&ue) = self.directory.groups.links(call).members.last() {
            self.unlink(ue, call);
        }
        self.edit(Edit::Group(call, None));
    }

    /// Whether a UE, a group and their affiliation agree. Any of the three may just have changed.
    fn check_affiliation(&self, key: UeKey, call: CallId) -> Result<(), Refusal> {
        let own = self.directory.affiliation(key, call).unwrap_or_default();
        let (ue, group) = (&self.directory.ues[key], &self.directory.groups[call].settings);
        let codec = group.payload_type.map(Bounded::byte);
        let srtp = group.srtp == Some(true);
        let (code, field, cause) = if own.payload_type.is_some() && codec.is_none() {
            (
                Code::Conflict,
                "payload_type",
                "the UE has one of its own, and the group names none to replace",
            )
        } else if srtp && own.payload_type.is_some_and(|own| Some(own) != codec) {
            (
                Code::BreaksSrtp,
                "payload_type",
                "end-to-end SRTP authenticates it, so it cannot be replaced",
            )
        } else if srtp && ue.rewrites() {
            (
                Code::BreaksSrtp,
                "header",
                "end-to-end SRTP authenticates it, so it cannot be rewritten",
            )
        } else if own
            .bearer
            .is_some_and(|bearer| bearer.0.ip.is_ipv4() != ue.settings.media.0.ip.is_ipv4())
        {
            (Code::Conflict, "bearer", "it must have the IP version of the UE's `media`")
        } else {
            return Ok(());
        };
        Err(Refusal::field(
            code,
            field,
            format!("UE {:?} in group {:?}: {cause}", ue.settings.ue, group.group),
        ))
    }

    /// One of the UE's own calls.
    fn call_of(&self, ue: UeKey, id: &Id) -> Result<CallId, Refusal> {
        let call = self.directory.find_group("call", id)?;
        self.directory.affiliation(ue, call).map(|_| call).ok_or_else(|| {
            let cause = format!("UE {:?} is not affiliated to {id:?}", self.directory.ues.name(ue));
            Refusal::field(Code::NotAffiliated, "call", cause)
        })
    }

    fn unlink(&mut self, ue: UeKey, call: CallId) {
        self.planner.involve(self.directory, call, self.directory.locate(ue).0);
        self.edit(Edit::Affiliation(ue, call, None));
    }

    fn tell_ue(&mut self, ue: UeKey, update: impl FnOnce(UeId) -> Update) {
        let (worker, ue) = self.directory.locate(ue);
        self.planner.tell(worker, update(ue));
    }
}

impl Pick {
    fn fixed(self, settings: &PutUe) -> Option<&Id> {
        match self {
            Self::Primary => settings.fixed_primary.as_ref(),
            Self::Lock => settings.fixed_lock.as_ref(),
        }
    }

    fn update(self, ue: UeId, call: Option<CallId>) -> Update {
        match self {
            Self::Primary => Update::SetPrimary(ue, call),
            Self::Lock => Update::SetLock(ue, call),
        }
    }
}
