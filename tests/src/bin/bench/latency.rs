//! How many wide-area round trips a client at a far site pays.

use std::time::Instant;

use pgchorus_tests::{Cluster, Db};

use crate::{median, report};

pub const ROUND_TRIP_MS: f64 = 50.0;
const WARM_UP: usize = 5;

pub async fn far_site(repeats: usize) {
    let round_trip = format!("{ROUND_TRIP_MS}ms");
    let cluster = Cluster::start_with(&["--sites", "2,1", "--wan-rtt", &round_trip]).await;
    let db = cluster.connect(2).await;
    db.run("CREATE TABLE stock (id int PRIMARY KEY, units int NOT NULL)").await;
    db.run("INSERT INTO stock SELECT generate_series(1, 1000), 0").await;
    cluster.settle().await;

    let updates =
        [1, 2, 3, 4].map(|id| format!("UPDATE stock SET units = units + 1 WHERE id = {id}"));
    let write = [&["BEGIN".to_owned()], &updates[..], &["COMMIT".to_owned()]].concat();
    let read = ["SELECT units FROM stock WHERE id = 1".to_owned()];
    for (what, statements) in [("a transaction of four updates", &write[..]), ("a read", &read)] {
        let taken = median_ms(&db, statements, repeats).await;
        report(
            format!("Far site, {ROUND_TRIP_MS} ms away: {what}"),
            format!("{:.2} round trips ({taken:.2} ms)", taken / ROUND_TRIP_MS),
        );
    }
    cluster.assert_converged().await;
}

/// Sends the statements one by one, as an interactive application does.
pub async fn median_ms(db: &Db, statements: &[String], repeats: usize) -> f64 {
    let mut samples = Vec::new();
    for _ in 0..WARM_UP + repeats {
        let started = Instant::now();
        for statement in statements {
            db.run(statement).await;
        }
        samples.push(started.elapsed().as_secs_f64() * 1000.0);
    }
    median(&samples[WARM_UP..])
}
