//! Trees of cache nodes, and the loss of an upstream.

use pgchorus_tests::wire::{error_code, query};
use pgchorus_tests::{Cluster, wait_for};

use crate::Reader;

const READ: &str = "SELECT n FROM t WHERE id = 1";

#[tokio::test]
async fn a_tree_passes_hits_and_invalidations_down_and_outlives_its_upstreams() {
    let cluster = Cluster::start_with(&["--nodes", "3", "--cache-nodes", "2"]).await;
    let (db, parent, child) = (cluster.connect(0).await, cluster.cache(0), cluster.cache(1));
    db.run("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0)").await;
    cluster.settle().await;
    let direct = |node| (node, pgchorus_tests::Node::peer_address(node));
    parent.set_upstreams(&[1, 2, 0].map(|index| direct(cluster.node(index))));
    child.set_upstreams(&[direct(parent), direct(cluster.node(0))]);
    parent.restart().await;
    child.restart().await;

    let (mut above, mut below) = (Reader::new(parent).await, Reader::new(child).await);
    above.warm(READ).await;
    let misses = parent.metric("cache_misses").await;
    assert_eq!(below.warm(READ).await, "0");
    assert_eq!(parent.metric("cache_misses").await, misses, "the parent filled the child");
    below.wire.rows("SET chorus.freshness = '1min'").await;
    below.warm(READ).await;
    db.run("UPDATE t SET n = 1").await;
    below.catch_up(&cluster).await;
    assert_eq!(below.warm(READ).await, "1");

    // An upstream that dies closes its connections. One that freezes does not.
    for (index, n) in [(1, "2"), (2, "3")] {
        let mut reader = Reader::new(parent).await;
        reader.warm(READ).await;
        match index {
            1 => cluster.node(index).kill().await,
            _ => cluster.node(index).pause().await,
        }
        db.run(&format!("UPDATE t SET n = {n}")).await;
        // It may be gone already.
        let _ = reader.wire.try_send(&query("SELECT now()")).await;
        assert_eq!(error_code(&reader.wire.until_closed().await).as_deref(), Some("08006"));
        let next = format!("following {}", cluster.node((index + 1) % 3).name);
        let moved = async || parent.log().lines().last().is_some_and(|line| line.contains(&next));
        wait_for("the next upstream", moved).await;
        for cache in [parent, child] {
            wait_for("the new value", async || {
                let db = pgchorus_tests::Db::try_connect(&cache.dsn).await;
                let Ok(db) = db else { return false };
                db.try_rows(READ).await.is_ok_and(|rows| rows == [n])
            })
            .await;
            assert_eq!(Reader::new(cache).await.warm(READ).await, n);
        }
    }
    cluster.node(2).resume();
}

#[tokio::test]
async fn a_stopping_cache_lets_transactions_end() {
    let cluster = crate::start("CREATE TABLE t (n int)").await;
    let cache = cluster.cache(0);
    cache.reconfigure("limits.drain_timeout = '1min'").await;
    let (mut idle, mut busy) = (Reader::new(cache).await, Reader::new(cache).await);
    busy.wire.rows("BEGIN; INSERT INTO t VALUES (1)").await;
    let finish = async {
        assert_eq!(error_code(&idle.wire.until_closed().await).as_deref(), Some("57P01"));
        busy.wire.rows("COMMIT").await;
    };
    tokio::join!(cache.stop(), finish);
    assert_eq!(cluster.connect(0).await.value("TABLE t").await, "1");
}
