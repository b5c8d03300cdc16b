//! Hands each answer to the session that waits for it.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Mutex;

use protocols::{Position, Reply, Ticket, TxnId, Verdict, locks};
use tokio::sync::oneshot;

use super::entry::Entry;
use super::lock;

#[derive(Default)]
pub(super) struct Replies {
    pub verdicts: Waiting<TxnId, Verdict>,
    pub positions: Waiting<Ticket, Position>,
    pub locks: Waiting<Ticket, locks::Answer>,
}

impl Replies {
    pub fn deliver(&self, reply: Reply) {
        match reply {
            Reply::Verdict(id, verdict) => self.verdicts.answer(id, verdict),
            Reply::Position(ticket, position) => self.positions.answer(ticket, position),
            Reply::Lock(ticket, answer) => self.locks.answer(ticket, answer),
        }
    }

    /// An entry's arrival is the verdict on its transaction.
    pub fn committed(&self, entry: &Entry) {
        self.verdicts.answer(entry.id, Verdict::Committed(entry.position));
    }
}

/// At most one item per session.
pub(super) struct Waiting<K, V>(Mutex<HashMap<K, oneshot::Sender<V>>>);

impl<K, V> Default for Waiting<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Copy + Eq + Hash, V> Waiting<K, V> {
    /// Call before asking, so that no answer is missed.
    pub fn expect(&self, key: K) -> Expected<'_, K, V> {
        let (sender, answer) = oneshot::channel();
        lock(&self.0).insert(key, sender);
        Expected { waiting: self, key, answer }
    }

    pub fn is_expected(&self, key: K) -> bool {
        lock(&self.0).contains_key(&key)
    }

    fn answer(&self, key: K, value: V) {
        let sender = lock(&self.0).remove(&key);
        if let Some(sender) = sender {
            // The session may have stopped waiting.
            let _ = sender.send(value);
        }
    }
}

pub(super) struct Expected<'a, K: Copy + Eq + Hash, V> {
    waiting: &'a Waiting<K, V>,
    key: K,
    pub answer: oneshot::Receiver<V>,
}

impl<K: Copy + Eq + Hash, V> Drop for Expected<'_, K, V> {
    fn drop(&mut self) {
        lock(&self.waiting.0).remove(&self.key);
    }
}
