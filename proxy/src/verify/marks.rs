//! Marks in the log, at which a node's commit queue waits for a snapshot.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use protocols::{Key, Mode, Since, Space, Starts};
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::cluster::{Entry, Outcome};
use crate::membership::{Answer, not_now};
use crate::node::Node;

/// The longest that commits are held up for a snapshot.
const LONGEST_STOP: Duration = Duration::from_secs(2);

/// The queue goes on when this is dropped.
pub type Stop = oneshot::Sender<()>;

/// The marks that are waited for: one for each errand in progress, at most.
#[derive(Default)]
pub struct Marks(Mutex<HashMap<u64, oneshot::Sender<Stop>>>);

impl Marks {
    /// Resolves once the database is at the mark.
    pub(super) fn expect(&self, number: u64) -> oneshot::Receiver<Stop> {
        let (reached, receiver) = oneshot::channel();
        let mut marks = self.lock();
        marks.retain(|_, waiter| !waiter.is_closed());
        marks.insert(number, reached);
        receiver
    }

    /// If the entry is a mark that is waited for, what the queue must await once it has applied it.
    pub fn stop_at(&self, entry: &Entry) -> Option<impl Future<Output = ()> + use<>> {
        let [Key { value: Some(number), .. }] = *entry.keys() else { return None };
        let reached = (entry.keys() == [key(number)]).then(|| self.lock().remove(&number))??;
        Some(async {
            let (stop, ended) = oneshot::channel();
            drop(reached.send(stop));
            let _ = timeout(LONGEST_STOP, ended).await;
        })
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<u64, oneshot::Sender<Stop>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// It conflicts with nothing.
fn key(number: u64) -> Key {
    Key {
        space: Space::named(b"mark"),
        value: Some(number),
        mode: Mode::Shared,
        since: Since::Never,
    }
}

pub async fn commit_mark(node: &Node, number: u64) -> Answer<()> {
    let (cluster, starts) =
        (&node.cluster, Starts { begin: node.applied(), commit: node.applied() });
    let body = cluster.body().finish().await.map_err(not_now)?;
    match cluster.submit(cluster.next_id(), starts, vec![key(number)], body).await {
        Outcome::Committed(_) => Ok(()),
        _ => Err(not_now("the cluster takes no writes at present")),
    }
}
