//! Divides a long batch into steps, between which the workers forward.
//!
//! Each UE still changes in one step, so it never hears what only half of the batch would select.
//! UEs do not depend on each other, and neither do plain relays or new groups, so these may take
//! their steps in any order. What does depend on each other stays together in one *joint* step: the
//! calls that the batch changes, their members, and whatever passes an address on.

use hashbrown::{HashMap, HashSet};
use talkburst_dataplane::tables::{CallId, RelayId, Routing, RxFilter, SocketId, Update};

use super::{ChangedCall, Plan, Planner, Target};
use crate::core::directory::{Affiliated, Directory, Edit, Group, Relay, Ue, UeKey};

/// A worker applies this many updates in well under a millisecond.
pub const STEP: usize = 512;

/// Updates that must be applied together. Parts are applied in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Part {
    Call(CallId),
    Joint,
    Ue(UeKey),
    Relay(RelayId),
}

impl Planner {
    /// Plans the batch as steps of about `size` updates. `undo` holds the values that it replaced.
    pub fn finish_in_steps(
        mut self,
        directory: &mut Directory,
        undo: &[Edit],
        size: usize,
    ) -> Vec<Plan> {
        if self.updates.len() <= size {
            return vec![self.finish(directory)];
        }
        let mut steps = vec![Plan::new(directory)];
        directory.ports.settle(&mut steps[0].changes);
        let directory = &*directory;
        let mut last = Plan::new(directory);
        for (first, last) in steps[0].changes.iter_mut().zip(&mut last.changes) {
            last.detach = std::mem::take(&mut first.detach);
        }

        for (&call, changed) in &self.calls {
            if let Some(routing) = changed.routing_meanwhile(directory, call) {
                let plan = with_room(&mut steps, directory, size);
                plan.adoptions.extend(changed.adoption(directory, call));
                changed
                    .involved
                    .iter()
                    .for_each(|own| plan.push(own, Update::Route(call, routing)));
            }
        }

        let joint = self.joint_parts(directory, undo);
        let part_of = |target: Target| Some(target.part()).filter(|own| !joint.contains(own));
        let part_of = |target| part_of(target).unwrap_or(Part::Joint);
        let mut updates = std::mem::take(&mut self.updates);
        updates.sort_by_cached_key(|&(target, _)| part_of(target));
        let mut updates = updates.into_iter().peekable();
        while let Some(part) = updates.peek().map(|&(target, _)| part_of(target)) {
            let plan = with_room(&mut steps, directory, size);
            while let Some((target, update)) = updates.next_if(|own| part_of(own.0) == part) {
                self.add_update(plan, directory, target, update);
            }
        }

        for (&call, changed) in &self.calls {
            let known = changed.routing_meanwhile(directory, call).or(changed.before);
            changed.add_routing(with_room(&mut steps, directory, size), directory, call, known);
        }
        steps.push(last);
        steps
    }

    fn joint_parts(&self, directory: &Directory, undo: &[Edit]) -> HashSet<Part> {
        let mut joint = sharing_an_address(directory, undo);
        for &(target, ref update) in &self.updates {
            if let Target::Followers(call) = target
                && self.calls[&call].is_changed_by(update)
            {
                joint.insert(Part::Call(call));
            } else if let Update::RequestFloor(..) | Update::RequestFloorInSdp(..) = update {
                // The first to ask gets the floor.
                joint.insert(target.part());
            }
        }
        let is_joint = |call| joint.contains(&Part::Call(call));
        let calls = self.calls.keys().filter(|&&call| is_joint(call));
        let members = calls.flat_map(|&call| &directory.groups.links(call).members).copied();
        let former_members = undo.iter().filter_map(|edit| match *edit {
            Edit::Affiliation(ue, call, _) if is_joint(call) => Some(ue),
            _ => None,
        });
        let members = Vec::from_iter(members.chain(former_members));
        joint.extend(members.into_iter().map(Part::Ue));
        joint
    }
}

