//! HYBRID on real processes: clients see only success or 40001 while nodes die and restart.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use futures_util::future::join_all;
use pgchorus_tests::{Cluster, Node, wait_for, within};
use tokio_postgres::error::SqlState;

async fn start() -> Cluster {
    let cluster = Cluster::start_with(&["--protocol", "hybrid", "--sites", "3,2"]).await;
    let db = cluster.connect(0).await;
    db.run("CREATE TABLE tally (n bigint); INSERT INTO tally VALUES (0)").await;
    db.run("CREATE TABLE receipts (node text)").await;
    cluster.settle().await;
    cluster
}

/// Writes through every node but `victim` from before `event` until after it. Returns how many
/// commits were acknowledged.
async fn write_during(cluster: &Cluster, victim: &Node, event: impl Future<Output = ()>) -> u64 {
    let (commits, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    let write = async |node: &Node| {
        let db = node.connect().await;
        let sql =
            format!("UPDATE tally SET n = n + 1; INSERT INTO receipts VALUES ('{}')", node.name);
        while !is_over.load(Ordering::Relaxed) {
            match within("a commit", db.batch_execute(&sql)).await {
                Ok(()) => drop(commits.fetch_add(1, Ordering::Relaxed)),
                Err(error) => {
                    let expected = Some(&SqlState::T_R_SERIALIZATION_FAILURE);
                    assert_eq!(error.code(), expected, "{}: {error:?}", node.name);
                }
            }
        }
    };
    let progress = async || {
        let target = commits.load(Ordering::Relaxed) + 8;
        wait_for("commits", async || commits.load(Ordering::Relaxed) >= target).await;
    };
    let writers = cluster.nodes().iter().filter(|node| node.name != victim.name);
    tokio::join!(join_all(writers.map(&write)), async {
        progress().await;
        event.await;
        progress().await;
        is_over.store(true, Ordering::Relaxed);
    });
    commits.into_inner()
}

async fn assert_committed(cluster: &Cluster, acknowledged: u64) {
    cluster.assert_converged().await;
    let counts = "SELECT n || ' ' || (SELECT count(*) FROM receipts) FROM tally";
    assert_eq!(
        cluster.connect(4).await.value(counts).await,
        format!("{acknowledged} {acknowledged}")
    );
}

#[tokio::test]
async fn killing_the_leader_the_relay_or_everybody_loses_no_commit() {
    let cluster = start().await;
    let mut acknowledged = 0;
    for role in ["leader", "relay"] {
        let victim = cluster.holder_of(role).await;
        acknowledged += write_during(&cluster, victim, victim.kill()).await;
        victim.start().await;
    }
    join_all(cluster.nodes().iter().map(Node::kill)).await;
    join_all(cluster.nodes().iter().map(Node::start)).await;
    assert_committed(&cluster, acknowledged).await;
}

#[tokio::test]
async fn a_rolling_restart_fails_no_commit_on_the_other_nodes() {
    let cluster = start().await;
    let mut acknowledged = 0;
    for node in cluster.nodes() {
        acknowledged += write_during(&cluster, node, node.restart()).await;
        assert!(!node.log().contains("no other node took over"));
    }
    assert_committed(&cluster, acknowledged).await;
}

#[tokio::test]
async fn a_stopping_node_drains_its_clients() {
    let cluster = Cluster::start_with(&["--protocol", "hybrid"]).await;
    let node = cluster.holder_of("leader").await;
    node.reconfigure("limits.drain_timeout = '10m'").await;
    let (idle, busy) = (node.connect().await, node.connect().await);
    busy.run("CREATE TABLE t (n int)").await;
    busy.run("BEGIN; INSERT INTO t VALUES (1)").await;
    tokio::join!(node.stop(), async {
        wait_for("the idle client to be closed", async || idle.is_closed()).await;
        assert!(!node.is_ready().await);
        let refusal = pgchorus_tests::Db::try_connect(&node.dsn).await.err().expect("a refusal");
        assert_eq!(refusal.code(), Some(&SqlState::CANNOT_CONNECT_NOW));
        busy.run("INSERT INTO t VALUES (2)").await;
        busy.run("COMMIT").await;
    });

    node.edit_config("limits.drain_timeout = '100ms'");
    node.start().await;
    let slow = node.connect().await;
    slow.run("BEGIN; INSERT INTO t VALUES (3)").await;
    node.restart().await;
    assert!(slow.batch_execute("COMMIT").await.is_err());
    cluster.assert_converged().await;
    assert_eq!(node.connect().await.rows("SELECT n FROM t ORDER BY n").await, ["1", "2"]);
}

#[tokio::test]
async fn nodes_give_back_the_memory_that_large_writesets_took() {
    /// Room for the applier's buffers, one file of the Raft log, and code that had not run yet.
    const KEPT: u64 = 20 << 20;
    let cluster = start().await;
    cluster.connect(0).await.run("CREATE TABLE ballast (filler text)").await;
    cluster.settle().await;
    let limits: Vec<_> = cluster.nodes().iter().map(|node| node.memory().now + KEPT).collect();
    let write = async |node: usize| {
        let db = cluster.connect(node).await;
        for _ in 0..4 {
            db.run("INSERT INTO ballast VALUES (repeat('.', 1100000))").await;
        }
    };
    join_all((0..limits.len()).map(write)).await;
    cluster.settle().await;
    for (node, limit) in cluster.nodes().iter().zip(limits) {
        wait_for("a node's memory to fall", async || node.memory().now <= limit).await;
    }
}
