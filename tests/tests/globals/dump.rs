//! Dumps go into a cluster through a node, and come out with nothing of pgchorus in them.

use std::env;

use pgchorus_tests::{Cluster, Db, finish, pg_bin, pg_tool, plain_server, psql};
use tokio::process::Command;

const ROLES: &str = "CREATE ROLE d_owner; CREATE ROLE d_reader";
const ORDER: &str = "WITH c AS (INSERT INTO shop.customers DEFAULT VALUES RETURNING id)
                     INSERT INTO shop.orders (customer) SELECT id FROM c
                     RETURNING id > 200 AND customer > 200 AND invoice > 10000";
const DECLARATIONS: &str =
    "SELECT sequencename, start_value, min_value, max_value, increment_by, cycle, cache_size
     FROM pg_sequences WHERE schemaname = 'shop' ORDER BY 1";

/// The manual's commands for leaving a cluster.
fn documented_commands() -> &'static str {
    let manual = include_str!("../../../docs/dump-and-restore.md");
    let (_, section) = manual.split_once("## Out of a cluster").expect("the section");
    let (_, block) = section.split_once("```sh\n").expect("its commands");
    block.split_once("```").expect("their end").0
}

#[tokio::test]
async fn a_dump_restores_through_a_node_and_back_into_a_plain_server() {
    let (cluster, source) = tokio::join!(Cluster::start(), plain_server());
    let source_dsn = source.dsn("app");
    psql(&source_dsn, &["-c", ROLES, "-c", include_str!("shop.sql")]).await;
    let file = |name: &str| cluster.scratch().join(name).display().to_string();
    let (script, archive) = (file("shop.sql"), file("shop.dump"));
    finish(pg_tool("pg_dump").args(["-f", &script, &source_dsn])).await.success();
    finish(pg_tool("pg_dump").args(["-Fc", "-f", &archive, &source_dsn])).await.success();
    psql(&cluster.node(0).dsn, &["-c", ROLES]).await;
    cluster.settle().await;

    psql(&cluster.node(1).dsn, &["-f", &script]).await;
    cluster.assert_matches(&source_dsn).await;
    let restore = async |node: usize, flags: &[&str]| {
        let target = ["--exit-on-error", "-d", &cluster.node(node).dsn, &archive];
        finish(pg_tool("pg_restore").args(flags).args(target)).await.success();
        cluster.assert_matches(&source_dsn).await;
    };
    let wipe = "DROP SCHEMA shop CASCADE; DROP EXTENSION citext";
    for (node, flag) in [(2, "--single-transaction"), (0, "--jobs=4")] {
        psql(&cluster.node(node).dsn, &["-c", wipe]).await;
        restore(node, &[flag]).await;
    }
    let empty = "TRUNCATE shop.customers, shop.orders, shop.visits, shop.audit RESTART IDENTITY";
    psql(&cluster.node(1).dsn, &["-c", empty]).await;
    restore(1, &["--data-only", "--disable-triggers"]).await;

    for node in 0..3 {
        assert_eq!(cluster.connect(node).await.value(ORDER).await, "t", "node {node}");
    }
    cluster.settle().await;
    // A restore computes materialized views anew.
    psql(&cluster.node(0).dsn, &["-c", "REFRESH MATERIALIZED VIEW shop.totals"]).await;

    let plain = plain_server().await;
    let plain_dsn = plain.dsn("app");
    let path = format!("{}:{}", pg_bin().display(), env::var("PATH").unwrap_or_default());
    let mut shell = Command::new("bash");
    shell.args(["-euo", "pipefail", "-c", documented_commands()]).current_dir(cluster.scratch());
    finish(shell.env("PATH", path).env("NODE", &cluster.node(0).dsn).env("PLAIN", &plain_dsn))
        .await
        .success();
    cluster.assert_matches(&plain_dsn).await;
    let everything = finish(pg_tool("pg_dumpall").args(["-d", &plain_dsn])).await.success();
    assert!(!everything.contains("chorus"), "{everything}");

    let (original, db) = (Db::connect(&source_dsn).await, Db::connect(&plain_dsn).await);
    assert_eq!(db.rows(DECLARATIONS).await, original.rows(DECLARATIONS).await);
    assert_eq!(db.value("SELECT nextval('shop.unused'), nextval('shop.countdown')").await, "7|-21");
    for _ in 0..40 {
        assert_eq!(db.value(ORDER).await, "t");
    }
}

/// pg_dump sets this. It shows only when one of our queries is planned, so each case connects anew.
#[tokio::test]
async fn a_session_that_may_use_no_views_does_everything_else() {
    let cluster = Cluster::start().await;
    let restrict =
        "ALTER DATABASE app SET restrict_nonsystem_relation_kind = 'view, foreign-table'";
    cluster.connect(0).await.run(&format!("CREATE VIEW v AS SELECT 1; {restrict}")).await;
    cluster.settle().await;
    for node in cluster.nodes() {
        node.restart().await;
    }
    for sql in [
        "SELECT set_config('application_name', 'dumper', false)",
        "CREATE TABLE t (id serial PRIMARY KEY, n int); CREATE ROLE reader",
        "INSERT INTO t (n) VALUES (1), (2)",
        "SELECT setval('t_id_seq', 100)",
        "CREATE INDEX CONCURRENTLY ON t (n)",
        "ALTER TABLE t OWNER TO reader",
        "BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE t; UPDATE t SET n = n + 1; COMMIT",
        "BEGIN; SELECT pg_advisory_xact_lock(1) FROM t FOR UPDATE; COMMIT",
        "BEGIN; DECLARE c CURSOR WITH HOLD FOR TABLE t; DELETE FROM t WHERE n = 2; COMMIT",
        "CREATE MATERIALIZED VIEW m AS TABLE t",
    ] {
        cluster.connect(1).await.run(sql).await;
    }
    cluster.assert_converged().await;
    let db = cluster.connect(2).await;
    assert_eq!(db.value("SELECT n FROM m").await, "3");
    assert_eq!(db.sqlstate("TABLE v").await, "55000");
}
