//! Offers, answers and the end of a dialog, whatever its role.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::context::{NgError, RequestContext};
use super::dialog::{Dialog, Party, PartyIndex, Serial};
use super::flags::{self, Mcptt};
use super::roles::{DialogRole, SdpExchange};
use super::wire::{Reply, Request};
use crate::core::api::command::{Peer, Side};
use crate::core::api::{Code, Name};
use crate::core::sdp;
use crate::core::sdp::{Media, Sdp};

const MAX_DIALOGS: u32 = 1_000_000;
/// Longer than a proxy lets a call ring.
const OFFER_TIMEOUT_MS: u32 = 180_000;
/// The most bytes of a Call-ID, tag or branch, and the most branches that are remembered.
const MAX_NAME: usize = 512;
const MAX_BRANCHES: usize = 16;

impl RequestContext<'_, '_> {
    pub(super) fn offer(&mut self, request: &Request) -> Result<Reply, NgError> {
        let sdp = flags::sdp(request, &mut self.warnings)?;
        let (call_id, tag, to_tag) =
            (name(request, "call-id")?, name(request, "from-tag")?, request.text("to-tag")?);
        let mcptt = Mcptt::read(request)?;
        if let Some(mut dialog) = self.find(call_id, tag).or_else(|| self.find(call_id, to_tag?)) {
            dialog.offerer = dialog.turn_to(tag);
            if let Some(to_tag) =
                to_tag.filter(|to_tag| dialog.offerer == PartyIndex::First && *to_tag != tag)
            {
                dialog.answered_by(to_tag);
            }
            return self.take_offer(dialog, request, &mcptt, sdp);
        }
        // An offer within a dialog need not name its group, and must not be mistaken for a new
        // session.
        if to_tag.is_some() && mcptt.user.is_some() && mcptt.group.is_none() {
            return Err(self.unknown(call_id));
        }
        let role = self.role_for(&mcptt)?;
        let sides = role.sides().unwrap_or_else(|| flags::sides(request, &mut self.warnings));
        self.open(request, tag, role, sides, sdp.first_host(), |context, dialog| {
            context.take_offer(dialog, request, &mcptt, sdp)
        })
    }

    pub(super) fn answer(&mut self, request: &Request) -> Result<Reply, NgError> {
        let sdp = flags::sdp(request, &mut self.warnings)?;
        let (call_id, tag, to_tag) =
            (name(request, "call-id")?, name(request, "from-tag")?, name(request, "to-tag")?);
        let mut dialog = self.find(call_id, tag).ok_or_else(|| self.unknown(call_id))?;
        dialog.offerer = dialog.turn_to(tag);
        if dialog[dialog.offerer].sdp.is_none() {
            return Err("The holder of the from-tag has made no offer".into());
        } else if dialog.offerer == PartyIndex::First {
            dialog.answered_by(to_tag);
        }
        self.take_answer(dialog, request, sdp)
    }

    pub(super) fn delete(&mut self, request: &Request) -> Result<Reply, NgError> {
        let (call_id, tag) = (name(request, "call-id")?, request.text("from-tag")?);
        let delay_ms =
            request.parsed::<u32>("delete-delay")?.map_or(0, |seconds| 1000 * u64::from(seconds));
        // If the node answered the UE itself, it has never seen the other party's tag.
        let is_joined = |dialog: &Dialog| {
            dialog.role.member().is_some() && dialog.role.answers_itself_to(PartyIndex::First)
        };
        let named =
            |tag| self.find(call_id, tag).or_else(|| self.find(call_id, "").filter(is_joined));
        let serials = match tag {
            Some(tag) => Vec::from_iter(named(tag).map(|dialog| dialog.serial)),
            None => self.ng.dialogs.of_call(call_id).map(|dialog| dialog.serial).collect(),
        };
        if serials.is_empty() {
            let cause = "Call-ID not found or tags didn't match";
            return if request.has("fatal") {
                Err(cause.into())
            } else {
                Ok(Reply::ok(json!({"warning": cause})))
            };
        }
        let reply = Reply::ok(self.describe(call_id));
        for serial in serials {
            // A subscriber's dialog may have just ended together with its publisher's.
            let Some(mut dialog) = self.ng.dialogs.get(serial).cloned() else { continue };
            // A delete from the answering party can only be a BYE.
            let is_bye = tag == Some(&dialog[PartyIndex::Second].tag);
            let tags = [tag, request.text("to-tag")?].into_iter().flatten();
            let fork = tags.rev().find(|&tag| tag != dialog[PartyIndex::First].tag);
            if !is_bye && self.end_branch(&mut dialog, fork, request.text("via-branch")?)? {
                self.keep(dialog);
            } else if delay_ms > 0 {
                self.ng.dialogs.put(Dialog { expires_ms: Some(self.now_ms + delay_ms), ..dialog });
            } else {
                self.end(dialog.serial);
            }
        }
        Ok(reply)
    }

