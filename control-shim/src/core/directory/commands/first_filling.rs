//! Restores the plain affiliations of empty tables in bulk.
//!
//! A large node has twenty million, and its groups' records are scattered over far more memory than a
//! cache holds. So a UE's row only notes its groups, and the groups and the workers learn of
//! millions of members at a time.

use std::sync::Arc;

use hashbrown::HashMap;
use talkburst_dataplane::tables::{AffiliationList, CallId, FloorMode, Update, WorkerId};

use crate::core::api::command::Bounded;
use crate::core::directory::Directory;
use crate::core::directory::records::{Affiliated, FirstFilling, GroupSummary, UeKey};
use crate::core::directory::transaction::Transaction;

/// How many affiliations may wait. A worker links this many in well under a second.
const MAX_UNLINKED: usize = 4 << 20;

impl Transaction<'_> {
    /// Tells the workers of the affiliations that have only been noted. The lists that it returns
    /// must go to [`Directory::link_members`], which can run while the workers do their part.
    pub fn publish_plain_affiliations(&mut self) -> Vec<Arc<AffiliationList>> {
        let lists = self.directory.first_filling.as_mut().map(|own| std::mem::take(&mut own.lists));
        let (lists, workers) = (lists.unwrap_or_default(), self.directory.workers());
        let publish = |(worker, list): (usize, AffiliationList)| {
            for (call, count) in list.counts() {
                self.planner.involve(self.directory, call, worker.into());
                let members_on = &mut self.directory.groups.links_mut(call).members_on;
                members_on.resize(workers, 0);
                members_on[worker] += count as u32;
            }
            let list = Arc::new(list);
            self.planner.update_tables(worker.into(), Update::AffiliateAll(list.clone()));
            list
        };
        lists.into_iter().enumerate().map(publish).collect()
    }
}

impl Directory {
    /// Notes that a UE that has just been restored is in these groups, without settings of its own.
    /// Returns false, and does nothing, unless this is a first filling and all the groups are plain.
    pub fn note_plain_affiliations(&mut self, key: UeKey, calls: &[usize]) -> bool {
        let Some(mut filling) = self.first_filling.take() else { return false };
        let is_noted = filling.note(self, key, calls);
        self.first_filling = Some(filling);
        is_noted
    }

    /// Whether so many affiliations have only been noted that they should be published now.
    pub fn has_many_unlinked(&self) -> bool {
        let lists = self.first_filling.iter().flat_map(|own| &own.lists);
        lists.map(AffiliationList::len).sum::<usize>() >= MAX_UNLINKED
    }

    /// Links the UEs and the groups of one worker's list to each other.
    pub fn link_members(&mut self, worker: WorkerId, list: &AffiliationList) {
        let (counts, mut members) = (Vec::from_iter(list.counts()), Vec::new());
        for &(call, count) in &counts {
            members.resize(usize::from(call) + 1, Vec::new());
            members[usize::from(call)] = std::mem::take(&mut self.groups.links_mut(call).members);
            members[usize::from(call)].reserve_exact(count);
        }
        for (ue, calls, _) in list.iter() {
            let key = self.ue_key(worker, ue);
            let groups = &mut self.ues.links_mut(key).groups;
            groups.reserve_exact(calls.len());
            for &call in calls {
                let members = &mut members[usize::from(call)];
                groups.push((call, members.len() as u32));
                members.push(key);
            }
        }
        for (call, _) in counts {
            self.groups.links_mut(call).members = std::mem::take(&mut members[usize::from(call)]);
        }
    }
}

impl FirstFilling {
    fn note(&mut self, directory: &Directory, key: UeKey, calls: &[usize]) -> bool {
        // All groups' rows come before the first UE's.
        if self.groups.is_empty() {
            self.groups = summarise_groups(directory);
        }
        let is_plain_and_new = |&call: &usize| {
            let group = self.groups.get_mut(call).and_then(Option::as_mut);
            group.is_some_and(|group| group.last_member.replace(key) != Some(key))
        };
        if !calls.iter().all(is_plain_and_new) {
            return false;
        }
        self.lists.resize_with(directory.workers(), Default::default);
        let (worker, ue) = directory.locate(key);
        let like = |call: usize| self.groups[call].map_or(call.into(), |group| group.like);
        for alike in calls.chunk_by(|&a, &b| like(a) == like(b)) {
            let terms = directory.terms_of(key, like(alike[0]), Affiliated::default());
            self.lists[usize::from(worker)].push(ue, alike.iter().map(|&call| call.into()), terms);
        }
        true
    }
}

/// A group is plain unless it treats some members differently from others.
fn summarise_groups(directory: &Directory) -> Vec<Option<GroupSummary>> {
    let (mut summaries, mut firsts) = (Vec::new(), HashMap::<_, CallId>::new());
    for call in directory.groups.keys_from(0) {
        let (mode, settings) =
            (directory.groups[call].floor_mode(), &directory.groups[call].settings);
        summaries.resize(usize::from(call), None);
        let is_plain =
            mode != FloorMode::Open && settings.multicast.is_none() && settings.talkers.is_none();
        let terms = (mode as u8, settings.payload_type.map(Bounded::byte), settings.srtp);
        let summary =
            || GroupSummary { like: *firsts.entry(terms).or_insert(call), last_member: None };
        summaries.push(is_plain.then(summary));
    }
    summaries
}
