//! Hidden replay, and the turn that a loser gets.

use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use pgchorus_tests::wire::{self, Wire, error_code, tags};
use pgchorus_tests::{Cluster, Db, wait_for};

/// A table of rows 1 and 2 with a name of its own, on the shared cluster.
struct Stage {
    cluster: &'static Cluster,
    table: &'static str,
    other: Db,
}

impl Stage {
    async fn new(table: &'static str) -> Self {
        let cluster = Cluster::shared().await;
        let other = cluster.connect(0).await;
        let create = format!(
            "CREATE SCHEMA {table}; SET search_path = {table};
             CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 0), (2, 0)"
        );
        other.run(&create).await;
        cluster.settle().await;
        Self { cluster, table, other }
    }

    async fn db(&self) -> Db {
        Db::connect(&format!("{} options=-csearch_path={}", self.cluster.node(1).dsn, self.table))
            .await
    }

    async fn wire(&self) -> Wire {
        let mut wire = Wire::connect(self.cluster.node(1).port()).await;
        wire.ask(format!("SET search_path = {}", self.table)).await;
        wire
    }

    async fn await_on_server(&self, condition: &str) {
        let direct = self.cluster.node(1).connect_direct().await;
        wait_for(condition, async || direct.holds(condition).await).await;
    }

    /// Adds 100 to row 1 on another node, and waits until that is applied under test.
    async fn overrule(&self) {
        let v = self.other.value("UPDATE t SET v = v + 100 WHERE id = 1 RETURNING v").await;
        self.await_on_server(&format!("SELECT v >= {v} FROM {}.t WHERE id = 1", self.table)).await;
    }

    async fn assert_rows(&self, expected: &[&str]) {
        self.cluster.settle().await;
        for node in self.cluster.nodes() {
            let rows = format!("TABLE {}.t ORDER BY id", self.table);
            assert_eq!(node.connect_direct().await.rows(&rows).await, expected);
        }
    }
}

#[tokio::test]
async fn a_transaction_whose_replies_stay_the_same_notices_nothing() {
    let stage = Stage::new("same").await;
    let db = stage.db().await;
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL application_name = 'replayed'").await;
    assert_eq!(db.value("SELECT v FROM t WHERE id = 2").await, "0");
    // Parses, runs and closes a named statement.
    assert_eq!(db.execute("UPDATE t SET v = v + $1 WHERE id = 1", &[&1]).await.unwrap(), 1);
    db.run("SAVEPOINT s").await;
    assert_eq!(db.sqlstate("SELECT 1/0").await, "22012");
    stage.overrule().await;
    db.run("ROLLBACK TO s").await;
    assert_eq!(db.value("SELECT count(repeat('x', 1000)) FROM t").await, "2");
    assert_eq!(db.rows("SELECT repeat('x', 1000) FROM generate_series(1, 400)").await.len(), 400);
    stage.overrule().await;
    assert_eq!(db.value("SHOW application_name").await, "replayed");
    stage.overrule().await;
    db.run("COMMIT").await;
    stage.assert_rows(&["1|301", "2|0"]).await;
}

#[tokio::test]
async fn a_reply_that_would_differ_brings_40001_and_leaves_the_connection_coherent() {
    let stage = Stage::new("differ").await;
    let db = stage.db().await;
    let inherited = db.prepare("SELECT v FROM t WHERE id = 2").await.unwrap();
    for (next, stays_in_block) in [("SELECT 1", true), ("COMMIT", false)] {
        db.run("BEGIN ISOLATION LEVEL REPEATABLE READ").await;
        db.query(&inherited, &[]).await.unwrap();
        db.run("UPDATE t SET v = v + 1 WHERE id = 1 RETURNING v").await;
        let later = db.prepare("UPDATE t SET v = v + $1 WHERE id = 2").await.unwrap();
        stage.overrule().await;
        assert_eq!(db.sqlstate(next).await, "40001");
        if stays_in_block {
            assert_eq!(db.sqlstate("SELECT 1").await, "25P02");
            db.run("ROLLBACK AND CHAIN").await;
            assert_eq!(db.value("SHOW transaction_isolation").await, "repeatable read");
            db.run("ROLLBACK").await;
        }
        assert_eq!(db.execute(&later, &[&1]).await.unwrap(), 1);
        assert_eq!(db.query(&inherited, &[]).await.unwrap().len(), 1);
    }
    stage.assert_rows(&["1|200", "2|2"]).await;
}

