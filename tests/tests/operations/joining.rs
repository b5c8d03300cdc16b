//! `join`, `enroll` and `remove`.

use pgchorus_tests::{Background, Cluster, Contents, Db, Signal, pgchorus, psql, wait_for};

use crate::site::{Site, assert_equal};
use crate::{Writer, assert_says, command, log_size, write_ballast};

const ORDER: &str = "INSERT INTO orders (note) VALUES ('new'); INSERT INTO tickets DEFAULT VALUES";
/// More rows than sockets buffer, so that a copy cannot end while its receiver is paused.
const LARGE: &str = "CREATE TABLE large AS SELECT n, repeat(md5(n::text), 30) AS text
                     FROM generate_series(1, 30000) n; CREATE TABLE queue (n int)";
const IS_READING: &str = "SELECT count(*) > 0 FROM pg_stat_activity WHERE query LIKE 'FETCH%'";

async fn a_database_grows_into_a_cluster_and_shrinks(protocol: &str) {
    let site = Site::adopt(protocol, include_str!("existing.sql")).await;
    let n1 = &site.first;
    let first_pid = n1.pid();
    let on_n1 = Writer::start(n1, ORDER).await;
    let n2 = site.join("n2").await;
    let on_n2 = Writer::start(&n2, ORDER).await;
    let hits = Writer::start(&n2, "UPDATE counters SET hits = hits + 1").await;
    let n3 = site.join("n3").await;
    let on_n3 = Writer::start(&n3, ORDER).await;

    let orders = 12000 + on_n1.finish().await + on_n2.finish().await + on_n3.finish().await;
    let hits = hits.finish().await;
    let db = n3.connect().await;
    db.run("INSERT INTO child VALUES (2, 'b', 'c'); ALTER TABLE orders ADD extra int").await;
    assert_equal(&[n1, &n2, &n3]).await;
    assert_eq!(db.value("SELECT count(*) FROM orders").await, orders.to_string());
    assert_eq!(db.value("SELECT hits FROM counters").await, hits.to_string());
    assert_eq!(db.value("SHOW DateStyle").await, "SQL, DMY");
    assert!(db.holds("SELECT has_database_privilege('ada', 'app', 'CREATE')").await);
    assert!(db.holds("SELECT NOT prosecdef FROM pg_proc WHERE proname = 'modest'").await);

    assert_says(&command(&n3, &["join"]).await.failure(2), "is not empty");
    assert_says(&command(&n3, &["join", "--replace"]).await.failure(2), "is running");
    assert_says(&command(&n3, &["remove", "n9"]).await.failure(2), "no member is called");
    let twin = site.enroll("twin", &["--id", "2"]).await;
    assert_says(&command(&twin, &["join"]).await.failure(2), "the member n2 has id 2");

    if protocol != "seq" {
        assert_says(&command(&n3, &["promote"]).await.failure(2), "only the protocol seq");
        wait_for("three voters", async || n1.metric("voters").await == 3).await;
    }

    // A node that is away holds the log back until it is removed.
    n3.kill().await;
    if protocol != "seq" {
        assert_says(&command(n1, &["remove", "n2"]).await.failure(1), "bring back or remove n3");
    }
    write_ballast(&n1.connect().await, 20).await;
    assert!(log_size(n1) > 16 << 20);
    assert_says(&command(&n2, &["remove", "n3"]).await.success(), "The members are n1, n2.");
    wait_for("the log to be purged", async || log_size(n1) < 16 << 20).await;
    assert_says(&command(&n3, &["run"]).await.failure(2), "was removed");
    assert_says(&command(&n3, &["join", "--replace"]).await.failure(2), "was removed");

    // Its id can be used again, without drawing its sequences' values again.
    let n4 = site.enroll("far/n4", &["--id", "3"]).await;
    command(&n4, &["join"]).await.success();
    n4.start().await;
    n4.connect().await.run(ORDER).await;
    command(n1, &["remove", "n2"]).await.success();
    n2.wait_ended().await;
    assert_says(&n2.log(), "was removed");
    assert_equal(&[n1, &n4]).await;
    assert!(n1.is_running() && n1.pid() == first_pid);

    // The members outlive a restart, though no file lists them.
    n1.restart().await;
    assert_equal(&[n1, &n4]).await;

    // The leader, whom every file names, can go too.
    if protocol != "seq" {
        let n5 = site.join("n5").await;
        wait_for("two voters", async || n1.metric("voters").await == 2).await;
        command(&n4, &["remove", "n1"]).await.success();
        n1.wait_ended().await;
        n5.restart().await;
        assert_equal(&[&n4, &n5]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_grows_into_a_cluster_and_shrinks_under_seq() {
    a_database_grows_into_a_cluster_and_shrinks("seq").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_grows_into_a_cluster_and_shrinks_under_hybrid() {
    a_database_grows_into_a_cluster_and_shrinks("hybrid").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_grows_into_a_cluster_and_shrinks_under_invalidation() {
    a_database_grows_into_a_cluster_and_shrinks("invalidation").await;
}

/// Without its database it cannot read of its removal, and it has no reason to call again.
#[tokio::test(flavor = "multi_thread")]
async fn a_removed_node_loses_the_links_that_it_had() {
    for protocol in ["seq", "hybrid"] {
        let cluster = Cluster::start_with(&["--protocol", protocol]).await;
        let n3 = cluster.node(2);
        n3.stop_postgres().await;
        command(cluster.node(0), &["remove", "n3"]).await.success();
        wait_for("n3 to be refused", async || n3.log().contains("knows no member")).await;
        n3.start_postgres().await;
        n3.wait_ended().await;
        assert_says(&n3.log(), "was removed");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_survives_schema_changes_and_leaves_nothing_when_it_is_cut_short() {
    let site = Site::adopt("seq", LARGE).await;
    let (n1, n2) = (&site.first, site.enroll("n2", &[]).await);
    let (donor, db) = (n1.connect_direct().await, n1.connect().await);
    let empty = Contents::of(&n2.backend_dsn).await;

    let join = Background::spawn(pgchorus().args(["join", "--config"]).arg(&n2.config));
    wait_for("rows to be read", async || donor.holds(IS_READING).await).await;
    join.signal(Signal::SIGSTOP);
    // A receiver that stands still holds up neither writes nor schema changes.
    db.run("INSERT INTO queue VALUES (1)").await;
    db.run("ALTER TABLE large ADD extra int").await;
    join.signal(Signal::SIGKILL);
    join.wait().await;
    Contents::of(&n2.backend_dsn).await.assert_equals(&empty, "after a kill");
    assert_says(&command(&n2, &["run"]).await.failure(2), "not set up");

    // Changes that never pause are held back in the end.
    let churn = Writer::start(n1, "TRUNCATE queue; INSERT INTO queue VALUES (2)").await;
    command(&n2, &["join"]).await.success();
    assert_says(&n1.log(), "firm=true");
    churn.await_progress().await;
    churn.finish().await;
    n2.start().await;
    assert_equal(&[n1, &n2]).await;
    // The rows alone are 29 MiB.
    assert!(n1.memory().peak < n2.memory().peak + (20 << 20));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_that_cannot_hold_the_copy_is_left_as_it_was() {
    let site = Site::adopt("seq", "CREATE TABLE t AS SELECT 1 AS n").await;
    let n2 = site.enroll("n2", &[]).await;
    let create = "CREATE DATABASE app ENCODING LATIN1 LOCALE 'C' TEMPLATE template0";
    psql(&n2.server.dsn("postgres"), &["-c", "DROP DATABASE app", "-c", create]).await;
    let db = Db::connect(&n2.backend_dsn).await;
    db.run("CREATE TABLE precious AS SELECT 7 AS n").await;
    assert_says(&command(&n2, &["join"]).await.failure(2), "table public.precious");
    assert_says(&command(&n2, &["join", "--replace"]).await.failure(1), "encoding LATIN1");
    assert_eq!(db.value("SELECT n FROM precious").await, "7");

    // A certificate is good for its own name only.
    let n3 = site.enroll("n3", &[]).await;
    n3.edit_config("peers = { tls_cert = '../n2/node.crt', tls_key = '../n2/node.key' }");
    assert_says(&command(&n3, &["join"]).await.failure(2), "issued for another name");
    assert_says(&command(&n2, &["remove", "n1"]).await.failure(2), "is the sequencer");
}
