//! Carries out the commands about affiliations, and about a UE's primary, lock, holds and selection.

use talkburst_dataplane::tables::{
    Affiliation, CallId, FloorMode, FloorRights, PortId, RxFilter, UeId, Update,
};

use super::ues::rewritten_hairpin;
use super::{check_noise_types, check_versions};
use crate::core::api::command::{
    Address, Affiliate, Bounded, Choice, FloorControl, Id, Outcome, Peer, Port, PutUe, SelectGroup,
    SetHold, Side, SourceCheck, UeAddress,
};
use crate::core::api::{Code, Refusal};
use crate::core::directory::ports::PortRequest;
use crate::core::directory::records::{
    Affiliated, Group, KeyScope, Ue, UeKey, call_address, leg_rx_filter, negotiated,
};
use crate::core::directory::transaction::Transaction;
use crate::core::directory::{Directory, Edit};

/// The two things that a UE chooses one call for.
#[derive(Clone, Copy, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum ChoiceKind {
    Primary,
    Lock,
}

impl Transaction<'_> {
    pub(super) fn affiliate(&mut self, settings: &Affiliate) -> Result<Outcome, Refusal> {
        let ue = self.directory.find_ue("ue", &settings.ue)?;
        self.fetch_group(&settings.group)?;
        let call = self.directory.find_group("group", &settings.group)?;
        let old = self.directory.affiliation(ue, call);
        if old.is_none() && self.directory.groups[call].ad_hoc.is_some() {
            return Err(Refusal::field(
                Code::Conflict,
                "group",
                "nobody can join a private call or broadcast",
            ));
        }
        check_noise_types(&settings.payload_types, &settings.noise_payload_types)?;
        self.check_floor_ssrcs(ue, call, settings)?;
        let leg = self.own_leg(ue, call, settings, old.and_then(|old| old.leg))?;
        let port = settings.ue_address.as_deref().map(|own| self.port_for_call(ue, *own, old));
        let affiliated = Affiliated::new(settings, leg, port.transpose()?);
        self.link(ue, call, affiliated)?;
        if old.is_none() {
            self.affiliate_also(ue, self.directory.groups[call].settings.chained.clone())?;
        }
        let addresses =
            affiliated.leg.map(|leg| self.directory.ports.outcome(leg.port)).unwrap_or_default();
        let own = affiliated.address.map(|(_, port)| self.directory.ports.outcome(port));
        let (ue_media, ue_floor) = own.map(|own| (own.media, own.floor)).unwrap_or_default();
        let floor_ssrc = Some(self.directory.uplink_floor_ssrc(ue, call));
        Ok(Outcome { floor_ssrc, ue_media, ue_floor, ..addresses })
    }

    /// Affiliates a UE to implicit or chained groups, and to the groups chained to those. A group
    /// that does not exist, or that the user is not a member of, is skipped so that it cannot keep
    /// the user out.
    pub fn affiliate_also(&mut self, ue: UeKey, groups: Option<Box<[Id]>>) -> Result<(), Refusal> {
        let mut pending = std::collections::VecDeque::from_iter(groups.into_iter().flatten());
        while let Some(id) = pending.pop_front() {
            self.fetch_group(&id)?;
            let Some(call) = self.directory.groups.find(id.as_str()) else { continue };
            let group = &self.directory.groups[call];
            if group.ad_hoc.is_none()
                && self.directory.affiliation(ue, call).is_none()
                && self.check_membership(ue, group).is_ok()
            {
                pending.extend(group.settings.chained.iter().flatten().cloned());
                self.link(ue, call, Affiliated::default())?;
            }
        }
        Ok(())
    }

    pub(super) fn deaffiliate(&mut self, ue: UeKey, call: CallId) {
        if self.directory.affiliation(ue, call).is_some() {
            self.unlink(ue, call);
            self.update_ue(ue, |ue| Update::Deaffiliate(ue, call));
        }
    }

    pub(super) fn choose(&mut self, pick: ChoiceKind, choice: &Choice) -> Result<(), Refusal> {
        let ue = self.directory.find_ue("ue", &choice.ue)?;
        if let Some(fixed) = pick.fixed(&self.directory.ues[ue].settings)
            && choice.call.as_ref() != Some(fixed)
            && choice.only.as_ref().is_none_or(|only| only == fixed)
        {
            let cause = format!("the profile of UE {:?} fixes its {pick} to {fixed:?}", choice.ue);
            return Err(Refusal::field(Code::PolicyForbids, "call", cause));
        }
        let [call, only] = [("call", &choice.call), ("only", &choice.only)]
            .map(|(field, id)| id.as_ref().map(|id| self.call_of(ue, field, id)).transpose());
        match (call?, only?, pick) {
            (call, None, _) => self.update_ue(ue, |ue| pick.update(ue, call)),
            (None, Some(only), ChoiceKind::Primary) => {
                self.update_ue(ue, |ue| Update::DropPrimary(ue, only))
            }
            (None, Some(only), ChoiceKind::Lock) => {
                self.update_ue(ue, |ue| Update::DropLock(ue, only))
            }
            _ => {
                return Err(Refusal::field(
                    Code::InvalidCommand,
                    "only",
                    "it needs `call` to be null",
                ));
            }
        }
        Ok(())
    }

    pub(super) fn set_hold(&mut self, hold: &SetHold) -> Result<(), Refusal> {
        let ue = self.directory.find_ue("ue", &hold.ue)?;
        let call = self.call_of(ue, "call", &hold.call)?;
        self.update_ue(ue, |ue| Update::SetHold(ue, call, hold.hold));
        Ok(())
    }

    pub(super) fn select_group(&mut self, selection: &SelectGroup) -> Result<(), Refusal> {
        let ue = self.directory.find_ue("ue", &selection.ue)?;
        let call =
            selection.group.as_ref().map(|group| self.call_of(ue, "group", group)).transpose()?;
        self.update_ue(ue, |ue| Update::Select(ue, call));
        Ok(())
    }

    pub(super) fn link(
        &mut self,
        ue: UeKey,
        call: CallId,
        affiliated: Affiliated,
    ) -> Result<(), Refusal> {
        self.planner.involve(self.directory, call, self.directory.locate(ue).0);
        let old = self.directory.affiliation(ue, call).unwrap_or_default();
        self.edit(Edit::Affiliation(ue, call, Some(affiliated)));
        self.check_limits(ue)?;
        // This goes first, so that what the floor tells a new member goes to the right address.
        if old.address.is_some() || affiliated.address.is_some() {
            self.send_call_address(ue, call, affiliated);
        }
        self.publish_affiliation(ue, call)?;
        if old.payload_types.is_some() && affiliated.payload_types.is_none() {
            self.update_ue(ue, |ue| Update::SetPayloadTypes(ue, call, None));
        }
        for pick in [ChoiceKind::Primary, ChoiceKind::Lock] {
            if pick.fixed(&self.directory.ues[ue].settings)
                == Some(self.directory.groups.name(call))
            {
                self.update_ue(ue, |ue| pick.update(ue, Some(call)));
            }
        }
        Ok(())
    }

    pub(super) fn unlink(&mut self, ue: UeKey, call: CallId) {
        self.planner.involve(self.directory, call, self.directory.locate(ue).0);
        self.edit(Edit::Affiliation(ue, call, None));
        self.effects.shrunk.push(call);
    }

    /// Checks that a UE, a group and their affiliation agree, and sends the result to the UE's
    /// worker. Any of the three may just have changed.
    pub(super) fn publish_affiliation(&mut self, key: UeKey, call: CallId) -> Result<(), Refusal> {
        let own = self.directory.affiliation(key, call).unwrap_or_default();
        self.check_affiliation(key, call, own)?;
        self.planner.involve(self.directory, call, self.directory.locate(key).0);
        self.send_affiliation(key, call, own);
        Ok(())
    }

    /// Sending an address again makes the worker learn it again.
    pub(super) fn send_call_address(&mut self, key: UeKey, call: CallId, own: Affiliated) {
        if own.has_floor_address() {
            self.publish_floor_profile(key);
        }
        self.update_ue(key, |ue| {
            Update::SetCallAddress(ue, call, own.call_address().map(Box::new))
        });
    }

    /// What few affiliations have goes in updates of its own, which keeps the common one small.
    pub(super) fn send_affiliation(&mut self, key: UeKey, call: CallId, own: Affiliated) {
        let affiliation = self.directory.terms_of(key, call, own);
        self.update_ue(key, |ue| Update::Affiliate(ue, call, affiliation));
        if let Some(types) = own.payload_types {
            self.update_ue(key, |ue| Update::SetPayloadTypes(ue, call, Some(types.into())));
        }
    }

    /// Finds a call by its id, and refuses unless the UE is affiliated to it.
    pub(super) fn call_of(&self, ue: UeKey, field: &str, id: &Id) -> Result<CallId, Refusal> {
        let call = self.directory.find_group(field, id)?;
        self.directory.affiliation(ue, call).map(|_| call).ok_or_else(|| {
            let cause = format!("UE {:?} is not affiliated to {id:?}", self.directory.ues.name(ue));
            Refusal::field(Code::NotAffiliated, field, cause)
        })
    }

    pub(super) fn calls_of(&self, ue: UeKey) -> Vec<CallId> {
        self.directory.ues.links(ue).groups.iter().map(|&(call, _)| call).collect()
    }

    /// A UE's calls are told apart by their floor SSRCs. A key serves both directions, so under one
    /// the two directions need different SSRCs too.
    fn check_floor_ssrcs(&self, ue: UeKey, call: CallId, new: &Affiliate) -> Result<(), Refusal> {
        if new.floor_ssrc.or(new.uplink_floor_ssrc).is_none() {
            return Ok(());
        }
        let directory = &*self.directory;
        for other in self.calls_of(ue).into_iter().filter(|&other| other != call) {
            let downlink = directory.affiliation(ue, other).and_then(|own| own.floor_ssrc);
            let field = if new.floor_ssrc.is_some() && new.floor_ssrc == downlink {
                "floor_ssrc"
            } else if new.uplink_floor_ssrc == Some(directory.uplink_floor_ssrc(ue, other)) {
                "uplink_floor_ssrc"
            } else {
                continue;
            };
            let cause = format!("the UE has it for {:?} already", directory.groups.name(other));
            return Err(Refusal::field(Code::Conflict, field, cause));
        }
        let uplink = new.uplink_floor_ssrc.unwrap_or(directory.floor_key(ue).ssrc(call));
        if new.floor_ssrc == Some(uplink) && directory.key(&KeyScope::Ue(new.ue.clone())).is_some()
        {
            let cause = "the UE sends with it, and under SRTCP each direction needs its own";
            return Err(Refusal::field(Code::Conflict, "floor_ssrc", cause));
        }
        Ok(())
    }

    /// Chooses the node's port for the addresses that a UE has for one call.
    fn port_for_call(
        &mut self,
        ue: UeKey,
        address: UeAddress,
        old: Option<Affiliated>,
    ) -> Result<PortId, Refusal> {
        let floor = address.floor.map(|floor| floor.0.ip);
        check_versions(address.media, "ue_address", [("floor", floor), ("nat", address.nat)])?;
        let own = &self.directory.ues[ue];
        if address.source_check == Some(SourceCheck::Hairpin) && own.rewrites() {
            return Err(rewritten_hairpin());
        } else if !call_address(address, own.port).has_routes {
            return Ok(own.port);
        }
        let rx_filter = |port| call_address(address, port).rx_filter;
        let worker = self.directory.locate(ue).0;
        let mut request = PortRequest::new("ue_address", Side::Access, worker, rx_filter);
        if address.shares_port == Some(true) {
            request.number = Some(self.directory.ports.stored_port(own.port).number);
        }
        let [port] = self.directory.ports.rechoose([request], [old.and_then(|old| old.claim())])?;
        Ok(port)
    }

    /// Sets up a UE's own leg. The leg is on the UE's worker, so that its packets never cross
    /// between cores.
    fn own_leg(
        &mut self,
        ue: UeKey,
        call: CallId,
        settings: &Affiliate,
        present: Option<RxFilter>,
    ) -> Result<Option<RxFilter>, Refusal> {
        let group = &self.directory.groups[call];
        let refuse = |field, cause| Err(Refusal::field(Code::Conflict, field, cause));
        let Some(source) = settings.source else {
            let of_leg = [
                ("floor_source", settings.floor_source.is_some()),
                ("floor_control", settings.floor_control.is_some()),
                ("source_check", settings.source_check.is_some()),
                ("source_floor_ssrc", settings.source_floor_ssrc.is_some()),
                ("rtcp_port", settings.rtcp_port.is_some()),
                ("source_payload_type", settings.source_payload_type.is_some()),
            ];
            let given = of_leg.into_iter().find(|&(_, given)| given);
            return given.map_or(Ok(None), |(field, _)| refuse(field, "it needs a `source` too"));
        };
        let is_remote = leg_control(settings).unwrap_or(group.floor_mode()) == FloorMode::Remote;
        if group.has_local_floor() {
            return refuse(
                "source",
                "the node hosts this group, so there is no server to have a leg to",
            );
        } else if settings.floor_control == Some(FloorControl::Local) {
            return refuse("floor_control", "it must be `remote` or `none`");
        } else if settings.floor_source.is_some() && !is_remote {
            return refuse("floor_source", "it applies only where `floor_control` is `remote`");
        }
        check_versions(
            source,
            "source",
            [("floor_source", settings.floor_source.map(|floor| floor.0.ip))],
        )?;
        let rx_filter = |port| leg_on(settings, group, port).expect("it has a source");
        let request =
            PortRequest::new("source", Side::Core, self.directory.locate(ue).0, rx_filter);
        let [port] = self.directory.ports.rechoose([request], [present])?;
        Ok(Some(request.on(port)))
    }

    fn check_affiliation(&self, key: UeKey, call: CallId, own: Affiliated) -> Result<(), Refusal> {
        self.check_membership(key, &self.directory.groups[call])?;
        let (ue, hosted) =
            (&self.directory.ues[key], self.directory.groups[call].has_local_floor());
        let received = payload_type(ue, &self.directory.groups[call], own);
        let group = &self.directory.groups[call].settings;
        let refuse = |code, field, cause: &str| {
            Err(Refusal::field(
                code,
                field,
                format!("UE {:?} in group {:?}: {cause}", ue.settings.ue, group.group),
            ))
        };
        let payload_type = own.leg_payload_type.or(group.payload_type.map(Bounded::byte));
        let srtp = group.srtp == Some(true);
        if let Some((codec, codecs)) = group.codec.as_ref().zip(ue.settings.codecs.as_ref())
            && !codecs.contains(codec)
        {
            refuse(Code::CodecMismatch, "codecs", &format!("the UE does not have {codec}"))
        } else if own.payload_type.is_some() && payload_type.is_none() && !hosted {
            refuse(
                Code::Conflict,
                "payload_type",
                "the UE has one of its own, and the group names none to replace",
            )
        } else if srtp && received.is_some_and(|own| Some(own) != payload_type) {
            refuse(
                Code::BreaksSrtp,
                "payload_type",
                "end-to-end SRTP authenticates it, so it cannot be replaced",
            )
        } else if srtp && ue.rewrites() {
            refuse(
                Code::BreaksSrtp,
                "header",
                "end-to-end SRTP authenticates it, so it cannot be rewritten",
            )
        } else if own.bearer.is_some() && own.address.is_some() {
            refuse(Code::Conflict, "bearer", "the affiliation has a `ue_address` too")
        } else if own
            .bearer
            .is_some_and(|bearer| bearer.0.ip.is_ipv4() != ue.settings.media.0.ip.is_ipv4())
        {
            refuse(Code::Conflict, "bearer", "it must have the IP version of the UE's `media`")
        } else {
            Ok(())
        }
    }
}

