//! The `chorus.*` settings behave like PostgreSQL's own.

use pgchorus_tests::wire::{PROTOCOL_3_0, Wire};
use pgchorus_tests::{Cluster, Db};

#[tokio::test]
async fn they_can_be_set_shown_and_reset_in_every_way() {
    let cluster = Cluster::shared().await;
    let db = cluster.connect(1).await;
    let steps = [
        ("SELECT", "local"),
        ("SET chorus.freshness = 'strong'", "strong"),
        ("BEGIN; SET LOCAL chorus.freshness = '250ms'", "250ms"),
        ("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SAVEPOINT s", "250ms"),
        ("SET LOCAL chorus.freshness TO DEFAULT", "local"),
        ("ROLLBACK TO s", "250ms"),
        ("COMMIT", "strong"),
        ("RESET chorus.freshness", "local"),
        ("SELECT set_config('chorus.freshness', '1s', false)", "1s"),
        ("RESET ALL", "local"),
        ("SET \"chorus\".FRESHNESS = strong", "strong"),
        ("DISCARD ALL", "local"),
    ];
    for (sql, expected) in steps {
        db.run(sql).await;
        assert_eq!(db.value("SHOW chorus.freshness").await, expected, "{sql}");
    }
    assert_eq!(db.value("SHOW chorus.retry").await, "on");

    db.run(
        "CREATE ROLE careful LOGIN PASSWORD 'pw'; ALTER ROLE careful SET chorus.freshness = strong",
    )
    .await;
    let careful = format!("{} user=careful password=pw", cluster.node(1).dsn);
    for (dsn, expected) in
        [(&careful, "strong"), (&format!("{careful} options=-cchorus.freshness=2s"), "2s")]
    {
        let db = Db::connect(dsn).await;
        assert_eq!(
            db.value("SET chorus.freshness = local; RESET ALL; SHOW chorus.freshness").await,
            expected
        );
    }
}

#[tokio::test]
async fn a_bad_value_is_refused_and_changes_nothing() {
    let cluster = Cluster::shared().await;
    let db = cluster.connect(1).await;
    let token = db.value("SHOW chorus.position").await;
    let long = format!("SET chorus.request_id = '{}'", "x".repeat(257));
    let cut = format!("SET chorus.after = '{}'", &token[..token.len() - 1]);
    for sql in ["SET chorus.freshness = 5", "SET chorus.retry = perhaps", &long, &cut] {
        assert_eq!(db.sqlstate(sql).await, "22023", "{sql}");
        assert_eq!(db.value("SELECT 1").await, "1");
    }
    let bound = db.query("SELECT set_config($1, $2, false)", &[&"chorus.after", &"'; --"]).await;
    assert_eq!(bound.unwrap_err().code().unwrap().code(), "22023");
    assert_eq!(db.value("SHOW chorus.after").await, "");
    assert_eq!(db.sqlstate("SET chorus.position = 'x'").await, "55P02");

    let db = Db::connect(&format!("{} options=-cchorus.after=nonsense", cluster.node(1).dsn)).await;
    assert_eq!(db.sqlstate("SELECT 1").await, "22023");
    assert_eq!(db.value("SET chorus.after = ''; SELECT 1").await, "1");
}

#[tokio::test]
async fn the_position_is_reported_as_it_moves() {
    let cluster = Cluster::shared().await;
    let login = [("user", "postgres"), ("database", "app")];
    let mut wire = Wire::connect_with(cluster.node(1).port(), PROTOCOL_3_0, &login).await;
    let first = wire.position.clone().expect("a position at login");
    wire.ask("CREATE TABLE reported ()").await;
    let second = wire.position.clone().unwrap();
    assert_ne!(first, second);
    let db = cluster.connect(2).await;
    db.run(&format!("SET chorus.after = '{second}'; TABLE reported")).await;
}
