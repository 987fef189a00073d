//! Tables whose rows are found by a typed index. Indexing a missing row is a bug, and panics.

use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

/// Rows whose ids the control shim chose.
#[derive(Debug)]
pub struct Table<Id, Row> {
    rows: Vec<Option<Row>>,
    id: PhantomData<Id>,
}

impl<Id, Row> Default for Table<Id, Row> {
    fn default() -> Self {
        Self { rows: Vec::new(), id: PhantomData }
    }
}

impl<Id: Into<usize>, Row> Table<Id, Row> {
    /// One more than the highest index ever used.
    #[inline]
    pub fn span(&self) -> usize {
        self.rows.len()
    }

    #[inline]
    pub fn get(&self, id: Id) -> Option<&Row> {
        self.rows.get(id.into())?.as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, id: Id) -> Option<&mut Row> {
        self.rows.get_mut(id.into())?.as_mut()
    }

    /// The entry for an id, which is `None` if there is no such row.
    pub fn entry(&mut self, id: Id) -> &mut Option<Row> {
        let index = id.into();
        if index >= self.rows.len() {
            self.rows.resize_with(index + 1, || None);
        }
        &mut self.rows[index]
    }

    pub fn remove(&mut self, id: Id) {
        *self.entry(id) = None;
    }

    pub fn iter(&self) -> impl Iterator<Item = (Id, &Row)>
    where
        Id: From<usize>,
    {
        self.rows.iter().enumerate().filter_map(|(index, row)| Some((index.into(), row.as_ref()?)))
    }
}

impl<Id: Into<usize>, Row> Index<Id> for Table<Id, Row> {
    type Output = Row;

    #[inline]
    fn index(&self, id: Id) -> &Row {
        self.get(id).expect("the row exists")
    }
}

impl<Id: Into<usize>, Row> IndexMut<Id> for Table<Id, Row> {
    #[inline]
    fn index_mut(&mut self, id: Id) -> &mut Row {
        self.get_mut(id).expect("the row exists")
    }
}

/// Rows that are given their id on insertion.
#[derive(Debug)]
pub struct Slab<Id, Row> {
    table: Table<Id, Row>,
    free: Vec<Id>,
}

impl<Id, Row> Default for Slab<Id, Row> {
    fn default() -> Self {
        Self { table: Table::default(), free: Vec::new() }
    }
}

impl<Id: Copy + From<usize> + Into<usize>, Row> Slab<Id, Row> {
    /// A slab that holds `capacity` rows without allocating again.
    pub fn with_capacity(capacity: usize) -> Self {
        let table = Table { rows: Vec::with_capacity(capacity), id: PhantomData };
        Self { table, free: Vec::with_capacity(capacity) }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.table.span() - self.free.len()
    }

    /// One more than the highest id that it has given out.
    pub fn span(&self) -> usize {
        self.table.span()
    }

    #[inline]
    pub fn get(&self, id: Id) -> Option<&Row> {
        self.table.get(id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: Id) -> Option<&mut Row> {
        self.table.get_mut(id)
    }

    pub fn insert(&mut self, row: Row) -> Id {
        let id = self.free.pop().unwrap_or_else(|| self.table.span().into());
        *self.table.entry(id) = Some(row);
        id
    }

    pub fn remove(&mut self, id: Id) {
        self.table.remove(id);
        self.free.push(id);
    }
}

impl<Id: Into<usize>, Row> Index<Id> for Slab<Id, Row> {
    type Output = Row;

    #[inline]
    fn index(&self, id: Id) -> &Row {
        &self.table[id]
    }
}

impl<Id: Into<usize>, Row> IndexMut<Id> for Slab<Id, Row> {
    #[inline]
    fn index_mut(&mut self, id: Id) -> &mut Row {
        &mut self.table[id]
    }
}
