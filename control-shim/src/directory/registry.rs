//! Gives names the small, dense ids that workers index by.

use std::ops::Index;

use hashbrown::HashMap;

use crate::command::Id;

/// Named records. `Links` is what relates a record to others, and outlives a change of settings.
#[derive(Debug)]
pub struct Registry<Key, Record, Links> {
    rows: Vec<Row<Record, Links>>,
    by_name: HashMap<Id, Key>,
    /// Keys that may have lost their record since the last release.
    doubtful: Vec<Key>,
    free: Vec<Key>,
}

#[derive(Debug)]
struct Row<Record, Links> {
    name: Id,
    record: Option<Record>,
    links: Links,
}

impl<Key, Record, Links> Default for Registry<Key, Record, Links> {
    fn default() -> Self {
        Self { rows: Vec::new(), by_name: HashMap::new(), doubtful: Vec::new(), free: Vec::new() }
    }
}

impl<Key: Copy + From<usize> + Into<usize>, Record, Links: Default> Registry<Key, Record, Links> {
    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn find(&self, name: &str) -> Option<Key> {
        self.by_name.get(name).copied().filter(|&key| self.get(key).is_some())
    }

    /// The key for a name, whether or not it has a record yet.
    pub fn intern(&mut self, name: &Id) -> Key {
        *self.by_name.entry(name.clone()).or_insert_with(|| {
            let row = Row { name: name.clone(), record: None, links: Links::default() };
            let key = self.free.pop().unwrap_or_else(|| self.rows.len().into());
            match self.rows.get_mut(key.into()) {
                Some(reused) => *reused = row,
                None => self.rows.push(row),
            }
            self.doubtful.push(key);
            key
        })
    }

    pub fn name(&self, key: Key) -> &Id {
        &self.rows[key.into()].name
    }

    pub fn get(&self, key: Key) -> Option<&Record> {
        self.rows[key.into()].record.as_ref()
    }

    pub fn replace(&mut self, key: Key, record: Option<Record>) -> Option<Record> {
        if record.is_none() {
            self.doubtful.push(key);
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
        for key in self.doubtful.drain(..).rev() {
            let row = &mut self.rows[key.into()];
            if row.record.is_none() && self.by_name.remove(&row.name).is_some() {
                row.links = Links::default();
                self.free.push(key);
            }
        }
    }
}

impl<Key: Into<usize>, Record, Links> Index<Key> for Registry<Key, Record, Links> {
    type Output = Record;

    fn index(&self, key: Key) -> &Record {
        self.rows[key.into()].record.as_ref().expect("the key has a record")
    }
}
