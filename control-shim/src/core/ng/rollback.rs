//! Undoes an offer in a running call that is rejected or never answered (RFC 3261, section 14.1).

use super::context::{NgError, RequestContext};
use super::dialog::{Dialog, Party, PartyIndex, PendingOffer};
use super::flags::Mcptt;
use super::negotiation::name;
use super::roles::{DialogRole, SdpExchange};
use super::wire::Request;

impl RequestContext<'_, '_> {
    /// Saves what an offer is about to replace.
    pub(super) fn save_for_rollback(&self, dialog: &mut Dialog, author: PartyIndex) {
        let is_repeat = dialog.pending.iter().any(|offer| offer.author == author);
        let is_running = dialog.confirmed && dialog.parties.iter().all(|own| own.sdp.is_some());
        if !is_running || dialog.role.answers_itself_to(author) {
            return;
        } else if !is_repeat {
            let other = &dialog[author.other()];
            dialog.pending.push(PendingOffer {
                author,
                expires_ms: 0,
                party: dialog[author].clone(),
                other: (other.local.clone(), other.side),
                offerer: dialog.pending.first().map_or(dialog.offerer, |crossed| crossed.offerer),
                edits: dialog.pending.first().map_or(dialog.edits, |crossed| crossed.edits),
                choices: dialog.role.member().map(|member| self.offered_choices(member)),
            });
        }
        for offer in dialog.pending.iter_mut().filter(|offer| offer.author == author) {
            offer.expires_ms = self.now_ms + u64::from(self.ng.offer_timeout_ms());
        }
    }

    /// Carries out `mcptt-rollback=1` in a query.
    pub(super) fn take_rejection(&mut self, request: &Request) -> Result<(), NgError> {
        if Mcptt::switch(request, "mcptt-rollback")? == Some(true) {
            let dialogs =
                Vec::from_iter(self.ng.dialogs.of_call(name(request, "call-id")?).cloned());
            if let Some((dialog, author)) = rejected(&dialogs, name(request, "from-tag")?) {
                self.roll_back(dialog.clone(), author, true)?;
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
        let Some((dialog, author)) = tag.and_then(|tag| rejected(dialogs, tag)) else {
            return Ok(flag == Some(true));
        };
        let is_doubtful = flag.is_none() && matches!(dialog.role, DialogRole::Relay);
        self.roll_back(Dialog { is_doubtful, ..dialog.clone() }, author, true)?;
        Ok(true)
    }

    /// Gives up on an offer that has had neither an answer nor a rejection.
    pub(super) fn forget_offer(&mut self, mut dialog: Dialog, author: PartyIndex) {
        if !self.try_to(|context| context.roll_back(dialog.clone(), author, false)) {
            dialog.pending.retain(|offer| offer.author != author);
            self.ng.dialogs.put(dialog);
        }
    }

    fn roll_back(
        &mut self,
        mut dialog: Dialog,
        author: PartyIndex,
        is_rejected: bool,
    ) -> Result<(), NgError> {
        let Some(offer) = dialog.pending.extract_if(.., |own| own.author == author).next() else {
            return Ok(());
        };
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

/// The dialog in which the holder of a tag waits for an answer.
fn rejected<'a>(dialogs: &'a [Dialog], tag: &str) -> Option<(&'a Dialog, PartyIndex)> {
    let offers = dialogs.iter().flat_map(|own| own.pending.iter().map(move |offer| (own, offer)));
    let (dialog, offer) = offers
        .filter(|(dialog, offer)| dialog[offer.author].tag == tag)
        .max_by_key(|(_, offer)| offer.expires_ms)?;
    Some((dialog, offer.author))
}
