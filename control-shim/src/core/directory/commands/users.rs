//! Carries out the commands about users, and checks their memberships and limits.

use hashbrown::HashSet;
use talkburst_dataplane::tables::FloorMode;

use crate::core::api::command::{Id, PutUser, SignIn, SignOut};
use crate::core::api::{Code, Refusal};
use crate::core::directory::Edit;
use crate::core::directory::records::{Group, Ue, UeKey};
use crate::core::directory::transaction::Transaction;

impl Transaction<'_> {
    /// Adds or replaces a user. The user is de-affiliated from any group that it is no longer a
    /// member of.
    pub(super) fn put_user(&mut self, profile: &PutUser) -> Result<(), Refusal> {
        let user = self.directory.users.intern(&profile.user);
        self.edit(Edit::User(user, Some(profile.clone())));
        let ues = self.directory.users.links(user).clone();
        for &ue in &ues {
            for call in self.calls_of(ue) {
                if self.check_membership(ue, &self.directory.groups[call]).is_err() {
                    self.deaffiliate(ue, call);
                }
            }
        }
        ues.into_iter().try_for_each(|ue| self.check_limits(ue))
    }

    pub(super) fn sign_in(&mut self, names: &SignIn) -> Result<(), Refusal> {
        let user = self.directory.find_user("user", &names.user)?;
        let is_new = self.identify(&names.ue, Some(&names.user))?;
        let implicit = self.directory.users[user].implicit_groups.clone().filter(|_| is_new);
        self.affiliate_also(self.directory.find_ue("ue", &names.ue)?, implicit)
    }

    /// Sets who is signed in on a UE, without changing its affiliations. Returns false if nothing
    /// changed.
    pub fn identify(&mut self, ue: &Id, user: Option<&Id>) -> Result<bool, Refusal> {
        let key = self.directory.find_ue("ue", ue)?;
        let ue = self.directory.ues[key].clone();
        if ue.user.as_ref() == user {
            return Ok(false);
        } else if let Some(other) = user.and(ue.user.as_ref()) {
            let cause = format!("user {other:?} is signed in on it");
            return Err(Refusal::field(Code::Conflict, "ue", cause));
        }
        let user = user.map(|user| self.directory.find_user("user", user)).transpose()?;
        let user = user.map(|user| self.directory.users.name(user).clone());
        self.replace_ue(key, Ue { user, ..ue }).map(|()| true)
    }

    pub(super) fn sign_out(&mut self, names: &SignOut) -> Result<(), Refusal> {
        let user = self.directory.find_user("user", &names.user)?;
        let only = names.ue.as_ref().map(|ue| self.directory.find_ue("ue", ue)).transpose()?;
        self.sign_out_of(user, only);
        Ok(())
    }

    pub(super) fn remove_user(&mut self, id: &Id) {
        if let Some(user) = self.directory.users.find(id.as_str()) {
            self.sign_out_of(user, None);
            self.edit(Edit::User(user, None));
        }
    }

    pub(super) fn check_membership(&self, ue: UeKey, group: &Group) -> Result<(), Refusal> {
        let id = &group.settings.group;
        match self.user_of(ue).map(|user| &self.directory.users[user]) {
            Some(PutUser { user, groups: Some(groups), .. })
                if group.ad_hoc.is_none() && !groups.contains(id) =>
            {
                Err(Refusal::field(
                    Code::NotAMember,
                    "group",
                    format!("user {user:?} is not a member of {id:?}"),
                ))
            }
            _ => Ok(()),
        }
    }

    /// Whether a UE and its user are within their limits.
    pub(super) fn check_limits(&self, key: UeKey) -> Result<(), Refusal> {
        let directory = &*self.directory;
        let groups_of = |ue: UeKey| {
            directory.ues.links(ue).groups.iter().map(|&(call, _)| &directory.groups[call])
        };
        let count =
            |counted: fn(&Group) -> bool| groups_of(key).filter(|group| counted(group)).count();
        let check = |code,
                     field,
                     limit: Option<u16>,
                     count: &dyn Fn() -> usize,
                     what: &dyn Fn(u16) -> String| match limit {
            Some(limit) if count() > limit.into() => Err(Refusal::field(code, field, what(limit))),
            _ => Ok(()),
        };

        let settings = &directory.ues[key].settings;
        let ue = &settings.ue;
        let (most, affiliations) =
            (directory.limits.affiliations, || directory.ues.links(key).groups.len());
        check(Code::LimitReached, "group", Some(most), &affiliations, &|limit| {
            format!("a UE can be in at most {limit} groups (`limits.affiliations`)")
        })?;
        let sessions = || count(|group| group.ad_hoc.is_none() || group.is_private());
        check(Code::Busy, "max_calls", settings.max_calls, &sessions, &|limit| {
            format!("UE {ue:?} can be in at most {limit} calls at once")
        })?;
        let private =
            || count(|group| group.is_private() && group.floor_mode() == FloorMode::Local);
        check(
            Code::LimitReached,
            "max_private_calls",
            settings.max_private_calls,
            &private,
            &|limit| format!("UE {ue:?} can be in at most {limit} private calls (N10)"),
        )?;

        let Some(key) = self.user_of(key) else { return Ok(()) };
        let (profile, ues) = (&directory.users[key], directory.users.links(key));
        let user = &profile.user;
        let affiliations = || {
            let groups =
                ues.iter().flat_map(|&ue| groups_of(ue)).filter(|group| group.ad_hoc.is_none());
            groups.map(|group| &group.settings.group).collect::<HashSet<_>>().len()
        };
        check(
            Code::LimitReached,
            "max_affiliations",
            profile.max_affiliations,
            &affiliations,
            &|limit| format!("user {user:?} can be affiliated to at most {limit} groups (N2)"),
        )?;
        let streams = || ues.iter().map(|&ue| usize::from(directory.ues[ue].max_streams())).sum();
        check(Code::LimitReached, "max_streams", profile.max_streams, &streams, &|limit| {
            format!("the UEs of user {user:?} can hear at most {limit} calls at once (N6)")
        })
    }

    pub(super) fn user_of(&self, ue: UeKey) -> Option<usize> {
        self.directory.users.find(self.directory.ues[ue].user.as_ref()?.as_str())
    }

    fn sign_out_of(&mut self, user: usize, only: Option<UeKey>) {
        let ues = self.directory.users.links(user).clone();
        for ue in ues.into_iter().filter(|&ue| only.is_none_or(|only| only == ue)) {
            self.calls_of(ue).into_iter().rev().for_each(|call| self.deaffiliate(ue, call));
            let signed_out =
                self.replace_ue(ue, Ue { user: None, ..self.directory.ues[ue].clone() });
            signed_out.expect("a UE without calls or user has no limit to pass");
        }
    }
}
