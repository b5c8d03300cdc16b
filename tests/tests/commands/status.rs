//! The status of a cluster: as a command, in SQL, and on the live page.

use std::path::Path;

use pgchorus_tests::{Chromium, Cluster, Db, Node, finish, pgchorus, wait_for};
use serde_json::{Value, json};

use crate::site::assert_says;

const TABLE: &str = r#""<i>hot</i>""#;

async fn status(node: &Node, flags: &[&str]) -> String {
    finish(pgchorus().arg("status").args(flags).arg("--config").arg(&node.config)).await.success()
}

async fn as_json(node: &Node) -> Value {
    serde_json::from_str(&status(node, &["--json"]).await).expect("it is JSON")
}

#[tokio::test]
async fn every_view_shows_roles_lag_and_where_conflicts_are() {
    let cluster = Cluster::start_with(&["--sites", "1,1", "--wan-rtt", "100ms"]).await;
    let (n1, n2) = (cluster.node(0), cluster.node(1));
    let (near, far) = (n1.connect().await, n2.connect().await);
    near.run(&format!(
        "CREATE USER ann; CREATE TABLE {TABLE} (id int PRIMARY KEY, secret text);
         INSERT INTO {TABLE} VALUES (1, 'hunter2'), (2, 'hunter2')"
    ))
    .await;
    cluster.settle().await;
    let write = format!("UPDATE {TABLE} SET secret = secret WHERE id = 2");
    wait_for("a conflict", async || {
        let _ = tokio::join!(near.try_rows(&write), far.try_rows(&write));
        as_json(n1).await["conflicts"] != json!([])
    })
    .await;

    let found = as_json(n1).await;
    let column = |name: &str| json!([found["nodes"][0][name], found["nodes"][1][name]]);
    assert_eq!(column("role"), json!(["sequencer", "follower"]));
    assert_eq!(column("site"), json!(["main", "site2"]));
    assert_eq!(column("state"), json!(["serving", "serving"]));
    assert!(found["nodes"][1]["round_trip_ms"].as_f64() >= Some(100.0), "{found}");
    assert_says(&status(n2, &[]).await, &["as n2 sees it", "n1    main   sequencer", "<i>hot</i>"]);
    let hottest = format!(
        "SELECT id FROM {TABLE}, (TABLE chorus.conflicts LIMIT 1) c
         WHERE hash_record_extended(ROW(id), 0) = key AND c.table = '<i>hot</i>'"
    );
    assert_eq!(near.value(&hottest).await, "2");
    let ann = Db::connect(&format!("{} user=ann", n1.dsn)).await;
    assert_eq!(ann.sqlstate("TABLE chorus.status").await, "42501");
    near.run("GRANT pg_monitor TO ann").await;

    n2.stop_postgres().await;
    near.run(&write).await;
    let stuck = "SELECT state = 'no_database' AND lag > 0 FROM chorus.status WHERE name = 'n2'";
    wait_for("the lag", async || ann.holds(stuck).await).await;

    let browser =
        Chromium::open(&n1.http, Path::new(env!("CARGO_TARGET_TMPDIR")).join("status")).await;
    let points = "return document.querySelector('polyline')?.points.length";
    wait_for("the charts to grow", async || {
        near.run(&write).await;
        browser.run(points, json!([])).await.as_u64() >= Some(3)
    })
    .await;
    browser.photograph("status").await;
    // The page reloads itself, and is empty for a moment.
    let mut text = String::new();
    wait_for("the page", async || {
        text = browser.text("body").await;
        text.contains("/metrics")
    })
    .await;
    assert_says(&text, &["site2", "sequencer", "no database", "<i>hot</i>", "Lag, in commits"]);
    assert!(!text.contains("hunter2"), "{text}");

    n2.kill().await;
    let found = as_json(n2).await;
    assert_eq!([&found["seen_from"], &found["nodes"][1]["state"]], ["n1", "unreachable"]);
}
