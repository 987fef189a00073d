//! The table of dialogs, which changes in steps that can be rolled back.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;

use hashbrown::HashMap;

use super::dialog::{Dialog, Serial};
use super::roles::GroupBinding;
use crate::core::api::command::Id;

#[derive(Default)]
pub struct DialogTable {
    by_serial: BTreeMap<Serial, Box<Dialog>>,
    by_call: HashMap<String, Vec<Serial>>,
    by_user: HashMap<Id, Vec<Serial>>,
    /// For each group, the binding that its dialogs share, and the number of those dialogs.
    by_group: HashMap<Id, (GroupBinding, usize)>,
    expiries: BTreeSet<(u64, Serial)>,
    /// When to look next whether a dialog still has media. This is not stored.
    media_checks: BTreeSet<(u64, Serial)>,
    media_check_of: HashMap<Serial, u64>,
    last_serial: Serial,
    /// What the dialogs were before each change since the last commit.
    undo: Vec<(Serial, Option<Box<Dialog>>)>,
}

impl DialogTable {
    pub fn len(&self) -> usize {
        self.by_serial.len()
    }

    pub fn next_serial(&self) -> Serial {
        self.last_serial + 1
    }

    pub fn get(&self, serial: Serial) -> Option<&Dialog> {
        self.by_serial.get(&serial).map(Box::as_ref)
    }

    pub fn call_ids(&self) -> impl ExactSizeIterator<Item = &String> {
        self.by_call.keys()
    }

    pub fn of_call(&self, call_id: &str) -> impl Iterator<Item = &Dialog> {
        self.by_call.get(call_id).into_iter().flatten().filter_map(|&serial| self.get(serial))
    }

    pub fn of_user<'a>(&'a self, user: &Id) -> impl Iterator<Item = &'a Dialog> + use<'a> {
        self.by_user.get(user).into_iter().flatten().filter_map(|&serial| self.get(serial))
    }

    pub fn binding(&self, group: &Id) -> Option<&GroupBinding> {
        self.by_group.get(group).map(|(binding, _)| binding)
    }

    pub fn next_expiry(&self) -> Option<u64> {
        self.expiries.first().into_iter().chain(self.media_checks.first()).map(|&(at, _)| at).min()
    }

    pub fn expired(&self, now_ms: u64) -> Option<&Dialog> {
        self.get(self.expiries.first().filter(|&&(at, _)| at <= now_ms)?.1)
    }

    /// The dialogs whose media is due to be checked.
    pub fn due_for_media_check(&self, now_ms: u64) -> impl Iterator<Item = &Dialog> {
        self.media_checks.range(..(now_ms + 1, 0)).filter_map(|&(_, serial)| self.get(serial))
    }

    pub fn set_media_check(&mut self, serial: Serial, at: Option<u64>) {
        if let Some(old) = self.media_check_of.remove(&serial) {
            self.media_checks.remove(&(old, serial));
        }
        self.media_checks.extend(at.map(|at| (at, serial)));
        self.media_check_of.extend(at.map(|at| (serial, at)));
    }

    pub fn put(&mut self, dialog: Dialog) {
        let serial = dialog.serial;
        let before = self.replace(serial, Some(dialog.into()));
        self.undo.push((serial, before));
    }

    pub fn remove(&mut self, serial: Serial) -> Option<Box<Dialog>> {
        let before = self.replace(serial, None);
        self.undo.push((serial, before.clone()));
        before
    }

    pub fn serials(&self) -> impl Iterator<Item = Serial> {
        self.by_serial.keys().copied()
    }

    /// Lists the dialogs that have changed since the last commit.
    pub fn changed(&self) -> impl Iterator<Item = Serial> {
        self.undo.iter().map(|&(serial, _)| serial)
    }

    pub fn restore(&mut self, serial: Serial, dialog: Option<Dialog>) {
        self.replace(serial, dialog.map(|dialog| Dialog { serial, ..dialog }.into()));
    }

    /// Restarts every dialog's timeout, because the wall clock may have stepped since it was
    /// stored.
    pub fn restart_timeouts(&mut self, now_ms: u64) {
        let timed = self.expiries.iter().chain(&self.media_checks).map(|&(_, serial)| serial);
        for serial in BTreeSet::from_iter(timed) {
            let Some(mut dialog) = self.replace(serial, None) else { continue };
            let offers = dialog.pending.iter_mut().map(|offer| &mut offer.expires_ms);
            for at in offers.chain(&mut dialog.expires_ms) {
                *at = now_ms + at.saturating_sub(dialog.signalled_ms);
            }
            dialog.signalled_ms = now_ms;
            self.replace(serial, Some(dialog));
        }
    }

    pub fn mark(&self) -> usize {
        self.undo.len()
    }

    pub fn roll_back(&mut self, mark: usize) {
        for (serial, before) in self.undo.split_off(mark).into_iter().rev() {
            self.replace(serial, before);
        }
    }

    pub fn commit(&mut self) {
        self.undo = Vec::new();
    }

    fn replace(&mut self, serial: Serial, new: Option<Box<Dialog>>) -> Option<Box<Dialog>> {
        let old = self.by_serial.remove(&serial);
        if let Some(old) = &old {
            unlist(&mut self.by_call, &old.call_id, serial);
            old.role.user().into_iter().for_each(|user| unlist(&mut self.by_user, user, serial));
            self.expiries.remove(&(old.deadline_ms().unwrap_or_default(), serial));
            if let Some(GroupBinding { group, .. }) = old.role.binding()
                && let Some((_, count)) = self.by_group.get_mut(group)
            {
                *count -= 1;
                if *count == 0 {
                    self.by_group.remove(group);
                }
            }
        }
        let check =
            new.as_ref().and_then(|new| Some(new.signalled_ms + u64::from(new.media_timeout_ms?)));
        self.set_media_check(serial, check);
        if let Some(new) = new {
            self.last_serial = self.last_serial.max(serial);
            list(&mut self.by_call, &new.call_id, serial);
            new.role.user().into_iter().for_each(|user| list(&mut self.by_user, user, serial));
            self.expiries.extend(new.deadline_ms().map(|at| (at, serial)));
            if let Some(binding) = new.role.binding() {
                let (common, count) =
                    self.by_group.entry(binding.group.clone()).or_insert((binding.clone(), 0));
                if common.codec.is_none() {
                    (common.codec, common.modes) = (binding.codec.clone(), binding.modes);
                }
                common.unpublished = common.unpublished.take().or(binding.unpublished.clone());
                *count += 1;
            }
            self.by_serial.insert(serial, new);
        }
        old
    }
}

/// Adds a dialog to an index. Entries are sorted by serial, so that a restart keeps their order.
fn list<Key: Clone + Eq + Hash>(index: &mut HashMap<Key, Vec<Serial>>, key: &Key, serial: Serial) {
    let serials = index.entry(key.clone()).or_default();
    serials.insert(serials.partition_point(|&other| other < serial), serial);
}

fn unlist<Key: Eq + Hash>(index: &mut HashMap<Key, Vec<Serial>>, key: &Key, serial: Serial) {
    let Some(serials) = index.get_mut(key) else { return };
    serials.retain(|&other| other != serial);
    if serials.is_empty() {
        index.remove(key);
    }
}
