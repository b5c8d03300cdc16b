//! What a node repairs by itself, and what it must not.

use std::fs;

use futures_util::future::join_all;
use pgchorus_tests::{Cluster, Node, wait_for};

use crate::{
    Writer, assert_halts, command, copies_taken, data_dir, folder_size, log_files, log_size,
    write_ballast,
};

const HIT: &str = "UPDATE counters SET hits = hits + 1";
const TABLES: &str = "CREATE TABLE counters (id serial PRIMARY KEY, hits int);
                      INSERT INTO counters (hits) VALUES (0)";

async fn start(protocol: &str) -> Cluster {
    let cluster = Cluster::start_with(&["--protocol", protocol]).await;
    cluster.connect(0).await.run(TABLES).await;
    cluster.settle().await;
    cluster
}

/// Flips a bit in the header of the log's first segment.
fn damage_log(node: &Node) {
    let segment = log_files(node).into_iter().next().expect("a segment");
    let mut bytes = fs::read(&segment).expect("it can be read");
    bytes[25] ^= 1;
    fs::write(segment, bytes).expect("it can be written");
}

async fn await_copies(node: &Node, count: usize) {
    wait_for(&format!("{} to take a copy", node.name), async || {
        assert!(node.is_running(), "{} has ended", node.name);
        copies_taken(node) >= count
    })
    .await;
    node.wait_ready().await;
}

