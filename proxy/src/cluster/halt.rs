//! The signal that ends a node's part in the cluster.

use tokio::sync::watch;

use super::ClusterError;

/// Ends everything that belongs to one [`super::Cluster`]. The first reason given is kept.
#[derive(Clone, Default)]
pub(super) struct Halt(watch::Sender<Option<ClusterError>>);

impl Halt {
    pub fn raise(&self, reason: ClusterError) {
        self.0.send_if_modified(|held| {
            let is_first = held.is_none();
            held.get_or_insert(reason);
            is_first
        });
    }

    pub fn is_raised(&self) -> bool {
        self.0.borrow().is_some()
    }

    pub async fn raised(&self) -> ClusterError {
        let mut reason = self.0.subscribe();
        let seen = reason.wait_for(Option::is_some).await;
        seen.ok().and_then(|reason| reason.clone()).unwrap_or(ClusterError::Stopped)
    }
}
