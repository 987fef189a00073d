//! Maps addresses to UEs and calls, by following a scenario's commands and their results.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use hashbrown::{HashMap, HashSet};
use talkburst_control::command::{
    Address, Affiliate, Command, FloorControl, Id, Outcome, Peer, PutGroup, PutUe,
};
use talkburst_dataplane::wire::Endpoint;

#[derive(Default)]
pub struct AddressMap {
    pub ues: BTreeMap<Id, (PutUe, Outcome)>,
    pub groups: BTreeMap<Id, (Box<PutGroup>, Outcome)>,
    /// The affiliations that have their own leg or bearer, by UE and group.
    affiliations: BTreeMap<(Id, Id), (Affiliate, Outcome)>,
    /// The call on which each UE is currently allowed to talk.
    pub talks_on: HashMap<Id, Id>,
    /// Every UE that the scenario has created so far, even if it was removed again.
    pub ever_ues: HashSet<Id>,
    pub ever_calls: HashSet<Id>,
    has_ad_hoc_calls: bool,
    ingress_ports: HashMap<Endpoint, Vec<IngressPort>>,
    listeners: HashMap<Endpoint, Vec<(Id, Option<Address>)>>,
}

/// A port of the node that accepts packets from some source.
#[derive(Clone)]
pub struct IngressPort {
    pub node: SocketAddr,
    pub is_floor: bool,
    /// A group's shared leg has only `call`. A UE has only `ue`. A UE's own leg has both.
    pub call: Option<Id>,
    pub ue: Option<Id>,
}

impl AddressMap {
    pub fn note(&mut self, commands: &[Command], outcomes: &[Outcome]) {
        let outcomes = outcomes.iter().copied().chain(std::iter::repeat(Outcome::default()));
        if commands
            .iter()
            .zip(outcomes)
            .filter(|(command, outcome)| self.note_one(command, *outcome))
            .count()
            > 0
        {
            self.index();
        }
    }

    pub fn has_ad_hoc_calls(&self) -> bool {
        self.has_ad_hoc_calls
    }

    pub fn ingress_ports(&self, source: Endpoint) -> &[IngressPort] {
        self.ingress_ports.get(&source).map_or(&[], Vec::as_slice)
    }

    /// Returns the UE that a datagram from the node is meant for.
    pub fn listener_at(&self, from: Endpoint, to: Endpoint) -> Option<&Id> {
        let is_own = |node: &Option<Address>| {
            node.is_some_and(|node| SocketAddr::from(node).port() == from.port)
        };
        self.listeners.get(&to)?.iter().find(|(_, node)| is_own(node)).map(|(ue, _)| ue)
    }

    pub fn has_own_leg(&self, ue: &Id, call: &Id) -> bool {
        self.affiliations
            .get(&(ue.clone(), call.clone()))
            .is_some_and(|(own, _)| own.source.is_some())
    }

    /// Whether the node controls the call's floor, so that voice passes through no other server.
    pub fn has_local_floor(&self, call: &Id) -> bool {
        self.groups
            .get(call)
            .is_none_or(|(group, _)| group.floor_control == Some(FloorControl::Local))
    }

    /// Applies one command. Returns true if it may have changed an address.
    fn note_one(&mut self, command: &Command, outcome: Outcome) -> bool {
        match command {
            Command::PutUe(ue) => {
                self.ever_ues.insert(ue.ue.clone());
                self.ues.insert(ue.ue.clone(), (ue.clone(), outcome));
            }
            Command::PutGroup(group) => {
                self.ever_calls.insert(group.group.clone());
                self.groups.insert(group.group.clone(), (group.clone(), outcome));
            }
            Command::Affiliate(own) if own.source.is_some() || own.bearer.is_some() => {
                self.affiliations
                    .insert((own.ue.clone(), own.group.clone()), (own.clone(), outcome));
            }
            Command::Affiliate(own) => {
                return self.affiliations.remove(&(own.ue.clone(), own.group.clone())).is_some();
            }
            Command::Deaffiliate(own) => {
                return self.affiliations.remove(&(own.ue.clone(), own.group.clone())).is_some();
            }
            Command::RemoveUe(gone) => {
                self.ues.remove(&gone.ue);
                self.affiliations.retain(|(ue, _), _| *ue != gone.ue);
            }
            Command::RemoveGroup(gone) => {
                self.groups.remove(&gone.group);
                self.affiliations.retain(|(_, group), _| *group != gone.group);
            }
            Command::StartPrivateCall(start) => {
                let parties = [&start.caller, &start.callee]
                    .into_iter()
                    .filter(|_| start.floor_control == Some(FloorControl::None));
                self.talks_on.extend(parties.map(|ue| (ue.clone(), start.call.clone())));
                self.has_ad_hoc_calls |= self.ever_calls.insert(start.call.clone());
            }
            Command::StartBroadcast(start) => {
                self.has_ad_hoc_calls |= self.ever_calls.insert(start.call.clone())
            }
            _ => return false,
        }
        true
    }

    fn index(&mut self) {
        let known = |peer: Option<Peer>| peer.and_then(Peer::known);
        let groups = self
            .groups
            .iter()
            .map(|(id, (group, node))| (group.source, group.floor_source, node, Some(id), None));
        let legs = self.affiliations.iter().map(|((ue, call), (own, node))| {
            (known(own.source), own.floor_source, node, Some(call), Some(ue))
        });
        let ues = self
            .ues
            .iter()
            .map(|(id, (ue, node))| (ue.media.known(), ue.floor, node, None, Some(id)));
        self.ingress_ports.clear();
        for (media, floor, node, call, ue) in groups.chain(legs).chain(ues) {
            let (media, floor) = (media.map(endpoint), floor.map(endpoint));
            let floor = floor.or(media.filter(|_| call.is_some()).map(default_floor_address));
            for (source, node, is_floor) in [(media, node.media, false), (floor, node.floor, true)]
            {
                if let Some((source, node)) = source.zip(node) {
                    self.ingress_ports.entry(source).or_default().push(IngressPort {
                        node: node.into(),
                        is_floor,
                        call: call.cloned(),
                        ue: ue.cloned(),
                    });
                }
            }
        }
        let bearers =
            self.affiliations.iter().filter_map(|((ue, _), (own, _))| Some((own.bearer?, ue)));
        self.listeners.clear();
        for (address, ue) in
            self.ues.iter().filter_map(|(id, (ue, _))| Some((ue.media.known()?, id))).chain(bearers)
        {
            self.listeners
                .entry(endpoint(address))
                .or_default()
                .push((ue.clone(), self.ues.get(ue).and_then(|(_, node)| node.media)));
        }
    }
}

/// Returns the floor control address of a server for which only the RTP address is given.
pub fn default_floor_address(media: Endpoint) -> Endpoint {
    Endpoint { port: media.port.wrapping_add(1), ..media }
}

fn endpoint(address: Address) -> Endpoint {
    SocketAddr::from(address).into()
}
