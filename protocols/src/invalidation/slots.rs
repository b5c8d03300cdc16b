//! The requests that a member has heard of and not yet delivered, and the rules between them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Inv, Stamp};
use crate::{Claims, Space};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Stage {
    /// Not yet answered.
    Waiting,
    Accepted,
    /// Refused here, or withdrawn. It keeps its place until it is void, because a settlement could
    /// still commit it.
    Spent,
    /// To be delivered once these INVs have arrived.
    Committed(Vec<Stamp>),
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Slot<B> {
    pub inv: Arc<Inv<B>>,
    pub claims: Arc<Claims>,
    pub stage: Stage,
}

impl<B> Slot<B> {
    /// Whether it can have committed, as far as this member knows.
    fn is_held(&self) -> bool {
        matches!(self.stage, Stage::Accepted | Stage::Committed(_))
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        let (earlier, later) =
            if self.inv.stamp < other.inv.stamp { (self, other) } else { (other, self) };
        earlier.inv.stamp > later.inv.seen && later.claims.loses_to(&earlier.claims)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Answer {
    Accept,
    Wait,
    Refuse,
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Slots<B>(pub BTreeMap<Stamp, Slot<B>>);

impl<B> Slots<B> {
    /// Only the older waits for the younger, so waits form no cycle and the oldest gets through.
    ///
    /// | The rival is | older  | younger |
    /// |--------------|--------|---------|
    /// | waiting      | refuse | accept  |
    /// | accepted     | refuse | wait    |
    /// | committed    | refuse | refuse  |
    /// | spent        | accept | accept  |
    pub fn answer(&self, asker: &Slot<B>) -> Answer {
        let against = |rival: &Slot<B>| {
            let answer = match (&rival.stage, rival.inv.age < asker.inv.age) {
                (Stage::Spent, _) | (Stage::Waiting, false) => return Answer::Accept,
                (Stage::Accepted, false) => Answer::Wait,
                _ => Answer::Refuse,
            };
            if asker.conflicts_with(rival) { answer } else { Answer::Accept }
        };
        self.0.values().map(against).max().unwrap_or(Answer::Accept)
    }

    /// Those without an answer, oldest first.
    pub fn waiting(&self) -> Vec<Stamp> {
        let mut waiting: Vec<_> = self.0.values().filter(|it| it.stage == Stage::Waiting).collect();
        waiting.sort_by_key(|slot| slot.inv.age);
        waiting.iter().map(|slot| slot.inv.stamp).collect()
    }

    /// Whether a new request, which comes after all of these, would lose to one that may commit.
    pub fn stand_against(&self, claims: &Claims) -> bool {
        self.0.values().any(|slot| slot.stage != Stage::Spent && claims.loses_to(&slot.claims))
    }

    /// The held requests that make a read of these spaces wait, in order. `None` means all spaces.
    pub fn invalidating(&self, spaces: Option<&[Space]>) -> impl DoubleEndedIterator<Item = Stamp> {
        let touches = move |slot: &Slot<B>| {
            spaces.is_none_or(|spaces| spaces.iter().any(|&space| slot.claims.touches(space)))
        };
        self.0.values().filter(move |slot| slot.is_held() && touches(slot)).map(|it| it.inv.stamp)
    }

    pub fn set(&mut self, stamp: Stamp, stage: Stage) -> Option<Stage> {
        self.0.get_mut(&stamp).map(|slot| std::mem::replace(&mut slot.stage, stage))
    }
}
