//! `chorus.request_id` and `chorus.outcome()`.

use pgchorus_tests::wire::{self, Wire, error_code};
use pgchorus_tests::{Cluster, Db, wait_for};

async fn outcome(db: &Db, id: &str) -> String {
    db.query_one("SELECT chorus.outcome($1)", &[&id]).await.expect("an outcome").get(0)
}

fn attempt(id: &str, sql: &str) -> String {
    format!("BEGIN; SET LOCAL chorus.request_id = '{id}'; {sql}; COMMIT")
}

#[tokio::test]
async fn a_request_commits_once_wherever_it_is_repeated() {
    let cluster = Cluster::shared().await;
    let dbs = [cluster.connect(0).await, cluster.connect(1).await, cluster.connect(2).await];
    dbs[0].run("CREATE TABLE orders (id int PRIMARY KEY); CREATE TABLE payments (n int)").await;
    cluster.settle().await;
    dbs[0].run(&attempt("a", "INSERT INTO orders VALUES (1)")).await;
    for db in &dbs {
        assert_eq!(outcome(db, "a").await, "committed");
        let repeats = [
            "INSERT INTO orders VALUES (1)",
            "INSERT INTO payments VALUES (0)",
            "DELETE FROM payments",
        ];
        for sql in repeats {
            assert_eq!(db.sqlstate(&attempt("a", sql)).await, "CH001", "{sql}");
            db.run("ROLLBACK").await;
        }
    }

    let isolated = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; INSERT INTO orders VALUES (2)";
    dbs[0].run(&attempt("b", isolated)).await;

    for round in 1..=10 {
        let sql =
            attempt(&format!("race {round}"), &format!("INSERT INTO payments VALUES ({round})"));
        let tries = futures_util::future::join_all(dbs.iter().map(|db| db.try_rows(&sql))).await;
        let codes = tries.iter().filter_map(|it| it.as_ref().err()?.code()).map(|it| it.code());
        assert_eq!(codes.collect::<Vec<_>>(), ["CH001"; 2]);
        for db in &dbs {
            db.run("ROLLBACK").await;
        }
    }
    cluster.settle().await;
    assert_eq!(dbs[2].value("SELECT count(*), count(DISTINCT n) FROM payments").await, "10|10");
}

#[tokio::test]
async fn ids_belong_to_their_role() {
    let cluster = Cluster::shared().await;
    let db = cluster.connect(1).await;
    db.run("CREATE ROLE ann; CREATE ROLE bob; CREATE TABLE notes (n int); GRANT ALL ON notes TO PUBLIC").await;
    let insert = attempt("shared", "INSERT INTO notes VALUES (1)");
    db.run(&format!("SET ROLE ann; {insert}; SET ROLE bob")).await;
    assert_eq!(outcome(&db, "shared").await, "aborted");
    db.run(&insert).await;
    assert_eq!(outcome(&db, "shared").await, "committed");
    assert_eq!(db.sqlstate("TABLE chorus.requests").await, "42501");
}

#[tokio::test]
async fn no_attempt_in_flight_commits_after_aborted_and_ids_are_forgotten_in_time() {
    let cluster = Cluster::start_with(&["--nodes", "2"]).await;
    let (asker, node) = (cluster.connect(0).await, cluster.node(1));
    asker.run("CREATE TABLE t (id text)").await;
    cluster.settle().await;

    let open = node.connect().await;
    open.run("BEGIN; SET LOCAL chorus.request_id = 'open'; INSERT INTO t VALUES ('open')").await;
    // The answer stands although its transaction does not.
    assert_eq!(asker.value("BEGIN; SELECT chorus.outcome('open'); ROLLBACK").await, "aborted");
    assert_eq!(open.sqlstate("COMMIT").await, "40001");

    // An attempt that the node reads only after the answer has reached it.
    let mut late = Wire::connect(node.port()).await;
    assert_eq!(outcome(&asker, "late").await, "aborted");
    cluster.settle().await;
    let sql = attempt("late", "INSERT INTO t VALUES ('late')");
    assert_eq!(error_code(&late.exchange(&[wire::query(&sql)]).await).as_deref(), Some("40001"));

    // One that was sent behind a slow request.
    let (mut queued, gate) = (Wire::connect(node.port()).await, node.connect_direct().await);
    gate.run("BEGIN; LOCK t").await;
    queued.send(&wire::query("TABLE t")).await;
    let waits = "SELECT count(*) = 1 FROM pg_locks WHERE NOT granted";
    wait_for("the slow request", async || gate.holds(waits).await).await;
    queued.send(&wire::query(attempt("queued", "INSERT INTO t VALUES ('queued')"))).await;
    assert_eq!(outcome(&asker, "queued").await, "aborted");
    cluster.settle().await;
    gate.run("ROLLBACK").await;
    queued.until(b'Z').await;
    assert_eq!(error_code(&queued.until(b'Z').await).as_deref(), Some("40001"));

    assert_eq!(asker.value("SELECT count(*) FROM t").await, "0");
    assert_eq!(error_code(&late.ask(&sql).await), None, "a new attempt");
    assert_eq!(outcome(&asker, "late").await, "committed");

    node.reconfigure("limits.request_retention = '1ms'").await;
    let direct = node.connect_direct().await;
    wait_for("the id to expire", async || {
        direct.holds("SELECT count(*) = 0 FROM chorus.requests").await
    })
    .await;
    node.connect().await.run(&sql).await;
    cluster.assert_converged().await;
}
