//! Undoes an offer in a running call that is rejected or never answered (RFC 3261, section 14.1).

use super::context::{NgError, RequestContext};
use super::dialog::{Dialog, Party, PartyIndex, PendingOffer};
use super::flags::Mcptt;
use super::forks::branch;
use super::negotiation::name;
use super::roles::{DialogRole, SdpExchange};
use super::wire::Request;

/// Past this many, a party's further offers count as repeats of its last.
const MAX_PENDING: usize = 4;

impl RequestContext<'_, '_> {
    /// Finds the author of an offer in a known dialog. If the call runs, this saves what the offer is
    /// about to replace.
    pub(super) fn begin_offer(
        &self,
        dialog: &mut Dialog,
        request: &Request,
    ) -> Result<PartyIndex, NgError> {
        let (tag, to_tag, branch) =
            (name(request, "from-tag")?, request.text("to-tag")?, branch(request)?);
        let answerer = dialog[PartyIndex::Second].tag.clone();
        let author = dialog.turn_to(tag);
        if let Some(to_tag) = to_tag.filter(|to_tag| author == PartyIndex::First && *to_tag != tag)
        {
            dialog.answered_by(to_tag);
        }
        let is_later = to_tag.is_some() || author == PartyIndex::Second;
        let is_running = dialog.confirmed && dialog.parties.iter().all(|own| own.sdp.is_some());
        if !is_later || !is_running || dialog.role.answers_itself_to(author) {
            return Ok(author);
        }
        let expires_ms = self.now_ms + u64::from(self.ng.offer_timeout_ms());
        let is_full = dialog.pending.len() >= MAX_PENDING;
        let mut own = dialog.pending.iter_mut().filter(|offer| offer.author == author);
        if let Some(repeated) = own.rfind(|offer| is_full || offer.branch.as_deref() == branch) {
            repeated.expires_ms = expires_ms;
            return Ok(author);
        }
        let crossed = dialog.pending.first().filter(|offer| offer.author != author);
        let (offerer, edits) =
            crossed.map_or((dialog.offerer, dialog.edits), |own| (own.offerer, own.edits));
        let other = &dialog[author.other()];
        dialog.pending.push(PendingOffer {
            author,
            branch: branch.map(str::to_owned),
            answerer,
            expires_ms,
            party: dialog[author].clone(),
            other: (other.local.clone(), other.side),
            offerer,
            edits,
            choices: dialog.role.member().map(|member| self.offered_choices(member)),
        });
        dialog.failed.retain(|name| Some(name.as_str()) != branch);
        Ok(author)
    }

    /// Notes an offer that the node itself has refused, so that a delete for it ends no call.
    pub(super) fn note_refused_offer(&mut self, request: &Request) -> Option<()> {
        let [call_id, tag, to_tag] =
            ["call-id", "from-tag", "to-tag"].map(|key| request.text(key).ok().flatten());
        let is_between = |dialog: &&Dialog| {
            dialog.parties.iter().all(|own| [tag, to_tag].contains(&Some(&own.tag)))
        };
        let mut dialog = self.ng.dialogs.of_call(call_id?).find(is_between)?.clone();
        self.begin_offer(&mut dialog, request).ok()?;
        (!dialog.pending.is_empty()).then(|| self.ng.dialogs.put(dialog))
    }

    /// Carries out `mcptt-rollback=1` in a query.
    pub(super) fn take_rejection(&mut self, request: &Request) -> Result<(), NgError> {
        if Mcptt::switch(request, "mcptt-rollback")? == Some(true) {
            let dialogs =
                Vec::from_iter(self.ng.dialogs.of_call(name(request, "call-id")?).cloned());
            if let Some((dialog, index)) =
                rejected(&dialogs, name(request, "from-tag")?, branch(request)?)
            {
                self.roll_back(dialog.clone(), index, true)?;
            }
        }
        Ok(())
    }

