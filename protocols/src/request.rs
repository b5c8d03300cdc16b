//! What a node asks of whoever orders commits, and the answers.

use serde::{Deserialize, Serialize};

use crate::{Key, Position, Starts, TxnId, bounded, locks};

/// The most keys in one request. Room for [`crate::KeySet::MAX_VALUES`] single values
/// and a whole-space claim on each relation of a very large schema.
pub const MAX_KEYS: usize = 500_000;

/// A writeset that asks to commit. Protocols never look into its body, `B`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Submission<B> {
    pub id: TxnId,
    pub starts: Starts,
    #[serde(deserialize_with = "bounded::list::<_, _, MAX_KEYS>")]
    pub keys: Vec<Key>,
    pub body: B,
}

impl<B> Submission<B> {
    /// The same submission with its body in another form.
    pub fn with_body<C>(self, body: C) -> Submission<C> {
        Submission { id: self.id, starts: self.starts, keys: self.keys, body }
    }
}

/// Pairs a request that is not a submission with its reply. Unique within a node's process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ticket(pub u64);

/// A request that carries no writeset.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// Asks for the latest position.
    Head(Ticket),
    /// Asks that other nodes commit nothing that these keys would lose to, until the ticket is released.
    Reserve {
        ticket: Ticket,
        id: TxnId,
        #[serde(deserialize_with = "bounded::list::<_, _, MAX_KEYS>")]
        keys: Vec<Key>,
    },
    /// Ends a reservation, granted or waiting. It has no reply.
    Release(Ticket),
    Lock(locks::Request),
}

/// The fate of a submission.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Verdict {
    Committed(Position),
    /// A retry has a chance once its node has applied `winner`.
    Lost {
        winner: Position,
    },
    /// Never certified, because its body could not be stored.
    Dropped,
    /// It has lost to nothing, but another node has reserved its keys. It may be submitted again
    /// under a new id.
    Reserved,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    /// Not sent for a first commit: the entry's arrival in the stream says that.
    Verdict(TxnId, Verdict),
    /// The latest position, or the end of the log when a reservation was granted.
    Position(Ticket, Position),
    Lock(Ticket, locks::Answer),
}