impl Directory {
    /// The header SSRC with which a UE sends a call's floor messages.
    pub fn uplink_floor_ssrc(&self, ue: UeKey, call: CallId) -> u32 {
        let own = self.affiliation(ue, call).and_then(|own| own.uplink_floor_ssrc);
        own.unwrap_or(self.floor_key(ue).ssrc(call))
    }

    /// Builds the affiliation as the UE's worker needs it. `summarise_groups` must know each setting
    /// of a group that this reads.
    pub(super) fn terms_of(&self, key: UeKey, call: CallId, own: Affiliated) -> Affiliation {
        let (ue, group) = (&self.ues[key], &self.groups[call]);
        let control = own.control.unwrap_or(group.floor_mode());
        let open = group.floor_mode() == FloorMode::Open;
        let mut affiliation = Affiliation::default();
        affiliation.leg = own.leg;
        // A private call without floor control does not compete for the UE's stream slots.
        affiliation.bearer =
            own.bearer.map(|bearer| bearer.0).or(open.then_some(ue.settings.media.0));
        (affiliation.payload_type, affiliation.leg_payload_type) =
            (payload_type(ue, group, own), own.leg_payload_type);
        affiliation.leg_floor_ssrc = own.leg_floor_ssrc;
        affiliation.multicast = gets_multicast(ue, group, own);
        if control == FloorMode::Open || ue.settings.floor.is_some() || own.has_floor_address() {
            let mut rights = FloorRights::default();
            (rights.ssrc, rights.max_priority) = (own.floor_ssrc, own.max_priority);
            rights.uplink_ssrc = own.uplink_floor_ssrc;
            (rights.queueing, rights.authorised) = (own.queueing, own.authorised);
            (rights.control, rights.on_demand) = (own.control, own.on_demand);
            let is_talker = group
                .settings
                .talkers
                .as_ref()
                .is_none_or(|talkers| talkers.contains(ue.identity()));
            rights.receive_only = own.receive_only || !is_talker || control == FloorMode::Unmanaged;
            affiliation.floor = Some(rights);
        }
        affiliation
    }

