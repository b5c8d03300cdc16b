//! What survives the death of a node, of its server, or of one backend in mid-commit.

use pgchorus_tests::{Cluster, Db, Node, wait_for};

/// No key, so that a writeset applied twice would show as a second row.
const TABLE: &str = "CREATE TABLE events (id serial, note text)";

async fn insert(node: &Node, note: &str) {
    let sql = format!("INSERT INTO events (note) SELECT '{note}' FROM generate_series(1, 40)");
    node.connect().await.run(&sql).await;
}

async fn assert_events(cluster: &Cluster, batches: usize) {
    cluster.assert_converged().await;
    let counts = "SELECT count(*), count(DISTINCT id), count(DISTINCT note) FROM events";
    let rows = 40 * batches;
    assert_eq!(cluster.connect(0).await.value(counts).await, format!("{rows}|{rows}|{batches}"));
}

#[tokio::test]
async fn every_node_resumes_from_its_stored_position() {
    let cluster = Cluster::start().await;
    cluster.connect(0).await.run(TABLE).await;
    cluster.settle().await;
    for node in cluster.nodes() {
        insert(node, &format!("{} before kill", node.name)).await;
        node.kill().await;
        node.start().await;
        insert(node, &format!("{} before crash", node.name)).await;
        node.crash_postgres().await;
        wait_for("the node to notice", async || !node.is_ready().await).await;
        let refusal = Db::try_connect(&node.dsn).await.err().expect("no login without a database");
        assert_eq!(refusal.code().map(|code| code.code()), Some("57P03"));
        node.start_postgres().await;
        node.wait_ready().await;
        insert(node, &format!("{} after crash", node.name)).await;
    }
    assert_events(&cluster, 9).await;

    // Everything at once, right after a commit that no server has flushed.
    insert(cluster.node(1), "last").await;
    for node in cluster.nodes() {
        node.kill().await;
        node.crash_postgres().await;
    }
    for node in cluster.nodes() {
        node.start_postgres().await;
        node.start().await;
    }
    insert(cluster.node(1), "afterwards").await;
    assert_events(&cluster, 11).await;

    // A node that was away has caught up before it serves.
    cluster.node(2).kill().await;
    insert(cluster.node(0), "while away").await;
    cluster.node(2).start().await;
    let missed = "SELECT count(*) FROM events WHERE note = 'while away'";
    assert_eq!(cluster.connect(2).await.value(missed).await, "40");
}

#[tokio::test]
async fn without_the_sequencer_reads_go_on_and_writes_fail_clearly() {
    let cluster = Cluster::start_with(&["--nodes", "2"]).await;
    let (sequencer, follower) = (cluster.node(0), cluster.node(1));
    follower
        .connect()
        .await
        .run("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)")
        .await;
    follower.edit_config("limits.commit_timeout = '2s'");
    sequencer.kill().await;
    follower.restart().await;

    let db = follower.connect().await;
    assert_eq!(db.rows("TABLE t").await, ["1"]);
    let error = db.error("INSERT INTO t VALUES (2)").await;
    assert_eq!(error.code().code(), "57P03");
    assert!(error.message().contains("commit_timeout"), "{error:?}");
    assert_eq!(db.rows("TABLE t").await, ["1"]);

    sequencer.start().await;
    cluster.settle().await;
    db.run("INSERT INTO t VALUES (3)").await;

    // A sequencer that goes silent may or may not have the writeset.
    sequencer.pause().await;
    assert_eq!(db.sqlstate("INSERT INTO t VALUES (4)").await, "08007");
    sequencer.resume();
    cluster.assert_converged().await;
    assert_eq!(db.rows("SELECT id FROM t WHERE id < 4 ORDER BY id").await, ["1", "3"]);
}

#[tokio::test]
async fn a_submitted_transaction_commits_whatever_happens_to_its_backend() {
    let cluster = Cluster::start_with(&["--nodes", "2"]).await;
    let (sequencer, origin) = (cluster.node(0), cluster.node(1));
    origin.reconfigure("limits.commit_timeout = '60s'").await;
    origin.connect().await.run("CREATE TABLE t (fate text)").await;
    let direct = origin.connect_direct().await;

    for fate in ["pg_cancel_backend", "pg_terminate_backend"] {
        let db = origin.connect().await;
        let pid = db.value("SELECT pg_backend_pid()").await;
        let submitted = origin.metric("writesets_submitted").await;
        sequencer.pause().await;
        let insert = format!("INSERT INTO t VALUES ('{fate}')");
        let strike = async {
            wait_for("the submission", async || {
                origin.metric("writesets_submitted").await > submitted
            })
            .await;
            assert!(direct.holds(&format!("SELECT {fate}({pid})")).await);
            sequencer.resume();
        };
        tokio::join!(db.run(&insert), strike);
        assert_eq!(
            direct.value(&format!("SELECT count(*) FROM t WHERE fate = '{fate}'")).await,
            "1"
        );
    }
    cluster.assert_converged().await;
}
