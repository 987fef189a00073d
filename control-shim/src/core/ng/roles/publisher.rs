//! One source and many receivers: a publisher is a group's shared leg, and a subscriber a UE.

use serde_json::{Value, json};

use super::codec::choose;
use super::terms::check_terminable;
use super::{DialogRole, GroupBinding};
use crate::core::api::command::{Bounded, Command, FloorControl, Id, PutGroup, Side};
use crate::core::ng::context::{NgError, RequestContext};
use crate::core::ng::dialog::{Dialog, PartyIndex};
use crate::core::ng::flags;
use crate::core::ng::flags::Mcptt;
use crate::core::ng::negotiation::name;
use crate::core::ng::wire::{Reply, Request};
use crate::core::sdp::{Direction, ModeSet, Sdp, Termination};

impl RequestContext<'_, '_> {
    pub fn publish(&mut self, request: &Request) -> Result<Reply, NgError> {
        let sdp = flags::sdp(request, &mut self.warnings)?;
        let (call_id, tag, mcptt) =
            (name(request, "call-id")?, name(request, "from-tag")?, Mcptt::read(request)?);
        match self.find(call_id, tag) {
            Some(dialog) if matches!(dialog.role, DialogRole::Publisher(_)) => {
                self.take_offer(dialog, request, &mcptt, sdp)
            }
            Some(_) => Err("The from-tag is that of a party to an offer".into()),
            None => {
                let mut binding =
                    self.new_binding(&mcptt.group.clone().unwrap_or_else(|| self.fresh_id()));
                let audio =
                    sdp.speech().map(|audio| sdp.media[audio].formats()).unwrap_or_default();
                let accepted = request.list("codec-accept").find_map(|name| {
                    audio.iter().find(|format| format.name.eq_ignore_ascii_case(&name))
                });
                binding.codec = binding.codec.or(accepted.and_then(|format| format.codec()));
                let role = DialogRole::Publisher(binding);
                self.open(
                    request,
                    tag,
                    role,
                    [Side::Core; 2],
                    sdp.first_host(),
                    |context, dialog| context.take_offer(dialog, request, &mcptt, sdp),
                )
            }
        }
    }

    pub fn subscribe_request(&mut self, request: &Request) -> Result<Reply, NgError> {
        let (call_id, mcptt) = (name(request, "call-id")?, Mcptt::read(request)?);
        let wanted = request.text("from-tag")?.or(request.text("from-tags")?);
        let is_meant = |dialog: &&Dialog| {
            wanted
                .map_or(matches!(dialog.role, DialogRole::Publisher(_)), |tag| dialog.has_tag(tag))
        };
        let source =
            self.ng.dialogs.of_call(call_id).find(is_meant).ok_or_else(|| self.unknown(call_id))?;
        let DialogRole::Publisher(binding) = &source.role else {
            return Err("Only a publisher can be subscribed to, and not a party to an offer".into());
        };
        let offer = terminate(source, binding, Direction { sends: true, receives: false })?.0;
        let (publisher, group, host) = (
            source[PartyIndex::First].tag.clone(),
            binding.group.clone(),
            source.offer().first_host(),
        );
        flags::check_support(request, &offer, &mut self.warnings)?;
        let tag = match request.text("to-tag")? {
            Some(_) => name(request, "to-tag")?.to_owned(),
            None => self.fresh_id().as_str().replace(':', "-"),
        };
        let mcptt = Mcptt { group: None, ..mcptt };
        let reply = match self.subscription(call_id, &tag) {
            Some(dialog) => self.take_offer(dialog, request, &mcptt, offer),
            None if self.find(call_id, &tag).is_some() => Err("The to-tag is in use".into()),
            None => {
                let mut member = self.new_member(
                    &mcptt.user.clone().unwrap_or_else(|| self.fresh_id()),
                    Some(&group),
                    PartyIndex::Second,
                    false,
                );
                member.publisher = Some(publisher.clone());
                self.open(
                    request,
                    "",
                    DialogRole::Member(member),
                    [Side::Core, Side::Access],
                    host,
                    |context, mut dialog| {
                        dialog[PartyIndex::Second].tag.clone_from(&tag);
                        context.take_offer(dialog, request, &mcptt, offer)
                    },
                )
            }
        };
        Ok(reply?.with(json!({"from-tag": publisher, "from-tags": [publisher], "to-tag": tag})))
    }

    pub fn subscribe_answer(&mut self, request: &Request) -> Result<Reply, NgError> {
        let sdp = flags::sdp(request, &mut self.warnings)?;
        let (call_id, tag) = (name(request, "call-id")?, name(request, "to-tag")?);
        let dialog = self.subscription(call_id, tag).ok_or_else(|| self.unknown(call_id))?;
        self.take_answer(dialog, request, sdp).map(|_| Reply::ok(Value::Null))
    }

