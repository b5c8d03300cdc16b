//! What a session does that plain PostgreSQL has no need to: conflicts, and giving way to the applier.

use pgchorus_tests::wire::{self, Wire, error_code, tags};
use pgchorus_tests::{Cluster, Db, wait_for};
use tokio::sync::{Mutex, MutexGuard};

/// One cluster, used by one test at a time, with a table `t` of rows 1 and 2.
struct Stage {
    cluster: &'static Cluster,
    _turn: MutexGuard<'static, ()>,
}

impl Stage {
    async fn new() -> Self {
        static TURNS: Mutex<()> = Mutex::const_new(());
        let stage = Self { _turn: TURNS.lock().await, cluster: Cluster::shared().await };
        stage.cluster.settle().await;
        let reset = "DROP SCHEMA public CASCADE; CREATE SCHEMA public;
                     CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 0), (2, 0)";
        stage.cluster.connect(0).await.run(reset).await;
        stage.cluster.settle().await;
        stage
    }

    /// A session under test, which is told of its losses.
    async fn db(&self) -> Db {
        Db::connect(&format!("{} options=-cchorus.retry=off", self.cluster.node(1).dsn)).await
    }

    async fn wire(&self) -> Wire {
        let mut wire = Wire::connect(self.cluster.node(1).port()).await;
        wire.ask("SET chorus.retry = off").await;
        wire
    }

    async fn await_on_server(&self, condition: &str) {
        let direct = self.cluster.node(1).connect_direct().await;
        wait_for(condition, async || direct.holds(condition).await).await;
    }

    /// Commits a change to row 1 on another node, and waits until it is applied under test.
    async fn overrule(&self) {
        self.cluster.connect(2).await.run("UPDATE t SET v = 100 WHERE id = 1").await;
        self.await_on_server("SELECT v = 100 FROM t WHERE id = 1").await;
    }

    async fn await_sleeper(&self) {
        self.await_on_server(
            "SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'",
        )
        .await;
    }

    async fn assert_rows(&self, expected: &[&str]) {
        self.cluster.assert_converged().await;
        assert_eq!(self.db().await.rows("TABLE t ORDER BY id").await, expected);
    }
}

#[tokio::test]
async fn an_idle_blocker_learns_of_its_rollback_from_its_next_statement() {
    for (next, stays_in_block) in [("SELECT 1", true), ("ROLLBACK TO s", true), ("COMMIT", false)] {
        let stage = Stage::new().await;
        let db = stage.db().await;
        db.run("BEGIN; UPDATE t SET v = 1; SAVEPOINT s").await;
        stage.overrule().await;
        assert_eq!(db.sqlstate(next).await, "40001", "{next}");
        if stays_in_block {
            assert_eq!(db.sqlstate("SELECT 1").await, "25P02");
            db.run("COMMIT").await;
        }
        db.run("UPDATE t SET v = v + 1 WHERE id = 1").await;
        stage.assert_rows(&["1|101", "2|0"]).await;
    }
}

#[tokio::test]
async fn a_failed_savepoint_does_not_shield_a_blocker() {
    let stage = Stage::new().await;
    let db = stage.db().await;
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; UPDATE t SET v = 1; SAVEPOINT s").await;
    assert_eq!(db.sqlstate("SELECT 1/0").await, "22012");
    stage.overrule().await;
    assert_eq!(db.sqlstate("SELECT 1").await, "25P02");
    assert_eq!(db.sqlstate("ROLLBACK TO s").await, "40001");
    db.run("ROLLBACK").await;
    stage.assert_rows(&["1|100", "2|0"]).await;
}

#[tokio::test]
async fn a_rolled_back_blocker_keeps_its_statements_and_isolation_level() {
    let stage = Stage::new().await;
    let db = stage.db().await;
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ").await;
    let before = db.prepare("UPDATE t SET v = v + 1 WHERE id = 1").await.unwrap();
    db.execute(&before, &[]).await.unwrap();
    stage.overrule().await;
    let after = db.prepare("UPDATE t SET v = v + 1 WHERE id = 2").await.unwrap();
    db.run("ROLLBACK AND CHAIN").await;
    assert_eq!(db.value("SHOW transaction_isolation").await, "repeatable read");
    for statement in [before, after] {
        assert_eq!(db.execute(&statement, &[]).await.unwrap(), 1);
    }
    db.run("COMMIT").await;
    stage.assert_rows(&["1|101", "2|1"]).await;
}

