//! The cluster's advisory locks that one session holds.
//!
//! The backend's own lock table is the truth: a lock is kept for as long as the backend has it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use protocols::Position;
use protocols::locks::{Lock, Owner};
use sql_triggers::locks::{Locking, Wanted};
use tokio::time::timeout;

use super::{Node, Term};
use crate::cluster::{HeldLock, LockLease, NotLocked};

pub struct Holdings {
    node: Arc<Node>,
    term: Arc<Term>,
    owner: Owner,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    locks: HashMap<Lock, Holding>,
    /// How often the backend was told that it has a lock.
    takes: u64,
    /// That of the oldest. Any other is the same, or began after this one lapsed.
    lease: Option<LockLease>,
}

struct Holding {
    _lock: HeldLock,
    /// It was at some time taken for the session.
    is_for_session: bool,
    /// It was taken for a transaction that may still be open.
    is_for_transaction: bool,
}

impl Held {
    /// Returns false if the lock is not among them.
    fn take_again(&mut self, wanted: Wanted) -> bool {
        let Some(holding) = self.locks.get_mut(&wanted.lock) else { return false };
        holding.is_for_session |= wanted.is_for_session;
        holding.is_for_transaction |= !wanted.is_for_session;
        self.takes += 1;
        true
    }
}

/// The holdings of a term's sessions, by their backends.
#[derive(Default)]
pub struct Holders(Mutex<HashMap<Owner, Weak<Holdings>>>);

impl Holders {
    fn all(&self) -> MutexGuard<'_, HashMap<Owner, Weak<Holdings>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Holdings {
    fn drop(&mut self) {
        let mut all = self.term.holders.all();
        // A later backend may have the same pid.
        if all.get(&self.owner).is_some_and(|it| it.strong_count() == 0) {
            all.remove(&self.owner);
        }
    }
}

impl Holdings {
    pub fn new(node: Arc<Node>, term: Arc<Term>, backend: i32) -> Arc<Self> {
        let new = Arc::new(Self { node, term, owner: Owner(backend), held: Mutex::default() });
        new.term.holders.all().insert(new.owner, Arc::downgrade(&new));
        new
    }

    /// `None` while nothing is held.
    pub fn lease(&self) -> Option<LockLease> {
        self.held().lease.clone()
    }

    /// Whether the end of a transaction would release any.
    pub fn has_any_for_transaction(&self) -> bool {
        self.held().locks.values().any(|it| it.is_for_transaction)
    }

    pub fn has_any_for_session(&self) -> bool {
        self.held().locks.values().any(|it| it.is_for_session)
    }

    /// Takes a lock that the backend has just taken, and applies what its earlier holders committed.
    pub async fn take(&self, wanted: Wanted) -> Result<(), Locking> {
        if self.held().take_again(wanted) {
            return Ok(());
        }
        // What the backend has let go of must not be kept through a wait.
        self.review(true).await;
        let (lock, position) = match wanted.patience.filter(|_| wanted.waits) {
            None => self.acquire(wanted.lock, wanted.waits).await?,
            // The trip to the manager is no wait for a lock.
            Some(patience) => match self.acquire(wanted.lock, false).await {
                Err(Locking::Taken) => timeout(patience, self.acquire(wanted.lock, true))
                    .await
                    .map_err(|_| Locking::TimedOut)??,
                tried => tried?,
            },
        };
        let caught_up =
            timeout(self.node.config.limits.get().apply_timeout, self.catch_up(position));
        caught_up.await.ok().flatten().and(lock.lease.end()).ok_or(Locking::Unreachable)?;
        let mut held = self.held();
        held.lease.get_or_insert_with(|| lock.lease.clone());
        let holding = Holding { _lock: lock, is_for_session: false, is_for_transaction: false };
        held.locks.insert(wanted.lock, holding);
        held.take_again(wanted);
        Ok(())
    }

    /// Releases what the backend no longer holds, and says whether there was any.
    pub async fn review(&self, in_transaction: bool) -> bool {
        let takes = self.held().takes;
        let is_certain = self.held().locks.values().all(|it| !it.is_for_session && !in_transaction);
        let kept = if is_certain {
            Ok(Default::default())
        } else {
            self.term.admin.advisory_locks(self.owner).await
        };
        // Without its connections to the database the term ends, and the session with it.
        let Ok(kept) = kept else { return false };
        let mut held = self.held();
        if held.takes != takes {
            // The backend is running, and may have taken one again since the list was made.
            return false;
        }
        let before = held.locks.len();
        held.locks.retain(|lock, _| kept.contains(lock));
        held.locks.values_mut().for_each(|it| it.is_for_transaction &= in_transaction);
        if held.locks.is_empty() {
            *held = Held { takes, ..Held::default() };
        }
        held.locks.len() < before
    }

    async fn acquire(&self, lock: Lock, waits: bool) -> Result<(HeldLock, Position), Locking> {
        let blocked = || self.blocked_behind();
        let acquired = self.node.cluster.acquire(self.owner, lock, waits, blocked).await;
        acquired.map_err(|refusal| match refusal {
            NotLocked::Taken => Locking::Taken,
            NotLocked::Deadlock => Locking::Deadlock,
            NotLocked::Unreachable => Locking::Unreachable,
            NotLocked::TooMany => Locking::TooMany,
        })
    }

    /// The sessions that wait for this one. A lock that one of them has let go of in the middle of
    /// its request is released first, or it would look like part of a deadlock.
    async fn blocked_behind(&self) -> Vec<Owner> {
        let blocked = self.term.admin.blocked_behind(self.owner).await.unwrap_or_default();
        for owner in &blocked {
            let holdings = self.term.holders.all().get(owner).and_then(Weak::upgrade);
            if let Some(holdings) = holdings {
                holdings.review(true).await;
            }
        }
        blocked
    }

    async fn catch_up(&self, granted: Position) -> Option<()> {
        let cluster = &self.node.cluster;
        // Under invalidation, commits do not pass through the manager's node.
        let head = if cluster.invalidates() { cluster.head().await? } else { granted };
        self.node.has_applied(head.max(granted)).await;
        Some(())
    }

    fn held(&self) -> MutexGuard<'_, Held> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
