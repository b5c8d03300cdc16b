//! CREATE INDEX CONCURRENTLY while other things happen, and when it is cut short.

use pgchorus_tests::{Cluster, Db, Node, wait_for};
use tokio::task::JoinHandle;
use tokio_postgres::{CancelToken, NoTls};

/// `gated` stops an index build, but no writer, on any server where its advisory lock is held.
const SETUP: &str = "
    CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 1), (2, 2);
    CREATE TABLE other (id int);
    CREATE FUNCTION gated(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
    BEGIN
        IF current_query() ~ '^CREATE.*CONCURRENTLY' THEN
            PERFORM pg_advisory_xact_lock_shared(1);
        END IF;
        RETURN n;
    END $$";
const CREATE: &str = "CREATE UNIQUE INDEX CONCURRENTLY made ON t (public.gated(n))";
const INDEXES: &str = "SELECT indexrelid::regclass || ' ' || indisvalid FROM pg_index
                       WHERE indrelid = 't'::regclass AND NOT indisprimary";

struct Build {
    gate: Db,
    cancel: CancelToken,
    /// The client's SQLSTATE, or "ok", or "lost".
    outcome: JoinHandle<String>,
}

/// Starts the statement through node 1, and returns once the build on `held` waits at the gate.
async fn start(cluster: &Cluster, held: &Node) -> Build {
    let gate = held.connect_direct().await;
    gate.run("SELECT pg_advisory_lock(1)").await;
    let client = cluster.connect(1).await;
    let cancel = client.cancel_token();
    let outcome = tokio::spawn(async move {
        match client.try_rows(CREATE).await {
            Ok(_) => "ok".to_owned(),
            Err(error) => error.code().map_or("lost", |state| state.code()).to_owned(),
        }
    });
    let waiting = "SELECT count(*) > 0 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted";
    wait_for("the build", async || gate.holds(waiting).await).await;
    Build { gate, cancel, outcome }
}

/// Every server ends with just these indexes, and the table is free for writes and DDL.
async fn assert_ends_with(cluster: &Cluster, indexes: &[&str]) {
    for node in cluster.nodes() {
        let db = node.connect_direct().await;
        let pending = "SELECT count(*) = 0 FROM chorus.index_build";
        wait_for("the build's end", async || db.holds(pending).await).await;
    }
    cluster.assert_converged().await;
    for node in cluster.nodes() {
        assert_eq!(node.connect_direct().await.rows(INDEXES).await, indexes, "{}", node.name);
    }
    let db = cluster.connect(2).await;
    db.run("DELETE FROM t WHERE id > 2; DROP INDEX IF EXISTS made; ALTER TABLE t ALTER n SET DEFAULT 0").await;
    cluster.settle().await;
}

async fn prepared_cluster() -> Cluster {
    let cluster = Cluster::start().await;
    cluster.connect(0).await.run(SETUP).await;
    cluster.settle().await;
    cluster
}

#[tokio::test]
async fn a_build_lets_writes_through_and_leaves_nothing_when_it_fails() {
    let cluster = prepared_cluster().await;
    let db = cluster.connect(2).await;

    db.run("SET chorus.retry = off").await;
    let build = start(&cluster, cluster.node(1)).await;
    db.run("INSERT INTO t VALUES (3, 3); INSERT INTO other VALUES (1)").await;
    cluster.settle().await;
    db.run("ALTER TABLE other ADD n int").await;
    assert_eq!(db.sqlstate("ALTER TABLE t ADD m int").await, "40001");
    drop(build.gate);
    assert_eq!(build.outcome.await.unwrap(), "ok");
    assert_ends_with(&cluster, &["made true"]).await;

    db.run("INSERT INTO t VALUES (3, 1)").await;
    let error = db.error(CREATE).await;
    assert_eq!((error.code().code(), error.constraint()), ("23505", Some("made")));
    assert_ends_with(&cluster, &[]).await;

    // A duplicate commits where the index is not ready, and reaches nodes where it is.
    let build = start(&cluster, cluster.node(1)).await;
    let ready = cluster.node(0).connect_direct().await;
    let built = "SELECT state = 'built' FROM chorus.index_build";
    wait_for("another node's build", async || ready.holds(built).await).await;
    let writer = cluster.connect(1).await;
    writer.run("INSERT INTO t VALUES (3, 1)").await;
    writer.run("DELETE FROM t WHERE id = 3").await;
    cluster.settle().await;
    drop(build.gate);
    assert_eq!(build.outcome.await.unwrap(), "ok");
    assert_ends_with(&cluster, &["made true"]).await;

    let build = start(&cluster, cluster.node(1)).await;
    build.cancel.cancel_query(NoTls).await.unwrap();
    assert_eq!(build.outcome.await.unwrap(), "57014");
    drop(build.gate);
    assert_ends_with(&cluster, &[]).await;

    // The extended protocol, and a node that is slower than the origin.
    db.execute(CREATE, &[]).await.unwrap();
    db.execute("DROP INDEX CONCURRENTLY made", &[]).await.unwrap();
    cluster.settle().await;
    let build = start(&cluster, cluster.node(2)).await;
    assert_eq!(build.outcome.await.unwrap(), "ok");
    drop(build.gate);
    assert_ends_with(&cluster, &["made true"]).await;
}

#[tokio::test]
async fn a_crash_during_a_build_leaves_equal_nodes() {
    let cluster = prepared_cluster().await;
    let (origin, other) = (cluster.node(1), cluster.node(2));

    let build = start(&cluster, origin).await;
    origin.kill().await;
    assert_eq!(build.outcome.await.unwrap(), "lost");
    origin.start().await;
    drop(build.gate);
    assert_ends_with(&cluster, &[]).await;

    let build = start(&cluster, origin).await;
    origin.crash_postgres().await;
    assert_ne!(build.outcome.await.unwrap(), "ok");
    origin.start_postgres().await;
    origin.wait_ready().await;
    assert_ends_with(&cluster, &[]).await;

    let build = start(&cluster, origin).await;
    other.kill().await;
    drop(build.gate);
    assert_eq!(build.outcome.await.unwrap(), "ok");
    other.start().await;
    assert_ends_with(&cluster, &["made true"]).await;

    // With the origin gone, dropping the private index frees the table.
    let build = start(&cluster, origin).await;
    origin.kill().await;
    let db = cluster.connect(0).await;
    let built = "SELECT state = 'built' FROM chorus.index_build";
    wait_for("another node's build", async || db.holds(built).await).await;
    let name = db.value("SELECT id FROM chorus.index_build").await;
    db.run(&format!("DROP INDEX {name}; ALTER TABLE t ADD m int")).await;
    drop(build.gate);
    origin.start().await;
    assert_ends_with(&cluster, &[]).await;
}