    pub(super) fn expire(&mut self) {
        while let Some(serial) = self.ng.dialogs.expired(self.now_ms) {
            tracing::info!(call = ?self.ng.dialogs.get(serial).map_or("", |dialog| &dialog.call_id), "a dialog has expired");
            self.ng.counters.expired += 1;
            self.end(serial);
        }
    }

    /// Begins a dialog, if there is room for one.
    pub(super) fn open(
        &mut self,
        request: &Request,
        tag: &str,
        role: DialogRole,
        sides: [Side; 2],
        offered: Option<IpAddr>,
        begin: impl FnOnce(&mut Self, Dialog) -> Result<Reply, NgError>,
    ) -> Result<Reply, NgError> {
        let call_id = name(request, "call-id")?;
        // Refuse a user that another node owns, since its profile would not be applied here.
        let profile = role.user().cloned().map(Name::User);
        profile.map(|name| self.directory().check_home("mcptt-user", &name)).transpose()?;
        // Only a new call is refused as full, because Kamailio keeps sending a call that it has
        // placed to the same node.
        let is_new_call = self.ng.dialogs.of_call(call_id).next().is_none();
        let limit = self.ng.settings.max.unwrap_or(MAX_DIALOGS);
        if self.ng.dialogs.len() >= limit as usize {
            let cause = format!("the node has its limit of {limit} dialogs");
            return Err(if is_new_call { NgError::Full(cause) } else { NgError::Message(cause) });
        }
        // A draining node still accepts a user that it has, because all of a user's calls must be
        // on one node.
        if self.directory().draining
            && is_new_call
            && role.user().is_none_or(|user| self.directory().ues.find(user.as_str()).is_none())
        {
            return Err(NgError::Full("the node is draining".to_owned()));
        }
        let asked = request
            .word("address-family")
            .or(["ip4", "ip6"].into_iter().find(|&name| request.has(name)).map(str::to_owned));
        let interfaces = &self.directory().ports.interfaces;
        let natural = interfaces
            .find(sides[1], offered.map(|host| host.is_ipv4()))
            .or(interfaces.find(sides[1], None));
        let ipv4 = asked
            .map_or(natural.is_none_or(|interface| interface.bound.is_ipv4()), |family| {
                family != "ip6"
            });
        let dialog = Dialog {
            serial: self.ng.dialogs.next_serial(),
            call_id: call_id.to_owned(),
            created_ms: self.wall_ms,
            signalled_ms: self.now_ms,
            expires_ms: None,
            confirmed: false,
            parties: [
                Party::new(tag, sides[0], offered.is_none_or(|host| host.is_ipv4())),
                Party::new("", sides[1], ipv4),
            ],
            offerer: PartyIndex::First,
            forks: Vec::new(),
            branches: Vec::new(),
            role,
        };
        match begin(self, dialog) {
            Err(NgError::Refused(refusal)) if is_new_call && refusal.code == Code::NoPorts => {
                Err(NgError::NoPorts(refusal))
            }
            outcome => outcome.inspect(|_| self.ng.counters.opened += 1),
        }
    }

    pub(super) fn take_offer(
        &mut self,
        mut dialog: Dialog,
        request: &Request,
        mcptt: &Mcptt,
        sdp: Sdp,
    ) -> Result<Reply, NgError> {
        if let Some(branch) = request.text("via-branch")?.filter(|branch| branch.len() <= MAX_NAME)
            && !dialog.confirmed
            && dialog.branches.len() < MAX_BRANCHES
            && !dialog.branches.iter().any(|known| known == branch)
        {
            dialog.branches.push(branch.to_owned());
        }
        let author = dialog.offerer;
        self.take_description(dialog, author, request, mcptt, sdp)
    }

    pub(super) fn take_answer(
        &mut self,
        mut dialog: Dialog,
        request: &Request,
        sdp: Sdp,
    ) -> Result<Reply, NgError> {
        for (offered, answered) in
            dialog.offer().media.iter().zip(&sdp.media).filter(|(_, answered)| answered.is_live())
        {
            sdp::agree(offered, answered)?;
        }
        dialog.confirmed = true;
        let author = dialog.offerer.other();
        self.take_description(dialog, author, request, &Mcptt::read(request)?, sdp)
    }

