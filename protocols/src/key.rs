//! What a transaction claims, in the form that the certifier compares.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::Position;

/// A family of keys: a table's rows, a unique index, a referenced key, the schema.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Space(pub u64);

impl Space {
    /// The space of a name that is spelled the same on every node.
    pub fn named(name: &[u8]) -> Self {
        Self(xxh3_64(name))
    }
}

/// How a key is claimed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Mode {
    /// Loses to an earlier exclusive claim, and leaves no trace for later ones.
    Read,
    /// Conflicts with exclusive claims, earlier or later.
    Shared,
    /// Conflicts with shared and exclusive claims.
    Exclusive,
    /// Loses to any earlier shared or exclusive claim, and leaves no trace for later ones.
    Observe,
}

impl Mode {
    /// Whether later claims can lose to this one.
    pub fn leaves_trace(self) -> bool {
        matches!(self, Self::Shared | Self::Exclusive)
    }

    pub fn loses_to(self, earlier: Self) -> bool {
        match self {
            Self::Read | Self::Shared => earlier == Self::Exclusive,
            Self::Exclusive | Self::Observe => earlier.leaves_trace(),
        }
    }
}

/// From when on other transactions' claims count against a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Since {
    /// Nothing kept the applier from the key while the transaction ran.
    Begin,
    /// PostgreSQL's own locks kept the applier out until commit was requested.
    Commit,
    /// Earlier claims do not matter. The key only makes later ones lose.
    Never,
}

/// The positions that a node had applied at the two moments that [`Since`] names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Starts {
    pub begin: Position,
    pub commit: Position,
}

impl Starts {
    pub fn of(self, since: Since) -> Position {
        match since {
            Since::Begin => self.begin,
            Since::Commit => self.commit,
            Since::Never => Position::from_raw(u64::MAX),
        }
    }
}

/// One claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key {
    pub space: Space,
    /// The hash of one value, or `None` for every value of the space.
    pub value: Option<u64>,
    pub mode: Mode,
    pub since: Since,
}

impl Key {
    /// An exclusive claim on every value of a space.
    pub fn whole(space: Space) -> Self {
        Self { space, value: None, mode: Mode::Exclusive, since: Since::Begin }
    }
}

/// Collects a transaction's keys, without repeats and in bounded memory.
#[derive(Debug, Default)]
pub struct KeySet {
    /// `None` claims the whole space.
    claims: BTreeMap<(Space, Mode, Since), Option<BTreeSet<u64>>>,
    values: usize,
}

impl KeySet {
    /// Past this many single values, the largest group becomes a claim on its whole space.
    pub const MAX_VALUES: usize = 100_000;

    pub fn insert(&mut self, key: Key) {
        let group = (key.space, key.mode, key.since);
        let claim = self.claims.entry(group).or_insert_with(|| Some(BTreeSet::new()));
        match (key.value, claim) {
            (Some(value), Some(values)) => self.values += usize::from(values.insert(value)),
            (Some(_), None) => {}
            (None, claim) => self.values -= claim.take().map_or(0, |values| values.len()),
        }
        if self.values > Self::MAX_VALUES {
            let size = |claim: &Option<BTreeSet<u64>>| claim.as_ref().map_or(0, BTreeSet::len);
            let largest = self.claims.values_mut().max_by_key(|claim| size(claim));
            self.values -= size(&largest.and_then(Option::take));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.claims.is_empty()
    }

    pub fn into_keys(self) -> Vec<Key> {
        let mut keys = Vec::with_capacity(self.values + self.claims.len());
        for ((space, mode, since), claim) in self.claims {
            let key = |value| Key { space, value, mode, since };
            match claim {
                Some(values) => keys.extend(values.into_iter().map(Some).map(key)),
                None => keys.push(key(None)),
            }
        }
        keys
    }
}