#[tokio::test]
async fn a_batch_is_replayed_at_a_flush_or_a_sync_with_the_statements_that_it_inherited() {
    let stage = Stage::new("batch").await;
    let mut wire = stage.wire().await;
    wire.exchange(&[wire::parse("", "UPDATE t SET v = v + 1"), wire::sync()]).await;
    wire.send(&[wire::bind("", "", &[]), wire::execute("", 0), wire::flush()].concat()).await;
    wire.until(b'C').await;
    stage.overrule().await;
    wire.send(&[wire::run("SELECT 5"), wire::flush()].concat()).await;
    assert_eq!(tags(&wire.until(b'C').await), "12DC");
    stage.overrule().await;
    assert_eq!(tags(&wire.exchange(&[wire::sync()]).await), "Z");

    wire.send(&[wire::run("UPDATE t SET v = v + 1 RETURNING v"), wire::flush()].concat()).await;
    wire.until(b'C').await;
    stage.overrule().await;
    wire.send(&[wire::run("SELECT 5"), wire::flush()].concat()).await;
    assert_eq!(error_code(&wire.until(b'E').await).as_deref(), Some("40001"));
    assert_eq!(tags(&wire.exchange(&[wire::run("SELECT 6"), wire::sync()]).await), "Z");
    stage.assert_rows(&["1|301", "2|1"]).await;
}

#[tokio::test]
async fn a_running_statement_and_a_copy_are_replayed() {
    let stage = Stage::new("running").await;
    let (db, gate) = (stage.db().await, stage.cluster.node(1).connect_direct().await);
    gate.run("BEGIN; SELECT FROM running.t WHERE id = 2 FOR UPDATE").await;
    let write = "UPDATE t SET v = v + 1 WHERE id = 1; UPDATE t SET v = 7 WHERE id = 2;
                 SELECT v FROM t WHERE id = 1";
    let overrule = async {
        let waits = "SELECT count(*) = 1 FROM pg_stat_activity
                     WHERE wait_event_type = 'Lock' AND query LIKE '%SET v = 7%'";
        stage.await_on_server(waits).await;
        stage.overrule().await;
        gate.run("ROLLBACK").await;
    };
    assert_eq!(tokio::join!(db.value(write), overrule).0, "101");

    let mut wire = stage.wire().await;
    wire.send(&wire::query("UPDATE t SET v = v + 1; COPY t FROM STDIN")).await;
    wire.until(b'G').await;
    wire.send(&wire::copy_data("3\t0\n")).await;
    stage.overrule().await;
    assert_eq!(tags(&wire.exchange(&[wire::copy_data("4\t0\n"), wire::copy_done()]).await), "CZ");
    stage.assert_rows(&["1|202", "2|8", "3|0", "4|0"]).await;

    // A replay that fails before it has used all of the data leaves none for the next transaction.
    wire.send(&wire::query("UPDATE t SET v = 0; COPY t FROM STDIN")).await;
    wire.until(b'G').await;
    let rows = (5..9005).map(|id| wire::copy_data(format!("{id}\t{:060}\n", 0)));
    wire.send(&rows.collect::<Vec<_>>().concat()).await;
    stage.other.run("ALTER TABLE t ADD CHECK (id < 5)").await;
    assert_eq!(error_code(&wire.exchange(&[wire::copy_done()]).await).as_deref(), Some("23514"));
    wire.ask("BEGIN; UPDATE t SET v = v + 1 WHERE id = 1").await;
    stage.overrule().await;
    assert_eq!(tags(&wire.ask("COMMIT").await), "CZ");
    stage.assert_rows(&["1|303", "2|8", "3|0", "4|0"]).await;
}

