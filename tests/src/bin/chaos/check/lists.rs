//! Recovers each list in full, and from that who depends on whom.

use std::collections::{HashMap, HashSet};

use super::cycles::{Edge, Reason};
use super::{Kind, Verdict};
use crate::history::{Ending, Item, Step, Txn, View};

pub struct Lists<'a> {
    history: &'a [Txn],
    /// From a transaction's id to its index in the history.
    index: HashMap<u64, usize>,
    /// By key, every item in order. One that could not be recovered is `None`.
    orders: Vec<Vec<Option<Item>>>,
    items: HashSet<Item>,
    writers: HashSet<u64>,
}

impl<'a> Lists<'a> {
    pub fn recover(history: &'a [Txn], ending: &Ending, verdict: &mut Verdict) -> Self {
        let index = history.iter().enumerate().map(|(index, txn)| (txn.id, index)).collect();
        let (items, writers) = (HashSet::new(), HashSet::new());
        let mut lists = Self { history, index, orders: Vec::new(), items, writers };
        for last in &ending.lists {
            let order = lists.unwind(last);
            if order.contains(&None) {
                verdict.note(Kind::Garbled, format!("no chain of appends leads to {last:?}"));
            }
            for &item in order.iter().flatten() {
                if lists.append_of(item).is_none_or(|view| view.key != last.key) {
                    verdict.note(Kind::Garbled, format!("nobody put {item:?} in {}", last.key));
                } else if !lists.items.insert(item) {
                    verdict.note(Kind::Duplicate, format!("{item:?} in list {}", last.key));
                }
                lists.writers.insert(item.txn());
            }
            lists.orders.push(order);
        }
        lists
    }

    /// Works back from a list's end: the append of the oldest item so far saw the ones before it.
    fn unwind(&self, last: &View) -> Vec<Option<Item>> {
        let (mut order, mut next) = (vec![None; last.length], Some(last));
        while let Some(view) = next {
            let start = view.start();
            for (slot, item) in order[start..].iter_mut().zip(&view.tail) {
                *slot = Some(*item);
            }
            let oldest = view.tail.first().and_then(|item| self.append_of(*item));
            next = oldest.filter(|earlier| earlier.length == start + 1 && earlier.start() < start);
        }
        order
    }

    fn txn(&self, id: u64) -> Option<&'a Txn> {
        self.index.get(&id).map(|index| &self.history[*index])
    }

    fn append_of(&self, item: Item) -> Option<&'a View> {
        match self.txn(item.txn())?.steps.get(item.step())? {
            Step::Append(view) => Some(view),
            _ => None,
        }
    }

    pub fn contains(&self, item: Item) -> bool {
        self.items.contains(&item)
    }

    pub fn took_effect(&self, txn: u64) -> bool {
        self.writers.contains(&txn)
    }

    fn item_at(&self, key: usize, at: usize) -> Option<Item> {
        *self.orders[key].get(at)?
    }

    /// Also checks every view. A transaction that failed counts as a reader: it too must have seen
    /// a snapshot.
    pub fn dependencies(&self, verdict: &mut Verdict) -> Vec<Edge> {
        let mut edges = Vec::new();
        let mut add = |from: Option<u64>, reason, to: Option<u64>| {
            let index = |id: Option<u64>| self.index.get(&id?).copied();
            if let (Some(from), Some(to)) = (index(from), index(to))
                && from != to
            {
                edges.push(Edge { from, reason, to });
            }
        };
        for pair in self.orders.iter().flat_map(|order| order.windows(2)) {
            add(pair[0].map(Item::txn), Reason::Overwritten, pair[1].map(Item::txn));
        }
        for txn in self.history {
            add(txn.follows, Reason::Followed, Some(txn.id));
            for (index, step) in txn.steps.iter().enumerate() {
                let (Step::Read(view) | Step::Append(view)) = step else { continue };
                match self.snapshot_length(txn, index, view) {
                    Ok(length) => {
                        let writer = |at| self.item_at(view.key, at).map(Item::txn);
                        add(length.checked_sub(1).and_then(writer), Reason::Read, Some(txn.id));
                        add(Some(txn.id), Reason::Missed, writer(length));
                    }
                    Err(kind) => verdict.note(kind, format!("T{} saw {view:?}", txn.id)),
                }
            }
        }
        edges
    }

    /// The length of a list in the snapshot of `txn`, going by the view of one of its steps.
    fn snapshot_length(&self, txn: &Txn, step: usize, view: &View) -> Result<usize, Kind> {
        let own = txn.appends().filter(|(item, it)| it.key == view.key && item.step() <= step);
        let own: Vec<_> = own.map(|(item, _)| item).collect();
        let others = view.tail.strip_suffix(own.as_slice()).ok_or(Kind::OwnWrite)?;
        for (at, &item) in (view.start()..).zip(others) {
            if self.item_at(view.key, at) != Some(item) {
                let is_undone = self.append_of(item).is_some() && !self.took_effect(item.txn());
                return Err(if is_undone { Kind::G1a } else { Kind::Garbled });
            }
        }
        if let Some(last) = others.last()
            && let Some(writer) = self.txn(last.txn())
            && writer.appends().any(|(item, it)| it.key == view.key && item.step() > last.step())
        {
            return Err(Kind::G1b);
        }
        Ok(view.start() + others.len())
    }
}
