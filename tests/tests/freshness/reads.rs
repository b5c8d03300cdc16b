//! Writing on one node and at once reading on another, 50 ms away.

use futures_util::future::join_all;
use pgchorus_tests::{Cluster, Db, wait_for};

const ROUNDS: usize = 10;
const CREATE: &str = "CREATE TABLE t (n int); INSERT INTO t VALUES (0); CREATE VIEW v AS TABLE t;
    CREATE FUNCTION f() RETURNS int LANGUAGE sql AS 'TABLE t'; CREATE TABLE other ()";

async fn start(protocol: &str, sites: &str) -> Cluster {
    let flags = ["--protocol", protocol, "--sites", sites, "--wan-rtt", "50ms"];
    let cluster = Cluster::start_with(&flags).await;
    cluster.connect(0).await.run(CREATE).await;
    cluster.settle().await;
    cluster
}

/// How many of `read`'s results miss the write that was acknowledged just before.
async fn stale_reads(writer: &Db, read: impl AsyncFn() -> String) -> usize {
    let mut stale = 0;
    for _ in 0..ROUNDS {
        let written = writer.value("UPDATE t SET n = n + 1 RETURNING n").await;
        stale += usize::from(read().await != written);
    }
    stale
}

async fn prepared(db: &Db, sql: &str) -> String {
    db.query_one(sql, &[]).await.expect(sql).get::<_, i32>(0).to_string()
}

#[tokio::test]
async fn only_local_reads_are_stale_under_seq() {
    let cluster = start("seq", "1,1").await;
    let (node, writer) = (cluster.node(1), cluster.connect(0).await);
    let db = node.connect().await;
    wait_for("a stale read", async || {
        stale_reads(&writer, async || db.value("TABLE t").await).await > 0
    })
    .await;

    let with_token = async || {
        let token = writer.value("SHOW chorus.position").await;
        db.execute("SELECT set_config('chorus.after', $1, false)", &[&token]).await.unwrap();
        prepared(&db, "TABLE t").await
    };
    assert_eq!(stale_reads(&writer, with_token).await, 0);
    assert_eq!(node.metric("position_requests").await, 0);

    db.run("SET chorus.freshness = strong").await;
    assert_eq!(stale_reads(&writer, async || db.value("TABLE t").await).await, 0);
    assert_eq!(node.metric("position_requests").await, ROUNDS as u64);
    assert_eq!(stale_reads(&writer, async || prepared(&db, "TABLE t").await).await, 0);

    let asked = node.metric("position_requests").await;
    db.run("SET chorus.freshness = '1h'; TABLE t; BEGIN; TABLE t; COMMIT").await;
    assert_eq!(node.metric("position_requests").await, asked);
    db.run("SET chorus.freshness = '1ms'; TABLE t").await;
    assert_eq!(node.metric("position_requests").await, asked + 1);

    db.run("RESET ALL; BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t").await;
    let token = writer.value("UPDATE t SET n = 0; COMMIT; SHOW chorus.position").await;
    assert_eq!(db.sqlstate(&format!("SET chorus.after = '{token}'; TABLE t")).await, "25001");

    db.run("ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t").await;
    assert_eq!(db.sqlstate("SET chorus.freshness = strong; TABLE t").await, "25001");
    db.run("ROLLBACK; SET chorus.freshness = strong").await;
    let beginnings = [
        "BEGIN ISOLATION LEVEL REPEATABLE READ; DISCARD PLANS",
        "BEGIN ISOLATION LEVEL REPEATABLE READ; DEALLOCATE ALL",
    ];
    for beginning in beginnings {
        let read = async || {
            db.run(beginning).await;
            db.value("TABLE t; COMMIT").await
        };
        assert_eq!(stale_reads(&writer, read).await, 0, "{beginning}");
    }
    db.error("BEGIN; SAVEPOINT s; SELECT 1/0").await;
    let written = writer.value("UPDATE t SET n = n + 1 RETURNING n").await;
    assert_eq!(db.value("ROLLBACK TO s; TABLE t; COMMIT").await, written);

    node.reconfigure("freshness = 'strong'\nlimits.commit_timeout = '4s'").await;
    let readers = join_all((0..30).map(|_| node.connect())).await;
    assert_eq!(stale_reads(&writer, async || readers[0].value("TABLE t").await).await, 0);
    let asked = node.metric("position_requests").await;
    join_all(readers.iter().map(|db| db.run("TABLE t"))).await;
    assert!(node.metric("position_requests").await - asked < 30, "readers share a round trip");

    let foreign = Cluster::shared().await.connect(0).await.value("SHOW chorus.position").await;
    let error = readers[0].error(&format!("SET chorus.after = '{foreign}'")).await;
    assert!(error.message().contains("another cluster"), "{error:?}");

    node.pause().await;
    cluster.node(0).restart().await;
    let writer = cluster.connect(0).await;
    let token = writer.value("UPDATE t SET n = -1; COMMIT; SHOW chorus.position").await;
    cluster.node(0).kill().await;
    node.resume();
    let local = format!("SET chorus.freshness = local; SET chorus.after = '{token}'; TABLE t");
    let failures = tokio::join!(readers[0].sqlstate("TABLE t"), readers[1].sqlstate(&local));
    assert_eq!(failures, ("57P03".into(), "57P03".into()));

    let waits = node.metric("freshness_waits").await;
    let cancel = async {
        wait_for("the wait", async || node.metric("freshness_waits").await > waits).await;
        readers[2].cancel_token().cancel_query(tokio_postgres::NoTls).await.unwrap();
    };
    assert_eq!(tokio::join!(readers[2].sqlstate("TABLE t"), cancel).0, "57014");
}

