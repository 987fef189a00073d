//! Restores the plain affiliations of empty tables in bulk.
//!
//! A large node has twenty million, and its groups' records are scattered over far more memory than a
//! cache holds. So a UE's row only notes its groups, and the groups and the workers learn of
//! millions of members at a time.

use hashbrown::HashMap;
use talkburst_dataplane::tables::{AffiliationList, CallId, FloorMode, Update, WorkerId};

use crate::core::api::command::Bounded;
use crate::core::directory::Directory;
use crate::core::directory::records::{Affiliated, FirstFilling, GroupSummary, UeKey};
use crate::core::directory::transaction::Transaction;

/// How many affiliations may wait. A worker links this many in about a second.
const MAX_UNLINKED: usize = 8 << 20;

impl Transaction<'_> {
    /// Affiliates a UE that has just been restored to groups, without settings of its own. Returns
    /// false, and does nothing, unless this is a first filling and all the groups are plain.
    pub fn restore_plain_affiliations(&mut self, key: UeKey, calls: &[usize]) -> bool {
        let directory = &mut *self.directory;
        let Some(mut filling) = directory.first_filling.take() else { return false };
        let is_noted = filling.note(directory, key, calls);
        let is_full =
            filling.lists.iter().map(|list| list.calls().len()).sum::<usize>() >= MAX_UNLINKED;
        directory.first_filling = Some(filling);
        if is_full {
            self.link_plain_affiliations();
        }
        is_noted
    }

    /// Tells the groups and the workers of the affiliations that have only been noted.
    pub fn link_plain_affiliations(&mut self) {
        let Some(filling) = &mut self.directory.first_filling else { return };
        let span = filling.groups.len();
        for (worker, list) in std::mem::take(&mut filling.lists).into_iter().enumerate() {
            self.link_list(worker.into(), &list, span);
            self.planner.update_tables(worker.into(), Update::AffiliateAll(list.into()));
        }
    }

    fn link_list(&mut self, worker: WorkerId, list: &AffiliationList, span: usize) {
        let (directory, mut counts) = (&mut *self.directory, vec![0u32; span]);
        list.calls().iter().for_each(|&call| counts[usize::from(call)] += 1);
        let joined = || (0..span).filter(|&index| counts[index] > 0);
        let (mut members, workers) = (vec![Vec::new(); span], directory.workers());
        for index in joined() {
            self.planner.involve(directory, index.into(), worker);
            let links = directory.groups.links_mut(index.into());
            links.members_on.resize(workers, 0);
            links.members_on[usize::from(worker)] += counts[index];
            members[index] = std::mem::take(&mut links.members);
            members[index].reserve_exact(counts[index] as usize);
        }
        for (ue, calls, _) in list.iter() {
            let key = directory.ue_key(worker, ue);
            let groups = &mut directory.ues.links_mut(key).groups;
            groups.reserve_exact(calls.len());
            for &call in calls {
                let members = &mut members[usize::from(call)];
                groups.push((call, members.len() as u32));
                members.push(key);
            }
        }
        for index in joined() {
            directory.groups.links_mut(index.into()).members = std::mem::take(&mut members[index]);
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
