//! Sees to it that no concurrent index build stays pending for ever.

use std::time::Duration;

use protocols::Starts;
use sql_triggers::BuildId;
use tokio::time::{sleep, timeout};

use super::{Node, NodeError, Term};
use crate::cluster::Outcome;

/// How often the node looks for builds that a crash or a vanished client left.
const INSPECTION_INTERVAL: Duration = Duration::from_secs(1);

impl Node {
    /// Gives a build up on every node, and waits for that here. If the cluster cannot be reached,
    /// the next inspection tries again.
    pub async fn cancel_build(&self, id: &BuildId) {
        let Ok((keys, chunk)) = id.cancellation() else { return };
        let mut body = self.cluster.body();
        let Ok(()) = body.push(chunk).await else { return };
        let Ok(body) = body.finish().await else { return };
        let starts = Starts { begin: self.applied(), commit: self.applied() };
        let outcome = self.cluster.submit(self.cluster.next_id(), starts, keys, body).await;
        if let Outcome::Committed(position) = outcome {
            let _ =
                timeout(self.config.limits.get().apply_timeout, self.has_applied(position)).await;
        }
    }
}

impl Term {
    /// Returns only with an error.
    pub(super) async fn inspect_builds(&self, node: &Node) -> Result<(), NodeError> {
        loop {
            for id in self.builds.orphans().await? {
                node.cancel_build(&id).await;
            }
            self.builds.launch().await?;
            sleep(INSPECTION_INTERVAL).await;
        }
    }
}