    /// Returns the command that would recreate an affiliation.
    pub fn affiliate_command(&self, ue: UeKey, call: CallId) -> Option<Affiliate> {
        let own = self.affiliation(ue, call)?;
        let listed = |number: u8| Bounded::new(number.into());
        let payload_type = |number: Option<u8>| listed(number?);
        let control = |mode| {
            if mode == FloorMode::Remote { FloorControl::Remote } else { FloorControl::None }
        };
        Some(Affiliate {
            source: own.leg.and_then(|leg| leg.media.only()).map(Peer),
            source_check: own.leg.map(|leg| leg.check).filter(|&own| own != SourceCheck::default()),
            floor_source: own.leg.and_then(|leg| leg.floor.known()).map(Address),
            rtcp_port: own.leg.and_then(|leg| Port::new(leg.rtcp_port?)),
            floor_control: own.control.map(control),
            source_payload_type: payload_type(own.leg_payload_type),
            payload_type: payload_type(own.payload_type),
            payload_types: own.payload_types.map(|own| own.talk().filter_map(listed).collect()),
            noise_payload_types: own
                .payload_types
                .map(|own| own.noise().filter_map(listed).collect()),
            bearer: own.bearer,
            ue_address: own.address.map(|(own, _)| own.into()),
            floor_ssrc: own.floor_ssrc,
            uplink_floor_ssrc: own.uplink_floor_ssrc,
            source_floor_ssrc: own.leg_floor_ssrc,
            max_priority: own.max_priority,
            queueing: own.queueing.then_some(true),
            receive_only: own.receive_only.then_some(true),
            authorised: own.authorised.then_some(true),
            on_demand: own.on_demand.then_some(true),
            ue: self.ues.name(ue).clone(),
            group: self.groups.name(call).clone(),
        })
    }
}

