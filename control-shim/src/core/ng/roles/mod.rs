//! The roles that a dialog can have, and the commands that set each one up.

mod choices;
mod codec;
mod floor;
mod handset;
mod member;
mod own_ports;
mod publisher;
mod relay;
mod terms;

use serde::{Deserialize, Serialize};

pub use choices::OfferedChoices;
pub use member::MemberDialog;
pub use relay::relay_id;

use super::context::{NgError, RequestContext};
use super::dialog::{Dialog, PartyIndex};
use super::flags::Mcptt;
use crate::core::api::command::{Codec, Command, Id, PutGroup, RemoveGroup, Side};
use crate::core::sdp::{ModeSet, Sdp};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DialogRole {
    /// Each stream is a plain relay.
    Relay,
    /// One party is a UE.
    Member(MemberDialog),
    /// The first party is the source of a group's shared leg.
    Publisher(GroupBinding),
}

/// A dialog's use of a group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupBinding {
    pub group: Id,
    /// Whether the group was made for a dialog, and so is removed with the last one.
    pub made: bool,
    /// The codec that the node answered with.
    pub codec: Option<Codec>,
    #[serde(default)]
    pub modes: ModeSet,
    /// The group's settings before it had a publisher.
    pub unpublished: Option<Box<PutGroup>>,
}

/// An offer or an answer that a dialog has just taken in.
#[derive(Clone, Copy)]
pub struct SdpExchange<'a> {
    pub author: PartyIndex,
    /// False for a repeat of the author's last description, as a session refresh is.
    pub is_new: bool,
    /// Whether it is an offer with a to-tag, as a re-INVITE or an UPDATE has.
    pub is_later_offer: bool,
    pub mcptt: &'a Mcptt,
}

impl SdpExchange<'_> {
    /// Stands for no request at all. It makes the directory match a dialog that has changed.
    pub fn repeat_of(author: PartyIndex) -> Self {
        Self { author, is_new: false, is_later_offer: false, mcptt: &Mcptt::NONE }
    }
}

impl DialogRole {
    pub fn user(&self) -> Option<&Id> {
        self.member().map(|member| &member.user)
    }

    pub fn member(&self) -> Option<&MemberDialog> {
        if let Self::Member(member) = self { Some(member) } else { None }
    }

    pub fn binding(&self) -> Option<&GroupBinding> {
        match self {
            Self::Relay => None,
            Self::Member(member) => member.binding.as_ref(),
            Self::Publisher(binding) => Some(binding),
        }
    }

    /// The side of each party, where the role decides that.
    pub fn sides(&self) -> Option<[Side; 2]> {
        let ue = self.member()?.ue;
        Some(
            [PartyIndex::First, PartyIndex::Second]
                .map(|which| if which == ue { Side::Access } else { Side::Core }),
        )
    }

    /// Whether the media ends at the node.
    pub fn answers_itself(&self) -> bool {
        [PartyIndex::First, PartyIndex::Second]
            .into_iter()
            .any(|offerer| self.answers_itself_to(offerer))
    }

    /// Whether an offer of this party gets the node's own answer.
    pub fn answers_itself_to(&self, offerer: PartyIndex) -> bool {
        match self {
            Self::Relay => false,
            Self::Member(member) => !member.has_leg && member.ue == offerer,
            Self::Publisher(_) => offerer == PartyIndex::First,
        }
    }
}

impl RequestContext<'_, '_> {
    pub fn role_for(&mut self, mcptt: &Mcptt) -> Result<DialogRole, NgError> {
        let Some(user) = &mcptt.user else {
            let stray = mcptt.group.is_some() || mcptt.chooses();
            return if stray {
                Err("The `mcptt-` flags need `mcptt-user`".into())
            } else {
                Ok(DialogRole::Relay)
            };
        };
        mcptt.group.as_ref().map(|group| self.transaction.fetch_group(group)).transpose()?;
        let group = mcptt.group.as_ref().map(|group| self.directory().groups.find(group.as_str()));
        let has_leg = group.is_some_and(|call| {
            call.is_none_or(|call| !self.directory().groups[call].has_local_floor())
        });
        let ue = if mcptt.ue_answers { PartyIndex::Second } else { PartyIndex::First };
        Ok(DialogRole::Member(self.new_member(user, mcptt.group.as_ref(), ue, has_leg)))
    }

    /// Makes the directory match a dialog. Returns the description to pass to the other party,
    /// still without the node's addresses.
    pub fn provide(
        &mut self,
        dialog: &mut Dialog,
        exchange: SdpExchange<'_>,
    ) -> Result<Sdp, NgError> {
        if [dialog.offerer, exchange.author].iter().any(|&which| dialog[which].sdp.is_none()) {
            return Err("That party has sent no SDP".into());
        }
        match dialog.role.clone() {
            DialogRole::Relay if exchange.mcptt.user.is_some() => {
                Err("`mcptt-user` was not in this dialog's first offer".into())
            }
            DialogRole::Relay => {
                self.provide_relays(dialog, &[])?;
                Ok(dialog.description(exchange.author).clone())
            }
            DialogRole::Member(mut member) => {
                let sdp = self.provide_member(dialog, &mut member, exchange)?;
                dialog.role = DialogRole::Member(member);
                Ok(sdp)
            }
            DialogRole::Publisher(mut binding) => {
                let sdp = self.provide_publisher(dialog, &mut binding)?;
                dialog.role = DialogRole::Publisher(binding);
                Ok(sdp)
            }
        }
    }

    /// Frees what a dialog used, after it has left the table. An operator may have removed any of
    /// that already.
    pub fn withdraw(&mut self, dialog: &Dialog) {
        self.withdraw_relays(dialog);
        match &dialog.role {
            DialogRole::Relay => {}
            DialogRole::Member(member) => self.withdraw_member(dialog, member),
            DialogRole::Publisher(binding) => self.withdraw_publisher(dialog, binding),
        }
        let Some(GroupBinding { group, made: true, .. }) = dialog.role.binding() else { return };
        let groups = &self.directory().groups;
        let is_unused = groups.find(group.as_str()).is_some_and(|call| {
            // Keep a group that the operator has put since. It has a shared leg, or members of its
            // own.
            let is_ours = groups[call].settings.shared_leg.is_some();
            is_ours && groups.links(call).members.is_empty()
        });
        if is_unused && self.ng.dialogs.binding(group).is_none() {
            self.try_run(Command::RemoveGroup(RemoveGroup { group: group.clone() }));
        }
    }

    fn new_binding(&self, group: &Id) -> GroupBinding {
        let made = self.directory().groups.find(group.as_str()).is_none();
        let fresh = || GroupBinding {
            group: group.clone(),
            made,
            codec: None,
            modes: ModeSet::ALL,
            unpublished: None,
        };
        self.ng.dialogs.binding(group).cloned().unwrap_or_else(fresh)
    }

    fn try_run(&mut self, command: Command) -> bool {
        self.try_to(|context| Ok(context.run(command).map(drop)?))
    }
}