#[tokio::test]
async fn a_running_blocker_is_cancelled() {
    let sleepers = [
        "UPDATE t SET v = 1; SELECT pg_sleep(600)",
        "BEGIN; UPDATE t SET v = 1; SAVEPOINT s; SELECT pg_sleep(600)",
        "SELECT pg_sleep(600) FROM (SELECT FROM t FOR UPDATE) locked",
    ];
    for sql in sleepers {
        let stage = Stage::new().await;
        let db = stage.db().await;
        let overrule = async {
            stage.await_sleeper().await;
            stage.overrule().await;
        };
        assert_eq!(tokio::join!(db.sqlstate(sql), overrule).0, "40001", "{sql}");
        db.run("ROLLBACK").await;
        stage.assert_rows(&["1|100", "2|0"]).await;
    }
}

#[tokio::test]
async fn a_blocker_that_waits_for_copy_data_is_rolled_back() {
    let stage = Stage::new().await;
    let mut wire = stage.wire().await;
    wire.send(&wire::query("UPDATE t SET v = 1; COPY t FROM STDIN")).await;
    wire.until(b'G').await;
    stage.overrule().await;
    assert_eq!(error_code(&wire.until(b'Z').await).as_deref(), Some("40001"));
    wire.send(&[wire::copy_data("3\t0\n"), wire::copy_done()].concat()).await;
    assert_eq!(wire.rows("SELECT count(*) FROM t").await, ["2"]);
}

#[tokio::test]
async fn a_batch_rolled_back_before_its_sync_fails_there() {
    let stage = Stage::new().await;
    let mut wire = stage.wire().await;
    wire.send(&[wire::run("UPDATE t SET v = 1"), wire::flush()].concat()).await;
    wire.until(b'C').await;
    stage.overrule().await;
    let replies = wire.exchange(&[wire::sync()]).await;
    assert_eq!((tags(&replies).as_str(), error_code(&replies).as_deref()), ("EZ", Some("40001")));
    assert_eq!(wire.rows("SELECT v FROM t ORDER BY id").await, ["100", "0"]);
}

#[tokio::test]
async fn a_blocker_that_cannot_be_asked_is_terminated() {
    let stage = Stage::new().await;
    let direct = stage.cluster.node(1).connect_direct().await;
    direct.run("BEGIN; SELECT FROM t FOR UPDATE").await;
    stage.overrule().await;
    assert!(direct.try_rows("SELECT 1").await.is_err());
}

#[tokio::test]
async fn the_loser_of_certification_sees_no_success_tag() {
    let stage = Stage::new().await;
    let db = stage.db().await;
    db.run("CREATE TABLE child (parent int REFERENCES t)").await;
    stage.cluster.settle().await;
    // A new child takes no lock in the applier, so only certification can fail the DELETE.
    let mut wire = stage.wire().await;
    wire.send(&[wire::run("DELETE FROM t WHERE id = 1"), wire::flush()].concat()).await;
    wire.until(b'C').await;
    stage.cluster.connect(2).await.run("INSERT INTO child VALUES (1)").await;
    let replies =
        wire.exchange(&[wire::run("UPDATE t SET v = 1"), wire::flush(), wire::sync()]).await;
    assert_eq!((tags(&replies).as_str(), error_code(&replies).as_deref()), ("12EZ", Some("40001")));
    assert_eq!(wire.rows("SELECT count(*) FROM t").await, ["2"]);
    stage.assert_rows(&["1|0", "2|0"]).await;
}

#[tokio::test]
async fn writers_on_one_node_wait_for_each_other_and_never_lose() {
    let stage = Stage::new().await;
    let increments = (0..6).map(async |writer| {
        let db = stage.db().await;
        for _ in 0..25 {
            let sql = "UPDATE t SET v = v + 1 WHERE id = 1";
            if writer % 2 == 0 {
                db.run(sql).await
            } else {
                _ = db.execute(sql, &[]).await.unwrap()
            }
        }
    });
    futures_util::future::join_all(increments).await;
    stage.assert_rows(&["1|150", "2|0"]).await;
}

#[tokio::test]
async fn reads_and_temporary_writes_submit_nothing() {
    let stage = Stage::new().await;
    let (db, node) = (stage.db().await, stage.cluster.node(1));
    let before = node.metric("writesets_submitted").await;
    db.run("TABLE t").await;
    db.run("BEGIN; TABLE t; UPDATE t SET v = 1 WHERE false; COMMIT").await;
    db.run("CREATE TEMP TABLE scratch (n int); INSERT INTO scratch SELECT id FROM t").await;
    db.run("BEGIN; SAVEPOINT s; DELETE FROM t; ROLLBACK TO s; COMMIT").await;
    assert_eq!(node.metric("writesets_submitted").await, before);
    db.run("DELETE FROM t").await;
    assert_eq!(node.metric("writesets_submitted").await, before + 1);
}