    /// Takes a delete as the rejection of its sender's offer, if there is one. Kamailio's
    /// `rtpengine_manage` sends the same request for that as for a BYE.
    pub(super) fn take_as_rejection(
        &mut self,
        dialogs: &[Dialog],
        request: &Request,
    ) -> Result<bool, NgError> {
        let flag = Mcptt::switch(request, "mcptt-rollback")?;
        let tag = request.text("from-tag")?.filter(|_| flag != Some(false));
        let branch = branch(request)?;
        let Some((dialog, index)) = tag.and_then(|tag| rejected(dialogs, tag, branch)) else {
            return Ok(flag == Some(true));
        };
        let is_doubtful = flag.is_none() && matches!(dialog.role, DialogRole::Relay);
        self.roll_back(Dialog { is_doubtful, ..dialog.clone() }, index, true)?;
        Ok(true)
    }

    /// Gives up on an offer that has had neither an answer nor a rejection.
    pub(super) fn forget_offer(&mut self, mut dialog: Dialog, index: usize) {
        if !self.try_to(|context| context.roll_back(dialog.clone(), index, false)) {
            dialog.pending.remove(index);
            self.ng.dialogs.put(dialog);
        }
    }

    /// Undoes one of a dialog's pending offers.
    fn roll_back(
        &mut self,
        mut dialog: Dialog,
        index: usize,
        is_rejected: bool,
    ) -> Result<(), NgError> {
        let offer = dialog.pending.remove(index);
        let author = offer.author;
        let own_branch = offer.branch.clone().filter(|own| !dialog.branches.contains(own));
        dialog.note_failed(own_branch.filter(|_| is_rejected));
        if let Some(later) = dialog.pending[index..].iter_mut().find(|own| own.author == author) {
            // The later offer stands, and its own rejection must undo both.
            *later =
                PendingOffer { branch: later.branch.take(), expires_ms: later.expires_ms, ..offer };
            self.keep(dialog);
            return Ok(());
        }
        let present = dialog.parties.clone();
        let Party { blocked, version, sent, .. } = dialog[author].clone();
        dialog[author] = Party { blocked, version, sent, ..offer.party };
        dialog.edits = offer.edits;
        dialog.offerer = dialog.pending.first().map_or(offer.offerer, |crossed| crossed.author);
        let other = &mut dialog[author.other()];
        (other.local, other.side) = offer.other;
        // The streams that the offer added must be freed.
        for (party, present) in dialog.parties.iter_mut().zip(&present) {
            party.local.resize(party.local.len().max(present.local.len()), None);
        }
        let mut restored = author;
        if dialog.forks.iter().any(|fork| fork.tag == offer.answerer && fork.sdp.is_some()) {
            dialog.answered_by(&offer.answerer);
            dialog.offerer = PartyIndex::First;
        }
        if let (DialogRole::Member(member), Some(choices)) = (&mut dialog.role, offer.choices) {
            self.restore_choices(member, choices, is_rejected && author == member.ue)?;
            // A UE that has moved in another dialog too is not taken back to its old address.
            if self.has_moved_in_another(dialog.serial, &member.user) {
                restored = member.ue.other();
            }
        }
        let exchange = SdpExchange::repeat_of(restored);
        let mut exact = dialog.clone();
        if self.try_to(|context| context.provide(&mut exact, exchange).map(drop)) {
            dialog = exact;
        } else {
            // A port that the offer had freed is taken. The other streams can still be restored.
            dialog
                .parties
                .iter_mut()
                .zip(present)
                .for_each(|(own, present)| own.local = present.local);
            self.provide(&mut dialog, exchange)?;
        }
        self.keep(dialog);
        Ok(())
    }
}

/// The offer by the holder of a tag that a failure is about, as its dialog and its index there.
fn rejected<'a>(
    dialogs: &'a [Dialog],
    tag: &str,
    branch: Option<&str>,
) -> Option<(&'a Dialog, usize)> {
    let offers =
        dialogs.iter().flat_map(|own| (0..own.pending.len()).map(move |index| (own, index)));
    offers.filter(|&(own, index)| own[own.pending[index].author].tag == tag).max_by_key(
        |&(own, index)| {
            (own.pending[index].branch.as_deref() == branch, own.pending[index].expires_ms)
        },
    )
}
