//! How many wide-area round trips a client at a far site pays.

use std::time::Instant;

use pgchorus_tests::{Cluster, Db};

use crate::output::report;
use crate::spread::median;

pub const ROUND_TRIP_MS: f64 = 50.0;
const WARM_UP: usize = 5;
pub const READ: &str = "SELECT units FROM stock WHERE id = 1";

pub async fn far_site(repeats: usize) {
    let (cluster, db) = far_client("seq", "2,1").await;
    write_and_read("SEQ", &db, repeats).await;
    cluster.assert_converged().await;
}

/// A cluster with a table, and a connection to its last node.
pub async fn far_client(protocol: &str, sites: &str) -> (Cluster, Db) {
    let round_trip = format!("{ROUND_TRIP_MS}ms");
    let flags = ["--protocol", protocol, "--sites", sites, "--wan-rtt", &round_trip];
    let cluster = Cluster::start_with(&flags).await;
    let db = cluster.connect(cluster.nodes().len() - 1).await;
    db.run("CREATE TABLE stock (id int PRIMARY KEY, units int NOT NULL)").await;
    db.run("INSERT INTO stock SELECT generate_series(1, 1000), 0").await;
    cluster.settle().await;
    (cluster, db)
}

pub async fn write_and_read(protocol: &str, db: &Db, repeats: usize) {
    let updates =
        [1, 2, 3, 4].map(|id| format!("UPDATE stock SET units = units + 1 WHERE id = {id}"));
    let write = [&["BEGIN".to_owned()], &updates[..], &["COMMIT".to_owned()]].concat();
    let read = [READ.to_owned()];
    for (what, statements) in [("four updates", &write[..]), ("a read", &read)] {
        report(
            format!("{protocol}, far site {ROUND_TRIP_MS} ms away: {what}"),
            round_trips(median_ms(db, statements, repeats).await),
        );
    }
}

pub fn round_trips(milliseconds: f64) -> String {
    format!("{:.2} round trips ({milliseconds:.2} ms)", milliseconds / ROUND_TRIP_MS)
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
