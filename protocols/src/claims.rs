//! The keys of one transaction, arranged to be compared with another's before either has a position.

use crate::{Key, Mode, Since, Space};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Claims(Vec<Key>);

impl Claims {
    pub fn new(keys: &[Key]) -> Self {
        let mut keys = keys.to_vec();
        keys.sort_unstable();
        keys.dedup();
        Self(keys)
    }

    pub fn keys(&self) -> &[Key] {
        &self.0
    }

    /// Whether these lose if `earlier` commits after they started, and before them.
    pub fn loses_to(&self, earlier: &Self) -> bool {
        let loses = |later: &Key, earlier: &Key| {
            later.since != Since::Never && later.mode.loses_to(earlier.mode)
        };
        if self.0.len() <= earlier.0.len() {
            self.0.iter().any(|key| earlier.overlapping(key).any(|other| loses(key, other)))
        } else {
            earlier.0.iter().any(|other| self.overlapping(other).any(|key| loses(key, other)))
        }
    }

    /// Whether either order would make one of the two lose.
    pub fn clashes_with(&self, other: &Self) -> bool {
        self.loses_to(other) || other.loses_to(self)
    }

    /// Whether they change or lock anything in a space.
    pub fn touches(&self, space: Space) -> bool {
        self.within(space).iter().any(|key| key.mode.leaves_trace())
    }

    /// Whether each is an exclusive claim on a whole space, as a schema change makes.
    pub fn are_whole_spaces(&self) -> bool {
        self.0.iter().all(|key| key.value.is_none() && key.mode == Mode::Exclusive)
    }

    fn within(&self, space: Space) -> &[Key] {
        equal_range(&self.0, space, |key| key.space)
    }

    fn overlapping(&self, key: &Key) -> impl Iterator<Item = &Key> {
        let space = self.within(key.space);
        let of = |value| equal_range(space, value, |key| key.value);
        let (first, second) = match key.value {
            None => (space, &[][..]),
            value => (of(None), of(value)),
        };
        first.iter().chain(second)
    }
}

fn equal_range<T: Ord>(sorted: &[Key], wanted: T, field: impl Fn(&Key) -> T) -> &[Key] {
    let rest = &sorted[sorted.partition_point(|key| field(key) < wanted)..];
    &rest[..rest.partition_point(|key| field(key) == wanted)]
}
