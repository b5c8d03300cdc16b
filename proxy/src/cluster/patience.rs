//! How long a commit waits for its verdict, under any protocol.

use std::time::Duration;

use protocols::Verdict;
use tokio::time::{Instant, sleep_until};

use super::Shared;

/// How often a commit that has waited long looks whether its node is still in contact.
const CONTACT_CHECK: Duration = Duration::from_millis(100);

impl Shared {
    /// Gives up when the node halts, after `commit_timeout` without contact, or after
    /// `apply_timeout` with it. `last_contact` is `None` while contact is certain.
    pub(super) async fn await_verdict(
        &self,
        exchange: impl Future<Output = Option<Verdict>>,
        last_contact: impl Fn() -> Option<Instant>,
    ) -> Option<Verdict> {
        tokio::select! {
            biased;
            verdict = exchange => verdict,
            _ = self.halt.raised() => None,
            () = self.patience_ends(last_contact) => None,
        }
    }

    async fn patience_ends(&self, last_contact: impl Fn() -> Option<Instant>) {
        let (limits, began) = (self.config.limits.get(), Instant::now());
        let latest = began + limits.apply_timeout.max(limits.commit_timeout);
        let mut next_check = began + limits.commit_timeout;
        loop {
            sleep_until(next_check.min(latest)).await;
            let now = Instant::now();
            let is_overdue = |since| now >= since + limits.commit_timeout;
            if now >= latest || last_contact().is_some_and(is_overdue) {
                return;
            }
            next_check = now + CONTACT_CHECK;
        }
    }
}