impl Affiliated {
    pub(super) fn new(settings: &Affiliate, leg: Option<RxFilter>, port: Option<PortId>) -> Self {
        Self {
            leg,
            bearer: settings.bearer,
            address: settings.ue_address.as_deref().copied().zip(port),
            payload_type: settings.payload_type.map(Bounded::byte),
            payload_types: negotiated(&settings.payload_types, &settings.noise_payload_types),
            floor_ssrc: settings.floor_ssrc,
            uplink_floor_ssrc: settings.uplink_floor_ssrc,
            leg_floor_ssrc: settings.source_floor_ssrc,
            max_priority: settings.max_priority,
            queueing: settings.queueing.unwrap_or_default(),
            receive_only: settings.receive_only.unwrap_or_default(),
            authorised: settings.authorised.unwrap_or_default(),
            control: leg_control(settings),
            leg_payload_type: settings.source_payload_type.map(Bounded::byte),
            on_demand: settings.on_demand.unwrap_or_default(),
        }
    }
}

/// The UE's own leg, if the affiliation has one.
pub(super) fn leg_on(settings: &Affiliate, group: &Group, port: PortId) -> Option<RxFilter> {
    let is_remote = leg_control(settings).unwrap_or(group.floor_mode()) == FloorMode::Remote;
    let mode = if is_remote { FloorMode::Remote } else { FloorMode::Unmanaged };
    Some(leg_rx_filter(
        port,
        mode,
        (Some(settings.source?), settings.floor_source, settings.rtcp_port),
        settings.source_check,
    ))
}