#[tokio::test]
async fn what_cannot_be_repeated_faithfully_is_not_replayed() {
    let stage = Stage::new("never").await;
    let leak = "CREATE FUNCTION leak() RETURNS void LANGUAGE plpgsql
                AS $$BEGIN EXECUTE 'PREPARE p' || floor(random() * 1e9) || ' AS SELECT'; END$$";
    stage.other.run(leak).await;
    stage.cluster.settle().await;
    let long = format!("BEGIN; SELECT /* {} */", "x".repeat(2 << 20));
    let beginnings = [
        "BEGIN; SET LOCAL chorus.retry = off",
        "BEGIN; SELECT 1; SET LOCAL chorus.retry = off; SET LOCAL chorus.retry = on",
        "BEGIN; SELECT pg_advisory_lock(17)",
        "BEGIN; PREPARE p AS SELECT 1",
        "BEGIN; DEALLOCATE ALL",
        "BEGIN; SELECT leak()",
        "UPDATE t SET v = v + 1 WHERE id = 2; COMMIT; BEGIN",
        "BEGIN; UPDATE t SET v = v + 1 WHERE id = 2; COMMIT AND CHAIN",
        &long,
    ];
    for beginning in beginnings {
        let db = stage.db().await;
        db.run(beginning).await;
        db.run("UPDATE t SET v = v + 1 WHERE id = 1").await;
        stage.overrule().await;
        assert_eq!(db.sqlstate("COMMIT").await, "40001", "{beginning:.60}");
    }
    stage.assert_rows(&["1|900", "2|2"]).await;
}

#[tokio::test]
async fn increments_of_one_row_on_all_nodes_never_fail() {
    let stage = Stage::new("hot").await;
    let writers = (0..6).map(async |writer| {
        let db = stage.cluster.connect(writer % 3).await;
        for _ in 0..20 {
            if writer < 3 {
                db.run("UPDATE hot.t SET v = v + 1 WHERE id = 1 RETURNING v").await;
            } else {
                for sql in ["BEGIN", "UPDATE hot.t SET v = v + 1 WHERE id = 1", "COMMIT"] {
                    db.execute(sql, &[]).await.unwrap();
                }
            }
        }
    });
    join_all(writers).await;
    stage.assert_rows(&["1|120", "2|0"]).await;
}

#[tokio::test]
async fn a_far_site_gets_its_turn_at_a_hot_row() {
    let cluster = Cluster::start_with(&["--sites", "1,1", "--wan-rtt", "50ms"]).await;
    let (near, far) = (cluster.connect(0).await, cluster.connect(1).await);
    near.run("CREATE TABLE t (near int, far int); INSERT INTO t VALUES (0, 0)").await;
    cluster.settle().await;
    let is_over = AtomicBool::new(false);
    let hammer = async {
        while !is_over.load(Ordering::Relaxed) {
            near.run("UPDATE t SET near = near + 1").await;
        }
    };
    let turns = async {
        for _ in 0..5 {
            far.run("UPDATE t SET far = far + 1").await;
        }
        // The turn also waits for an application that retries by itself.
        far.run("SET chorus.retry = off").await;
        let mut commits = 0;
        wait_for("retries to commit", async || {
            commits += u32::from(far.try_rows("UPDATE t SET far = far + 1").await.is_ok());
            commits == 5
        })
        .await;
        is_over.store(true, Ordering::Relaxed);
    };
    tokio::join!(hammer, turns);
    cluster.assert_converged().await;
    assert_eq!(near.value("SELECT far, near > 10 FROM t").await, "10|t");
    assert!(cluster.node(1).metric("replays").await > 0);
}
