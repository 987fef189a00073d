//! Offers, answers and the end of a dialog, whatever its role.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::context::{NgError, RequestContext};
use super::dialog::{Dialog, Party, PartyIndex, Serial};
use super::flags::{self, Mcptt, OfferEdits, SentSession};
use super::forks;
use super::roles::{DialogRole, SdpExchange};
use super::wire::{Reply, Request};
use crate::core::api::command::{Peer, Side};
use crate::core::api::{Code, Name};
use crate::core::sdp;
use crate::core::sdp::Sdp;

const MAX_DIALOGS: u32 = 1_000_000;
/// The most bytes of a Call-ID, tag or branch.
pub const MAX_NAME: usize = 512;

impl RequestContext<'_, '_> {
    pub(super) fn offer(&mut self, request: &Request) -> Result<Reply, NgError> {
        let sdp = flags::sdp(request, &mut self.warnings)?;
        let (call_id, tag, to_tag) =
            (name(request, "call-id")?, name(request, "from-tag")?, request.text("to-tag")?);
        if let Some(reply) = self.untouched(request, &sdp) {
            return Ok(reply);
        }
        let mcptt = Mcptt::read(request)?;
        if let Some(mut dialog) = self.dialog_for_offer(request, &sdp)? {
            dialog.offerer = self.begin_offer(&mut dialog, request)?;
            return self.take_offer(dialog, request, &mcptt, sdp);
        }
        // An offer within a dialog need not name its group, and must not be mistaken for a new
        // session.
        if to_tag.is_some() && mcptt.user.is_some() && mcptt.group.is_none() {
            return Err(self.unknown(call_id));
        }
        let role = self.role_for(&mcptt)?;
        let sides = role.sides().unwrap_or_else(|| {
            flags::sides(request, &mut Vec::new()).map(Option::unwrap_or_default)
        });
        self.open(request, tag, role, sides, sdp.first_host(), |context, dialog| {
            context.take_offer(dialog, request, &mcptt, sdp)
        })
    }

    pub(super) fn answer(&mut self, request: &Request) -> Result<Reply, NgError> {
        let mut sdp = flags::sdp(request, &mut self.warnings)?;
        let (call_id, tag, to_tag) =
            (name(request, "call-id")?, name(request, "from-tag")?, name(request, "to-tag")?);
        if let Some(reply) = self.untouched(request, &sdp) {
            return Ok(reply);
        }
        let branch = forks::branch(request)?;
        let mut dialog =
            self.dialog_for_answer(request, &sdp)?.ok_or_else(|| self.unknown(call_id))?;
        if dialog.has_failed(to_tag) || branch.is_some_and(|branch| dialog.has_failed(branch)) {
            self.warnings.push("that fork has failed, so its answer changes nothing".to_owned());
            dialog.relocate(&mut sdp, PartyIndex::First, true, None);
            return Ok(Reply::with_sdp(&sdp));
        }
        dialog.offerer = dialog.turn_to(tag);
        if dialog[dialog.offerer].sdp.is_none() {
            return Err("The holder of the from-tag has made no offer".into());
        } else if dialog.offerer == PartyIndex::First {
            return self.take_answer_of_fork(dialog, request, sdp);
        }
        self.take_answer(dialog, request, sdp)
    }

    pub(super) fn delete(&mut self, request: &Request) -> Result<Reply, NgError> {
        let (call_id, tag) = (name(request, "call-id")?, request.text("from-tag")?);
        let seconds = request.parsed::<i32>("delete-delay")?.unwrap_or_default();
        let delay_ms = 1000 * u64::try_from(seconds).unwrap_or_default();
        // If the node answered the UE itself, it has never seen the other party's tag.
        let is_joined = |dialog: &Dialog| {
            dialog.role.member().is_some() && dialog.role.answers_itself_to(PartyIndex::First)
        };
        let named =
            |tag| self.find(call_id, tag).or_else(|| self.find(call_id, "").filter(is_joined));
        let dialogs = match tag {
            Some(tag) => named(tag).map(|dialog| self.forks_of(&dialog)).unwrap_or_default(),
            None => self.ng.dialogs.of_call(call_id).cloned().collect(),
        };
        if dialogs.is_empty() {
            let cause = "Call-ID not found or tags didn't match";
            return if request.has("fatal") {
                Err(cause.into())
            } else {
                Ok(Reply::ok(json!({"warning": cause})))
            };
        }
        let reply = Reply::ok(self.describe(call_id));
        if self.end_fork(&dialogs, request)? || self.take_as_rejection(&dialogs, request)? {
            return Ok(reply);
        }
        let branch = forks::branch(request)?;
        if let Some(dialog) = dialogs.iter().find(|dialog| dialog.has_branch(branch)) {
            self.ng.failed_branches.note(dialog);
        }
        for Dialog { serial, .. } in dialogs {
            // A subscriber's dialog may have just ended together with its publisher's.
            match self.ng.dialogs.get(serial).cloned().filter(|_| delay_ms > 0) {
                Some(dialog) => {
                    let expires_ms = Some(self.now_ms + delay_ms);
                    self.ng.dialogs.put(Dialog { expires_ms, pending: Vec::new(), ..dialog })
                }
                None => self.end(serial),
            }
        }
        Ok(reply)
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
        if let Some(limit) = self.reached_limit() {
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
        let ipv4 = self.is_offered_ipv4(request, sides[1], offered)?;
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
            edits: OfferEdits::default(),
            forks: Vec::new(),
            branches: Vec::new(),
            failed: self.ng.failed_branches.of(call_id),
            is_standby: false,
            is_doubtful: false,
            media_timeout_ms: None,
            pending: Vec::new(),
            role,
        };
        match begin(self, dialog) {
            Err(NgError::Refused(refusal)) if is_new_call && refusal.code == Code::NoPorts => {
                Err(NgError::NoPorts(refusal))
            }
            outcome => outcome.inspect(|_| self.ng.counters.opened += 1),
        }
    }

