//! The certified history: its entries, and a digest that tells two histories apart.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{Key, MAX_KEYS, Position, TxnId, bounded};

/// A hash of every transaction id up to a position, in order. The default is that of no commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Digest(pub u64);

impl Digest {
    /// The digest once `id` has committed at `position`.
    pub fn then(self, position: Position, id: TxnId) -> Self {
        let words = [self.0, position.raw(), id.node.0.into(), id.run, id.serial];
        Self(xxh3_64(words.map(u64::to_le_bytes).as_flattened()))
    }
}

/// The end of a history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tip {
    pub position: Position,
    /// Unknown to a node that has only its database to go by.
    pub digest: Option<Digest>,
}

impl Tip {
    /// The end of a history of which only the position is known.
    pub fn at(position: Position) -> Self {
        Self { position, digest: (position == Position::START).then(Digest::default) }
    }

    /// The digest of the next entry. Where this one is unknown, the chain starts anew.
    pub fn next_digest(self, position: Position, id: TxnId) -> Digest {
        self.digest.unwrap_or_default().then(position, id)
    }

    /// The position and digest that `id` gets if it commits next.
    pub fn successor(self, id: TxnId) -> (Position, Digest) {
        let position = Position::from_raw(self.position.raw().saturating_add(1));
        (position, self.next_digest(position, id))
    }

    /// Whether an entry comes next, as far as digests can tell. One that starts the chain anew says
    /// nothing of the history before it.
    pub fn leads_to(self, entry: &Certified) -> bool {
        let chains_from = |digest: Digest| digest.then(entry.position, entry.id) == entry.digest;
        self.position.raw().checked_add(1) == Some(entry.position.raw())
            && (self.digest.is_none_or(chains_from) || chains_from(Digest::default()))
    }

    /// Whether the two are known to end different histories.
    pub fn contradicts(self, other: Self) -> bool {
        self.position == other.position
            && self.digest.zip(other.digest).is_some_and(|(ours, theirs)| ours != theirs)
    }
}

/// A committed transaction, without its rows.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Certified {
    pub position: Position,
    pub id: TxnId,
    pub digest: Digest,
    /// The claims that later transactions can lose to, so that a log can rebuild a certifier.
    #[serde(deserialize_with = "bounded::list::<_, _, MAX_KEYS>")]
    pub keys: Vec<Key>,
}

impl Certified {
    pub fn tip(&self) -> Tip {
        Tip { position: self.position, digest: Some(self.digest) }
    }
}
