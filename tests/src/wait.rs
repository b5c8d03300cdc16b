//! Waiting for conditions, with a deadline.

use std::time::{Duration, Instant};

/// How long anything may take. It is generous because test machines are often overloaded.
pub const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Polls until the condition holds: `wait_for("the row", async || db.holds(sql).await).await`.
pub async fn wait_for(what: &str, condition: impl AsyncFnMut() -> bool) {
    wait_for_up_to(PATIENCE, what, condition).await;
}

/// [`wait_for`], for what is known to take long.
pub async fn wait_for_up_to(limit: Duration, what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + limit;
    loop {
        match tokio::time::timeout_at(deadline.into(), condition()).await {
            Ok(true) => return,
            Ok(false) if Instant::now() < deadline => tokio::time::sleep(POLL_INTERVAL).await,
            _ => panic!("waited {limit:?} in vain for {what}"),
        }
    }
}

/// Awaits a future, and fails the test instead of hanging.
pub async fn within<T>(what: &str, future: impl Future<Output = T>) -> T {
    let outcome = tokio::time::timeout(PATIENCE, future).await;
    outcome.unwrap_or_else(|_| panic!("waited {PATIENCE:?} in vain for {what}"))
}
