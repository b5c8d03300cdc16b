//! What large results, large writesets and many connections cost a node.
//!
//! Each measurement starts a cluster of its own, because a process's peak never falls.

use std::fmt::Write;
use std::pin::pin;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{SinkExt, TryStreamExt};
use pgchorus_tests::{Cluster, Db};

use crate::output::report;

const MEGABYTE: f64 = 1e6;
const RESULT_ROW_SIZE: u32 = 1000;
/// The reader rests this long after each megabyte, which keeps it under 50 MB/s.
const READER_REST: Duration = Duration::from_millis(20);
const COPY_BATCH: u32 = 1000;
const COPY_LIMIT: Duration = Duration::from_secs(3600);

pub async fn slow_reader(megabytes: u32) {
    let cluster = Cluster::start_with(&["--nodes", "1"]).await;
    let db = cluster.connect(0).await;
    let expected = megabytes * RESULT_ROW_SIZE;
    let query =
        format!("SELECT repeat('x', {RESULT_ROW_SIZE}) FROM generate_series(1, {expected})");
    let mut rows = pin!(db.query_raw(&query, [0; 0]).await.expect("the query starts"));
    let mut count = 0;
    while rows.try_next().await.expect("the result arrives").is_some() {
        count += 1;
        if count % RESULT_ROW_SIZE == 0 {
            tokio::time::sleep(READER_REST).await;
        }
    }
    assert_eq!(count, expected);
    report(format!("A result of {megabytes} MB to a slow reader: peak memory"), peaks(&cluster));
}

/// One COPY of `rows`, and one of ten times as many.
pub async fn copies(rows: u32) {
    let (small, large) = (copy(rows).await, copy(10 * rows).await);
    report("COPY of ten times the rows: time", format!("{:.1} times as long", large / small));
}

async fn copy(rows: u32) -> f64 {
    let cluster = Cluster::start().await;
    // Not the sequencer, so that the writeset has to travel both ways.
    let db = cluster.connect(1).await;
    db.run("CREATE TABLE items (id int PRIMARY KEY, amount int, note text)").await;
    cluster.settle().await;

    let started = Instant::now();
    send_rows(&db, rows).await;
    let committed = started.elapsed().as_secs_f64();
    cluster.settle_within(COPY_LIMIT).await;
    let everywhere = started.elapsed().as_secs_f64();

    for node in cluster.nodes() {
        let count = node.connect_direct().await.value("SELECT count(*) FROM items").await;
        assert_eq!(count, rows.to_string(), "rows on {}", node.name);
    }
    report(
        format!("COPY of {rows} rows: time"),
        format!("{committed:.1} s to commit, {everywhere:.1} s to all nodes"),
    );
    report(format!("COPY of {rows} rows: peak memory (sequencer, origin, other)"), peaks(&cluster));
    everywhere
}

async fn send_rows(db: &Db, rows: u32) {
    let mut sink = pin!(db.copy_in("COPY items FROM STDIN").await.expect("COPY starts"));
    for first in (0..rows).step_by(COPY_BATCH as usize) {
        let mut batch = String::new();
        for id in first..rows.min(first + COPY_BATCH) {
            writeln!(batch, "{id}\t{}\tthe item with the number {id}", id % 97).expect("memory");
        }
        sink.send(Bytes::from(batch)).await.expect("COPY takes rows");
    }
    assert_eq!(sink.finish().await.expect("COPY commits"), u64::from(rows));
}

pub async fn idle_connections(count: u32) {
    let cluster = Cluster::start_with(&["--nodes", "1"]).await;
    let before = cluster.node(0).memory().now;
    let mut connections = Vec::new();
    for _ in 0..count {
        // A connection in a pool has been used, and keeps whatever that made it allocate.
        let db = cluster.connect(0).await;
        db.run("SELECT repeat('x', 100000)").await;
        connections.push(db);
    }
    let grown = cluster.node(0).memory().now.saturating_sub(before);
    report(
        format!("{count} idle connections: memory for each"),
        format!("{:.1} KB", grown as f64 / f64::from(count) / 1000.0),
    );
}

pub fn peaks(cluster: &Cluster) -> String {
    let peaks = cluster.nodes().iter().map(|node| node.memory().peak as f64 / MEGABYTE);
    peaks.map(|peak| format!("{peak:.0} MB")).collect::<Vec<_>>().join(", ")
}
