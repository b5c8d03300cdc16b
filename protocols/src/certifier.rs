//! Decides whether a writeset conflicts with one that committed after it started.
//!
//! The same calls give the same answers on every node. History is bounded by widening, never by
//! dropping: a forgotten value counts as a claim on its whole space, and a forgotten space as a
//! claim on everything. So a writeset that has lost once loses for ever, and an old one that keeps
//! to quiet spaces still wins.

use std::collections::VecDeque;

// Seeded at random like the standard map, and several times as fast for short keys.
use foldhash::HashMap;

use crate::{Key, Mode, Position, Space, Starts, TxnId, Verdict};

/// How much a certifier remembers. Nodes that must agree on verdicts must agree on these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    /// The latest claims on single values that are kept exactly.
    pub values: usize,
    /// Spaces with a summary of their own.
    pub spaces: usize,
    /// The latest verdicts that are kept by transaction id.
    pub verdicts: usize,
}

impl Default for Bounds {
    /// About 35 MB when full.
    fn default() -> Self {
        Self { values: 200_000, spaces: 50_000, verdicts: 50_000 }
    }
}

/// The latest positions at which something was claimed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Marks {
    shared: Position,
    exclusive: Position,
}

impl Marks {
    /// The latest of these claims that a new claim in `mode` conflicts with.
    fn rival(self, mode: Mode) -> Position {
        if mode.loses_to(Mode::Shared) { self.latest() } else { self.exclusive }
    }

    fn of(mode: Mode, position: Position) -> Option<Self> {
        match mode {
            Mode::Read | Mode::Observe => None,
            Mode::Shared => Some(Self { shared: position, ..Self::default() }),
            Mode::Exclusive => Some(Self { exclusive: position, ..Self::default() }),
        }
    }

    fn latest(self) -> Position {
        self.shared.max(self.exclusive)
    }

    fn absorb(&mut self, other: Self) {
        self.shared = self.shared.max(other.shared);
        self.exclusive = self.exclusive.max(other.exclusive);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Summary {
    /// Claims that cover every value: what a single value is checked against.
    whole: Marks,
    /// All claims: what the whole space is checked against.
    any: Marks,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certifier {
    bounds: Bounds,
    /// Claims that cover every space.
    everything: Marks,
    spaces: HashMap<Space, Summary>,
    values: HashMap<(Space, u64), Marks>,
    values_by_age: VecDeque<(Position, Space, u64)>,
    verdicts: HashMap<TxnId, Verdict>,
    verdicts_by_age: VecDeque<TxnId>,
}

impl Certifier {
    /// A certifier that knows nothing up to `horizon`, so that any earlier start loses.
    pub fn new(bounds: Bounds, horizon: Position) -> Self {
        Self {
            bounds,
            everything: Marks { shared: horizon, exclusive: horizon },
            spaces: HashMap::default(),
            values: HashMap::default(),
            values_by_age: VecDeque::new(),
            verdicts: HashMap::default(),
            verdicts_by_age: VecDeque::new(),
        }
    }

    /// The verdict already given. Ask this first: a resubmission conflicts with its own first copy.
    pub fn verdict(&self, id: TxnId) -> Option<Verdict> {
        self.verdicts.get(&id).copied()
    }

    /// The latest position that these keys lose to, if any.
    pub fn winner(&self, starts: Starts, keys: &[Key]) -> Option<Position> {
        let lost_to = |key: &Key| Some(self.rival(key)).filter(|&at| at > starts.of(key.since));
        keys.iter().filter_map(lost_to).max()
    }

    /// Records a commit. Positions must rise from call to call.
    pub fn commit(&mut self, id: TxnId, position: Position, keys: &[Key]) {
        for key in keys {
            self.claim(key, position);
        }
        if self.spaces.len() > self.bounds.spaces {
            self.forget_spaces();
        }
        self.remember(id, Verdict::Committed(position));
    }

    /// Records a loss, so that another copy of the submission gets the same verdict.
    pub fn reject(&mut self, id: TxnId, winner: Position) {
        self.remember(id, Verdict::Lost { winner });
    }

    /// How much is remembered now; never more than the bounds.
    pub fn usage(&self) -> Bounds {
        Bounds {
            values: self.values.len().max(self.values_by_age.len()),
            spaces: self.spaces.len(),
            verdicts: self.verdicts.len().max(self.verdicts_by_age.len()),
        }
    }

    fn rival(&self, key: &Key) -> Position {
        let mut marks = self.everything;
        if let Some(summary) = self.spaces.get(&key.space) {
            marks.absorb(if key.value.is_some() { summary.whole } else { summary.any });
        }
        if let Some(exact) = key.value.and_then(|value| self.values.get(&(key.space, value))) {
            marks.absorb(*exact);
        }
        marks.rival(key.mode)
    }

    fn claim(&mut self, key: &Key, position: Position) {
        let Some(marks) = Marks::of(key.mode, position) else { return };
        let summary = self.spaces.entry(key.space).or_default();
        summary.any.absorb(marks);
        let Some(value) = key.value else { return summary.whole.absorb(marks) };
        self.values.entry((key.space, value)).or_default().absorb(marks);
        self.values_by_age.push_back((position, key.space, value));
        if self.values_by_age.len() > self.bounds.values {
            self.forget_value();
        }
    }

    fn forget_value(&mut self) {
        let Some((position, space, value)) = self.values_by_age.pop_front() else { return };
        let Some(&marks) = self.values.get(&(space, value)) else { return };
        // A value that was claimed again has a younger place in the queue.
        if marks.latest() == position {
            self.values.remove(&(space, value));
            // A space with no summary is already covered by `everything`.
            if let Some(summary) = self.spaces.get_mut(&space) {
                summary.whole.absorb(marks);
            }
        }
    }

    /// Keeps the busier half, so that the cost of sorting is spread over many commits.
    fn forget_spaces(&mut self) {
        let mut by_age: Vec<_> =
            self.spaces.iter().map(|(&space, summary)| (summary.any.latest(), space)).collect();
        by_age.sort_unstable();
        by_age.truncate(by_age.len() - self.bounds.spaces / 2);
        for (_, space) in by_age {
            if let Some(summary) = self.spaces.remove(&space) {
                self.everything.absorb(summary.any);
            }
        }
    }

    pub(crate) fn remember(&mut self, id: TxnId, verdict: Verdict) {
        if self.verdicts.insert(id, verdict).is_none() {
            self.verdicts_by_age.push_back(id);
        }
        if self.verdicts_by_age.len() > self.bounds.verdicts
            && let Some(oldest) = self.verdicts_by_age.pop_front()
        {
            self.verdicts.remove(&oldest);
        }
    }
}
