//! Tells a handset with other ports for each call from one that has moved.
//!
//! A user's dialogs share the UE's address. A dialog gets ports of its own if it signals another
//! port of the same host, while another dialog goes on using the shared one. Dialogs that share an
//! address move together, and a new host always means that the handset has moved.

use serde::{Deserialize, Serialize};

use super::{DialogRole, MemberDialog, SdpExchange};
use crate::core::api::command::{Id, PutUe, UeAddress};
use crate::core::ng::context::RequestContext;
use crate::core::ng::dialog::{Dialog, Serial};

/// The node's ports for a dialog in which the UE has ports of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OwnPorts {
    /// A pair for this dialog, which tells its packets apart even behind a NAT.
    Separate,
    /// The UE's pair, because the UE was told that before the node knew of its ports.
    Shared,
}

impl MemberDialog {
    /// The addresses that the UE has signalled in this dialog.
    pub(super) fn signalled(&self, dialog: &Dialog) -> UeAddress {
        let party = &dialog[self.ue];
        let stream = party.stream(self.audio);
        UeAddress {
            media: stream.media,
            floor: self.floor.and_then(|floor| party.stream(floor).media.known()),
            rtcp_port: self.rtcp_port(dialog, self.ue),
            nat: party.nat_of(stream),
            source_check: party.source_check_of(stream),
            shares_port: (self.own_ports == Some(OwnPorts::Shared)).then_some(true),
        }
    }
}

impl RequestContext<'_, '_> {
    /// Decides whether a dialog that has used the UE's shared address so far needs ports of its own.
    /// `before` is the dialog as it was, or the one that it replaces.
    pub(super) fn own_ports_for(
        &self,
        (dialog, member): (&Dialog, &MemberDialog),
        before: Option<&Dialog>,
    ) -> Option<OwnPorts> {
        let (ue, own) = (self.ue_settings(&member.user)?, member.signalled(dialog));
        let group = member.group()?;
        let siblings = self.ng.dialogs.of_user(&member.user).filter_map(|own| own.role.member());
        let ports = Vec::from_iter(
            siblings.filter(|own| own.group() != Some(group)).map(|own| own.own_ports),
        );
        if own.media.known().is_none() {
            let is_first_offer = dialog[member.ue].local.is_empty();
            return (is_first_offer && ports.iter().any(Option::is_some))
                .then_some(OwnPorts::Separate);
        }
        let before = before.and_then(|before| Some(before.role.member()?.signalled(before)));
        let moves_with_others = before.is_some_and(|before| is_at(&ue, before));
        let needs_its_own = ports.contains(&None) && is_beside(&ue, own) && !moves_with_others;
        needs_its_own.then_some(match dialog.offerer == member.ue {
            true => OwnPorts::Separate,
            false => OwnPorts::Shared,
        })
    }

    /// Whether another of a user's dialogs has signalled the address that the UE has now.
    pub fn has_moved_in_another(&self, serial: Serial, user: &Id) -> bool {
        let Some(ue) = self.ue_settings(user) else { return false };
        let mut others = self.ng.dialogs.of_user(user).filter(|other| other.serial != serial);
        others.any(|other| other.role.member().is_some_and(|own| is_at(&ue, own.signalled(other))))
    }

    /// A pre-established session has the UE's shared address. The dialogs that had that before
    /// keep their ports.
    pub(super) fn make_way_for_session(&mut self, session: &MemberDialog, before: &PutUe) {
        let Some(ue) = self.ue_settings(&session.user) else { return };
        for mut dialog in Vec::from_iter(self.ng.dialogs.of_user(&session.user).cloned()) {
            let Some(mut member) = dialog.role.member().cloned() else { continue };
            let own = member.signalled(&dialog);
            let shared = member.group().is_some() && member.own_ports.is_none();
            if shared && is_at(before, own) && is_beside(&ue, own) {
                member.own_ports = Some(OwnPorts::Shared);
                dialog.role = DialogRole::Member(member);
                self.try_to(|context| {
                    let exchange = SdpExchange::repeat_of(dialog.offerer);
                    context.provide(&mut dialog, exchange).map(|_| context.ng.dialogs.put(dialog))
                });
            }
        }
    }
}

/// Whether these are the UE's shared addresses. Not every dialog has floor control.
fn is_at(ue: &PutUe, address: UeAddress) -> bool {
    address.media == ue.media
        && address.floor.zip(ue.floor).is_none_or(|(own, shared)| own == shared)
}

/// Whether these are other ports on the host of the UE's shared addresses.
fn is_beside(ue: &PutUe, address: UeAddress) -> bool {
    let is_same_host = (address.media.0.ip, address.nat) == (ue.media.0.ip, ue.nat);
    is_same_host && ue.media.known().is_some() && !is_at(ue, address)
}
