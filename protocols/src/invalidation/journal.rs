//! What a node has promised in its latest view, as its disk has it.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Inv, MAX_HELD, Stamp, View};
use crate::{Certified, Position, Submission, Tip, TxnId, bounded};

/// An entry that the node's log has flushed, and the stamp that it was delivered under.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Checkpoint {
    pub stamp: Stamp,
    pub tip: Tip,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Record<B> {
    /// The node enters a view. All earlier records are void.
    Begin(u64, Tip),
    Accept(Arc<Inv<B>>),
    Withdraw(Stamp),
    Checkpoint(Checkpoint),
}

/// The journal of a sealed view, without keys and bodies.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Report {
    pub checkpoint: Checkpoint,
    /// In order.
    #[serde(deserialize_with = "bounded::list::<_, _, MAX_HELD>")]
    pub held: Vec<(Stamp, TxnId)>,
}

impl Report {
    /// No member can have delivered more than this.
    pub fn reach(&self) -> Position {
        let checkpoint = self.checkpoint.tip.position.raw();
        Position::from_raw(checkpoint.saturating_add(self.held.len() as u64))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Journal<B> {
    seat: u64,
    view: u64,
    checkpoint: Checkpoint,
    held: BTreeMap<Stamp, Arc<Inv<B>>>,
}

impl<B: Clone> Journal<B> {
    /// The `seat` is drawn at random, so that a node that lost its journal cannot speak for it.
    pub fn new(seat: u64) -> Self {
        let checkpoint = Checkpoint { stamp: Stamp::ZERO, tip: Tip::at(Position::START) };
        Self { seat, view: 0, checkpoint, held: BTreeMap::new() }
    }

    pub fn seat(&self) -> u64 {
        self.seat
    }

    pub fn view(&self) -> u64 {
        self.view
    }

    pub fn holds(&self, stamp: Stamp) -> bool {
        self.held.contains_key(&stamp)
    }

    pub fn apply(&mut self, record: Record<B>) {
        match record {
            Record::Begin(view, tip) => {
                let checkpoint = Checkpoint { stamp: Stamp::ZERO, tip };
                *self = Self { view, checkpoint, ..Self::new(self.seat) };
            }
            Record::Accept(inv) => drop(self.held.insert(inv.stamp, inv)),
            Record::Withdraw(stamp) => drop(self.held.remove(&stamp)),
            Record::Checkpoint(checkpoint) => {
                self.checkpoint = checkpoint;
                self.held.retain(|&stamp, _| stamp > checkpoint.stamp);
            }
        }
    }

    /// The fewest records that lead to this state.
    pub fn records(&self) -> Vec<Record<B>> {
        let start =
            [Record::Begin(self.view, self.checkpoint.tip), Record::Checkpoint(self.checkpoint)];
        start.into_iter().chain(self.held.values().cloned().map(Record::Accept)).collect()
    }

    pub fn report(&self) -> Report {
        let held = self.held.values().map(|inv| (inv.stamp, inv.submission.id)).collect();
        Report { checkpoint: self.checkpoint, held }
    }

    /// The entries from the checkpoint to the start of the next view, if it holds them all.
    pub fn entries_before(&self, next: &View) -> Option<Vec<(Certified, B)>> {
        let (mut tip, mut entries) = (self.checkpoint.tip, Vec::new());
        let settlement = next.settlement.as_ref().filter(|it| it.view == self.view)?;
        for inv in self.held.values().filter(|inv| settlement.commits(inv.stamp)) {
            let (entry, body) = inv.entry_after(tip);
            tip = entry.tip();
            entries.push((entry, body));
        }
        (tip == next.start).then_some(entries)
    }
}

impl<B: Clone> Inv<B> {
    pub(super) fn entry_after(&self, tip: Tip) -> (Certified, B) {
        let Submission { id, ref keys, ref body, .. } = self.submission;
        let (position, digest) = tip.successor(id);
        let keys = keys.iter().copied().filter(|key| key.mode.leaves_trace()).collect();
        (Certified { position, id, digest, keys }, body.clone())
    }
}
