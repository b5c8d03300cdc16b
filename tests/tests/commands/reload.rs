//! SIGHUP.

use std::fs;

use pgchorus_tests::{Background, Cluster, Db, Signal, wait_for};
use tokio_postgres::error::SqlState;

use crate::site::{assert_says, hosts};

/// Returns what the node logged about the reload.
async fn hang_up(node: &Background) -> String {
    let before = node.log().len();
    node.signal(Signal::SIGHUP);
    wait_for("the reload", async || node.log()[before..].contains("reloaded")).await;
    node.log().split_off(before)
}

#[tokio::test]
async fn new_limits_hold_for_open_sessions_and_a_bad_file_changes_nothing() {
    let (_folder, [host]) = hosts().await;
    host.setup().await;
    let node = host.run().await;
    let db = Db::connect(&host.dsn).await;
    let insert = "INSERT INTO t SELECT md5(i::text) FROM generate_series(1, 1000) i";
    db.run(&format!("CREATE TABLE t (a text); {insert}")).await;

    host.edit("limits = { max_connections = 1, max_writeset_size = '2KiB' }\nfreshness = 'strong'");
    assert_says(&hang_up(&node).await, &["`freshness` needs a restart", "reloaded limits"]);
    assert_says(db.error(insert).await.message(), &["max_writeset_size"]);
    let refusal = Db::try_connect(&host.dsn).await.err().expect("the node is full");
    assert_eq!(refusal.code(), Some(&SqlState::TOO_MANY_CONNECTIONS));

    host.edit("limits = { max_connections = 0, max_writeset_size = '1GiB' }");
    assert_says(&hang_up(&node).await, &["reloaded nothing", "max_connections"]);
    host.edit("limits.max_connections = 2\npeers.tls_key = 'ca.crt'");
    assert_says(&hang_up(&node).await, &["reloaded nothing", "private key"]);
    assert_says(db.error(insert).await.message(), &["max_writeset_size"]);

    host.edit("peers.tls_key = 'node.key'");
    assert_says(&hang_up(&node).await, &["reloaded limits"]);
    db.run(insert).await;
    assert_eq!(Db::connect(&host.dsn).await.value("SELECT count(*) FROM t").await, "2000");
}

#[tokio::test]
async fn a_running_sequencer_takes_up_a_new_authority() {
    let ((_folder, [first, second]), (_other, renewed)) = tokio::join!(hosts(), hosts::<2>());
    tokio::join!(first.setup(), second.setup());
    let sequencer = first.run().await;
    for (owner, complaint) in [(&second, "does not name n1"), (&renewed[0], "signed by")] {
        let [cert, key] = ["node.crt", "node.key"].map(|name| owner.config.with_file_name(name));
        first.edit(&format!("peers = {{ tls_cert = {cert:?}, tls_key = {key:?} }}"));
        assert_says(&hang_up(&sequencer).await, &["reloaded nothing", complaint]);
    }
    first.edit("peers = { tls_cert = 'node.crt', tls_key = 'node.key' }");
    for (host, renewed) in [&first, &second].into_iter().zip(&renewed) {
        for name in ["ca.crt", "node.crt", "node.key"] {
            fs::copy(renewed.config.with_file_name(name), host.config.with_file_name(name))
                .expect("the file can be replaced");
        }
    }
    let report = second.command(&["status"]).await;
    assert_says(&report.failure(1), &["certificate"]);

    assert_says(&hang_up(&sequencer).await, &["reloaded limits"]);
    let _follower = second.run().await;
    Db::connect(&second.dsn).await.run("CREATE TABLE t AS SELECT true AS arrived").await;
    let db = first.direct().await;
    wait_for("the table", async || db.holds("TABLE t").await).await;
}

#[tokio::test]
async fn a_cache_node_shrinks_to_a_new_size() {
    let cluster = Cluster::start_with(&["--nodes", "1", "--cache-nodes", "1"]).await;
    let (cache, create) = (cluster.cache(0), "CREATE TABLE t AS SELECT repeat('x', 5000) AS a");
    let db = cache.connect().await;
    db.run(create).await;
    wait_for("an entry", async || {
        db.run("SELECT a FROM t").await;
        cache.metric("cache_size_bytes").await > 5000
    })
    .await;
    cache.reload("cache.max_size = '2KiB'").await;
    wait_for("room", async || cache.metric("cache_size_bytes").await <= 2048).await;
    assert_eq!(db.value("SELECT a FROM t").await.len(), 5000);
}
