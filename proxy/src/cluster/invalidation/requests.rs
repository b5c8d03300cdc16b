//! A session's commits and reads, each with a bounded wait.

use protocols::invalidation::Node;
use protocols::seq::Abandoned;
use protocols::{Position, Space, Submission, TxnId};
use tokio::time::timeout;

use super::Invalidation;
use crate::cluster::body::Chunks;
use crate::cluster::{Outcome, lock};

impl Invalidation {
    pub async fn submit(&self, submission: Submission<Chunks>) -> Outcome {
        let id = submission.id;
        let mut expected = self.shared().replies.verdicts.expect(id);
        let mut pending = Pending { invalidation: self, id: None };
        let exchange = async {
            // The journal's flush, which all commits share, then has little left to do.
            if let Err(error) = submission.body.sync().await {
                tracing::warn!("dropped a writeset: {error}");
                return None;
            }
            self.shared().log.room().await;
            self.step(|node| node.member.submit(submission));
            pending.id = Some(id);
            (&mut expected.answer).await.ok()
        };
        let last_contact = || Some(lock(&self.state).worked_at);
        let verdict = self.shared().await_verdict(exchange, last_contact).await;
        let Some(verdict) = verdict else { return pending.abandon().into() };
        pending.id = None;
        verdict.into()
    }

    pub fn valid_now(&self, spaces: Option<&[Space]>) -> Option<Position> {
        let node = &lock(&self.state).node;
        node.member.passed(node.barrier(self.began.elapsed(), spaces)?, spaces)
    }

    pub async fn valid(&self, spaces: Option<&[Space]>) -> Option<Position> {
        let wait = async {
            let barrier = self.watch(|node| node.barrier(self.began.elapsed(), spaces)).await;
            self.watch(|node| node.member.passed(barrier, spaces)).await
        };
        tokio::select! {
            biased;
            position = timeout(self.shared().config.limits.get().commit_timeout, wait) => position.ok(),
            _ = self.shared().halt.raised() => None,
        }
    }

    async fn watch<T>(&self, look: impl Fn(&Node<Chunks>) -> Option<T>) -> T {
        loop {
            let progress = self.progress.notified();
            if let Some(found) = look(&lock(&self.state).node) {
                return found;
            }
            progress.await;
        }
    }
}

/// Stops further attempts when its session no longer waits.
struct Pending<'a> {
    invalidation: &'a Invalidation,
    /// While the member has the request.
    id: Option<TxnId>,
}

impl Pending<'_> {
    fn abandon(&mut self) -> Abandoned {
        let abandon = |id| self.invalidation.step(|node| node.member.abandon(id));
        self.id.take().map_or(Abandoned::NotCommitted, abandon)
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        self.abandon();
    }
}