#[tokio::test]
async fn a_plain_read_reaches_the_server_alone() {
    let stage = Stage::new().await;
    let db = stage.db().await;
    let pid = db.value("SELECT pg_backend_pid()").await;
    let direct = stage.cluster.node(1).connect_direct().await;
    let last_statement = format!("SELECT query FROM pg_stat_activity WHERE pid = {pid}");
    let read = "SELECT max(v), now() FROM t WHERE id IN (1, 2)";
    // Just after DDL every statement counts as a write, until the node has read the catalog again.
    wait_for("a read to pass untouched", async || {
        db.run(read).await;
        direct.value(&last_statement).await == read
    })
    .await;
    db.query(read, &[]).await.unwrap();
    assert_eq!(direct.value(&last_statement).await, read);
}

#[tokio::test]
async fn a_read_that_writes_unforeseen_is_run_again() {
    let stage = Stage::new().await;
    let db = stage.db().await;
    db.run(
        "CREATE FUNCTION put(n int) RETURNS int LANGUAGE sql AS 'INSERT INTO t VALUES (n, 0) RETURNING id';
         CREATE OPERATOR @@@ (RIGHTARG = int, FUNCTION = put)",
    )
    .await;
    let mut wire = stage.wire().await;
    let direct = stage.cluster.node(1).connect_direct().await;
    let untouched =
        format!("SELECT query = 'SELECT 1' FROM pg_stat_activity WHERE pid = {}", wire.pid());
    wait_for("a read to pass untouched", async || {
        wire.ask("SELECT 1").await;
        direct.holds(&untouched).await
    })
    .await;
    assert_eq!(tags(&wire.ask("SELECT @@@ 3").await), "TDCZ");
    let named = [
        wire::parse("named", "SELECT @@@ 4"),
        wire::bind("", "named", &[]),
        wire::execute("", 0),
        wire::sync(),
    ];
    assert_eq!(tags(&wire.exchange(&named).await), "12DCZ");
    stage.assert_rows(&["1|0", "2|0", "3|0", "4|0"]).await;
}

#[tokio::test]
async fn limits_refuse_by_name() {
    let cluster = Cluster::start_with(&["--nodes", "1"]).await;
    let node = cluster.node(0);
    node.reconfigure("limits = { max_writeset_size = '2MiB', max_message_size = '1MiB' }").await;
    let db = node.connect().await;
    db.run("CREATE TABLE big (v text)").await;
    let error = db
        .error("INSERT INTO big SELECT repeat(g::text, 1000) FROM generate_series(1, 5000) g")
        .await;
    assert_eq!(error.code().code(), "54000");
    assert!(error.message().contains("max_writeset_size"), "{error:?}");
    assert_eq!(db.value("SELECT count(*) FROM big").await, "0");

    let mut wire = Wire::connect(node.port()).await;
    wire.send(&wire::query(format!("SELECT '{}'", "x".repeat(2 << 20)))[..100]).await;
    let replies = wire.until_closed().await;
    assert_eq!(error_code(&replies).as_deref(), Some("54000"));
    assert!(format!("{replies:?}").contains("max_message_size"), "{replies:?}");
}

#[tokio::test]
async fn an_autocommit_write_that_a_schema_change_overtakes_runs_after_it() {
    let stage = Stage::new().await;
    let (db, elsewhere) = (stage.cluster.connect(1).await, stage.cluster.connect(0).await);
    let direct = stage.cluster.node(1).connect_direct().await;
    elsewhere.run("CREATE TYPE mood AS ENUM ('0'); ALTER TABLE t ADD m mood").await;
    stage.cluster.settle().await;
    for round in 1..=2 {
        direct.run("BEGIN; SELECT FROM t FOR UPDATE").await;
        let sql = "UPDATE t SET v = v + 1";
        let write = async {
            if round == 1 { db.run(sql).await } else { _ = db.execute(sql, &[]).await.unwrap() }
        };
        let overtake = async {
            stage.await_on_server("SELECT count(*) = 1 FROM pg_locks WHERE NOT granted").await;
            elsewhere
                .run(&format!("ALTER TYPE mood RENAME VALUE '{}' TO '{round}'", round - 1))
                .await;
            direct.run("ROLLBACK").await;
        };
        let conflicts = stage.cluster.node(1).metric("conflicts").await;
        tokio::join!(write, overtake);
        assert_eq!(stage.cluster.node(1).metric("conflicts").await, conflicts + 1);
    }
    stage.assert_rows(&["1|2|NULL", "2|2|NULL"]).await;
}
