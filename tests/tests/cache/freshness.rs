//! What a connection must see although its cache node has not heard of it.

use pgchorus_tests::wire::query;
use pgchorus_tests::{Cluster, wait_for};

use crate::valve::{Flow, Valve};
use crate::{Reader, outcome, start};

const SCHEMA: &str = "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0)";
const READ: &str = "SELECT n FROM t WHERE id = 1";
const WRITE: &str = "UPDATE t SET n = n + 1";
const PATIENT: &str = "cache.max_silence = '1h'";

/// Each case starts with the old value in the cache, and the feed held up.
#[tokio::test]
async fn an_entry_is_not_served_to_a_connection_that_is_past_it() {
    let cluster = start(SCHEMA).await;
    let (cache, mut writer) = (cluster.cache(0), Reader::new(cluster.node(0)).await);
    let cases = ["own write", "pool", "monotonic", "after", "strong", "age", "notification"];
    for (old, case) in cases.into_iter().enumerate() {
        let valve = Valve::between(cache, cluster.node(0), PATIENT).await;
        let [mut reader, mut other] = [Reader::new(cache).await, Reader::new(cache).await];
        let before = match case {
            "strong" => "SET chorus.freshness = strong",
            "age" => "SET chorus.freshness = '1ms'",
            _ => "LISTEN news",
        };
        reader.wire.rows(before).await;
        assert_eq!(other.warm(READ).await, old.to_string());
        valve.set(Flow::FeedHeld);
        match case {
            "own write" => drop(reader.wire.rows(WRITE).await),
            "pool" => drop(other.wire.rows(WRITE).await),
            _ => {
                writer.wire.rows(WRITE).await;
                assert_eq!(other.read(READ).await, old.to_string(), "{case}: the entry is there");
            }
        }
        match case {
            "monotonic" => {
                assert_eq!(reader.read("SELECT max(n) FROM t").await, (old + 1).to_string())
            }
            "after" => {
                let token = writer.wire.position.as_ref().expect("a position was reported");
                reader.wire.rows(&format!("SET chorus.after = '{token}'")).await;
            }
            "notification" => {
                writer.wire.rows("NOTIFY news").await;
                reader.wire.until(b'A').await;
            }
            _ => {}
        }
        assert_eq!(reader.read(READ).await, (old + 1).to_string(), "{case}");
        valve.set(Flow::Open);
    }
}

#[tokio::test]
async fn a_hit_moves_the_position_and_meets_an_age_without_a_round_trip() {
    let cluster = start(SCHEMA).await;
    let cache = cluster.cache(0);
    let [mut early, mut late] = [Reader::new(cache).await, Reader::new(cache).await];
    late.warm(READ).await;
    late.wire.rows(WRITE).await;
    assert_eq!(late.warm(READ).await, "1");
    assert_ne!(early.wire.position, late.wire.position);
    assert_eq!(early.warm(READ).await, "1");
    assert_eq!(early.wire.position, late.wire.position);

    early.wire.rows("SET chorus.freshness = '1min'").await;
    assert_eq!(early.warm(READ).await, "1");
    early.wire.rows("SET chorus.freshness = strong").await;
    assert!(!early.is_hit(READ).await);
    assert_eq!(early.read("SET chorus.after = 'nonsense'").await, "22023");
}

#[tokio::test]
async fn a_cache_without_its_feed_stops_answering_and_then_goes_on_where_it_was() {
    let cluster = start(&format!("{SCHEMA}, (2, 0)")).await;
    let cache = cluster.cache(0);
    let valve = Valve::between(cache, cluster.node(0), "cache.max_silence = '2s'").await;
    let (mut reader, untouched) = (Reader::new(cache).await, "SELECT n FROM t WHERE id = 2");
    reader.warm(READ).await;
    reader.warm(untouched).await;
    // The next news come after the answer to the subscription.
    cluster.connect(0).await.run("INSERT INTO t VALUES (3, 0)").await;
    reader.catch_up(&cluster).await;
    let invalidations = cache.metric("cache_invalidations").await;

    valve.set(Flow::FeedCut);
    wait_for("the feed to end", async || cache.log().contains("no feed from")).await;
    cluster.connect(0).await.run("UPDATE t SET n = 1 WHERE id = 1").await;
    let refused = pgchorus_tests::Db::try_connect(&cache.dsn).await.err();
    assert_eq!(refused.as_ref().and_then(|it| Some(it.code()?.code())), Some("57P03"));
    wait_for("the cache to stop answering", async || !reader.is_hit(untouched).await).await;
    assert!(!cache.is_ready().await);

    valve.set(Flow::Open);
    cache.wait_ready().await;
    assert!(cache.log().contains("is_resumed=true"), "{}", cache.log());
    assert_eq!(cache.metric("cache_invalidations").await - invalidations, 1);
    assert!(reader.is_hit(untouched).await);
    assert_eq!(reader.read(READ).await, "1");
}

#[tokio::test]
async fn a_cache_above_does_not_undo_what_the_one_below_has_shown() {
    let cluster = Cluster::start_with(&["--nodes", "1", "--cache-nodes", "2"]).await;
    let (db, parent, child) = (cluster.connect(0).await, cluster.cache(0), cluster.cache(1));
    db.run(SCHEMA).await;
    let valve = Valve::between(parent, cluster.node(0), PATIENT).await;
    child.set_upstreams(&[(parent, parent.peer_address())]);
    child.reconfigure(PATIENT).await;
    let (mut first, mut second) = (Reader::new(child).await, Reader::new(child).await);
    Reader::new(parent).await.warm(READ).await;

    valve.set(Flow::FeedHeld);
    db.run(WRITE).await;
    assert_eq!(first.read("SELECT max(n) FROM t").await, "1");
    assert_eq!(second.read("SELECT max(n) FROM t").await, "1");
    assert_eq!(second.read(READ).await, "1");
}

#[tokio::test]
async fn a_read_that_waited_for_a_schema_change_is_not_kept() {
    let cluster = start(&format!("{SCHEMA}; CREATE VIEW v AS SELECT '' AS name FROM t")).await;
    let (db, cache) = (cluster.connect(0).await, cluster.cache(0));
    let valve = Valve::between(cache, cluster.node(0), PATIENT).await;
    let (mut ann, mut bob) = (Reader::new(cache).await, Reader::new(cache).await);
    ann.wire.rows("SET application_name = ann").await;
    bob.wire.rows("SET application_name = bob").await;
    ann.warm(READ).await;

    valve.set(Flow::FeedHeld);
    let watcher = cluster.node(0).connect_direct().await;
    db.run("BEGIN; CREATE OR REPLACE VIEW v AS SELECT current_setting('application_name') AS name")
        .await;
    ann.wire.send(&query("TABLE v")).await;
    let waits = "SELECT count(*) = 1 FROM pg_locks WHERE NOT granted";
    wait_for("the read to wait", async || watcher.holds(waits).await).await;
    db.run("COMMIT").await;
    assert_eq!(outcome(&ann.wire.until(b'Z').await), "ann");
    assert_eq!(bob.read("TABLE v").await, "bob");
}