async fn a_returning_node_uses_the_log_or_else_a_copy(protocol: &str) {
    let cluster = start(protocol).await;
    let [n1, n2, n3] = [0, 1, 2].map(|index| cluster.node(index));
    for node in [n1, n2] {
        node.reconfigure("limits.max_log_size = '1MiB'").await;
    }
    let db = n1.connect().await;
    db.run("CREATE ROLE leaver; CREATE TABLE dropped (n int)").await;
    n3.kill().await;
    db.run(HIT).await;
    n3.start().await;
    n3.stop().await;
    damage_log(n3);
    db.run(HIT).await;
    n3.start().await;
    cluster.assert_converged().await;
    assert_eq!(copies_taken(n3), 0);

    // A node that hears nothing stalls nobody, and does not make the log grow without bound.
    n3.connect().await.run("INSERT INTO counters (hits) VALUES (0)").await;
    n3.pause().await;
    db.run("DROP ROLE leaver; DROP TABLE dropped").await;
    write_ballast(&db, 12).await;
    for node in [n1, n2] {
        wait_for("the log to be cut", async || log_size(node) < 3 << 20).await;
        wait_for("Raft's to be cut", async || folder_size(node, "raft") < 6 << 20).await;
        let direct = node.connect_direct().await;
        let is_empty = "SELECT count(*) = 0 FROM chorus.captured";
        wait_for("captures to be cleared", async || direct.holds(is_empty).await).await;
    }
    n3.kill().await;
    let writer = Writer::start(n2, HIT).await;
    n3.spawn();
    await_copies(n3, 1).await;
    writer.finish().await;
    n3.connect().await.run("INSERT INTO counters (hits) VALUES (0)").await;
    cluster.assert_converged().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_returning_node_uses_the_log_or_else_a_copy_under_seq() {
    a_returning_node_uses_the_log_or_else_a_copy("seq").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_returning_node_uses_the_log_or_else_a_copy_under_hybrid() {
    a_returning_node_uses_the_log_or_else_a_copy("hybrid").await;
}

async fn unlogged_rows_come_back_while_any_node_has_them(protocol: &str) {
    let cluster = start(protocol).await;
    let fill = "CREATE UNLOGGED TABLE cache (n int PRIMARY KEY); INSERT INTO cache VALUES (1)";
    cluster.connect(0).await.run(fill).await;
    cluster.settle().await;
    // A crash that also undid this commit would need no copy: the log would fill the table again.
    for node in cluster.nodes() {
        node.connect_direct().await.run("CHECKPOINT").await;
    }

    // Even a sequencer goes on ordering the others' commits meanwhile.
    let writer = Writer::start(cluster.node(2), "UPDATE cache SET n = n + 1").await;
    for node in [cluster.node(0), cluster.node(1)] {
        node.crash_postgres().await;
        writer.await_progress().await;
        node.start_postgres().await;
        await_copies(node, 1).await;
    }
    let n = 1 + writer.finish().await;
    cluster.assert_converged().await;
    assert_eq!(cluster.connect(0).await.value("SELECT n FROM cache").await, n.to_string());

    // All lose them at once, and one has yet to apply a change to them.
    cluster.node(2).stop().await;
    cluster.connect(1).await.run(&format!("UPDATE cache SET n = 0; {HIT}")).await;
    for node in &cluster.nodes()[..2] {
        node.kill().await;
    }
    join_all(cluster.nodes().iter().map(Node::crash_postgres)).await;
    join_all(cluster.nodes().iter().map(Node::start_postgres)).await;
    join_all(cluster.nodes().iter().map(Node::start)).await;
    let db = cluster.connect(2).await;
    assert_eq!(db.value("SELECT hits, (SELECT count(*) FROM cache) FROM counters").await, "1|0");
    db.run("INSERT INTO cache VALUES (5)").await;
    cluster.assert_converged().await;
    assert_eq!(cluster.connect(0).await.value("SELECT n FROM cache").await, "5");
}

#[tokio::test(flavor = "multi_thread")]
async fn unlogged_rows_come_back_while_any_node_has_them_under_seq() {
    unlogged_rows_come_back_while_any_node_has_them("seq").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn unlogged_rows_come_back_while_any_node_has_them_under_hybrid() {
    unlogged_rows_come_back_while_any_node_has_them("hybrid").await;
}

async fn a_diverged_node_waits_to_be_replaced(protocol: &str) {
    let cluster = start(protocol).await;
    for (diverged, other) in [(2, 1), (0, 1)] {
        let node = cluster.node(diverged);
        let tamper = "ALTER TABLE counters DISABLE TRIGGER ALL; DELETE FROM counters;
                      CREATE TABLE evidence ()";
        let unwatched = "SELECT chorus.ddl_teardown()";
        node.connect_direct().await.run(&format!("{unwatched}; {tamper}")).await;
        cluster.connect(other).await.run(HIT).await;
        assert_halts(node, "lacks 1 of the rows").await;
        node.stop().await;
        node.spawn();
        assert_halts(node, "lacks 1 of the rows").await;
        assert!(node.connect_direct().await.holds("SELECT to_regclass('evidence') > 0").await);

        command(node, &["join", "--replace"]).await.success();
        node.wait_ready().await;
        cluster.assert_converged().await;
    }
    assert_eq!(cluster.connect(0).await.value("SELECT hits FROM counters").await, "2");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_diverged_node_waits_to_be_replaced_under_seq() {
    a_diverged_node_waits_to_be_replaced("seq").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_diverged_node_waits_to_be_replaced_under_hybrid() {
    a_diverged_node_waits_to_be_replaced("hybrid").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sequencer_gets_its_log_back_from_the_others() {
    let cluster = start("seq").await;
    let [n1, n2, n3] = [0, 1, 2].map(|index| cluster.node(index));

    // Only n2 has the last commits, and is away when the sequencer returns.
    n3.stop().await;
    n1.stop_postgres().await;
    let db = n2.connect().await;
    db.run("CREATE TABLE large AS SELECT repeat(md5(n::text), 1000) FROM generate_series(1, 80) n")
        .await;
    db.run(HIT).await;
    n2.stop().await;
    n1.stop().await;
    damage_log(n1);
    n1.start_postgres().await;
    n1.spawn();
    n3.spawn();
    wait_for("n1 to miss n2", async || n1.log().contains("is waiting for n2,")).await;
    assert!(!n1.is_ready().await);
    n2.start().await;
    n1.wait_ready().await;
    cluster.assert_converged().await;
    assert_eq!(n1.connect().await.value("SELECT hits FROM counters").await, "1");
    assert!(cluster.nodes().iter().all(|node| copies_taken(node) == 0));

    // Only the sequencer's database has the last commit.
    n2.stop().await;
    n3.stop().await;
    n1.connect().await.run(HIT).await;
    n1.stop().await;
    fs::remove_dir_all(data_dir(n1)).expect("the folder can be removed");
    cluster.nodes().iter().for_each(Node::spawn);
    await_copies(n2, 1).await;
    await_copies(n3, 1).await;
    cluster.assert_converged().await;
    assert_eq!(n3.connect().await.value("SELECT hits FROM counters").await, "2");
}
