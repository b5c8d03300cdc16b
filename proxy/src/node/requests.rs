//! Settles what became of a request id, by fencing off the attempts that are still in flight.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use protocols::{Position, Starts};
use sql_triggers::RequestId;
use tokio::time::{sleep, timeout};

use super::{Node, Term};
use crate::cluster::{Entry, Outcome};

/// Past this many fences, all of them count as a fence of every id.
const MAX_FENCES: usize = 100_000;
/// Before a fence that met an attempt's reservation is submitted again.
const RESERVED_PAUSE: Duration = Duration::from_millis(10);

/// The fences that this node has applied. The certifier checks the later ones.
#[derive(Default)]
pub struct Fences {
    /// A position that fences every id, and the later fences by the hash of their id.
    known: Mutex<(Position, HashMap<u64, Position>)>,
    latest: AtomicU64,
}

impl Fences {
    /// To be called before the entry counts as applied.
    pub(super) fn note(&self, entry: &Entry) {
        let Some(id) = RequestId::fenced_by(entry.keys()) else { return };
        let (all, each) = &mut *self.lock();
        self.latest.store(entry.position.raw(), Ordering::SeqCst);
        each.insert(id, entry.position);
        if each.len() > MAX_FENCES {
            (*all, *each) = (entry.position, HashMap::new());
        }
    }

    pub fn latest(&self) -> Position {
        Position::from_raw(self.latest.load(Ordering::SeqCst))
    }

    pub fn has_fenced(&self, id: &RequestId, after: Position) -> bool {
        let (all, each) = &*self.lock();
        *all > after || each.get(&id.hash()).is_some_and(|&at| at > after)
    }

    fn lock(&self) -> MutexGuard<'_, (Position, HashMap<u64, Position>)> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Term {
    /// Whether the request has committed. `None` if that cannot be settled in `commit_timeout`.
    pub async fn outcome(&self, node: &Node, id: &RequestId) -> Option<bool> {
        let settled = async {
            if self.admin.has_committed(id).await.ok()? {
                return Some(true);
            }
            node.has_applied(fence(node, id).await?).await;
            self.admin.has_committed(id).await.ok()
        };
        timeout(node.config.limits.get().commit_timeout, settled).await.ok()?
    }
}

async fn fence(node: &Node, id: &RequestId) -> Option<Position> {
    let cluster = &node.cluster;
    loop {
        let starts = Starts { begin: node.applied(), commit: node.applied() };
        let body = cluster.body().finish().await.ok()?;
        match cluster.submit(cluster.next_id(), starts, vec![id.fence()], body).await {
            Outcome::Committed(position) => return Some(position),
            Outcome::Reserved | Outcome::Conflict { .. } => sleep(RESERVED_PAUSE).await,
            Outcome::Unreachable | Outcome::Unknown => return None,
        }
    }
}
