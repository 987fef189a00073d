//! Keeps the forks of a call apart.
//!
//! The node is not told which fork has won. So each fork of a plain relay gets a dialog of its own,
//! with its own port towards the caller, and the caller chooses by sending to that port. Forks that
//! cannot be told apart, and those of a UE's call, share one dialog. There the latest to answer has
//! the media, and the one before it takes over if it fails.

use std::collections::VecDeque;

use super::context::{NgError, RequestContext};
use super::dialog::{Dialog, MAX_FORKS, Party, PartyIndex};
use super::flags;
use super::negotiation::{MAX_NAME, name};
use super::roles::{DialogRole, SdpExchange};
use super::wire::{Reply, Request};
use crate::core::sdp::Sdp;
use PartyIndex::{First, Second};

/// The most branches, and the most names of failed forks, that a dialog remembers.
const MAX_BRANCHES: usize = 32;

/// The branches of the calls that have failed last. A proxy may go on to try another branch of such a
/// call, and a repeated delete or a late answer of the old one must not disturb that.
#[derive(Default)]
pub struct FailedBranches(VecDeque<(String, Vec<String>)>);

impl FailedBranches {
    const MAX_CALLS: usize = 256;

    pub fn note(&mut self, dialog: &Dialog) {
        let names = dialog.failed.iter().chain(&dialog.branches).rev().take(MAX_BRANCHES);
        self.0.truncate(Self::MAX_CALLS - 1);
        self.0.push_front((dialog.call_id.clone(), names.cloned().collect()));
    }

    pub fn of(&self, call_id: &str) -> Vec<String> {
        self.0
            .iter()
            .find(|(own, _)| own == call_id)
            .map(|(_, names)| names.clone())
            .unwrap_or_default()
    }
}

pub fn branch(request: &Request) -> Result<Option<&str>, String> {
    Ok(request.text("via-branch")?.filter(|branch| branch.len() <= MAX_NAME))
}

impl Dialog {
    /// Notes that the first offer is sent on a branch, which may be a second try.
    pub fn note_branch(&mut self, branch: Option<&str>) {
        self.failed.retain(|name| branch.is_some_and(|branch| branch != name));
        let is_new = branch.is_none() || !self.has_branch(branch);
        if is_new && self.branches.len() < MAX_BRANCHES {
            self.branches.push(branch.unwrap_or_default().to_owned());
        }
    }

    /// Whether the fork with this tag or branch has failed.
    pub fn has_failed(&self, name: &str) -> bool {
        self.failed.iter().any(|failed| failed == name)
    }

    pub fn note_failed(&mut self, names: impl IntoIterator<Item = String>) {
        self.failed.extend(names.into_iter().filter(|name| name.len() <= MAX_NAME));
        self.failed.drain(..self.failed.len().saturating_sub(MAX_BRANCHES));
    }

    pub fn has_branch(&self, branch: Option<&str>) -> bool {
        self.branches.iter().any(|own| Some(own.as_str()) == branch)
    }

    fn is_relay(&self) -> bool {
        matches!(self.role, DialogRole::Relay)
    }
}

impl RequestContext<'_, '_> {
    /// The dialogs that came of the same INVITE as this one, which is among them.
    pub(super) fn forks_of(&self, dialog: &Dialog) -> Vec<Dialog> {
        let is_fork = |other: &&Dialog| {
            other.serial == dialog.serial
                || dialog.is_relay() && other[First].tag == dialog[First].tag
        };
        self.ng.dialogs.of_call(&dialog.call_id).filter(is_fork).cloned().collect()
    }

    /// The dialog that an offer belongs to. A branch needs a new one if it is offered another
    /// interface or another SDP than the branches before it.
    pub(super) fn dialog_for_offer(
        &self,
        request: &Request,
        sdp: &Sdp,
    ) -> Result<Option<Dialog>, NgError> {
        let (call_id, tag, to_tag) =
            (name(request, "call-id")?, name(request, "from-tag")?, request.text("to-tag")?);
        let Some(any) = self.find(call_id, tag).or_else(|| self.find(call_id, to_tag?)) else {
            return Ok(None);
        };
        let (forks, branch) = (self.forks_of(&any), branch(request)?);
        let sides = flags::sides(request, &mut Vec::new()).map(Option::unwrap_or_default);
        let edits = any.edits.next(request)?;
        let ipv4 = self.is_offered_ipv4(request, sides[1], sdp.first_host())?;
        let suits = |dialog: &Dialog| {
            (dialog[First].side, dialog[Second].side, dialog[Second].ipv4)
                == (sides[0], sides[1], ipv4)
                && (branch.is_none()
                    || dialog[First].sdp.as_deref() == Some(sdp) && dialog.edits == edits)
        };
        let is_new_branch = to_tag.is_none()
            && any[First].tag == tag
            && forks.iter().all(|own| match branch {
                Some(_) => !own.has_branch(branch) && !own.branches.is_empty(),
                None => !own.confirmed,
            });
        if is_new_branch && any.is_relay() && !forks.iter().any(suits) {
            return match forks.len() < MAX_BRANCHES {
                true => Ok(None),
                false => Err(format!("The call has {MAX_BRANCHES} forks already").into()),
            };
        }
        Ok(forks.into_iter().max_by_key(|own| {
            let has_tags = [Some(tag), to_tag].map(|tag| tag.is_some_and(|tag| own.has_tag(tag)));
            (has_tags, own.has_branch(branch), is_new_branch && suits(own), !own.is_standby)
        }))
    }

