//! Keeps a session's advisory locks in the cluster in step with those of its backend.

use std::future::{pending, ready};
use std::pin::Pin;
use std::sync::Arc;
use std::task::Context;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use sql_triggers::ask::{Answer, NOT_UNDERSTOOD};
use sql_triggers::locks::{Locking, Wanted};
use tokio::time::{Instant, Sleep, sleep_until};

use super::transaction::Block;
use super::{Flow, Session};
use crate::cluster::Outcome;
use crate::node::Holdings;
use crate::sql::rewrite::mentions;
use crate::wire::messages::ServerError;

/// Made when a session first asks for a lock.
pub struct Locks {
    holdings: Arc<Holdings>,
    /// The backend may have let go of some since they were last compared.
    in_doubt: bool,
    /// It held some when it was last between transactions.
    held_at_rest: bool,
    /// Wakes the session when its lease may have lapsed.
    alarm: Pin<Box<Sleep>>,
}

impl Session {
    pub(super) fn take_lock(&mut self, question: &str) -> BoxFuture<'static, Answer> {
        let Some(wanted) = Wanted::parse(question) else { return ready(NOT_UNDERSTOOD).boxed() };
        let pid = self.backend_pid();
        let locks = self.locks.get_or_insert_with(|| Locks {
            holdings: Holdings::new(self.node.clone(), self.term.clone(), pid),
            in_doubt: false,
            held_at_rest: false,
            alarm: Box::pin(sleep_until(Instant::now())),
        });
        // The same request may go on to release it.
        locks.in_doubt = true;
        let holdings = locks.holdings.clone();
        async move { holdings.take(wanted).await.err().unwrap_or(Locking::Granted) as Answer }
            .boxed()
    }

    /// Notes a statement that is sent to the server.
    pub(super) fn note_unlocking(&mut self, text: &[u8]) {
        if let Some(locks) = &mut self.locks {
            locks.in_doubt |= ["unlock", "rollback", "discard"].iter().any(|it| mentions(text, it));
        }
    }

    /// Notes an error, or the end of the transaction.
    pub(super) fn note_unwinding(&mut self) {
        if let Some(locks) = &mut self.locks {
            locks.in_doubt |= self.txn.opaque || locks.holdings.has_any_for_transaction();
        }
    }

    pub(super) fn note_locks_at_rest(&mut self) {
        if let Some(locks) = &mut self.locks {
            locks.held_at_rest = locks.holdings.has_any_for_session();
        }
    }

    /// Whether the transaction began under a lock, which a function in it may have released.
    pub(super) fn began_under_lock(&self) -> bool {
        self.locks.as_ref().is_some_and(|locks| locks.held_at_rest)
    }

    /// Releases the locks that the backend may have let go of. Nothing may be running on it. If
    /// `is_seen`, other nodes find them free by the time that the client gets its reply.
    pub(super) async fn review_locks(&mut self, is_seen: bool) {
        let Some(locks) = &mut self.locks else { return };
        if !(std::mem::take(&mut locks.in_doubt) || self.txn.opaque) {
            return;
        }
        let in_transaction = self.txn.block != Block::None || self.replies.unsynced;
        if Box::pin(locks.holdings.review(in_transaction)).await && is_seen {
            Box::pin(self.node.cluster.reach_lock_manager()).await;
        }
    }

    /// Ends the session if its locks may have gone to others, before anything more is run.
    pub(super) fn poll_lease(&mut self, cx: &mut Context<'_>) -> Flow {
        let Some(locks) = self.locks.as_mut().filter(|_| !self.shielded) else { return Ok(()) };
        let Some(lease) = locks.holdings.lease() else { return Ok(()) };
        while let Some(end) = lease.end() {
            if locks.alarm.deadline() != end {
                locks.alarm.as_mut().reset(end);
            }
            if locks.alarm.poll_unpin(cx).is_pending() {
                return Ok(());
            }
        }
        let (term, pid) = (self.term.clone(), self.backend_pid());
        tracing::warn!(pid, "ending a connection whose advisory locks have lapsed");
        self.server.discard();
        // A running statement would not notice that its connection has closed.
        tokio::spawn(async move { term.admin.terminate(pid).await });
        Err(lapsed().into())
    }

    /// Gives up on a commit once the locks under which it was made have lapsed.
    pub(super) fn while_leased<F: Future<Output = Outcome>>(
        &self,
        submitted: F,
    ) -> impl Future<Output = Outcome> + use<F> {
        let lease = self.locks.as_ref().and_then(|locks| locks.holdings.lease());
        let lapsed = async move {
            match lease {
                Some(lease) => Box::pin(lease.lapsed()).await,
                None => pending().await,
            }
        };
        async move {
            tokio::select! {
                biased;
                () = lapsed => Outcome::Unknown,
                outcome = submitted => outcome,
            }
        }
    }
}

fn lapsed() -> ServerError {
    let message = "terminating connection because its advisory locks have lapsed";
    ServerError::fatal("57P01", message)
        .hint("This node lost contact with the cluster, which may have given them to others.")
}
