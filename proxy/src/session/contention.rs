//! Gets a loser its turn: it reserves the keys that it lost on, for a short lease.

use std::sync::Arc;
use std::time::Duration;

use protocols::{Key, Position, TxnId};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::Session;
use crate::cluster::Reservation;
use crate::node::{Node, Rivals};

/// How long a reservation waits for its node to catch up, and then for its transaction.
const LONGEST_LEASE: Duration = Duration::from_secs(1);
/// A client that is told 40001 may never retry. It gets this, and twice as long as it took before.
const RETRY_ALLOWANCE: Duration = Duration::from_millis(50);

/// After this many losses in a row the keys are taken to change from try to try, as those of a
/// table without a primary key do, and their whole spaces are reserved.
const WIDEN_AFTER: u32 = 3;

/// A reservation that ends by itself, or when this is dropped.
pub struct Lease(oneshot::Sender<Duration>);

impl Lease {
    fn of(reservation: Reservation) -> Self {
        let (shorten, shortened) = oneshot::channel();
        let end = Instant::now() + LONGEST_LEASE;
        tokio::spawn(async move {
            let _reservation = reservation;
            let rest = async {
                if let Ok(rest) = shortened.await {
                    sleep(rest).await;
                }
            };
            tokio::select! {
                () = sleep_until(end) => {}
                () = rest => {}
            }
        });
        Self(shorten)
    }
}

/// Waits until other nodes are held off these keys, and all that they wrote to them is applied.
pub async fn take_turn(node: &Node, id: TxnId, keys: Vec<Key>) -> Option<Lease> {
    let reservation = node.cluster.reserve(id, keys).await?;
    // A node that is far behind must not hold the others up for longer.
    timeout(LONGEST_LEASE, node.has_applied(reservation.position())).await.ok()?;
    Some(Lease::of(reservation))
}

impl Session {
    /// The one id of all this session's reservations, so that they never wait for each other.
    pub(super) fn reserver(&mut self) -> TxnId {
        *self.reserver.get_or_insert_with(|| self.node.cluster.next_id())
    }

    /// Notes what the transaction lost to, and the keys that it will need again.
    pub(super) fn note_rivals(&mut self, position: Position, keys: Vec<Key>) {
        let rivals = self.rivals.insert(Arc::new(Rivals { position, keys }));
        self.node.hot_spots.note(rivals.clone());
    }

    /// Until the winner is applied here and the keys are ours, another try would lose again.
    pub(super) async fn outwait_rivals(&mut self) {
        let Some(rivals) = self.rivals.take() else { return };
        let (node, id) = (self.node.clone(), self.reserver());
        let mut keys = if self.recording.has_written { rivals.keys.clone() } else { Vec::new() };
        if !keys.is_empty() {
            (self.lease, self.losses) = (None, self.losses + 1);
        }
        if self.losses > WIDEN_AFTER {
            keys.iter_mut().for_each(|key| key.value = None);
        }
        let wait = self.in_contention(async {
            let lease = if keys.is_empty() { None } else { take_turn(&node, id, keys).await };
            node.has_applied(rivals.position).await;
            lease
        });
        self.lease = wait.await.or(self.lease.take());
    }

    /// Gives up on a wait for a lease at the request's deadline, or when the client cancels.
    pub(super) fn in_contention<F: Future<Output = Option<Lease>>>(
        &mut self,
        wait: F,
    ) -> impl Future<Output = Option<Lease>> + use<F> {
        self.client.hand_over();
        let wait = timeout_at(self.contention_deadline().into(), wait);
        let wait = self.cancels.unless_cancelled(wait);
        async { wait.await?.ok()? }
    }

    /// Leaves the lease to the client's own retry, which may come on any connection of this node.
    pub(super) fn shorten_lease(&mut self) {
        if let Some(Lease(shorten)) = self.lease.take() {
            let _ = shorten.send(RETRY_ALLOWANCE + 2 * self.request.age());
        }
    }
}
