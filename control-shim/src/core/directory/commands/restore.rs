//! Restores records under the keys and on the ports that they had. These changes cannot be rolled
//! back.

use std::hint::black_box;

use talkburst_dataplane::tables::{CallId, PortId, RelayId, Update, WorkerId};

use super::affiliations::leg_on;
use crate::core::api::command::{Affiliate, Id, PutGroup, PutRelay, SetFloorKey};
use crate::core::api::{Code, Refusal};
use crate::core::directory::records::{
    Affiliated, Group, KeyScope, Relay, Ue, UeKey, call_address, claim_of, relay_rx_filter,
};
use crate::core::directory::transaction::Transaction;
use crate::core::directory::{Directory, Edit, StoredPort};

impl Transaction<'_> {
    pub fn clear_ue(&mut self, key: UeKey) {
        if let Some(name) = self.directory.ues.get(key).map(|ue| ue.settings.ue.clone()) {
            self.remove_ue(&name);
        }
    }

    pub fn clear_relay(&mut self, id: RelayId) {
        if let Some(name) = self.directory.relays.get(id).map(|relay| relay.settings.relay.clone())
        {
            self.remove_relay(&name);
        }
    }

    /// Makes room for a group's row. If the name stays the same, the group keeps its members and
    /// frees only its source addresses.
    pub fn clear_group(&mut self, call: CallId, name: Option<&Id>) {
        let group = &self.directory.groups[call];
        if name != Some(&group.settings.group) {
            return self.remove_group(call);
        }
        let settings =
            PutGroup { shared_leg: Some(false), rtcp_port: None, ..group.settings.clone() };
        self.planner.update_shared_leg(
            call,
            self.directory.ports.worker(group.port),
            Update::Listen(call, None),
        );
        self.edit(Edit::Group(call, Some(Group { settings, ..group.clone() }.into())));
    }

    pub fn restore_key(
        &mut self,
        scope: KeyScope,
        settings: Option<SetFloorKey>,
    ) -> Result<(), Refusal> {
        let (ue, group) = match scope {
            KeyScope::Ue(ue) => (Some(ue), None),
            KeyScope::Group(group) => (None, Some(group)),
        };
        self.set_floor_key(&settings.unwrap_or(SetFloorKey {
            ue,
            group,
            key: None,
            salt: None,
            mki: None,
            key_id: None,
            rand: None,
        }))
    }

    pub fn restore_group(
        &mut self,
        call: CallId,
        mut group: Group,
        stored_port: StoredPort,
    ) -> Result<(), Refusal> {
        let directory = &mut *self.directory;
        let settings = &mut group.settings;
        settings.pool.as_ref().map(|pool| directory.find_pool("pool", pool)).transpose()?;
        settings.group = directory.groups.intern_as(call, &settings.group).ok_or_else(twice)?;
        group.port = directory
            .ports
            .reopen(stored_port, group.rx_filter(), group.settings.port.is_none())?
            .port;
        self.install_group(call, group)
    }

    /// Restores a plain relay, and returns its worker.
    pub fn restore_relay(
        &mut self,
        id: RelayId,
        settings: PutRelay,
        [a, b]: [StoredPort; 2],
    ) -> Result<WorkerId, Refusal> {
        self.directory.relays.intern_as(id, &settings.relay).ok_or_else(twice)?;
        let [a, b] = [(a, settings.a), (b, settings.b)].map(|(stored_port, end)| {
            self.directory.ports.reopen(stored_port, relay_rx_filter(&end, 0.into()), true)
        });
        let relay = Relay { settings, ports: [a?.port, b?.port] };
        let worker = self.directory.ports.worker(relay.ports[0]);
        self.directory.check_worker(relay.ports[1], worker)?;
        self.planner.update_relay(id, worker, Update::PutRelay(id, relay.ends().into()));
        self.edit(Edit::Relay(id, Some(relay.into())));
        Ok(worker)
    }

    pub fn restore_ue(
        &mut self,
        key: UeKey,
        mut ue: Ue,
        stored_port: StoredPort,
    ) -> Result<(), Refusal> {
        let directory = &mut *self.directory;
        ue.settings.ue = directory.ues.intern_as(key, &ue.settings.ue).ok_or_else(twice)?;
        ue.user.as_ref().map(|user| directory.find_user("user", user)).transpose()?;
        ue.port = directory.ports.reopen(stored_port, ue.rx_filter(), true)?.port;
        directory.assignments.settle(key, Some(directory.ports.worker(ue.port)));
        let profile = ue.profile(&directory.defaults);
        directory.edit(Edit::Ue(key, Some(ue)));
        self.update_ue(key, |ue| Update::PutUe(ue, profile));
        self.publish_floor_profile(key);
        Ok(())
    }

    /// Reads the records of a UE's groups ahead of their use. Each read misses the cache, and this
    /// lets the processor wait for them all at once.
    pub fn prepare_for(&mut self, key: UeKey, calls: &[usize]) {
        let Directory { groups, ues, .. } = &mut *self.directory;
        ues.links_mut(key).groups.reserve_exact(calls.len());
        let rows = calls
            .iter()
            .filter_map(|&call| Some((groups.get(call.into())?, groups.links(call.into()))));
        for (Group { settings, ad_hoc, .. }, links) in rows.clone() {
            black_box((
                settings.floor_control,
                settings.payload_type,
                settings.multicast.is_some(),
                ad_hoc.is_some(),
                links.members.len(),
            ));
        }
        rows.for_each(|(_, links)| {
            _ = black_box((links.members.last().copied(), links.members_on.first().copied()))
        });
    }

    /// Restores one affiliation, with the ports of its leg and of its address. It must be fast, as it
    /// may run twenty million times when a large node starts.
    pub fn restore_affiliation(
        &mut self,
        key: UeKey,
        call: CallId,
        own: Option<(&Affiliate, [Option<StoredPort>; 2])>,
    ) -> Result<(), Refusal> {
        let directory = &mut *self.directory;
        let unknown = || Refusal::new(Code::NotFound, "it names a group that has no row");
        let (group, (worker, _)) =
            (directory.groups.get(call).ok_or_else(unknown)?, directory.locate(key));
        let mut affiliated = Affiliated::default();
        if let Some((settings, [stored_port, of_address])) = own {
            let leg = leg_on(settings, group, 0.into()).zip(stored_port);
            let leg = leg
                .map(|(leg, stored_port)| directory.ports.reopen(stored_port, leg, true))
                .transpose()?;
            leg.map(|leg| directory.check_worker(leg.port, worker)).transpose()?;
            let claim =
                settings.ue_address.as_deref().map(|own| claim_of(call_address(*own, 0.into())));
            let reopen = |(claim, stored_port)| directory.ports.reopen(stored_port, claim, true);
            let port = claim.zip(of_address).map(reopen).transpose()?.map(|claim| claim.port);
            port.map(|port| directory.check_worker(port, worker)).transpose()?;
            affiliated = Affiliated::new(settings, leg, port);
        }
        // A group's routing does not change from its third member on a worker, or from its second
        // own leg.
        let links = directory.groups.links(call);
        if links.members_on.get(usize::from(worker)).is_none_or(|&count| count < 2)
            || affiliated.leg.is_some() && links.own_legs == 0
        {
            self.planner.involve(directory, call, worker);
        }
        if own.is_none() && directory.affiliation(key, call).is_none() {
            directory.link(key, call);
        } else {
            directory.edit(Edit::Affiliation(key, call, Some(affiliated)));
        }
        if affiliated.address.is_some() {
            self.send_call_address(key, call, affiliated);
        }
        self.send_affiliation(key, call, affiliated);
        Ok(())
    }
}

impl Directory {
    fn check_worker(&self, port: PortId, worker: WorkerId) -> Result<(), Refusal> {
        match self.ports.worker(port) == worker {
            true => Ok(()),
            false => Err(Refusal::new(Code::Conflict, "its ports are on different workers")),
        }
    }
}

fn twice() -> Refusal {
    Refusal::new(Code::Conflict, "another row has its id")
}