#[tokio::test]
async fn tokens_and_strong_reads_outlive_the_leader() {
    let cluster = start("hybrid", "3,1").await;
    let leader = cluster.holder_of("leader").await;
    let (writer, far) = (leader.connect().await, cluster.node(3));
    let (by_token, strong) = (far.connect().await, far.connect().await);
    strong.run("SET chorus.freshness = strong").await;
    far.pause().await;
    let token = writer.value("UPDATE t SET n = 7; COMMIT; SHOW chorus.position").await;
    leader.kill().await;
    far.resume();
    let read = format!("SET chorus.after = '{token}'; TABLE t");
    assert_eq!(
        tokio::join!(by_token.value(&read), strong.value("TABLE t")),
        ("7".into(), "7".into())
    );
}

#[tokio::test]
async fn no_read_is_stale_under_invalidation() {
    let cluster = start("invalidation", "1,1").await;
    let (node, writer) = (cluster.node(1), cluster.connect(0).await);
    let db = node.connect().await;
    let reads = [
        "TABLE t",
        "TABLE v",
        "SELECT f()",
        "BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE other; TABLE t; COMMIT",
    ];
    for sql in reads {
        assert_eq!(stale_reads(&writer, async || db.value(sql).await).await, 0, "{sql}");
    }
    assert_eq!(stale_reads(&writer, async || prepared(&db, "TABLE v").await).await, 0);
    let in_snapshot = async || {
        db.run("BEGIN ISOLATION LEVEL REPEATABLE READ").await;
        db.query("TABLE other", &[]).await.unwrap();
        db.value("TABLE t; COMMIT").await
    };
    assert_eq!(stale_reads(&writer, in_snapshot).await, 0);

    // While a write to one table cannot be applied, only its readers wait.
    node.reconfigure("limits.blocker_timeout = '10m'").await;
    let (db, waiting, gate) =
        (node.connect().await, node.connect().await, node.connect_direct().await);
    gate.run("BEGIN; SELECT FROM t FOR UPDATE").await;
    writer.run("UPDATE t SET n = -1").await;
    let waits = node.metric("freshness_waits").await;
    let others = async {
        wait_for("the reader to wait", async || node.metric("freshness_waits").await > waits).await;
        db.run("TABLE other").await;
        db.query("TABLE other", &[]).await.unwrap();
        for sql in ["BEGIN", "TABLE other", "COMMIT"] {
            db.run(sql).await;
        }
        gate.run("ROLLBACK").await;
    };
    assert_eq!(tokio::join!(waiting.value("TABLE v"), others).0, "-1");

    writer.run("CREATE TABLE fresh (); CREATE ROLE newcomer LOGIN PASSWORD 'pw'").await;
    db.run("TABLE fresh").await;
    Db::connect(&format!("{} user=newcomer password=pw", node.dsn)).await;
}
