//! What HYBRID costs: the pause after a leader's death, and a far site's round trips and copies.

use std::time::Instant;

use pgchorus_tests::Cluster;

use crate::latency::{ROUND_TRIP_MS, median_ms, round_trips};
use crate::output::report;
use crate::spread::median;

const CREATE: &str = "CREATE TABLE events (n int)";
const INSERT: &str = "INSERT INTO events VALUES (1)";

/// A killed process closes its connections. A frozen one, like a dead machine, does not.
pub async fn failover(freezings: usize, kills: usize) {
    let cluster = Cluster::start_with(&["--protocol", "hybrid", "--sites", "3,1"]).await;
    let db = cluster.connect(3).await;
    db.run(CREATE).await;
    for (death, freezes, repeats) in [("freezes", true, freezings), ("is killed", false, kills)] {
        let mut samples = Vec::new();
        for _ in 0..repeats {
            cluster.settle().await;
            if freezes && !samples.is_empty() {
                // Voters that have just seen an election are slower to suspect a silent leader.
                tokio::time::sleep(std::time::Duration::from_secs(30)).await;
            }
            let leader = cluster.holder_of("leader").await;
            let started = Instant::now();
            if freezes {
                leader.pause().await
            } else {
                leader.kill().await
            }
            db.run(INSERT).await;
            samples.push(started.elapsed().as_secs_f64());
            if freezes { leader.resume() } else { leader.start().await }
        }
        let worst = samples.iter().copied().fold(0.0, f64::max);
        report(
            format!("HYBRID: until writes resume after the leader {death}"),
            format!("{:.2} s (worst of {repeats}: {worst:.2} s)", median(&samples)),
        );
    }
    cluster.assert_converged().await;
}

pub async fn far_site(repeats: usize) {
    let round_trip = format!("{ROUND_TRIP_MS}ms");
    let flags = ["--protocol", "hybrid", "--sites", "3,3", "--wan-rtt", &round_trip];
    let cluster = Cluster::start_with(&flags).await;
    cluster.connect(0).await.run(CREATE).await;
    cluster.settle().await;
    let (site, relay) = (&cluster.nodes()[3..], cluster.holder_of("relay").await);
    let mate = site.iter().find(|node| node.name != relay.name).expect("the site has three nodes");
    let counts = async || {
        let mut copies = 0;
        for node in site {
            copies += node.metric("entries_from_other_sites").await;
        }
        (copies, relay.metric("applied_position").await)
    };

    let before = counts().await;
    for (place, node) in [("on the relay", relay), ("behind the relay", mate)] {
        let taken = median_ms(&node.connect().await, &[INSERT.to_owned()], repeats).await;
        report(
            format!("HYBRID, far site {ROUND_TRIP_MS} ms away: a commit {place}"),
            round_trips(taken),
        );
    }
    cluster.assert_converged().await;
    let after = counts().await;
    let (copies, writesets) = (after.0 - before.0, after.1 - before.1);
    report(
        "HYBRID: copies of a writeset that cross to a site of three nodes",
        format!("{:.2} ({copies} of {writesets} writesets)", copies as f64 / writesets as f64),
    );
}
