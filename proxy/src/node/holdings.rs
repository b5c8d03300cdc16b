//! The cluster's advisory locks that one session holds.
//!
//! The backend's own lock table is the truth: a lock is kept for as long as the backend has it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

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
    /// Each with whether it was ever taken for the session.
    locks: HashMap<Lock, (HeldLock, bool)>,
    /// That of the oldest. Any other is the same, or began after this one lapsed.
    lease: Option<LockLease>,
}

impl Holdings {
    pub fn new(node: Arc<Node>, term: Arc<Term>, backend: i32) -> Self {
        Self { node, term, owner: Owner(backend), held: Mutex::default() }
    }

    /// `None` while nothing is held.
    pub fn lease(&self) -> Option<LockLease> {
        self.held().lease.clone()
    }

    /// Whether the end of a transaction would release any.
    pub fn has_any_for_transaction(&self) -> bool {
        self.held().locks.values().any(|(_, is_for_session)| !is_for_session)
    }

    /// Takes a lock that the backend has just taken, and applies what its earlier holders committed.
    pub async fn take(&self, wanted: Wanted) -> Result<(), Locking> {
        if let Some((_, is_for_session)) = self.held().locks.get_mut(&wanted.lock) {
            *is_for_session |= wanted.is_for_session;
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
        let caught_up = timeout(self.node.config.limits.apply_timeout, self.catch_up(position));
        caught_up.await.ok().flatten().and(lock.lease.end()).ok_or(Locking::Unreachable)?;
        let mut held = self.held();
        held.lease.get_or_insert_with(|| lock.lease.clone());
        held.locks.insert(wanted.lock, (lock, wanted.is_for_session));
        Ok(())
    }

    /// Releases what the backend no longer holds, and says whether there was any.
    pub async fn review(&self, in_transaction: bool) -> bool {
        let is_certain = self.held().locks.values().all(|(_, lasts)| !lasts && !in_transaction);
        let kept = if is_certain {
            Ok(Default::default())
        } else {
            self.term.admin.advisory_locks(self.owner).await
        };
        // Without its connections to the database the term ends, and the session with it.
        let Ok(kept) = kept else { return false };
        let mut held = self.held();
        let before = held.locks.len();
        held.locks.retain(|lock, _| kept.contains(lock));
        if held.locks.is_empty() {
            *held = Held::default();
        }
        held.locks.len() < before
    }

    async fn acquire(&self, lock: Lock, waits: bool) -> Result<(HeldLock, Position), Locking> {
        let blocked =
            || async { self.term.admin.blocked_behind(self.owner).await.unwrap_or_default() };
        let acquired = self.node.cluster.acquire(self.owner, lock, waits, blocked).await;
        acquired.map_err(|refusal| match refusal {
            NotLocked::Taken => Locking::Taken,
            NotLocked::Deadlock => Locking::Deadlock,
            NotLocked::Unreachable => Locking::Unreachable,
            NotLocked::TooMany => Locking::TooMany,
        })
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