    /// The limit on the number of dialogs, if the node has that many.
    pub(super) fn reached_limit(&self) -> Option<u32> {
        Some(self.ng.settings.max.unwrap_or(MAX_DIALOGS))
            .filter(|&limit| self.ng.dialogs.len() >= limit as usize)
    }

    /// Whether a party that has sent no SDP is offered IPv4. `offered` is the other party's host.
    pub(super) fn is_offered_ipv4(
        &self,
        request: &Request,
        side: Side,
        offered: Option<IpAddr>,
    ) -> Result<bool, String> {
        let interfaces = &self.directory().ports.interfaces;
        let natural = interfaces
            .find(side, offered.map(|host| host.is_ipv4()))
            .or(interfaces.find(side, None));
        Ok(flags::asks_for_ipv4(request)?.unwrap_or(natural.is_none_or(|own| own.bound.is_ipv4())))
    }

    pub(super) fn take_offer(
        &mut self,
        mut dialog: Dialog,
        request: &Request,
        mcptt: &Mcptt,
        sdp: Sdp,
    ) -> Result<Reply, NgError> {
        if dialog.offerer == PartyIndex::First && request.text("to-tag")?.is_none() {
            dialog.note_branch(forks::branch(request)?);
        }
        let author = dialog.offerer;
        (dialog.is_doubtful, dialog.edits) = (false, dialog.edits.next(request)?);
        self.follow_interfaces(&mut dialog, request)?;
        let is_relay = matches!(dialog.role, DialogRole::Relay);
        if !is_relay && dialog.edits.dscp.is_some_and(|dscp| dscp != self.ng.dscp) {
            return Err(
                "`TOS` applies only to a plain relay; the node marks a UE's media by its class"
                    .into(),
            );
        }
        self.take_description(dialog, author, request, mcptt, sdp)
    }

    /// Moves the parties to the interfaces that an offer names, where that is possible.
    fn follow_interfaces(&mut self, dialog: &mut Dialog, request: &Request) -> Result<(), NgError> {
        let parties = [dialog.offerer, dialog.offerer.other()];
        let sides = flags::sides(request, &mut self.warnings);
        let interfaces = &self.directory().ports.interfaces;
        for (which, side) in
            parties.into_iter().zip(sides).filter_map(|(own, side)| Some((own, side?)))
        {
            let host = |side| interfaces.find(side, Some(dialog[which].ipv4)).map(|own| own.bound);
            if matches!(dialog.role, DialogRole::Relay) {
                dialog[which].side = side;
            } else if host(side) != host(dialog[which].side) {
                return Err(
                    "`direction` cannot put a UE on the core side, or a server on the access side"
                        .into(),
                );
            }
        }
        let receiver = &dialog[parties[1]];
        let has_ipv4 =
            receiver.sdp.as_ref().and_then(|sdp| sdp.first_host()).map(|host| host.is_ipv4());
        match flags::asks_for_ipv4(request)? {
            Some(ipv4) if ipv4 != has_ipv4.unwrap_or(receiver.ipv4) => {
                Err("`address-family` cannot change the IP version that a party has in this dialog"
                    .into())
            }
            _ => Ok(()),
        }
    }

    /// Under `loop-protect`, the reply for an SDP that has passed the node in this call already.
    fn untouched(&self, request: &Request, sdp: &Sdp) -> Option<Reply> {
        let mut dialogs = self.ng.dialogs.of_call(request.text("call-id").ok()??);
        let has_passed = request.has("loop-protect")
            && dialogs.any(|dialog| sdp.has_value("rtpengine", &flags::loop_marker(dialog)));
        has_passed.then(|| Reply {
            sdp: request.all("sdp").next().map(<[u8]>::to_vec),
            ..Reply::ok(Value::Null)
        })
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
        // A repeat of the first answer says nothing of an offer on another branch.
        let first_branch = forks::branch(request)?.filter(|&own| dialog.has_branch(Some(own)));
        dialog.pending.retain(|offer| {
            let has_another =
                offer.branch.as_deref().zip(first_branch).is_some_and(|(own, first)| own != first);
            offer.author == author || has_another
        });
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
        let source = flags::received_from(request);
        let mode = request.list("endpoint-learning").next();
        let learns = mode.map_or(self.ng.settings.learn.unwrap_or(true), |mode| mode != "off");
        let party = &mut dialog[author];
        party.nat = (learns && party.side == Side::Access)
            .then(|| source.unwrap_or(Peer::pending(true).0.ip));
        party.source_check = flags::source_check(request);
        if let Some(key) = ["set-label", "label"]
            .into_iter()
            .find(|key| request.text(key).is_ok_and(|own| own.is_some()))
        {
            party.label = Some(name(request, key)?.to_owned());
        }
        let earlier = party.sdp.as_deref().map(SentSession::of);
        let is_new = party.describe(sdp, source.filter(|_| flags::uses_sip_source(request)))?;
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
        flags::edit_outgoing(&mut sdp, (&mut dialog, author), request, earlier)?;
        self.keep(dialog);
        Ok(Reply::with_sdp(&sdp))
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