fn leg_control(settings: &Affiliate) -> Option<FloorMode> {
    let is_remote = settings.floor_control? == FloorControl::Remote;
    Some(if is_remote { FloorMode::Remote } else { FloorMode::Open })
}

/// Returns the payload type that the node must rewrite a group's packets to for a UE, if any. In a
/// group with a local floor, each talker may send a different one.
fn payload_type(ue: &Ue, group: &Group, own: Affiliated) -> Option<u8> {
    let of_group = group.settings.payload_type.map(Bounded::byte);
    let can_map =
        of_group.is_some() || group.has_local_floor() && group.settings.srtp != Some(true);
    let of_ue = ue.settings.payload_type.map(Bounded::byte).filter(|_| can_map && !own.on_demand);
    own.payload_type.or(of_ue).or(of_group.filter(|_| group.has_local_floor()))
}

/// Whether the UE can use the multicast copy: it listens to that bearer, and its unicast packets
/// would be identical.
fn gets_multicast(ue: &Ue, group: &Group, own: Affiliated) -> bool {
    let bearers = ue.listening.as_ref().map_or(&[][..], |listening| &listening.bearers);
    group.settings.multicast.is_some_and(|multicast| bearers.contains(&multicast.tmgi))
        && own.bearer.is_none()
        && own.address.is_none()
        && payload_type(ue, group, own)
            .is_none_or(|own| Some(own) == group.settings.payload_type.map(Bounded::byte))
}

impl ChoiceKind {
    pub fn fixed(self, settings: &PutUe) -> Option<&Id> {
        match self {
            Self::Primary => settings.fixed_primary.as_ref(),
            Self::Lock => settings.fixed_lock.as_ref(),
        }
    }

    pub fn update(self, ue: UeId, call: Option<CallId>) -> Update {
        match self {
            Self::Primary => Update::SetPrimary(ue, call),
            Self::Lock => Update::SetLock(ue, call),
        }
    }
}