    /// The dialog whose offer an answer is most likely to be for.
    pub(super) fn dialog_for_answer(
        &self,
        request: &Request,
        sdp: &Sdp,
    ) -> Result<Option<Dialog>, NgError> {
        let (tags, branch) =
            ([name(request, "from-tag")?, name(request, "to-tag")?], branch(request)?);
        let any = self.find(name(request, "call-id")?, tags[0]);
        let ipv4 = sdp.first_host().map(|host| host.is_ipv4());
        Ok(any.iter().flat_map(|any| self.forks_of(any)).max_by_key(|own| {
            let has_family = Some(own[Second].ipv4) == ipv4;
            (tags.map(|tag| own.has_tag(tag)), own.has_branch(branch), has_family, !own.confirmed)
        }))
    }

    /// Takes an answer to the first party, from a fork that may be new.
    pub(super) fn take_answer_of_fork(
        &mut self,
        dialog: Dialog,
        request: &Request,
        sdp: Sdp,
    ) -> Result<Reply, NgError> {
        let (tag, branch) = (name(request, "to-tag")?, branch(request)?);
        let answer = |context: &mut RequestContext<'_, '_>, mut dialog: Dialog| {
            dialog.answered_by(tag);
            let branch = branch.filter(|_| dialog.has_branch(branch)).map(str::to_owned);
            dialog[Second].branch = dialog[Second].branch.take().or(branch);
            let mut others = context.forks_of(&dialog);
            others.retain(|other| other.serial != dialog.serial && other.confirmed);
            (dialog.is_standby, dialog.is_doubtful) = (false, false);
            let reply = context.take_answer(dialog, request, sdp.clone())?;
            for other in others.into_iter().filter(|other| !other.is_standby) {
                context.provide_again(Dialog { is_standby: true, is_doubtful: true, ..other })?;
            }
            Ok(reply)
        };
        let has_room = self.forks_of(&dialog).len() <= MAX_FORKS && self.reached_limit().is_none();
        if dialog.is_relay() && dialog.confirmed && !dialog.has_tag(tag) && has_room {
            let mut own = Dialog {
                serial: self.ng.dialogs.next_serial(),
                forks: Vec::new(),
                pending: Vec::new(),
                ..dialog.clone()
            };
            own[First].local.clear();
            own[Second] = own[Second].unanswered();
            let rejected = sdp.media.iter().enumerate().filter(|(_, media)| !media.is_live());
            rejected.for_each(|(index, _)| own[Second].set_local(index, None));
            if let Ok(reply) = self.attempt(|context| answer(context, own)) {
                self.ng.counters.opened += 1;
                return Ok(reply);
            }
        }
        answer(self, dialog)
    }

