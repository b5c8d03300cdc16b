//! Folds row changes, given in the order of writing, into their net effect.
//!
//! Every prefix of the changes left its table in a valid state, so the stream may be cut anywhere.
//! Between two cuts, deletes can go first and inserts last, because a row's absence breaks no unique
//! index. Updates can go at any time. Only moves must keep their order, and they do.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;

use crate::chunk::{RowChange, Rows};

/// What a change costs in memory beyond its text, roughly, in bytes.
const OVERHEAD: usize = 64;

#[derive(Default)]
pub(crate) struct NetEffect {
    tables: BTreeMap<Bytes, Table>,
    size: usize,
}

impl NetEffect {
    pub fn add(&mut self, table: &[u8], path: &[u8], change: RowChange) {
        self.size += change.size() + OVERHEAD;
        if let Some(known) = self.tables.get_mut(table) {
            known.add(change);
        } else {
            let mut new = Table { path: Bytes::copy_from_slice(path), ..Table::default() };
            new.add(change);
            self.tables.insert(Bytes::copy_from_slice(table), new);
        }
    }

    /// Whether a change under this search path can join the table's others.
    pub fn accepts(&self, table: &[u8], path: &[u8]) -> bool {
        self.tables.get(table).is_none_or(|known| known.path == path)
    }

    /// A bound on the bytes held.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Cuts the stream here.
    pub fn take(&mut self) -> impl Iterator<Item = Rows> + use<> {
        let tables = std::mem::take(self).tables.into_iter();
        tables
            .map(|(table, net)| Rows { table, path: net.path.clone(), changes: net.into_changes() })
            .filter(|rows| !rows.changes.is_empty())
    }
}

#[derive(Default)]
struct Table {
    path: Bytes,
    rows: Vec<Row>,
    /// Finds a row by its present text. Equal rows are chained through `Row::equal`.
    present: HashMap<Bytes, usize>,
    /// Each move's row, and what it became.
    moves: Vec<(usize, Bytes)>,
}

/// One row, followed through its changes.
#[derive(Default)]
struct Row {
    before: Option<Bytes>,
    after: Option<Bytes>,
    equal: Option<usize>,
    last_move: Option<usize>,
}

impl Table {
    fn add(&mut self, change: RowChange) {
        let (index, after) = match change {
            RowChange::Insert(new) => (self.follow(None), Some(new)),
            RowChange::Delete(old) => (self.find(old), None),
            RowChange::Update(old, new) => (self.find(old), Some(new)),
            RowChange::Move(old, new) => {
                let index = self.find(old);
                self.rows[index].last_move = Some(self.moves.len());
                self.moves.push((index, new.clone()));
                (index, Some(new))
            }
        };
        let row = &mut self.rows[index];
        row.equal = after.clone().and_then(|text| self.present.insert(text, index));
        row.after = after;
    }

    /// Takes a row with this text out of `present`, or starts to follow one that was stored earlier.
    fn find(&mut self, text: Bytes) -> usize {
        let Some(index) = self.present.remove(&text) else { return self.follow(Some(text)) };
        if let Some(equal) = self.rows[index].equal {
            self.present.insert(text, equal);
        }
        index
    }

    fn follow(&mut self, before: Option<Bytes>) -> usize {
        self.rows.push(Row { before, ..Row::default() });
        self.rows.len() - 1
    }

    fn into_changes(mut self) -> Vec<RowChange> {
        let (mut changes, mut updates, mut inserts) = (Vec::new(), Vec::new(), Vec::new());
        for row in &self.rows {
            match (row.before.clone(), row.after.clone()) {
                (Some(old), None) => changes.push(RowChange::Delete(old)),
                (None, Some(new)) => inserts.push(RowChange::Insert(new)),
                // An update that changes nothing stays: applications use it as a lock.
                (Some(old), Some(new)) if row.last_move.is_none() => {
                    updates.push(RowChange::Update(old, new));
                }
                _ => {}
            }
        }
        changes.append(&mut updates);
        for (number, (index, passing)) in self.moves.into_iter().enumerate() {
            let row = &mut self.rows[index];
            if let (Some(old), Some(after)) = (&mut row.before, &row.after) {
                let new = if row.last_move == Some(number) { after.clone() } else { passing };
                changes.push(RowChange::Move(std::mem::replace(old, new.clone()), new));
            }
        }
        changes.append(&mut inserts);
        changes
    }
}

#[cfg(test)]
mod tests;
