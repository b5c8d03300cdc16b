//! Schema changes while every node writes, and while one is down.

use futures_util::future::join_all;
use pgchorus_tests::{Background, Cluster, Db, pg_tool, pgbench, wait_for};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

/// Statements that each node sends in the random test.
const STEPS: usize = 120;

#[tokio::test]
async fn a_migration_completes_while_pgbench_writes_on_every_node() {
    let cluster = Cluster::start().await;
    pgbench(&cluster.node(0).dsn, &["-i", "-q"]).await;
    cluster.settle().await;
    let flags = ["-n", "-N", "-c", "2", "-T", "600", "--max-tries", "0"];
    let start = |dsn| Background::spawn(pg_tool("pgbench").args(flags).arg(dsn));
    let writers: Vec<_> = cluster.nodes().iter().map(|node| start(&node.dsn)).collect();

    let migration = [
        "ALTER TABLE pgbench_accounts ADD opened timestamptz NOT NULL DEFAULT now()",
        "CREATE INDEX ON pgbench_accounts (bid)",
        "ALTER TABLE pgbench_accounts ADD CHECK (aid > 0)",
        "CREATE UNIQUE INDEX CONCURRENTLY pair ON pgbench_accounts (bid, aid)",
        // A foreign key locks both tables. Unless that follows pgbench's order, any server deadlocks.
        "ALTER TABLE pgbench_accounts ALTER bid SET DEFAULT 1;
         ALTER TABLE pgbench_history ADD CONSTRAINT k FOREIGN KEY (aid) REFERENCES pgbench_accounts",
        "ALTER TABLE pgbench_history ADD tag uuid DEFAULT gen_random_uuid()",
        "DROP INDEX CONCURRENTLY pair",
        "ALTER TABLE pgbench_accounts ALTER bid DROP DEFAULT;
         ALTER TABLE pgbench_history DROP CONSTRAINT k",
    ];
    for (index, statement) in migration.iter().enumerate() {
        every_node_commits(&cluster).await;
        cluster.connect(index % 3).await.run(statement).await;
    }
    every_node_commits(&cluster).await;
    for writer in writers {
        assert!(!writer.log().contains("error"), "{}", writer.log());
        writer.stop().await;
    }

    let clients = "SELECT count(*) = 0 FROM pg_stat_activity WHERE application_name = 'pgbench'";
    for node in cluster.nodes() {
        let db = node.connect().await;
        wait_for("pgbench's last commits", async || db.holds(clients).await).await;
    }
    cluster.assert_converged().await;
    let balanced = "SELECT (SELECT sum(abalance) FROM pgbench_accounts)
                         = (SELECT sum(delta) FROM pgbench_history)";
    assert_eq!(cluster.connect(0).await.value(balanced).await, "t");
}

async fn every_node_commits(cluster: &Cluster) {
    for node in cluster.nodes() {
        let before = node.metric("commits").await;
        wait_for("pgbench to commit", async || node.metric("commits").await > before).await;
    }
}

