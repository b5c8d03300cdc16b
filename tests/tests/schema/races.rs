//! Schema changes that meet other nodes' open transactions and temporary objects.

use pgchorus_tests::Cluster;

/// A setup, a transaction left open on one node, and what another node commits meanwhile.
const LOSERS: [[&str; 3]; 12] = [
    [
        "CREATE TABLE t (r regclass); CREATE TABLE u ()",
        "INSERT INTO t VALUES ('u')",
        "DROP TABLE u",
    ],
    [
        "CREATE TABLE t (n int UNIQUE)",
        "INSERT INTO t VALUES (0)",
        "ALTER INDEX t_n_key RENAME TO k",
    ],
    ["CREATE TABLE t (n int)", "INSERT INTO t VALUES (0)", "ALTER TABLE t ADD CHECK (n > 0)"],
    ["CREATE TABLE t (n int)", "INSERT INTO t VALUES (0)", "ALTER TABLE t RENAME TO u"],
    ["CREATE TABLE t (n int)", "INSERT INTO t VALUES (0)", "DROP TABLE t"],
    [
        "CREATE TABLE t (n int); INSERT INTO t VALUES (1)",
        "INSERT INTO t VALUES (1)",
        "CREATE UNIQUE INDEX ON t (n)",
    ],
    [
        "CREATE TABLE p (n int PRIMARY KEY); CREATE TABLE c (n int); INSERT INTO p VALUES (1);
         INSERT INTO c VALUES (1)",
        "DELETE FROM p",
        "ALTER TABLE c ADD FOREIGN KEY (n) REFERENCES p",
    ],
    [
        "CREATE TABLE p (n int) PARTITION BY LIST (n); CREATE TABLE d PARTITION OF p DEFAULT",
        "INSERT INTO p VALUES (1)",
        "CREATE TABLE one PARTITION OF p FOR VALUES IN (1)",
    ],
    [
        "CREATE DOMAIN d AS int; CREATE TABLE t (n d)",
        "INSERT INTO t VALUES (0)",
        "ALTER DOMAIN d ADD CHECK (VALUE > 0)",
    ],
    [
        "CREATE TYPE e AS ENUM ('a'); CREATE TABLE t (v e)",
        "INSERT INTO t VALUES ('a')",
        "ALTER TYPE e RENAME VALUE 'a' TO 'b'",
    ],
    [
        "CREATE TABLE inner_row (a int); CREATE TABLE t (r inner_row)",
        "INSERT INTO t VALUES ('(1)')",
        "ALTER TABLE inner_row ADD b int",
    ],
    [
        "CREATE TABLE t (n int)",
        "INSERT INTO t VALUES (0)",
        "ALTER SCHEMA race RENAME TO moved; CREATE SCHEMA race",
    ],
];

/// The same, but both commit.
const BYSTANDERS: [[&str; 3]; 5] = [
    [
        "CREATE TYPE e AS ENUM ('a'); CREATE TABLE t (n int)",
        "INSERT INTO t VALUES (0)",
        "ALTER TYPE e RENAME VALUE 'a' TO 'b'; CREATE SCHEMA brief; DROP SCHEMA brief",
    ],
    ["CREATE TABLE t (n int)", "INSERT INTO t VALUES (0)", "CREATE TABLE u (); DROP TABLE u"],
    ["CREATE TABLE t (n int)", "INSERT INTO t VALUES (0)", "GRANT ALL ON t TO PUBLIC"],
    [
        "CREATE TYPE e AS ENUM ('a'); CREATE TABLE t (v e)",
        "INSERT INTO t VALUES ('a')",
        "ALTER TYPE e ADD VALUE 'b'",
    ],
    [
        "CREATE TABLE t (n int); ALTER TABLE t ADD CONSTRAINT k CHECK (n > 0) NOT VALID",
        "INSERT INTO t VALUES (1)",
        "ALTER TABLE t VALIDATE CONSTRAINT k",
    ],
];

/// Returns the SQLSTATE of the open transaction's commit.
async fn race(cluster: &Cluster, [setup, open, change]: [&str; 3]) -> Option<String> {
    let (changer, writer) = (cluster.connect(1).await, cluster.connect(2).await);
    changer.run("DROP SCHEMA IF EXISTS race CASCADE; CREATE SCHEMA race").await;
    changer.run(&format!("SET search_path = race; {setup}")).await;
    cluster.settle().await;
    writer.run(&format!("SET search_path = race; SET chorus.retry = off; BEGIN; {open}")).await;
    changer.run(change).await;
    let outcome = writer.try_rows("COMMIT").await;
    cluster.settle().await;
    outcome.err().map(|error| error.code().expect("a SQLSTATE").code().to_owned())
}

#[tokio::test]
async fn a_change_defeats_just_the_writers_that_it_could_spoil() {
    let cluster = Cluster::start().await;
    for case in LOSERS {
        assert_eq!(race(&cluster, case).await.as_deref(), Some("40001"), "{case:?}");
    }
    for case in BYSTANDERS {
        assert_eq!(race(&cluster, case).await, None, "{case:?}");
    }

    // Nothing announces DDL in a function, so only certification orders these two.
    let maker = "CREATE FUNCTION make() RETURNS void LANGUAGE plpgsql
                 AS 'BEGIN CREATE TABLE twice (); END'";
    let outcome = race(&cluster, [maker, "SELECT make()", "SELECT make()"]).await;
    assert_eq!(outcome.as_deref(), Some("40001"));
    cluster.assert_converged().await;

    temporary_objects_give_way(&cluster).await;
}

async fn temporary_objects_give_way(cluster: &Cluster) {
    let (changer, holder) = (cluster.connect(0).await, cluster.connect(1).await);
    changer.run("CREATE TABLE a (n int); CREATE TABLE b (n int); CREATE TYPE e AS ENUM ()").await;
    cluster.settle().await;
    holder
        .run(
            "CREATE TEMP VIEW v AS TABLE a; CREATE TEMP TABLE heir () INHERITS (b);
             CREATE TEMP TABLE typed (c e); CREATE TEMP TABLE unrelated ()",
        )
        .await;
    changer.run("ALTER TABLE a ALTER n TYPE text; ALTER TABLE b ADD m int; DROP TYPE e").await;
    cluster.assert_converged().await;
    let left = "SELECT relname FROM pg_class WHERE relnamespace = pg_my_temp_schema()";
    assert_eq!(holder.rows(left).await, ["unrelated"]);
}