    pub fn unsubscribe(&mut self, request: &Request) -> Result<Reply, NgError> {
        let (call_id, tag) = (name(request, "call-id")?, name(request, "to-tag")?);
        self.end(self.subscription(call_id, tag).ok_or_else(|| self.unknown(call_id))?.serial);
        Ok(Reply::ok(Value::Null))
    }

    pub(super) fn provide_publisher(
        &mut self,
        dialog: &mut Dialog,
        binding: &mut GroupBinding,
    ) -> Result<Sdp, NgError> {
        if dialog.offerer != PartyIndex::First {
            return Err("A publisher takes no offer".into());
        }
        let made = PutGroup { shared_leg: Some(false), ..PutGroup::named(binding.group.clone()) };
        let old = self.group_settings(&binding.group).unwrap_or(made);
        if old.floor_control == Some(FloorControl::Local) {
            return Err("The node hosts this group, so its media comes from its members".into());
        }
        binding.codec = old.codec.clone().or(binding.codec.take());
        binding.unpublished.get_or_insert_with(|| old.clone().into());
        let (sdp, audio) = terminate(dialog, binding, Direction { sends: false, receives: true })?;
        let format = choose(&sdp.media[audio], None, ModeSet::NONE, 0)?;
        let stream = dialog[PartyIndex::First].stream(audio);
        let settings = PutGroup {
            source: Some(
                stream
                    .media
                    .known()
                    .ok_or("A publisher's SDP must have the address that it sends from")?,
            ),
            rtcp_port: stream.rtcp_port(),
            source_check: dialog[PartyIndex::First].source_check_of(stream),
            payload_type: Bounded::new(format.payload_type.into()),
            clock_rate: Bounded::new(format.clock_rate),
            srtp: old.srtp.or(Some(sdp.media[audio].is_srtp())),
            shared_leg: old.shared_leg.map(|_| true),
            ..old
        };
        let outcome = self.run(Command::PutGroup(settings.into()))?;
        dialog.parties.iter_mut().for_each(|party| party.set_local(audio, outcome.media));
        (binding.codec, dialog.confirmed) = (format.codec(), true);
        Ok(sdp)
    }

    /// Restores the group's previous source, unless another source has replaced the publisher
    /// since.
    pub(super) fn withdraw_publisher(&mut self, publisher: &Dialog, binding: &GroupBinding) {
        self.withdraw_subscribers(publisher);
        let own = publisher
            .offer()
            .speech()
            .and_then(|audio| publisher[PartyIndex::First].stream(audio).media.known());
        let now = self.group_settings(&binding.group).filter(|now| now.source == own);
        if let Some((now, old)) = now.zip(binding.unpublished.as_deref()) {
            let &PutGroup {
                source,
                source_check,
                rtcp_port,
                payload_type,
                clock_rate,
                srtp,
                shared_leg,
                ..
            } = old;
            let settings = PutGroup {
                source,
                source_check,
                rtcp_port,
                payload_type,
                clock_rate,
                srtp,
                shared_leg,
                ..now
            };
            self.try_run(Command::PutGroup(settings.into()));
        }
    }

    fn withdraw_subscribers(&mut self, publisher: &Dialog) {
        let tag = Some(&publisher[PartyIndex::First].tag);
        let follows = |dialog: &&Dialog| {
            dialog.role.member().is_some_and(|member| member.publisher.as_ref() == tag)
        };
        let serials: Vec<_> = self
            .ng
            .dialogs
            .of_call(&publisher.call_id)
            .filter(follows)
            .map(|dialog| dialog.serial)
            .collect();
        serials.into_iter().for_each(|serial| self.end(serial));
    }

    fn subscription(&self, call_id: &str, tag: &str) -> Option<Dialog> {
        self.find(call_id, tag)
            .filter(|dialog| dialog.role.member().is_some_and(|member| member.publisher.is_some()))
    }

    /// Returns an id for the UE or group that the next dialog makes.
    fn fresh_id(&self) -> Id {
        format!("ng:{}", self.ng.dialogs.next_serial()).parse().expect("it is short")
    }
}

/// Returns the node's own description of a publisher's audio, and the index of that stream.
fn terminate(
    publisher: &Dialog,
    binding: &GroupBinding,
    direction: Direction,
) -> Result<(Sdp, usize), NgError> {
    let offer = publisher.offer();
    let audio = offer.speech().ok_or("The offer has no audio stream")?;
    check_terminable(offer, audio)?;
    let payload_type =
        choose(&offer.media[audio], binding.codec.as_ref(), ModeSet::NONE, 0)?.payload_type;
    let (session, version) = (publisher.serial, publisher[PartyIndex::First].version);
    Ok((
        offer.terminate(&Termination {
            session,
            version,
            audio,
            floor: None,
            payload_type,
            direction,
        }),
        audio,
    ))
}
