//! Gives names the small, dense ids that workers index by.

use std::ops::Index;

use hashbrown::HashMap;

use crate::core::api::command::Id;

/// Records by name and by key. `Links` relates a record to others, and is kept when the record's
/// settings are replaced.
#[derive(Debug)]
pub struct NameTable<Key, Record, Links> {
    rows: Vec<Slot<Record, Links>>,
    by_name: HashMap<Id, Key>,
    /// Keys that may have lost their record since the last release.
    maybe_unused: Vec<Key>,
    free: Vec<Key>,
}

#[derive(Debug)]
struct Slot<Record, Links> {
    name: Id,
    /// Whether the key is assigned to the name.
    taken: bool,
    record: Option<Record>,
    links: Links,
}

impl<Key, Record, Links> Default for NameTable<Key, Record, Links> {
    fn default() -> Self {
        Self {
            rows: Vec::new(),
            by_name: HashMap::new(),
            maybe_unused: Vec::new(),
            free: Vec::new(),
        }
    }
}

impl<Key: Copy + From<usize> + Into<usize>, Record, Links: Default> NameTable<Key, Record, Links> {
    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn find(&self, name: &str) -> Option<Key> {
        self.by_name.get(name).copied().filter(|&key| self.get(key).is_some())
    }

    /// The key for a name, whether or not it has a record yet.
    pub fn intern(&mut self, name: &Id) -> Key {
        *self.by_name.entry(name.clone()).or_insert_with(|| {
            let row =
                Slot { name: name.clone(), taken: true, record: None, links: Links::default() };
            // A key that was given by `intern_as` may still be on the list.
            let mut free = std::iter::from_fn(|| self.free.pop());
            let key = free
                .find(|&key| !self.rows[key.into()].taken)
                .unwrap_or_else(|| self.rows.len().into());
            match self.rows.get_mut(key.into()) {
                Some(reused) => *reused = row,
                None => self.rows.push(row),
            }
            self.maybe_unused.push(key);
            key
        })
    }

    /// Gives a name the key that it had in another process, and returns the table's copy of the
    /// name. Returns `None` if the name or the key belongs to another record.
    pub fn intern_as(&mut self, key: Key, name: &Id) -> Option<Id> {
        let index = key.into();
        if self.find(name.as_str()).is_some_and(|own| own.into() != index) {
            return None;
        } else if self.get(key).is_some() {
            return (self.name(key) == name).then(|| self.name(key).clone());
        }
        let row = |taken| Slot { name: name.clone(), taken, record: None, links: Links::default() };
        while self.rows.len() < index {
            self.free.push(self.rows.len().into());
            self.rows.push(row(false));
        }
        self.free.pop_if(|last| (*last).into() == index);
        match self.rows.get_mut(index) {
            Some(reused) => *reused = row(true),
            None => self.rows.push(row(true)),
        }
        self.by_name.insert(name.clone(), key);
        Some(name.clone())
    }

    pub fn name(&self, key: Key) -> &Id {
        &self.rows[key.into()].name
    }

    pub fn get(&self, key: Key) -> Option<&Record> {
        self.rows.get(key.into())?.record.as_ref()
    }

    pub fn replace(&mut self, key: Key, record: Option<Record>) -> Option<Record> {
        if record.is_none() {
            self.maybe_unused.push(key);
        }
        std::mem::replace(&mut self.rows[key.into()].record, record)
    }

    pub fn links(&self, key: Key) -> &Links {
        &self.rows[key.into()].links
    }

    pub fn links_mut(&mut self, key: Key) -> &mut Links {
        &mut self.rows[key.into()].links
    }

    /// The keys that have a record, from index `start` on.
    pub fn keys_from(&self, start: usize) -> impl Iterator<Item = Key> {
        (start..self.rows.len()).map(Key::from).filter(|&key| self.get(key).is_some())
    }

    /// Frees the keys that have no record.
    pub fn release(&mut self) {
        for key in self.maybe_unused.drain(..).rev() {
            let row = &mut self.rows[key.into()];
            if row.record.is_none() && std::mem::take(&mut row.taken) {
                self.by_name.remove(&row.name);
                row.links = Links::default();
                self.free.push(key);
            }
        }
        if self.free.len() > 2 * self.rows.len() {
            let keys = (0..self.rows.len()).rev().filter(|&index| !self.rows[index].taken);
            self.free = keys.map(Key::from).collect();
        }
    }
}

impl<Key: Into<usize>, Record, Links> Index<Key> for NameTable<Key, Record, Links> {
    type Output = Record;

    fn index(&self, key: Key) -> &Record {
        self.rows[key.into()].record.as_ref().expect("the key has a record")
    }
}