    /// Carries out a delete that is about one fork. Returns false if it is about the whole call.
    pub(super) fn end_fork(
        &mut self,
        forks: &[Dialog],
        request: &Request,
    ) -> Result<bool, NgError> {
        let (tag, branch) = (request.text("from-tag")?, branch(request)?);
        let Some(first) = forks.first() else { return Ok(false) };
        let caller = &first[First].tag;
        let is_one_call =
            forks.iter().all(|own| own[First].tag == *caller && !own.role.answers_itself());
        // A delete from the answering party is a BYE, unless that party has lost to another.
        let is_bye = forks.iter().any(|own| Some(&own[Second].tag[..]) == tag && !own.is_standby);
        let tags = [tag, flags::deleted_tag(request)?].into_iter().flatten();
        let fork = tags.rev().find(|tag| tag != caller);
        let is_repeat = |dialog: &Dialog| {
            let failed_branch = branch.filter(|own| dialog.has_failed(own));
            fork.is_some_and(|own| dialog.has_failed(own)) || failed_branch.is_some()
        };
        let ring_ms = u64::from(self.ng.offer_timeout_ms());
        let is_old = self.wall_ms.saturating_sub(first.created_ms) > ring_ms;
        if self.now_ms < first.signalled_ms + ring_ms && forks.iter().any(is_repeat) {
            // Where branches are only numbered, a BYE can have the number of one that has failed.
            forks.iter().filter(|own| own.is_relay() && own.confirmed).for_each(|own| {
                self.keep(Dialog { is_doubtful: true, ..own.clone() });
            });
            return Ok(true);
        }
        let answerers = || forks.iter().flat_map(Dialog::answerers);
        let answerer = answerers().find(|own| Some(&own.tag[..]) == fork);
        let is_stray = fork.is_some() && answerer.is_none() && answerers().next().is_some();
        let has_offer =
            |own: &Dialog| own.pending.iter().any(|offer| Some(&own[offer.author].tag[..]) == tag);
        if is_bye
            || !is_one_call
            || forks.iter().any(|own| has_offer(own) && !own.has_branch(branch)) && !is_stray
        {
            return Ok(is_stray && !is_bye && forks.len() == 1);
        }
        let is_known = forks.iter().any(|own| own.has_branch(branch));
        let named = branch.filter(|_| is_known).or(answerer.and_then(|own| own.branch.as_deref()));
        let others_ring = count_branches(forks) > 1;
        let failed = named.filter(|_| others_ring);
        if fork.is_none() && failed.is_none() {
            // A branch that the node has forgotten can fail again while a later one rings.
            let is_ringing =
                |own: &Dialog| !own.confirmed && own.branches.iter().any(|own| !own.is_empty());
            return Ok(branch.is_some() && !is_known && forks.iter().all(is_ringing));
        }
        let has_failed = |party: &Party| {
            Some(&party.tag[..]) == fork || failed.is_some() && party.branch.as_deref() == failed
        };
        let has_lost = |own: &Dialog| own.is_standby || !has_failed(&own[Second]);
        let may_go_on = others_ring || answerers().any(|own| !has_failed(own));
        if !may_go_on || is_old && !forks.iter().all(has_lost) {
            return Ok(false);
        }
        // Without its branch, the failure of a fork looks the same as the winner's BYE.
        let may_be_bye = answerer.is_some() && !is_known;
        for dialog in forks {
            let mut dialog = dialog.clone();
            let tags = dialog.answerers().filter(|own| has_failed(own)).map(|own| own.tag.clone());
            let names =
                Vec::from_iter(tags.chain(fork.into_iter().chain(failed).map(str::to_owned)));
            dialog.note_failed(names);
            let ended = dialog.branches.iter().position(|own| own == failed.unwrap_or_default());
            ended.filter(|_| others_ring).map(|index| dialog.branches.remove(index));
            let has_changed = has_failed(&dialog[Second]);
            dialog.is_doubtful |= may_be_bye && (has_changed || dialog.is_relay());
            dialog.forks.retain(|own| !has_failed(own));
            self.go_on_without_fork(dialog, has_changed);
        }
        self.choose_fork(first, may_be_bye);
        Ok(true)
    }

    /// Stores a dialog after a fork has failed, or ends it if no fork can use it any more.
    fn go_on_without_fork(&mut self, mut dialog: Dialog, was_its_own: bool) {
        if was_its_own {
            let (blank, earlier) =
                (dialog[Second].unanswered(), dialog.forks.pop().filter(|own| own.sdp.is_some()));
            (dialog.confirmed, dialog.offerer) = (earlier.is_some(), First);
            dialog[Second] = Party { local: blank.local.clone(), ..earlier.unwrap_or(blank) };
            dialog.pending.clear();
        }
        let has_same_offer = |other: &Dialog| {
            other.serial != dialog.serial
                && other.branches.iter().any(|own| dialog.branches.contains(own))
                && other[Second].local.first() == dialog[Second].local.first()
        };
        let is_spare =
            dialog.branches.is_empty() || self.forks_of(&dialog).iter().any(has_same_offer);
        let serial = dialog.serial;
        if is_spare && !dialog.confirmed {
            self.end(serial);
        } else if !was_its_own {
            self.keep(dialog);
        } else if self.attempt(|context| context.provide_again(dialog)).is_err() {
            self.end(serial);
        }
    }

    /// If every fork that is left is on standby, takes the latest off it.
    fn choose_fork(&mut self, any: &Dialog, is_doubtful: bool) {
        let answered = self.forks_of(any).into_iter().filter(|own| own.confirmed);
        let best = answered.max_by_key(|own| !own.is_standby);
        if let Some(best) = best.filter(|best| best.is_standby) {
            self.try_to(|context| {
                context.provide_again(Dialog { is_standby: false, is_doubtful, ..best })
            });
        }
    }

    fn provide_again(&mut self, mut dialog: Dialog) -> Result<(), NgError> {
        let author = if dialog[Second].sdp.is_some() { Second } else { First };
        self.provide(&mut dialog, SdpExchange::repeat_of(author))?;
        self.keep(dialog);
        Ok(())
    }
}

/// How many branches of a call have not failed. Dialogs that share an offer list the same ones.
fn count_branches(forks: &[Dialog]) -> usize {
    let unnamed = forks.iter().map(|own| own.branches.iter().filter(|own| own.is_empty()).count());
    let mut named =
        Vec::from_iter(forks.iter().flat_map(|own| &own.branches).filter(|own| !own.is_empty()));
    named.sort_unstable();
    named.dedup();
    let offers = forks.iter().filter(|own| !own.confirmed).count();
    (named.len() + unnamed.max().unwrap_or_default()).max(offers)
}