impl ChangedCall {
    /// Whether an update does more than make the group, or repeat its settings.
    fn is_changed_by(&self, update: &Update) -> bool {
        match update {
            Update::PutCall(_, new) => self.before.is_some() && self.replaced.as_ref() != Some(new),
            _ => true,
        }
    }

    /// The routing that serves both the members that are still to leave and those that have joined,
    /// if that differs from the routing before.
    fn routing_meanwhile(&self, directory: &Directory, call: CallId) -> Option<Routing> {
        let before = self.before?;
        let has_own_legs = before.has_own_legs || directory.groups.links(call).own_legs > 0;
        Some(Routing { followers: self.involved, has_own_legs, ..before })
            .filter(|&own| own != before)
    }
}

impl Target {
    fn part(self) -> Part {
        match self {
            Self::Ue(ue, _) => Part::Ue(ue),
            Self::Relay(relay, _) => Part::Relay(relay),
            Self::SharedLeg(call, _) | Self::Followers(call) => Part::Call(call),
            Self::Tables(_) => Part::Joint,
        }
    }
}

/// The last step, or a new one if that is full.
fn with_room<'a>(steps: &'a mut Vec<Plan>, directory: &Directory, size: usize) -> &'a mut Plan {
    let is_full = |plan: &mut Plan| plan.changes.iter().any(|own| own.updates.len() >= size);
    if steps.last_mut().is_none_or(is_full) {
        steps.push(Plan::new(directory));
    }
    steps.last_mut().expect("there is a step")
}

/// The parts that have had the same source on the same port. One must free it before another takes it.
fn sharing_an_address(directory: &Directory, undo: &[Edit]) -> HashSet<Part> {
    let sources = |rx_filters: [Option<RxFilter>; 2]| {
        let on_port = |own: RxFilter| {
            own.sources().map(move |(channel, source)| (SocketId::new(own.port, channel), source))
        };
        rx_filters.into_iter().flatten().flat_map(on_port)
    };
    let edits = || undo.iter().filter_map(|edit| rx_filters(directory, edit));
    let (mut owners, mut sharing) = (HashMap::new(), HashSet::new());
    for (part, [former, _]) in edits() {
        owners.extend(sources(former).map(|source| (source, part)));
    }
    for (part, both) in edits().take_while(|_| !owners.is_empty()) {
        let others = both.into_iter().flat_map(sources).filter_map(|source| owners.get(&source));
        sharing.extend(others.filter(|&&other| other != part).flat_map(|&other| [part, other]));
    }
    sharing
}

/// The receive filters of a record that was edited: as the edit found them, and as they are now.
fn rx_filters(directory: &Directory, undo: &Edit) -> Option<(Part, [[Option<RxFilter>; 2]; 2])> {
    Some(match *undo {
        Edit::Ue(key, ref former) => {
            let both = [former.as_ref(), directory.ues.get(key)];
            (Part::Ue(key), both.map(|ue| [ue.map(Ue::rx_filter), None]))
        }
        Edit::Affiliation(ue, call, former) => {
            let of = |own: Affiliated| [own.leg, own.claim()];
            (
                Part::Ue(ue),
                [former, directory.affiliation(ue, call)]
                    .map(|own| own.map(of).unwrap_or_default()),
            )
        }
        Edit::Group(call, ref former) => {
            let both = [former.as_deref(), directory.groups.get(call)];
            (Part::Call(call), both.map(|group| [group.map(Group::rx_filter), None]))
        }
        Edit::Relay(id, ref former) => {
            let of = |relay: &Relay| relay.rx_filters().map(Some);
            let both = [former.as_deref(), directory.relays.get(id)];
            (Part::Relay(id), both.map(|relay| relay.map(of).unwrap_or_default()))
        }
        Edit::User(..) | Edit::Pool(..) | Edit::Key(..) | Edit::Declared(_) => return None,
    })
}