    fn take_description(
        &mut self,
        mut dialog: Dialog,
        author: PartyIndex,
        request: &Request,
        mcptt: &Mcptt,
        sdp: Sdp,
    ) -> Result<Reply, NgError> {
        let texts = request.all("received-from").filter_map(|text| str::from_utf8(text).ok());
        let source =
            texts.filter_map(|text| text.parse::<IpAddr>().ok()).map(|ip| ip.to_canonical()).next();
        let learns = request
            .word("endpoint-learning")
            .map_or(self.ng.settings.learn.unwrap_or(true), |mode| mode != "off");
        let party = &mut dialog[author];
        party.nat = (learns && party.side == Side::Access)
            .then(|| source.unwrap_or(Peer::pending(true).0.ip));
        party.source_check = flags::source_check(request);
        let is_new = party.describe(sdp, source.filter(|_| request.has("sip-source-address")))?;
        let told = party.local.clone();
        dialog.find_hairpins(author, &self.directory().ports)?;
        let is_later_offer = author == dialog.offerer && request.text("to-tag")?.is_some();
        let exchange = SdpExchange { author, is_new, is_later_offer, mcptt };
        let mut sdp = self.provide(&mut dialog, exchange)?;
        let moved = told
            .iter()
            .zip(&dialog[author].local)
            .position(|(told, now)| told.is_some() && now.is_some() && told != now);
        if let Some(index) = moved
            .filter(|_| author != dialog.offerer && !dialog.role.answers_itself_to(dialog.offerer))
        {
            return Err(format!(
                "The answer's address {} cannot use the port in the offer: it has another IP version, or another dialog on that port has it",
                dialog[author].stream(index).media
            )
            .into());
        }
        let keep_zeroes = !request.list("replace").any(|word| word == "zero-address")
            && !dialog.role.answers_itself();
        dialog.relocate(&mut sdp, author.other(), keep_zeroes);
        if let Some(member) = dialog.role.member().filter(|member| member.floor.is_some()) {
            // The port above the audio's has floor control, so RTCP needs another.
            sdp.media.get_mut(member.audio).into_iter().for_each(Media::share_port_with_rtcp);
        }
        let own = dialog[author.other()].local.iter().flatten().next();
        if let Some(own) = own.filter(|_| {
            dialog.role.answers_itself() || request.list("replace").any(|word| word == "origin")
        }) {
            sdp.set_origin(own.0.ip);
        }
        self.keep(dialog);
        Ok(Reply { sdp: Some(sdp.to_bytes()), ..Reply::ok(Value::Null) })
    }

    /// Ends one fork of a dialog. Returns false if the whole dialog must end.
    fn end_branch(
        &mut self,
        dialog: &mut Dialog,
        fork: Option<&str>,
        branch: Option<&str>,
    ) -> Result<bool, NgError> {
        let others_ring = branch.is_some_and(|branch| {
            dialog.branches.extract_if(.., |known| known == branch).count() > 0
        }) && !dialog.branches.is_empty();
        let answerer = &dialog[PartyIndex::Second].tag;
        match fork {
            Some(tag) if !answerer.is_empty() && tag != answerer => {
                dialog.forks.retain(|fork| fork.tag != tag)
            }
            // Keep the dialog, since another fork may still give the final answer. If none does, it
            // expires.
            Some(_)
                if !answerer.is_empty()
                    && (others_ring || !dialog.forks.is_empty())
                    && !dialog.role.answers_itself() =>
            {
                (dialog[PartyIndex::Second], dialog.offerer) =
                    (dialog[PartyIndex::Second].unanswered(), PartyIndex::First);
                dialog.confirmed = false;
                let exchange = SdpExchange::repeat_of(PartyIndex::First);
                return Ok(self.attempt(|context| context.provide(dialog, exchange)).is_ok());
            }
            _ => return Ok(others_ring),
        }
        Ok(true)
    }

    /// Stores a dialog after an offer or answer.
    pub(super) fn keep(&mut self, mut dialog: Dialog) {
        let settings = self.ng.settings;
        let timeout = match dialog.confirmed {
            true => settings.session_timeout_ms.map(|timeout| timeout.get()),
            false => {
                Some(settings.offer_timeout_ms.map_or(OFFER_TIMEOUT_MS, |timeout| timeout.get()))
            }
        };
        (dialog.signalled_ms, dialog.expires_ms) =
            (self.now_ms, timeout.map(|timeout| self.now_ms + u64::from(timeout)));
        self.ng.dialogs.put(dialog);
    }

    pub(super) fn end(&mut self, serial: Serial) {
        if let Some(dialog) = self.ng.dialogs.remove(serial) {
            self.withdraw(&dialog);
        }
    }

    pub(super) fn find(&self, call_id: &str, tag: &str) -> Option<Dialog> {
        self.ng.dialogs.of_call(call_id).find(|dialog| dialog.has_tag(tag)).cloned()
    }

    pub(super) fn unknown(&self, call_id: &str) -> NgError {
        if self.ng.dialogs.of_call(call_id).next().is_some() {
            "Unknown dialogue association"
        } else {
            "Unknown call-id"
        }
        .into()
    }
}

pub fn name<'a>(request: &'a Request, key: &str) -> Result<&'a str, String> {
    Some(request.required(key)?)
        .filter(|name| name.len() <= MAX_NAME)
        .ok_or_else(|| format!("`{key}` has more than {MAX_NAME} bytes"))
}
