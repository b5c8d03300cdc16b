//! What the two ways to fresh reads cost at a far site.

use crate::latency::{READ, ROUND_TRIP_MS, far_client, median_ms, round_trips, write_and_read};
use crate::output::report;

pub async fn far_site(repeats: usize) {
    invalidation(repeats).await;
    strong_read(repeats).await;
}

async fn invalidation(repeats: usize) {
    let (cluster, db) = far_client("invalidation", "3,1").await;
    write_and_read("Invalidation", &db, repeats).await;
    cluster.assert_converged().await;
}

async fn strong_read(repeats: usize) {
    let (_cluster, db) = far_client("seq", "2,1").await;
    db.run("SET chorus.freshness = strong").await;
    report(
        format!("SEQ, far site {ROUND_TRIP_MS} ms away: a strong read"),
        round_trips(median_ms(&db, &[READ.to_owned()], repeats).await),
    );
}
