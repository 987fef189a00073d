//! What the API shows of UEs, groups and calls.

use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use talkburst_dataplane::engine::{
    CallSelection, CallState, EndState, FloorParticipant, Rank, Rule, UeState,
};
use talkburst_dataplane::monitor::Activity;
use talkburst_dataplane::tables::{CallId, RelayId};
use utoipa::{IntoParams, ToSchema};

use super::Controller;
use crate::core::api::command::{
    Address, Bounded, FloorControl, HeaderMode, Id, Kind, LockYieldsTo, Outcome, Peer, PutGroup,
    PutPool, PutUser, RelayEnd, SourceCheck, Tmgi,
};
use crate::core::api::{Code, Name, PastSwitch, Refusal};
use crate::core::directory::{KeyScope, UeKey};
use crate::core::engines::EngineSet;

/// Which part of a list to show.
#[derive(Clone, Copy, Debug, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// The most items on the page. 100 by default.
    #[param(value_type = Option<u32>, minimum = 1, maximum = 1000)]
    limit: Option<Bounded<1, 1000>>,
    /// The `next` value of the previous page.
    #[param(maximum = 4_294_967_295u32)]
    cursor: Option<u32>,
}

/// What can be shown by its id.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, strum::EnumString)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Item {
    Ue,
    Explanation,
    User,
    Group,
    Call,
    Pool,
    Relay,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Page<T> {
    items: Vec<T>,
    /// The `cursor` for the following page. `null` on the last.
    next: Option<usize>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct UeView {
    ue: Id,
    media: Peer,
    floor: Option<Address>,
    /// The addresses that the UE's packets really come from, if it is behind a NAT.
    learned: Outcome,
    /// Whether the UE's floor control has an SRTCP key.
    protected: bool,
    /// The multicast bearers that it receives.
    listening: Vec<Tmgi>,
    /// The node's addresses for this UE.
    node: Outcome,
    /// In a cluster, the node that owns the UE.
    home: Option<Id>,
    worker: usize,
    header: HeaderMode,
    max_streams: u8,
    lock_yields_to: LockYieldsTo,
    fixed_primary: Option<Id>,
    fixed_lock: Option<Id>,
    /// The user who is signed in on the UE.
    user: Option<Id>,
    selected: Option<Id>,
    /// The call in which the UE holds the floor.
    talks_on: Option<Id>,
    primary: Option<Id>,
    lock: Option<Id>,
    groups: Vec<Id>,
    holds: Vec<Id>,
    hearing: Vec<Id>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct GroupView {
    group: Id,
    source: Option<Address>,
    /// The node's addresses that the group's controlling server sends to.
    #[serde(flatten)]
    node: Outcome,
    floor_control: FloorControl,
    kind: Kind,
    priority: u8,
    preempt: bool,
    clock_rate: u32,
    payload_type: Option<u8>,
    srtp: bool,
    burst_gap_ms: u64,
    conversation_ms: u64,
    hang_ms: u64,
    /// Whether floor control with the group's controlling server has an SRTCP key.
    protected: bool,
    /// The settings as they were given, including the optional ones.
    settings: PutGroup,
    /// How many UEs are affiliated on this node.
    members: usize,
    /// In a cluster, the node that owns the group. `null` for a group that a SIP dialog made.
    home: Option<Id>,
    /// The nodes that this node has trunks to for the group.
    trunks: Vec<Id>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct CallView {
    call: Id,
    kind: Kind,
    /// The user who began the call, or last changed its kind.
    initiator: Option<Id>,
    state: Activity,
    /// False while the call is muted because it lacks bearers or members.
    admitted: bool,
    talking: bool,
    /// The UE that holds the floor. `queue` lists those that wait for it. In a call that spans
    /// nodes, both give MCPTT IDs.
    talker: Option<Id>,
    queue: Vec<Id>,
    /// All who hold the floor, with `talker` first.
    talkers: Vec<Id>,
    /// The time of its last packet or change of kind.
    last_activity_ms: u64,
    members: usize,
    /// The number of members who hear the call.
    hearers: usize,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Explanation {
    ue: Id,
    calls: Vec<CallVerdict>,
    /// The UE's last few switches, oldest first.
    switches: Vec<PastSwitch>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct CallVerdict {
    call: Id,
    heard: bool,
    rule: Rule,
    /// The call that this one loses to.
    yields_to: Option<Id>,
    rank: Rank,
    talking: bool,
    /// The header SSRC with which the UE sends this call's floor messages.
    floor_ssrc: u32,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct UserView {
    #[serde(flatten)]
    profile: PutUser,
    /// The UEs that it is signed in on.
    ues: Vec<Id>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct PoolView {
    #[serde(flatten)]
    settings: PutPool,
    /// The number of bearers in use. Urgent calls can push it above the capacity.
    used: u32,
    /// The calls and emergency groups that hold bearers.
    calls: Vec<Id>,
    /// The calls that wait for bearers, in the order of the queue.
    waiting: Vec<Id>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct RelayView {
    relay: Id,
    a: EndView,
    b: EndView,
    /// The DSCP of its packets, if that is not the node's.
    dscp: Option<u8>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct EndView {
    #[serde(flatten)]
    settings: RelayEnd,
    /// The node's RTP address for this end.
    node: Option<Address>,
    /// The address that this end's RTP really comes from.
    learned: Option<Address>,
    /// The number of packets that this end has sent, not counting RTCP.
    packets: u64,
}

impl Paging {
    fn limit(self) -> usize {
        self.limit.map_or(100, |limit| limit.get() as usize)
    }

    fn start(self) -> usize {
        self.cursor.unwrap_or(0) as usize
    }

    /// A page of `keys`, and the cursor that follows it.
    fn cut<Key: Into<usize>>(
        self,
        mut keys: impl Iterator<Item = Key>,
    ) -> (Vec<Key>, Option<usize>) {
        (keys.by_ref().take(self.limit()).collect(), keys.next().map(Into::into))
    }
}

impl<P: EngineSet> Controller<P> {
    /// Returns one item as JSON. Refuses with `wrong_node` if only another node has it.
    pub fn show(&mut self, item: Item, id: &Id) -> Result<Box<RawValue>, Refusal> {
        fn text(view: impl Serialize) -> Box<RawValue> {
            to_raw_value(&view).expect("a view is JSON")
        }
        let name = match item {
            Item::Ue | Item::Explanation => Some(Name::Ue(id.clone())),
            Item::User => Some(Name::User(id.clone())),
            Item::Group | Item::Call => Some(Name::Group(id.clone())),
            Item::Pool | Item::Relay => None,
        };
        name.map(|name| self.check_presence("id", &name)).transpose()?;
        match item {
            Item::Ue => self.ue(id).map(text),
            Item::Explanation => self.explain(id).map(text),
            Item::User => self.user(id).map(text),
            Item::Group => self.group(id).map(text),
            Item::Call => self.call(id).map(text),
            Item::Pool => self.pool(id).map(text),
            Item::Relay => self.relay(id).map(text),
        }
    }

    pub fn ues(&mut self, paging: Paging) -> Result<Page<UeView>, Refusal> {
        let (keys, next) = paging.cut(self.directory.ues.keys_from(paging.start()));
        let states = self.ue_states(&keys)?;
        let items = keys
            .into_iter()
            .zip(states)
            .filter_map(|(key, state)| Some(self.ue_view(key, &state?)));
        Ok(Page { items: items.collect(), next })
    }

    pub fn ue(&mut self, id: &Id) -> Result<UeView, Refusal> {
        let (key, state) = self.ue_state(id)?;
        Ok(self.ue_view(key, &state))
    }

    pub fn explain(&mut self, id: &Id) -> Result<Explanation, Refusal> {
        let (key, state) = self.ue_state(id)?;
        // Read the events first, so that the history is as recent as the state.
        self.read_events()?;
        let calls = state.calls.iter().map(|selection| CallVerdict {
            call: self.name(selection.call),
            heard: selection.heard,
            rule: selection.rule,
            yields_to: selection.yields_to.map(|call| self.name(call)),
            rank: selection.rank,
            talking: selection.talking,
            floor_ssrc: self.directory.uplink_floor_ssrc(key, selection.call),
        });
        let switches = self.directory.ues.links(key).history.to_vec();
        Ok(Explanation { ue: id.clone(), calls: calls.collect(), switches })
    }

    pub fn groups(&self, paging: Paging) -> Page<GroupView> {
        let (keys, next) = paging.cut(
            self.directory
                .groups
                .keys_from(paging.start())
                .filter(|&call| self.directory.groups[call].ad_hoc.is_none()),
        );
        Page { items: keys.into_iter().map(|call| self.group_view(call)).collect(), next }
    }

    pub fn group(&self, id: &Id) -> Result<GroupView, Refusal> {
        Ok(self.group_view(self.directory.find_group("id", id)?))
    }

    pub fn users(&self, paging: Paging) -> Page<UserView> {
        let (keys, next) = paging.cut(self.directory.users.keys_from(paging.start()));
        Page { items: keys.into_iter().map(|user| self.user_view(user)).collect(), next }
    }

    pub fn user(&self, id: &Id) -> Result<UserView, Refusal> {
        Ok(self.user_view(self.directory.find_user("id", id)?))
    }

    pub fn pools(&self, paging: Paging) -> Page<PoolView> {
        let pools: Vec<_> = self.directory.pools.values().collect();
        let (indices, next) = paging.cut(paging.start()..pools.len());
        Page {
            items: indices.into_iter().map(|index| self.pool_view(pools[index])).collect(),
            next,
        }
    }

    pub fn pool(&self, id: &Id) -> Result<PoolView, Refusal> {
        Ok(self.pool_view(self.directory.find_pool("id", id)?))
    }

    pub fn relays(&mut self, paging: Paging) -> Result<Page<RelayView>, Refusal> {
        let (keys, next) = paging.cut(self.directory.relays.keys_from(paging.start()));
        Ok(Page { items: self.relay_views(&keys)?, next })
    }

    pub fn relay(&mut self, id: &Id) -> Result<RelayView, Refusal> {
        let relay = self.directory.find_relay("id", id)?;
        Ok(self.relay_views(&[relay])?.pop().expect("a worker has each of its relays"))
    }

    fn relay_views(&mut self, relays: &[RelayId]) -> Result<Vec<RelayView>, Refusal> {
        let states = self.relay_states(relays)?;
        let end = |settings, port, state: EndState| EndView {
            settings,
            node: self.directory.ports.outcome(port).media,
            learned: state.learned[0].map(Address),
            packets: state.rtp.packets,
        };
        let views = relays.iter().zip(states).filter_map(|(&id, states)| {
            let (relay, [a, b]) = (&self.directory.relays[id], states?);
            let (a, b) = (
                end(relay.settings.a, relay.ports[0], a),
                end(relay.settings.b, relay.ports[1], b),
            );
            Some(RelayView {
                relay: relay.settings.relay.clone(),
                a,
                b,
                dscp: relay.settings.dscp.map(|dscp| dscp.byte()),
            })
        });
        Ok(views.collect())
    }

    /// Lists the running calls. The workers are queried a page of groups at a time, so that none is
    /// held up.
    pub fn calls(&mut self, paging: Paging) -> Result<Page<CallView>, Refusal> {
        let mut items = Vec::new();
        let mut next = Some(paging.start());
        while let Some(start) = next {
            let groups;
            (groups, next) = paging.cut(self.directory.groups.keys_from(start));
            for (call, view) in groups.iter().zip(self.call_views(&groups)?) {
                if view.is_some() && items.len() == paging.limit() {
                    return Ok(Page { items, next: Some((*call).into()) });
                }
                items.extend(view);
            }
        }
        Ok(Page { items, next })
    }

    pub fn call(&mut self, id: &Id) -> Result<CallView, Refusal> {
        let call = self.directory.find_group("id", id)?;
        let idle =
            || Refusal::field(Code::NotFound, "id", format!("no call is running on group {id:?}"));
        self.call_views(&[call])?.pop().flatten().ok_or_else(idle)
    }

    fn ue_state(&mut self, id: &Id) -> Result<(UeKey, UeState), Refusal> {
        let key = self.directory.find_ue("id", id)?;
        let state = self.ue_states(&[key])?.pop().flatten();
        Ok((key, state.expect("a worker has each of its UEs")))
    }

    fn ue_view(&self, key: UeKey, state: &UeState) -> UeView {
        let ue = &self.directory.ues[key];
        let profile = ue.profile(&self.directory.defaults);
        let calls = |wanted: fn(&&CallSelection) -> bool| {
            state.calls.iter().filter(wanted).map(|selection| self.name(selection.call)).collect()
        };
        let learns = profile.nat.is_some() || profile.source_check == SourceCheck::Handover;
        let [media, floor] = state.learned.map(|learned| learned.filter(|_| learns).map(Address));
        UeView {
            ue: ue.settings.ue.clone(),
            learned: Outcome { media, floor, ..Outcome::default() },
            protected: self.directory.key(&KeyScope::Ue(ue.settings.ue.clone())).is_some(),
            listening: ue
                .listening
                .iter()
                .flat_map(|listening| listening.bearers.iter().copied())
                .collect(),
            media: ue.settings.media,
            floor: ue.settings.floor,
            node: self.directory.ports.outcome(ue.port),
            home: self.directory.cluster.name.clone(),
            worker: self.directory.locate(key).0.into(),
            header: profile.header,
            max_streams: profile.max_streams,
            lock_yields_to: profile.lock_yields_to,
            fixed_primary: ue.settings.fixed_primary.clone(),
            fixed_lock: ue.settings.fixed_lock.clone(),
            user: ue.user.clone(),
            selected: state.selected.map(|call| self.name(call)),
            talks_on: state.talks_on.map(|call| self.name(call)),
            primary: state.primary.map(|call| self.name(call)),
            lock: state.lock.map(|call| self.name(call)),
            groups: calls(|_| true),
            holds: calls(|selection| selection.held),
            hearing: calls(|selection| selection.heard),
        }
    }

    fn group_view(&self, call: CallId) -> GroupView {
        let group = &self.directory.groups[call];
        let profile = self.directory.call_profile(group);
        GroupView {
            group: self.name(call),
            source: group.settings.source,
            node: self.directory.ports.outcome(group.port),
            floor_control: group.settings.floor_control.unwrap_or_default(),
            kind: profile.kind,
            priority: profile.priority,
            preempt: profile.preempt,
            clock_rate: profile.clock_rate,
            payload_type: profile.payload_type,
            srtp: profile.srtp,
            burst_gap_ms: profile.burst_gap.as_millis() as u64,
            conversation_ms: profile.conversation.as_millis() as u64,
            hang_ms: profile.hang.as_millis() as u64,
            protected: profile.hop_key.is_some(),
            home: group
                .sharing
                .as_ref()
                .and(group.owner_node().or(self.directory.cluster.name.as_ref()))
                .cloned(),
            trunks: group.peers().into_iter().map(|(node, _)| node.clone()).collect(),
            settings: group.settings.clone(),
            members: self.directory.groups.links(call).members.len(),
        }
    }

    fn user_view(&self, user: usize) -> UserView {
        let ues =
            self.directory.users.links(user).iter().map(|&ue| self.directory.ues.name(ue).clone());
        let mut ues: Vec<_> = ues.collect();
        ues.sort();
        UserView { profile: self.directory.users[user].clone(), ues }
    }

    fn pool_view(&self, settings: &PutPool) -> PoolView {
        let (used, calls, waiting) = self.admission.pool(&settings.pool);
        let [calls, waiting] =
            [calls, waiting].map(|calls| calls.into_iter().map(|call| self.name(call)).collect());
        PoolView { settings: settings.clone(), used, calls, waiting }
    }

    /// Returns each group's running call, or `None` if it has none.
    fn call_views(&mut self, groups: &[CallId]) -> Result<Vec<Option<CallView>>, Refusal> {
        let followed: Vec<_> =
            groups.iter().map(|&call| (call, self.directory.followers(call))).collect();
        let states = self.call_states(&followed)?;
        let name = |speaker| match speaker {
            FloorParticipant::Ue(worker, ue) => {
                Some(self.directory.ues.name(self.directory.ue_key(worker, ue)).clone())
            }
            FloorParticipant::Named(identity) => String::from_utf8_lossy(&identity).parse().ok(),
        };
        let view = |call, state: CallState| {
            Some(CallView {
                call: self.name(call),
                kind: state.kind,
                initiator: self.journal.initiator(call),
                state: state.activity,
                admitted: !state.suspended,
                talker: state.talker.and_then(name),
                talkers: state.talkers.into_iter().filter_map(name).collect(),
                queue: state.queue.into_iter().filter_map(name).collect(),
                talking: state.talking,
                last_activity_ms: self.journal.millis(state.last_activity?),
                members: self.directory.groups.links(call).members.len(),
                hearers: state.hearers,
            })
        };
        Ok(groups.iter().zip(states).map(|(&call, state)| view(call, state?)).collect())
    }

    fn name(&self, call: CallId) -> Id {
        self.directory.groups.name(call).clone()
    }
}