/// `{t}` and `{u}` are tables, `{c}` a column, `{n}` a small number.
const CHANGES: [&str; 22] = [
    "CREATE TABLE {t} (id int PRIMARY KEY, a int, b int)",
    "CREATE TABLE IF NOT EXISTS {t} (id int, a int UNIQUE)",
    "CREATE TABLE {t} AS SELECT id, (random() * 9)::int AS a FROM {u}",
    "CREATE TABLE {t} (LIKE {u} INCLUDING ALL)",
    "DROP TABLE {t} CASCADE; CREATE TABLE {t} (id int PRIMARY KEY, a int, c int)",
    "ALTER TABLE {t} RENAME TO {u}",
    "ALTER TABLE {t} ADD {c} int DEFAULT {n}",
    "ALTER TABLE {t} ADD {c} int DEFAULT random() * 9",
    "ALTER TABLE {t} DROP {c} CASCADE",
    "ALTER TABLE {t} RENAME {c} TO c",
    "ALTER TABLE {t} ALTER {c} TYPE bigint",
    "ALTER TABLE {t} ALTER {c} TYPE int USING {c} + random() * 3",
    "ALTER TABLE {t} ALTER {c} SET NOT NULL",
    "ALTER TABLE {t} ADD CHECK ({c} <> {n})",
    "ALTER TABLE {t} ADD FOREIGN KEY ({c}) REFERENCES {u} ON DELETE CASCADE",
    "CREATE UNIQUE INDEX ON {t} ({c})",
    "CREATE UNIQUE INDEX CONCURRENTLY ON {t} ({c}, id)",
    "CREATE UNIQUE INDEX CONCURRENTLY ON {t} ({c})",
    "DROP INDEX {t}_{c}_idx",
    "TRUNCATE {t} CASCADE",
    "DO $$ BEGIN EXECUTE 'AL' || 'TER TABLE {t} ADD UNIQUE ({c})'; DELETE FROM {u} WHERE id = {n}; END $$",
    "UPDATE {t} SET {c} = id; ALTER TABLE {t} RENAME TO aside; ALTER TABLE {u} RENAME TO {t};
     ALTER TABLE aside RENAME TO {u}",
];
const WRITES: [&str; 5] = [
    "INSERT INTO {t} (id) VALUES ({n})",
    "INSERT INTO {t} (id, {c}) VALUES ({n}, {n})",
    "INSERT INTO {t} (id, {c}) VALUES ({n}, {n}); UPDATE {u} SET {c} = NULL WHERE id = {n}",
    "UPDATE {t} SET {c} = {n} WHERE id = {n}",
    "DELETE FROM {t} WHERE id = {n}",
];

fn random_statement(random: &mut StdRng, templates: &[&str]) -> String {
    let mut sql = (*templates.choose(random).expect("a choice")).to_owned();
    for table in ["{t}", "{u}"] {
        sql = sql.replace(table, &format!("t{}", random.random_range(0..4)));
    }
    sql = sql.replace("{c}", ["a", "b", "c"].choose(random).expect("a choice"));
    while sql.contains("{n}") {
        sql = sql.replacen("{n}", &random.random_range(0..12).to_string(), 1);
    }
    sql
}

/// Returns how many statements succeeded. The others may fail only as they could on one server.
async fn send_random(db: Db, seed: u64, templates: &[&str], steps: usize) -> usize {
    let mut random = StdRng::seed_from_u64(seed);
    let mut succeeded = 0;
    for _ in 0..steps {
        let sql = random_statement(&mut random, templates);
        match db.try_rows(&sql).await {
            Ok(_) => succeeded += 1,
            Err(error) => {
                let class = error.code().map(|state| &state.code()[..2]);
                assert!(matches!(class, Some("23" | "2B" | "40" | "42")), "{sql}\n{error:?}");
            }
        }
    }
    succeeded
}

#[tokio::test]
async fn random_changes_and_writes_leave_equal_nodes() {
    let seed: u64 = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    let cluster = Cluster::start().await;
    let tables = (0..3).map(|n| format!("CREATE TABLE t{n} (id int PRIMARY KEY, a int, b int);"));
    cluster.connect(0).await.run(&tables.collect::<String>()).await;
    cluster.settle().await;

    let mut senders = Vec::new();
    for (node, seed) in (0..3).zip((seed * 100..).step_by(2)) {
        senders.push(send_random(cluster.connect(node).await, seed, &CHANGES, STEPS / 3));
        senders.push(send_random(cluster.connect(node).await, seed + 1, &WRITES, STEPS * 3));
    }
    let succeeded = join_all(senders).await;
    assert!(succeeded.iter().all(|&count| count > 0), "{succeeded:?}");
    cluster.assert_converged().await;

    // A node that was down replays all that it missed.
    cluster.node(2).kill().await;
    let changes = send_random(cluster.connect(0).await, seed, &CHANGES, STEPS / 2);
    let writes = send_random(cluster.connect(1).await, seed, &WRITES, STEPS * 2);
    let (changes, writes) = tokio::join!(changes, writes);
    assert!(changes > 0 && writes > 0);
    cluster.node(2).start().await;
    cluster.assert_converged().await;
}
